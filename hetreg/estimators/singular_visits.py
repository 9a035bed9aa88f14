"""Why an unstructured correlation matrix R has run to a singular one.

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
from hetreg.structures.correlation.unstructured import BoundUnstructured
from hetreg.structures.correlation.visits import VisitPatterns

# A search that has failed with an eigenvalue of R below this was on its way to a singular R.
_SINGULAR_EIGENVALUE = 1e-4

# A visit takes part in the combination if its loading is at least this share of the largest.
_LEAST_LOADING = 0.02

# A combination of responses is constant if it varies by under this share of what they do.
_TIED_SHARE = 1e-6

# A simpler structure alone would trade too many parameters for a wrong model.
_SIMPLER_STRUCTURE = "AR1 or Exchangeable, with Cluster(groups, 'CR2') in case it is wrong"


def why_singular(omega: ParametricOmega, y: Array) -> str | None:
    """The cause and the way out, with no full stop. None unless an unstructured R is at fault."""
    if not isinstance(omega.correlation, BoundUnstructured):
        return None
    patterns = omega.correlation.patterns
    if patterns.n_visits == 1:
        return None

    singular = "The correlation matrix of Unstructured runs to a singular one"
    if is_nested(patterns.group_codes, y):
        return f"{singular}: the response does not vary within a group. Fit one row for each group"

    visits = _tied_pair(patterns, omega.rho, y)
    if visits is None:
        visits = _dependent_visits(patterns, omega.rho)
    if visits is None:
        return None
    responses = _complete_responses(patterns, visits, y)
    n_complete = len(responses)

    times = listing([repr(str(patterns.labels[visit])) for visit in visits])

    # With k coefficients free, some combination of m visits has no residual on m + k − 1 groups.
    k = omega.previous_fit.k
    could_be_chance = n_complete < len(visits) + k
    if _are_tied(responses) or not could_be_chance:
        if len(visits) == 2:
            example = "one was carried forward from the other"
        else:
            example = "the response is centred within each group, or sums to a fixed total"
        return (
            f"{singular}: among the times {times}, the errors at one follow from the rest, "
            f"as when {example}. Leave one of those times out with subset="
        )

    if n_complete < patterns.n_groups:
        rarest = visits[np.bincount(patterns.visit_codes)[visits].argmin()]
        return (
            f"{singular}: the times {times} are all seen in only {count_of(n_complete, 'group')}, "
            f"too few to estimate their correlations. Leave out {str(patterns.labels[rarest])!r}, "
            f"the rarest, with subset=, or use {_SIMPLER_STRUCTURE}"
        )
    return (
        f"{singular}: {patterns.n_visits} times and {count_of(k, 'coefficient')} are too many "
        f"parameters for {n_complete:,} groups. Use fewer times or terms, or {_SIMPLER_STRUCTURE}"
    )


def _tied_pair(patterns: VisitPatterns, pair_correlations: Array, y: Array) -> Ints | None:
    """The two visits with the strongest correlation, if the response at one gives the other.

    With several such pairs, the search may stall far from a singular R, or an eigenvector mix them.
    """
    strongest = np.abs(pair_correlations).argmax()
    pair = np.array([visits[strongest] for visits in patterns.pairs])
    return pair if _are_tied(_complete_responses(patterns, pair, y)) else None


def _dependent_visits(patterns: VisitPatterns, pair_correlations: Array) -> Ints | None:
    """The visits in the combination that has no variance. None if R is not near singular."""
    upper_triangle = np.eye(patterns.n_visits)
    upper_triangle[patterns.pairs] = pair_correlations

    eigenvalues, eigenvectors = np.linalg.eigh(upper_triangle, UPLO="U")
    if eigenvalues[0] > _SINGULAR_EIGENVALUE:
        return None

    loadings = np.abs(eigenvectors[:, 0])
    return np.flatnonzero(loadings >= _LEAST_LOADING * loadings.max())


def _complete_responses(patterns: VisitPatterns, visits: Ints, y: Array) -> Array:
    """(n_complete, m): the response at each of m visits, in the groups that have them all."""
    responses = np.full((patterns.n_groups, patterns.n_visits), np.nan)
    responses[patterns.group_codes, patterns.visit_codes] = y
    responses = responses[:, visits]
    return np.asarray(responses[~np.isnan(responses).any(axis=1)])


def _are_tied(responses: Array) -> bool:
    """Whether some combination of the columns is constant, on more rows than make that certain."""
    n_groups, n_visits = responses.shape
    if n_groups <= n_visits:
        return False

    singular_values = np.linalg.svd(responses - responses.mean(axis=0), compute_uv=False)
    return bool(singular_values[-1] <= _TIED_SHARE * singular_values[0])
