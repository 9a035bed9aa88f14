"""The form of an HC covariance, whose pair weights are ω_i for i = j, and 0 otherwise.

Each row is an independent unit. With h_i its leverage and U_i its row of an orthonormal basis of
the regressors and effects, its score has the variance ω_i·w_i²·(1 − h_i) and the loadings
√ω_i·w_i·U_i.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.covariance.forms.form import PASS_COST, WORK_NAME, Moments, Screen
from hetreg.covariance.forms.independent import (
    HUGE_LOADING,
    Loadings,
    MergeableScores,
    UnitScores,
    cost_of_independent,
    moments_of_independent,
)
from hetreg.estimators.fitted_rows import FittedRows, QBlock
from hetreg.estimators.solution import Solution
from hetreg.limits import check_memory
from hetreg.linalg.absorb.unit_sums import EffectSums
from hetreg.linalg.blocks import slices

# The basis and one contrast's loadings are held at once, beside a temporary array as large.
_WORKING_COPIES = 3

# The contrasts are taken in batches whose k×k sums hold about so many numbers, or 32 MB.
_CELLS_PER_BATCH = 2**22

# ω·(1 − h) is smooth in h, so its least value is looked for at so many leverages.
_LEVERAGES_TRIED = 20

RootOmega = Callable[[Array], Array | float]
"""Takes the leverages of some rows to their √ω."""


@dataclass(frozen=True, eq=False)
class RowForm(Caching):
    """The `QuadraticForm` of one HC covariance, in memory or on Dask."""

    solution: Solution
    root_omega: RootOmega
    max_slope_leverage: float | None
    """The largest leverage apart from that of absorbed effects, if the covariance found it."""

    def cost(self) -> float:
        n, n_columns = self.solution.ls.n, self.solution.ls.k
        cost = 0.0
        if self._effects is not None:
            n_columns += self._effects.n_dense_columns
            check_memory(_WORKING_COPIES * n * n_columns, WORK_NAME, "Absorb fewer effects.")
            cost = self._effects.cost
        return cost + cost_of_independent(n, n_columns) + PASS_COST * n * n_columns

    def moments(self, directions: Array) -> Moments:
        if self._effects is not None:
            return moments_of_independent(self._scores_with_effects(directions, self._effects))

        traces = []
        for batch in slices(len(directions), max(_CELLS_PER_BATCH // self.solution.ls.k**2, 1)):
            sum_rows = partial(_scores_of_rows, directions[batch], self.root_omega)
            traces += [scores.traces() for scores in self.solution.reduce(sum_rows, _merge_each)]
        return Moments.from_traces(*np.array(traces).T)

    def _scores_with_effects(self, directions: Array, effects: EffectSums) -> Iterator[UnitScores]:
        rows = self._rows
        q, counts = rows.q_matrix(), rows.design.counts
        root_omega, one_minus_h = _row_factors(rows, rows.leverage, self.root_omega)

        for direction in directions:
            b = (direction @ q) * root_omega
            b_of_copy = _of_one_copy(b, counts)
            loadings = Loadings(*effects.beside((q * b_of_copy).T, b_of_copy))
            yield UnitScores(b**2 * one_minus_h, loadings, counts)

    def screens(self, directions: Array) -> Iterator[Screen]:
        """M is a projection, so tr(BB) ≤ tr(AA) = Σ ω_i²·w_i⁴. Both screens rest on that."""
        if not self.solution.has_leverage:
            return

        yield self._screen_by_max_leverage(len(directions))

        # On Dask it is reading that costs, and the moments themselves read the rows only once.
        if self.solution.in_memory is not None:
            traces = _trace_and_bound(directions, self.root_omega, self.solution.in_memory)
            yield Screen(Moments.from_traces(*traces), is_scale_close=True)

    def _screen_by_max_leverage(self, n_contrasts: int) -> Screen:
        """With no pass over the rows, since no w_i² is above the slopes' part of h_i."""
        max_weight = self.max_slope_leverage
        if max_weight is None:
            max_weight = float(self._rows.leverage.max())

        least, most = 0.0, max_weight
        if self.solution.effects:
            least += self._rows.effect_leverage.min()
            most += self._rows.effect_leverage.max()
        h = np.linspace(least, min(most, 1.0), _LEVERAGES_TRIED)

        with np.errstate(all="ignore"):  # at a leverage of 1 these are NaN, which settles nothing
            omega = np.square(self.root_omega(h))
            trace = np.full(n_contrasts, np.min(omega * (1 - h)))
            trace_of_square = np.full(n_contrasts, np.max(omega) ** 2 * max_weight)
            return Screen(Moments.from_traces(trace, trace_of_square), is_scale_close=False)

    @property
    def _rows(self) -> FittedRows:
        return self.solution.all_rows(needed_by="Leverage")

    @cached_property
    def _effects(self) -> EffectSums | None:
        absorbed = self.solution.ls.absorbed
        return None if absorbed is None else EffectSums(absorbed.absorber, clusters=None)


def _row_factors(rows: FittedRows, h: Array, root_omega: RootOmega) -> tuple[Array, Array]:
    """√ω and 1 − h, for rows of leverage h. One of leverage 1 has no residual, and gets √ω = 0."""
    is_unit = h > 1 - rows.ls.leverage_tolerance
    h = np.where(is_unit, 0.0, h)
    return np.where(is_unit, 0.0, root_omega(h)), 1 - h


def _of_one_copy(b: Array, counts: Array | None) -> Array:
    """A row that is c copies has √c times the weight of each."""
    return b if counts is None else b / np.sqrt(counts)


def _scores_of_rows(
    directions: Array, root_omega: RootOmega, rows: FittedRows
) -> list[MergeableScores]:
    """For each contrast, the scores of these rows, in a fit with no absorbed effects."""

    def scores_of_block(block: QBlock) -> list[MergeableScores]:
        h = rows.slope_leverage(block.q, block.span)
        factors, one_minus_h = _row_factors(rows, h, root_omega)
        is_huge = one_minus_h < 1 / HUGE_LOADING
        counts = rows.counts_in(block.span)

        by_contrast = []
        for b in (directions @ block.q) * factors:
            loadings = Loadings((block.q * _of_one_copy(b, counts)).T)
            scores = UnitScores(b**2 * one_minus_h, loadings, counts)
            by_contrast.append(MergeableScores.of(scores, is_huge))
        return by_contrast

    return reduce(_merge_each, map(scores_of_block, rows.blocks()))


def _merge_each(
    first: list[MergeableScores], second: list[MergeableScores]
) -> list[MergeableScores]:
    return [one.merge(other) for one, other in zip(first, second, strict=True)]


def _trace_and_bound(directions: Array, root_omega: RootOmega, rows: FittedRows) -> Array:
    """(2, q): tr(B) = Σ ω_i·w_i²·(1 − h_i), and Σ ω_i²·w_i⁴, over these rows."""
    sums = np.zeros((2, len(directions)))
    for block in rows.blocks():
        h = rows.slope_leverage(block.q, block.span)
        if rows.ls.absorbed is not None:
            h += rows.effect_leverage[block.span]
        factors, one_minus_h = _row_factors(rows, h, root_omega)

        b = directions @ block.q
        b *= factors
        squares = np.square(b, out=b)
        sums[0] += squares @ one_minus_h
        sums[1] += np.einsum("ij,ij->i", squares, rows.per_copy(squares, block.span))
    return sums
