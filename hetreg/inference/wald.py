"""Wald tests of the linear restrictions Rβ = q, under any covariance.

With b the k estimates and V their covariance, the statistic for m restrictions is

    W = (Rb − q)'(R V R')⁻¹(Rb − q).

A `Covariance` holds V as basis·middle·basis', where the middle is free of the regressors' units.
W is worked out from those factors and R V R' is never formed, so the test keeps the fit's accuracy.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, get_args

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_choice
from hetreg.covariance.corrected_tests import covariance_for_test
from hetreg.covariance.covariance import Covariance
from hetreg.errors import HetregError, count_of
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference.describe import fit_notes
from hetreg.inference.naming import covariance_phrase
from hetreg.inference.outcome import HypothesisTest, chi2_test, f_test, null_note
from hetreg.inference.restrictions import Restrictions
from hetreg.linalg.triangular import cholesky_factor, solve_upper
from hetreg.options import WaldForm
from hetreg.tables.names import Phrase

JOINT_BOOTSTRAP_NOTE = "A joint test uses the bootstrap's covariance matrix, not its quantiles"
"""What is said of a test for which `ignores_bootstrap_quantiles` is true."""

NO_SLOPES_TEST = "no F test: this covariance cannot test all the slopes together"

# An eigenvalue under this share of the middle's trace counts as 0. It is some hundreds of times the
# machine epsilon, which leaves room for the rounding of the sums that made the middle.
_RANK_TOLERANCE = 1e-13


def wald(
    model: FittedModel, covariance: Covariance, null: Restrictions, test: WaldForm
) -> HypothesisTest:
    """The Wald test of `null`, in the form that `test` names.

    The χ² form refers W to χ²(m). The F form refers W/m to F(m, df), where the covariance gives
    the df, and may scale the statistic as Hotelling's T² requires. Under a bootstrap that infers
    from its quantiles, the p-value of a single restriction comes from the replicates.
    """
    form = check_choice(test, "test", get_args(WaldForm))
    n_restrictions = len(null.matrix)
    estimates = null.matrix @ model.ls.params
    covariance = covariance_for_test(covariance, null.matrix)
    statistic = _wald_statistic(covariance, null, estimates)

    method = Phrase.of("Wald test (", covariance_phrase(covariance), ")")
    notes = (null_note(null.text), *fit_notes(model))
    if ignores_bootstrap_quantiles(covariance, n_restrictions):
        notes = (*notes, JOINT_BOOTSTRAP_NOTE)

    if form == "chi2":
        result = chi2_test(method, statistic, n_restrictions, notes)
    else:
        factor, df_denom = covariance.f_reference(null.matrix)
        if not df_denom > 0:  # or is NaN
            raise HetregError(
                f"There are too few effective clusters or rows to test {n_restrictions} "
                "restrictions together with Satterthwaite df. Test fewer."
            )
        f_statistic = factor * statistic / n_restrictions
        result = f_test(method, f_statistic, n_restrictions, df_denom, notes)

    replicates = covariance.replicates
    if replicates is None or replicates.inference == "t" or n_restrictions > 1:
        return result

    contrast = null.matrix[0]
    draws = replicates.contrast_draws(contrast)
    p_value, _, _ = replicates.p_value_and_interval(
        estimates[0], draws, contrast, None, null.values[0]
    )
    return replace(result, p_value=p_value)


def ignores_bootstrap_quantiles(covariance: Covariance, n_restrictions: int) -> bool:
    """Whether the user chose a bootstrap's quantiles, which a joint test has no way to use."""
    replicates = covariance.replicates
    return replicates is not None and replicates.uses_quantiles and n_restrictions > 1


def slopes_test(model: FittedModel, covariance: Covariance) -> HypothesisTest | str:
    """The F test that every slope is 0, or else what a summary prints in its place.

    That text is empty if the fit has no slopes.
    """
    slopes = np.eye(model.ls.k)
    if model.intercept:
        slopes = slopes[1:]
    if len(slopes) == 0:
        return ""

    try:
        return wald(model, covariance, Restrictions(slopes, np.zeros(len(slopes)), ""), "F")
    except HetregError:
        return NO_SLOPES_TEST


def _wald_statistic(covariance: Covariance, null: Restrictions, estimates: Array) -> float:
    """W = (Rb − q)'(R V R')⁻¹(Rb − q), where `estimates` is Rb, of shape (m,).

    Write R·basis = diag(lengths)·C·F', where F has m orthonormal columns and C is m×m, and let
    F'·middle·F = U'U. Then W = z'z, for z = U'⁻¹·C⁻¹·(Rb − q)/lengths.
    """
    directions, lengths = covariance.directions(null.matrix)
    if covariance.is_unidentified(directions).any():
        raise HetregError(
            f"The hypothesis involves a coefficient whose {covariance.name} standard error is NaN. "
            "Leave that term out, or drop the rows that the warning named."
        )

    in_frame = _in_orthonormal_frame(directions, covariance.middle)
    upper = _full_rank_cholesky(in_frame.middle, covariance)

    # A null value that is far enough off overflows, and then W is infinite.
    with np.errstate(over="ignore", invalid="ignore"):
        departures = np.linalg.solve(in_frame.coordinates, (estimates - null.values) / lengths)
        z = solve_upper(upper, departures, transposed=True)
        return float(np.nan_to_num(z @ z, nan=np.inf))


class _InFrame(NamedTuple):
    """m directions and the middle, in terms of an orthonormal frame F for those directions."""

    coordinates: Array
    """(m, m): C, for which the directions are the rows of C·F'."""
    middle: Array
    """(m, m): F'·middle·F. Its rank does not depend on how the restrictions were scaled."""


def _in_orthonormal_frame(directions: Array, middle: Array) -> _InFrame:
    """`directions` is (m, k), with rows of unit length, and `middle` is (k, k)."""
    # The last terms of a fit, such as all its slopes, span axes of the basis. Those axes are then
    # the frame, exactly and with no factorisation.
    axes = np.flatnonzero(directions.any(axis=0))
    if len(axes) == len(directions):
        return _InFrame(directions[:, axes], middle[np.ix_(axes, axes)])

    frame, triangle = np.linalg.qr(directions.T)
    return _InFrame(triangle.T, frame.T @ middle @ frame)


def _full_rank_cholesky(restricted_middle: Array, covariance: Covariance) -> Array:
    """The upper triangular U with U'U = `restricted_middle`. Refuses one that is singular."""
    n_restrictions = len(restricted_middle)
    floor = _RANK_TOLERANCE * np.trace(covariance.middle)

    # This factor exists just when every eigenvalue is above the floor, and it costs less than they.
    if cholesky_factor(restricted_middle - floor * np.eye(n_restrictions)) is not None:
        rank = n_restrictions
    else:
        n_above_floor = int(np.sum(np.linalg.eigvalsh(restricted_middle) > floor))
        rank = min(n_above_floor, n_restrictions - 1)
    if covariance.max_rank:
        rank = min(rank, covariance.max_rank)

    upper = cholesky_factor(restricted_middle) if rank == n_restrictions else None
    if upper is None:
        units = covariance.dependence.score_units
        remedy = "raise nu" if covariance.is_wishart else f"use more {units}"
        raise HetregError(
            f"The covariance ({covariance.label}) has rank {rank} for these "
            f"{count_of(n_restrictions, 'restriction')}, so they cannot be tested together. "
            f"Test fewer, or {remedy}."
        )
    return upper
