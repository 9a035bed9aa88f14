"""The error in a REML estimate of τ², where Var(e) = v + τ², as Kenward and Roger need it.

The scale is known, so τ² is the only parameter. With w = 1/(v + τ²), the score is
∂ℓ/∂τ² = (Σw²e² − Σw·(1 − h))/2, and the observed information is minus its derivative.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hetreg.cautions import mention
from hetreg.errors import HetregError
from hetreg.estimators.additive import difference_step
from hetreg.estimators.additive_sums import RowSums
from hetreg.estimators.estimation import OmegaStep, OmegaUncertainty
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.solution import Solution


def tau2_uncertainty(solution: Solution) -> OmegaUncertainty:
    """The derivatives of V and of Ω in θ, which is τ² over its standard error.

    A τ² of 0 is held there, as any parameter on the edge of its range is.
    """
    omega, k = solution.whitener, solution.ls.k
    assert isinstance(omega, ParametricOmega)
    (tau2,) = omega.gamma

    if tau2 == 0:
        mention(
            "few-studies",
            "tau2 is 0, on the edge of its range, so Kenward-Roger takes it for known and corrects "
            'nothing. Use vcov="knapp-hartung".',
        )
        return OmegaUncertainty(np.array([math.nan]), math.inf, np.zeros((0, k, k)))

    rows = solution.all_rows(needed_by="AdditiveVariance")
    step = difference_step(rows.design, tau2)
    sums = RowSums(rows.design, restricted=True)
    below, above = sums(tau2 - step), sums(tau2 + step)

    score_below = (below.squares - below.trace) / 2
    score_above = (above.squares - above.trace) / 2
    information = (score_below - score_above) / (2 * step)
    if not (solution.converged and information > 0):
        raise HetregError(
            "vcov='kenward-roger' needs a clear maximum of the likelihood, and tau2 has none. Use "
            "vcov='knapp-hartung'."
        )
    std_error = 1 / math.sqrt(information)

    # ∂V/∂τ² = V·X'W²X·V, which is Q'WQ in the basis where V is the identity.
    q = rows.q_matrix()
    cov_derivative = std_error * (q * rows.whitening.weights) @ q.T

    omega_step = OmegaStep(
        below=replace(omega, gamma=omega.gamma - step),
        above=replace(omega, gamma=omega.gamma + step),
        width=2 * step / std_error,
    )
    return OmegaUncertainty(np.array([std_error]), math.inf, cov_derivative[None], (omega_step,))
