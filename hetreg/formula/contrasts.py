"""Ask formulaic how factors are coded: which lose a level in each term, and their contrasts."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache, partial
from numbers import Real
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import ContrastsRegistry

from hetreg.arrays import Array
from hetreg.checks import check_choice, check_whole
from hetreg.errors import HetregError, listing
from hetreg.formula.parser import Term
from hetreg.formula.spellings import ADVICE
from hetreg.limits import MAX_FACTORS_IN_TERM

Product = tuple[tuple[int, bool], ...]
"""Variables whose columns multiply, each with whether it loses its reference level."""


@lru_cache(maxsize=256)
def products(
    terms: tuple[Term, ...], intercept: bool, is_factor: tuple[bool, ...]
) -> tuple[Product, ...]:
    """The products that span the terms with no redundancy.

    They depend only on which variables are factors, so formulaic encodes a two-row stand-in and
    the answer is read from its column names.
    """
    if not any(is_factor):
        return tuple(tuple((at, False) for at in term) for term in terms)
    crossed = [sum(is_factor[at] for at in term) for term in terms]
    if max(crossed) > MAX_FACTORS_IN_TERM or sum(2**number for number in crossed) > 20_000:
        raise HetregError(
            f"The formula crosses too many factors (at most {MAX_FACTORS_IN_TERM} in a term, and "
            "fewer when there are many such terms). Combine them into one column first."
        )
    levels = pd.Categorical(["a", "b"])
    stand_in = {f"v{at}": levels if factor else [0.0, 1.0] for at, factor in enumerate(is_factor)}
    spelled = ["1"] * intercept + [":".join(f"v{at}" for at in term) for term in terms]
    matrix = Formula(spelled).get_model_matrix(pd.DataFrame(stand_in), output="numpy", context={})
    found = (
        tuple((int(at), bool(reduced)) for at, reduced in re.findall(r"v(\d+)(\[T)?", name))
        for name in matrix.model_spec.column_names
    )
    return tuple(dict.fromkeys(filter(None, found)))


@dataclass(frozen=True)
class _Sized:
    """R's ``contr.treatment(4, base=2)``, which counts the levels and gives the base's place."""

    kind: Any
    levels: int
    base: int | None

    def on(self, levels: list[Hashable]) -> Any:
        if len(levels) != self.levels:
            raise ValueError(
                f"as in R, the number in contr.*({self.levels}) counts the levels. To choose the "
                "reference level, write relevel(g, ref='b')"
            )
        return self.kind() if self.base is None else self.kind(levels[self.base - 1])


def _contr(kind: Any, *args: Any, **kwargs: Any) -> Any:
    """formulaic's arguments, or R's where the first is a number."""
    if "n" in kwargs:
        args = (kwargs.pop("n"), *args)
    if not (args and isinstance(args[0], Real) and not isinstance(args[0], bool)):
        return kind(*args, **kwargs)
    levels, rest = check_whole(args[0], "the number of levels", 2), [*args[1:], *kwargs.values()]
    if not rest:
        return _Sized(kind, levels, None)
    if kind is not ContrastsRegistry.treatment or len(rest) > 1 or set(kwargs) - {"base"}:
        raise HetregError("after the number of levels, only contr.treatment takes more: its base")
    return _Sized(kind, levels, check_whole(rest[0], "base, which is a position,", 1))


CONTR = SimpleNamespace(
    custom=ContrastsRegistry.custom,
    **{
        name: partial(_contr, getattr(ContrastsRegistry, name))
        for name in ("treatment", "SAS", "sum", "helmert", "poly", "diff")
    },
)


def as_contrasts(given: Any) -> Any:
    """From a coding, a function that makes one, R's name for one, or a matrix."""
    if isinstance(given, str):
        given = getattr(
            CONTR, check_choice(given.removeprefix("contr."), "the contrast", vars(CONTR))
        )
    given = given() if callable(given) else given
    if given is None or isinstance(given, _Sized) or hasattr(given, "get_coding_matrix"):
        return given
    if not pd.api.types.is_list_like(given):
        raise HetregError(f"its second argument is a coding or a matrix. {ADVICE['C']}")
    return ContrastsRegistry.custom(given)


def contrast_columns(
    name: str, levels: list[Hashable], contrasts: Any, reduced: bool
) -> tuple[list[str], list[int] | Array]:
    """Column names, and either the level that each column marks or a columns×levels matrix."""
    try:
        if isinstance(contrasts, _Sized):
            contrasts = contrasts.on(levels)
        # Where every level is due a column, R sets a narrower matrix aside for plain dummies.
        narrow = isinstance(contrasts, ContrastsRegistry.custom) and not reduced
        if contrasts is None or (narrow and contrasts.contrasts.shape[1] < len(levels)):
            contrasts = ContrastsRegistry.treatment()
        fields = list(contrasts.get_coding_column_names(levels, reduced_rank=reduced))
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        names = [pattern.format(name=name, field=field) for field in fields]
        if isinstance(contrasts, ContrastsRegistry.treatment):
            position = {level: at for at, level in enumerate(levels)}
            return names, [position[field] for field in fields]
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        if matrix.shape != (len(levels), len(names)):
            raise ValueError("they need one row for each level")
        return names, np.asarray(matrix, dtype=float).T
    except (IndexError, TypeError, ValueError) as error:
        raise HetregError(
            f"The contrasts of {name} do not fit its levels, {listing([*map(repr, levels)])}: "
            f"{error}"
        ) from None
