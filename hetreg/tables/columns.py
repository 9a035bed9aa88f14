"""How wide a typeset column is, and where its numbers stand in it. Widths are in ems.

Numbers are set flush right. In this column, the letters stand for blank space::

    |Least squares|
    |   -10.25*pss|
    |     3.5pppss|

phantom (p)
    Invisible characters after a number, which line its point up with the others'.
common phantom
    As much phantom as every number of the column has. It lines nothing up, so it is taken back.
right margin (s)
    The space after every phantom, which centres the numbers under a wider heading.
box
    A frame of fixed width, with no border. LaTeX and Typst make a column only as wide as its
    contents, so a box around the heading holds it open to the width that was planned.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import NamedTuple

from hetreg.tables.layout import Cell
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.typefaces import SAFE_SHARE, Typeface

LEAST_SPACE = 0.2
"""Less than this is not worth adding to a cell."""

# A heading may be as wide as a name, to keep its words whole and to take about this many lines.
_HEADING_LINES = 4

# A word is cut if it fills more than the safe share of a line. Twice that margin keeps it whole.
_ROOM_FOR_A_WORD = 1 / SAFE_SHARE**2


class Wrapping(NamedTuple):
    """The widths at which text wraps."""

    name: float
    """Below the header, in a column with no numbers."""
    heading: float
    """In the header, or among numbers."""


class Column(NamedTuple):
    """A column whose width is planned."""

    position: int
    """Among the columns of the layout."""
    width: float
    number_width: float
    """Of its numbers, lined up, and without the common phantom. It is 0 if it has none."""
    common_phantom: float

    @property
    def has_numbers(self) -> bool:
        return self.number_width > 0

    @property
    def right_margin(self) -> float:
        """It takes back the common phantom, and so may be negative."""
        return (self.width - self.number_width) / 2 - self.common_phantom

    @property
    def needs_right_margin(self) -> bool:
        """A negative one is always needed, or the column would be wider than planned."""
        return self.right_margin < 0 or self.right_margin >= LEAST_SPACE

    def needs_box(self, heading: str, typeface: Typeface) -> bool:
        """Whether it is planned wider than both its numbers and its heading."""
        spare = self.width - max(self.number_width, typeface.width(heading))
        return self.has_numbers and spare >= LEAST_SPACE


class ColumnContents(NamedTuple):
    """What one column holds, measured once for every wrapping that is tried."""

    number_width: float
    common_phantom: float
    names: set[str]
    """The text below the header, if the column has no numbers."""
    headings: set[str]
    """Its heading, and any text among its numbers."""

    @classmethod
    def of(cls, cells: Sequence[Cell], typeface: Typeface) -> ColumnContents:
        """`cells` begins with that of the header."""
        heading = with_minus_signs(cells[0].text)
        texts = {with_minus_signs(cell.text) for cell in cells[1:] if not cell.is_on_point}
        numbers = [cell for cell in cells if cell.is_on_point]
        if not numbers:
            return cls(0.0, 0.0, names=texts, headings={heading})

        phantoms = [typeface.width(typeface.phantom(cell)) for cell in numbers]
        widths = [typeface.width(with_minus_signs(cell.text)) for cell in numbers]
        number_width = max(map(operator.add, widths, phantoms)) - min(phantoms)
        return cls(number_width, min(phantoms), names=set(), headings={heading, *texts})

    def column(self, position: int, wrapping: Wrapping, typeface: Typeface) -> Column:
        """Text may wrap, but a number may not."""
        names = [_wrapped_width(name, wrapping.name, typeface) for name in self.names]
        beneath = max(names, default=self.number_width)

        headings = [heading_width(text, beneath, wrapping, typeface) for text in self.headings]
        return Column(position, max(beneath, *headings), self.number_width, self.common_phantom)


def heading_width(text: str, beneath: float, wrapping: Wrapping, typeface: Typeface) -> float:
    """The width of a heading over something that is `beneath` wide."""
    longest_word = max(map(typeface.width, text.split()), default=0.0)
    comfortable = max(longest_word * _ROOM_FOR_A_WORD, typeface.width(text) / _HEADING_LINES)

    room = max(beneath, wrapping.heading, min(comfortable, wrapping.name))
    return _wrapped_width(text, room, typeface)


def _wrapped_width(text: str, room: float, typeface: Typeface) -> float:
    """The width that the text takes when it wraps at `room`."""
    lines = typeface.lines(text, room)
    widest = max(map(typeface.width, lines))
    if len(lines) == 1:
        return widest
    return min(room, widest * _ROOM_FOR_A_WORD)
