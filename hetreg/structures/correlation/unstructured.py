"""A correlation of its own for each pair of scheduled visits.

For T visits, R is any T×T correlation matrix. The parameters are its T(T − 1)/2 entries R_st with
s < t, row by row.

The search runs over partial correlations, which keeps R positive definite. Groups that lack some
visits, the whitening and its gradient are the work of visit_correlation.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, count_of
from hetreg.formula.scope import Scope
from hetreg.options import PerRow
from hetreg.structures.correlation.base import Arguments, BoundCorrelation, Correlation
from hetreg.structures.correlation.visit_correlation import BoundVisitCorrelation, MatrixForm
from hetreg.structures.correlation.visits import VisitPatterns, bind_visits, require_time_and_groups

# With fewer groups than this for each time, even Kenward and Roger's 95% intervals cover under 93%.
_GROUPS_PER_TIME = 5


@dataclass(frozen=True, eq=False)
class Unstructured(Correlation):
    """Corr(e_s, e_t) = ρ_st within a group, free for each pair of times, and 0 between groups.

    With ``variance=GroupVariance(time)`` it is the mixed model for repeated measures, which is
    ``us`` in R's mmrm.

    Parameters
    ----------
    time
        The visit of each row, as labels of any type. A group may lack some.
    groups
        The subject of each row. A list of columns is each combination of them.
    by
        A column that is constant within each group, such as the arm of a trial. Each of its levels
        gets a correlation matrix of its own. For variances of its own too, add
        ``variance=GroupVariance([by, time])``.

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
    by: PerRow | None = None

    def __post_init__(self) -> None:
        require_time_and_groups(self.label, self.time, self.groups)

    def arguments(self, scope: Scope) -> Arguments:
        return bind_visits(scope, self.time, self.groups, self.by)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        patterns = VisitPatterns(rows, arguments, self.label)

        form = MatrixForm(
            label=self.label,
            names=[f"rho({s}, {t})" for s, t in combinations(patterns.labels, 2)],
            matrix=_matrix,
            from_partial_correlations=_from_partial_correlations,
            to_partial_correlations=_to_partial_correlations,
            simpler="Toeplitz, and then AR1 or Exchangeable",
        )
        bound = BoundVisitCorrelation(patterns, form)
        _check_enough_groups(bound)
        return bound


def _matrix(rho: Array) -> Array:
    """R, which has ρ above its diagonal, row by row, and is symmetric."""
    above_diagonal = _above_diagonal(rho)
    return np.asarray(np.eye(len(above_diagonal)) + above_diagonal + above_diagonal.T)


def _from_partial_correlations(partial: Array) -> Array:
    """ρ, from the partial correlation a_st of each pair s < t, given all the visits before s.

    R = U'U for the upper triangular U, whose columns have length 1, with

        U_st = a_st · Π_{r<s} √(1 − a_rt²),    U_tt = Π_{r<t} √(1 − a_rt²).

    The argument and the result have a row for each of m matrices, and `a` and U are (m, T, T).
    """
    a = _above_diagonal(partial)
    n_visits = a.shape[-1]

    upper = a + np.eye(n_visits)
    upper[:, 1:] *= np.cumprod(np.sqrt((1 - a) * (1 + a)), axis=1)[:, :-1]

    matrices = upper.transpose(0, 2, 1) @ upper
    return np.asarray(matrices[:, _is_above_diagonal(n_visits)])


def _to_partial_correlations(rho: Array) -> Array:
    """The inverse of `_from_partial_correlations`: a_st = U_st / √(Σ_{r≥s} U_rt²).

    The root is the standard deviation that is left at the visit t, given the visits before s.
    """
    upper = np.linalg.cholesky(_matrix(rho)).T
    sums_from_below = np.cumsum(upper[::-1] ** 2, axis=0)[::-1]

    pairs = _is_above_diagonal(len(upper))
    return np.asarray(upper[pairs] / np.sqrt(sums_from_below[pairs]))


def _above_diagonal(values: Array) -> Array:
    """From (..., T(T − 1)/2) values to (..., T, T) matrices with those above the diagonal."""
    *leading_shape, n_pairs = values.shape
    n_visits = math.isqrt(2 * n_pairs) + 1

    matrix = np.zeros((*leading_shape, n_visits, n_visits), dtype=values.dtype)
    matrix[..., _is_above_diagonal(n_visits)] = values
    return matrix


def _is_above_diagonal(n_visits: int) -> Mask:
    visits = np.arange(n_visits)
    return visits[:, None] < visits


def _check_enough_groups(bound: BoundVisitCorrelation) -> None:
    """With no more groups than visits, the sample covariance of the visits is singular."""
    patterns = bound.patterns
    smallest = int(patterns.groups_by_stratum.argmin())
    n_groups = patterns.groups_by_stratum[smallest]

    correlations = count_of(len(bound.form.names), "correlation")
    if n_groups <= patterns.n_visits:
        raise HetregError(
            f"{bound.too_many_params}: {correlations} among {patterns.n_visits} times need more "
            f"than {patterns.n_visits} groups, and there are {n_groups}"
            f"{patterns.in_stratum(smallest)}. {bound.advice}."
        )

    if n_groups < _GROUPS_PER_TIME * patterns.n_visits:
        mention(
            "few-groups",
            f"Unstructured estimates {correlations} from {n_groups} groups"
            f"{patterns.in_stratum(smallest)}, so intervals may be too short and tests reject too "
            f"often, even with vcov='kenward-roger'. Try {bound.simpler}.",
        )
