"""Cluster-robust covariances."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_choice, set_fields
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.cluster_sums import (
    by_cluster,
    cluster_codes,
    cluster_meat,
    cluster_scores,
    describe_clusters,
    require_clusters,
)
from hetreg.covariance.cluster_support import (
    check_support,
    constant_within,
    warn_of_single_clusters,
)
from hetreg.covariance.core import (
    Covariance,
    CovarianceSpec,
    bread,
    sandwich,
)
from hetreg.covariance.repair import repaired_sandwich
from hetreg.covariance.satterthwaite import POWERS, Satterthwaite, check_kind
from hetreg.design.dependence import (
    Allowed,
    Clustered,
    Dependence,
)
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_grouping, bind_several
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_CLUSTER_WAYS, check_count
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.groups import interaction_codes, is_nested
from hetreg.linalg.lstsq import LeastSquares

_FEW_CLUSTERS = (
    "This comes with few clusters, and the repair depends on the regressors' units. Consider "
    "clustering on the coarsest way alone."
)
_AMONG_DUMMIES = (
    "Dummies for the clusters cause this, and repairing their block inflates the errors of the "
    "other terms. Absorb the effects instead, as in 'y ~ x | firm + year', or cluster on one way."
)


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
    df
        ``"satterthwaite"`` gives CR3 those df too, in place of G − 1.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.Cluster("firm")).tidy()["df"].tolist()
    [19.0, 19.0]
    """

    by: Any
    kind: str = "CR1"
    df: str | None = None

    def __post_init__(self) -> None:
        set_fields(self, kind=check_choice(self.kind, "kind", ["CR0", "CR1", "CR2", "CR3"]))
        if self.df is not None:
            set_fields(self, df=check_choice(self.df, "df (unless it is None)", ["satterthwaite"]))
            check_kind(self.kind)

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        ways = bind_several(bind_grouping, self.by, "cluster", scope)
        if len(ways) > 1 and self.kind in ("CR2", "CR3"):
            raise HetregError(f"Multiway clustering has no {self.kind}. Use kind='CR1' or 'CR0'.")
        advice = "Give one column for each way, and one row for each row of data."
        check_count(len(ways), MAX_CLUSTER_WAYS, "The number of ways of clustering", advice)
        return ways

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        return Clustered(self.arguments(scope))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        ways = dependence.clusters
        if len(ways) > 1:
            return self._multiway(solution, ways)
        blind = satterthwaite = None
        if self.kind in ("CR0", "CR1"):
            if solution.in_memory:
                codes = cluster_codes(solution.in_memory, ways[0])
                scores = cluster_scores(solution.in_memory, codes)
            else:
                codes, scores = None, by_cluster(solution, ways[0], cluster_scores)[1]
                require_clusters(len(scores), ways[0])
            k = cr1_parameters(solution.ls, codes)
            meat = self._factor(len(scores), solution.ls.n, k) * (scores.T @ scores)
            check_support(solution, meat, ways[0], self.kind, codes)
        else:
            part = solution.all_rows(f"kind={self.kind!r}")
            rotated = cluster_leverage(part, cluster_codes(part, ways[0]), self.kind)
            scores = rotated.scores(POWERS[self.kind])
            meat = scores.T @ scores
            warn_of_single_clusters(
                solution, rotated.unit_directions(), rotated.codes, ways[0], self.kind
            )
            if self.kind == "CR2" or self.df:
                satterthwaite = Satterthwaite(rotated.blocks, bread(solution)[0], POWERS[self.kind])
            if self.kind == "CR3":
                blind = rotated.unit_directions()
        groups = len(scores)
        label = f"{self.kind}, {describe_clusters(ways[0], groups)}"
        return sandwich(
            solution,
            meat,
            blind,
            df=groups - 1,
            name="CR3 (Satt.)" if self.kind == "CR3" and self.df else self.kind,
            label=label + ", Satterthwaite df" * (satterthwaite is not None),
            max_rank=groups - 1,
            contrast_df=satterthwaite,
        )

    def _factor(self, groups: int, n: int, k: int) -> float:
        return cr1_factor(groups, n, k) if self.kind == "CR1" else 1.0

    def _multiway(self, solution: Solution, ways: tuple[Variable, ...]) -> Covariance:
        part = solution.all_rows("Multiway clustering")
        codes = [cluster_codes(part, way) for way in ways]
        meat, n, k = np.zeros((part.ls.k,) * 2), part.ls.n, cr1_parameters(part.ls, *codes)

        def meat_of(cells: Ints) -> Array:
            return self._factor(int(cells.max()) + 1, n, k) * cluster_meat(part, cells)

        for way, cells in zip(ways, codes, strict=True):
            meat += (own := meat_of(cells))
            check_support(solution, own, way, self.kind, cells)
        for size in range(2, len(ways) + 1):
            for chosen in combinations(codes, size):
                meat -= (-1) ** size * meat_of(interaction_codes(chosen))
        counts = [int(way.max()) + 1 for way in codes]
        label = f"{self.kind}, " + " and ".join(map(describe_clusters, ways, counts))
        about = {"df": min(counts) - 1, "name": f"{self.kind} ({len(ways)}-way)"}

        def advice() -> str:
            dummies = any(c.max() > 1 and constant_within(part, c).sum() > c.max() for c in codes)
            return _AMONG_DUMMIES if dummies else _FEW_CLUSTERS

        return repaired_sandwich(solution, meat, "multiway cluster", advice, label, **about)


def cr1_factor(groups: int, n: int, k: int) -> float:
    return groups / (groups - 1) * (n - 1) / (n - k)


def cr1_parameters(ls: LeastSquares, *ways: Ints | None) -> int:
    """CR1's k. Effects that are nested in a way of the clustering count as one in all."""
    if ls.absorbed is None:
        return ls.k
    effects = ls.absorbed.absorber.effects
    nested = tuple(
        c for c in effects.factor_codes if any(w is not None and is_nested(c, w) for w in ways)
    )
    if len(nested) == len(effects.factor_codes):
        return ls.k + 1
    return ls.rank - (Effects(nested).rank - 1 if nested else 0)
