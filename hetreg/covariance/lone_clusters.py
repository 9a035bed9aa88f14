"""Find and name the coefficients that one cluster alone identifies.

With the whitened regressors X = QR, a *direction* is a unit k-vector u. It is *lone* if a fit
without some one cluster could not estimate it, as when a single cluster is treated. That cluster's
residuals are then orthogonal to Qu, so a sandwich by clusters misses the variance along u.

A *way* is the variable that gives each row's cluster, and *codes* number the clusters from 0.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.directions import terms_resting_on
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows, leverage
from hetreg.estimators.refit import design_with_fixed_omega
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares
from hetreg.formula.variable import Variable
from hetreg.linalg.norms import norms
from hetreg.linalg.products import gram

# A meat is singular to rounding if an eigenvalue is within this share of its trace. The whole meat
# may be rounding too, so the eigenvalue is also compared with the sum of squared residuals.
_SINGULAR_SHARE_OF_TRACE = 1e-12
_SINGULAR_SHARE_OF_SSR = 1e-20

# Under absorbed effects, a cluster with more than this share of the variation along a direction
# may be the only one to identify it. It need not have all: see `_dominant_clusters`.
_DOMINANT_SHARE = 0.2

# Each dominant cluster costs a fit without it, so no more than this many are tried.
_MAX_REFITS = 4

# The first sample in `_two_halves_identify_all` has several rows for each term in each half, and
# each later one is larger. Past a quarter of the rows, a sample would save little.
_SAMPLE_ROWS_PER_TERM = 16
_SAMPLE_EXTRA_ROWS = 100
_SAMPLE_GROWTH = 8
_MAX_SAMPLE_SHARE = 0.25

# By this factor, what a half knows of a direction must exceed what would count as nothing.
_TOLERANCE_MARGIN = 10

# The terms that are not dummies are the ones that matter, so their list may be longer than usual.
_MAX_TERMS_NAMED = 12


def check_lone_clusters(
    solution: Solution,
    meat: Array,
    way: Variable | None,
    name: str,
    codes: Ints | None,
    unit: str = "cluster",
) -> None:
    """Warn of any coefficients that one cluster alone identifies.

    Parameters
    ----------
    meat : (k, k)
        Σ s_g s_g' over the scores of the clusters, with or without a small-sample factor.
    way
        The variable for the warning to name. The places of a Conley covariance have none.
    name
        What the warning calls the covariance.
    codes : (n,) or None
        The cluster of each row. There are none on Dask, and the warning then names no terms.
    unit
        What the warning calls one cluster, such as "period" or "place".
    """
    # A lone direction makes the meat singular, unless absorbed effects have spread it over other
    # clusters.
    floor = max(_SINGULAR_SHARE_OF_TRACE * meat.trace(), _SINGULAR_SHARE_OF_SSR * solution.ls.ssr)
    if not solution.effects and np.linalg.eigvalsh(meat)[0] > floor:
        return

    if solution.in_memory is None or codes is None:
        # Naming the terms would take a k×k matrix for each cluster from every partition.
        warn(
            "lone-cluster",
            f"The {name} covariance is singular. If one {unit} alone identifies a term, as with "
            f"dummies for the {unit}s, its standard error is too small; those of other terms "
            "stand.",
        )
        return

    directions = lone_directions(solution.in_memory, codes)
    if directions is not None:
        warn_of_lone_clusters(solution, directions, codes, way, name, gives_nan=False, unit=unit)


def warn_of_lone_clusters(
    solution: Solution,
    directions: Array,
    codes: Ints,
    way: Variable | None,
    name: str,
    gives_nan: bool,
    unit: str = "cluster",
) -> None:
    """Name the coefficients that depend on these (k, m) lone directions.

    `gives_nan` says whether the covariance reports NaN for them. If not, it understates them.
    The other arguments are as for `check_lone_clusters`.
    """
    subject = f"One {unit} alone"
    if way is not None and way.is_named:
        subject += f", of {way.label},"
    outcome = "NaN" if gives_nan else "too small"

    # Dummies for the clusters are expected here, and must not hide a term that matters.
    is_constant = is_constant_within(solution.all_rows(needed_by=name), codes)
    constant_terms = {solution.names[j] for j in np.flatnonzero(is_constant)}
    terms = terms_resting_on(solution, directions)

    if varying_terms := [term for term in terms if term not in constant_terms]:
        warn(
            "lone-cluster",
            f"{subject} identifies part of {listing(varying_terms, _MAX_TERMS_NAMED)}, as when "
            f"only one is treated. The {name} standard error is then {outcome}, and no sandwich by "
            f"{unit}s is valid for it.",
            varying_terms,
        )
    if dummies := [term for term in terms if term in constant_terms]:
        warn(
            "cluster-dummies",
            f"{subject} identifies part of {listing(dummies)}, as with dummies for the {unit}s. "
            f"Their {name} standard errors are {outcome}.",
            dummies,
        )


def is_constant_within(rows: FittedRows, codes: Ints) -> Mask:
    """(k,): whether each estimated column of X has one value in each cluster."""
    _, first_row_of_cluster = np.unique(codes, return_index=True)
    first_rows = first_row_of_cluster[codes]

    columns = [rows.design.x.columns[j] for j in rows.ls.kept]
    return np.array([np.array_equal(column, column[first_rows]) for column in columns])


def lone_directions(rows: FittedRows, codes: Ints) -> Array | None:
    """(k, m): as unit columns, the directions that one cluster alone identifies, or None.

    They are those in which a cluster has leverage 1. That is costly to find for every cluster, so
    cheaper checks come first.
    """
    if rows.ls.absorbed is None:
        if _two_halves_identify_all(rows, codes):
            return None
        return cluster_leverage(rows, codes).lone_directions()

    suspects = _dominant_clusters(rows, codes)
    if len(suspects) == _MAX_REFITS:  # there may be more of them
        with suppress(HetregError):
            return cluster_leverage(rows, codes).lone_directions()

    # The leverage of clusters may be past the limits, but a fit without one of them never is.
    return _collinear_directions_without(rows, codes, suspects)


def _two_halves_identify_all(rows: FittedRows, codes: Ints) -> bool:
    """Whether a sample of rows shows that the odd clusters identify every term, as do the even.

    Then no one cluster is needed for any term. With more terms than clusters the meat is always
    singular, and this check then saves most of the work.
    """
    n_rows = len(codes)
    sample_size = _SAMPLE_ROWS_PER_TERM * rows.ls.k + _SAMPLE_EXTRA_ROWS

    while sample_size < _MAX_SAMPLE_SHARE * n_rows:
        sample = np.unique(np.random.default_rng(0).integers(n_rows, size=sample_size))
        q = rows.subset(sample).q_matrix()
        is_odd = codes[sample] % 2 == 1

        least_in_odd = np.linalg.eigvalsh(gram(q[:, is_odd]))[0]
        least_in_even = np.linalg.eigvalsh(gram(q[:, ~is_odd]))[0]
        if min(least_in_odd, least_in_even) > _TOLERANCE_MARGIN * rows.ls.leverage_tolerance:
            return True
        sample_size *= _SAMPLE_GROWTH
    return False


def _dominant_clusters(rows: FittedRows, codes: Ints) -> list[int]:
    """Up to `_MAX_REFITS` clusters that hold a large share of the variation along some direction.

    That share is the largest eigenvalue of Q_g'Q_g. A cluster that alone identifies a direction
    holds all of it, less its own share of the absorbed effects that cross clusters.
    """
    # The eigenvalue is at most the sum of the cluster's leverages, and a cheap bound on that sum
    # usually rules every cluster out.
    if np.bincount(codes, _leverage_upper_bound(rows)).max() <= _DOMINANT_SHARE:
        return []

    q = rows.q_matrix()
    total_leverage = np.bincount(codes, leverage(q))
    n_candidates = np.count_nonzero(total_leverage > _DOMINANT_SHARE)
    candidates = np.argsort(-total_leverage)[:n_candidates]

    dominant = []
    for cluster in candidates.tolist():
        q_g = q[:, codes == cluster]

        # Q_g'Q_g and Q_g Q_g' have the same largest eigenvalue, so take the smaller matrix.
        products = gram(q_g) if rows.ls.k < q_g.shape[1] else gram(q_g.T)
        if np.linalg.eigvalsh(products)[-1] > _DOMINANT_SHARE:
            dominant.append(cluster)
        if len(dominant) == _MAX_REFITS:
            break
    return dominant


def _leverage_upper_bound(rows: FittedRows) -> Array:
    """(n,): a bound on q_i'q_i that does not need Q.

    With D the diagonal of the norms of X's columns, ‖R⁻ᵀx_i‖² ≤ ‖D·R⁻¹‖²·‖D⁻¹x_i‖².
    """
    ls = rows.ls
    column_norms = norms(ls.r)
    column_weights = np.zeros(ls.n_columns + 1)  # 0 for y and for collinear columns
    bound = np.empty(rows.columns.n)

    with np.errstate(all="ignore"):
        spectral_norm = np.linalg.norm(ls.r_inverse * column_norms[:, None], 2)
        column_weights[ls.kept] = (spectral_norm / column_norms) ** 2
        for span, x_and_y in rows.columns.blocks():
            np.matmul(np.square(x_and_y.T), column_weights, out=bound[span])
    return bound


def _collinear_directions_without(
    rows: FittedRows, codes: Ints, clusters: list[int]
) -> Array | None:
    """(k, m): the directions that become collinear in a fit without one of these clusters."""
    null_spaces = [np.zeros((rows.ls.k, 0))]
    for cluster in clusters:
        other_rows = np.flatnonzero(codes != cluster)
        refit = least_squares(design_with_fixed_omega(rows).take(other_rows)).ls
        if refit.k < refit.n_columns:
            null_spaces.append(rows.ls.coordinates @ refit.null_space())

    directions = np.hstack(null_spaces)
    return directions / norms(directions) if directions.size else None
