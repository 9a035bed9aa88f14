"""The quiet cautions that the residuals give about the model itself."""

from __future__ import annotations

from hetreg.covariance.covariance import Covariance
from hetreg.estimators.solution import Solution
from hetreg.inference.few_studies import mention_few_studies
from hetreg.inference.heterogeneity import mention_heterogeneity
from hetreg.inference.lagged_response import mention_nickell_bias
from hetreg.inference.noisy_correlation import mention_noisy_correlation
from hetreg.inference.noisy_weights import mention_noisy_weights
from hetreg.inference.persistent_shocks import mention_persistent_shocks
from hetreg.inference.skewed_errors import mention_skewed_errors
from hetreg.inference.wrong_variance import mention_wrong_variance


def mention_model_doubts(solution: Solution, covariance: Covariance) -> None:
    """Mention where the estimator, or its pairing with this covariance, is in doubt."""
    mention_heterogeneity(solution, covariance)
    if solution.ls.k == 0 or solution.ls.is_perfect:
        return

    mention_few_studies(solution, covariance)
    mention_noisy_weights(solution, covariance)
    mention_noisy_correlation(solution, covariance)
    mention_wrong_variance(solution, covariance)
    mention_skewed_errors(solution, covariance)
    mention_nickell_bias(solution, covariance)
    mention_persistent_shocks(solution, covariance)
