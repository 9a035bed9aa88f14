"""How a table is made to fit the width of a page, in Word, LaTeX and Typst alike.

Long names and headings wrap, and sooner if the table is crowded. A table that would still need
illegible type is split into *parts*, each of which repeats the columns that name the rows. The
format then chooses the size of the type, so widths here are in ems.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from hetreg.tables.layout import Cell, Layout, Section, Spanner
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.typefaces import SAFE_SHARE, Typeface


class _Wrapping(NamedTuple):
    """The widths at which text wraps."""

    name: float
    """In a column with no numbers."""
    heading: float
    """Above or among numbers."""


_WRAPPINGS = (_Wrapping(24, 12), _Wrapping(18, 7), _Wrapping(14, 5), _Wrapping(11, 4))
_LAST_WRAPPING = _Wrapping(8, 4)  # only if that spares the table a split

# A heading may be as wide as a name, to keep its words whole and to take about this many lines.
_HEADING_LINES = 4

_MAX_SHORT_LINES = 25  # about half a page
_MAX_REPEATED_SHARE = 0.65  # of the room, for the columns that every part repeats

# Titles and notes are as wide as their table. A narrow table is widened to the first of these if
# they need it, and towards the second if they would otherwise take more than so many lines.
_MIN_PROSE_WIDTH = 20.0
_MAX_PROSE_WIDTH = 28.0
_PROSE_LINES = 6

NOTE_SCALE = 0.85
"""About the size of the notes' type, as a share of the table's."""

LEAST_SPACE = 0.2
"""Less than this is not worth adding to a cell."""

# A word is cut if it fills more than the safe share of a line. Twice that margin keeps it whole.
_ROOM_FOR_A_WORD = 1 / SAFE_SHARE**2


class Page(NamedTuple):
    """The room that a format has, in ems."""

    typeface: Typeface
    easy_room: float
    """In type that is easy to read. Text wraps to fit this, if it can."""
    room: float
    """In the smallest type that is legible."""
    gap: float
    """The least space between two columns."""


class Column(NamedTuple):
    position: int
    """Among the columns of the layout."""
    width: float
    number_width: float
    """Of its numbers, when they are lined up. It is 0 if it has none."""
    excess: float
    """The least of the invisible padding that lines its numbers up, which need take no room."""

    @property
    def slack(self) -> float:
        """The space to leave after its numbers, so that they are centred under their heading.

        It takes back the excess, and so may be negative.
        """
        return (self.width - self.number_width) / 2 - self.excess

    def needs_box(self, heading: str, typeface: Typeface) -> bool:
        """Whether it is planned wider than its content, so that a box must hold it open."""
        spare = self.width - max(self.number_width, typeface.width(heading))
        return self.number_width > 0 and spare >= LEAST_SPACE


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
        return self._own(self.layout.header_cells)

    @property
    def sections(self) -> list[Section]:
        return [
            section._replace(rows=[self._own(row) for row in section.rows])
            for section in self.layout.sections
        ]

    @property
    def spanners(self) -> list[Spanner]:
        return spanner_row(self.layout, self.positions)

    @property
    def is_short(self) -> bool:
        """Whether it should move to the next page whole, rather than break."""
        rows = self.layout.cell_rows
        n_lines = sum(self.n_lines(self._own(row)) for row in rows[: _MAX_SHORT_LINES + 1])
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
            len(self.page.typeface.lines(with_minus_signs(cell.text), column.width))
            for cell, column in zip(row, self.columns, strict=True)
            if not cell.is_on_point
        ]
        return max(lines, default=1)

    def width_under(self, spanner: Spanner) -> float:
        columns = self.columns[spanner.start : spanner.stop]
        return sum(column.width + self.page.gap for column in columns) - self.page.gap

    def widened(self, extra: float, among: range) -> Part:
        """With more width, which these of its columns share if they have numbers."""
        sharing = [j for j in among if self.columns[j].number_width] or among[-1:]
        if extra <= 0:
            return self

        columns = list(self.columns)
        for j in sharing:
            columns[j] = columns[j]._replace(width=columns[j].width + extra / len(sharing))
        return replace(self, columns=columns)

    def _own(self, row: Sequence[Cell]) -> list[Cell]:
        return [row[column.position] for column in self.columns]


def spanner_row(layout: Layout, positions: Sequence[int]) -> list[Spanner]:
    """The row above these columns of the header, counted among them. It is [] if none is spanned.

    A column that is under no spanner gets one of its own, with no text.
    """

    def spanner_over(position: int) -> Spanner:
        covering = (each for each in layout.spanners if each.start <= position < each.stop)
        return next(covering, Spanner("", position, position + 1))

    row: list[Spanner] = []
    for spanner, covered in groupby(positions, spanner_over):
        start = row[-1].stop if row else 0
        row.append(Spanner(spanner.text, start, start + len(list(covered))))
    return row if any(spanner.text for spanner in row) else []


def plan_parts(layout: Layout, page: Page) -> list[Part]:
    """The fewest parts that fit the page. A table that fits has one."""
    contents = [_Contents.of(cells, page.typeface) for cells in zip(*layout.cell_rows, strict=True)]
    everything = range(layout.n_columns)

    def planner_under(wrapping: _Wrapping) -> _Planner:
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


class _Contents(NamedTuple):
    """What one column holds."""

    number_width: float
    excess: float
    texts: set[str]

    @classmethod
    def of(cls, cells: Sequence[Cell], typeface: Typeface) -> _Contents:
        texts = {with_minus_signs(cell.text) for cell in cells if not cell.is_on_point}
        numbers = [cell for cell in cells if cell.is_on_point]
        if not numbers:
            return cls(0.0, 0.0, texts)

        phantoms = [typeface.width(typeface.phantom(cell)) for cell in numbers]
        widths = [typeface.width(with_minus_signs(cell.text)) for cell in numbers]
        padded_width = max(map(operator.add, widths, phantoms))
        return cls(padded_width - min(phantoms), min(phantoms), texts)

    def column(self, position: int, wrapping: _Wrapping, typeface: Typeface) -> Column:
        """Text may wrap, but a number may not."""
        widths = [self.number_width]
        for text in self.texts:
            if self.number_width:
                widths.append(_heading_width(text, self.number_width, wrapping, typeface))
            else:
                widths.append(_wrapped_width(text, wrapping.name, typeface))
        return Column(position, max(widths), self.number_width, self.excess)


def _heading_width(text: str, beneath: float, wrapping: _Wrapping, typeface: Typeface) -> float:
    """The width of a heading over something that is `beneath` wide."""
    longest_word = max(map(typeface.width, text.split()), default=0.0)
    comfortable = max(longest_word * _ROOM_FOR_A_WORD, typeface.width(text) / _HEADING_LINES)

    room = max(beneath, wrapping.heading, min(comfortable, wrapping.name))
    return _wrapped_width(text, room, typeface)


def _wrapped_width(text: str, room: float, typeface: Typeface) -> float:
    lines = typeface.lines(text, room)
    widest = max(map(typeface.width, lines))
    if len(lines) == 1:
        return widest
    return min(room, widest * _ROOM_FOR_A_WORD)


@dataclass(frozen=True)
class _Planner:
    """Shares out columns whose widths are settled."""

    layout: Layout
    page: Page
    columns: Sequence[Column]
    wrapping: _Wrapping

    def part(self, positions: Sequence[int]) -> Part:
        """These columns, made wide enough for their spanners."""
        part = Part(self.layout, [self.columns[j] for j in positions], self.page)
        for spanner in part.spanners:
            beneath = part.width_under(spanner)
            text = with_minus_signs(spanner.text)
            needed = _heading_width(text, beneath, self.wrapping, self.page.typeface)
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


def row_groups(section: Section) -> list[list[list[Cell]]]:
    """The section's rows, each with those that continue it. No page should break in a group."""
    groups: list[list[list[Cell]]] = []
    for row, continues in zip(section.rows, section.continues, strict=True):
        if continues and groups:
            groups[-1].append(row)
        else:
            groups.append([row])
    return groups


def has_room_below(group: Sequence[Sequence[Cell]]) -> bool:
    """Whether a long name may wrap into the empty cell beside its standard error."""
    return len(group) > 1 and not group[1][0].text
