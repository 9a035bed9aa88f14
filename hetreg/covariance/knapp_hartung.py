"""Knapp and Hartung's (2003) covariance, for a meta-regression on few studies.

The classical covariance (X'WX)⁻¹, with w = 1/(v + τ²), takes the estimate of τ² for the truth. This
one treats the same weights as known only up to scale, as WLS does:

    V = s²·(X'WX)⁻¹,    s² = Σw·e²/(n − k),    on n − k df.

s² is not held to be at least 1. That is ``test="knha"`` in R's metafor.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.covariance.covariance import Covariance, OmegaAllowance
from hetreg.covariance.spec import CovarianceSpec
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.solution import Solution


@dataclass(frozen=True)
class KnappHartung(CovarianceSpec):
    """What ``vcov="knapp-hartung"`` names."""

    @property
    def works_with_counts(self) -> bool:
        return True  # so that the refusal below is the one given

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        if not has_additive_variance(solution):
            raise HetregError(
                "vcov='knapp-hartung' needs a fit with variance=AdditiveVariance(...). On other "
                "fits, 'classical' without scale= already estimates the scale, on n - k df."
            )

        ls = solution.ls
        return Covariance(
            basis=ls.basis,
            middle=ls.ssr / ls.df_resid * np.eye(ls.k),
            df=ls.df_resid,
            name="knapp-hartung",
            label="Knapp-Hartung",
            omega_allowance=OmegaAllowance.KNAPP_HARTUNG,
        )


def noise_df(model: FittedModel, covariance: Covariance) -> float:
    """The degrees of freedom of a new row's error variance, in a prediction interval.

    Those of Knapp and Hartung allow for the error in τ², and so serve the noise too.
    """
    if covariance.is_knapp_hartung:
        return covariance.df
    return model.scale_df
