"""The functions and constants that every formula knows."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hetreg.data.column import Column
from hetreg.data.labels import canonical_label, positions_among
from hetreg.errors import HetregError, listing
from hetreg.formula import bases
from hetreg.formula.contrasts import CONTR, as_contrasts
from hetreg.formula.operators import Vector, numeric, truth
from hetreg.formula.regressor import Regressor, factor_of
from hetreg.formula.spellings import ADVICE


def identity(x: Any) -> Any:
    return x


def log(x: Any, base: Any = None) -> Any:
    # numpy's second argument is where to write the result; R's is the base.
    return np.log(numeric(x)) if base is None else np.log(numeric(x)) / np.log(base)


def elementwise(function: Callable[..., Any], x: Any) -> Any:
    return function(numeric(x))


def across(function: Callable[..., Any], *values: Any) -> Any:
    return reduce(function, map(numeric, values))


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    return pd.Series(np.where(truth(test), yes, no))


def combine(*values: Any) -> list[Any]:
    return Vector(v for value in values for v in (value if isinstance(value, Vector) else [value]))


def factor(x: Any, levels: Any = None) -> Regressor:
    if not (isinstance(x, Regressor) and x.info.is_factor):
        x = factor_of(Column("its argument", pd.Series(x)))
    value: Regressor = x
    if levels is None:
        return value
    declared = tuple(dict.fromkeys(map(canonical_label, levels)))
    places = zip(value.info.labels, positions_among(declared, value.info.labels), strict=True)
    if others := [repr(label) for label, at in places if at < 0]:
        raise HetregError(f"levels= leaves out {listing(others)}; list them or filter those rows")
    return replace(value, info=replace(value.info, declared=declared))


def C(x: Any, contrasts: Any = None, levels: Any = None) -> Regressor:
    value = factor(x, levels)
    return replace(value, info=replace(value.info, contrasts=as_contrasts(contrasts)))


def relevel(x: Any, ref: Any) -> Regressor:
    if not pd.api.types.is_hashable(ref):
        raise HetregError("ref must be one level")
    value = factor(x)
    return replace(value, info=replace(value.info, reference=canonical_label(ref)))


LEARNING: dict[str, Any] = {
    "scale": bases.scale,
    "center": bases.center,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
    "cr": bases.cr,
    "cc": bases.cc,
    "standardize": bases.standardize,
}
_ELEMENTWISE = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "expm1", "sqrt")},
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "sin", "cos", "tan", "tanh")},
    **{name: getattr(np, name) for name in ("mean", "median", "min", "max", "sum")},
    "ceiling": np.ceil,
    "asinh": np.arcsinh,
    "sd": partial(np.std, ddof=1),
    "as.numeric": identity,
}
FUNCTIONS: dict[str, Any] = {
    **{name: partial(elementwise, function) for name, function in _ELEMENTWISE.items()},
    **LEARNING,
    "I": identity,
    "offset": identity,
    "log": log,
    "round": np.round,
    "pmin": partial(across, np.minimum),
    "pmax": partial(across, np.maximum),
    "ifelse": ifelse,
    "c": combine,
    "factor": factor,
    "as.factor": factor,
    "C": C,
    "relevel": relevel,
}
CONSTANTS: dict[str, Any] = {
    **dict.fromkeys(["TRUE", "True", "T"], True),
    **dict.fromkeys(["FALSE", "False", "F"], False),
    **dict.fromkeys(["NULL", "None"], None),
    **{name: TRANSFORMS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly")},
    "contr": CONTR,
    **{kind.__name__: kind for kind in (int, float, str, bool)},
    "np": np,
    "pi": np.pi,
}


def learns(function: Any) -> bool:
    """Whether a function takes `_state`, as ours and formulaic's stateful transforms do."""
    ours = any(function is known for known in LEARNING.values())
    return ours or getattr(function, "__is_stateful_transform__", False) is True


def takes_factors(function: Any) -> bool:
    return any(function is known for known in (identity, factor, C, relevel))


def check_arguments(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
    """After a built-in raised TypeError: say so in its own name, if it got the wrong arguments."""
    name = next((name for name, known in FUNCTIONS.items() if known is function), None)
    if name is None:
        return
    try:
        inspect.signature(function).bind(
            *args, **kwargs | ({"_state": {}} if learns(function) else {})
        )
    except TypeError as error:
        raise HetregError(
            f"{name}() {error}. {ADVICE.get(name, '')}".replace("() too", "() got too").strip()
        ) from None
