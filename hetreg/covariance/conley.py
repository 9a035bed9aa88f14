"""The covariance for errors that are correlated between places that are near."""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_between, check_choice, set_fields
from hetreg.covariance.cluster_sums import cluster_scores
from hetreg.covariance.cluster_support import check_support
from hetreg.covariance.core import Covariance, CovarianceSpec
from hetreg.covariance.effective import check_reach
from hetreg.covariance.hc import check_unit_leverage
from hetreg.covariance.repair import repaired_sandwich
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    SpaceKernel,
)
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_coordinates
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import interaction_codes
from hetreg.linalg.neighbours import PairSums, pair_sums

EARTH_RADIUS = 6371.0088
_ROUNDING = 8 * np.finfo(float).eps


@dataclass(frozen=True, eq=False)
class Conley(CovarianceSpec):
    """A sandwich whose meat is n/(n−k)·Σ_i Σ_j K(d_ij/cutoff) x_i e_i e_j x_j'.

    Parameters
    ----------
    cutoff
        The distance past which errors are taken as uncorrelated: in km with `lat` and `lon`, and
        otherwise in the units of `coords`.
    lat, lon
        Degrees, as any per-row argument. Distances are along great circles.
    coords
        In their place, a list of per-row arguments, one for each axis of a flat space.
    kernel
        ``"bartlett"`` for K(u) = 1 − u, or ``"uniform"`` for 1, up to u = 1.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("lat = 40 + t // 20").eval("lon = firm")
    >>> conley = hr.Conley(300, lat="lat", lon="lon")
    >>> hr.fit("y ~ x", data=df, vcov=conley).glance()["vcov"].item()
    'Conley, bartlett kernel, cutoff 300 km'
    """

    cutoff: float
    _: KW_ONLY
    lat: Any = None
    lon: Any = None
    coords: Any = None
    kernel: str = "bartlett"

    def __post_init__(self) -> None:
        cutoff = check_between(self.cutoff, "cutoff (in km, or in the units of coords)", 0)
        set_fields(
            self, cutoff=cutoff, kernel=check_choice(self.kernel, "kernel", ["bartlett", "uniform"])
        )
        if not (self.lat is None) == (self.lon is None) == (self.coords is not None):
            raise HetregError(
                "Conley needs either lat= and lon=, in degrees, or coords=, as in "
                "coords=['east', 'north']."
            )

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        if self.coords is not None:
            return bind_coordinates(self.coords, scope)
        return bind_argument(self.lat, "lat", scope), bind_argument(self.lon, "lon", scope)

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        return SpaceKernel(self.arguments(scope), on_sphere=self.coords is None)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        part, ls = solution.all_rows("Conley"), solution.ls
        assert isinstance(dependence.allowed, SpaceKernel)
        axes, codes = places_of(dependence.allowed, part.design.rows)
        sizes, scores = np.bincount(codes), cluster_scores(part, codes)
        one_row = np.empty(len(sizes), dtype=int)
        one_row[codes] = np.arange(ls.n)
        found = self._over_pairs([axis[one_row] for axis in axes], scores, sizes)
        self._check_cutoff(found, sizes, ls.df_resid)
        own = scores.T @ scores
        if len(sizes) < ls.n:
            check_support(solution, own, None, "Conley", codes)
        else:
            check_unit_leverage(solution, "Conley", gives_nan=False)
        meat = (own + found.products + found.products.T) * (ls.n / ls.df_resid)
        label = f"Conley, {self.kernel} kernel, cutoff {self._cutoff}"
        about = {"df": ls.df_resid, "name": "Conley"}
        return repaired_sandwich(solution, meat, "Conley", self._repair_advice, label, **about)

    @property
    def _cutoff(self) -> str:
        return f"{self.cutoff:g}" + " km" * (self.coords is None)

    def _over_pairs(self, axes: list[Array], scores: Array, sizes: Ints) -> PairSums:
        if self.coords is None:
            # A straight line through the earth knows no date line and no poles.
            lat, lon = np.radians(axes)
            axes = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
            radius = 2 * math.sin(min(self.cutoff / EARTH_RADIUS, math.pi) / 2)
        else:
            radius = self.cutoff
        points = np.column_stack(axes)
        size = np.abs(points).max()
        if not (size < 1e150 and 1e-150 < radius < 1e150):
            raise HetregError("The squares of these distances do not fit in a float. Rescale them.")
        # On a grid many pairs lie just at the cutoff, and rounding must not decide which count.
        radius += _ROUNDING * (size + radius)
        return pair_sums(points, radius, self._weights, scores, sizes)

    def _weights(self, distances: Array) -> Array:
        if self.kernel == "uniform":
            return np.ones(len(distances))
        if self.coords is None:
            distances = 2 * EARTH_RADIUS * np.arcsin(np.minimum(distances / 2, 1))
        return np.asarray(np.maximum(1 - distances / self.cutoff, 0))

    def _check_cutoff(self, found: PairSums, sizes: Ints, df: int) -> None:
        n, shared = float(sizes.sum()), float(sizes @ sizes)
        share = (shared + 2 * found.pairs) / n**2
        units = "It is in km." if self.coords is None else "It is in the units of coords."
        if len(sizes) == 1:
            raise HetregError("Every row is at one place, so Conley has no distances. Use 'HC3'.")
        if share == 1 and self.kernel == "uniform":
            raise HetregError(
                f"Conley's cutoff of {self._cutoff} takes in every pair of rows, which makes the "
                f"variance 0. Use a far smaller one. {units}"
            )
        if not found.pairs:
            same = "HC1" if len(sizes) == n else "clustering by place"
            warn(
                "cutoff-too-short",
                f"No two places are within Conley's cutoff of {self._cutoff}, so it is the same "
                f"as {same}. {units}",
            )
        if share > 0.5:
            warn(
                "cutoff-too-long",
                f"Conley's cutoff of {self._cutoff} takes in {share:.0%} of the pairs of rows, so "
                f"its standard errors are too small. Use a far smaller one. {units}",
            )
        else:
            cause = "Conley's cutoff takes in so large a share of the pairs of rows"
            check_reach(n**2 / (shared + 2 * found.squares), df, cause, "Use a smaller one.")

    def _repair_advice(self) -> str:
        other = ", or kernel='bartlett'" * (self.kernel == "uniform")
        return (
            f"The repair depends on the regressors' units. Use a smaller cutoff{other}, and absorb "
            "any dummies for regions."
        )


def places_of(kernel: SpaceKernel, rows: Rows) -> tuple[list[Array], Ints]:
    """The coordinates of each row, and a code that the rows at one place share."""
    places = kernel.coords
    axes = [evaluation.numbers(axis, rows) for axis in places]
    if kernel.on_sphere:
        for axis, values, limit in zip(places, axes, (90, 360), strict=True):
            if (outside := np.abs(values) > limit).any():
                raise HetregError(
                    f"The {axis.title} is outside -{limit} to {limit} degrees on "
                    f"{rows.name(outside)}. Check that lat and lon are not swapped, or for flat "
                    "coordinates pass coords=."
                )
        axes[1] = np.where(np.abs(axes[0]) == 90, 0.0, axes[1] % 360)
    codes = pd.factorize(axes[0])[0]
    if codes.max() + 1 < rows.n:
        codes = interaction_codes([codes, *(pd.factorize(axis)[0] for axis in axes[1:])])
    return axes, codes
