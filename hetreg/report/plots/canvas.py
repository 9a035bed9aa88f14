"""Axes, and the marks that the plots share."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.checks import short_repr
from hetreg.data.times import as_times
from hetreg.errors import HetregError, shorten
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Estimator, Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.regressor import factor_of
from hetreg.formula.scope import Scope
from hetreg.inference import influence
from hetreg.tables.escape import plain


def axes(ax: Any, size: tuple[float, float] = (6.4, 4.2), panels: int = 1) -> Any:
    """The user's axes, or new ones."""
    if ax is not None:
        given = np.ravel(np.array(ax, dtype=object))
        if len(given) != panels or not all(hasattr(one, "scatter") for one in given):
            raise HetregError(f"ax must be {panels} matplotlib Axes; got {short_repr(ax)}.")
        return given if panels > 1 else given[0]
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise HetregError("Plots need matplotlib. Install hetreg's 'plot' extra.") from None
    figure, made = plt.subplots(1, panels, figsize=size, layout="constrained")
    for one in figure.axes:
        one.spines[["top", "right"]].set_visible(False)
    return made


def literal(text: object, width: int = 60) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return shorten(plain(str(text)), width).replace("$", r"\$")


def residual_name(solution: Solution, kind: str) -> str:
    if kind == "response" or (kind == "whitened" and solution.estimator is Estimator.OLS):
        return "Residual"
    return f"{'Leave-one-out' if kind == 'loo' else kind.title()} residual"


def points(ax: Any, x: Any, y: Array, **style: Any) -> None:
    """A scatter that gets lighter as it gets fuller."""
    n = len(y)
    defaults = {"s": 16 if n < 2_000 else 4, "alpha": float(np.clip(9 / np.sqrt(n), 0.03, 0.8))}
    ax.scatter(x, y, linewidths=0, color="C0", rasterized=n > 5_000, **defaults | style)


def guide(line: Any, at: float) -> None:
    line(at, color="0.55", linewidth=0.8, zorder=0)


def footnote(ax: Any, notes: Sequence[str]) -> None:
    if lines := [textwrap.fill(literal(note, 400), 90) for note in notes]:
        place = {"xycoords": ("axes fraction", ax.xaxis.label), "textcoords": "offset points"}
        ax.annotate("\n".join(lines), (0, 0), (0, -6), va="top", size=7.5, **place)


def abscissa(part: FittedRows, against: Any) -> tuple[Array, str, list[str]]:
    """The values along the x axis, their name, and for a factor its levels in order."""
    if against is None:
        return influence.fitted(part), "Fitted value", []
    variable = bind_argument(against, "against", Scope(part.design.table))
    column = evaluation.column(variable, part.design.rows)
    name = literal(
        variable.label if isinstance(against, str) else getattr(against, "name", None) or ""
    )
    if column.is_numeric:
        return evaluation.numbers(variable, part.design.rows), name, []
    if column.kind == "date":
        times = as_times(column.series, variable.title)
        if isinstance(times, pd.TimedeltaIndex):
            return np.asarray(times / pd.Timedelta(days=1)), f"{name} (days)", []
        return np.asarray(times.tz_localize(None), dtype="datetime64[us]"), name, []
    found = factor_of(column)
    levels = [*map(literal, found.info.levels(variable.label))]
    return np.array([*map(literal, found.info.labels)])[found.data], name, levels


def axes_along(ax: Any, levels: list[str]) -> Any:
    """Axes for an `abscissa`. Left alone, matplotlib would order levels as the rows meet them."""
    ax = axes(ax)
    if levels:
        ax.xaxis.update_units(levels)
    return ax


def smooth(x: Array, y: Array, span: float = 0.5) -> tuple[Array, Array]:
    """Local linear regression with tricube weights; for few distinct x, the mean at each."""
    known = np.isfinite(y)
    distinct, codes = np.unique(x[known], return_inverse=True)
    y = y[known]
    if x.dtype.kind == "U" or len(distinct) <= 8:
        return distinct, np.bincount(codes, y) / np.bincount(codes)
    # Rows are pooled into narrow bins first, so the cost does not grow with their number.
    place = np.asarray((distinct - distinct[0]) / (distinct[-1] - distinct[0]), dtype=float)[codes]
    bins = np.unique(np.round(1_000 * place), return_inverse=True)[1]
    counts = np.bincount(bins)
    centres, means = np.bincount(bins, place) / counts, np.bincount(bins, y) / counts
    grid, curve = np.linspace(0, 1, 80), []
    for at in grid:
        apart = np.abs(centres - at)
        order = np.argsort(apart)
        enough = max(int(np.searchsorted(np.cumsum(counts[order]), span * len(y))), 3)
        reach = 1.001 * apart[order[min(enough, len(order) - 1)]]
        root = np.sqrt(counts * np.maximum(1 - (apart / reach) ** 3, 0) ** 3)
        local = np.column_stack([root, root * (centres - at)])
        curve.append(np.linalg.lstsq(local, root * means, rcond=None)[0][0])
    return distinct[0] + grid * (distinct[-1] - distinct[0]), np.array(curve)


def trend(ax: Any, x: Array, y: Array, label: str, **style: Any) -> None:
    """A curve, or for categories a dash at each."""
    marks = {"linestyle": "", "marker": "_", "markersize": 30, "markeredgewidth": 2}
    ax.plot(x, y, label=label, **style | (marks if x.dtype.kind == "U" else {}))
