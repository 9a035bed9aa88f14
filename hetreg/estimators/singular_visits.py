"""Why the correlation matrix R of some scheduled visits has run to a singular one.

The eigenvector of its least eigenvalue is a combination of some visits whose errors have no
variance. Either the response is tied at those visits, or so few groups have them all that a
combination with no residual exists by chance.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.errors import count_of, listing
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.linalg.groups import is_nested
from hetreg.structures.correlation.visit_correlation import BoundVisitCorrelation

# A search that has failed with an eigenvalue of R below this was on its way to a singular R.
_SINGULAR_EIGENVALUE = 1e-4

# A visit takes part in the combination if its loading is at least this share of the largest.
_LEAST_LOADING = 0.02

# A combination of responses is constant if it varies by under this share of what they do.
_TIED_SHARE = 1e-6


def why_singular(omega: ParametricOmega, y: Array) -> str | None:
    """The cause and the way out, with no full stop. None unless such an R is at fault."""
    correlation = omega.correlation
    if not isinstance(correlation, BoundVisitCorrelation):
        return None
    patterns = correlation.patterns

    singular = f"The correlation matrix of {correlation.form.label} runs to a singular one"
    if is_nested(patterns.group_codes, y):
        return f"{singular}: the response does not vary within a group. Fit one row for each group"

    matrices = correlation.matrices(omega.rho)
    stratum = int(np.linalg.eigvalsh(matrices)[:, 0].argmin())

    responses = np.full((patterns.n_groups, patterns.n_visits), np.nan)
    responses[patterns.group_codes, patterns.visit_codes] = y
    responses = responses[patterns.stratum_of_group == stratum]

    cause = _cause(correlation, matrices[stratum], responses, omega.previous_fit.k)
    if cause is None:
        return None
    return f"{singular}{patterns.in_stratum(stratum)}: {cause}"


def _cause(
    correlation: BoundVisitCorrelation, matrix: Array, responses: Array, k: int
) -> str | None:
    """Why one stratum's R is singular, and the way out. None if it is not near singular.

    `responses` is (n_groups, T), with NaN for a visit that a group lacks.
    """
    visits = _tied_pair(matrix, responses)
    if visits is None:
        visits = _dependent_visits(matrix)
    if visits is None:
        return None

    n_groups, n_visits = responses.shape
    complete = _complete_responses(responses, visits)
    labels = [repr(str(label)) for label in correlation.patterns.labels]
    times = listing([labels[visit] for visit in visits])

    # With k coefficients free, some combination of m visits has no residual on m + k − 1 groups.
    could_be_chance = len(complete) < len(visits) + k
    if _are_tied(complete) or not could_be_chance:
        if len(visits) == 2:
            example = "one was carried forward from the other"
        else:
            example = "the response is centred within each group, or sums to a fixed total"
        return (
            f"among the times {times}, the errors at one follow from the rest, as when {example}. "
            f"Leave one of those times out with subset=, or try {correlation.simpler}"
        )

    if len(complete) < n_groups:
        # Of visits that are as rare, the last is the one that dropout has thinned.
        n_missing = np.isnan(responses).sum(axis=0)
        rarest = max(reversed(visits.tolist()), key=lambda visit: n_missing[visit])
        return (
            f"the times {times} are all seen in only {count_of(len(complete), 'group')}, too few "
            f"to estimate their correlations. Leave out {labels[rarest]}, the rarest, with "
            f"subset=, or try {correlation.simpler}"
        )
    return (
        f"{n_visits} times and {count_of(k, 'coefficient')} are too many parameters for "
        f"{n_groups:,} groups. Use fewer times or terms, or try {correlation.simpler}"
    )


def _tied_pair(matrix: Array, responses: Array) -> Ints | None:
    """The two visits with the strongest correlation, if the response at one gives the other.

    With several such pairs, the search may stall far from a singular R, or an eigenvector mix them.
    """
    strongest = np.abs(np.triu(matrix, 1)).argmax()
    pair = np.array(np.unravel_index(strongest, matrix.shape))
    if pair[0] == pair[1]:  # no two visits are correlated
        return None
    return pair if _are_tied(_complete_responses(responses, pair)) else None


def _dependent_visits(matrix: Array) -> Ints | None:
    """The visits in the combination that has no variance. None if R is not near singular."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    if eigenvalues[0] > _SINGULAR_EIGENVALUE:
        return None

    loadings = np.abs(eigenvectors[:, 0])
    return np.flatnonzero(loadings >= _LEAST_LOADING * loadings.max())


def _complete_responses(responses: Array, visits: Ints) -> Array:
    """(n_complete, m): the response at each of m visits, in the groups that have them all."""
    at_visits = responses[:, visits]
    return np.asarray(at_visits[~np.isnan(at_visits).any(axis=1)])


def _are_tied(responses: Array) -> bool:
    """Whether some combination of the columns is constant, on more rows than make that certain."""
    n_groups, n_visits = responses.shape
    if n_groups <= n_visits:
        return False

    singular_values = np.linalg.svd(responses - responses.mean(axis=0), compute_uv=False)
    return bool(singular_values[-1] <= _TIED_SHARE * singular_values[0])
