"""What a correlation structure must provide.

A structure comes in two parts. A `Correlation` is the frozen description that the user writes, such
as ``AR1(time="year")``. Binding it to the n kept rows of a fit gives a `BoundCorrelation`, which
knows the n×n correlation matrix C of their errors for any parameters.

`params` are the parameters as they are reported, such as ρ. The likelihood is searched over *free
values*, which may be any real numbers, and `constrain` maps those to valid parameters. A free value
that runs to ±∞ takes a parameter to an *edge* of its range.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_between, set_fields
from hetreg.data.rows import Rows
from hetreg.design.dependence import Independent, Modelled
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.groups import is_nested
from hetreg.linalg.whitening import Decorrelation

# The open intervals that a parameter may lie in.
UNBOUNDED = (-np.inf, np.inf)
POSITIVE = (0.0, np.inf)
UNIT_INTERVAL = (0.0, 1.0)
CORRELATION_RANGE = (-1.0, 1.0)

# A free value beyond this counts as at the edge: tanh(8) is within 3e-7 of 1.
FREE_VALUE_AT_EDGE = 8

# Two differences of times or coordinates are the same if they agree to this share of their size.
POSITION_TOLERANCE = 1e-9

# No search starts where |tanh| is above this. Further out tanh is flat, and so is the likelihood.
_LARGEST_START = 0.95

NO_PAIRS_MESSAGE = "Every group has one row, so there is no correlation. Check groups=."

Arguments: TypeAlias = Mapping[str, Variable]
"""A structure's per-row arguments by their role, such as "time" or "groups"."""


class WhitenedFactor(NamedTuple):
    """All that the likelihood needs from the columns Z = [X | y] at one value of C."""

    r: Array
    """The upper triangular R with R'R = Z'C⁻¹Z."""
    logdet: float
    """log |C|."""


CondensedFactor: TypeAlias = Callable[[Array], WhitenedFactor]
"""A function of the parameters that works from sums of the columns, and reads no rows."""


class Correlation:
    """A frozen description, which names per-row arguments and becomes a `BoundCorrelation`."""

    @property
    def label(self) -> str:
        """What tables and messages call the structure."""
        return type(self).__name__

    @property
    def known_params(self) -> tuple[float, ...] | None:
        """The parameters, if the user gave them all. None means that some are estimated."""
        return None

    def arguments(self, scope: Scope) -> Arguments:
        """The per-row arguments, bound to the table. A row that lacks one of them is dropped."""
        raise NotImplementedError

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        """The structure on the kept rows. It refuses rows that cannot support it."""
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


class BoundCorrelation:
    """A correlation structure on the kept rows of a fit."""

    names: tuple[str, ...]
    """The names of the parameters, in the order of `params`."""
    fixed_names: tuple[str, ...] = ()
    """The parameters that `constrain` holds at the user's values, while others are estimated."""
    dependence: Modelled = Independent()
    """The time, groups or coordinates, which covariances and tests of the fit inherit."""
    groups: Ints | None = None
    """(n,) codes for the groups that are independent of each other. None if that is not known."""
    n_searches: int = 1
    """From how many of its best starting points the likelihood is searched."""
    refuses_edge: bool = False
    """Whether a search that runs to an edge is an error, and not a fit with a warning."""
    simpler: str = "leaving out correlation=, with a covariance such as Cluster() or HAC()"
    """What to try if this structure cannot be fitted. It ends a sentence of advice."""

    # The parametrisation

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        """The open interval that each parameter lies in.

        Its confidence interval is normal on a scale that stretches these bounds to ±∞.
        """
        return [CORRELATION_RANGE] * len(self.names)

    def constrain(self, free: Array) -> Array:
        """The parameters for these free values, of which there is one for each that is not fixed.

        If `decorrelation` gives a `Differentiable`, this must work on complex numbers too, because
        its own derivative is taken by a step along the imaginary axis.
        """
        raise NotImplementedError

    def constrain_each(self, frees: Array) -> Array:
        """`constrain` of each row. A structure with many parameters should do them all at once."""
        return np.array([self.constrain(free) for free in frees])

    def free_information(self) -> Array | None:
        """Roughly −∂²ℓ/∂f² for each free value f, if that is known without trying.

        It sets the scale of the search, which otherwise takes two fits for each free value.
        """
        return None

    def is_at_edge(self, index: int, free: float) -> bool:
        """Whether this free value, the one at `index`, is so far out that it counts as infinite."""
        return abs(free) > FREE_VALUE_AT_EDGE

    def edge_message(self, index: int, upper: bool) -> str | None:
        """What it means that a free value runs to +∞ (if `upper`) or −∞. None if that is fine."""
        return "A parameter runs to the edge of its range"

    # The whitening

    def decorrelation(self, params: Array) -> Decorrelation:
        """Multiplication by L⁻¹, for a root C = LL'. Raises LinAlgError where C is singular."""
        raise NotImplementedError

    def condense(self, columns: RowBlocks) -> CondensedFactor | None:
        """A faster way than `decorrelation` to the whitened factor of these columns, or None.

        There is one where a few sums of the columns give that factor for any parameters.
        """
        return None

    # Estimates from the (n,) residuals of a fit with k coefficients, scaled to equal variances

    def moment_estimate(self, resid: Array, k: int) -> Array:
        """The parameters for the two-step and iterated methods."""
        raise NotImplementedError

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """Vectors of free values, from the best of which the search of the likelihood starts."""
        raise NotImplementedError

    # Nesting, for the likelihood-ratio test

    def positions(self) -> Array:
        """The (n, d) times or coordinates of the rows, by which structures are compared.

        Within a group, the correlation of two rows depends on their positions alone.
        """
        raise NotImplementedError

    def pair_kinds(self, first: Ints, second: Ints) -> Array:
        """A number for each pair of rows in a group. Pairs with one number have one correlation.

        By default it is the distance between their positions.
        """
        positions = self.positions()
        return np.asarray(np.linalg.norm(positions[first] - positions[second], axis=1))

    def contains(self, other: BoundCorrelation) -> bool:
        """Whether `other` is known to be a special case of this structure."""
        return False

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        """Whether that special case lies at an edge of this structure. None is independence."""
        return False


def bind_time_and_groups(scope: Scope, time: object, groups: object) -> Arguments:
    """The arguments "time" and "groups", each left out if it is None."""
    arguments = {}
    if time is not None:
        arguments["time"] = bind_argument(time, "time", scope)
    if groups is not None:
        arguments["groups"] = bind_grouping(groups, "groups", scope)
    return arguments


def starting_free_values(tanh_values: Array | float) -> Array:
    """The free values whose tanh is as given, kept off its flat ends. A number gives shape (1,)."""
    clipped = np.clip(np.atleast_1d(tanh_values), -_LARGEST_START, _LARGEST_START)
    return np.asarray(np.arctanh(clipped))


def same_groups(first: BoundCorrelation, second: BoundCorrelation) -> bool:
    """Whether the two structures are known to split the rows into the same groups."""
    if first.groups is None or second.groups is None:
        return False
    return is_nested(first.groups, second.groups) and is_nested(second.groups, first.groups)


def same_layout(first: BoundCorrelation, second: BoundCorrelation) -> bool:
    """Whether the rows have the same groups, and the same positions up to a shift in each group."""
    if first.groups is None or not same_groups(first, second):
        return False

    _, first_row_of_group = np.unique(first.groups, return_index=True)
    origin_rows = first_row_of_group[first.groups]
    first_offsets = _offsets(first.positions(), origin_rows)
    second_offsets = _offsets(second.positions(), origin_rows)
    if first_offsets.shape != second_offsets.shape:
        return False

    extent = np.abs(first_offsets).max()
    return np.allclose(
        first_offsets, second_offsets, rtol=POSITION_TOLERANCE, atol=POSITION_TOLERANCE * extent
    )


def _offsets(positions: Array, origin_rows: Ints) -> Array:
    return np.asarray(positions - positions[origin_rows])
