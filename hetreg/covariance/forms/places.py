"""The form of Conley, whose working correlation is exp(−distance/range).

If nearly every row has a place of its own, the rows are the units. Otherwise, as in a panel, each
contrast is reduced to one row for each place, as `pooled` describes. Both take a matrix of all the
distances, and so have a limit on their number.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.covariance.cluster_sums import cluster_scores
from hetreg.covariance.forms.clusters import cluster_shares
from hetreg.covariance.forms.correlated import (
    CorrelatedUnits,
    apply_in_data_order,
    cost_of_correlated,
    moments_in_batches,
)
from hetreg.covariance.forms.form import WORK_NAME, Moments, Screen
from hetreg.covariance.forms.pair_weights import DistanceWeights
from hetreg.covariance.forms.pooled import pooled
from hetreg.covariance.forms.working import working_spatial
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.limits import MAX_WORKING_UNITS, check_count

# Up to so many rows for each place, on average, the rows are the units. Those that share a place
# then have a working correlation of 1, which would be too strong a guess for many of them.
_MAX_ROWS_PER_PLACE = 1.2


@dataclass(frozen=True, eq=False)
class PlaceForm(Caching):
    """The `QuadraticForm` of Conley."""

    rows: FittedRows
    codes: Ints
    """(n,): the place of each row."""
    points: Array
    """(n_places, d): where the places are, in a flat space or on the unit sphere."""
    weight_of_distance: Callable[[Array], Array]
    """Takes straight distances between points to the kernel's weights."""
    factor: float

    def cost(self) -> float:
        self._check_size()

        n_units = len(self.points) if self._is_pooled else self.rows.ls.n
        cost = cost_of_correlated(n_units, 2.0 * n_units * (n_units + self.rows.ls.k))
        if self._is_pooled:  # each contrast has a working correlation of its own to factor
            cost += n_units**3 / 3
        return cost

    def moments(self, directions: Array) -> Moments:
        if self._is_pooled:
            return Moments.joined(self._moments_by_place(directions))

        units, q = self._rows_as_units
        return moments_in_batches(units.moments, directions, q)

    def screens(self, directions: Array) -> Iterator[Screen]:
        """None once pooled, because most of the cost is then in each working correlation."""
        self._check_size()
        if not self._is_pooled:
            units, q = self._rows_as_units
            moments = moments_in_batches(units.quick_moments, directions, q)
            yield Screen(moments, is_scale_close=True)

    def _check_size(self) -> None:
        what = f"{WORK_NAME} need a matrix under Conley. The number of places"
        advice = "Round the coordinates, so that near rows share a place."
        check_count(len(self.points), MAX_WORKING_UNITS, what, advice)

    @property
    def _is_pooled(self) -> bool:
        return self.rows.ls.n > _MAX_ROWS_PER_PLACE * len(self.points)

    @cached_property
    def _rows_as_units(self) -> tuple[CorrelatedUnits, Array]:
        """The rows as units, and the (k, n) matrix Q', both in order of place."""
        resid = self.rows.whitened_resid
        points = self.points[self.codes]

        # The probes follow the order of the units, which must not be that of the data.
        order = np.lexsort((resid, *points.T))
        q = self.rows.q_matrix()
        residualize = partial(apply_in_data_order, partial(self.rows.residualize, q=q), order)
        return self._units(points[order], resid[order], residualize), q[:, order]

    def _moments_by_place(self, directions: Array) -> Iterator[Moments]:
        order = np.lexsort(self.points.T)
        points = self.points[order]
        scores = cluster_scores(self.rows, self.codes)[order]
        all_shares = cluster_shares(directions, self.rows, self.codes)[order]

        for direction, shares in zip(directions, all_shares.T, strict=True):
            regression = pooled(shares, scores @ direction)
            if len(regression.weights) == 1:  # one place alone identifies the contrast
                yield Moments(np.array([np.nan]), np.array([np.nan]))
                continue

            its_points = points[regression.has_part]
            units = self._units(its_points, regression.resid, regression.residualize)
            yield units.moments(regression.weights[None])

    def _units(
        self, points: Array, resid: Array, residualize: Callable[[Array], Array]
    ) -> CorrelatedUnits:
        from scipy.spatial.distance import cdist

        distances = cdist(points, points)
        working = working_spatial(resid, distances)
        pairs = DistanceWeights(working, self.factor * self.weight_of_distance(distances))
        return CorrelatedUnits(pairs, working, residualize)
