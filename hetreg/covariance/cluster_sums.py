"""The clusters of the rows, and sums within them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.data.labels import codes_of
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import add_by_group, factorize, group_sums

_CELLS = 400_000


def unit_of(way: Variable) -> str:
    """What the rows that share a value are called."""
    return "period" if way.role == "time" else "cluster"


def describe_clusters(way: Variable, groups: int) -> str:
    return f"{groups:,} {unit_of(way)}s" + (f" of {way.label}" if way.is_named else "")


def require_clusters(groups: int, way: Variable) -> None:
    if groups < 2:
        raise HetregError(
            f"The {way.title} has one value on the rows used, and at least 2 {unit_of(way)}s are "
            "needed. Use a finer grouping, or vcov='HC3'."
        )


def cluster_codes(part: FittedRows, way: Variable) -> Ints:
    codes, labels = evaluation.label_codes(way, part.design.rows)
    require_clusters(len(labels), way)
    return codes


def cluster_scores(part: FittedRows, codes: Ints) -> Array:
    """``Q_g' e_g`` for each cluster. The sums are rotated, which is cheaper than rotating rows."""
    ls, groups = part.ls, int(codes.max()) + 1
    # Absorbing leaves the whole matrix in the order that these sums read, so it needs no copy.
    rows_at_once = len(codes) if ls.absorbed else max(2 * groups, _CELLS // (ls.n_columns + 1))
    sums, to_residual = np.zeros((ls.n_columns + 1, groups)), ls.to_residual
    for rows, block in part.columns.blocks(rows_at_once):
        add_by_group(sums, block, codes[rows], to_residual @ block)
    return np.asarray(sums.T @ ls.to_orthogonal[:-1].T)


def cluster_meat(part: FittedRows, codes: Ints) -> Array:
    """The sum of the squares and products of `cluster_scores`."""
    if codes.max() < len(codes) / 2:
        scores = cluster_scores(part, codes)
        return np.asarray(scores.T @ scores)
    # As in the cells of two ways, many rows are alone in their clusters, and need no sum.
    alone = (np.bincount(codes) == 1)[codes]
    meat = part.meat(alone)[0]
    if len(shared := np.flatnonzero(~alone)):
        scores = cluster_scores(part.subset(shared), factorize(codes[shared])[0])
        meat += scores.T @ scores
    return meat


def by_cluster(
    solution: Solution, way: Variable, sums: Callable[[FittedRows, Ints], Array]
) -> tuple[pd.Index, Array]:
    """The label and a row of sums for each cluster, which on Dask may span partitions."""
    return solution.reduce(partial(_labelled, way, sums), _merge, way)


def _labelled(
    way: Variable, sums: Callable[[FittedRows, Ints], Array], part: FittedRows
) -> tuple[pd.Index, Array]:
    codes, labels = evaluation.label_codes(way, part.design.rows)
    return labels, sums(part, codes)


def _merge(first: tuple[pd.Index, Array], second: tuple[pd.Index, Array]) -> tuple[pd.Index, Array]:
    both = [np.asarray(labels, dtype=object) for labels in (first[0], second[0])]
    codes, labels = codes_of(pd.Series(np.concatenate(both), dtype=object), "The cluster")
    return labels, group_sums(np.vstack([first[1], second[1]]), codes, len(labels))
