"""Cluster-robust covariances, CR0 to CR3, and multiway clustering.

With the whitened regressors X = QR, let Q_g and e_g be the rows of Q and the residuals of cluster
g, and H_gg its block of the hat matrix. For G clusters, n rows and k parameters, each covariance is
R⁻¹·meat·R⁻ᵀ with

    meat = c·Σ_g s_g s_g',    s_g = Q_g'·A_g·e_g

    CR0   A = I                  c = 1
    CR1   A = I                  c = G/(G − 1)·(n − 1)/(n − k)
    CR2   A = (I − H_gg)^−½      c = 1    (Bell and McCaffrey 2002; Pustejovsky and Tipton 2018)
    CR3   A = (I − H_gg)⁻¹       c = 1

A *way* is a variable that gives each row's cluster, and its *codes* number the clusters from 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Ints
from hetreg.checks import check_choice, set_fields
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.cluster_sums import (
    cluster_codes,
    describe_clusters,
    require_two_clusters,
    scores_by_cluster,
)
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.forms.clusters import ClusterForm, RotatedClusterForm
from hetreg.covariance.intersections import intersection_meats
from hetreg.covariance.lone_clusters import (
    check_lone_clusters,
    is_constant_within,
    warn_of_lone_clusters,
)
from hetreg.covariance.repair import repaired_sandwich
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.satterthwaite import (
    LEVERAGE_POWERS,
    check_has_satterthwaite,
    with_satterthwaite_df,
)
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Allowed, Clustered, Dependence
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_grouping, bind_several
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_CLUSTER_WAYS, check_count
from hetreg.linalg.groups import is_nested
from hetreg.linalg.lstsq import LeastSquares
from hetreg.options import ClusterKind, PerRowColumns

ClusterDf: TypeAlias = Literal["satterthwaite"]

MULTIWAY_ADVICE = (
    'Try Cluster(by, "CR3", df="satterthwaite") on each way, and report the widest interval.'
)
"""For multiway clusters that are too few. Any one way alone may leave out the one that matters."""

_KINDS_WITH_LEVERAGE = ("CR2", "CR3")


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

    by: PerRowColumns
    kind: ClusterKind = "CR1"
    df: ClusterDf | None = None

    def __post_init__(self) -> None:
        set_fields(self, kind=check_choice(self.kind, "kind", get_args(ClusterKind)))
        if self.df is not None:
            df = check_choice(self.df, "df (unless it is None)", get_args(ClusterDf))
            set_fields(self, df=df)
            check_has_satterthwaite(self.kind)

    @property
    def works_with_counts(self) -> bool:
        return True

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        ways = bind_several(bind_grouping, self.by, "cluster", scope)
        if len(ways) > 1 and self.kind in _KINDS_WITH_LEVERAGE:
            raise HetregError(f"Multiway clustering has no {self.kind}. Use kind='CR1' or 'CR0'.")

        advice = "Give one column for each way, and one row for each row of data."
        check_count(len(ways), MAX_CLUSTER_WAYS, "The number of ways of clustering", advice)
        return ways

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        return Clustered(self.arguments(scope))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        assert isinstance(dependence.allowed, Clustered)
        ways = dependence.allowed.ways

        if len(ways) > 1:
            return self._multiway(solution, ways)
        if self.kind in _KINDS_WITH_LEVERAGE:
            return self._cr2_or_cr3(solution, ways[0])
        return self._cr0_or_cr1(solution, ways[0])

    def _cr0_or_cr1(self, solution: Solution, way: Variable) -> Covariance:
        """The sandwich with meat c·Σ s_g s_g' for s_g = Q_g'e_g, on G − 1 df."""
        clusters = scores_by_cluster(solution, way)
        n_clusters = len(clusters.scores)
        require_two_clusters(n_clusters, way)

        k = cr1_parameters(solution.ls, clusters.codes)
        factor = self._small_sample_factor(n_clusters, solution.nobs, k)
        meat = factor * (clusters.scores.T @ clusters.scores)
        check_lone_clusters(solution, meat, way, self.kind, clusters.codes)

        label = f"{self.kind}, {describe_clusters(way, n_clusters)}"
        df = n_clusters - 1
        form = ClusterForm(solution, way, clusters.codes, n_clusters, factor)
        return sandwich(solution, meat, df=df, name=self.kind, label=label, max_rank=df, form=form)

    def _cr2_or_cr3(self, solution: Solution, way: Variable) -> Covariance:
        """The sandwich with meat Σ s_g s_g' for s_g = Q_g'(I − H_gg)^−p·e_g, where p is ½ or 1."""
        rows = solution.all_rows(needed_by=f"kind={self.kind!r}")
        codes = cluster_codes(rows, way)
        power = LEVERAGE_POWERS[self.kind]

        leverage = cluster_leverage(rows, codes, self.kind)
        scores = leverage.scores(power)
        meat = scores.T @ scores
        n_clusters = len(scores)

        # CR3 is a jackknife, and has no answer for what a fit without one cluster cannot estimate.
        gives_nan = self.kind == "CR3"
        lone_directions = leverage.lone_directions()
        if lone_directions is not None:
            warn_of_lone_clusters(solution, lone_directions, codes, way, self.kind, gives_nan)

        name: str = self.kind
        label = f"{self.kind}, {describe_clusters(way, n_clusters)}"
        has_satterthwaite_df = self.kind == "CR2" or self.df == "satterthwaite"
        if has_satterthwaite_df:
            label += ", Satterthwaite df"
            if self.kind == "CR3":
                name = "CR3 (Satt.)"

        covariance = sandwich(
            solution,
            meat,
            df=n_clusters - 1,
            name=name,
            label=label,
            unidentified=lone_directions if gives_nan else None,
            max_rank=n_clusters - 1,
            form=RotatedClusterForm(leverage.blocks, power),
        )
        if has_satterthwaite_df:
            return with_satterthwaite_df(solution, covariance, leverage.blocks, power)
        return covariance

    def _multiway(self, solution: Solution, ways: tuple[Variable, ...]) -> Covariance:
        """Inclusion and exclusion over the ways (Cameron, Gelbach and Miller 2011).

        For two ways a and b the meat is M_a + M_b − M_ab, where M_ab clusters on their
        intersections. Each M has its own G in CR1's factor. The df are the least G, less 1.
        """
        rows = solution.all_rows(needed_by="Multiway clustering")
        codes_by_way = [cluster_codes(rows, way) for way in ways]
        n = solution.nobs
        k = cr1_parameters(rows.ls, *codes_by_way)

        meat = np.zeros((rows.ls.k, rows.ls.k))
        for chosen, n_clusters, cr0 in intersection_meats(rows, codes_by_way):
            sign = 1 if len(chosen) % 2 == 1 else -1
            one_meat = self._small_sample_factor(n_clusters, n, k) * cr0
            meat += sign * one_meat

            if len(chosen) == 1:
                (j,) = chosen
                check_lone_clusters(solution, one_meat, ways[j], self.kind, codes_by_way[j])

        counts = [_count_clusters(codes) for codes in codes_by_way]
        descriptions = [describe_clusters(way, g) for way, g in zip(ways, counts, strict=True)]
        return repaired_sandwich(
            solution,
            meat,
            df=min(counts) - 1,
            name=f"{self.kind} ({len(ways)}-way)",
            label=f"{self.kind}, {' and '.join(descriptions)}",
            name_in_warning="multiway cluster",
            advice=partial(_repair_advice, rows, codes_by_way),
        )

    def _small_sample_factor(self, n_clusters: int, n: int, k: int) -> float:
        return cr1_factor(n_clusters, n, k) if self.kind == "CR1" else 1.0


def cr1_factor(n_clusters: int, n: int, k: int) -> float:
    """G/(G − 1)·(n − 1)/(n − k), for G clusters, n rows and k parameters."""
    return n_clusters / (n_clusters - 1) * (n - 1) / (n - k)


def cr1_parameters(ls: LeastSquares, *ways: Ints | None) -> int:
    """The k of `cr1_factor`, given the codes of each way. A way that is None is ignored.

    It counts the slopes and the absorbed effects, except that the effects which are nested in a way
    of the clustering count as one parameter in all, with any slopes that they have.
    """
    if ls.absorbed is None:
        return ls.k

    effects = ls.absorbed.absorber.effects
    codes_by_way = [codes for codes in ways if codes is not None]
    nested = [
        position
        for position, levels in enumerate(effects.factor_codes)
        if any(is_nested(levels, codes) for codes in codes_by_way)
    ]

    if len(nested) == len(effects.factor_codes):
        return ls.k + 1
    if not nested:
        return ls.rank
    return ls.rank - effects.rank_of(nested) + 1


def _count_clusters(codes: Ints) -> int:
    return int(codes.max()) + 1


def _repair_advice(rows: FittedRows, codes_by_way: Sequence[Ints]) -> str:
    """What to do about a multiway covariance that has a negative eigenvalue."""
    if any(_has_dummies_for_clusters(rows, codes) for codes in codes_by_way):
        return (
            "Dummies for the clusters cause this, and repairing their block inflates the errors of "
            "the other terms. Absorb the effects instead, as in 'y ~ x | firm + year'."
        )
    return (
        "This comes with few clusters, and the repair depends on the regressors' units. "
        f"{MULTIWAY_ADVICE}"
    )


def _has_dummies_for_clusters(rows: FittedRows, codes: Ints) -> bool:
    """Whether, for G > 2 clusters, at least G columns of X are constant within each of them."""
    n_clusters = _count_clusters(codes)
    return n_clusters > 2 and int(is_constant_within(rows, codes).sum()) >= n_clusters
