"""Cluster-robust covariances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.checks import choice, settle
from hetreg.covariance.cluster_leverage import ClusterLeverage, cluster_leverage
from hetreg.covariance.core import Covariance, CovarianceSpec, bread, resting_on, sandwich
from hetreg.covariance.satterthwaite import Satterthwaite
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, warn
from hetreg.estimators.solution import Part, Solution
from hetreg.formula import evaluation
from hetreg.formula.binding import Variable, bind_groupings
from hetreg.linalg.groups import group_sums


@dataclass(frozen=True, eq=False)
class Cluster(CovarianceSpec):
    """(X'X)⁻¹ Σ_g X_g' A_g e_g e_g' A_g X_g (X'X)⁻¹, on the whitened regression.

    Parameters
    ----------
    by
        The cluster of each row, as any per-row argument. A list of them is multiway.
    kind
        ``"CR0"``: A = I. ``"CR1"``: CR0 times G/(G−1)·(n−1)/(n−k), as in Stata. ``"CR2"``:
        A = (I − H_gg)^−½, with Satterthwaite df. ``"CR3"``: A = (I − H_gg)⁻¹.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.Cluster("firm")).tidy()["df"].tolist()
    [19.0, 19.0]
    """

    by: Any
    kind: str = "CR1"

    def __post_init__(self) -> None:
        settle(self, kind=choice(self.kind, "kind", ["CR0", "CR1", "CR2", "CR3"]))

    def arguments(self, table: Dataset) -> tuple[Variable, ...]:
        ways = bind_groupings(self.by, "cluster", table)
        if len(ways) > 1 and self.kind in ("CR2", "CR3"):
            raise HetregError(f"Multiway clustering has no {self.kind}. Use kind='CR1' or 'CR0'.")
        return ways

    def compute(self, solution: Solution) -> Covariance:
        ways = self.arguments(solution.source.table)
        if len(ways) > 1:
            return self._multiway(solution, ways)
        blind = satterthwaite = None
        if self.kind in ("CR0", "CR1"):
            scores = solution.reduce(partial(_labelled_scores, ways[0]), _merge, ways[0])[1]
            require_clusters(len(scores), ways[0])
            meat = self._meat(scores, solution)
            check_support(solution, meat, ways[0], self.kind)
        else:
            part = solution.local(f"kind={self.kind!r}")
            rotated = cluster_leverage(part, cluster_codes(part, ways[0]))
            scores = rotated.scores(0.5 if self.kind == "CR2" else 1.0)
            meat = scores.T @ scores
            _warn_of_single_clusters(solution, rotated, self.kind)
            if self.kind == "CR2":
                satterthwaite = Satterthwaite(rotated.blocks, bread(solution)[0])
            else:
                blind = rotated.unit_directions()
        groups = len(scores)
        label = f"{self.kind}, {describe_clusters(ways[0], groups)}"
        return sandwich(
            solution,
            meat,
            blind,
            df=groups - 1,
            name=self.kind,
            label=label + ", Satterthwaite df" * (self.kind == "CR2"),
            max_rank=groups - 1,
            satterthwaite=satterthwaite,
            clusters=ways,
        )

    def _meat(self, scores: Array, solution: Solution) -> Array:
        factor = cr1_factor(len(scores), solution.ls.n, solution.ls.k) if self.kind == "CR1" else 1
        return np.asarray(factor * (scores.T @ scores))

    def _multiway(self, solution: Solution, ways: tuple[Variable, ...]) -> Covariance:
        part = solution.local("Multiway clustering")
        codes = [cluster_codes(part, way) for way in ways]
        meat = np.zeros((solution.ls.k,) * 2)
        for size in range(1, len(ways) + 1):
            for chosen in combinations(codes, size):
                cells = chosen[0]
                for other in chosen[1:]:
                    cells = pd.factorize(cells * (other.max() + 1) + other)[0]
                meat -= (-1) ** size * self._meat(cluster_scores(part, cells), solution)
        counts = [int(way.max()) + 1 for way in codes]
        label = f"{self.kind}, " + " and ".join(map(describe_clusters, ways, counts))
        about = {"df": min(counts) - 1, "name": f"{self.kind} ({len(ways)}-way)", "clusters": ways}
        spectrum = np.linalg.eigvalsh(meat)
        if spectrum[0] >= -1e-12 * spectrum[-1]:
            return sandwich(solution, meat, None, label=label, **about)
        warn(
            "The multiway cluster covariance was not positive semidefinite, and its negative "
            "eigenvalues were set to 0. This comes with few clusters, and the repair depends on "
            "the regressors' units. Consider clustering on the coarsest way alone."
        )
        covariance = sandwich(solution, meat, None, label=label + ", repaired", **about)
        values, vectors = np.linalg.eigh(covariance.basis @ covariance.middle @ covariance.basis.T)
        return covariance.with_matrix(vectors * np.maximum(values, 0) @ vectors.T)


def cr1_factor(groups: int, n: int, k: int) -> float:
    return groups / (groups - 1) * (n - 1) / (n - k)


def describe_clusters(way: Variable, groups: int) -> str:
    return f"{groups:,} clusters" + (f" of {way.label}" if way.label != way.role else "")


def require_clusters(groups: int, way: Variable) -> None:
    if groups < 2:
        raise HetregError(
            f"The {way.title} has one value on the rows used, and at least 2 clusters are needed. "
            "Use a finer grouping, or vcov='HC3'."
        )


def cluster_codes(part: Part, way: Variable) -> Ints:
    codes, labels = evaluation.labels(way, part.design.rows)
    require_clusters(len(labels), way)
    return codes


def cluster_scores(part: Part, codes: Ints) -> Array:
    """``Q_g' e_g`` for each cluster. The sums are rotated, which is cheaper than rotating rows."""
    groups, to_residual = int(codes.max()) + 1, part.ls.to_residual
    sums = np.zeros((groups, len(to_residual)))
    for rows, block in part.columns.blocks(at_least=groups):
        sums += group_sums(block.T, codes[rows], groups, to_residual @ block)
    return np.asarray(sums @ part.ls.to_orthogonal[:-1].T)


def check_support(solution: Solution, meat: Array, way: Variable, name: str) -> None:
    """Warn of coefficients that rest on one cluster. Only a singular meat can have any."""
    spectrum = np.linalg.eigvalsh(meat)
    if spectrum[0] > 1e-12 * spectrum[-1] and spectrum[-1] > 1e-20 * solution.ls.ssr:
        return
    if part := solution.part:
        _warn_of_single_clusters(solution, cluster_leverage(part, cluster_codes(part, way)), name)
    else:  # naming the terms would take a k×k matrix for each cluster from every partition
        warn(
            f"The {name} covariance is singular. If one cluster alone identifies a term, as with "
            "dummies for the clusters, its standard error is too small; those of other terms stand."
        )


def _warn_of_single_clusters(solution: Solution, rotated: ClusterLeverage, name: str) -> None:
    if (directions := rotated.unit_directions()) is not None:
        warn(
            f"One cluster alone identifies part of {resting_on(solution, directions)}, as with "
            f"dummies for the clusters. Their {name} standard errors are "
            f"{'NaN' if name == 'CR3' else 'too small'}; those of other terms stand."
        )


def _labelled_scores(way: Variable, part: Part) -> tuple[pd.Index, Array]:
    codes, labels = evaluation.labels(way, part.design.rows)
    return labels, cluster_scores(part, codes)


def _merge(first: tuple[pd.Index, Array], second: tuple[pd.Index, Array]) -> tuple[pd.Index, Array]:
    both = [np.asarray(labels, dtype=object) for labels in (first[0], second[0])]
    codes, labels = pd.factorize(np.concatenate(both))
    return labels, group_sums(np.vstack([first[1], second[1]]), codes, len(labels))
