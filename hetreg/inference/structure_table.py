"""The parameters of the error model Ω in print, with notes on how far to trust their intervals.

There is one panel for the variance model and one for the correlation structure. They make up
`Fit.structure_table`, and also stand under the coefficients in `Fit.summary`.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

from hetreg.cautions import carry_over
from hetreg.design.dependence import Dependence
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.solution import Solution
from hetreg.formula.roles import MatrixRole
from hetreg.inference import describe, naming
from hetreg.inference.assumptions import mention_heavy_tails, unmodelled_dependence
from hetreg.inference.structure import StructureParam, structure_frame, structure_params
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout, Panel
from hetreg.tables.names import Heading, Name
from hetreg.tables.numbers import number
from hetreg.tables.table import Table


def structure_table(solution: Solution, dependence: Dependence, alpha: float) -> Table:
    """Each parameter of Ω, with its standard error and its interval of level 1 − α."""
    carry_over(solution.cautions)
    params = structure_params(solution, alpha)

    if describe.structure_headings(solution):
        notes = structure_notes(solution, dependence, params)
    else:
        notes = ["The fit has no variance model and no correlation structure"]

    layout = Layout(
        title=[describe.headline(solution)],
        header=[
            headings.TERM,
            headings.ESTIMATE,
            headings.STD_ERROR,
            *numbers.interval_ends(alpha),
        ],
        body=[],
        panels=structure_panels(solution, params, digits=4, n_test_columns=0),
        notes=[
            describe.rows(solution),
            *describe.weights(solution),
            describe.residual_sd(solution),
            *notes,
        ],
        vocabulary=naming.vocabulary(solution),
    )
    return Table(layout, structure_frame(params))


def structure_panels(
    solution: Solution, params: Sequence[StructureParam], digits: int, n_test_columns: int
) -> list[Panel]:
    """A panel for each part of the error model that the fit has.

    Under a table of coefficients, `n_test_columns` columns (t, df and p) come between the standard
    error and the interval. They are left empty.
    """
    variance_names: dict[str, Name] = {}
    for role, design_info in solution.source.design_infos.items():
        if role is not MatrixRole.REGRESSORS:
            variance_names |= naming.coefficient_names(design_info)

    def row(param: StructureParam) -> list[str]:
        name: Name = Heading(param.term)
        if param.part == "variance":
            name = variance_names.get(param.term, name)
        return [name, *_cells(param, digits, n_test_columns)]

    return [
        Panel(Heading(heading, [part]), [row(param) for param in params if param.part == part])
        for part, heading in describe.structure_headings(solution).items()
    ]


def _cells(param: StructureParam, digits: int, n_test_columns: int) -> list[str]:
    estimate = numbers.estimate(param.estimate, digits, param.std_error)
    std_error = low = high = ""
    if param.has_std_error:
        std_error = numbers.estimate(param.std_error, digits)
    if param.has_std_error or param.has_interval:
        low = numbers.estimate(param.conf_low, digits, param.std_error)
        high = numbers.estimate(param.conf_high, digits, param.std_error)

    empty_cells = [""] * n_test_columns
    return [estimate, std_error, *empty_cells, low, high]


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
