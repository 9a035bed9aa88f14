"""Many roots at once, each in a bracket of its own, by Chandrupatla's (1997) method.

Each step takes the inverse quadratic through the last three points where that is monotone, and
bisects otherwise. So a smooth function needs about five steps, and a jump is still closed in on.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints

# A bracket is closed once it has shrunk to this share of itself, or to a few steps of float64.
_SHRINKAGE = 1e-11
_RELATIVE_WIDTH = 1e-15

# Bisection alone closes a bracket in under 40 steps.
_MAX_STEPS = 100


class Points(NamedTuple):
    """One point for each problem, with that problem's function there."""

    x: Array
    value: Array

    def take(self, which: Array) -> Points:
        return Points(self.x[which], self.value[which])


def find_roots(f: Callable[[Array, Ints], Array], inner: Points, outer: Points) -> Array:
    """(m,): where each of m functions passes from at most 0, at `inner`, to above 0, at `outer`.

    ``f(x, which)`` gives the functions at the positions `which`, each at its own x. A NaN counts as
    above 0.
    """
    roots = np.empty(len(inner.x))
    active = np.arange(len(roots))

    # The root lies between the newest point and the opposite one.
    newest, opposite = inner, outer
    closed_widths = _SHRINKAGE * np.abs(outer.x - inner.x) + _RELATIVE_WIDTH * np.abs(inner.x)

    # The first step follows the chord, unless that leads to an end.
    with np.errstate(all="ignore"):
        step = inner.value / (inner.value - outer.value)
    step = np.where((step > 0) & (step < 1), step, 0.5)

    for _ in range(_MAX_STEPS):
        if len(active) == 0:
            break

        x = newest.x + step * (opposite.x - newest.x)
        trial = Points(x, f(x, active))

        is_on_same_side = (trial.value <= 0) == (newest.value <= 0)
        dropped = Points(*np.where(is_on_same_side, newest, opposite))
        opposite = Points(*np.where(is_on_same_side, opposite, newest))
        newest = trial

        is_nearer = np.isnan(newest.value) | (np.abs(opposite.value) < np.abs(newest.value))
        roots[active] = np.where(is_nearer, opposite.x, newest.x)

        # A step keeps this far from both ends, so that the bracket closes from both sides.
        with np.errstate(all="ignore"):
            least_step = closed_widths[active] / np.abs(opposite.x - x)
            step = np.clip(_next_step(newest, opposite, dropped), least_step, 1 - least_step)

        is_open = (least_step < 0.5) & (newest.value != 0)
        active, step = active[is_open], step[is_open]
        newest, opposite = newest.take(is_open), opposite.take(is_open)
    return roots


def _next_step(newest: Points, opposite: Points, dropped: Points) -> Array:
    """The next point to try, as a share of the way from the newest point to the opposite one."""
    (a, f_a), (b, f_b), (c, f_c) = newest, opposite, dropped

    xi = (a - b) / (c - b)
    phi = (f_a - f_b) / (f_c - f_b)
    is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)

    weight_of_b = f_a / (f_b - f_a) * (f_c / (f_b - f_c))
    weight_of_c = f_a / (f_c - f_a) * (f_b / (f_c - f_b))
    return np.where(is_monotone, weight_of_b + weight_of_c * (c - a) / (b - a), 0.5)
