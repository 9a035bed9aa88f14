"""The key to a plot's marks, which never covers them.

It lies along the top of the axes, and the y axis is lengthened to keep that strip clear. So it
stays in sight on a user's own Axes too. A plot with one thing to explain gets a line of text there
in place of a legend. Sizes are in points.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from hetreg.report.plots.canvas import Canvas
from hetreg.report.plots.text import (
    POINTS_PER_INCH,
    font_points,
    short_labels,
    short_text,
    text_height,
    without_mathematics,
    wrapped,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

_SIZE = "small"
_INSET = 4  # from the top and the left of the axes
_GAP_ABOVE_MARKS = 9  # more than the radius of the largest point

# A key that would take more of the axes' height than this is left to overlap the marks.
_MAX_SHARE = 0.6

_HANDLE_LENGTH = 2.6  # in sizes of the font, which is enough to show a line's style
_WIDTH_BESIDE_NAME = 4.2  # of the handle and the space around it, in the same unit

_FRAME_COLOUR = "0.85"  # without a frame, a legend's markers could pass for data

_MAX_NAME_LENGTH = 80
_WIDTH_OF_NAMES_OUTSIDE = 220

_CAPTION_ID = "hetreg-caption"


def add_key(canvas: Canvas, remarks: Sequence[str] = (), *, alone: str | None = None) -> None:
    """A legend of the marks that have labels, under `remarks` on how the points are drawn.

    If there is only one such mark, the words `alone` stand for the legend.
    """
    for text in list(canvas.ax.texts):
        if text.get_gid() == _CAPTION_ID:  # of an earlier plot on the same Axes
            text.remove()

    handles, names = canvas.ax.get_legend_handles_labels()
    if len(handles) > 1:
        _add_legend_on_top(canvas, handles, names, "\n".join(remarks))
    elif lines := [line for line in (alone, *remarks) if line]:
        _add_caption(canvas, "\n".join(lines))


def add_series_legend(
    canvas: Canvas, handles: Sequence[Artist], names: Sequence[str], title: str = ""
) -> None:
    """A legend of the user's own names, if there are several. A new figure has it on the right."""
    if len(handles) < 2:
        return

    names = short_labels(names, _MAX_NAME_LENGTH)
    title = short_text(title, _MAX_NAME_LENGTH)
    if not canvas.grows:
        _add_legend_on_top(canvas, handles, [without_mathematics(name) for name in names], title)
        return

    names = [without_mathematics(wrapped(name, _WIDTH_OF_NAMES_OUTSIDE, _SIZE)) for name in names]
    title = without_mathematics(wrapped(title, _WIDTH_OF_NAMES_OUTSIDE, _SIZE))
    legend = _legend(canvas.ax, handles, names, title, bbox_to_anchor=(1, 1))

    width, height = _size_of(legend)
    canvas.make_room(beside=width + 2 * _INSET, beneath=max(height - canvas.height, 0))


def _add_legend_on_top(
    canvas: Canvas, handles: Sequence[Artist], names: Sequence[str], title: str
) -> None:
    """In as few rows as the width allows. The names are escaped already."""
    width_of_strip = canvas.width - _INSET
    width_of_name = max(width_of_strip - _WIDTH_BESIDE_NAME * font_points(_SIZE), _INSET)
    names = [wrapped(name, width_of_name, _SIZE) for name in names]
    title = without_mathematics(wrapped(title, width_of_strip - font_points(_SIZE), _SIZE))

    for n_rows in range(1, len(handles) + 1):
        legend = _legend(canvas.ax, handles, names, title, ncols=math.ceil(len(handles) / n_rows))
        width, height = _size_of(legend)
        if width <= width_of_strip:
            break
    clear_strip(canvas, height)


def _legend(
    ax: Axes, handles: Sequence[Artist], names: Sequence[str], title: str, **place: object
) -> Legend:
    # Before 3.10, matplotlib leaves out a name that starts with _ if it is given to legend().
    # So the legend is made with placeholders, and the names are written in afterwards.
    legend = ax.legend(
        handles,
        ["." for _ in handles],
        title=title,
        loc="upper left",
        alignment="left",
        edgecolor=_FRAME_COLOUR,
        facecolor="none",
        fancybox=False,
        fontsize=_SIZE,
        title_fontsize=_SIZE,
        handlelength=_HANDLE_LENGTH,
        columnspacing=1.2,
        borderpad=0.35,
        borderaxespad=_INSET / font_points(_SIZE),
        **place,
    )
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
    return legend


def _size_of(legend: Legend) -> tuple[float, float]:
    width, height = POINTS_PER_INCH * legend.get_window_extent().size / legend.figure.dpi
    return float(width), float(height)


def _add_caption(canvas: Canvas, text: str) -> None:
    lines = wrapped(text, canvas.width - _INSET, _SIZE)
    canvas.ax.annotate(
        without_mathematics(lines),
        xy=(0, 1),
        xycoords="axes fraction",
        xytext=(_INSET, -_INSET),
        textcoords="offset points",
        va="top",
        size=_SIZE,
        gid=_CAPTION_ID,
    )
    clear_strip(canvas, text_height(lines, _SIZE))


def clear_strip(canvas: Canvas, height: float) -> None:
    """Lengthen the y axis until no mark is in a strip of this height along the top.

    The limits are not fixed, so that panels which share the axis can still widen it.
    """
    ax = canvas.ax
    share = min((_INSET + height + _GAP_ABOVE_MARKS) / canvas.height, _MAX_SHARE)
    canvas.height_of_key = height
    for line in canvas.uprights:
        line.set_ydata([0, 1 - share])
    if canvas.has_users_y_limits:
        return

    # The axis may be inverted or on any scale, so heights are taken as shares of the axes.
    bottom, _ = ax.get_ylim()
    to_shares = ax.transScale + ax.transLimits
    top_of_marks = to_shares.transform(ax.dataLim.get_points())[:, 1].max()

    new_top_as_share = top_of_marks / (1 - share)
    if 1 < new_top_as_share < math.inf:
        _, top = to_shares.inverted().transform((0, new_top_as_share))
        ax.update_datalim([(0, top)], updatex=False)
        ax.set_ylim(bottom, top, auto=None)
