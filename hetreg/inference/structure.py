"""The parameters of Ω as a result: their standard errors and intervals, and how to read them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, logit, ndtri, stdtrit

from hetreg.checks import check_alpha
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import listing
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.inference.assumptions import mention_heavy_tails, unmodelled_dependence
from hetreg.structures.correlation.base import ANY, POSITIVE
from hetreg.tables import numbers
from hetreg.tables.layout import Layout, Panel
from hetreg.tables.numbers import number
from hetreg.tables.table import Table

_NUMBERS = ["estimate", "std_error", "conf_low", "conf_high"]


class _Parameter(NamedTuple):
    part: str
    term: str
    estimate: float
    bounds: tuple[float, float]
    given: bool


def _parameters(solution: Solution) -> list[_Parameter]:
    """Those of `variance_params`, and then those of `correlation_params`."""
    found, weighting = solution.estimation, solution.whitener
    if not isinstance(weighting, ParametricOmega):
        return []
    of_variance = (
        POSITIVE
        if weighting.variance_model and weighting.variance_model.has_positive_params
        else ANY
    )
    of_correlation = weighting.correlation.bounds if weighting.correlation else ()
    return [
        _Parameter("variance", name, value, of_variance, name in found.fixed_variance_names)
        for name, value in found.variance_params.items()
    ] + [
        _Parameter("correlation", name, value, bounds, name in found.fixed_correlation_names)
        for (name, value), bounds in zip(
            found.correlation_params.items(), of_correlation, strict=True
        )
    ]


def _interval(value: float, margin: float, bounds: tuple[float, float]) -> list[float]:
    """Symmetric on the scale that opens the bounds to the whole line. On (−1, 1) that is atanh."""
    (low, high), ends = bounds, np.array([-margin, margin])
    with np.errstate(all="ignore"):
        if math.isinf(low):
            return list(value + ends)
        if math.isinf(high):
            return list(value * np.exp(ends / value))
        share = (value - low) / (high - low)
        return list(low + (high - low) * expit(logit(share) + ends / (value - low) / (1 - share)))


def structure_frame(solution: Solution, alpha: float) -> pd.DataFrame:
    alpha, parameters = check_alpha(alpha), _parameters(solution)
    errors, critical = np.full(len(parameters), np.nan), math.nan
    if (found := solution.uncertainty) is not None:
        critical = -(ndtri(alpha / 2) if math.isinf(found.df) else stdtrit(found.df, alpha / 2))
        errors = np.delete(found.std_errors, list(solution.estimation.omitted_columns))
    rows = [
        (p.part, p.term, p.estimate, error, *_interval(p.estimate, critical * error, p.bounds))
        for p, error in zip(parameters, errors, strict=True)
    ]
    frame = pd.DataFrame(rows, columns=["part", "term", *_NUMBERS])
    return frame.astype(dict.fromkeys(_NUMBERS, float))


def structure_panels(solution: Solution, frame: pd.DataFrame, digits: int, gap: int) -> list[Panel]:
    """With `gap` empty cells before the interval."""

    def cells(term: str, estimate: float, error: float, *ends: float) -> list[str]:
        shown = number(estimate, digits, error)
        if math.isnan(error):
            return [term, shown, *[""] * (3 + gap)]
        interval = (number(end, digits, error) for end in ends)
        return [term, shown, number(error, digits), *[""] * gap, *interval]

    values = frame.set_index("part")
    return [
        Panel(
            heading, [cells(*row) for row in values[values.index == part].itertuples(index=False)]
        )
        for part, heading in describe.parts(solution).items()
    ]


def structure_notes(solution: Solution, known: Dependence, frame: pd.DataFrame) -> list[str]:
    """Where the standard errors come from, and why any are missing. It mentions its doubts."""
    parameters = _parameters(solution)
    has_error = frame["std_error"].notna().tolist()
    given = [p.term for p in parameters if p.given]
    lacking = [
        p.term
        for p, error in zip(parameters, has_error, strict=True)
        if not (error or p.given or math.isnan(p.estimate))
    ]
    notes = [f"Given: {listing(given)}. Leave it out, and method='reml' estimates it"] * bool(given)
    if any(has_error):
        notes += _source(solution, [p for p, e in zip(parameters, has_error, strict=True) if e])
        if lost := unmodelled_dependence(solution, known):
            notes.append(f"The error model's intervals ignore the fit's {' and '.join(lost)}")
    if lacking:
        notes.append(f"No standard error for {listing(lacking)}: {_why_none(solution)}")
    return notes


def _source(solution: Solution, parameters: Sequence[_Parameter]) -> list[str]:
    if solution.estimation.method != "twostep":
        if any(p.part == "variance" for p in parameters):
            mention_heavy_tails(solution, "the intervals of the variance model are too short")
        return ["Error model: intervals from the observed information, for normal errors"]
    note = "Variance model: the regression of the log squared residuals, with its own errors"
    has_intercept = parameters[0].term == INTERCEPT
    notes = [note] + ["Its intercept is not the log of the error variance"] * has_intercept
    return notes + ["Its intervals take correlated rows as independent"] * bool(
        solution.decorrelation
    )


def _why_none(solution: Solution) -> str:
    if solution.estimation.method not in ("ml", "reml"):
        return "it is a moment estimate; method='reml' gives one"
    if solution.uncertainty is None:
        return "the likelihood has no clear maximum"
    return "it lies on the edge of its range, or the data do not identify it"


def structure_table(solution: Solution, known: Dependence, alpha: float) -> Table:
    frame = structure_frame(solution, alpha)
    notes = structure_notes(solution, known, frame)
    if not describe.parts(solution):
        notes = ["The fit has no variance model and no correlation structure"]
    header = ["term", "estimate", "std. error", *numbers.interval_ends(alpha)]
    panels = structure_panels(solution, frame, 4, 0)
    lines = [describe.rows(solution), describe.residual_sd(solution), *notes]
    return Table(Layout([describe.headline(solution)], header, [], panels, lines), frame)
