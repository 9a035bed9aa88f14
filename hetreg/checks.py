"""Checks of plain arguments, so that every function refuses them in the same words.

Each check takes the value and the name that the user knows it by. It returns the value as a plain
Python type, or raises a `HetregError`.
"""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import TypeGuard, TypeVar

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, shorten

_Option = TypeVar("_Option", bound=str)

# Enough of a wrong argument to recognise it by, even if it is a whole table.
_REPR_WIDTH = 60


def check_choice(value: object, name: str, options: Collection[_Option]) -> _Option:
    """The option that `value` spells, in any letter case."""
    if isinstance(value, str):
        for option in options:
            if option.lower() == value.lower():
                return option

    choices = ", ".join(repr(option) for option in options)
    raise HetregError(f"{name} must be one of {choices}; got {short_repr(value)}.")


def check_whole(value: object, name: str, least: int = 0) -> int:
    """A whole number that is no less than `least`. A float such as 1e4 counts as one."""
    if _is_number(value):
        # An integer is asked first, because it may be too large to become a float.
        is_whole = isinstance(value, Integral) or float(value).is_integer()
        if is_whole and value >= least:
            return int(value)

    raise HetregError(
        f"{name} must be a whole number of at least {least}; got {short_repr(value)}."
    )


def check_between(
    value: object, name: str, low: float = -math.inf, high: float = math.inf
) -> float:
    """A number strictly between `low` and `high`, and so never NaN or infinite."""
    if _is_number(value) and low < float(value) < high:
        return float(value)

    bounds = []
    if math.isfinite(low):
        bounds.append(f"above {low:g}")
    if math.isfinite(high):
        bounds.append(f"below {high:g}")

    wanted = f"a number {' and '.join(bounds)}" if bounds else "a finite number"
    raise HetregError(f"{name} must be {wanted}; got {short_repr(value)}.")


def check_alpha(alpha: object) -> float:
    """The probability that an interval leaves in its tails."""
    return check_between(alpha, "alpha (0.05 for a 95% interval)", 0, 1)


def check_flag(value: object, name: str) -> bool:
    if isinstance(value, bool | np.bool_):
        return bool(value)
    raise HetregError(f"{name} must be True or False; got {short_repr(value)}.")


def real_array(value: object, name: str) -> Array:
    """A float64 copy of `value`."""
    try:
        # numpy would convert complex numbers too, by discarding their imaginary part.
        if not np.iscomplexobj(np.asarray(value)):
            return np.array(value, dtype=float)
    except (TypeError, ValueError):
        pass
    raise HetregError(f"{name} must be an array of real numbers; got {short_repr(value)}.")


def set_fields(frozen: object, **fields: object) -> None:
    """Store checked values on a frozen dataclass, from its ``__post_init__``."""
    for name, value in fields.items():
        object.__setattr__(frozen, name, value)


def short_repr(value: object) -> str:
    """The start of ``repr(value)`` on one line, for a message."""
    one_line = " ".join(repr(value).split())
    return shorten(one_line, _REPR_WIDTH)


def _is_number(value: object) -> TypeGuard[float]:
    """Whether it is a real number of Python's or numpy's. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool)
