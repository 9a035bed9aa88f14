"""A fit's rows and estimator, made ready to be run again on a resample, a part or a new response.

Every design here has only the columns of X that the fit estimated, so that a refit's coefficients
line up with the fit's own.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.design.design import Design
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Fitter, Solution
from hetreg.estimators.solving import least_squares, whiten_by_weights
from hetreg.formula.roles import MatrixRole
from hetreg.linalg.lstsq import EPS


class RefitSetup(NamedTuple):
    """Rows and an estimator, such that ``fitter(design)`` gives the fit's coefficients again."""

    design: Design
    fitter: Fitter


def resampling_setup(solution: Solution, what: str) -> RefitSetup:
    """Independent rows that a bootstrap may resample, and the estimator that it runs on them.

    Variances and robustness weights are estimated anew in each replicate. Under a correlation the
    rows are whitened instead, with Ω held at its estimate. On Dask, the error names `what`.
    """
    rows = solution.all_rows(needed_by=what)
    if solution.replicate_fitter is not None:
        return RefitSetup(design_of_estimated_columns(rows), solution.replicate_fitter)
    return RefitSetup(design_with_fixed_omega(rows), least_squares)


def simulation_setup(solution: Solution, what: str) -> RefitSetup:
    """The rows as they are, and the estimator that repeats the whole fit on a new response."""
    rows = solution.all_rows(needed_by=what)
    design = design_of_estimated_columns(rows)
    if solution.refit is not None:
        return RefitSetup(design, solution.refit)

    # Nothing in Ω was estimated, so every response is whitened as the fit's was.
    whitener = partial(whiten_by_weights, decorrelation=solution.decorrelation)
    weighted_design = replace(design, weights=rows.whitening.weights)
    return RefitSetup(weighted_design, partial(least_squares, whitener=whitener))


def design_with_fixed_omega(rows: FittedRows) -> Design:
    """Independent rows whose weighted least squares is this fit, with Ω held at its estimate.

    If Ω is diagonal, they are the fit's rows with its final weights. Otherwise they are the
    whitened rows, L⁻¹X and L⁻¹y for Ω = LL', with no weights.
    """
    design = design_of_estimated_columns(rows)
    whitening = rows.whitening
    if whitening.decorrelation is None:
        return replace(design, weights=whitening.weights)

    *x_columns, y = whitening.whiten([*design.x.columns, design.y])
    for column in x_columns:
        # Whitening leaves faint traces of a rare level in other rows. A resample without that
        # level would divide by them, where it should find that it has lost rank.
        column[np.abs(column) < EPS * np.abs(column).max()] = 0.0

    x = replace(design.x, columns=x_columns, intercept=False)
    return replace(design, matrices={MatrixRole.REGRESSORS: x}, y=y, offset=None, weights=None)


def design_of_estimated_columns(rows: FittedRows) -> Design:
    """The fit's design without the columns of X that were dropped as collinear."""
    design = rows.design
    spec = design.spec
    new_matrices = {MatrixRole.REGRESSORS: design.x.select_columns(rows.ls.kept)}

    if design.effects is not None and spec.variance_terms is None:
        # A variance model with no formula takes the regressors. One that the effects absorb is
        # dropped from X, but is still a covariate of the variance, which so needs its own matrix.
        variance_terms = replace(spec.regressors, role=MatrixRole.VARIANCE_FORMULA)
        spec = replace(spec, variance_terms=variance_terms)
        new_matrices[MatrixRole.VARIANCE_FORMULA] = design.variance_matrix

    # A refit reads the names of its columns from these, so they must match the new matrices.
    regressor_info = design.design_infos[MatrixRole.REGRESSORS]
    new_infos = {
        role: replace(regressor_info, names=matrix.names) for role, matrix in new_matrices.items()
    }
    return replace(
        design,
        spec=spec,
        matrices={**design.matrices, **new_matrices},
        design_infos={**design.design_infos, **new_infos},
    )
