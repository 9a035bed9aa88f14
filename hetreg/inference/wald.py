"""Wald tests under any covariance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_choice
from hetreg.covariance.core import Covariance
from hetreg.errors import HetregError, count_of
from hetreg.estimators.solution import Solution
from hetreg.inference.describe import fit_notes
from hetreg.inference.outcome import HypothesisTest, chi2_test, f_test
from hetreg.inference.restrictions import Restrictions
from hetreg.linalg.triangular import cholesky_factor, solve_upper


def wald(
    solution: Solution, covariance: Covariance, null: Restrictions, test: str
) -> HypothesisTest:
    """(Rb − q)'(R V R')⁻¹(Rb − q), as χ² or divided by the number of restrictions as F."""
    test, size = check_choice(test, "test", ["F", "chi2"]), len(null.matrix)
    directions, lengths = covariance.directions(null.matrix)
    if covariance.is_unidentified(directions).any():
        raise HetregError(
            f"The hypothesis involves a coefficient whose {covariance.name} standard error is NaN. "
            "Leave that term out, or drop the rows that the warning named."
        )
    coordinates, middle = _in_own_frame(directions, covariance.middle)
    floor = 1e-13 * np.trace(covariance.middle)
    firm = cholesky_factor(middle - floor * np.eye(size)) is not None
    rank = size if firm else min(int(np.sum(np.linalg.eigvalsh(middle) > floor)), size - 1)
    rank = min(rank, covariance.max_rank or size)
    if rank < size or (root := cholesky_factor(middle)) is None:
        raise HetregError(
            f"The covariance ({covariance.label}) has rank {rank} for these "
            f"{count_of(size, 'restriction')}, so they cannot be tested together. Test fewer, or "
            + (
                "raise nu."
                if covariance.is_wishart
                else f"use more {covariance.dependence.score_units}."
            )
        )
    estimates = null.matrix @ solution.ls.params
    with np.errstate(over="ignore", invalid="ignore"):
        gaps = np.linalg.solve(coordinates, (estimates - null.values) / lengths)
        gaps = solve_upper(root, gaps, transposed=True)
        statistic = float(np.nan_to_num(gaps @ gaps, nan=np.inf))
    method = f"Wald test ({covariance.label})"
    notes = (f"Null: {null.text}", *fit_notes(solution))
    if test == "chi2":
        result = chi2_test(method, statistic, size, notes)
    else:
        factor, df = covariance.f_reference(null.matrix)
        if not df > 0:
            raise HetregError(
                f"There are too few effective clusters or rows to test {size} restrictions "
                "together with Satterthwaite df. Test fewer."
            )
        result = f_test(method, factor * statistic / size, size, df, notes)
    replicates = covariance.replicates
    if replicates is None or replicates.inference == "t":
        return result
    if size > 1:
        note = "A joint test uses the bootstrap's covariance matrix, not its quantiles"
        return replace(result, notes=(*notes, note))
    row = null.matrix[0]
    p = replicates.infer(estimates[0], replicates.along(row), row, None, null.values[0])[0]
    return replace(result, p_value=p)


def _in_own_frame(directions: Array, middle: Array) -> tuple[Array, Array]:
    """Both in an orthonormal frame for the directions, where the rank test is free of units."""
    # The last terms of a fit, such as all its slopes, span axes of the basis.
    if len(axes := np.flatnonzero(directions.any(axis=0))) == len(directions):
        return directions[:, axes], middle[np.ix_(axes, axes)]
    frame, triangle = np.linalg.qr(directions.T)
    return triangle.T, frame.T @ middle @ frame


def slopes_test(solution: Solution, covariance: Covariance) -> HypothesisTest | str:
    """The F test that every slope is 0, or why there is none."""
    slopes = np.eye(solution.ls.k)[int(solution.intercept) :]
    if not len(slopes):
        return ""
    try:
        return wald(solution, covariance, Restrictions(slopes, np.zeros(len(slopes)), ""), "F")
    except HetregError:
        return "no F test: this covariance cannot test all the slopes together"
