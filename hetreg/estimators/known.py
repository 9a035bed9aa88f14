"""Least squares where Ω is known up to scale: OLS, WLS and GLS.

Each is β = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y, for errors with Var(e) = σ²Ω.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

from hetreg.design.design import Design, Source
from hetreg.design.weighting import WeightKind
from hetreg.estimators.estimation import Estimation, Estimator
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares, whiten_by_weights
from hetreg.linalg.lstsq import solve_least_squares
from hetreg.linalg.whitening import Whitening


def weighted_least_squares(source: Source) -> Solution:
    """β = (X'WX)⁻¹X'Wy, for the user's weights W of any kind. Without weights it is OLS."""
    weighting = source.spec.weighting
    if weighting.kind is WeightKind.SAMPLING:
        estimation = Estimation(Estimator.WLS, "sampling weights")
        return replace(_at_mean_weight_of_one(source), estimation=estimation)

    solution = least_squares(source)
    if weighting.kind is WeightKind.FREQUENCY:  # it is OLS on the repeated rows
        return replace(solution, estimation=Estimation(Estimator.OLS, "frequency weights"))
    if source.spec.weights is None:
        return solution
    return replace(solution, estimation=Estimation(Estimator.WLS))


def _at_mean_weight_of_one(source: Source) -> Solution:
    """WLS with the weights divided by their mean, so that no result depends on their units."""
    if isinstance(source, Design):
        assert source.weights is not None
        weights = source.weights / source.weights.max()  # so that their sum cannot overflow
        weights /= weights.mean()
        return least_squares(replace(source, weights=weights))

    # Dask learns the mean in the pass that solves. Dividing the weights divides R by the root.
    solution = least_squares(source)
    assert solution.omega_summary is not None
    mean_weight = solution.omega_summary.total_weight / solution.n_rows

    r_factor = solution.ls.r_factor
    rescaled = replace(r_factor, r=r_factor.r / math.sqrt(mean_weight), r_x_inverse=None)
    whitener = partial(_whiten_by_relative_weights, mean_weight)
    return replace(solution, ls=solve_least_squares(rescaled), whitener=whitener)


def _whiten_by_relative_weights(mean_weight: float, design: Design) -> Whitening:
    assert design.weights is not None
    return Whitening(design.weights / mean_weight)


def generalised_least_squares(design: Design, whitening: Whitening) -> Solution:
    """GLS with the Ω of ``omega=``, which `whitening` holds as weights and a correlation."""
    weighted_design = replace(design, weights=whitening.weights)
    whitener = partial(whiten_by_weights, decorrelation=whitening.decorrelation)
    solution = least_squares(weighted_design, whitener)

    estimation = Estimation(Estimator.GLS, "known omega", omega_is_supplied=True)
    return replace(solution, estimation=estimation)
