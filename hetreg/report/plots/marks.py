"""The marks that the plots share: points, bars, trends and rules."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hetreg.arrays import Array, Ints
from hetreg.report.plots import palette
from hetreg.report.plots.canvas import Canvas
from hetreg.report.plots.thinning import points_to_draw, vertices_to_draw

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.patheffects import AbstractPathEffect

XValues: TypeAlias = NDArray[np.float64 | np.datetime64 | np.intp]
"""Values along an x axis: numbers, dates, or whole numbers for the levels of a factor."""

# Points are made smaller and fainter as they grow in number, so that their density still shows.
MIN_DENSE_POINTS = 2_000
_OPACITY_TIMES_ROOT_N = 9
_MIN_OPACITY = 0.3  # at which a lone point can still be seen
MAX_OPACITY = 0.8

# More marks than this are saved as an image, which keeps a PDF or an SVG small.
_MAX_VECTOR_MARKS = 5_000

# A dash at a level of a factor is this share of the level's width, up to so many points.
_DASH_SHARE = 0.6
_MAX_DASH_LENGTH = 30

_RULE_STYLE = {"color": palette.GUIDE, "linewidth": 0.8, "zorder": 0}


def is_categorical(x: XValues) -> bool:
    """Whether the values are the levels of a factor."""
    return x.dtype.kind == "i"


def as_numbers(x: XValues) -> Array:
    """Numbers that are spaced as the values are drawn."""
    return np.asarray(x, dtype=float)


# A mark for each row


def draw_points(
    ax: Axes,
    x: XValues,
    y: Array,
    *,
    area: Array | None = None,
    opacity: Array | float | None = None,
    label: str | None = None,
    drawn: Ints | None = None,
) -> Ints:
    """A scatter of n points, whose area and opacity by default fall as n grows.

    Very many are thinned, unless the positions of those to be `drawn` are given. It returns them.
    """
    if drawn is None:
        drawn = points_to_draw(as_numbers(x), y, area)
    usual_area = 16 if len(y) < MIN_DENSE_POINTS else 4
    if opacity is None:
        opacity = _opacity_of(len(y))

    ax.scatter(
        x[drawn],
        y[drawn],
        s=usual_area if area is None else area[drawn],
        alpha=opacity[drawn] if isinstance(opacity, np.ndarray) else opacity,
        label=label,
        linewidths=0,
        color=palette.DATA,
        rasterized=is_rasterized(len(drawn)),
    )
    return drawn


def draw_error_bars(ax: Axes, x: XValues, y: Array, half_lengths: Array, label: str) -> None:
    """A bar through each of n points, which reaches `half_lengths` above it and below."""
    ax.errorbar(
        x,
        y,
        yerr=half_lengths,
        fmt="none",
        alpha=_opacity_of(len(y)),
        label=label,
        elinewidth=0.8,
        color=palette.DATA,
        zorder=1,
        rasterized=is_rasterized(len(y)),
    )


def draw_spans(ax: Axes, y: Array, left: Array, right: Array) -> None:
    """A level bar at each of n heights, from `left` to `right`."""
    ax.hlines(y, left, right, color=palette.DATA, linewidth=1, rasterized=is_rasterized(len(y)))


def is_rasterized(n_marks: int) -> bool:
    return n_marks > _MAX_VECTOR_MARKS


def _opacity_of(n_marks: int) -> float:
    return float(np.clip(_OPACITY_TIMES_ROOT_N / np.sqrt(n_marks), _MIN_OPACITY, MAX_OPACITY))


# Lines through the points


def draw_trend(canvas: Canvas, x: XValues, y: Array, label: str) -> None:
    """The main line through the points: a solid curve, or for a factor a diamond at each level."""
    if _needs_markers(x):
        style = {"linestyle": "", "marker": "D", "markersize": 5}
    else:
        style = {"linestyle": "-", "linewidth": 1.8}
    _draw_curve(canvas.ax, x, y, label=label, color=palette.FITTED, **style)


def draw_second_trend(canvas: Canvas, x: XValues, y: Array, label: str) -> None:
    """A line to compare with it: a broken curve, or for a factor a dash at each level."""
    if _needs_markers(x):
        length = min(_DASH_SHARE * canvas.width / len(x), _MAX_DASH_LENGTH)
        style = {"linestyle": "", "marker": "_", "markersize": length, "markeredgewidth": 1.3}
    else:
        style = {"linestyle": "--", "linewidth": 1.3}
    _draw_curve(canvas.ax, x, y, label=label, color=palette.ink(), **style)


def _needs_markers(x: XValues) -> bool:
    """Levels are not joined, and a line through one point would not show."""
    return is_categorical(x) or len(x) == 1


def _draw_curve(ax: Axes, x: XValues, y: Array, **style: object) -> None:
    drawn = np.arange(len(x)) if is_categorical(x) else vertices_to_draw(as_numbers(x), y)
    ax.plot(x[drawn], y[drawn], path_effects=halo(ax), **style)


def halo(ax: Axes) -> list[AbstractPathEffect]:
    """An edge in the colour of the background, which shows a line against dense points in grey."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=3, foreground=ax.get_facecolor())]


# Rules


def draw_horizontal_rule(ax: Axes, y: float = 0) -> None:
    ax.axhline(y, **_RULE_STYLE)


def draw_vertical_rule(canvas: Canvas, x: float) -> None:
    draw_upright(canvas, x, **_RULE_STYLE)


def draw_upright(canvas: Canvas, x: float, **style: object) -> None:
    """A line from the bottom of the axes up to the key."""
    canvas.uprights.append(canvas.ax.axvline(x, **style))
