"""A correlation of its own for each pair of times.

For T times, R is any T×T correlation matrix. The errors of a group have the rows and columns of R
for the times that the group has, and the groups are independent of each other. The parameters are
the T(T − 1)/2 entries R_st with s < t, row by row.

The search runs over partial correlations, which keeps R positive definite. The whitening and its
gradient are in visits.py, which serves any structure that gives such an R.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, count_of, listing
from hetreg.formula.scope import Scope
from hetreg.linalg.whitening import Decorrelation
from hetreg.options import PerRow
from hetreg.structures.correlation.base import (
    Arguments,
    BoundCorrelation,
    Correlation,
    bind_time_and_groups,
    same_groups,
    starting_free_values,
)
from hetreg.structures.correlation.visits import VisitPatterns

# With fewer groups than this for each time, classical 95% intervals cover under about 90%.
_GROUPS_PER_TIME = 5

# The starting covariance has its eigenvalues raised to this share of their mean, so that the search
# starts well away from a singular matrix.
_STARTING_EIGENVALUE_FLOOR = 0.02

_TOO_MANY_PARAMS = "Unstructured has too many parameters for these data"

# A simpler structure may be wrong, and its classical intervals are then no better than these.
_GUARD = "with Cluster() on the groups and kind='CR2' in case it is wrong"
_USE_SIMPLER = f"Use fewer times, or AR1 or Exchangeable {_GUARD}"


@dataclass(frozen=True, eq=False)
class Unstructured(Correlation):
    """Corr(e_s, e_t) = ρ_st within a group, free for each pair of times, and 0 between groups.

    With ``variance=GroupVariance(time)`` it is the mixed model for repeated measures.

    Parameters
    ----------
    time
        The visit of each row, as labels of any type. A group may lack some.
    groups
        The subject of each row.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("visit = t % 3").eval("subject = t // 3")
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Unstructured("visit", "subject"))
    >>> list(m.correlation_params.index)
    ['rho(0, 1)', 'rho(0, 2)', 'rho(1, 2)']
    """

    time: PerRow
    groups: PerRow

    def __post_init__(self) -> None:
        if self.time is None or self.groups is None:
            raise HetregError("Unstructured needs a time and groups, as in ('visit', 'subject').")

    def arguments(self, scope: Scope) -> Arguments:
        return bind_time_and_groups(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        patterns = VisitPatterns(rows, arguments["time"], arguments["groups"], "Unstructured")
        _check_every_pair_is_seen(patterns)
        _check_enough_groups(patterns.n_groups, patterns.n_visits)
        return BoundUnstructured(patterns)


class BoundUnstructured(BoundCorrelation):
    """Errors with any correlation matrix R over the visits."""

    refuses_edge = True

    def __init__(self, patterns: VisitPatterns) -> None:
        self.patterns = patterns
        self.groups = patterns.group_codes
        self.dependence = patterns.dependence
        self.names = tuple(f"rho({s}, {t})" for s, t in combinations(patterns.labels, 2))

    # The parametrisation

    def constrain(self, free: Array) -> Array:
        """The correlations R_st, from a free value f_st for each pair of times s < t.

        tanh f_st is the partial correlation of the times s and t, given all the times before s.
        Then R = U'U for the upper triangular U with

            U_st = tanh f_st / Π_{r<s} cosh f_rt,    U_tt = 1 / Π_{r<t} cosh f_rt.

        Each column of U has length 1, because 1 − tanh² = 1/cosh². So R is a correlation matrix.
        """
        n_times, pairs = self.patterns.n_visits, self.patterns.pairs
        f = np.zeros((n_times, n_times), dtype=free.dtype)
        f[pairs] = free

        upper = np.tanh(f) + np.eye(n_times)
        upper[1:] /= np.cumprod(np.cosh(f), axis=0)[:-1]
        return np.asarray((upper.T @ upper)[pairs])

    def edge_message(self, index: int, upper: bool) -> str:
        return (
            f"{_TOO_MANY_PARAMS}: at {self.names[index]}, the "
            f"correlation matrix runs to a singular one. {_USE_SIMPLER}"
        )

    # The whitening

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening by the lower Cholesky factor of each group's part of R."""
        return self.patterns.decorrelation(params)

    # Estimates from residuals

    def moment_estimate(self, resid: Array, k: int) -> Array:
        raise HetregError("Unstructured has no moment estimate. Use method='reml' or 'ml'.")

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The partial correlations of the residuals, and independence."""
        n_params = len(self.names)
        df_resid = len(resid) - k
        if df_resid <= n_params:
            raise HetregError(
                f"{_TOO_MANY_PARAMS}: {n_params:,} "
                f"correlations, on {df_resid:,} residual df. {_USE_SIMPLER}."
            )

        # Each mean is over the groups that have both times. Means over different groups need not
        # make a positive definite matrix.
        mean_products = self.patterns.cross_products(resid) / self.patterns.joint_counts()
        covariance = _with_eigenvalue_floor(mean_products)

        return [starting_free_values(_partial_correlations(covariance)), np.zeros(n_params)]

    # Nesting

    def positions(self) -> Array:
        return np.asarray(self.patterns.visit_codes[:, None])

    def contains(self, other: BoundCorrelation) -> bool:
        """Whether `other` gives a pair of visits the same correlation in every group."""
        return same_groups(self, other) and self.patterns.visits_fix_spacing(other.positions())


def _with_eigenvalue_floor(matrix: Array) -> Array:
    """The symmetric matrix with its small and negative eigenvalues raised."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    raised = np.maximum(eigenvalues, _STARTING_EIGENVALUE_FLOOR * eigenvalues.mean())
    return np.asarray((eigenvectors * raised) @ eigenvectors.T)


def _partial_correlations(covariance: Array) -> Array:
    """For each pair of times s < t, their partial correlation given all the times before s.

    With L the lower Cholesky factor of the covariance, it is L_ts / √(Σ_{r≥s} L_tr²). The root is
    the standard deviation that is left at the time t, given the times before s.
    """
    lower = np.linalg.cholesky(covariance)
    sums_from_the_right = np.cumsum(lower[:, ::-1] ** 2, axis=1)[:, ::-1]
    remaining_sd = np.sqrt(sums_from_the_right)

    s, t = np.triu_indices(len(covariance), 1)
    return np.asarray(lower[t, s] / remaining_sd[t, s])


def _check_every_pair_is_seen(patterns: VisitPatterns) -> None:
    label_pairs = combinations(patterns.labels, 2)
    counts = patterns.joint_counts()[patterns.pairs]
    unseen = [
        f"({s}, {t})" for (s, t), count in zip(label_pairs, counts, strict=True) if count == 0
    ]
    if unseen:
        raise HetregError(
            f"Unstructured has no correlation for the times {listing(unseen)}: they are never "
            f"seen together in a group. {_USE_SIMPLER}."
        )


def _check_enough_groups(n_groups: int, n_times: int) -> None:
    correlations = count_of(n_times * (n_times - 1) // 2, "correlation")
    if n_groups <= n_times:
        raise HetregError(
            f"{_TOO_MANY_PARAMS}: {correlations} among {n_times} times need more than {n_times} "
            f"groups, and there are {n_groups}. {_USE_SIMPLER}."
        )

    if n_groups < _GROUPS_PER_TIME * n_times:
        mention(
            "few-groups",
            f"Unstructured estimates {correlations} from {n_groups} groups, so intervals may be "
            "too short, even with Satterthwaite df, and tests reject too often. Prefer a "
            f"simpler structure, {_GUARD}.",
        )
