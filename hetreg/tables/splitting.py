"""How a table is made to fit the width of a page, in Word, LaTeX and Typst alike.

Long names and headings wrap, and sooner if the table is crowded. A table that would still need
illegible type is split into parts, each of which repeats the columns that name the rows. Widths
are in ems.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from hetreg.tables.columns import Column, ColumnContents, Wrapping, heading_width
from hetreg.tables.grouping import spanner_row
from hetreg.tables.layout import Layout
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.parts import Page, Part
from hetreg.tables.typefaces import SAFE_SHARE, Typeface

# These are tried in turn, until the table fits in type that is easy to read.
_WRAPPINGS = (Wrapping(24, 12), Wrapping(18, 7), Wrapping(14, 5), Wrapping(11, 4))
_LAST_WRAPPING = Wrapping(8, 4)  # only if that spares the table a split

_MAX_REPEATED_SHARE = 0.65  # of the room, for the columns that every part repeats

# Titles and notes are as wide as their table. A narrow table is widened to the first of these if
# they need it, and towards the second if they would otherwise take more than so many lines.
_MIN_PROSE_WIDTH = 20.0
_MAX_PROSE_WIDTH = 28.0
_PROSE_LINES = 6

NOTE_SCALE = 0.85
"""About the size of the notes' type, as a share of the table's."""


def plan_parts(layout: Layout, page: Page) -> list[Part]:
    """The fewest parts that fit the page. A table that fits has one."""
    cells_by_column = zip(*layout.cell_rows, strict=True)
    contents = [ColumnContents.of(cells, page.typeface) for cells in cells_by_column]
    everything = range(layout.n_columns)

    def planner_under(wrapping: Wrapping) -> _Planner:
        columns = [contents[j].column(j, wrapping, page.typeface) for j in everything]
        return _Planner(layout, page, columns, wrapping)

    for wrapping in _WRAPPINGS:
        planner = planner_under(wrapping)
        if planner.part(everything).width <= page.easy_room:
            break

    parts = planner.split()
    if len(parts) > 1:
        crowded = planner_under(_LAST_WRAPPING).split()
        if len(crowded) == 1:
            parts = crowded

    # Parts of one width get type of one size.
    width = max(_prose_width(layout, page.typeface), *(part.inner_width for part in parts))
    return [part.widened(width - part.inner_width, range(len(part.columns))) for part in parts]


def _prose_width(layout: Layout, typeface: Typeface) -> float:
    """The least width at which the title and the notes read well."""
    widths = [typeface.width(line) for line in layout.title]
    widths += [NOTE_SCALE * typeface.width(note) for note in layout.footer]

    wanted = min(max(sum(widths) / _PROSE_LINES, _MIN_PROSE_WIDTH), _MAX_PROSE_WIDTH)
    return min(wanted, max(widths, default=0.0) / SAFE_SHARE)


@dataclass(frozen=True)
class _Planner:
    """Shares out columns whose widths are settled."""

    layout: Layout
    page: Page
    columns: Sequence[Column]
    wrapping: Wrapping

    def part(self, positions: Sequence[int]) -> Part:
        """These columns, made wide enough for their spanners."""
        part = Part(self.layout, [self.columns[j] for j in positions], self.page)
        for spanner in part.spanners:
            beneath = part.width_under(spanner)
            text = with_minus_signs(spanner.text)
            needed = heading_width(text, beneath, self.wrapping, self.page.typeface)
            part = part.widened(needed - beneath, range(spanner.start, spanner.stop))
        return part

    def split(self) -> list[Part]:
        return [self.part(positions) for positions in self._positions_by_part()]

    def _positions_by_part(self) -> list[list[int]]:
        """The positions of each part's columns, with about as many in each."""
        everything = list(range(self.layout.n_columns))
        if self._fits(everything):
            return [everything]

        repeated = everything[: self.layout.stub]
        while self.part(repeated).width > _MAX_REPEATED_SHARE * self.page.room:
            repeated.pop()
        rest = everything[len(repeated) :]

        parts = self._even_parts(repeated, self._single_columns(rest))
        if by_spanner := self._under_each_spanner(rest):
            whole_spanners = self._even_parts(repeated, by_spanner)
            if len(whole_spanners) == len(parts) and all(map(self._fits, whole_spanners)):
                return whole_spanners
        return parts

    def _single_columns(self, positions: Sequence[int]) -> list[list[int]]:
        """Each column alone, but for one of stars, which has no heading and stays by its p."""
        groups: list[list[int]] = []
        for j in positions:
            if groups and not self.layout.header[j] and not self.layout.has_numbers[j]:
                groups[-1].append(j)
            else:
                groups.append([j])
        return groups

    def _under_each_spanner(self, positions: list[int]) -> list[list[int]]:
        spanners = spanner_row(self.layout, positions)
        return [positions[spanner.start : spanner.stop] for spanner in spanners]

    def _even_parts(self, repeated: list[int], groups: list[list[int]]) -> list[list[int]]:
        """The fewest parts that keep each group of columns whole, evenly filled."""
        parts = self._filled_parts(repeated, groups, max_columns=self.layout.n_columns)

        # Filled to the brim, they might leave one column alone in the last.
        for max_columns in range(len(repeated) + 1, max(map(len, parts))):
            even_parts = self._filled_parts(repeated, groups, max_columns)
            if len(even_parts) == len(parts):
                return even_parts
        return parts

    def _filled_parts(
        self, repeated: list[int], groups: list[list[int]], max_columns: int
    ) -> list[list[int]]:
        """Take the groups of columns in order, and begin a new part whenever one is full."""
        parts = [repeated]
        for group in groups:
            wider = parts[-1] + group
            if parts[-1] == repeated or (len(wider) <= max_columns and self._fits(wider)):
                parts[-1] = wider
            else:
                parts.append(repeated + group)
        return parts

    def _fits(self, positions: Sequence[int]) -> bool:
        return self.part(positions).width <= self.page.room
