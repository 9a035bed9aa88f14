"""The caution that classical intervals after `AdditiveVariance` take τ² for known.

With equal v and a τ² well above 0, a coefficient over its classical standard error is exactly t on
n − k df. An interval on the normal then covers 2·F(1.96) − 1, which is under 93% below 16 df.
Unequal v leave less information about τ², and so take a few more.
"""

from __future__ import annotations

from hetreg.cautions import mention
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.solution import Solution

# In simulations where log v has an sd of 0.7, the worst τ² gives a coverage of 93% at this many df.
_MIN_DF = 20


def mention_few_studies(solution: Solution, covariance: Covariance) -> None:
    """Point to Knapp and Hartung's covariance, if τ² rests on too few df for the classical one."""
    if not (has_additive_variance(solution) and covariance.is_classical):
        return

    if solution.df_resid < _MIN_DF:
        mention(
            "few-studies",
            f"tau2 is estimated on only {solution.df_resid} df. Classical intervals take it for "
            'known, and so may be too short. Use vcov="knapp-hartung".',
        )
