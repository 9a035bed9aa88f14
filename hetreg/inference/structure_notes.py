"""The notes under the parameters of the error model Ω, on how far to trust their intervals."""

from __future__ import annotations

import math
from collections.abc import Sequence

from hetreg.design.dependence import Dependence
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.solution import Solution
from hetreg.inference.assumptions import mention_heavy_tails, unmodelled_dependence
from hetreg.inference.structure import StructureParam
from hetreg.tables.numbers import number


def structure_notes(
    solution: Solution, dependence: Dependence, params: Sequence[StructureParam]
) -> list[str]:
    """Where the standard errors come from, and why any are missing.

    It also mentions, as a caution, residuals whose tails are too heavy for the intervals.
    """
    if has_additive_variance(solution):
        return _tau2_notes(solution, dependence, params[0])

    notes = []
    if fixed_terms := [param.term for param in params if param.is_fixed]:
        notes.append(f"Given: {listing(fixed_terms)}. Leave it out, and method='reml' estimates it")

    if with_std_error := [param for param in params if param.has_std_error]:
        notes += _source_of_std_errors(solution, with_std_error)
        notes += _ignored_dependence(solution, dependence)

    estimated = [param for param in params if not (param.is_fixed or math.isnan(param.estimate))]
    if without_std_error := [param.term for param in estimated if not param.has_std_error]:
        reason = _reason_for_no_std_error(solution)
        notes.append(f"No standard error for {listing(without_std_error)}: {reason}")
    return notes


def _tau2_notes(solution: Solution, dependence: Dependence, tau2: StructureParam) -> list[str]:
    """The notes for an `AdditiveVariance`, whose interval does not come from its estimate."""
    tau = number(math.sqrt(tau2.estimate))
    notes = [
        f"tau2 by {solution.estimation.detail} (tau = {tau}), with the Q-profile interval for "
        "normal errors"
    ]

    if tau2.has_std_error:
        notes.append("Its standard error is from the expected information")
    elif solution.estimation.method not in ("ml", "reml"):
        notes.append("No standard error for tau2: it is a moment estimate")
    elif tau2.estimate == 0:
        notes.append("No standard error for tau2: it lies on the edge of its range")

    if tau2.conf_high == 0:
        notes.append("The interval is empty: the rows agree better than their variances allow")
    elif not tau2.conf_low <= tau2.estimate <= tau2.conf_high:
        notes.append("tau2 lies outside its interval, which is built around method='iterated'")

    if not solution.ls.is_perfect:
        mention_heavy_tails(solution, "the interval of tau2 is too short")
    return notes + _ignored_dependence(solution, dependence)


def _ignored_dependence(solution: Solution, dependence: Dependence) -> list[str]:
    if ignored := unmodelled_dependence(solution, dependence):
        return [f"The error model's intervals ignore the fit's {' and '.join(ignored)}"]
    return []


def _source_of_std_errors(solution: Solution, params: Sequence[StructureParam]) -> list[str]:
    if solution.estimation.method != "twostep":
        if any(param.part == "variance" for param in params):
            mention_heavy_tails(solution, "the intervals of the variance model are too short")
        return ["Error model: intervals from the observed information, for normal errors"]

    notes = ["Variance model: the regression of the log squared residuals, with its own errors"]
    if params[0].term == INTERCEPT:
        notes.append("Its intercept is not the log of the error variance")
    if solution.decorrelation is not None:
        notes.append("Its intervals take correlated rows as independent")
    return notes


def _reason_for_no_std_error(solution: Solution) -> str:
    if solution.estimation.method not in ("ml", "reml"):
        return "it is a moment estimate; method='reml' gives one"
    if solution.uncertainty is None:
        return "the likelihood has no clear maximum"
    return "it lies on the edge of its range, or the data do not identify it"
