"""The analysis-of-variance table of one fit.

It splits the total sum of squares of the whitened response into what any absorbed effects explain,
what the slopes then explain, and the residual. Its F is the fit's Wald test of all the slopes,
which is the ratio of mean squares only where the covariance is s²(X'Ω⁻¹X)⁻¹ for an estimated s².
"""

from __future__ import annotations

import math
from typing import NamedTuple

import pandas as pd

from hetreg.covariance.covariance import Covariance
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import mention_with_f_test, unpack_fit
from hetreg.inference import describe, naming
from hetreg.inference.goodness import explained_by_effects, explained_by_slopes
from hetreg.inference.wald import NO_SLOPES_TEST
from hetreg.result import Fit
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout
from hetreg.tables.names import Heading
from hetreg.tables.table import Table


class _Source(NamedTuple):
    """A source of variation, which is one row of the table."""

    name: str
    df: int
    sum_sq: float
    is_tested: bool = False


def anova_table(m: Fit) -> Table:
    """The sums of squares of a fit. The table that is being made gets the fit's cautions."""
    solution, covariance = unpack_fit(m)
    mention_with_f_test(m)

    sources = _sources(m)
    frame = pd.DataFrame(
        [(source.name, source.df, source.sum_sq) for source in sources],
        columns=["source", "df", "sum_sq"],
    )
    frame["mean_sq"] = frame["sum_sq"] / frame["df"].where(frame["df"] > 0)
    frame["statistic"] = [m.fvalue if source.is_tested else math.nan for source in sources]
    frame["p_value"] = [m.f_pvalue if source.is_tested else math.nan for source in sources]

    f_cells: list[str] = [numbers.statistic(m.fvalue), numbers.p_value(m.f_pvalue)]
    body = []
    for source, mean_sq in zip(sources, frame["mean_sq"], strict=True):
        squares = [numbers.estimate(source.sum_sq), numbers.estimate(mean_sq)]
        test = f_cells if source.is_tested else ["", ""]
        body.append([Heading(source.name), numbers.degrees(source.df), *squares, *test])

    title = [describe.headline(solution), naming.covariance_line(covariance)]
    header = [
        Heading("source"),
        headings.DF,
        Heading("sum of squares", ["sum_sq"]),
        Heading("mean square", ["mean_sq"]),
        headings.statistic("F"),
        headings.P_VALUE,
    ]
    notes = _notes(solution, covariance)
    if m.df_model > 0 and math.isnan(m.fvalue):
        notes.append(f"There is {NO_SLOPES_TEST}")

    layout = Layout(title, header, body, notes=notes, vocabulary=naming.vocabulary(solution))
    return Table(layout, frame)


def _notes(solution: Solution, covariance: Covariance) -> list[str]:
    notes = [*naming.effects_notes(solution), describe.rows(solution), *describe.weights(solution)]
    if not solution.weighting.models_variance:
        notes.append("Sums of squares have the sampling weights, scaled to a mean of 1")
    elif solution.estimator is not Estimator.OLS:
        notes.append("Sums of squares are whitened")
    if not solution.has_constant:
        notes.append("With no intercept, they are uncentred")

    if covariance.is_classical and solution.known_scale is not None:
        scale = numbers.value_text(solution.known_scale)
        notes.append(f"F is the mean square over the known scale of {scale}, on infinite df")
    elif not (covariance.is_classical or covariance.is_knapp_hartung):
        notes.append("F is the Wald test, not the ratio of mean squares")
    return notes


def _sources(m: Fit) -> list[_Source]:
    solution, _ = unpack_fit(m)
    ls = solution.ls

    sources = []
    if solution.effects:
        # The rank counts the k slopes and the effects, and one df of the effects is the mean's.
        sources.append(_Source("effects", ls.rank - ls.k - 1, explained_by_effects(solution)))
    sources.append(_Source("model", m.df_model, explained_by_slopes(solution), is_tested=True))
    sources.append(_Source("residual", m.df_resid, m.ssr))

    df_total = ls.nobs - 1 if solution.has_constant else ls.nobs
    sources.append(_Source("total", df_total, m.ess + m.ssr))
    return sources
