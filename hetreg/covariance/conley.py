"""The covariance for errors that are correlated between places that are near (Conley 1999).

With the whitened regressors X = QR, the score of place a is s_a = Σ q_i·e_i over the rows there,
where q_i is a row of Q and e_i its residual. For n rows, k parameters, a kernel K and the distances
d between places, the covariance is R⁻¹·meat·R⁻ᵀ with

    meat = n/(n − k)·Σ_a Σ_b K(d_ab/cutoff)·s_a s_b'
"""

from __future__ import annotations

import math
from dataclasses import KW_ONLY, dataclass, replace
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import Caution, warn
from hetreg.checks import check_between, check_choice, set_fields
from hetreg.covariance.cluster_sums import cluster_scores
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import bandwidth_caution
from hetreg.covariance.forms.places import PlaceForm
from hetreg.covariance.lone_clusters import check_lone_clusters
from hetreg.covariance.repair import repaired_sandwich
from hetreg.covariance.spec import CovarianceSpec
from hetreg.covariance.unit_leverage import check_unit_leverage
from hetreg.data.rows import Rows
from hetreg.design.dependence import Allowed, Dependence, SpaceKernel
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument, bind_coordinates
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import example_rows, interaction_codes
from hetreg.linalg.neighbours import PairSums, pair_sums
from hetreg.options import PerRow, PerRowColumns

ConleyKernel: TypeAlias = Literal["bartlett", "uniform"]

EARTH_RADIUS = 6371.0088
"""The earth's mean radius, in km."""

# A computed distance is off by up to this share of the size of the coordinates: a few roundings.
_DISTANCE_ROUNDING = 8 * np.finfo(float).eps

# The search for near places squares the distances, and the squares must fit in a float.
_MIN_DISTANCE = 1e-150
_MAX_DISTANCE = 1e150

# The scores of all the rows sum to 0. So a cutoff that takes in most pairs of rows biases the
# variance towards 0, and past this share it gets a warning and not only a quiet caution.
_MAX_SHARE_OF_PAIRS = 0.5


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
    lat: PerRow | None = None
    lon: PerRow | None = None
    coords: PerRowColumns | None = None
    kernel: ConleyKernel = "bartlett"

    def __post_init__(self) -> None:
        set_fields(
            self,
            cutoff=check_between(self.cutoff, "cutoff (in km, or in the units of coords)", 0),
            kernel=check_choice(self.kernel, "kernel", get_args(ConleyKernel)),
        )

        only_degrees = self.lat is not None and self.lon is not None and self.coords is None
        only_coords = self.lat is None and self.lon is None and self.coords is not None
        if not (only_degrees or only_coords):
            raise HetregError(
                "Conley needs either lat= and lon=, in degrees, or coords=, as in "
                "coords=['east', 'north']."
            )

    @property
    def _on_sphere(self) -> bool:
        return self.coords is None

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        if self._on_sphere:
            return bind_argument(self.lat, "lat", scope), bind_argument(self.lon, "lon", scope)
        return bind_coordinates(self.coords, scope)

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        return SpaceKernel(self.arguments(scope), on_sphere=self._on_sphere)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The sandwich with meat n/(n − k)·Σ_a Σ_b K(d_ab/cutoff)·s_a s_b', on n − k df."""
        assert isinstance(dependence.allowed, SpaceKernel)
        ls = solution.ls
        rows = solution.all_rows(needed_by="Conley")

        places = places_of(dependence.allowed, rows.design.rows)
        rows_per_place = np.bincount(places.codes)
        scores = cluster_scores(rows, places.codes)

        points, kernel = self._lay_out(places)
        between_places = pair_sums(points, kernel.radius, kernel.weights, scores, rows_per_place)
        long_bandwidth = self._check_cutoff(between_places, rows_per_place, ls.df_resid)

        within_places = scores.T @ scores
        if len(rows_per_place) < ls.n:
            check_lone_clusters(solution, within_places, None, "Conley", places.codes, unit="place")
        else:
            check_unit_leverage(solution, "Conley", gives_nan=False)

        meat = within_places + between_places.products + between_places.products.T
        factor = ls.n / ls.df_resid
        covariance = repaired_sandwich(
            solution,
            factor * meat,
            df=ls.df_resid,
            name="Conley",
            label=f"Conley, {self.kernel} kernel, cutoff {self._cutoff_text}",
            name_in_warning="Conley",
            advice=self._repair_advice,
            form=PlaceForm(rows, places.codes, points, kernel.weights, factor),
        )
        return replace(covariance, long_bandwidth=long_bandwidth)

    def _lay_out(self, places: Places) -> tuple[Array, _DistanceKernel]:
        """The (n_places, d) points whose straight distances count, and the kernel of those."""
        axes = places.distinct_axes()
        if self._on_sphere:
            # A straight line through the earth knows no date line and no poles.
            points = _points_on_unit_sphere(*axes)
            radius = _chord_of_arc(self.cutoff)
        else:
            points = np.column_stack(axes)
            radius = self.cutoff

        largest_coordinate = np.abs(points).max()
        if not (largest_coordinate < _MAX_DISTANCE and _MIN_DISTANCE < radius < _MAX_DISTANCE):
            raise HetregError("The squares of these distances do not fit in a float. Rescale them.")

        # On a grid many pairs lie just at the cutoff, and rounding must not decide which count.
        radius += _DISTANCE_ROUNDING * (largest_coordinate + radius)
        return points, _DistanceKernel(self.kernel, self.cutoff, radius, self._on_sphere)

    def _check_cutoff(
        self, between_places: PairSums, rows_per_place: Ints, df: int
    ) -> Caution | None:
        """Object to a cutoff that takes in no pairs of places, or too many pairs of rows.

        What comes back is a milder objection, for where coverage cannot be predicted.
        """
        n_places = len(rows_per_place)
        if n_places == 1:
            raise HetregError("Every row is at one place, so Conley has no distances. Use 'HC3'.")

        # Of the n² ordered pairs of rows, those at one place have the weight 1.
        n = float(rows_per_place.sum())
        pairs_at_one_place = float(rows_per_place @ rows_per_place)
        share_of_pairs = (pairs_at_one_place + 2 * between_places.n_row_pairs) / n**2

        cutoff = self._cutoff_text
        units = "It is in km." if self._on_sphere else "It is in the units of coords."
        if share_of_pairs == 1 and self.kernel == "uniform":
            raise HetregError(
                f"Conley's cutoff of {cutoff} takes in every pair of rows, which makes the "
                f"variance 0. Use a far smaller one. {units}"
            )

        if between_places.n_row_pairs == 0:
            equivalent = "HC1" if n_places == n else "clustering by place"
            warn(
                "cutoff-too-short",
                f"No two places are within Conley's cutoff of {cutoff}, so it is the same "
                f"as {equivalent}. {units}",
            )

        if share_of_pairs > _MAX_SHARE_OF_PAIRS:
            warn(
                "cutoff-too-long",
                f"Conley's cutoff of {cutoff} takes in {share_of_pairs:.0%} of the pairs of rows, "
                "so its standard errors are too small unless SmallSample corrects them. Use a "
                f"cutoff no longer than the correlation reaches. {units}",
            )
            return None

        sum_of_squared_weights = pairs_at_one_place + 2 * between_places.squared_weights
        return bandwidth_caution(
            n**2 / sum_of_squared_weights,
            df,
            cause="Conley's cutoff takes in so large a share of the pairs of rows",
            advice="Use a smaller one, if the correlation does not reach so far.",
        )

    @property
    def _cutoff_text(self) -> str:
        return f"{self.cutoff:g} km" if self._on_sphere else f"{self.cutoff:g}"

    def _repair_advice(self) -> str:
        remedy = "Use a smaller cutoff if the correlation does not reach so far"
        if self.kernel == "uniform":
            remedy += ", or kernel='bartlett'"
        return (
            f"The repair depends on the regressors' units. {remedy}, and absorb any dummies for "
            "regions."
        )


@dataclass(frozen=True)
class _DistanceKernel:
    """K(d/cutoff), from the straight distances between points. On the earth those are chords."""

    name: ConleyKernel
    cutoff: float
    radius: float
    """The longest straight distance that is within the cutoff."""
    on_sphere: bool

    def weights(self, distances: Array) -> Array:
        if self.name == "uniform":
            return np.where(distances <= self.radius, 1.0, 0.0)

        if self.on_sphere:
            distances = _arcs_of_chords(distances)
        return np.asarray(np.maximum(1 - distances / self.cutoff, 0))


class Places(NamedTuple):
    """Where the rows are."""

    axes: list[Array]
    """For each axis, the (n,) coordinates of the rows."""
    codes: Ints
    """(n,): a number from 0 that the rows at one place share."""

    def distinct_axes(self) -> list[Array]:
        """For each axis, the coordinates of the places, in the order of their codes."""
        row_at_place = example_rows(self.codes)
        return [axis[row_at_place] for axis in self.axes]


def places_of(kernel: SpaceKernel, rows: Rows) -> Places:
    """Read and check the coordinates of the rows, and find the rows that share a place."""
    axes = [evaluation.numbers(variable, rows) for variable in kernel.coords]

    if kernel.on_sphere:
        lat, lon = axes
        _check_degrees(kernel.coords[0], lat, rows, limit=90)
        _check_degrees(kernel.coords[1], lon, rows, limit=360)

        # Each place must have one longitude, though at a pole any would do.
        axes = [lat, np.where(np.abs(lat) == 90, 0.0, lon % 360)]

    # If the first axis tells all the rows apart, the others need not be read.
    codes = _codes_of_values(axes[0])
    if codes.max() + 1 < rows.n:
        other_codes = [_codes_of_values(axis) for axis in axes[1:]]
        codes = interaction_codes([codes, *other_codes])
    return Places(axes, codes)


def _codes_of_values(values: Array) -> Ints:
    codes, _ = pd.factorize(values)
    return np.asarray(codes)


def _check_degrees(variable: Variable, degrees: Array, rows: Rows, limit: int) -> None:
    is_outside = np.abs(degrees) > limit
    if is_outside.any():
        raise HetregError(
            f"The {variable.title} is outside -{limit} to {limit} degrees on "
            f"{rows.describe(is_outside)}. Check that lat and lon are not swapped, or for flat "
            "coordinates pass coords=."
        )


def _points_on_unit_sphere(lat_degrees: Array, lon_degrees: Array) -> Array:
    """(m, 3): the Cartesian coordinates of m places on a sphere of radius 1."""
    lat, lon = np.radians(lat_degrees), np.radians(lon_degrees)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _chord_of_arc(km: float) -> float:
    """The straight distance through the unit sphere, for a distance along a great circle."""
    angle = min(km / EARTH_RADIUS, math.pi)
    return 2 * math.sin(angle / 2)


def _arcs_of_chords(chords: Array) -> Array:
    """The distances in km along great circles, for straight distances through the unit sphere."""
    return np.asarray(2 * EARTH_RADIUS * np.arcsin(np.minimum(chords / 2, 1)))
