"""A fit's rows made independent, ready to be resampled, split or simulated."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hetreg.design.design import Design
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Fitter, Solution, least_squares, whiten_by_weights
from hetreg.formula.roles import MatrixRole
from hetreg.linalg.lstsq import EPS


def estimated_columns(part: FittedRows) -> Design:
    design, plan = part.design, part.design.spec
    changed = {MatrixRole.REGRESSORS: design.x.only(part.ls.kept)}
    if design.effects and plan.variance_terms is None:
        # A regressor that the effects absorb is still a covariate of the variance.
        plan = replace(
            plan, variance_terms=replace(plan.regressors, role=MatrixRole.VARIANCE_FORMULA)
        )
        changed[MatrixRole.VARIANCE_FORMULA] = design.variance_matrix
    # A refit reads its names from the recipe, which so must lose the collinear columns too.
    recipes = {
        role: replace(design.design_infos[MatrixRole.REGRESSORS], names=x.names)
        for role, x in changed.items()
    }
    return replace(
        design,
        spec=plan,
        matrices={**design.matrices, **changed},
        design_infos={**design.design_infos, **recipes},
    )


def fixed_design(part: FittedRows) -> Design:
    """Rows whose plain weighted least squares is this fit, with Ω held at its estimate."""
    design, whitening = estimated_columns(part), part.whitening
    if whitening.decorrelation is None:
        return replace(design, weights=whitening.weights)
    *columns, y = whitening.columns([*design.x.columns, design.y], False).dense()
    for column in columns:
        # Whitening leaves faint traces of a rare level in other rows. A resample without that
        # level would divide by them, where it should find that it has lost rank.
        column[np.abs(column) < EPS * np.abs(column).max()] = 0.0
    matrices = {MatrixRole.REGRESSORS: replace(design.x, columns=columns, intercept=False)}
    return replace(design, matrices=matrices, y=y, offset=None, weights=None)


def resampling_setup(solution: Solution, what: str) -> tuple[Design, Fitter]:
    """The rows, and the estimator that a replicate runs on them."""
    part = solution.all_rows(what)
    if solution.replicate_fitter:
        return estimated_columns(part), solution.replicate_fitter
    return fixed_design(part), least_squares


def simulation_setup(solution: Solution, what: str) -> tuple[Design, Fitter]:
    """The rows as they are, and the estimator that repeats the whole fit on a new response."""
    part = solution.all_rows(what)
    if solution.refit:
        return estimated_columns(part), solution.refit
    weigh = partial(whiten_by_weights, decorrelation=solution.decorrelation)
    design = replace(estimated_columns(part), weights=part.whitening.weights)
    return design, partial(least_squares, weigh=weigh)
