"""``i(f, x=None, ref=None)``: a column for each level of f but the references, times any x.

The column of level l is 1(f = l)·x. With neither x nor ref, i(f) is a factor like any other but for
its names, and loses its first level wherever other terms span that. With either, its columns are
*fixed*: they do not depend on the other terms, and the references are just those that were written.

Evaluating gives only each row's level and its x. Which levels get a column is settled later, once
all the rows have been seen: a Dask partition or a new row may lack any of them.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.labels import as_text, canonical_label, positions_among
from hetreg.errors import HetregError, listing
from hetreg.formula.regressor import IndicatorOptions, Regressor, RegressorInfo, factor_of
from hetreg.formula.variable import Variable

# An event study has some tens of periods, and a message should show those of a small one in full.
MAX_LISTED_LEVELS = 12

_FACTOR_AS_MULTIPLIER = (
    "For a set of columns at each level of a factor g, write i(f, ref=...):g. For one of its "
    "levels, write i(f, g == 'b', ref=...)"
)


# Evaluating. The messages are clauses, because they follow "Cannot evaluate the formula term ...:".


def indicators(f: Any, x: Any = None, ref: Any = None) -> Regressor:
    """Each row's level of f and its x. The arguments are whatever the user's expressions made."""
    factor = _as_factor(f)
    if x is None and ref is None:
        return factor

    n_rows = len(factor.data)
    multipliers = np.ones(n_rows) if x is None else _as_multipliers(x, n_rows)
    references = () if ref is None else tuple(_listed_labels(ref))
    options = IndicatorOptions(references, is_multiplied=x is not None)
    return Regressor(np.array([factor.data, multipliers]), replace(factor.info, indicators=options))


def _as_factor(f: Any) -> Regressor:
    if isinstance(f, Regressor) and f.info.is_factor:
        if f.info.contrasts is not None:
            raise HetregError("i() makes dummies, and takes no coding. Choose references with ref=")
        return f

    if np.ndim(f) != 1 or isinstance(f, list | tuple):
        raise HetregError("its first argument must be one column, whose name is not in quotes")
    factor = factor_of(Column("its first argument", pd.Series(f)))

    # As in relevel(), to choose a reference is not to vouch for the other labels.
    return replace(factor, info=replace(factor.info, kind="category"))


def _as_multipliers(x: Any, n_rows: int) -> Array:
    """(n,): x as numbers, with truth values as 0 and 1."""
    if isinstance(x, Regressor):
        if x.info.is_factor:
            raise HetregError(f"x must be numbers or truth values. {_FACTOR_AS_MULTIPLIER}")
        if len(x.data) > 1:
            raise HetregError("x must be one column. For a basis, write i(f, ref=...):poly(x, 2)")
        return np.asarray(x.data[0])

    # fixest takes a single value in this place for the reference.
    if isinstance(x, list | tuple | range) or np.shape(x) != (n_rows,):
        raise HetregError(
            "its second argument multiplies the dummies, and must be one column, whose name is not "
            "in quotes. A reference needs its keyword, as in i(year, ref=2014)"
        )

    column = Column("its second argument", pd.Series(x))
    if not column.is_numeric:
        raise HetregError(f"x must be numbers or truth values. {_FACTOR_AS_MULTIPLIER}")
    return column.numbers


def _listed_labels(ref: Any) -> list[Hashable]:
    """One label, or all those of a list, which may hold ranges and other lists."""
    if isinstance(ref, Regressor | dict):
        raise HetregError("ref must be a level or a list of levels")
    if pd.api.types.is_list_like(ref):
        return [label for item in ref for label in _listed_labels(item)]
    if isinstance(ref, np.ndarray):  # of no dimensions
        ref = ref[()]
    return [canonical_label(ref)]


# Choosing the columns


class IndicatorCoding(NamedTuple):
    """The columns of one i()."""

    levels: list[Hashable]
    """All of them in order, with the references among them. A level's place here is its code."""
    dummy_codes: list[int]
    """For each column, the code of the level that it marks."""
    factor_name: str
    multiplier_name: str | None = None

    @property
    def name_parts(self) -> list[tuple[str, ...]]:
        """For each column, the names of what is multiplied in it: ("year[2012]", "treated")."""
        dummies = [f"{self.factor_name}[{as_text(self.levels[code])}]" for code in self.dummy_codes]
        if self.multiplier_name is None:
            return [(dummy,) for dummy in dummies]
        return [(dummy, self.multiplier_name) for dummy in dummies]

    @property
    def names(self) -> list[str]:
        return [":".join(parts) for parts in self.name_parts]

    def columns(self, codes: Array, multipliers: Array) -> list[Array]:
        """1(f = l)·x for each level l that has a column. The arguments and the columns are (n,)."""
        is_one = multipliers == 1
        if (is_one | (multipliers == 0)).all():  # as booleans, they take an eighth of the memory
            multipliers = is_one
        return [(codes == code) * multipliers for code in self.dummy_codes]


def fixed_coding(variable: Variable, info: RegressorInfo) -> IndicatorCoding:
    """The columns of an i() with x or ref, whose rows have `info`."""
    call, options = variable.indicator_call, info.indicators
    assert call is not None
    assert options is not None
    levels = info.levels(call.factor_name)

    references = _reference_codes(variable, levels, options.references)
    dummy_codes = [code for code in range(len(levels)) if code not in references]
    if not dummy_codes:
        raise HetregError(
            f"The {variable.title} has no columns: on the rows used, {call.factor_name} has no "
            f"level but its reference, {level_list(levels)}. Remove the term, or change ref=."
        )

    multiplier_name = call.multiplier_name if options.is_multiplied else None
    return IndicatorCoding(levels, dummy_codes, call.factor_name, multiplier_name)


def n_fixed_columns(labels: Sequence[Hashable], options: IndicatorOptions) -> int:
    """How many columns an i() with x or ref has. A reference that is no label is passed over."""
    present_references = set(_find_references(labels, options.references)) - {-1}
    return len(labels) - len(present_references)


def level_list(levels: Iterable[Hashable]) -> str:
    """Levels as a message lists them. Text is in quotes, so that '1' can be told from 1."""
    texts = [repr(level) if isinstance(level, str) else as_text(level) for level in levels]
    return listing(texts, MAX_LISTED_LEVELS)


def _reference_codes(
    variable: Variable, levels: list[Hashable], references: Sequence[Hashable]
) -> set[int]:
    if len(references) > len(levels) and len(set(references)) < len(references):
        raise HetregError(
            f"In the {variable.title}, ref must be a level or a list of levels, and not a value "
            "for each row. Put a level that is text in quotes. For a reference that differs by "
            "unit, count the periods from it, as in i(year - start, ref=-1)."
        )

    codes = _find_references(levels, references)
    strays = [reference for reference, code in zip(references, codes, strict=True) if code < 0]
    if strays:
        raise HetregError(
            f"In the {variable.title}, ref has {level_list(strays)}, which is not among the levels "
            f"of the rows used. Those are {level_list(levels)}. Name one or more of them."
        )
    return set(codes)


def _find_references(levels: Sequence[Hashable], references: Sequence[Hashable]) -> list[int]:
    """Where each reference stands among the levels, or −1 if it is not one of them."""
    # A date that is written with no time zone is in that of the levels.
    local_levels = [
        level.replace(tzinfo=None) if isinstance(level, dt.datetime) else level for level in levels
    ]
    exact_codes = positions_among(levels, references)
    local_codes = positions_among(local_levels, references)

    # Python takes True for 1, and fixest takes ref=TRUE for the first level, whichever that is.
    has_truth_levels = any(isinstance(level, bool) for level in levels)

    codes = []
    for reference, exact_code, local_code in zip(references, exact_codes, local_codes, strict=True):
        if isinstance(reference, bool) and not has_truth_levels:
            codes.append(-1)
        else:
            codes.append(exact_code if exact_code >= 0 else local_code)
    return codes
