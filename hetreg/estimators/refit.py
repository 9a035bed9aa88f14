"""A fit's rows made independent, ready to be resampled, split or simulated."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from hetreg.design.design import Design
from hetreg.estimators.part import Part
from hetreg.estimators.solution import Estimator, Solution, least_squares, prior
from hetreg.linalg.lstsq import EPS


def estimated_columns(part: Part) -> Design:
    design, plan = part.design, part.design.plan
    changed = {"formula": design.x.only(part.ls.kept)}
    if design.effects and plan.spread is None:
        # A regressor that the effects absorb is still a covariate of the variance.
        plan = replace(plan, spread=replace(plan.regressors, role="variance formula"))
        changed["variance formula"] = design.spread
    # A refit reads its names from the recipe, which so must lose the collinear columns too.
    recipes = {
        role: replace(design.recipes["formula"], names=x.names) for role, x in changed.items()
    }
    return replace(
        design,
        plan=plan,
        matrices={**design.matrices, **changed},
        recipes={**design.recipes, **recipes},
    )


def fixed_design(part: Part) -> Design:
    """Rows whose plain weighted least squares is this fit, with Ω held at its estimate."""
    design, whitening = estimated_columns(part), part.whitening
    if whitening.decorrelation is None:
        return replace(design, weights=whitening.weights)
    *columns, y = whitening.columns([*design.x.columns, design.y], False).dense()
    for column in columns:
        # Whitening leaves faint traces of a rare level in other rows. A resample without that
        # level would divide by them, where it should find that it has lost rank.
        column[np.abs(column) < EPS * np.abs(column).max()] = 0.0
    matrices = {"formula": replace(design.x, columns=columns, intercept=False)}
    return replace(design, matrices=matrices, y=y, offset=None, weights=None)


def refitting(solution: Solution, what: str) -> tuple[Design, Estimator]:
    """The rows, and the estimator that a replicate runs on them."""
    part = solution.local(what)
    if solution.reweighing:
        return estimated_columns(part), solution.reweighing
    return fixed_design(part), least_squares


def repeating(solution: Solution, what: str) -> tuple[Design, Estimator]:
    """The rows as they are, and the estimator that repeats the whole fit on a new response."""
    part = solution.local(what)
    if solution.rerun:
        return estimated_columns(part), solution.rerun
    weigh = partial(prior, decorrelation=solution.decorrelation)
    design = replace(estimated_columns(part), weights=part.whitening.weights)
    return design, partial(least_squares, weigh=weigh)
