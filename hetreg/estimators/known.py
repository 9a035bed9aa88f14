"""Least squares where Ω is known up to scale: OLS, WLS and GLS.

Each is β = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y, for errors with Var(e) = σ²Ω.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

from hetreg.design.design import Design, Source
from hetreg.estimators.solution import Estimation, Estimator, Solution
from hetreg.estimators.solving import least_squares, whiten_by_weights
from hetreg.linalg.whitening import Whitening


def weighted_least_squares(source: Source) -> Solution:
    """WLS, with Ω = diag(1/w) for the user's weights w. Without weights it is OLS."""
    solution = least_squares(source)
    if source.spec.weights is None:
        return solution
    return replace(solution, estimation=Estimation(Estimator.WLS))


def generalised_least_squares(design: Design, whitening: Whitening) -> Solution:
    """GLS with the Ω of ``omega=``, which `whitening` holds as weights and a correlation."""
    weighted_design = replace(design, weights=whitening.weights)
    whitener = partial(whiten_by_weights, decorrelation=whitening.decorrelation)
    solution = least_squares(weighted_design, whitener)

    estimation = Estimation(Estimator.GLS, "known omega", omega_is_supplied=True)
    return replace(solution, estimation=estimation)
