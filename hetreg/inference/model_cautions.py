"""The quiet cautions that the residuals give about the model itself."""

from __future__ import annotations

from hetreg.covariance.covariance import Covariance
from hetreg.estimators.solution import Solution


def mention_model_doubts(solution: Solution, covariance: Covariance) -> None:
    """Mention where the estimator, or its pairing with this covariance, is in doubt."""
