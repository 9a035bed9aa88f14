"""The functions and constants that every formula knows, with R's names and meanings.

`FUNCTIONS` and `CONSTANTS` list them by the name that a user writes. An argument is whatever the
user's expression made: usually a Series, but maybe an array, a scalar, a list, or a `Regressor`
for a factor or a basis. A fit holds the functions that it uses and must pickle, so none of them is
a lambda or a closure.

The messages are clauses, because they follow "Cannot evaluate the formula term ...:".
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hetreg.arrays import Array
from hetreg.cautions import warn_of
from hetreg.data.column import Column
from hetreg.data.labels import as_text, canonical_label, positions_among, texts_of
from hetreg.data.levels import id_cautions
from hetreg.errors import HetregError, listing
from hetreg.formula import bases, counted
from hetreg.formula.conditions import ifelse
from hetreg.formula.contrasts import CONTR, as_contrasts
from hetreg.formula.indicators import indicators
from hetreg.formula.operators import Vector, numeric
from hetreg.formula.regressor import Regressor, RegressorInfo, RegressorKind, factor_of
from hetreg.formula.spellings import ADVICE
from hetreg.internals.of_formulaic import STATE_KEYWORD, is_stateful_transform
from hetreg.linalg.groups import example_rows, interaction_codes

# Functions of numbers


def identity(x: Any) -> Any:
    return x


def log(x: Any, base: float | None = None) -> Any:
    # numpy's second argument is where to write the result; R's is the base.
    if base is None:
        return np.log(numeric(x))
    return np.log(numeric(x)) / np.log(base)


def combine(*values: Any) -> Vector:
    """R's ``c()``. The elements of another ``c()`` are spliced in."""
    vector = Vector()
    for value in values:
        if isinstance(value, Vector):
            vector.extend(value)
        else:
            vector.append(value)
    return vector


def _apply_to_numbers(function: Callable[[Any], Any], x: Any) -> Any:
    return function(numeric(x))


def _reduce_within_rows(function: Callable[[Any, Any], Any], *values: Any) -> Any:
    return reduce(function, (numeric(value) for value in values))


# Functions that make factors


def factor(x: Any, levels: Iterable[Hashable] | None = None) -> Regressor:
    """x as a factor. `levels` gives their order, and must list every one that occurs."""
    if isinstance(x, Regressor) and x.info.is_factor:
        result = x
    else:
        result = factor_of(Column("its argument", pd.Series(x)))
    if levels is None:
        return result

    declared = tuple(dict.fromkeys(canonical_label(level) for level in levels))
    labels = result.info.labels
    positions = positions_among(declared, labels)
    undeclared = [
        repr(label) for label, position in zip(labels, positions, strict=True) if position < 0
    ]
    if undeclared:
        raise HetregError(
            f"levels= leaves out {listing(undeclared)}; list them or filter those rows"
        )
    return replace(result, info=replace(result.info, declared_order=declared))


def C(x: Any, contrasts: Any = None, levels: Iterable[Hashable] | None = None) -> Regressor:
    """x as a factor, with a choice of coding, as in ``C(g, Sum)``."""
    result = factor(x, levels)
    return replace(result, info=replace(result.info, contrasts=as_contrasts(contrasts)))


def relevel(x: Any, ref: Hashable) -> Regressor:
    """x as a factor whose reference level is the one labelled `ref`."""
    if not pd.api.types.is_hashable(ref):
        raise HetregError("ref must be one level")
    result = factor(x)

    # Choosing a reference does not vouch for the other labels, as factor() does.
    kind: RegressorKind = result.info.kind if result is x else "category"
    return replace(result, info=replace(result.info, kind=kind, reference=canonical_label(ref)))


def combination(*columns: Any) -> Regressor:
    """A factor with a level for each combination of the columns' labels, such as "a:1".

    It is what a list of groups means. The levels are in order of the first column, then the second.
    """
    factors = [_factor_of_ids(column) for column in columns]
    codes = interaction_codes([factor.data for factor in factors])
    examples = example_rows(codes)

    texts = []
    ranks = []
    for factor in factors:
        example_labels = [factor.info.labels[code] for code in factor.data[examples]]
        texts.append([as_text(label) for label in example_labels])
        ranks.append(positions_among(factor.info.levels("a group"), example_labels))

    labels = tuple(":".join(parts) for parts in zip(*texts, strict=True))
    if len(set(labels)) < len(labels):
        raise HetregError("two combinations would have one name; pass .groupby([...]).ngroup()")

    declared = tuple(labels[j] for j in np.lexsort(ranks[::-1]))
    return Regressor(codes, RegressorInfo("factor", labels, declared))


def _factor_of_ids(x: Any) -> Regressor:
    """x as a factor, with its labels checked unless the user made it one."""
    result = factor(x)
    if result is not x:
        name = str(getattr(x, "name", "A group"))
        labels = pd.Index(result.info.labels, tupleize_cols=False)
        warn_of(id_cautions(name, None, texts_of(labels)))
    return result


# The names that a formula knows

COMBINATION = ".combination"
"""The name by which a list of groups calls `combination`. No Python function can have it."""

_OF_ONE_COLUMN: dict[str, Callable[..., Any]] = {
    "log2": np.log2,
    "log10": np.log10,
    "log1p": np.log1p,
    "exp": np.exp,
    "expm1": np.expm1,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sign": np.sign,
    "floor": np.floor,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
    "tanh": np.tanh,
    "mean": np.mean,
    "median": np.median,
    "min": np.min,
    "max": np.max,
    "sum": np.sum,
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "sd": partial(np.std, ddof=1),
    "as.numeric": identity,
}

_STATEFUL: dict[str, Callable[..., Any]] = {
    "scale": bases.scale,
    "center": bases.center,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "cr": bases.cr,
    "cc": bases.cc,
    "standardize": bases.standardize,
}

FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: partial(_apply_to_numbers, function) for name, function in _OF_ONE_COLUMN.items()},
    **_STATEFUL,
    "I": identity,
    "offset": identity,
    "log": log,
    "round": np.round,
    "pmin": partial(_reduce_within_rows, np.minimum),
    "pmax": partial(_reduce_within_rows, np.maximum),
    "ifelse": ifelse,
    "c": combine,
    "factor": factor,
    "as.factor": factor,
    "C": C,
    "relevel": relevel,
    COMBINATION: combination,
}

CONSTANTS: dict[str, Any] = {
    "TRUE": True,
    "True": True,
    "T": True,
    "FALSE": False,
    "False": False,
    "F": False,
    "NULL": None,
    "None": None,
    # Codings of factors, by patsy's names and by R's
    "Treatment": TRANSFORMS["Treatment"],
    "Sum": TRANSFORMS["Sum"],
    "Helmert": TRANSFORMS["Helmert"],
    "Diff": TRANSFORMS["Diff"],
    "Poly": TRANSFORMS["Poly"],
    "contr": CONTR,
    # Types, for x.astype(int)
    "int": int,
    "float": float,
    "str": str,
    "bool": bool,
    "np": np,
    "pi": np.pi,
}


# What the evaluator asks about a function. These compare by identity, because a user's callable
# may give == any meaning.


def is_stateful(function: object) -> bool:
    """Whether it learns from the fitted rows, and so takes a dict to keep that in."""
    is_ours = any(function is stateful for stateful in _STATEFUL.values())
    return is_ours or is_stateful_transform(function)


def takes_counts(function: object) -> bool:
    """Whether it is a stateful transform that can learn from rows which have counts."""
    counting = (bases.scale, bases.center, bases.standardize, bases.poly, bases.bs, bases.ns)
    return any(function is candidate for candidate in counting)


def counted_summary(function: object) -> Callable[[Array, Array], float] | None:
    """The form of a summary such as ``mean`` that takes counts too, if it has one."""
    for name, summary in counted.SUMMARIES.items():
        if function is FUNCTIONS[name]:
            return summary
    return None


def takes_factors(function: object) -> bool:
    """Whether its argument may be a finished factor, as in ``relevel(factor(g), 'b')``."""
    of_factors = (identity, factor, C, relevel, combination, indicators)
    return any(function is candidate for candidate in of_factors)


def check_arguments(
    function: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
) -> None:
    """If one of `FUNCTIONS` got the wrong arguments, say so by the name that the user knows."""
    names = [name for name, built_in in FUNCTIONS.items() if built_in is function]
    if not names:
        return
    name = names[0]

    if is_stateful(function):
        kwargs = kwargs | {STATE_KEYWORD: {}}
    try:
        inspect.signature(function).bind(*args, **kwargs)
    except TypeError as error:
        message = f"{name}() {error}. {ADVICE.get(name, '')}".strip()
        # Python's "too many positional arguments" has no verb.
        raise HetregError(message.replace("() too", "() got too")) from None
