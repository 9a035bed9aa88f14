"""Plots of the coefficients: their intervals, and their resampling distributions."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetreg.errors import HetregError, listing
from hetreg.inference.outcome import HypothesisTest
from hetreg.report.plots.canvas import axes, footnote, guide, literal
from hetreg.report.selection import cautions_by_column, columns_of, headed, select_terms, stacked
from hetreg.result import Fit, unpack_fit
from hetreg.tables import numbers
from hetreg.tables.table import EstimateTable, Table, drawing_of


def plot_coefficients(
    models: Fit | Table | Sequence[Fit | Table] | Mapping[str, Fit | Table],
    vcov: Any = None,
    terms: Sequence[str] | None = None,
    labels: Mapping[str, str] | None = None,
    alpha: float = 0.05,
    ax: Any = None,
) -> Any:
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
    named = headed(models)
    if any(isinstance(model, Table) for _, model in named):
        tidy, shown, kinds, doubts, what, zero = _of_tables(named, vcov, terms, labels, alpha)
    else:
        tidy, shown, kinds, doubts, what, zero = _of_fits(models, vcov, terms, labels, alpha)
    ax = axes(ax, (7, 1.4 + len(shown) * (0.25 + 0.16 * len(kinds)) + 0.4 * len(doubts)))
    step, handles, names = min(0.7 / len(kinds), 0.2), [], []
    for at, (name, kind) in enumerate(kinds.items()):
        rows = tidy[tidy["model"] == name].set_index("term").reindex(list(shown))
        y, colour = np.arange(len(shown)) + step * (at - (len(kinds) - 1) / 2), f"C{at}"
        ax.hlines(y, rows["conf_low"], rows["conf_high"], color=colour)
        handles += ax.plot(rows["estimate"], y, "os^Dv"[at % 5], color=colour, markersize=5)
        names.append(literal(name if kind in name else f"{name} ({kind})"))
    if zero:
        guide(ax.axvline, 0)
    ax.set_yticks(range(len(shown)), [literal(text) for text in shown.values()])
    ax.set(ylim=(len(shown) - 0.5, -0.5), xlabel=literal(what, 90))
    legend = ax.legend(
        handles, ["."] * len(names), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    # Given to legend(), a name that starts with _ is left out by matplotlib before 3.10.
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
    footnote(ax, [f"Caution: {text}" for text in doubts])
    return ax


class _Intervals(NamedTuple):
    tidy: pd.DataFrame
    shown: dict[str, str]
    """The terms, each with its text."""
    covariances: dict[str, str]
    """By model."""
    cautions: Sequence[str]
    axis: str
    zero: bool


def _of_fits(models: Any, vcov: Any, terms: Any, labels: Any, alpha: float) -> _Intervals:
    columns = columns_of(models, vcov)
    shown = select_terms(columns, tidy := stacked(columns, alpha), terms, labels)
    if terms is None and len(shown) > 1:
        shown.pop("Intercept", None)
    kinds = {name: unpack_fit(m)[1].name for name, m in columns.items()}
    axis = f"Estimate and {100 - 100 * alpha:g}% interval"
    return _Intervals(tidy, shown, kinds, cautions_by_column(columns, list(shown)), axis, True)


def _of_tables(
    named: Sequence[tuple[str, Any]], vcov: Any, terms: Any, labels: Any, alpha: float
) -> _Intervals:
    if not all(isinstance(table, EstimateTable) for _, table in named):
        raise HetregError("Pass only fits, or only tables of marginal means, contrasts or slopes.")
    found, cautions = zip(*(drawing_of(table) for _, table in named), strict=True)
    levels = {one.alpha for one in found}
    if vcov is not None or len(levels) > 1 or alpha not in (0.05, *levels):
        raise HetregError(
            "A table's intervals are already worked out. Give vcov=, and one alpha= for all, to "
            "the functions that make the tables."
        )
    names = (
        [found[0].covariance] if [name for name, _ in named] == ["(1)"] else [n for n, _ in named]
    )
    frames = [
        table.tidy()[["estimate", "conf_low", "conf_high"]].assign(model=name, term=one.names)
        for name, (_, table), one in zip(names, named, found, strict=True)
    ]
    if any(frame["term"].duplicated().any() for frame in frames):
        raise HetregError("Two rows of the table have the same label. Use values further apart.")
    what = "; ".join(dict.fromkeys(one.what for one in found))
    return _Intervals(
        tidy := pd.concat(frames),
        select_terms({}, tidy, terms, labels),
        {name: one.covariance for name, one in zip(names, found, strict=True)},
        [*dict.fromkeys(text for some in cautions for text in some)],
        f"{what}, with {100 - 100 * levels.pop():g}% intervals",
        any(one.tests for one in found),
    )


def plot_draws(result: Fit | HypothesisTest, term: str | None = None, ax: Any = None) -> Any:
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
        if result.draws is None or term is not None:
            raise HetregError("Pass the result of wild_test or permutation_test, with no term.")
        draws, centre, edges = result.draws, result.statistic, [-result.statistic]
        title, name = result.method, f"{result.statistic_name} under the null"
        legend = f"Observed, {numbers.p_clause(result.p_value)}", "Its mirror image"
    else:
        solution, covariance = unpack_fit(result)
        slopes = solution.names[int(solution.intercept and solution.ls.k > 1) :]
        name = (
            slopes[0] if term is None and len(slopes) == 1 else solution.canonical_name(str(term))
        )
        if name not in solution.names:
            raise HetregError(f"term must name one of {listing(solution.names, 12)}.")
        draws, centre = result.draws[name].to_numpy(), result.params[name]
        edges, title = result.conf_int().loc[name].tolist(), covariance.label
        legend = f"Estimate, {numbers.number(centre)}", "95% interval"
    ax, draws = axes(ax), draws[np.isfinite(draws)]
    ax.hist(draws, bins=int(np.clip(np.sqrt(len(draws)), 10, 60)), color="C0", alpha=0.65)
    ax.axvline(centre, color="C3", label=legend[0])
    for at, edge in enumerate(edges):
        ax.axvline(edge, color="C3", linestyle="--", linewidth=1, label="_" * at + legend[1])
    ax.set(xlabel=literal(name), ylabel="Replicates")
    ax.set_title(textwrap.fill(literal(title[0].upper() + title[1:], 180), 60), size="medium")
    ax.margins(y=0.25)
    ax.legend(loc="upper right", framealpha=0.9, edgecolor="none")
    return ax
