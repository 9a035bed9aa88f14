"""A *part* is as many of a table's columns as are set side by side, in Word, LaTeX or Typst.

`splitting.py` plans the parts, and `columns.py` the width of each column. The format then chooses
the size of the type, so widths here are in ems, which are multiples of that size.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hetreg.tables.columns import Column
from hetreg.tables.grouping import spanner_row
from hetreg.tables.layout import Cell, Layout, Section, Spanner
from hetreg.tables.typefaces import Typeface

_MAX_SHORT_LINES = 25  # about half a page


class Page(NamedTuple):
    """The room that a format has, in ems."""

    typeface: Typeface
    easy_room: float
    """In type that is easy to read. Text wraps to fit this, if it can."""
    room: float
    """In the smallest type that is legible."""
    gap: float
    """The least space between two columns."""


@dataclass(frozen=True)
class Part:
    """Those columns of a layout that are set as one table."""

    layout: Layout
    columns: Sequence[Column]
    page: Page

    @property
    def positions(self) -> list[int]:
        return [column.position for column in self.columns]

    @property
    def header(self) -> list[Cell]:
        return self._own_cells(self.layout.header_cells)

    @property
    def sections(self) -> list[Section]:
        return [
            section._replace(rows=[self._own_cells(row) for row in section.rows])
            for section in self.layout.sections
        ]

    @property
    def spanners(self) -> list[Spanner]:
        return spanner_row(self.layout, self.positions)

    @property
    def is_short(self) -> bool:
        """Whether it should move to the next page whole, rather than break."""
        rows = self.layout.cell_rows
        n_lines = sum(self.n_lines(self._own_cells(row)) for row in rows[: _MAX_SHORT_LINES + 1])
        return n_lines <= _MAX_SHORT_LINES

    @property
    def content_width(self) -> float:
        """Of the columns, without the space between them."""
        return sum(column.width for column in self.columns)

    @property
    def width(self) -> float:
        """With half a gap at either edge."""
        return self.content_width + self.page.gap * len(self.columns)

    @property
    def inner_width(self) -> float:
        """Of a line across all the columns."""
        return self.width - self.page.gap

    def n_lines(self, row: Sequence[Cell]) -> int:
        """How many lines one of its rows takes."""
        lines = [
            self.page.typeface.n_lines(cell.text, column.width)
            for cell, column in zip(row, self.columns, strict=True)
            if not cell.is_on_point
        ]
        return max(lines, default=1)

    def width_under(self, spanner: Spanner) -> float:
        columns = self.columns[spanner.start : spanner.stop]
        return sum(column.width + self.page.gap for column in columns) - self.page.gap

    def widened(self, extra: float, among: range) -> Part:
        """With `extra` width `among` these columns. Those with numbers share it, if any do."""
        if extra <= 0:
            return self

        sharing = [j for j in among if self.columns[j].has_numbers] or among[-1:]
        columns = list(self.columns)
        for j in sharing:
            columns[j] = columns[j]._replace(width=columns[j].width + extra / len(sharing))
        return replace(self, columns=columns)

    def _own_cells(self, row: Sequence[Cell]) -> list[Cell]:
        return [row[column.position] for column in self.columns]
