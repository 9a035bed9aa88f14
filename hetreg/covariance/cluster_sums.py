"""The cluster of each row, and sums of scores within clusters.

With the whitened regressors X = QR, the score of row i is q_i·e_i: its row of Q times its residual.
The score of cluster g is the sum over its rows, s_g = Q_g'e_g. A *way* is a variable that gives
each row's cluster, and its *codes* number the G clusters from 0.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.covariance.row_sums import hc0_sums
from hetreg.data.labels import codes_of
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.variable import Variable
from hetreg.limits import check_copies
from hetreg.linalg.groups import add_by_group, factorize, group_sums

# How many numbers a block of [X | y] holds: about 3 MB, so that it stays in the cache.
_CELLS_PER_BLOCK = 400_000


class ClusterSums(NamedTuple):
    """Sums over the rows of each of G clusters."""

    labels: pd.Index
    """(G,): the clusters, as the data name them."""
    sums: Array
    """(G, p)."""

    def merge(self, other: ClusterSums) -> ClusterSums:
        """The sums over two partitions, which may have clusters in common."""
        all_labels = np.concatenate(
            [np.asarray(self.labels, dtype=object), np.asarray(other.labels, dtype=object)]
        )
        codes, labels = codes_of(pd.Series(all_labels, dtype=object), "The cluster")

        all_sums = np.vstack([self.sums, other.sums])
        return ClusterSums(labels, group_sums(all_sums, codes, len(labels)))


class ClusterScores(NamedTuple):
    """The scores of the G clusters of one way."""

    labels: pd.Index
    """(G,): the clusters, as the data name them."""
    scores: Array
    """(G, k): s_g for each cluster."""
    codes: Ints | None
    """(n,): the cluster of each row. None on Dask, where no array holds all the rows."""


def scores_by_cluster(solution: Solution, way: Variable) -> ClusterScores:
    """The score of each cluster, whether the rows are in memory or on Dask."""
    rows = solution.in_memory
    if rows is None:
        labels, scores = sum_by_cluster(solution, way, cluster_scores)
        return ClusterScores(labels, scores, codes=None)

    codes, labels = evaluation.label_codes(way, rows.design.rows)
    return ClusterScores(labels, cluster_scores(rows, codes), codes)


def cluster_scores(rows: FittedRows, codes: Ints) -> Array:
    """(G, k): s_g = Q_g'e_g for each cluster.

    It is computed as R⁻ᵀ(X_g'e_g), since rotating G sums is cheaper than rotating n rows.
    """
    ls = rows.ls
    n_clusters = int(codes.max()) + 1
    check_copies(2, n_clusters, ls.k, "The scores by cluster, period or place")

    if ls.absorbed:
        # Absorbing leaves the whole matrix in the order that these sums read, so it needs no copy.
        rows_per_block = len(codes)
    else:
        # Each block adds to all G sums, so it should have well over G rows.
        rows_per_block = max(2 * n_clusters, _CELLS_PER_BLOCK // (ls.n_columns + 1))

    to_residual = ls.to_residual
    sums = np.zeros((ls.n_columns + 1, n_clusters))
    for span, x_and_y in rows.columns.blocks(rows_per_block):
        resid = to_residual @ x_and_y
        add_by_group(sums, x_and_y, codes[span], resid)

    to_q = ls.to_orthogonal[:-1]
    return np.asarray(sums.T @ to_q.T)


def cr0_meat(rows: FittedRows, codes: Ints) -> Array:
    """(k, k): Σ s_g s_g' over the clusters. It is `meat.cluster_meat`, without forming Q whole."""
    if codes.max() >= len(codes) / 2:
        return _cr0_meat_of_tiny_clusters(rows, codes)

    scores = cluster_scores(rows, codes)
    return np.asarray(scores.T @ scores)


def _cr0_meat_of_tiny_clusters(rows: FittedRows, codes: Ints) -> Array:
    """A faster `cr0_meat`, in less memory, for when most rows are alone in their clusters.

    That is usual for the intersections of two ways. Such rows need no sum, and enter as in HC0.
    """
    is_alone = (np.bincount(codes) == 1)[codes]
    meat = hc0_sums(rows, is_alone).meat

    other_rows = np.flatnonzero(~is_alone)
    if len(other_rows):
        other_codes, _ = factorize(codes[other_rows])
        scores = cluster_scores(rows.subset(other_rows), other_codes)
        meat += scores.T @ scores
    return meat


def sum_by_cluster(
    solution: Solution, way: Variable, sum_within: Callable[[FittedRows, Ints], Array]
) -> ClusterSums:
    """Any sums within clusters, which on Dask may span partitions.

    ``sum_within(rows, codes)`` gives the (G, p) sums of some rows that are in memory.
    """
    sums = solution.reduce(partial(_labelled_sums, way, sum_within), ClusterSums.merge, way)

    # Two spellings of one id may lie in different partitions, so all are checked together.
    evaluation.check_ids(way, sums.labels)
    return sums


def _labelled_sums(
    way: Variable, sum_within: Callable[[FittedRows, Ints], Array], rows: FittedRows
) -> ClusterSums:
    codes, labels = codes_of(evaluation.column(way, rows.design.rows).series, f"The {way.title}")
    return ClusterSums(labels, sum_within(rows, codes))


def cluster_codes(rows: FittedRows, way: Variable) -> Ints:
    """(n,): the cluster of each row, numbered in order of first appearance. One is too few."""
    codes, labels = evaluation.label_codes(way, rows.design.rows)
    require_two_clusters(len(labels), way)
    return codes


def require_two_clusters(n_clusters: int, way: Variable, units: str = "clusters") -> None:
    """Refuse a way that has one value. `units` is what the error calls its clusters."""
    if n_clusters < 2:
        raise HetregError(
            f"The {way.title} has one value on the rows used, and at least 2 {units} are needed. "
            "Use a finer grouping, or vcov='HC3' for single rows, only if those are independent of "
            "each other. For one series, use EWC()."
        )


def describe_clusters(way: Variable, n_clusters: int, units: str = "clusters") -> str:
    """Words for a label, such as "20 clusters of firm", or with other `units` "9 periods of t"."""
    description = f"{n_clusters:,} {units}"
    if way.is_named:
        description += f" of {way.label}"
    return description
