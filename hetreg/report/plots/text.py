"""Text for a plot: cut short, measured, wrapped, and kept from being read as mathematics.

Lengths are in characters, and widths in points. A font's size is what matplotlib takes for one,
such as 8 or "small". Escaping comes last, because the backslash that it adds is not drawn.
"""

from __future__ import annotations

import textwrap
from collections.abc import Iterable
from typing import TypeAlias

from hetreg.errors import shorten
from hetreg.shortening import shortened_apart
from hetreg.tables.escape import plain

FontSize: TypeAlias = float | str

POINTS_PER_INCH = 72

# Longer text is cut short, so that it cannot crowd out the plot.
MAX_LABEL_LENGTH = 60
MAX_HEADING_LENGTH = 180

_LINE_HEIGHT = 1.25  # times the size of the font

# Letters are moved onto whole pixels, which can make small type this much wider than its outline.
_PIXEL_ALLOWANCE = 1.06


# Cutting and escaping


def short_text(text: object, max_length: int = MAX_HEADING_LENGTH) -> str:
    return shorten(plain(str(text)), max_length)


def short_labels(labels: Iterable[object], max_length: int = MAX_LABEL_LENGTH) -> list[str]:
    """`short_text` for labels that are shown together, such as levels. No two are cut to one."""
    return shortened_apart([plain(str(label)) for label in labels], max_length)


def safe_labels(labels: Iterable[object], max_length: int = MAX_LABEL_LENGTH) -> list[str]:
    """`short_labels`, escaped."""
    return [without_mathematics(text) for text in short_labels(labels, max_length)]


def without_mathematics(text: str) -> str:
    return text.replace("$", r"\$")


# Measuring and wrapping


def font_points(size: FontSize) -> float:
    from matplotlib.font_manager import FontProperties

    return float(FontProperties(size=size).get_size_in_points())


def text_height(text: str, size: FontSize) -> float:
    return _LINE_HEIGHT * font_points(size) * len(text.splitlines())


def text_width(text: str, size: FontSize) -> float:
    """That of its longest line, in the user's font."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import TextToPath

    font, measure = FontProperties(size=size), TextToPath().get_text_width_height_descent
    widths = [measure(line, font, ismath=False)[0] for line in text.splitlines()]
    return _PIXEL_ALLOWANCE * float(max(widths, default=0))


def wrapped(text: str, width: float, size: FontSize) -> str:
    """The text with each of its lines broken into as few as will fit the width."""
    return "\n".join(_wrapped_line(line, width, size) for line in text.splitlines())


def _wrapped_line(line: str, width: float, size: FontSize) -> str:
    if len(line) * font_points(size) <= width:  # letters are no wider than they are high
        return line

    filled, line_length = line, len(line)
    while line_length > 1 and (excess := text_width(filled, size) / width) > 1:
        line_length = max(int(line_length / excess), 1)
        filled = textwrap.fill(line, line_length)
    return filled
