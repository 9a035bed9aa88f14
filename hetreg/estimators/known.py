"""Least squares with Ω known: OLS, WLS and GLS."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from hetreg.design.design import Design, Source
from hetreg.estimators.solution import (
    Estimation,
    Estimator,
    Solution,
    least_squares,
    whiten_by_weights,
)
from hetreg.linalg.whitening import Whitening


def weighted_least_squares(source: Source) -> Solution:
    solution = least_squares(source)
    return (
        solution
        if source.spec.weights is None
        else replace(solution, estimation=Estimation(Estimator.WLS))
    )


def generalised_least_squares(design: Design, whitening: Whitening) -> Solution:
    weigh = partial(whiten_by_weights, decorrelation=whitening.decorrelation)
    solution = least_squares(replace(design, weights=whitening.weights), weigh)
    return replace(
        solution, estimation=Estimation(Estimator.GLS, "known omega", omega_is_supplied=True)
    )
