"""Least squares with Ω known: OLS, WLS and GLS."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from hetreg.design.design import Design, Source
from hetreg.estimators.solution import Solution, Structure, least_squares, prior
from hetreg.linalg.whitening import Whitening

OMEGA = "known omega"


def weighted(source: Source) -> Solution:
    solution = least_squares(source)
    return (
        solution if source.plan.weights is None else replace(solution, structure=Structure("WLS"))
    )


def generalised(design: Design, whitening: Whitening) -> Solution:
    weigh = partial(prior, decorrelation=whitening.decorrelation)
    solution = least_squares(replace(design, weights=whitening.weights), weigh)
    return replace(solution, structure=Structure("GLS", OMEGA))
