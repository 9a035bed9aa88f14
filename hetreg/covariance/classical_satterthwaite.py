"""The classical covariance V, with Satterthwaite's df for the error in an estimated Ω.

After ML or REML, V = s²(X'Ω⁻¹X)⁻¹ is a function of the estimates θ of σ² and of Ω's parameters.
The delta method gives the variance of c'Vc for a contrast c, and the df are those of the scaled χ²
that has the same mean and variance. The tests check them against R's lmerTest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.classical import Classical
from hetreg.covariance.covariance import Covariance, FReference, OmegaAllowance
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.estimation import OmegaUncertainty
from hetreg.estimators.simpler import simpler_model
from hetreg.estimators.solution import Solution

# The df come from a numerical Hessian, so those that differ by less than this count as equal.
_EQUAL_DF_TOLERANCE = 1e-4


@dataclass(frozen=True)
class ClassicalSatterthwaite(CovarianceSpec):
    """What ``vcov="satterthwaite"`` names: classical standard errors, each on df of its own."""

    @property
    def spelling(self) -> str:
        return '"satterthwaite"'

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        if has_additive_variance(solution):
            raise HetregError(
                "vcov='satterthwaite' does not work with AdditiveVariance, whose tau2 is often at "
                "or near its bound of 0. Use vcov='knapp-hartung'."
            )
        if solution.estimation.method not in ("ml", "reml"):
            raise HetregError(
                "vcov='satterthwaite' needs a variance or correlation that is estimated by "
                "method='reml' or 'ml'. For robust errors with such df on any fit, use "
                "HC('HC3', df='satterthwaite') or Cluster(by, 'CR2')."
            )

        uncertainty = omega_uncertainty(solution, needed_by="vcov='satterthwaite'")
        assert uncertainty.cov_derivatives is not None

        classical = Classical().compute(solution, dependence)
        return replace(
            classical,
            name="satterthwaite",
            label="classical, Satterthwaite df",
            contrast_df=DeltaMethodDf(uncertainty.cov_derivatives, classical.basis),
            is_classical=False,
            omega_allowance=OmegaAllowance.SATTERTHWAITE,
        )


def omega_uncertainty(solution: Solution, *, needed_by: str) -> OmegaUncertainty:
    """The sampling error in Ω after ML or REML, or an error if the fit has no information."""
    if solution.uncertainty is not None:
        return solution.uncertainty

    needs = f"{needed_by} needs a clear maximum of the likelihood"
    for caution in solution.cautions:
        if caution.code == "not-converged":  # it has the cause, and what to try
            raise HetregError(f"{needs}. {caution}")
    raise HetregError(
        f"{needs}, and this fit has none. Use another covariance, or try "
        f"{simpler_model(solution.whitener)}."
    )


def satterthwaite_df(contrast: Array, cov_derivatives: Array) -> float:
    """Degrees of freedom for c'β when Ω is estimated.

    df = 2(c'Vc)² / Var(c'Vc), where the variance is by the delta method. They are infinite if c'Vc
    does not depend on θ.

    Parameters
    ----------
    contrast : (k,)
        c, of unit length, in the basis where V is the identity. So c'Vc = 1.
    cov_derivatives : (m, k, k)
        ∂V/∂θ_j, for m parameters θ that are uncorrelated and have unit variance.
    """
    gradient = cov_derivatives @ contrast @ contrast
    with np.errstate(divide="ignore"):
        return float(2 / np.sum(gradient**2))


@dataclass(frozen=True, eq=False)
class DeltaMethodDf:
    """`satterthwaite_df` for any contrasts of one fit."""

    cov_derivatives: Array
    basis: Array
    """(k, k): R⁻¹, which takes a contrast to the basis where V is the identity."""

    def dfs(self, contrasts: Array | None) -> Array:
        """The df of each row of a (q, k) array, or of each coefficient."""
        directions, _ = unit_rows(self.basis if contrasts is None else contrasts @ self.basis)
        return np.array([satterthwaite_df(c, self.cov_derivatives) for c in directions])

    def joint(self, contrasts: Array) -> FReference:
        """The denominator df for a joint test of (q, k) contrasts, as in lmerTest's `contest`.

        The Wald F is the mean of the squared t of the q principal components, each on df ν_j of
        its own. F(q, ν) has the same mean if 1/(ν − 2) is the mean of 1/(ν_j − 2).
        """
        _, _, components = np.linalg.svd(contrasts @ self.basis, full_matrices=False)
        dfs = np.array([satterthwaite_df(c, self.cov_derivatives) for c in components])

        if dfs.min() <= 2:  # the F then has no mean to match
            are_equal = np.ptp(dfs) < _EQUAL_DF_TOLERANCE
            df = float(dfs.mean()) if are_equal else 2.0
        else:
            df = float(2 + 1 / np.mean(1 / (dfs - 2)))
        return FReference(scale=1.0, df=df)
