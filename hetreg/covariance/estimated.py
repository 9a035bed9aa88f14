"""The classical covariance, with Satterthwaite's df for the error in an estimated Ω."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.classical import Classical
from hetreg.covariance.core import Covariance, CovarianceSpec
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution


@dataclass(frozen=True)
class Estimated(CovarianceSpec):
    """``vcov="satterthwaite"``."""

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        if solution.estimation.method not in ("ml", "reml"):
            raise HetregError(
                "vcov='satterthwaite' needs a variance or correlation that is estimated by "
                "method='reml' or 'ml'. For robust errors with such df on any fit, use "
                "HC('HC3', df='satterthwaite') or Cluster(by, 'CR2')."
            )
        found = solution.uncertainty
        if found is None or found.cov_derivatives is None:
            raise HetregError(
                "vcov='satterthwaite' needs a clear maximum of the likelihood, and this fit has "
                "none. Use a simpler structure, or another covariance."
            )
        return replace(
            Classical().compute(solution, dependence),
            name="satterthwaite",
            is_classical=False,
            label="classical, Satterthwaite df",
            contrast_df=_FromInformation(found.cov_derivatives),
        )


@dataclass(frozen=True, eq=False)
class _FromInformation:
    moves: Array

    def df(self, contrasts: Array) -> float:
        """2(c'Vc)² over the variance of c'Vc."""
        with np.errstate(divide="ignore"):
            return float(2 / np.sum((self.moves @ contrasts[0] @ contrasts[0]) ** 2))

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """As lmerTest: the F whose mean is that of the principal components' squared t."""
        axes = np.linalg.svd(contrasts, full_matrices=False)[2]
        dfs = np.array([self.df(axis[None]) for axis in axes])
        if dfs.min() <= 2:  # an F then has no mean
            return 1.0, float(dfs.mean()) if np.ptp(dfs) < 1e-4 else 2.0
        return 1.0, float(2 + 1 / np.mean(1 / (dfs - 2)))
