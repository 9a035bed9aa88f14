"""Checks of plain arguments, so that every function refuses them in the same words."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, TypeVar

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, shorten

_Option = TypeVar("_Option", bound=str)

_REAL = int, float, Real  # the abstract class is slow to ask


def short_repr(value: object) -> str:
    return shorten(" ".join(repr(value).split()), 60)


def check_choice(value: object, name: str, options: Collection[_Option]) -> _Option:
    """The option that `value` spells, in any letter case."""
    if isinstance(value, str):
        for option in options:
            if option.lower() == value.lower():
                return option
    raise HetregError(
        f"{name} must be one of {', '.join(map(repr, options))}; got {short_repr(value)}."
    )


def check_whole(value: object, name: str, least: int = 0) -> int:
    if isinstance(value, _REAL) and not isinstance(value, bool):
        number: Any = value
        if (isinstance(value, (int, Integral)) or float(value).is_integer()) and number >= least:
            return int(number)
    raise HetregError(
        f"{name} must be a whole number of at least {least}; got {short_repr(value)}."
    )


def check_between(
    value: object, name: str, low: float = -math.inf, high: float = math.inf
) -> float:
    if isinstance(value, _REAL) and not isinstance(value, bool) and low < float(value) < high:
        return float(value)
    bounds = [f"above {low:g}"] * math.isfinite(low) + [f"below {high:g}"] * math.isfinite(high)
    wanted = f"a number {' and '.join(bounds)}" if bounds else "a finite number"
    raise HetregError(f"{name} must be {wanted}; got {short_repr(value)}.")


def check_alpha(alpha: object) -> float:
    return check_between(alpha, "alpha (0.05 for a 95% interval)", 0, 1)


def check_flag(value: object, name: str) -> bool:
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    raise HetregError(f"{name} must be True or False; got {short_repr(value)}.")


def real_array(value: object, name: str) -> Array:
    """A float64 copy of `value`."""
    try:
        if not np.iscomplexobj(np.asarray(value)):
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise HetregError(f"{name} must be an array of real numbers; got {short_repr(value)}.")


def set_fields(frozen: object, **fields: object) -> None:
    """Store checked values on a frozen dataclass, from its ``__post_init__``."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)
