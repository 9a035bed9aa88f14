"""Plots of the coefficients: their intervals, and their resampling distributions.

In a plot of intervals, a *series* is one model under one covariance, or one table of marginal
estimates. Each has a colour and a marker of its own.
"""

from __future__ import annotations

import textwrap
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import Caution
from hetreg.covariance.choose import unused_name
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit
from hetreg.inference.outcome import HypothesisTest
from hetreg.options import Coefficients
from hetreg.report.plots.canvas import (
    add_footnotes,
    add_named_legend,
    draw_vertical_reference,
    get_axes,
    safe_labels,
    safe_text,
)
from hetreg.report.selection import (
    cautions_of_columns,
    comparison_columns,
    select_terms,
    stacked_tidy,
    with_headings,
)
from hetreg.result import Fit, SeveralVcovs
from hetreg.tables import numbers
from hetreg.tables.layout import caution_line
from hetreg.tables.table import Drawing, EstimateTable, Table, drawing_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_DEFAULT_ALPHA = 0.05
_MARKERS = ("o", "s", "^", "D", "v")
_N_COLOURS = 10  # after which matplotlib's colours repeat

# In inches. Long labels widen the figure, so that they leave room for the intervals.
_MIN_FIGURE_WIDTH = 7.0
_WIDTH_WITHOUT_LABELS = 4.0
_INCHES_PER_CHARACTER = 0.075

_X_LABEL_LINE_LENGTH = 60  # in characters, which fit under the narrowest axes

# Terms are 1 apart on the y axis. The series of one term stay close enough to read as a group.
_MAX_SERIES_SPACING = 0.2
_MAX_TERM_HEIGHT = 0.7

# A histogram of n draws has √n bins, within these limits.
_MIN_BINS = 10
_MAX_BINS = 60


# Intervals


def plot_coefficients(
    models: Fit | Table | Sequence[Fit | Table] | Mapping[str, Fit | Table],
    vcov: SeveralVcovs | None = None,
    terms: Coefficients | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = _DEFAULT_ALPHA,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals across models or covariances. The arguments are those of `compare`.

    The intercept is left out unless `terms` names it. In place of fits, it takes the tables of
    `marginal_means`, `marginal_contrasts` or `marginal_slopes`, with their own intervals.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> ax = hr.plot_coefficients(hr.fit("y ~ x + g", data=df), vcov=["classical", "HC3"])
    >>> [text.get_text() for text in ax.get_legend().get_texts()]
    ['classical', 'HC3']
    """
    if any(isinstance(model, Table) for _, model in with_headings(models)):
        intervals = _intervals_of_tables(models, vcov, terms, labels, alpha)
    else:
        intervals = _intervals_of_fits(models, vcov, terms, labels, alpha)

    term_labels = safe_labels(intervals.labels_by_term.values())
    series_names = _series_names(intervals.covariance_by_series)

    ax = get_axes(ax, _figure_inches(intervals, term_labels, series_names))
    markers = _draw_intervals(ax, intervals)
    for null_value in intervals.null_values:
        draw_vertical_reference(ax, null_value)

    ax.set_yticks(range(len(term_labels)), term_labels)
    ax.set_ylim(len(term_labels) - 0.5, -0.5)  # the first term is at the top
    ax.set_xlabel(textwrap.fill(safe_text(intervals.x_label, max_length=180), _X_LABEL_LINE_LENGTH))

    add_named_legend(ax, markers, series_names, is_outside=True)
    add_footnotes(ax, [caution_line(caution) for caution in intervals.cautions])
    return ax


class _Intervals(NamedTuple):
    """All that `plot_coefficients` draws, whether it came from fits or from tables."""

    tidy: pd.DataFrame
    """Columns ``model`` (the series), ``term``, ``estimate``, ``conf_low`` and ``conf_high``."""
    labels_by_term: dict[str, str]
    """The terms to show, in order."""
    covariance_by_series: dict[str, str]
    """From the heading of each series, in order, to the short name of its covariance."""
    cautions: Sequence[Caution]
    x_label: str
    null_values: Collection[float]
    """The values of no effect: 0 for a slope or a difference, 1 for a ratio, none for a mean."""


def _intervals_of_fits(
    models: object,
    vcov: SeveralVcovs | None,
    terms: Coefficients | None,
    labels: Mapping[str, str] | None,
    alpha: float,
) -> _Intervals:
    columns = comparison_columns(models, vcov)
    tidy = stacked_tidy(columns, alpha)

    labels_by_term = select_terms(columns, tidy, terms, labels)
    if terms is None and len(labels_by_term) > 1:
        labels_by_term.pop("Intercept", None)

    return _Intervals(
        tidy,
        labels_by_term,
        covariance_by_series={heading: m.cov_type for heading, m in columns.items()},
        cautions=cautions_of_columns(columns, list(labels_by_term)),
        x_label=f"Estimate and {100 - 100 * alpha:g}% interval",
        null_values=[0.0],
    )


def _intervals_of_tables(
    models: object,
    vcov: SeveralVcovs | None,
    terms: Coefficients | None,
    labels: Mapping[str, str] | None,
    alpha: float,
) -> _Intervals:
    tables_by_heading: dict[str, EstimateTable] = {}
    for heading, table in with_headings(models):
        if not isinstance(table, EstimateTable):
            raise HetregError(
                "Pass only fits, or only tables of marginal means, contrasts or slopes."
            )
        tables_by_heading[unused_name(heading, tables_by_heading)] = table

    headings = list(tables_by_heading)
    tables = list(tables_by_heading.values())
    drawings = [drawing_of(table) for table in tables]

    _check_intervals_stand(drawings, vcov, alpha)
    if headings == ["(1)"]:  # a lone table is headed by its covariance, as a lone fit is
        headings = [drawings[0].covariance_name]

    frames = []
    covariance_by_series = {}
    for heading, table, drawing in zip(headings, tables, drawings, strict=True):
        frames.append(_tidy_intervals(heading, table, drawing))
        covariance_by_series[heading] = drawing.covariance_name
    tidy = pd.concat(frames)

    estimands = "; ".join(dict.fromkeys(drawing.estimand for drawing in drawings))
    kinds_of_interval = " or ".join(dict.fromkeys(drawing.intervals_text for drawing in drawings))
    cautions = dict.fromkeys(caution for table in tables for caution in table.cautions)
    return _Intervals(
        tidy,
        select_terms({}, tidy, terms, labels),
        covariance_by_series,
        cautions=list(cautions),
        x_label=f"{estimands}, with {kinds_of_interval}",
        null_values={drawing.null_value for drawing in drawings if drawing.null_value is not None},
    )


def _check_intervals_stand(
    drawings: Sequence[Drawing], vcov: SeveralVcovs | None, alpha: float
) -> None:
    """Refuse tables of different levels, and a `vcov` or an `alpha` that would change them."""
    table_alphas = {drawing.alpha for drawing in drawings}
    if vcov is not None or len(table_alphas) > 1 or alpha not in (_DEFAULT_ALPHA, *table_alphas):
        raise HetregError(
            "A table's intervals are already worked out. Give vcov=, and one alpha= for all, to "
            "the functions that make the tables."
        )


def _tidy_intervals(heading: str, table: Table, drawing: Drawing) -> pd.DataFrame:
    frame = table.tidy()[["estimate", "conf_low", "conf_high"]]
    frame = frame.assign(model=heading, term=drawing.row_labels)
    if frame["term"].duplicated().any():
        raise HetregError("Two rows of the table have the same label. Rename a level.")
    return frame


def _series_names(covariance_by_series: Mapping[str, str]) -> list[str]:
    """The heading of each series, with its covariance unless the heading has that already."""
    names: dict[str, None] = {}
    for heading, covariance_name in covariance_by_series.items():
        name = heading if covariance_name in heading else f"{heading} ({covariance_name})"
        names[unused_name(name, names)] = None
    return safe_labels(names)


def _figure_inches(
    intervals: _Intervals, term_labels: Sequence[str], series_names: Sequence[str]
) -> tuple[float, float]:
    """A width that makes room for the labels, and a height for every interval and caution."""
    n_characters = max(map(len, term_labels)) + max(map(len, series_names))
    width = max(_MIN_FIGURE_WIDTH, _WIDTH_WITHOUT_LABELS + _INCHES_PER_CHARACTER * n_characters)

    height_per_term = 0.25 + 0.16 * len(intervals.covariance_by_series)
    height_of_terms = len(intervals.labels_by_term) * height_per_term
    height_of_cautions = 0.4 * len(intervals.cautions)
    return width, 1.4 + height_of_terms + height_of_cautions


def _draw_intervals(ax: Axes, intervals: _Intervals) -> list[Line2D]:
    """Draw term j at about y = j, and return the markers of each series for the legend."""
    tidy = intervals.tidy
    terms = list(intervals.labels_by_term)
    n_series = len(intervals.covariance_by_series)
    spacing = min(_MAX_TERM_HEIGHT / n_series, _MAX_SERIES_SPACING)

    markers = []
    for i, heading in enumerate(intervals.covariance_by_series):
        # A term that this series lacks becomes NaN, and is not drawn.
        series = tidy[tidy["model"] == heading].set_index("term").reindex(terms)
        y = np.arange(len(terms)) + spacing * (i - (n_series - 1) / 2)

        colour = f"C{i}"
        marker = _MARKERS[(i + i // _N_COLOURS) % len(_MARKERS)]  # another when a colour recurs
        ax.hlines(y, series["conf_low"], series["conf_high"], color=colour)
        markers += ax.plot(series["estimate"], y, marker, color=colour, markersize=5)
    return markers


# Resampling distributions


def plot_draws(
    result: Fit | HypothesisTest, term: str | None = None, ax: Axes | None = None
) -> Axes:
    """A bootstrap's draws of one term with its interval, or a resampling test's null distribution.

    Parameters
    ----------
    result
        A Fit with a bootstrap covariance, or the result of `wild_test` or `permutation_test`.
    term
        For a Fit; needed unless it has one slope.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.plot_draws(hr.fit("y ~ x", data=df, vcov="wild")).get_xlabel()
    'x'
    """
    if isinstance(result, HypothesisTest):
        histogram = _null_distribution(result, term)
    else:
        histogram = _bootstrap_distribution(result, term)

    ax = get_axes(ax)
    draws = histogram.draws[np.isfinite(histogram.draws)]
    n_bins = int(np.clip(np.sqrt(len(draws)), _MIN_BINS, _MAX_BINS))
    ax.hist(draws, bins=n_bins, color="C0", alpha=0.65)

    ax.axvline(histogram.observed, color="C3", label=histogram.observed_label)
    label = histogram.cutoff_label
    for cutoff in histogram.cutoffs:
        ax.axvline(cutoff, color="C3", linestyle="--", linewidth=1, label=label)
        label = f"_{label}"  # the legend needs one entry, and skips a label that starts with _

    title = histogram.title[0].upper() + histogram.title[1:]
    ax.set(xlabel=safe_text(histogram.x_label), ylabel="Replicates")
    ax.set_title(textwrap.fill(safe_text(title, max_length=180), width=60), size="medium")
    ax.margins(y=0.25)  # room for the legend
    ax.legend(loc="upper right", framealpha=0.9, edgecolor="none")
    return ax


class _Histogram(NamedTuple):
    """All that `plot_draws` draws, whether it came from a fit or from a test."""

    draws: Array
    observed: float
    """The value in the real data, which gets a solid line."""
    observed_label: str
    cutoffs: Sequence[float]
    """The values that get dashed lines."""
    cutoff_label: str
    x_label: str
    title: str


def _null_distribution(test: HypothesisTest, term: str | None) -> _Histogram:
    if test.draws is None or term is not None:
        raise HetregError("Pass the result of wild_test or permutation_test, with no term.")

    return _Histogram(
        draws=test.draws,
        observed=test.statistic,
        observed_label=f"Observed, {numbers.p_clause(test.p_value)}",
        cutoffs=[-test.statistic],
        cutoff_label="Its mirror image",
        x_label=f"{test.statistic_name} under the null",
        title=test.method,
    )


def _bootstrap_distribution(m: Fit, term: str | None) -> _Histogram:
    solution, covariance = unpack_fit(m)
    name = _coefficient_name(solution, term)
    estimate = m.params[name]

    return _Histogram(
        draws=m.draws[name].to_numpy(),
        observed=estimate,
        observed_label=f"Estimate, {numbers.number(estimate)}",
        cutoffs=m.conf_int().loc[name].tolist(),
        cutoff_label="95% interval",
        x_label=name,
        title=covariance.label,
    )


def _coefficient_name(solution: Solution, term: str | None) -> str:
    """The fit's name for `term`. By default, its only slope, or else its only coefficient."""
    candidates = solution.names
    if solution.intercept and solution.ls.k > 1:
        candidates = candidates[1:]
    if term is None and len(candidates) == 1:
        return candidates[0]

    name = solution.canonical_name(str(term))
    if name not in solution.names:
        raise HetregError(f"term must name one of {listing(solution.names, limit=12)}.")
    return name
