"""The page and the size of type with which a Word table stays on its paper.

These are tried in turn: an upright page, a page that is turned, smaller type, and last a split
into parts. Lengths are in points, or in ems, which are multiples of the font's size.
"""

from __future__ import annotations

from typing import NamedTuple

from hetreg.tables.layout import Layout
from hetreg.tables.parts import Page, Part
from hetreg.tables.splitting import plan_parts
from hetreg.tables.typefaces import TIMES

PAGE_MARGIN = 72.0

_USUAL_FONT_SIZE = 10.0
_EASY_FONT_SIZE = 9.0  # a table that needs less turns the page
_SMALLEST_FONT_SIZE = 7.0  # less is hard to read in print

# Between two columns, in ems.
_LEAST_GAP = 0.9
_USUAL_GAP = 1.6


class PagePlan(NamedTuple):
    is_landscape: bool
    font_size: float
    gap: float
    """Between two columns, in ems."""
    parts: list[Part]
    room: float
    """Between the margins."""

    def column_widths(self, part: Part) -> list[float]:
        return [self.font_size * (column.width + self.gap) for column in part.columns]


def plan_page(layout: Layout, short_side: float, long_side: float) -> PagePlan:
    """The first arrangement that fits between the margins of paper with these sides."""
    room = short_side - 2 * PAGE_MARGIN
    parts = _parts(layout, room, _EASY_FONT_SIZE)

    is_landscape = len(parts) > 1
    if is_landscape:
        room = long_side - 2 * PAGE_MARGIN
        parts = _parts(layout, room, _SMALLEST_FONT_SIZE)

    half_points = int(2 * room / max(part.width for part in parts))
    font_size = min(_USUAL_FONT_SIZE, half_points / 2)

    # A point is kept back, since each column's width is rounded.
    ems = (room - 1) / font_size
    gaps = [(ems - part.content_width) / len(part.columns) for part in parts]
    return PagePlan(is_landscape, font_size, min(_USUAL_GAP, *gaps), parts, room)


def _parts(layout: Layout, room: float, smallest_font_size: float) -> list[Part]:
    page = Page(TIMES, room / _EASY_FONT_SIZE, room / smallest_font_size, _LEAST_GAP)
    return plan_parts(layout, page)
