"""The parameters of the error model Ω, with their standard errors and confidence intervals.

The error model has up to two parts: a variance model and a correlation structure. The estimator
supplies the standard errors: after ML or REML they come from the observed information, and after a
two-step fit from the regression of the log squared residuals. This module turns them into
intervals that stay within each parameter's range. The τ² of an `AdditiveVariance` has an exact
interval instead, which needs no standard error.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from hetreg.checks import check_alpha
from hetreg.estimators.additive import has_additive_variance, q_profile_interval, tau2_std_error
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.solution import Solution
from hetreg.structures.correlation.base import POSITIVE, UNBOUNDED

_NUMERIC_COLUMNS = ["estimate", "std_error", "conf_low", "conf_high"]


class StructureParam(NamedTuple):
    """One parameter of Ω. A standard error or an interval that it lacks is NaN."""

    part: Literal["variance", "correlation"]
    term: str
    estimate: float
    bounds: tuple[float, float]
    """The open interval of the values that it can take."""
    is_fixed: bool
    """Whether the user gave its value."""
    std_error: float = math.nan
    conf_low: float = math.nan
    conf_high: float = math.nan

    @property
    def has_std_error(self) -> bool:
        return not math.isnan(self.std_error)

    @property
    def has_interval(self) -> bool:
        return not math.isnan(self.conf_low)


def structure_params(solution: Solution, alpha: float) -> list[StructureParam]:
    """The variance model's parameters and then the correlation's, with intervals of level 1 − α."""
    alpha = check_alpha(alpha)
    if has_additive_variance(solution):
        return [_tau2(solution, alpha)]

    params = _point_estimates(solution)
    uncertainty = solution.uncertainty
    if uncertainty is None:
        return params

    # The variance model's collinear columns have places among the errors, and no parameters.
    std_errors = np.delete(uncertainty.std_errors, list(solution.estimation.omitted_columns))
    return [
        with_wald_interval(param._replace(std_error=float(std_error)), uncertainty.df, alpha)
        for param, std_error in zip(params, std_errors, strict=True)
    ]


def with_wald_interval(param: StructureParam, df: float, alpha: float) -> StructureParam:
    """The parameter with the interval of level 1 − α that its standard error on `df` gives."""
    critical_value = -ndtri(alpha / 2) if math.isinf(df) else -stdtrit(df, alpha / 2)
    margin = critical_value * param.std_error

    low, high = _interval_within_bounds(param.estimate, margin, param.bounds)
    return param._replace(conf_low=low, conf_high=high)


def _tau2(solution: Solution, alpha: float) -> StructureParam:
    (param,) = _point_estimates(solution)
    low, high = q_profile_interval(solution, alpha)
    return param._replace(
        bounds=POSITIVE, std_error=tau2_std_error(solution), conf_low=low, conf_high=high
    )


def _interval_within_bounds(
    estimate: float, margin: float, bounds: tuple[float, float]
) -> tuple[float, float]:
    """The Wald interval on a scale g that maps the bounds onto the whole line, mapped back.

    By the delta method, its ends are g⁻¹(g(θ) ± m·g'(θ)), for the estimate θ and the margin m,
    which is a critical value times the standard error of θ.

    - With no bounds, g is the identity.
    - On (0, ∞), g is the log, and the ends are θ·exp(±m/θ).
    - On (a, b), g is the logit of the share u = (θ − a)/(b − a), and g' = 1/((θ − a)(1 − u)). On
      (−1, 1) that gives the same interval as atanh, which is Fisher's z.
    """
    a, b = bounds
    margins = np.array([-margin, margin])
    with np.errstate(all="ignore"):
        if math.isinf(a):
            low, high = estimate + margins
        elif math.isinf(b):
            low, high = estimate * np.exp(margins / estimate)
        else:
            u = (estimate - a) / (b - a)
            logits = logit(u) + margins / (estimate - a) / (1 - u)
            low, high = a + (b - a) * expit(logits)
    return float(low), float(high)


def _point_estimates(solution: Solution) -> list[StructureParam]:
    omega = solution.whitener
    if not isinstance(omega, ParametricOmega):
        return []

    estimation = solution.estimation
    params = []

    variance_bounds = UNBOUNDED
    if omega.variance_model is not None and omega.variance_model.has_positive_params:
        variance_bounds = POSITIVE
    for name, value in estimation.variance_params.items():
        is_fixed = name in estimation.fixed_variance_names
        params.append(StructureParam("variance", name, float(value), variance_bounds, is_fixed))

    correlation_bounds = () if omega.correlation is None else omega.correlation.bounds
    named_values = estimation.correlation_params.items()
    for (name, value), bounds in zip(named_values, correlation_bounds, strict=True):
        is_fixed = name in estimation.fixed_correlation_names
        params.append(StructureParam("correlation", name, float(value), bounds, is_fixed))
    return params


def structure_frame(params: Sequence[StructureParam]) -> pd.DataFrame:
    """One row for each parameter."""
    rows = [
        (param.part, param.term, param.estimate, param.std_error, param.conf_low, param.conf_high)
        for param in params
    ]
    frame = pd.DataFrame(rows, columns=["part", "term", *_NUMERIC_COLUMNS])

    # With no rows, pandas would not know that these columns are numbers.
    return frame.astype(dict.fromkeys(_NUMERIC_COLUMNS, float))
