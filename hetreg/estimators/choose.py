"""From what the user wrote as ``variance=``, ``correlation=`` and ``method=`` to what is meant."""

from __future__ import annotations

from typing import get_args

from hetreg.checks import check_choice
from hetreg.errors import HetregError
from hetreg.options import Method
from hetreg.structures.correlation.base import Correlation
from hetreg.structures.correlation.custom import UsersCorrelation
from hetreg.structures.variance.additive import AdditiveVariance
from hetreg.structures.variance.base import Variance
from hetreg.structures.variance.custom import UsersVariance
from hetreg.structures.variance.exponential import ExpVariance

_METHODS: tuple[Method, ...] = get_args(Method)


def variance_model(variance: object) -> Variance | None:
    """The model that ``variance=`` means. A string is the formula of an `ExpVariance`."""
    if variance is None or isinstance(variance, Variance):
        return variance
    if variance is AdditiveVariance:
        raise HetregError(
            "variance is the class AdditiveVariance. Call it on the known variances, as in "
            "AdditiveVariance('se^2')."
        )
    if isinstance(variance, str):
        return ExpVariance(variance)
    return UsersVariance(variance)


def correlation_structure(correlation: object) -> Correlation | None:
    """The structure that ``correlation=`` means: a built-in one, or the user's own."""
    if correlation is None or isinstance(correlation, Correlation):
        return correlation
    return UsersCorrelation(correlation)


def method_in_force(
    method: object, variance: Variance | None, correlation: Correlation | None
) -> Method | None:
    """How the parameters of Ω will be estimated. None means that there are none to estimate.

    The default is REML if a correlation or an `AdditiveVariance` is estimated, and otherwise the
    two-step estimator.
    """
    estimates_correlation = correlation is not None and correlation.known_params is None
    estimates_variance = variance is not None and not variance.is_known

    if not (estimates_correlation or estimates_variance):
        if method is not None:
            raise HetregError(
                "method= has no effect, because no variance or correlation parameter is "
                "estimated. Leave it out, or add variance= or correlation=."
            )
        return None

    if method is not None:
        return check_choice(method, "method", _METHODS)
    if estimates_correlation or isinstance(variance, AdditiveVariance):
        return "reml"
    return "twostep"


def iterates(loss: object, method: str | None) -> bool:
    """Whether the fit iterates, so that ``max_iter=`` and ``tol=`` have an effect."""
    return loss is not None or method not in (None, "twostep")
