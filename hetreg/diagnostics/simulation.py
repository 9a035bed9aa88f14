"""The errors that a coverage study draws.

They are sd·z, where sd is each row's standard deviation, and z is normal with a variance of 1 in
each row. The correlation of z is the first of these that applies:

- The fit has a correlation matrix LL'. Then z = L·z₀, for independent z₀.
- There are clusters. Each way w of clustering has an intraclass correlation icc_w, and draws one
  z_w for each of its clusters. Then z = √(1 − Σ icc_w)·z₀ + Σ √icc_w·z_w.
- Otherwise the rows are independent.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_between
from hetreg.covariance.cluster_sums import cluster_codes, describe_clusters
from hetreg.design.dependence import (
    Dependence,
    Grouped,
    Kernel,
    Modelled,
    SpaceKernel,
    Spatial,
    clustered_by,
)
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.inference import describe, influence
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.linalg.groups import interaction_codes, is_nested
from hetreg.linalg.norms import norms
from hetreg.linalg.whitening import colouring
from hetreg.options import PerRow

# Estimated iccs are scaled to sum to no more than this, so that each row keeps an error of its own.
_MAX_TOTAL_ICC = 0.999


class ClusterShock(NamedTuple):
    """The part of z that the rows of a cluster share, in one way of clustering."""

    codes: Ints
    """(n,): each row's cluster."""
    icc: float
    """The share of the variance that it has."""


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The distribution of the simulated errors."""

    sd: Array
    """(n,)."""
    description: str
    correlate: Callable[[Array], Array] | None = None
    """Multiplication by L, if the fit has a correlation."""
    cluster_shocks: Sequence[ClusterShock] = ()

    def draw(
        self, n_reps: int, row_rng: np.random.Generator, cluster_rngs: Sequence[np.random.Generator]
    ) -> Array:
        """Errors of shape (n_reps, n).

        The rows and each way of clustering have a generator of their own. So a seed gives the same
        errors, however many replicates are drawn at a time.
        """
        total_icc = sum(shock.icc for shock in self.cluster_shocks)
        z = row_rng.standard_normal((n_reps, len(self.sd)))
        z *= np.sqrt(1 - total_icc)

        for shock, rng in zip(self.cluster_shocks, cluster_rngs, strict=True):
            by_cluster = rng.standard_normal((n_reps, shock.codes.max() + 1))
            z += np.sqrt(shock.icc) * by_cluster[:, shock.codes]

        if self.correlate is not None:
            z = self.correlate(z)
        return np.asarray(self.sd * z)


def error_model_for(
    solution: Solution,
    dependence: Dependence,
    studied_dependences: Sequence[Dependence],
    sd: float | PerRow | None,
    icc: float | None,
) -> ErrorModel:
    """Errors with the fit's correlation if it has one, and otherwise correlated within clusters.

    The clusters are those of the fit's own `dependence`, and of the covariances that are studied.
    `sd` and `icc` are the user's arguments to `coverage_study`.
    """
    rows = solution.all_rows(needed_by="coverage_study")
    row_sds = _default_sds(solution) if sd is None else _given_sds(rows, sd)
    description = f"normal errors with sd {_describe_sd(solution, sd)}"

    dependences = [dependence, *studied_dependences]
    has_clusters = any(each.clusters for each in dependences)
    if icc is not None and (solution.decorrelation or not has_clusters):
        if has_clusters:
            cause = "the fit has a correlation of its own"
        else:
            cause = "no covariance has clusters"
        raise HetregError(f"icc has no effect, because {cause}. Leave it out.")
    _warn_of_dependence_not_drawn(solution, dependence)

    if solution.decorrelation:
        correlate = colouring(solution.decorrelation, rows.ls.n)
        description += f", correlated as {describe.correlation_source(solution)}"
        return ErrorModel(row_sds, description, correlate=correlate)

    clusterings = _distinct_clusterings(rows, dependences)
    if not clusterings:
        return ErrorModel(row_sds, f"independent {description}")

    codes_by_way = [clustering.codes for clustering in clusterings]
    _warn_if_effects_absorb_shocks(solution, codes_by_way)
    if icc is None:
        iccs = _moment_iccs(solution, codes_by_way)
        description += f", and icc {_describe_iccs(clusterings, iccs)} (from the residuals)"
    else:
        iccs = _equal_iccs(icc, len(clusterings))
        description += f", and icc {_describe_iccs(clusterings, iccs)}"

    shocks = [ClusterShock(*pair) for pair in zip(codes_by_way, iccs, strict=True)]
    return ErrorModel(row_sds, description, cluster_shocks=shocks)


# The standard deviations


def _default_sds(solution: Solution) -> Array:
    """σ/√w if σ² is known. Otherwise |e|/√(1 − h), and 0 where the leverage h is 1."""
    rows = solution.all_rows(needed_by="coverage_study")
    if solution.known_scale is not None:
        return np.asarray(np.sqrt(solution.known_scale / influence.weights(rows)))
    return np.asarray(np.nan_to_num(np.abs(rows.resid) / np.sqrt(rows.one_minus_leverage)))


def _given_sds(rows: FittedRows, sd: float | PerRow) -> Array:
    """What `sd` gives each row."""
    table = rows.design.rows.table
    per_row = np.full(table.n, sd) if isinstance(sd, Real) else sd
    values = evaluation.numbers(bind_argument(per_row, "sd", Scope(table)), rows.design.rows)
    if values.min() < 0 or not values.any():
        raise HetregError("sd must not be negative, and must be above zero somewhere.")
    return values


def _describe_sd(solution: Solution, sd: object) -> str:
    if sd is None:
        return "|e|/sqrt(1-h)" if solution.known_scale is None else "as the fit has it"
    if isinstance(sd, str | Real):
        return f"{sd}"
    return "as given"


# The correlation within clusters


class _Clustering(NamedTuple):
    codes: Ints
    description: str
    """Such as "20 clusters of firm"."""


def _distinct_clusterings(rows: FittedRows, dependences: Sequence[Dependence]) -> list[_Clustering]:
    """Each way of grouping the rows once, unless every row is a cluster of its own."""
    # Codes count in order of first appearance, so equal groupings have equal codes.
    by_codes: dict[bytes, _Clustering] = {}
    for dependence in dependences:
        for way in dependence.clusters:
            codes = cluster_codes(rows, way)
            n_clusters = codes.max() + 1
            if n_clusters < len(codes):
                description = describe_clusters(way, n_clusters, dependence.score_units)
                by_codes.setdefault(codes.tobytes(), _Clustering(codes, description))
    return list(by_codes.values())


def _equal_iccs(icc: object, n_ways: int) -> Array:
    """The user's `icc` for each way of clustering. Together they must stay below 1."""
    value = check_between(icc, "icc")
    if not 0 <= value * n_ways < 1:
        limit = f"{1 / n_ways:.3g}"
        if n_ways > 1:
            limit += f", because each of the {n_ways} ways of clustering gets it"
        raise HetregError(f"icc must be at least 0 and below {limit}; got {value:g}.")
    return np.full(n_ways, value)


def _moment_iccs(solution: Solution, codes_by_way: Sequence[Ints]) -> Array:
    """Each way's icc, by matching the mean product of residuals within its clusters.

    Scale the residuals e, whitened by any precisions, to a mean square of 1. Let N_ab count the
    pairs of different rows that share a cluster in both of the ways a and b. Over the pairs that
    share one in way a,

        E[mean of e_i·e_j] = Σ_b icc_b·N_ab/N_aa.

    These equations, one for each way, are solved by least squares with no icc below 0.
    """
    from scipy.optimize import nnls  # it is slow to import

    rows = solution.all_rows(needed_by="coverage_study")
    resid = rows.whitened_resid if solution.weighting.are_precisions else rows.resid
    n = len(resid)
    resid = resid / norms(resid) * np.sqrt(n)

    # The square of a cluster's sum holds every product within it, and also the e², which sum to n.
    product_sums = np.array([np.sum(np.bincount(codes, resid) ** 2) - n for codes in codes_by_way])
    n_shared_pairs = np.array(
        [[_n_pairs_within(interaction_codes([b, a])) for b in codes_by_way] for a in codes_by_way]
    )
    n_pairs = n_shared_pairs.diagonal()

    iccs, _ = nnls(n_shared_pairs / n_pairs[:, None], product_sums / n_pairs)
    if iccs.sum() > _MAX_TOTAL_ICC:
        iccs *= _MAX_TOTAL_ICC / iccs.sum()
    return np.asarray(iccs)


def _n_pairs_within(codes: Ints) -> float:
    """The number of ordered pairs of different rows that have the same code."""
    counts = np.bincount(codes).astype(float)
    return float(counts @ (counts - 1))


def _describe_iccs(clusterings: Sequence[_Clustering], iccs: Array) -> str:
    return " and ".join(
        f"{icc:.3f} within {clustering.description}"
        for clustering, icc in zip(clusterings, iccs, strict=True)
    )


# What the study cannot show


def _warn_of_dependence_not_drawn(solution: Solution, dependence: Dependence) -> None:
    """Warn of dependence that the fit's covariance allows for, and the study does not draw."""
    allowed = dependence.allowed
    not_drawn = []

    if solution.decorrelation is None:
        # The study draws a shock for each cluster, and nothing that a kernel allows for.
        direction = "space" if isinstance(allowed, SpaceKernel) else "time"
        takes = f"the errors as independent in {direction}"
        if isinstance(allowed, Kernel):
            not_drawn.append(f"{allowed.name} covariance")
    else:
        takes = "the errors to have the fitted correlation alone"
        not_drawn += _clusters_beyond_correlation(solution, dependence)
        if isinstance(allowed, Kernel) and not _is_of_same_kind(dependence.modelled, allowed):
            not_drawn.append(f"{allowed.name} covariance")

    advice = "It may vouch for intervals that are too short."
    can_estimate_correlation = solution.weighting.models_variance and solution.known_scale is None
    if can_estimate_correlation:
        advice += " Fit a correlation= that has it."
    warn_of_ignored("coverage_study", takes, not_drawn, advice)


def _clusters_beyond_correlation(solution: Solution, dependence: Dependence) -> list[str]:
    """A phrase for each way of clustering that does not lie within the correlation's groups."""
    group_codes = None
    if dependence.modelled_groups:
        rows = solution.all_rows(needed_by="coverage_study").design.rows
        group_codes, _ = evaluation.label_codes(dependence.modelled_groups, rows)

    clusters_alone = Dependence(allowed=clustered_by(dependence.clusters))
    return ignored_dependence(solution, clusters_alone, group_codes)


def _is_of_same_kind(modelled: Modelled, kernel: Kernel) -> bool:
    """Whether the fit's correlation runs in space, or in time, as the kernel does."""
    if isinstance(kernel, SpaceKernel):
        return isinstance(modelled, Spatial)

    # A matrix, or a structure of the user's, says nothing of its kind, and so may run in time.
    return not isinstance(modelled, Grouped | Spatial)


def _warn_if_effects_absorb_shocks(solution: Solution, codes_by_way: Sequence[Ints]) -> None:
    """An effect whose levels lie within clusters fits the shock of each cluster exactly."""
    effects = solution.all_rows(needed_by="coverage_study").design.effects
    if effects is None:
        return

    for effect, level_codes in zip(solution.effects, effects.factor_codes, strict=True):
        if any(is_nested(level_codes, codes) for codes in codes_by_way):
            warn(
                "absorbed-cluster-error",
                f"The effects of {effect.name} absorb the error that a cluster shares, so "
                "coverage_study takes its rows as independent. It may vouch for intervals that are "
                "too short if the errors within a cluster are correlated in time.",
            )
