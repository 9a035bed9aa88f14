"""From a meat to a covariance of the coefficients.

With the whitened regressors X = QR, the score of row i is q_i·e_i: its row of Q times its residual.
The *meat* is an estimate of the covariance of the sum of the scores, and

    V = R⁻¹ · bread · meat · bread · R⁻ᵀ

After least squares the *bread* is (Q'Q)⁻¹, which is the identity. After a robust loss it is the
inverse Hessian of that loss. The product bread·meat·bread is the *middle* of the `Covariance`.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import warn
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first, terms_resting_on
from hetreg.covariance.forms.form import ContrastMoments, QuadraticForm
from hetreg.errors import listing
from hetreg.estimators.solution import Solution
from hetreg.linalg.products import eigenvalue_bound

# Least squares has curvature 1 in every direction. A loss with no more than this is flat there.
_FLAT_CURVATURE = 1e-8

# The sums that make the middle are off by up to this share of its trace: about 50 roundings.
_SUM_ROUNDING = 1e-14

# A residual is off by up to 1e-13 of the norm of y. This is the square of that, for a variance.
_RESID_ROUNDING = 1e-26

# However large y is, a variance above this share of the mean squared residual is not rounding.
_MAX_ROUNDING_SHARE = 1e-12


def sandwich(
    solution: Solution,
    meat: Array,
    *,
    df: float,
    name: str,
    label: str | None = None,
    unidentified: Array | None = None,
    max_rank: int | None = None,
    is_wishart: bool = False,
    form: QuadraticForm | None = None,
) -> Covariance:
    """V = R⁻¹·bread·meat·bread·R⁻ᵀ. A standard error that is 0 to rounding becomes NaN.

    Parameters
    ----------
    meat : (k, k)
        The covariance of Σ q_i·e_i, with any small-sample factor already in it.
    df
        The degrees of freedom for t and F tests.
    name
        A short name, for a column heading.
    label
        The full description, for the notes of a table. By default it is `name`.
    unidentified : (k, m), optional
        Directions of the meat about which the data say nothing. A coefficient that depends on one
        gets a standard error of NaN.
    max_rank
        The most restrictions that the meat can test at once, such as G − 1 for G clusters.
    is_wishart
        Whether the meat is taken for a Wishart matrix on `df`, so that joint tests are Hotelling's.
    form
        The meat's pair weights, from which its coverage is predicted and corrected.
    """
    middle = sandwich_middle(solution, meat, unidentified)
    covariance = Covariance(
        basis=solution.ls.basis,
        middle=middle.matrix,
        df=df,
        name=name,
        label=name if label is None else label,
        unidentified=middle.unidentified,
        max_rank=max_rank,
        is_robust=True,
        is_wishart=is_wishart,
        moments=moments_of_form(solution, form),
    )
    return with_zeros_as_nan(solution, covariance)


class Bread(NamedTuple):
    """The bread of a sandwich, in the orthonormal basis."""

    matrix: Array
    """(k, k)."""
    flat_directions: Array
    """(k, m): the directions in which a robust loss has no curvature, which `matrix` leaves out."""


def bread(solution: Solution) -> Bread:
    """The identity after least squares, and the Hessian's pseudo-inverse after a robust loss."""
    k = solution.ls.k
    if solution.m_estimate is None:
        return Bread(np.eye(k), flat_directions=np.zeros((k, 0)))

    curvatures, vectors = np.linalg.eigh(solution.m_estimate.hessian)
    is_curved = curvatures > _FLAT_CURVATURE
    inverse = (vectors[:, is_curved] / curvatures[is_curved]) @ vectors[:, is_curved].T
    return Bread(inverse, flat_directions=vectors[:, ~is_curved])


def moments_of_form(solution: Solution, form: QuadraticForm | None) -> ContrastMoments | None:
    """A contrast c has the weights w = Q·bread·R⁻ᵀc, so that is what `form` is asked about."""
    if form is None:
        return None
    if solution.m_estimate is None:
        return ContrastMoments(form, solution.ls.basis)
    return ContrastMoments(form, solution.ls.basis @ bread(solution).matrix)


class Middle(NamedTuple):
    """The covariance of the coefficients in the orthonormal basis."""

    matrix: Array
    """(k, k)."""
    unidentified: Array | None
    """(k, m): the directions about whose variance the data say nothing."""


def sandwich_middle(solution: Solution, meat: Array, unidentified: Array | None = None) -> Middle:
    """bread·meat·bread, which is unidentified wherever the meat is or the loss is flat."""
    if solution.m_estimate is None:
        return Middle(meat, unidentified)

    inverse_hessian, flat_directions = bread(solution)
    if flat_directions.size:
        _warn_of_flat_loss(solution, flat_directions)

    directions = flat_directions
    if unidentified is not None:
        directions = np.hstack([flat_directions, inverse_hessian @ unidentified])

    return Middle(inverse_hessian @ meat @ inverse_hessian, directions if directions.size else None)


def _warn_of_flat_loss(solution: Solution, flat_directions: Array) -> None:
    terms = terms_resting_on(solution, flat_directions)
    warn(
        "flat-loss",
        f"The loss is flat in {listing(terms)}, because the rows that identify it are all "
        "treated as outliers. Its sandwich standard error is NaN. Use least squares, with "
        'HC("HC3", df="satterthwaite").',
        terms,
    )


def with_zeros_as_nan(solution: Solution, covariance: Covariance) -> Covariance:
    """The same covariance, with NaN and a warning for a standard error that is 0 to rounding."""
    floor = rounding_floor(solution, covariance.middle)

    if solution.ls.is_perfect:  # the fit has warned of that already
        return covariance
    if eigenvalue_bound(covariance.middle) > floor:  # no direction has so small a variance
        return covariance

    floored = replace(covariance, rounding_floor=floor)
    is_nan = np.isnan(floored.std_errors())
    if is_nan.any():
        was_nan = np.isnan(covariance.std_errors())
        warn_of_zeros(solution, is_nan & ~was_nan, covariance.name)
    return floored


def rounding_floor(solution: Solution, middle: Array) -> float:
    """The variance that rounding alone can leave in a direction of the (k, k) middle.

    One part comes from the middle's own sums, and the other from the rounding of the residuals.
    """
    ls = solution.ls
    from_sums = _SUM_ROUNDING * sum(np.abs(middle.diagonal()).tolist())

    y_sum_of_squares = ls.qty @ ls.qty + ls.ssr
    from_resid = min(_RESID_ROUNDING * y_sum_of_squares, _MAX_ROUNDING_SHARE * ls.ssr / ls.nobs)
    return float(from_sums + from_resid)


def warn_of_zeros(solution: Solution, is_zero: Mask, name: str) -> None:
    """Warn that the covariance called `name` gives these coefficients a standard error of 0."""
    if terms := names_rare_terms_first(solution, is_zero):
        warn(
            "zero-standard-error",
            f"The {name} standard error of {listing(terms)} is 0 to rounding, and is given as NaN. "
            "The rows or clusters behind it are too few, or too alike, to show how it varies.",
            terms,
        )
