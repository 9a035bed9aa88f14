"""Correlation that falls with distance."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, check_choice, check_flag, set_fields
from hetreg.data.rows import Rows
from hetreg.design import dependence
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_coordinates
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import group_codes
from hetreg.limits import check_dense, check_memory
from hetreg.linalg.block_diagonal import BlockCholesky, above_diagonal, symmetric
from hetreg.linalg.places import Places
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.structures.correlation.ar1 import ContinuousProcess
from hetreg.structures.correlation.base import (
    NO_PAIRS,
    POSITIVE,
    SHARE,
    Arguments,
    BoundCorrelation,
    Correlation,
    same_layout,
)
from hetreg.structures.correlation.serial import bind_series

# A floor for log correlations. Smaller ones multiply to subnormal numbers, which are very slow.
_NEGLIGIBLE = -100.0
_BINS, _TILE = 15, 250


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

    coords: Any
    model: str = "exponential"
    nugget: bool = False
    groups: Any = None
    range: float | None = None

    def __post_init__(self) -> None:
        model = check_choice(self.model, "model", ["exponential", "gaussian", "spherical"])
        set_fields(self, model=model, nugget=check_flag(self.nugget, "nugget"))
        if self.range is not None:
            set_fields(self, range=check_between(self.range, "range", 0))

    @property
    def label(self) -> str:
        return f"Spatial({self.model})"

    @property
    def known_params(self) -> tuple[float, ...] | None:
        return None if self.range is None or self.nugget else (self.range,)

    def arguments(self, scope: Scope) -> Arguments:
        axes = {str(at): v for at, v in enumerate(bind_coordinates(self.coords, scope))}
        return {**axes, **bind_series(scope, None, self.groups)}

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        groups = arguments.get("groups")
        axes = tuple(axis for role, axis in arguments.items() if role != "groups")
        codes = group_codes(rows, groups)
        sizes, advice = np.bincount(codes), "Use groups=, or OLS with vcov=Conley()."
        check_dense(sizes.max(), 4, "Spatial", advice)
        check_memory(4 * int(sizes @ sizes), "Spatial, on these groups,", advice)
        points = np.column_stack([evaluation.numbers(axis, rows) for axis in axes])
        places, within = Places(points, codes), " within a group" * (groups is not None)
        if sizes.max() == 1:
            raise HetregError(NO_PAIRS)
        if len(places.sizes) == len(sizes):
            raise HetregError(
                f"Every row{within} has the same coords, so there is no distance to model."
            )
        if places.ties and not self.nugget:
            raise HetregError(
                f"The coords of {rows.name(places.repeated)} duplicate an earlier row's{within}, "
                "which makes the two perfectly correlated. Pass nugget=True, or average those rows."
            )
        if not 1e-150 < np.abs(points).max() < 1e150:
            raise HetregError("The squares of these coords do not fit in a float. Rescale them.")
        process = SpatialProcess(places, self)
        process.dependence = dependence.Spatial(axes, groups)
        return process


class SpatialProcess(BoundCorrelation):
    """Rows are taken in the order of their coordinates, so the order of the data is immaterial.

    Rows at one place have no order. Their mean is whitened among the other places' means, and
    what is left of them is the nugget's noise alone.
    """

    def __init__(self, sites: Places, spec: Spatial) -> None:
        self.sites, self.groups = sites, sites.groups
        self.spec, self.model, self.range = spec, spec.model, spec.range
        self.names = ("range", "nugget")[: 1 + spec.nugget]
        self.fixed_names = ("range",) * (spec.range is not None)
        self.n_searches = (
            6 if self.model == "spherical" else 1
        )  # its likelihood has many close peaks
        apart = np.concatenate([some[some > 0] for some in sites.distances])
        self.nearest = float(apart.min())
        self.typical = float(np.median(apart, overwrite_input=True))

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [POSITIVE, SHARE][: len(self.names)]

    def correlation(self, params: Array, distances: Array) -> Array:
        shape = self._shape(distances / params[0])
        shape *= 1 - params[1:].sum()
        return shape

    def _shape(self, u: Array) -> Array:
        """f(u). It overwrites u."""
        if self.model == "spherical":
            u = np.minimum(u, 1, out=u)
            return np.asarray(1 - u * (1.5 - 0.5 * u * u))
        u *= -u if self.model == "gaussian" else -1
        return np.asarray(np.exp(np.maximum(u, _NEGLIGIBLE, out=u), out=u))

    def _by_log_range(self, u: Array, shape: Array) -> Array:
        """−u·f'(u)."""
        if self.model == "spherical":
            return np.asarray(1.5 * u * np.maximum(1 - u * u, 0))
        return np.asarray(shape * (u if self.model == "exponential" else 2 * u * u))

    def decorrelation(self, params: Array) -> Decorrelation:
        sites, nugget = self.sites, params[1:].sum()
        if sites.ties and not nugget > 1e-14:
            raise np.linalg.LinAlgError("singular to working precision")
        factor = BlockCholesky(sites.layout, self._matrices(params))
        logdet = factor.logdet + (sites.ties and sites.ties * np.log(nugget))
        apply = partial(sites.pooled, factor.whiten, nugget**0.5)
        undo = partial(sites.pooled, factor.colour, nugget**-0.5 if sites.ties else 1.0)
        slopes = partial(self._slopes, params, factor)
        return Differentiable(apply, logdet, sites.order, undo, differentiate=slopes)

    def _matrices(self, params: Array) -> Iterator[Array]:
        """The covariance of the places' means, each times the root of its number of rows."""
        sites, nugget = self.sites, params[1:].sum()
        for batch, distances, roots in zip(sites.layout, sites.distances, sites.roots, strict=True):
            above = self.correlation(params, distances)
            above *= roots
            yield symmetric(above, (1 - nugget) * sites.sizes[batch.rows] + nugget)

    def _slopes(self, params: Array, factor: BlockCholesky, data: Array) -> tuple[Array, Array]:
        sites, nugget, gradient = self.sites, params[1:].sum(), np.zeros(2)
        means, left = sites.split(data)
        solved = factor.solve(means)
        sensitivities = factor.sensitivities(solved)
        for batch, distances, roots in zip(sites.layout, sites.distances, sites.roots, strict=True):
            found = next(sensitivities)  # outside the zip, which would keep it in memory
            gradient[1] += np.einsum("gii,gi->", found, 1 - sites.sizes[batch.rows])
            found = above_diagonal(found)
            found *= 2 * roots
            shape = self._shape(distances / params[0])
            gradient[0] += np.vdot(found, self._by_log_range(distances / params[0], shape))
            gradient[1] -= np.vdot(found, shape)
        gradient[0] *= (1 - nugget) / params[0]
        if sites.ties:
            left /= nugget
            gradient[1] += sites.ties / nugget - np.vdot(left, left)
        return sites.join(solved, left), gradient[: len(params)]

    def variogram(self, resid: Array) -> tuple[Array, Array, Array]:
        """Mean distance, semivariance and number of pairs, in bins to half the longest distance."""
        distances, differences = self.sites.pairs_of_rows(resid)
        reach = max(distances.max() / 2, self.typical)
        # The nudge keeps the distances of a regular grid off the bins' edges, in any units.
        bins = np.minimum(distances * (_BINS * (1 - 1e-9) / reach), _BINS).astype(int)
        counts, distance, squares = (
            np.bincount(bins, values, _BINS)[:_BINS] for values in (None, distances, differences**2)
        )
        used = counts > 0
        return distance[used] / counts[used], squares[used] / counts[used] / 2, counts[used]

    def moment_estimate(self, resid: Array, k: int) -> Array:
        free = self._fit_variogram(resid)
        if not self.fixed_names and free[0] > 6:
            raise HetregError(
                "The variogram does not level off, so it gives no range. Add the coordinates as "
                "regressors, or use method='reml'."
            )
        return self.constrain(free)

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        # The likelihood of a range often has several peaks, so a coarse grid competes too.
        grid, moments = self._grid(), self._fit_variogram(resid)
        lowest = [-3] if self.fixed_names else [grid[0][0], -3][: len(moments)]
        if self.n_searches == 1 and np.bincount(self.sites.groups).max() > 4 * _TILE:
            grid = self._shortlist(grid, resid)
        return [np.clip(moments, lowest, 3), *grid]

    def _shortlist(self, grid: list[Array], resid: Array) -> list[Array]:
        """The points that are best if tiles of near rows are independent, which is quick to try."""
        tiled = SpatialProcess(self.sites.tiled(_TILE), self.spec)

        def deviance(free: Array) -> float:
            try:
                found = tiled.decorrelation(self.constrain(free))
            except np.linalg.LinAlgError:
                return np.inf
            return float(found.logdet + len(resid) * np.log(np.sum(found(resid[None]) ** 2)))

        # The shortest range stays, since it is never singular where the whole matrix may be.
        return [grid[0], *sorted(grid[1:], key=deviance)[:2]]

    def constrain(self, free: Array) -> Array:
        if self.range is not None:
            return np.append(self.range, (1 + np.tanh(free)) / 2)
        return np.append(self.typical * np.exp(free[0]), (1 + np.tanh(free[1:])) / 2)

    def edge_message(self, index: int, upper: bool) -> str | None:
        index += len(self.fixed_names)
        if index == 0 and upper:
            return "The range grows without bound. Add the coordinates as regressors"
        if index == 1 and not upper:
            return None
        return "The residuals show no spatial correlation. Leave out correlation="

    def is_at_edge(self, index: int, free: float) -> bool:
        # At 55 times the median distance, only range × nugget can still be told from the data.
        return free > 4 if index + len(self.fixed_names) == 0 else super().is_at_edge(index, free)

    def positions(self) -> Array:
        return self.sites.points

    def contains(self, other: BoundCorrelation) -> bool:
        if isinstance(other, SpatialProcess):
            alike = other.model == self.model and len(other.names) <= len(self.names)
        else:
            alike = self.model == "exponential" and isinstance(other, ContinuousProcess)
        return alike and same_layout(self, other)

    def has_on_boundary(self, other: BoundCorrelation | None) -> bool:
        return other is None or len(other.names) < len(self.names)

    def _grid(self) -> list[Array]:
        nuggets = [[-0.5], [-2.0]] if len(self.names) > 1 else [[]]
        if self.fixed_names:
            return [*map(np.array, nuggets)]
        shortest = max(np.log(self.nearest / self.typical), -7) - 0.5
        ranges = np.linspace(shortest, 1, 40 if self.model == "spherical" else 10)
        return [np.array([value, *nugget]) for nugget in nuggets for value in ranges]

    def _fit_variogram(self, resid: Array) -> Array:
        from scipy.optimize import least_squares

        distance, half, counts = self.variogram(resid / np.sqrt(np.mean(resid**2)))

        def misfit(free: Array) -> Array:
            shape = (1 - self.correlation(self.constrain(free), distance)) * np.sqrt(counts)
            target = half * np.sqrt(counts)
            # A range far beyond every bin gives a variogram of 0, which explains nothing.
            return np.asarray(target - shape * (shape @ target) / (shape @ shape or 1.0))

        start = min(self._grid(), key=lambda free: float(np.sum(misfit(free) ** 2)))
        found = least_squares(misfit, start, "3-point", (-10, 10), ftol=1e-14, xtol=1e-12)
        return np.asarray(found.x)
