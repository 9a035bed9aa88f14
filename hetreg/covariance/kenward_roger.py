"""Kenward and Roger's (1997) covariance and tests, for a small sample fitted by REML.

The errors have the covariance Σ = σ²Ω. When it is estimated, the classical V = (X'Σ⁻¹X)⁻¹ is too
small twice over. The noise in Σ adds to the variance of the coefficients, and it also biases the
estimate of V downwards by as much. With Σ_i the derivative of Σ in its parameter θ_i, Z = Σ⁻¹X,
P_i = Z'Σ_iZ, and W the inverse of the observed information, the adjusted covariance is

    V_A = V + 2·V·[sum over i and j of W_ij·(Z'Σ_iΣ⁻¹Σ_jZ − P_i·V·P_j)]·V

This is the first-order form. It leaves out the second derivatives of Σ, and so does not depend on
how Σ is parametrised. R's mmrm calls it "Kenward-Roger-Linear".

Two choices make it simpler. `estimators/information.py` gives combinations θ_j of the parameters
for which W is the identity. And with Ω = LL', X is recoded so that L⁻¹X is an orthonormal Q, which
makes V = σ²I and Z proportional to L⁻ᵀQ. Then, with Ω_j the derivative of Ω and D_j = L⁻¹Ω_jL⁻ᵀ,

    V_A = σ²·(I + 2·[sum over j of Q'D_j·(I − QQ')·D_jQ])

σ² itself adds nothing, since a change of scale has D_jQ in the span of Q.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.covariance.classical import Classical
from hetreg.covariance.classical_satterthwaite import DeltaMethodDf, omega_uncertainty
from hetreg.covariance.covariance import Covariance, FReference, OmegaAllowance, hotelling
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.additive_information import tau2_uncertainty
from hetreg.estimators.estimation import OmegaStep
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.limits import check_copies
from hetreg.linalg.omega_products import times_omega, whiten_transposed

# Q, L⁻ᵀQ, its products with Ω on either side of the estimate, D_jQ and its residuals are each as
# large as X.
_COPIES_OF_X = 6

# The paper takes the mean of the Wald F to be 1/(1 − A₂/q). Past this A₂/q, which is about 2.4 df,
# that is so near infinite that λ and m swing wildly, and may turn negative.
_MAX_STABLE_A2_OVER_Q = 0.85

# A₁ and A₂ come from numerical derivatives, which on the smallest samples are good to this share.
_MOMENT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class KenwardRoger(CovarianceSpec):
    """What ``vcov="kenward-roger"`` names."""

    @property
    def spelling(self) -> str:
        return '"kenward-roger"'

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        _require_reml(solution)
        if has_additive_variance(solution):
            uncertainty = tau2_uncertainty(solution)
        else:
            uncertainty = omega_uncertainty(solution, needed_by="vcov='kenward-roger'")
        assert uncertainty.cov_derivatives is not None

        rows = solution.all_rows(needed_by="vcov='kenward-roger'")
        classical = Classical().compute(solution, dependence)
        return replace(
            classical,
            middle=solution.scale * inflation(rows, uncertainty.omega_steps),
            name="kenward-roger",
            label="Kenward-Roger",
            contrast_df=KenwardRogerDf(uncertainty.cov_derivatives, classical.basis),
            is_classical=False,
            omega_allowance=OmegaAllowance.KENWARD_ROGER,
        )


def inflation(rows: FittedRows, omega_steps: tuple[OmegaStep, ...]) -> Array:
    """(k, k): V_A/σ² = I + 2·[sum over j of Q'D_j·(I − QQ')·D_jQ], in the basis Q.

    Arrays of n rows are held transposed. Any absorbed fixed effects count as further columns of Q
    in I − QQ'.
    """
    check_copies(_COPIES_OF_X, rows.ls.n, rows.ls.k, "vcov='kenward-roger'")
    q = rows.q_matrix()
    z = whiten_transposed(rows.whitening, q)  # L⁻ᵀQ

    noise = np.zeros((rows.ls.k, rows.ls.k))
    for step in omega_steps:
        # Ω_j·z, by a central difference.
        above = times_omega(step.above(rows.design), z)
        below = times_omega(step.below(rows.design), z)
        derivative_times_z = (above - below) / step.width

        d_times_q = rows.whitening.whiten(list(derivative_times_z))
        residuals = rows.residualize(d_times_q, q)  # (I − QQ')·D_jQ
        noise += residuals @ residuals.T
    return np.eye(rows.ls.k) + 2 * noise


class KenwardRogerDf(DeltaMethodDf):
    """One contrast has Satterthwaite's df. Several together have Kenward and Roger's F."""

    def joint(self, contrasts: Array) -> FReference:
        """The scale λ and the df m for a joint test of the rows of a (q, k) array."""
        frame, _ = np.linalg.qr((contrasts @ self.basis).T)
        derivatives = frame.T @ self.cov_derivatives @ frame

        a1 = np.sum(np.trace(derivatives, axis1=1, axis2=2) ** 2)
        a2 = np.sum(derivatives**2)
        return scaled_f(float(a1), float(a2), q=len(contrasts))


def scaled_f(a1: float, a2: float, q: int) -> FReference:
    """The λ and m for which λ times the Wald F has the mean and the variance of F(q, m).

    Here the symbols are the paper's, and q is the number of restrictions. Let S_j be the derivative
    in θ_j of their classical covariance, in a basis where that is the identity. Then A₁ is the sum
    over j of tr(S_j)², and A₂ is that of tr(S_j²).
    """
    if a2 == 0:
        return FReference(scale=1.0, df=math.inf)
    if q == 1:  # the formulas come to Satterthwaite's df
        return FReference(scale=1.0, df=2 / a2)
    if a2 / q <= _MAX_STABLE_A2_OVER_Q:
        return _matching_moments(a1, a2, q)

    # For a balanced ANOVA and for Hotelling's T², the formulas come to the exact F on any df. But
    # here they would get to it by dividing one rounding error by another.
    if math.isclose(a1 / a2, q, rel_tol=_MOMENT_TOLERANCE):
        return FReference(scale=1.0, df=2 * q / a2)
    if math.isclose(a1 / a2, 2 / (q + 1), rel_tol=_MOMENT_TOLERANCE):
        return hotelling(df=q * (q + 1) / a2, n_restrictions=q)

    too_few_df = (
        f"The error model leaves too few df for Kenward and Roger's F test of {q:,} restrictions "
        "together"
    )
    way_out = "Test fewer, or use a simpler error model."

    reference = _matching_moments(a1, a2, q)
    if not (0 < reference.scale <= 1 and reference.df > 0):
        raise HetregError(f"{too_few_df}. {way_out}")
    mention("collapsed-df", f"{too_few_df}, so its p-value means little. {way_out}")
    return reference


def _matching_moments(a1: float, a2: float, q: int) -> FReference:
    """The paper's formulas for λ and m. `mean` and `variance` are its E* and V*."""
    b = (a1 + 6 * a2) / (2 * q)
    g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
    c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))

    with np.errstate(all="ignore"):  # on just 4 df the variance is infinite, and m is still right
        mean = np.float64(1) / (1 - a2 / q)
        variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        rho = variance / (2 * mean**2)

        df = 4 + (q + 2) / (q * rho - 1)
        return FReference(scale=float(df / (mean * (df - 2))), df=float(df))


def kenward_roger_advice(solution: Solution) -> str:
    """The arguments that give this covariance, for a fit that estimates Ω."""
    if solution.estimation.method == "reml":
        return 'vcov="kenward-roger"'
    return 'method="reml" with vcov="kenward-roger"'


def _require_reml(solution: Solution) -> None:
    method = solution.estimation.method
    if method is None:
        raise HetregError(
            "vcov='kenward-roger' needs a variance= or correlation= that is estimated by "
            "method='reml', and this fit estimates neither. Its classical errors need no such "
            "correction. For robust errors in a small sample, use SmallSample('HC3')."
        )
    if method != "reml":
        raise HetregError(
            f"vcov='kenward-roger' needs a fit by method='reml', and this one is by {method!r}. "
            "Fit it again with method='reml'."
        )
