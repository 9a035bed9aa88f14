"""The form of a one-way cluster covariance, whose pair weights are 0 between clusters.

Let w_g be a contrast's weights on the rows of cluster g, and H_gg its block of the hat matrix. The
cluster's score is b_g'·Me, with

    CR0, CR1   b_g = √c·w_g, for the small-sample factor c
    CR2, CR3   b_g = (I − H_gg)^−p·w_g, where p is ½ or 1

The *share* of a cluster is γ_g = w_g'w_g, and the shares sum to 1.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.covariance.cluster_leverage import RotatedRows
from hetreg.covariance.cluster_sums import sum_by_cluster
from hetreg.covariance.forms.form import PASS_COST, WORK_NAME, Moments, Screen, contrast_weights
from hetreg.covariance.forms.independent import (
    Loadings,
    UnitScores,
    cost_of_independent,
    moments_of_independent,
)
from hetreg.estimators.fitted_rows import FittedRows, leverage
from hetreg.estimators.solution import Solution
from hetreg.formula.variable import Variable
from hetreg.limits import check_memory
from hetreg.linalg.absorb.unit_sums import SPARSE_BY_DENSE_COST, EffectSums
from hetreg.linalg.blocks import slices
from hetreg.linalg.groups import add_by_group, group_sums

# The contrasts are taken in batches whose weights and loadings hold this many numbers, or 128 MB.
_CELLS_PER_BATCH = 2**24

# A cluster's summed leverage is about k/G. With fewer clusters than this for each slope, it is too
# loose a bound to settle anything.
_MIN_CLUSTERS_PER_SLOPE_TO_BOUND = 20
# A cluster's share of a level is about 1/G, which is too loose a bound with fewer than this.
_MIN_CLUSTERS_TO_BOUND = 15

# With so many rows in a cluster, on average, a matrix product for each cluster pays for its call.
_MIN_ROWS_PER_LARGE_CLUSTER = 50

# One contrast's loadings are held in two parts, and then joined.
_WORKING_COPIES = 3


@dataclass(frozen=True, eq=False)
class ClusterForm(Caching):
    """The `QuadraticForm` of CR0 or CR1, in memory or on Dask."""

    solution: Solution
    way: Variable
    codes: Ints | None
    """(n,): the cluster of each row. None on Dask."""
    n_clusters: int
    factor: float
    """c."""

    def cost(self) -> float:
        ls = self.solution.ls
        n_columns = ls.k
        cost = SPARSE_BY_DENSE_COST * ls.n * ls.k
        if self._effects is not None:
            n_columns += self._effects.n_dense_columns
            cost += self._effects.cost

        n_cells = _WORKING_COPIES * self.n_clusters * n_columns
        check_memory(n_cells, WORK_NAME, "Absorb fewer effects that cross the clusters.")
        return cost + cost_of_independent(self.n_clusters, n_columns)

    def moments(self, directions: Array) -> Moments:
        scale, df = moments_of_independent(self._scores(directions))
        return Moments(scale * np.sqrt(self.factor), df)

    def _scores(self, directions: Array) -> Iterator[UnitScores]:
        """For each contrast in turn, the scores of CR0."""
        for batch in self._batches(directions):
            on_slopes = self._slope_loadings(batch)
            if self._effects is not None:
                weights = contrast_weights(self.solution.all_rows(needed_by="Effects"), batch)

            for j, direction in enumerate(batch):
                loadings = Loadings(on_slopes[j])
                if self._effects is not None:
                    loadings = Loadings(*self._effects.beside(on_slopes[j], weights[j]))

                shares = on_slopes[j] @ direction
                yield UnitScores(shares - loadings.squared_norms(), loadings)

    def screens(self, directions: Array) -> Iterator[Screen]:
        """tr(B) is c·(1 − Σ t_g't_g) for the loadings t_g of CR0, and tr(BB) ≤ c²·Σ γ_g².

        The slopes' part of t_g't_g is at most γ_g times the cluster's summed leverage. That of the
        effects is bounded one factor at a time, which is fair unless they are weakly linked.
        """
        if self.n_clusters >= _MIN_CLUSTERS_PER_SLOPE_TO_BOUND * self.solution.ls.k:
            sums = self._sum_by_cluster(partial(_shares_and_leverage, directions))
            shares, slope_leverage = sums[:, :-1].T, sums[:, -1]
            yield Screen(
                self._bounds(directions, shares, shares @ slope_leverage), is_scale_close=False
            )

        elif self._effects is not None and self.n_clusters >= _MIN_CLUSTERS_TO_BOUND:
            bounds = []
            for batch in self._batches(directions):
                loadings = self._slope_loadings(batch)
                shares = np.einsum("qgk,qk->qg", loadings, batch)
                bounds.append(self._bounds(batch, shares, np.sum(loadings**2, axis=(1, 2))))
            yield Screen(Moments.joined(bounds), is_scale_close=False)

    def _bounds(self, directions: Array, shares: Array, lost_to_slopes: Array) -> Moments:
        """From the (q, G) shares γ_g, and the (q,) slopes' part of Σ t_g't_g."""
        kept = 1 - lost_to_slopes
        if self._effects is not None:
            level_shares = self._effects.level_shares()
            for block in self.solution.all_rows(needed_by="Effects").blocks():
                kept -= (directions @ block.q) ** 2 @ level_shares[block.span]

        return Moments.from_traces(self.factor * kept, self.factor**2 * np.sum(shares**2, axis=1))

    def _batches(self, directions: Array) -> Iterator[Array]:
        ls = self.solution.ls
        n_cells = self.n_clusters * ls.k
        if self._effects is not None:
            n_cells += ls.n

        for batch in slices(len(directions), max(_CELLS_PER_BATCH // n_cells, 1)):
            yield directions[batch]

    def _slope_loadings(self, directions: Array) -> Array:
        """(q, G, k): Q_g'w_g for each contrast and cluster."""
        if self._has_large_clusters:
            return np.asarray((self._grams @ directions.T).transpose(2, 0, 1))

        sums = self._sum_by_cluster(partial(_weighted_rows_of_q, directions))
        return sums.reshape(len(sums), len(directions), -1).transpose(1, 0, 2)

    @property
    def _has_large_clusters(self) -> bool:
        ls = self.solution.ls
        fits_in_batch = self.n_clusters * ls.k**2 <= _CELLS_PER_BATCH
        return fits_in_batch and ls.n >= _MIN_ROWS_PER_LARGE_CLUSTER * self.n_clusters

    @cached_property
    def _grams(self) -> Array:
        """(G, k, k): Q_g'Q_g."""
        k = self.solution.ls.k
        return self._sum_by_cluster(_grams_of_clusters).reshape(-1, k, k)

    def _sum_by_cluster(self, sum_within: Callable[[FittedRows, Ints], Array]) -> Array:
        rows = self.solution.in_memory
        if rows is None or self.codes is None:
            return sum_by_cluster(self.solution, self.way, sum_within).sums
        return sum_within(rows, self.codes)

    @cached_property
    def _effects(self) -> EffectSums | None:
        """None if no effect crosses clusters, for w_g is orthogonal to those that lie within g."""
        absorbed = self.solution.ls.absorbed
        if absorbed is None:
            return None

        effects = EffectSums(absorbed.absorber, self.codes)
        return effects if effects.any_crosses else None


def cluster_shares(directions: Array, rows: FittedRows, codes: Ints) -> Array:
    """(G, q): γ_g, for each row of `directions`."""
    return _shares_and_leverage(directions, rows, codes)[:, :-1]


def _shares_and_leverage(directions: Array, rows: FittedRows, codes: Ints) -> Array:
    """(G, q + 1): each cluster's γ_g for each contrast, and then its slopes' summed leverage."""
    n_clusters = int(codes.max()) + 1
    sums = np.zeros((len(directions) + 1, n_clusters))
    for block in rows.blocks(at_least=n_clusters):
        terms = np.empty((len(sums), len(block.resid)))
        np.matmul(directions, block.q, out=terms[:-1])
        np.square(terms[:-1], out=terms[:-1])
        terms[-1] = leverage(block.q)
        add_by_group(sums, terms, codes[block.span], np.ones(len(block.resid)))
    return sums.T


def _weighted_rows_of_q(directions: Array, rows: FittedRows, codes: Ints) -> Array:
    """(G, q·k): Σ w_i·q_i over the rows of each cluster, for one contrast after another."""
    n_clusters = int(codes.max()) + 1
    sums = np.zeros((len(directions), n_clusters, rows.ls.k))
    for block in rows.blocks(at_least=n_clusters):
        q = np.ascontiguousarray(block.q.T)
        for sums_of_contrast, weights in zip(sums, directions @ block.q, strict=True):
            sums_of_contrast += group_sums(q, codes[block.span], n_clusters, weights)
    return sums.transpose(1, 0, 2).reshape(n_clusters, -1)


def _grams_of_clusters(rows: FittedRows, codes: Ints) -> Array:
    """(G, k²): Q_g'Q_g. For large clusters, it is a faster way to `_weighted_rows_of_q`."""
    n_clusters = int(codes.max()) + 1
    grams = np.zeros((n_clusters, rows.ls.k, rows.ls.k))

    narrow_codes = codes.astype(np.min_scalar_type(n_clusters))  # which numpy sorts far faster
    for block in rows.blocks(at_least=_MIN_ROWS_PER_LARGE_CLUSTER * n_clusters):
        block_codes = narrow_codes[block.span]
        q = block.q.take(np.argsort(block_codes, kind="stable"), axis=1)

        sizes = np.bincount(block_codes)
        ends = np.cumsum(sizes)
        for g in np.flatnonzero(sizes).tolist():
            q_g = q[:, ends[g] - sizes[g] : ends[g]]
            grams[g] += q_g @ q_g.T
    return grams.reshape(n_clusters, -1)


@dataclass(frozen=True, eq=False)
class RotatedClusterForm:
    """The `QuadraticForm` of CR2 or CR3."""

    blocks: Sequence[RotatedRows]
    """Every cluster's rows of the basis U, rotated so that H_gg is diagonal. Any columns after
    those of the slopes belong to absorbed effects."""
    power: float
    """p."""

    def cost(self) -> float:
        n_clusters = sum(len(block.q) for block in self.blocks)
        n_cells = sum(block.q.size for block in self.blocks)
        return PASS_COST * n_cells + cost_of_independent(n_clusters, self.blocks[0].q.shape[2])

    def moments(self, directions: Array) -> Moments:
        return moments_of_independent(map(self._scores, directions))

    def screens(self, directions: Array) -> Iterator[Screen]:
        """With h the largest leverage of any cluster, tr(B) ≥ 1 and tr(BB) ≤ h/(1 − h)^4p."""
        least = np.min([block.one_minus_leverage.min() for block in self.blocks])
        trace = np.ones(len(directions))
        trace_of_square = trace * (1 - least) / least ** (4 * self.power)
        yield Screen(Moments.from_traces(trace, trace_of_square), is_scale_close=False)

    def _scores(self, direction: Array) -> UnitScores:
        variances = []
        loadings = []
        for block in self.blocks:
            rows, one_minus_h = block.q, block.one_minus_leverage

            # The pseudo-inverse drops a rotated row of leverage 1, where 1 − h is NaN.
            w = rows[:, :, : len(direction)] @ direction
            b = np.nan_to_num(w / one_minus_h**self.power)

            variances.append(np.sum(b**2 * np.nan_to_num(one_minus_h), axis=1))
            loadings.append(np.einsum("gr,grk->gk", b, rows))
        return UnitScores(np.concatenate(variances), Loadings(np.concatenate(loadings)))
