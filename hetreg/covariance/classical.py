"""The classical covariance, which trusts the model Var(e) = σ²Ω.

With the whitened regressors written as QR, (X'Ω⁻¹X)⁻¹ = R⁻¹R⁻ᵀ. So the covariance s²(X'Ω⁻¹X)⁻¹ has
the basis R⁻¹ and the middle s²·I, where s² = SSR/(n − k).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.covariance.covariance import Covariance
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Dependence
from hetreg.estimators.solution import Solution


@dataclass(frozen=True)
class Classical(CovarianceSpec):
    """s²(X'Ω⁻¹X)⁻¹ on n − k df, or on the normal where σ² is known and stands for s².

    After a robust loss, Huber's (1981) variance replaces s².
    """

    @property
    def works_with_counts(self) -> bool:
        return True

    @property
    def is_classical(self) -> bool:
        return True

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        solution.weighting.require_variance_model(
            needed_by="The classical covariance",
            way_out="Use 'HC1', or Cluster('g') if whole clusters were sampled.",
        )

        if solution.m_estimate is None:
            variance = solution.scale
        else:
            variance = solution.m_estimate.classical_variance

        # After a robust loss, this is the regression without its robustness weights.
        ls = solution.linearized.ls
        return Covariance(
            basis=ls.basis,
            middle=variance * np.eye(ls.k),
            df=solution.scale_df,
            name="classical",
            label="classical",
            is_classical=True,
        )
