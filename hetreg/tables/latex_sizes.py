"""LaTeX's sizes of type, and how much of a table a page holds in each.

The room is the least that the ``article`` class has at 10, 11 or 12 points, whose page is among the
smallest. Widths are in ems and heights in lines, both of the size in question.
"""

from __future__ import annotations

from typing import NamedTuple

from hetreg.tables.parts import Part


class TypeSize(NamedTuple):
    command: str
    note_command: str
    """A size smaller, as in a journal, but never less than 7 points."""
    note_scale: float
    """The size of the notes, as a share of the table's."""
    gap: float
    """The space between two columns."""
    room: float
    """The width of a line."""
    page_lines: float
    """About two fewer than a page holds, since a table's height is only estimated."""

    def is_wide_enough(self, part: Part) -> bool:
        return part.content_width + self.gap * len(part.columns) <= self.room


_SEVEN_POINTS = r"\fontsize{7}{8}\selectfont"

# The document's own size. Its room allows for the indent of a paragraph.
USUAL = TypeSize("", r"\footnotesize", 0.85, gap=1.2, room=31.0, page_lines=36.0)
SMALL = TypeSize(r"\small", r"\footnotesize", 0.92, gap=1.0, room=35.5, page_lines=38.5)
FOOTNOTE = TypeSize(r"\footnotesize", r"\scriptsize", 0.92, gap=0.8, room=38.5, page_lines=44.0)
SCRIPT = TypeSize(r"\scriptsize", _SEVEN_POINTS, 1.0, gap=0.6, room=42.0, page_lines=55.0)

# A line has 43.3 ems. The rest is a margin for error, since TeX has no smaller size to try.
SMALLEST = TypeSize(_SEVEN_POINTS, "", 1.0, gap=0.5, room=42.5, page_lines=65.0)

SIZES = (USUAL, SMALL, FOOTNOTE, SCRIPT, SMALLEST)
"""From the largest to the smallest."""
