"""What the plots share: their axes, their text, and the marks that they draw."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hetreg.arrays import Array
from hetreg.checks import short_repr
from hetreg.errors import HetregError, shorten
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.inference.influence import ResidualKind
from hetreg.shortening import shortened_apart
from hetreg.tables.escape import plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

AxesArray: TypeAlias = NDArray[np.object_]
"""An array of matplotlib's Axes, as ``plt.subplots`` gives for several panels."""

XValues: TypeAlias = NDArray[np.float64 | np.datetime64 | np.str_]
"""Values along an x axis: numbers, dates, or the labels of a factor's levels."""

_FIGURE_INCHES = (6.4, 4.2)  # width and height

# Lengths of text, in characters. Longer text is cut short, so that it cannot crowd out the plot.
_MAX_LABEL_LENGTH = 60
_MAX_NOTE_LENGTH = 400
_NOTE_LINE_LENGTH = 90

# Points are made smaller and fainter as they grow in number, so that their density still shows.
_MIN_POINTS_DRAWN_SMALL = 2_000
_OPACITY_TIMES_ROOT_N = 9
_MIN_OPACITY = 0.03
MAX_OPACITY = 0.8

# More points than this are saved as an image, which keeps a PDF or an SVG small.
_MAX_VECTOR_POINTS = 5_000

_REFERENCE_LINE_STYLE = {"color": "0.55", "linewidth": 0.8, "zorder": 0}


# Axes


def get_axes(ax: Axes | None, inches: tuple[float, float] = _FIGURE_INCHES) -> Axes:
    """The user's Axes, or those of a new figure of this width and height."""
    return get_panels(ax, n_panels=1, inches=inches)[0]


def get_panels(
    ax: Axes | Sequence[Axes] | AxesArray | None, n_panels: int, inches: tuple[float, float]
) -> AxesArray:
    """The user's Axes as a flat array, or the panels, side by side, of a new figure."""
    if ax is None:
        return _new_panels(n_panels, inches)

    panels = np.ravel(np.array(ax, dtype=object))
    if len(panels) != n_panels or not all(hasattr(panel, "scatter") for panel in panels):
        raise HetregError(f"ax must be {n_panels} matplotlib Axes; got {short_repr(ax)}.")
    return panels


def _new_panels(n_panels: int, inches: tuple[float, float]) -> AxesArray:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise HetregError("Plots need matplotlib. Install hetreg's 'plot' extra.") from None

    figure, panels = plt.subplots(1, n_panels, figsize=inches, layout="constrained")
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    return np.asarray(np.atleast_1d(panels))


# Text


def safe_text(text: object, max_length: int = _MAX_LABEL_LENGTH) -> str:
    """Text cut to length, and escaped so that matplotlib does not read it as mathematics."""
    return without_mathematics(shorten(plain(str(text)), max_length))


def safe_labels(labels: Iterable[object], max_length: int = _MAX_LABEL_LENGTH) -> list[str]:
    """`safe_text` for labels that are shown together, such as levels. No two are cut to one."""
    return [without_mathematics(text) for text in short_labels(labels, max_length)]


def short_labels(labels: Iterable[object], max_length: int = _MAX_LABEL_LENGTH) -> list[str]:
    """The labels cut to length and kept apart, but not yet escaped."""
    return shortened_apart([plain(str(label)) for label in labels], max_length)


def without_mathematics(text: str) -> str:
    return text.replace("$", r"\$")


def title_of(solution: Solution) -> str:
    """The estimator and the formula, as in "WLS: y ~ x"."""
    return safe_text(describe.headline(solution))


def residual_label(solution: Solution, kind: ResidualKind) -> str:
    """What an axis calls residuals of this kind."""
    whitening_does_nothing = (
        solution.estimator is Estimator.OLS or not solution.weighting.are_precisions
    )
    if kind == "response" or (kind == "whitened" and whitening_does_nothing):
        return "Residual"
    if kind == "loo":
        return "Leave-one-out residual"
    return f"{kind.title()} residual"


def add_legend(ax: Axes, title: str | None, **style: str | float) -> None:
    """A legend with no frame. Its `title` says what the sizes of the points show."""
    ax.legend(frameon=False, title=title, title_fontsize="small", alignment="left", **style)


def add_named_legend(
    ax: Axes,
    lines: Sequence[Line2D],
    names: Sequence[str],
    *,
    is_outside: bool,
    **style: str | float,
) -> None:
    """A legend of the user's own names. It is right of the axes, or else where they have room."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if is_outside else {"loc": "best"}

    # Before 3.10, matplotlib leaves out a name that starts with _ if it is given to legend().
    # So the legend is made with placeholders, and the names are written in afterwards.
    placeholders = ["." for _ in lines]
    legend = ax.legend(lines, placeholders, frameon=False, **place, **style)

    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)


def add_footnotes(ax: Axes, notes: Sequence[str]) -> None:
    """Write the notes in small type, from the left edge of the axes and under the x label."""
    if not notes:
        return

    paragraphs = [
        without_mathematics(textwrap.fill(note, _NOTE_LINE_LENGTH))
        for note in short_labels(notes, _MAX_NOTE_LENGTH)
    ]
    ax.annotate(
        "\n".join(paragraphs),
        xy=(0, 0),
        xycoords=("axes fraction", ax.xaxis.label),
        xytext=(0, -6),
        textcoords="offset points",
        va="top",
        size=7.5,
    )


# Marks


def draw_points(
    ax: Axes,
    x: XValues,
    y: Array,
    *,
    area: Array | float | None = None,
    opacity: Array | float | None = None,
    label: str | None = None,
) -> None:
    """A scatter of n points. By default their area and opacity fall as n grows."""
    n = len(y)
    if area is None:
        area = 16 if n < _MIN_POINTS_DRAWN_SMALL else 4
    if opacity is None:
        opacity = _opacity_of(n)

    ax.scatter(
        x,
        y,
        s=area,
        alpha=opacity,
        label=label,
        linewidths=0,
        color="C0",
        rasterized=n > _MAX_VECTOR_POINTS,
    )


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
        color="C0",
        zorder=1,
        rasterized=len(y) > _MAX_VECTOR_POINTS,
    )


def draw_spans(ax: Axes, y: Array, left: Array, right: Array) -> None:
    """A level bar at each of n heights, from `left` to `right`."""
    ax.hlines(y, left, right, color="C0", linewidth=1, rasterized=len(y) > _MAX_VECTOR_POINTS)


def _opacity_of(n_marks: int) -> float:
    return float(np.clip(_OPACITY_TIMES_ROOT_N / np.sqrt(n_marks), _MIN_OPACITY, MAX_OPACITY))


def draw_trend(ax: Axes, x: XValues, y: Array, label: str, **style: str) -> None:
    """A curve through the points, or for the levels of a factor a dash at each."""
    if is_categorical(x):
        dashes = {"linestyle": "", "marker": "_", "markersize": 30, "markeredgewidth": 2}
        ax.plot(x, y, label=label, **(style | dashes))
    else:
        ax.plot(x, y, label=label, **style)


def is_categorical(x: XValues) -> bool:
    """Whether the values are the labels of a factor's levels."""
    return x.dtype.kind == "U"


def draw_horizontal_zero(ax: Axes) -> None:
    draw_horizontal_reference(ax, 0)


def draw_horizontal_reference(ax: Axes, y: float) -> None:
    ax.axhline(y, **_REFERENCE_LINE_STYLE)


def draw_vertical_reference(ax: Axes, x: float) -> None:
    ax.axvline(x, **_REFERENCE_LINE_STYLE)
