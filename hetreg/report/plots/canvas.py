"""The Axes that a plot draws on, and the text around them.

matplotlib lays a figure out only when it is drawn. So a `Canvas` keeps count of the room that the
axes will then have, and text is wrapped to that. All sizes are in points, unless named as inches.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.report.plots.text import (
    POINTS_PER_INCH,
    FontSize,
    font_points,
    short_labels,
    short_text,
    text_height,
    without_mathematics,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

AxesArray: TypeAlias = NDArray[np.object_]
"""An array of matplotlib's Axes, as ``plt.subplots`` gives for several panels."""

FIGURE_INCHES = (6.4, 4.2)  # width and height

# What the ticks and one line of each label take from a panel, in sizes of the font.
_WIDTH_OF_MARGINS = 7.5
_HEIGHT_OF_MARGINS = 6.5

# However much text there is, it is wrapped to no less than this.
_LEAST_ROOM = 72

_MAX_TITLE_LENGTH = 120
_MAX_NOTE_LENGTH = 400
_NOTE_SIZE = 7.5
_NOTE_GAP = 6
_FIGURE_TEXT_INSET = 0.01  # from each side, as a share of the figure's width

_WIDTH_PER_TICK = 6.5  # in sizes of the font, which holds a number such as −0.00025


@dataclass(eq=False)
class Canvas:
    ax: Axes
    width: float
    height: float
    """Of the axes once they are laid out, erring on the small side."""
    grows: bool
    """Whether the figure is enlarged to make room for text. A user's own never is."""
    has_users_y_limits: bool = False
    height_of_key: float = 0
    """Of the strip along the top of the axes that is kept clear for it."""
    uprights: list[Line2D] = field(default_factory=list)
    """The lines that run from the bottom of the axes to the top, and must stop under the key."""

    def make_room(self, *, beside: float = 0, beneath: float = 0) -> None:
        """Allow for text outside the axes: enlarge the figure, or else expect smaller axes."""
        figure = self.ax.figure.figure
        if self.grows:
            added_inches = np.array([beside, beneath]) / POINTS_PER_INCH
            figure.set_size_inches(figure.get_size_inches() + added_inches)
        elif figure.get_layout_engine() is not None:
            self.width = max(self.width - beside, _LEAST_ROOM)
            self.height = max(self.height - beneath, _LEAST_ROOM)

    def set_title(self, text: str) -> None:
        title = self._across(short_text(text, _MAX_TITLE_LENGTH), "medium")
        self.ax.set_title(title, size="medium")

    def set_x_label(self, text: str) -> None:
        label = self._across(short_text(text), self.ax.xaxis.label.get_fontsize())
        self.ax.set_xlabel(label)

    def set_y_label(self, *lines: str) -> None:
        text = "\n".join(short_text(line) for line in lines)
        label = wrapped(text, self.height, self.ax.yaxis.label.get_fontsize())
        self.ax.set_ylabel(without_mathematics(label))
        self.make_room(beside=_height_of_further_lines(label, self.ax.yaxis.label.get_fontsize()))

    def add_notes(self, notes: Sequence[str]) -> None:
        """Write the notes in small type, from the left edge of the axes and under the x label."""
        if not notes:
            return

        text = _paragraphs(notes, self.width)
        self.ax.annotate(
            text,
            xy=(0, 0),
            xycoords=("axes fraction", self.ax.xaxis.label),
            xytext=(0, -_NOTE_GAP),
            textcoords="offset points",
            va="top",
            size=_NOTE_SIZE,
        )
        self.make_room(beneath=_NOTE_GAP + text_height(text, _NOTE_SIZE))

    def say_instead(self, message: str) -> None:
        """Put a message in place of the axes, where there is nothing to draw."""
        text = without_mathematics(wrapped(message, self.width, "medium"))
        self.ax.text(0.5, 0.5, text, transform=self.ax.transAxes, ha="center", va="center")
        self.ax.set_axis_off()

    def max_x_ticks(self) -> int:
        """How many numbers or dates can be read along the x axis."""
        from matplotlib import rcParams

        width_per_tick = _WIDTH_PER_TICK * font_points(rcParams["xtick.labelsize"])
        return int(self.width / width_per_tick) + 1

    def space_x_ticks(self) -> None:
        """Leave few enough numbers along x that long ones do not run together."""
        from matplotlib.ticker import AutoLocator

        if type(self.ax.xaxis.get_major_locator()) is AutoLocator:
            self.ax.locator_params(axis="x", nbins=max(self.max_x_ticks(), 3))

    def _across(self, text: str, size: FontSize) -> str:
        """The text wrapped to the width of the axes and escaped, with room made for it."""
        lines = wrapped(text, self.width, size)
        self.make_room(beneath=_height_of_further_lines(lines, size))
        return without_mathematics(lines)


def _height_of_further_lines(text: str, size: FontSize) -> float:
    return text_height(text.partition("\n")[2], size)


def _paragraphs(notes: Sequence[str], width: float) -> str:
    text = "\n".join(short_labels(notes, _MAX_NOTE_LENGTH))
    return without_mathematics(wrapped(text, width, _NOTE_SIZE))


# Getting a canvas


def get_canvas(ax: Axes | None, inches: tuple[float, float] = FIGURE_INCHES) -> Canvas:
    """The user's Axes, or those of a new figure of this width and height."""
    (canvas,) = get_panels(ax, shape=(1, 1), panel_inches=inches)
    return canvas


def get_panels(
    ax: Axes | Sequence[Axes] | AxesArray | None,
    shape: tuple[int, int],
    panel_inches: tuple[float, float],
) -> list[Canvas]:
    """The user's Axes, or the panels of a new figure with so many rows and columns, row by row."""
    if ax is None:
        return _new_panels(shape, panel_inches)

    n_panels = shape[0] * shape[1]
    panels = np.ravel(np.array(ax, dtype=object))
    if len(panels) != n_panels or not all(hasattr(panel, "scatter") for panel in panels):
        raise HetregError(f"ax must be {n_panels} matplotlib Axes; got {short_repr(ax)}.")
    return [_users_canvas(panel) for panel in panels]


def _users_canvas(ax: Axes) -> Canvas:
    width, height = POINTS_PER_INCH * ax.bbox.size / ax.figure.dpi
    return Canvas(ax, width, height, grows=False, has_users_y_limits=not ax.get_autoscaley_on())


def _new_panels(shape: tuple[int, int], panel_inches: tuple[float, float]) -> list[Canvas]:
    try:
        import matplotlib.pyplot as plt
    except ImportError:
        raise HetregError("Plots need matplotlib. Install hetreg's 'plot' extra.") from None

    n_rows, n_columns = shape
    inches = (n_columns * panel_inches[0], n_rows * panel_inches[1])
    figure, _ = plt.subplots(n_rows, n_columns, figsize=inches, layout="constrained")

    margins = font_points("medium") * np.array([_WIDTH_OF_MARGINS, _HEIGHT_OF_MARGINS])
    width, height = np.maximum(POINTS_PER_INCH * np.array(panel_inches) - margins, _LEAST_ROOM)

    canvases = []
    for position, ax in enumerate(figure.axes):
        ax.spines[["top", "right"]].set_visible(False)

        # The panels of a row have like text, so the first makes room for them all.
        canvases.append(Canvas(ax, width, height, grows=position % n_columns == 0))
    return canvases


# A figure of several panels


def finish_panels(panels: Sequence[Canvas], title: str, notes: Iterable[str]) -> AxesArray:
    """Head a new figure, write each note once beneath it, and return its Axes.

    A user's own figure keeps its title, and has the notes under its last panel.
    """
    notes = list(dict.fromkeys(notes))
    first = panels[0]
    if first.grows:
        _write_across_figure(first, title, notes)
    else:
        panels[-1].add_notes(notes)
    return np.array([panel.ax for panel in panels], dtype=object)


def _write_across_figure(canvas: Canvas, title: str, notes: Sequence[str]) -> None:
    figure = canvas.ax.figure.figure
    width = (1 - 2 * _FIGURE_TEXT_INSET) * POINTS_PER_INCH * figure.get_figwidth()

    title = wrapped(short_text(title, _MAX_TITLE_LENGTH), width, "large")
    figure.suptitle(without_mathematics(title), size="large")
    canvas.make_room(beneath=text_height(title, "large"))

    if notes:
        # The layout leaves room for this label, as it does not for other text on the figure.
        text = _paragraphs(notes, width)
        figure.supxlabel(text, x=_FIGURE_TEXT_INSET, ha="left", size=_NOTE_SIZE)
        canvas.make_room(beneath=_NOTE_GAP + text_height(text, _NOTE_SIZE))
