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
from hetreg.base_fit import BaseFit
from hetreg.cautions import Caution
from hetreg.covariance.choose import unused_name
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit
from hetreg.inference.naming import coefficient_names, covariance_phrase
from hetreg.inference.outcome import HypothesisTest, vocabulary_of_test
from hetreg.options import Coefficients
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import Canvas, get_canvas
from hetreg.report.plots.key import add_key, add_series_legend
from hetreg.report.plots.marks import draw_upright, draw_vertical_rule, halo
from hetreg.report.plots.text import MAX_LABEL_LENGTH, short_labels, text_width, without_mathematics
from hetreg.report.plots.wording import cautions_of_table, check_labels
from hetreg.report.selection import (
    TermRow,
    cautions_of_columns,
    comparison_columns,
    shown_terms,
    stacked_tidy,
    term_names,
    term_rows,
    vocabulary_of_columns,
    with_headings,
)
from hetreg.result import Fit, SeveralVcovs
from hetreg.saved_fit import AnyFit
from hetreg.tables import numbers
from hetreg.tables.headings import statistic
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line
from hetreg.tables.names import Name, Phrase, as_name
from hetreg.tables.references import row_names
from hetreg.tables.table import (
    Drawing,
    EstimateTable,
    Table,
    drawing_of,
    labels_of,
    vocabulary_of_table,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_DEFAULT_ALPHA = 0.05
_FIRST_HEADING = "(1)"  # of models that were given no names

# In inches. The labels of the terms and the legend add to the width, and the notes to the height.
_WIDTH_WITHOUT_LABELS = 5.6
_HEIGHT_WITHOUT_TERMS = 1.2
_HEIGHT_PER_INTERVAL = 0.14
_HEIGHT_PER_LINE_OF_LABEL = 0.17
_HEIGHT_BETWEEN_TERMS = 0.12

_MAX_TERM_LENGTH = 2 * MAX_LABEL_LENGTH  # in characters, on two lines

# Terms are 1 apart on the y axis. The series of one term stay close enough to read as a group.
_MAX_SERIES_SPACING = 0.2
_MAX_TERM_HEIGHT = 0.7

# A histogram of n draws has √n bins, within these limits.
_MIN_BINS = 10
_MAX_BINS = 60


# Intervals


def plot_coefficients(
    models: AnyFit | Table | Sequence[AnyFit | Table] | Mapping[str, AnyFit | Table],
    vcov: SeveralVcovs | None = None,
    terms: Coefficients | None = None,
    labels: LabelsLike | None = None,
    alpha: float = _DEFAULT_ALPHA,
    ax: Axes | None = None,
) -> Axes:
    """Estimates and intervals across models or covariances. The arguments are those of `compare`.

    The intercept is left out unless `terms` names it. So is a term with no estimate, which a note
    names. In place of fits, it takes the tables of `marginal_means`, `marginal_contrasts` or
    `marginal_slopes`, with their own intervals and any labels that they were styled with.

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

    rows, left_out = _rows_of(intervals)
    tick_labels = short_labels([row.label for row in rows], _MAX_TERM_LENGTH)
    tick_labels = [textwrap.fill(label, MAX_LABEL_LENGTH) for label in tick_labels]

    canvas = get_canvas(ax, _figure_inches(tick_labels, len(intervals.series)))
    markers = _draw_intervals(canvas.ax, intervals, rows)
    for null_value in intervals.null_values:
        draw_vertical_rule(canvas, null_value)
    _label_rows(canvas, tick_labels)

    canvas.space_x_ticks()
    _label_series(canvas, intervals)

    notes = [f"Left out, having no estimate: {listing(left_out, limit=12)}"] if left_out else []
    canvas.add_notes([*notes, *map(caution_line, intervals.cautions)])
    add_series_legend(canvas, markers, _series_names(intervals.series))
    return canvas.ax


class _Series(NamedTuple):
    heading: str
    """As the column ``model`` has it."""
    label: str
    covariance_name: str


class _Row(NamedTuple):
    label: str
    terms: dict[str, str]
    """By the heading of each series that is in the row, its term there."""


class _Intervals(NamedTuple):
    """All that `plot_coefficients` draws, whether it came from fits or from tables."""

    tidy: pd.DataFrame
    """Columns ``model`` (the series), ``term``, ``estimate``, ``conf_low`` and ``conf_high``."""
    rows: Sequence[_Row]
    """The terms to show, in order, before those of one label are joined."""
    series: Sequence[_Series]
    cautions: Sequence[Caution]
    x_label: str
    null_values: Collection[float]
    """The values of no effect: 0 for a slope or a difference, 1 for a ratio, none for a mean."""


def _intervals_of_fits(
    models: object,
    vcov: SeveralVcovs | None,
    terms: Coefficients | None,
    labels: LabelsLike | None,
    alpha: float,
) -> _Intervals:
    columns = comparison_columns(models, vcov)
    tidy = stacked_tidy(columns, alpha)

    shown = shown_terms(columns, term_names(columns, tidy), terms)
    has_slopes = tidy["estimate"][tidy["term"] != "Intercept"].notna().any()
    if terms is None and has_slopes:
        shown = [term for term in shown if term != "Intercept"]

    names = Labels.checked(labels)
    fit_names, data_columns = vocabulary_of_columns(columns)
    names.check_keys([*fit_names, *map(as_name, columns)], data_columns)
    rows = _labelled_rows(term_rows(columns, tidy, shown), names)

    # A caution names the models that it is for, and must name them as the legend does.
    series = [_series(heading, m.cov_type, names) for heading, m in columns.items()]
    labelled_columns: dict[str, BaseFit] = {}
    for heading, label, _ in series:
        labelled_columns[unused_name(label, labelled_columns)] = columns[heading]

    return _Intervals(
        tidy,
        rows,
        series,
        cautions=cautions_of_columns(labelled_columns, shown),
        x_label=f"Estimate and {100 - 100 * alpha:g}% interval",
        null_values=[0.0],
    )


def _labelled_rows(terms: Sequence[TermRow], labels: Labels) -> list[_Row]:
    names = [term.name for term in terms]
    return [
        _Row(str(label), dict.fromkeys(term.headings, term.term))
        for term, label in zip(terms, row_names(names, labels.among(names)), strict=True)
    ]


def _intervals_of_tables(
    models: object,
    vcov: SeveralVcovs | None,
    terms: Coefficients | None,
    labels: LabelsLike | None,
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
    if headings == [_FIRST_HEADING]:  # a lone table is headed by its covariance, as a lone fit is
        headings = [drawings[0].covariance_name]

    tidy = pd.concat(map(_tidy_intervals, headings, tables, drawings))
    shown = shown_terms({}, term_names({}, tidy), terms)

    given = Labels.checked(labels)
    margins = {name: name for drawing in drawings for name in drawing.row_labels}
    all_names = [*margins, *map(Name, headings), *(drawing.estimand for drawing in drawings)]
    vocabularies = [vocabulary_of_table(table) for table in tables]
    given.check_keys(
        [*all_names, *(name for vocabulary in vocabularies for name in vocabulary.names)],
        {column for vocabulary in vocabularies for column in vocabulary.data_columns},
    )
    styled = {key: label for table in tables for key, label in labels_of(table).by_key.items()}
    names = Labels(styled).updated(given).among(all_names)

    estimands = "; ".join(dict.fromkeys(names.rename(drawing.estimand) for drawing in drawings))
    kinds_of_interval = " or ".join(dict.fromkeys(drawing.intervals_text for drawing in drawings))
    cautions = dict.fromkeys(caution for table in tables for caution in cautions_of_table(table))
    return _Intervals(
        tidy,
        rows=[_Row(names.rename(margins[term]), dict.fromkeys(headings, term)) for term in shown],
        series=[
            _series(heading, drawing.covariance_name, given)
            for heading, drawing in zip(headings, drawings, strict=True)
        ],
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


def _series(heading: str, covariance_name: str, labels: Labels) -> _Series:
    return _Series(heading, labels.rename(as_name(heading)), covariance_name)


def _series_names(all_series: Sequence[_Series]) -> list[str]:
    """The label of each series, with its covariance unless the heading has that already."""
    names: dict[str, None] = {}
    for heading, label, covariance_name in all_series:
        name = label if covariance_name in heading else f"{label} ({covariance_name})"
        names[unused_name(name, names)] = None
    return list(names)


def _rows_of(intervals: _Intervals) -> tuple[list[_Row], list[str]]:
    """The rows from the top down, and the labels of the terms that no series has an estimate of."""
    estimated = intervals.tidy.dropna(subset="estimate")
    has_estimate = set(zip(estimated["model"], estimated["term"], strict=True))

    rows: list[_Row] = []
    left_out = []
    for label, all_terms in intervals.rows:
        terms = dict(pair for pair in all_terms.items() if pair in has_estimate)

        # Two terms of one series keep a row each, as one interval would hide the other.
        hosts = [row for row in rows if row.label == label and row.terms.keys().isdisjoint(terms)]
        if not terms:
            left_out.append(label)
        elif hosts:
            hosts[0].terms.update(terms)
        else:
            rows.append(_Row(label, terms))

    if not rows:
        raise HetregError(
            f"There is no estimate of {listing(left_out)}, so there is nothing to draw. Print the "
            "table of the fit or the margins to see why."
        )
    return rows, left_out


def _figure_inches(tick_labels: Sequence[str], n_series: int) -> tuple[float, float]:
    n_lines = max(len(label.splitlines()) for label in tick_labels)
    height_of_term = max(_HEIGHT_PER_INTERVAL * n_series, _HEIGHT_PER_LINE_OF_LABEL * n_lines)
    height_of_terms = len(tick_labels) * (height_of_term + _HEIGHT_BETWEEN_TERMS)
    return _WIDTH_WITHOUT_LABELS, _HEIGHT_WITHOUT_TERMS + height_of_terms


def _draw_intervals(ax: Axes, intervals: _Intervals, rows: Sequence[_Row]) -> list[Line2D]:
    """Draw row j at about y = j, and return the markers of each series for the legend."""
    tidy = intervals.tidy.dropna(subset="estimate")
    row_of = {pair: j for j, row in enumerate(rows) for pair in row.terms.items()}
    pairs = zip(tidy["model"], tidy["term"], strict=True)
    tidy = tidy.assign(row=[row_of.get(pair, np.nan) for pair in pairs]).dropna(subset="row")

    n_series = len(intervals.series)
    spacing = min(_MAX_TERM_HEIGHT / n_series, _MAX_SERIES_SPACING)

    markers = []
    for i, series in enumerate(intervals.series):
        # A term that this series lacks becomes NaN, and is not drawn.
        own = tidy[tidy["model"] == series.heading].set_index("row").reindex(range(len(rows)))
        y = np.arange(len(rows)) + spacing * (i - (n_series - 1) / 2)

        look = palette.look_of_series(i)
        ax.hlines(y, own["conf_low"], own["conf_high"], color=look.colour)
        markers += ax.plot(own["estimate"], y, look.marker, color=look.colour, markersize=5)
    return markers


def _label_rows(canvas: Canvas, tick_labels: Sequence[str]) -> None:
    canvas.ax.set_yticks(range(len(tick_labels)), map(without_mathematics, tick_labels))
    canvas.ax.set_ylim(len(tick_labels) - 0.5, -0.5)  # the first term is at the top
    canvas.make_room(beside=text_width("\n".join(tick_labels), "medium"))


def _label_series(canvas: Canvas, intervals: _Intervals) -> None:
    """The x label. A lone series has no legend, so it is named there too."""
    if len(intervals.series) > 1:
        canvas.set_x_label(intervals.x_label)
        return

    ((heading, label, covariance_name),) = intervals.series
    is_unnamed = label == heading and heading in (covariance_name, _FIRST_HEADING)
    name = covariance_name if is_unnamed else f"{label}, {covariance_name}"
    canvas.set_x_label(f"{intervals.x_label} ({name})")


# Resampling distributions


def plot_draws(
    result: Fit | HypothesisTest,
    term: str | None = None,
    ax: Axes | None = None,
    *,
    labels: LabelsLike | None = None,
) -> Axes:
    """A bootstrap's draws of one term with its interval, or a resampling test's null distribution.

    Parameters
    ----------
    result
        A Fit with a bootstrap covariance, or the result of `wild_test` or `permutation_test`.
    term
        For a Fit; needed unless it has one slope.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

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
    names = Labels.checked(labels)
    if isinstance(result, HypothesisTest):
        histogram = _null_distribution(result, term, names)
    else:
        histogram = _bootstrap_distribution(result, term, names)

    canvas = get_canvas(ax)
    draws = histogram.draws[np.isfinite(histogram.draws)]
    n_bins = int(np.clip(np.sqrt(len(draws)), _MIN_BINS, _MAX_BINS))
    canvas.ax.hist(draws, bins=n_bins, color=palette.DATA, alpha=0.5)

    solid = {"color": palette.FITTED, "linewidth": 1.8, "path_effects": halo(canvas.ax)}
    draw_upright(canvas, histogram.observed, label=histogram.observed_label, **solid)

    label = histogram.cutoff_label
    for cutoff in histogram.cutoffs:
        draw_upright(canvas, cutoff, color=palette.ink(), linestyle="--", linewidth=1, label=label)
        label = f"_{label}"  # the legend needs one entry, and skips a label that starts with _

    canvas.space_x_ticks()
    canvas.set_title(histogram.title[0].upper() + histogram.title[1:])
    canvas.set_x_label(histogram.x_label)
    canvas.set_y_label("Replicates")
    add_key(canvas)
    return canvas.ax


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


def _null_distribution(test: HypothesisTest, term: str | None, labels: Labels) -> _Histogram:
    if test.draws is None or term is not None:
        raise HetregError("Pass the result of wild_test or permutation_test, with no term.")

    x_label = Phrase.of(statistic(test.statistic_name), " under the null")
    names, data_columns = vocabulary_of_test(test)
    labels.check_keys([x_label, *names], data_columns)

    return _Histogram(
        draws=test.draws,
        observed=test.statistic,
        observed_label=f"Observed, {numbers.p_clause(test.p_value)}",
        cutoffs=[-test.statistic],
        cutoff_label="Its mirror image",
        x_label=labels.among(names, data_columns).rename(x_label),
        title=labels.rename(test.method),
    )


def _bootstrap_distribution(m: Fit, term: str | None, labels: Labels) -> _Histogram:
    solution, covariance = unpack_fit(m)
    name = _coefficient_name(solution, term)
    estimate = m.params[name]

    check_labels(labels, solution)
    coefficients = coefficient_names(solution.design_info)

    return _Histogram(
        draws=m.draws[name].to_numpy(),
        observed=estimate,
        observed_label=f"Estimate, {numbers.number(estimate)}",
        cutoffs=m.conf_int().loc[name].tolist(),
        cutoff_label="95% interval",
        x_label=labels.among(coefficients.values()).rename(coefficients[name]),
        title=labels.rename(covariance_phrase(covariance)),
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
