"""The four usual plots of a regression's residuals, in one figure.

e is a row's residual, ẽ is its whitened residual, h is its leverage, and s is the fit's scale.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import CautionCollector
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import solution_with_residuals
from hetreg.inference import influence
from hetreg.report.plots.assumptions import QQ_LINE_ALONE, draw_qq
from hetreg.report.plots.canvas import AxesArray, Canvas, finish_panels, get_panels
from hetreg.report.plots.key import add_key
from hetreg.report.plots.marks import draw_points, draw_trend
from hetreg.report.plots.point_weights import PointWeights
from hetreg.report.plots.residual_values import known_sd, precisions_of, residuals_to_plot
from hetreg.report.plots.residuals import (
    Influence,
    draw_influence,
    draw_residuals,
    name_most_influential,
)
from hetreg.report.plots.smoother import smooth
from hetreg.report.plots.wording import check_labels, residual_label, title_of
from hetreg.report.plots.x_axis import XAxis, lay_out, x_axis_of
from hetreg.result import Fit
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import caution_line

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL_INCHES = (4.8, 3.7)  # width and height
_N_NAMED_ROWS = 3

_ROBUST_NOTE = (
    "Residuals are not shrunk by the robustness weights, and s is the robust scale. Leverage and "
    "Cook's distance are what a row would have at its full weight."
)
_NO_LEVERAGE_MESSAGE = (
    "The leverage of these absorbed effects is out of reach: they have too many levels, or too "
    "uneven weights. So the other panels divide each residual by s alone, and not by s·√(1 − h)."
)


def plot_diagnostics(
    m: Fit, ax: Sequence[Axes] | AxesArray | None = None, *, labels: LabelsLike | None = None
) -> AxesArray:
    """Four panels: residuals against the fit, normal Q-Q, scale-location, and leverage.

    The first has the whitened residuals ẽ, so a variance or a correlation that the fit models
    rightly leaves no pattern. The others have the standardized residuals r = ẽ/(s·√(1 − h)), and
    scale-location is √|r| against the fitted values. In the last, area shows Cook's (1977) distance
    r²·h/(k·(1 − h)), for k parameters.

    Weights are shown as in `plot_residuals`, `plot_qq` and `plot_influence`. After a robust loss,
    the residuals and the leverage leave out the robustness weights, so that outliers stand out.
    Where absorbed effects put h out of reach, r is ẽ/s, and the last panel says so.

    Parameters
    ----------
    ax
        Four Axes to draw on, in that order.
    labels
        Text for the names of variables, levels, terms and effects, as in `Table.styled`.

    Returns
    -------
    ndarray of matplotlib.axes.Axes
        The four, in a flat array.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> panels = hr.plot_diagnostics(hr.fit("y ~ x", data=df, weights="1/x"))
    >>> [panel.get_xlabel() for panel in panels]
    ['Fitted value', 'Normal quantile', 'Fitted value', 'Leverage']
    """
    names = Labels.checked(labels)
    with CautionCollector() as collector:
        solution = solution_with_residuals(m)
        rows = solution.all_rows(needed_by="A plot")
        check_labels(names, solution)
        resid = _residuals_of(solution, rows)

    panels = get_panels(ax, (2, 2), _PANEL_INCHES)
    trend, normality, spread, leverage = panels
    fitted = x_axis_of(rows, None, names)

    notes = draw_residuals(trend, rows, fitted, resid.whitened, known_sd(solution, "whitened"))
    trend.set_title("Residuals against fitted values")
    trend.set_y_label(residual_label(solution, "whitened"))

    notes += draw_qq(normality, rows, resid.scaled, known_sd(solution, "standardized"))
    normality.set_title("Normal Q-Q")
    normality.set_y_label(resid.scaled_label)

    _draw_scale_location(spread, rows, fitted, resid.scaled)
    spread.set_title("Scale-location")
    spread.set_y_label(f"√|{resid.scaled_label}|")

    leverage.set_title("Residuals against leverage")
    if resid.influence is None:
        leverage.say_instead(_NO_LEVERAGE_MESSAGE)
    else:
        notes += draw_influence(leverage, rows, resid.influence)

    if solution.m_estimate is not None:
        notes.append(_ROBUST_NOTE)
    notes += map(caution_line, collector.cautions)
    axes = finish_panels(panels, title_of(solution, names), notes)

    add_key(trend)
    add_key(normality, alone=QQ_LINE_ALONE)
    add_key(spread, alone="Line: the mean")
    if resid.influence is not None:
        add_key(leverage)
        name_most_influential(leverage, rows, resid.influence, _N_NAMED_ROWS)
    return axes


class _Residuals(NamedTuple):
    whitened: Array
    """(n,): ẽ."""
    scaled: Array
    """(n,): r, or ẽ/s where h is out of reach."""
    influence: Influence | None
    """None where h is out of reach."""

    @property
    def scaled_label(self) -> str:
        return "Scaled residual" if self.influence is None else "Standardized residual"


def _residuals_of(solution: Solution, rows: FittedRows) -> _Residuals:
    if solution.m_estimate is not None:
        return _robust_residuals(solution, rows)

    whitened = residuals_to_plot("whitened", rows)
    try:
        points = Influence.of(rows)
    except HetregError:
        if not solution.effects:
            raise
        return _Residuals(whitened, whitened / np.sqrt(solution.scale), influence=None)
    return _Residuals(whitened, points.std_resid, points)


def _robust_residuals(solution: Solution, rows: FittedRows) -> _Residuals:
    """Under the user's weights alone. A loss's own would put a row that it rejects at 0."""
    at_full_weight = solution.linearized.all_rows(needed_by="A plot")
    h = at_full_weight.leverage
    one_minus_h = influence.one_minus_leverage(at_full_weight)

    whitened = rows.resid * np.sqrt(precisions_of(solution))
    r = whitened / np.sqrt(solution.scale * one_minus_h)
    cooks_distance = r**2 * h / (solution.ls.rank * one_minus_h)
    return _Residuals(whitened, r, Influence(h, r, cooks_distance))


def _draw_scale_location(canvas: Canvas, rows: FittedRows, x_axis: XAxis, scaled: Array) -> None:
    """√|r| with its smoother, which is level if the variance is as the fit takes it to be."""
    x = lay_out(canvas, x_axis)
    roots = np.sqrt(np.abs(scaled))
    weights = PointWeights.of_population(rows.design)
    draw_points(canvas.ax, x, roots, area=weights.areas)

    mean = smooth(x, roots, weights.values)
    draw_trend(canvas, mean.x, mean.y, "Mean")
