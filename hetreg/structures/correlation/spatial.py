"""Correlation that falls with distance.

Two rows of a group that lie d apart have the correlation (1 − nugget)·f(d / range), where f is
exp(−u), exp(−u²) or the spherical cubic. Rows of different groups are independent. The parameters
are the range, and then the nugget if there is one. The search runs over free values, with

    range = (median distance)·exp(free value),    nugget = (1 + tanh(free value))/2,

so that it is the same in any unit of distance. A range that the user gave has no free value.

This file holds the structure, that parametrisation and the starting points. The whitening and its
gradient are in spatial_matrix.py, and the moment estimate rests on variogram.py. A *place* is a
point of one group at which there are rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import get_args

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, check_choice, check_flag, set_fields
from hetreg.data.rows import Rows
from hetreg.design.dependence import Spatial as SpatialDependence
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_coordinates, bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import group_codes
from hetreg.limits import check_dense, check_memory
from hetreg.linalg.places import Places
from hetreg.linalg.whitening import Decorrelation
from hetreg.options import PerRow, PerRowColumns
from hetreg.structures.correlation.ar1 import BoundContinuousAR1
from hetreg.structures.correlation.base import (
    NO_PAIRS_MESSAGE,
    POSITIVE,
    UNIT_INTERVAL,
    Arguments,
    BoundCorrelation,
    Correlation,
    same_layout,
)
from hetreg.structures.correlation.spatial_matrix import (
    SpatialModel,
    SpatialParams,
    spatial_correlation,
    spatial_decorrelation,
)
from hetreg.structures.correlation.variogram import Variogram, empirical_variogram, fit_variogram

# The check of memory allows for this many copies of each group's correlation matrix.
_WORKING_COPIES = 4

# The largest coordinate must lie between these, so that squared distances fit in a float.
_SMALLEST_COORDINATE, _LARGEST_COORDINATE = 1e-150, 1e150

# At e⁴ = 55 times the median distance, only range × nugget can still be told from the data.
_FREE_RANGE_AT_EDGE = 4

# A variogram whose fitted range is e⁶ = 400 times the median distance has not levelled off.
_FREE_RANGE_WITHOUT_SILL = 6

# The variogram's fit starts the search no further out than this, where the likelihood is too flat.
_LARGEST_FREE_START = 3

# The grid of starts has ranges that are evenly spaced in their free value. They run from a margin
# below the shortest distance, or below e⁻⁷ of the median if that is longer, to e times the median.
_GRID_MARGIN = 0.5
_GRID_SHORTEST_DISTANCE = -7
_GRID_LONGEST_RANGE = 1
_N_GRID_RANGES = 10
_GRID_FREE_NUGGETS = (-0.5, -2.0)  # nuggets of 0.27 and 0.02

# The spherical likelihood has many close peaks, so it gets a finer grid and several searches.
_N_SPHERICAL_GRID_RANGES = 40
_N_SPHERICAL_SEARCHES = 6

# Each point of the grid costs a Cholesky factor, whose work is the cube of a group's size. Once a
# group would fill more than a few tiles, the grid is first tried on tiles and cut to a shortlist.
_PLACES_PER_TILE = 250
_TILES_WORTH_A_SHORTLIST = 4
_SHORTLIST_LENGTH = 2


@dataclass(frozen=True, eq=False)
class Spatial(Correlation):
    """Corr = (1 − nugget)·f(d / range), for Euclidean distance d.

    Parameters
    ----------
    coords
        A list of per-row arguments, one for each dimension, or an n×d array.
    model
        ``"exponential"``: f(u) = exp(−u). ``"gaussian"``: exp(−u²). ``"spherical"``:
        1 − 1.5u + 0.5u³ up to u = 1, and 0 beyond.
    nugget
        Whether to estimate a share of the variance that is not spatial.
    groups
        Rows of different groups are independent.
    range
        A known range; by default it is estimated.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Spatial(["t"], nugget=True))
    >>> list(m.correlation_params.index)
    ['range', 'nugget']
    """

    coords: PerRowColumns
    model: SpatialModel = "exponential"
    nugget: bool = False
    groups: PerRow | None = None
    range: float | None = None

    def __post_init__(self) -> None:
        set_fields(self, model=check_choice(self.model, "model", get_args(SpatialModel)))
        set_fields(self, nugget=check_flag(self.nugget, "nugget"))
        if self.range is not None:
            set_fields(self, range=check_between(self.range, "range", 0))

    @property
    def label(self) -> str:
        return f"Spatial({self.model})"

    @property
    def known_params(self) -> tuple[float, ...] | None:
        if self.range is None or self.nugget:
            return None
        return (self.range,)

    def arguments(self, scope: Scope) -> Arguments:
        """The axes, under the roles "0", "1" and so on, and then any "groups"."""
        axes = bind_coordinates(self.coords, scope)
        arguments = {str(j): axis for j, axis in enumerate(axes)}
        if self.groups is not None:
            arguments["groups"] = bind_grouping(self.groups, "groups", scope)
        return arguments

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        groups = arguments.get("groups")
        axes = tuple(axis for role, axis in arguments.items() if role != "groups")

        codes = group_codes(rows, groups)
        group_sizes = np.bincount(codes)
        advice = "Use groups=, or OLS with vcov=Conley()."
        check_dense(group_sizes.max(), _WORKING_COPIES, "Spatial", advice)
        n_cells = int(group_sizes @ group_sizes)
        check_memory(_WORKING_COPIES * n_cells, "Spatial, on these groups,", advice)

        points = np.column_stack([evaluation.numbers(axis, rows) for axis in axes])
        places = Places(points, codes)
        self._check_places(places, rows)
        return BoundSpatial(self, places, SpatialDependence(axes, groups))

    def _check_places(self, places: Places, rows: Rows) -> None:
        group_sizes = np.bincount(places.groups)
        if group_sizes.max() == 1:
            raise HetregError(NO_PAIRS_MESSAGE)

        within = "" if self.groups is None else " within a group"
        has_one_place_per_group = len(places.rows_per_place) == len(group_sizes)
        if has_one_place_per_group:
            raise HetregError(
                f"Every row{within} has the same coords, so there is no distance to model."
            )
        if places.n_repeated_rows > 0 and not self.nugget:
            raise HetregError(
                f"The coords of {rows.describe(places.is_repeated)} duplicate an earlier "
                f"row's{within}, which makes the two perfectly correlated. Pass nugget=True, or "
                "average those rows."
            )
        if not _SMALLEST_COORDINATE < np.abs(places.points).max() < _LARGEST_COORDINATE:
            raise HetregError("The squares of these coords do not fit in a float. Rescale them.")


class BoundSpatial(BoundCorrelation):
    """Spatially correlated errors at the places of the kept rows."""

    def __init__(self, structure: Spatial, places: Places, dependence: SpatialDependence) -> None:
        self.places = places
        self.groups = places.groups
        self.dependence = dependence

        self.model = structure.model
        self.known_range = structure.range
        self.has_nugget = structure.nugget
        self.names = ("range", "nugget") if self.has_nugget else ("range",)
        self.fixed_names = () if self.known_range is None else ("range",)
        if self.model != "exponential":
            self.simpler = "Spatial with model='exponential'"
        elif self.has_nugget and places.n_repeated_rows == 0:
            self.simpler = "Spatial with no nugget"
        self.n_searches = _N_SPHERICAL_SEARCHES if self.model == "spherical" else 1

        distances = np.concatenate([batch[batch > 0] for batch in places.distances])
        self.shortest_distance = float(distances.min())
        self.median_distance = float(np.median(distances, overwrite_input=True))

    def correlation(self, params: Array, distances: Array) -> Array:
        """(1 − nugget)·f(d / range), for two different rows at each of these distances."""
        return spatial_correlation(self._named(params), distances)

    def _named(self, params: Array) -> SpatialParams:
        nugget = params[1] if self.has_nugget else None
        return SpatialParams(self.model, range=params[0], nugget=nugget)

    # The parametrisation

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [POSITIVE, UNIT_INTERVAL] if self.has_nugget else [POSITIVE]

    def constrain(self, free: Array) -> Array:
        """range = (median distance)·exp(free value), and nugget = (1 + tanh(free value))/2."""
        if self.known_range is None:
            params = [self.median_distance * np.exp(free[0])]
        else:
            params = [self.known_range]

        if self.has_nugget:
            params.append((1 + np.tanh(free[-1])) / 2)
        return np.array(params)

    def _is_free_range(self, index: int) -> bool:
        """Whether the free value at this index is the range's, and not the nugget's."""
        return self.known_range is None and index == 0

    def is_at_edge(self, index: int, free: float) -> bool:
        if self._is_free_range(index):
            return free > _FREE_RANGE_AT_EDGE
        return super().is_at_edge(index, free)

    def edge_message(self, index: int, upper: bool) -> str | None:
        is_range = self._is_free_range(index)
        if is_range and upper:
            return "The range grows without bound. Add the coordinates as regressors"
        if not is_range and not upper:
            return None  # a nugget of 0 is a proper model
        return "The residuals show no spatial correlation. Leave out correlation="

    # The whitening

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening takes the rows by their coordinates, so the data may be in any order."""
        return spatial_decorrelation(self._named(params), self.places)

    # Estimates from residuals

    def variogram(self, resid: Array) -> Variogram:
        """The semivariance of the (n,) residuals, in bins of distance."""
        return empirical_variogram(self.places, resid, self.median_distance)

    def moment_estimate(self, resid: Array, k: int) -> Array:
        """The least-squares fit to the variogram, with each bin weighted by its pairs."""
        free = self._fit_to_variogram(resid)
        if self.known_range is None and free[0] > _FREE_RANGE_WITHOUT_SILL:
            raise HetregError(
                "The variogram does not level off, so it gives no range. Add the coordinates as "
                "regressors, or use method='reml'."
            )
        return self.constrain(free)

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The fit to the variogram, and a coarse grid, since a range often has several peaks."""
        grid = self._grid()
        variogram_fit = self._fit_to_variogram(resid)

        lowest = np.full(len(variogram_fit), -_LARGEST_FREE_START, dtype=float)
        if self.known_range is None:
            lowest[0] = grid[0][0]  # the grid's shortest range
        variogram_start = np.clip(variogram_fit, lowest, _LARGEST_FREE_START)

        largest_group = np.bincount(self.places.groups).max()
        if self.n_searches == 1 and largest_group > _TILES_WORTH_A_SHORTLIST * _PLACES_PER_TILE:
            grid = self._shortlist(grid, resid)
        return [variogram_start, *grid]

    def _fit_to_variogram(self, resid: Array) -> Array:
        """The free values whose correlation function best fits the variogram of the residuals."""

        def correlation_at(free: Array, distances: Array) -> Array:
            return self.correlation(self.constrain(free), distances)

        standardized = resid / np.sqrt(np.mean(resid**2))
        return fit_variogram(self.variogram(standardized), correlation_at, self._grid())

    def _grid(self) -> list[Array]:
        """Vectors of free values that cover the plausible parameters, the shortest range first."""
        if self.known_range is not None:
            return [np.array([nugget]) for nugget in _GRID_FREE_NUGGETS]

        log_shortest = np.log(self.shortest_distance / self.median_distance)
        lowest = max(log_shortest, _GRID_SHORTEST_DISTANCE) - _GRID_MARGIN
        n_ranges = _N_SPHERICAL_GRID_RANGES if self.model == "spherical" else _N_GRID_RANGES
        ranges = np.linspace(lowest, _GRID_LONGEST_RANGE, n_ranges)

        if not self.has_nugget:
            return [np.array([value]) for value in ranges]
        return [np.array([value, nugget]) for nugget in _GRID_FREE_NUGGETS for value in ranges]

    def _shortlist(self, grid: list[Array], resid: Array) -> list[Array]:
        """The points of the grid that are best if tiles of near places are taken as independent.

        They are ranked by the deviance of the residuals, log |C| + n·log(e'C⁻¹e), which is quick
        to find when the correlation matrix C has only a small block for each tile.
        """
        tiles = self.places.tiled(_PLACES_PER_TILE)

        def deviance(free: Array) -> float:
            try:
                decorrelation = spatial_decorrelation(self._named(self.constrain(free)), tiles)
            except np.linalg.LinAlgError:
                return np.inf
            whitened = decorrelation(resid[None])
            return float(decorrelation.logdet + len(resid) * np.log(np.sum(whitened**2)))

        # The shortest range stays, since it is never singular where the whole matrix may be.
        shortest, *others = grid
        return [shortest, *sorted(others, key=deviance)[:_SHORTLIST_LENGTH]]

    # Nesting

    def positions(self) -> Array:
        return self.places.points

    def contains(self, other: BoundCorrelation) -> bool:
        """The special cases are this model without its nugget, and a continuous AR(1).

        The AR(1) is the exponential model on one axis, with ρ = exp(−1/range).
        """
        if isinstance(other, BoundSpatial):
            is_special_case = other.model == self.model and len(other.names) <= len(self.names)
        else:
            is_special_case = self.model == "exponential" and isinstance(other, BoundContinuousAR1)
        return is_special_case and same_layout(self, other)

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        """Independence is a range of 0, and a case with fewer parameters has a nugget of 0."""
        return other is None or len(other.names) < len(self.names)
