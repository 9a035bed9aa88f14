"""What a correlation structure must provide."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_between, set_fields
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Independent,
    Modelled,
)
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.groups import is_nested
from hetreg.linalg.whitening import Decorrelation

Arguments = Mapping[str, Variable]
Condensed = Callable[[Array], tuple[Array, float]]
"""From the parameters to the triangular factor of some whitened columns, and log |C|."""

ANY, POSITIVE, SHARE, CORRELATION = (-np.inf, np.inf), (0.0, np.inf), (0.0, 1.0), (-1.0, 1.0)
NO_PAIRS = "Every group has one row, so there is no correlation. Check groups=."


class BoundCorrelation:
    """A correlation structure laid on the kept rows."""

    names: tuple[str, ...]
    dependence: Modelled = Independent()
    n_searches: int = 1
    """From how many of its best starts the likelihood is searched."""
    fixed_names: tuple[str, ...] = ()
    """The names that `constrain` holds at the user's values, while others are estimated."""
    refuses_edge: bool = False
    """Whether a search that runs to an edge is an error, and not a fit with a warning."""
    groups: Ints | None = None
    """Codes for the groups that are independent of each other; None if that is not known."""

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        """For each parameter. Its interval is normal on the scale that opens these to the line."""
        return [CORRELATION] * len(self.names)

    def decorrelation(self, params: Array) -> Decorrelation:
        """Raises LinAlgError where the correlation matrix is singular."""
        raise NotImplementedError

    def moment_estimate(self, resid: Array, k: int) -> Array:
        """The moment estimate from the residuals of a fit with k coefficients."""
        raise NotImplementedError

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """Points, on the free scale, from the best of which a likelihood search starts."""
        raise NotImplementedError

    def constrain(self, free: Array) -> Array:
        """Parameters from free values, which may be any real numbers.

        Where the decorrelation is `Differentiable`, it must work on complex numbers too.
        """
        raise NotImplementedError

    def condense(self, columns: RowBlocks) -> Condensed | None:
        """Where a few sums of the columns give their whitened factor for any parameters."""
        return None

    def edge_message(self, index: int, upper: bool) -> str | None:
        """What it means that a free value runs off to infinity, or None if that is fine."""
        return "A parameter runs to the edge of its range"

    def is_at_edge(self, index: int, free: float) -> bool:
        """Whether a free value is so far out that it is at the edge in all but name."""
        return abs(free) > 8

    def positions(self) -> Array:
        """n×d. Within a group, the correlation of two rows depends on their difference alone."""
        raise NotImplementedError

    def contains(self, other: BoundCorrelation) -> bool:
        """Whether `other` is known to be a special case of this."""
        return False

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        """Whether that special case, or independence, lies on the edge of this one's range."""
        return False


def same_groups(first: BoundCorrelation, second: BoundCorrelation) -> bool:
    a, b = first.groups, second.groups
    return a is not None and b is not None and is_nested(a, b) and is_nested(b, a)


def same_layout(first: BoundCorrelation, second: BoundCorrelation) -> bool:
    """Whether the rows have the same groups, and lie as far apart within them."""
    if first.groups is None or not same_groups(first, second):
        return False
    origin = np.unique(first.groups, return_index=True)[1][first.groups]
    a, b = (places - places[origin] for places in (first.positions(), second.positions()))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-9, atol=1e-9 * np.abs(a).max())


class Correlation:
    """A frozen description, which names per-row arguments and becomes a `BoundCorrelation`."""

    @property
    def label(self) -> str:
        return type(self).__name__

    @property
    def known_params(self) -> tuple[float, ...] | None:
        return None

    def arguments(self, scope: Scope) -> Arguments:
        raise NotImplementedError

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        raise NotImplementedError


class OneRho(Correlation):
    """A structure whose one parameter is a correlation, which is known if the user gives it."""

    rho: float | None

    def __post_init__(self) -> None:
        if self.rho is not None:
            set_fields(self, rho=check_between(self.rho, "rho", -1, 1))

    @property
    def known_params(self) -> tuple[float, ...] | None:
        return None if self.rho is None else (self.rho,)


def free_start(unit: Any) -> Array:
    """The free value for a number in (−1, 1), kept away from the flat ends of tanh."""
    return np.asarray(np.arctanh(np.clip(np.atleast_1d(unit), -0.95, 0.95)))
