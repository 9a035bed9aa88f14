"""From what the user wrote as ``variance=``, ``correlation=`` and ``method=`` to what is meant."""

from __future__ import annotations

from hetreg.checks import check_choice
from hetreg.errors import HetregError
from hetreg.estimators.feasible import METHODS
from hetreg.options import Method
from hetreg.structures.correlation.base import Correlation
from hetreg.structures.correlation.custom import UsersCorrelation
from hetreg.structures.variance.base import Variance
from hetreg.structures.variance.custom import UsersVariance
from hetreg.structures.variance.exponential import ExpVariance


def variance_model(variance: object) -> Variance | None:
    if variance is None or isinstance(variance, Variance):
        return variance
    return ExpVariance(variance) if isinstance(variance, str) else UsersVariance(variance)


def correlation_structure(correlation: object) -> Correlation | None:
    if correlation is None or isinstance(correlation, Correlation):
        return correlation
    return UsersCorrelation(correlation)


def method_in_force(
    method: object, model: Variance | None, structure: Correlation | None
) -> Method | None:
    """The method in force; None when Ω has nothing to estimate."""
    estimates_correlation = structure is not None and structure.known_params is None
    if not estimates_correlation and (model is None or model.is_known):
        if method is not None:
            raise HetregError(
                "method= has no effect, because no variance or correlation parameter is "
                "estimated. Leave it out, or add variance= or correlation=."
            )
        return None
    if method is None:
        return "reml" if estimates_correlation else "twostep"
    return check_choice(method, "method", METHODS)


def iterates(loss: object, method: str | None) -> bool:
    return loss is not None or method not in (None, "twostep")
