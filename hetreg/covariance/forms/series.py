"""The form of HAC and EWC, whose units are the rows of one or more series.

The working correlation is AR(1) in time within each series, with the residuals' ρ.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.cautions import muted
from hetreg.covariance.forms.correlated import (
    CorrelatedUnits,
    apply_in_data_order,
    cost_of_correlated,
    effective_units,
    fixed_signs,
    moments_in_batches,
)
from hetreg.covariance.forms.form import PASS_COST, Moments, Screen, contrast_weights
from hetreg.covariance.forms.pair_weights import Cosines, LagKernel
from hetreg.covariance.forms.working import Persistence, WorkingAR1, persistence
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.formula import evaluation
from hetreg.formula.timeline import Timeline
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import is_sorted

# Taking one absorbed effect out of a vector costs about so many passes over it.
_PASSES_PER_EFFECT = 3

# With fewer rows than this, the moments cost too little for a screen to save anything.
_MIN_ROWS_TO_SCREEN = 200

# A screen of a long series reads stretches that hold about so many rows in all, and does so only
# if those are at most this share of the rows.
_SAMPLE_ROWS = 20_000
_MAX_SAMPLE_SHARE = 0.25
# A stretch is this many times as long as the kernel and the errors reach together, so that few
# pairs are cut. There must be a few stretches, to see each part of the series.
_MEMORIES_PER_STRETCH = 40
_MIN_STRETCHES = 4
# The stretches stand for a contrast if their share of Σw² is within this range of their share of
# the rows. What they miss of it could then not take the coverage under 93%.
_FAIR_SHARE = (0.8, 1.5)
# Their weight must also be spread over so many rows, or one probe of them would be too noisy.
_MIN_EFFECTIVE_ROWS = 500
# The stretches are taken as if no slopes were fitted. Those may lower a² by no more than this.
_MAX_LOSS_TO_SLOPES = 0.01


@dataclass(frozen=True, eq=False)
class Series(Caching):
    """The rows of a fit, laid out in time."""

    rows: FittedRows
    timeline: Timeline
    groups: Variable | None

    @cached_property
    def persistence(self) -> Persistence:
        resid = self.rows.whitened_resid
        if (order := self.timeline.permutation) is not None:
            resid = resid[order]
        return persistence(resid, self.timeline.gaps, self.rows.ls.rank)

    def is_near_unit_root(self) -> Mask:
        """(k,): the same answer for every coefficient."""
        return np.full(self.rows.ls.k, self.persistence.is_near_unit_root)

    @cached_property
    def sorted_timeline(self) -> Timeline:
        """The timeline with its groups in the order of their labels, and not of the rows."""
        if self.groups is None:
            return self.timeline

        with muted():  # the covariance has given any warning about them
            codes = evaluation.sorted_label_codes(self.groups, self.rows.design.rows)
        codes_in_time_order = codes[self.timeline.order]
        if is_sorted(codes_in_time_order):
            return self.timeline

        positions = np.argsort(codes_in_time_order, kind="stable")
        return Timeline(self.timeline.order[positions], self.timeline.gaps[positions])


@dataclass(frozen=True, eq=False)
class SeriesForm(Caching):
    """The `QuadraticForm` of HAC or EWC."""

    series: Series
    kernel: LagKernel | Cosines

    def cost(self) -> float:
        ls = self.series.rows.ls
        n_effects = 0 if ls.absorbed is None else len(ls.absorbed.absorber.columns.blocks)
        cost_of_residuals = ls.n * (ls.k + _PASSES_PER_EFFECT * PASS_COST * n_effects)

        # The cost depends on the gaps, and not on ρ or on the order of the groups.
        pairs = self.kernel.on(WorkingAR1(0.0, self.series.timeline.gaps))
        return cost_of_correlated(ls.n, pairs.cost() + cost_of_residuals)

    def moments(self, directions: Array) -> Moments:
        units, q = self._all_rows()
        return moments_in_batches(units.moments, directions, q)

    def screens(self, directions: Array) -> Iterator[Screen]:
        """A long series is judged on some stretches of it, and a shorter one by few probes."""
        n = self.series.rows.ls.n
        if n * _MAX_SAMPLE_SHARE > _SAMPLE_ROWS:
            positions = self._stretches()
            if positions is not None:
                yield Screen(self._moments_of_stretches(directions, positions), is_scale_close=True)

        elif n >= _MIN_ROWS_TO_SCREEN:
            units, q = self._all_rows()
            moments = moments_in_batches(units.quick_moments, directions, q)
            yield Screen(moments, is_scale_close=True)

    def _all_rows(self) -> tuple[CorrelatedUnits, Array]:
        """Every row as a unit, and the (k, n) matrix Q', both in order of time."""
        q = self.series.rows.q_matrix()
        if (order := self._order) is not None:
            q = q.take(order, axis=1)

        def residualize(vectors: Array) -> Array:
            return np.asarray(self._net_of_effects(vectors) - vectors @ q.T @ q)

        return CorrelatedUnits(self.kernel.on(self._working), self._working, residualize), q

    @cached_property
    def _working(self) -> WorkingAR1:
        return WorkingAR1(self.series.persistence.rho, self.series.sorted_timeline.gaps)

    @cached_property
    def _order(self) -> Ints | None:
        return self.series.sorted_timeline.permutation

    def _net_of_effects(self, vectors: Array) -> Array:
        """For (m, n) vectors that are in order of time."""
        rows = self.series.rows
        if rows.ls.absorbed is None or self._order is None:
            return rows.net_of_effects(vectors)
        return apply_in_data_order(rows.net_of_effects, self._order, vectors)

    # The screen of a long series

    def _stretches(self) -> Ints | None:
        """The positions in time of evenly spaced stretches of rows. None if those cannot serve."""
        ls = self.series.rows.ls
        working = self._working
        memory = self.kernel.by_lag(working.span).bandwidth + 1 / (1 - abs(working.rho))
        memory = min(memory, working.span + 1)

        length = _MEMORIES_PER_STRETCH * memory
        n_stretches = max(int(_SAMPLE_ROWS // length), _MIN_STRETCHES)
        if n_stretches * length > _MAX_SAMPLE_SHARE * ls.n:
            return None
        if ls.k * memory > _MAX_LOSS_TO_SLOPES * ls.n:
            return None

        middles = (np.arange(n_stretches) + 0.5) * (ls.n / n_stretches)
        starts = (middles - length / 2).astype(np.intp)
        return np.asarray(starts[:, None] + np.arange(int(length))).ravel()

    def _moments_of_stretches(self, directions: Array, positions: Ints) -> Moments:
        """a as the stretches give it, and their K times the number of such samples in the rows."""
        rows = self.series.rows
        timeline = self.series.sorted_timeline
        sample_share = len(positions) / rows.ls.n

        weights = contrast_weights(rows.subset(timeline.order[positions]), directions)
        relative_share = np.sum(weights**2, axis=1) / sample_share
        is_fair = (_FAIR_SHARE[0] < relative_share) & (relative_share < _FAIR_SHARE[1])
        is_fair[is_fair] = effective_units(weights[is_fair]) >= _MIN_EFFECTIVE_ROWS

        squared_scale, df = np.full((2, len(directions)), np.nan)
        if not is_fair.any():
            return Moments(squared_scale, df)
        weights = weights[is_fair]

        starts_stretch = np.append(True, np.diff(positions) > 1)
        gaps = np.where(starts_stretch, 0, timeline.gaps[positions])
        working = WorkingAR1(self.series.persistence.rho, gaps)
        pairs = self.kernel.by_lag(self._working.span).on(working)
        units = CorrelatedUnits(pairs, working, residualize=np.asarray)
        sampled = units.probe(weights, n_probes=1).moments

        squared_scale[is_fair] = sampled.scale**2
        df[is_fair] = sampled.df / sample_share
        if rows.ls.absorbed is not None:
            squared_scale[is_fair] -= self._loss_to_effects(units, weights, positions)
        return Moments.from_traces(squared_scale, squared_scale**2 / df)

    def _loss_to_effects(self, units: CorrelatedUnits, weights: Array, positions: Ints) -> Array:
        """(q,): by how much absorbing the effects lowers a², by one probe of all the rows."""
        errors = self._working.root_times(fixed_signs(self.series.rows.ls.n)[None])
        resid = self._net_of_effects(errors)

        before = units.sandwich_variances(weights, errors[0, positions])
        after = units.sandwich_variances(weights, resid[0, positions])
        return np.asarray((before - after) / units.true_variances(weights))
