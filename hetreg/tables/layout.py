"""The cells of a table, apart from any format, and the padding that lines its numbers up.

Numbers are set flush right. To line them up on the decimal point, each is padded on the right by
what its *tail* (all that follows its units digit) lacks of the longest tail in its column.
"""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum, auto
from functools import cache, cached_property
from itertools import takewhile
from typing import Literal, NamedTuple

from hetreg.caching import Caching
from hetreg.cautions import Caution
from hetreg.tables.names import NO_VOCABULARY, Vocabulary

Row = Sequence[str]
Alignment = Literal["left", "center", "right"]

_DIGITS_TO_ZERO = str.maketrans("123456789", "0" * 9)


class NumberKind(Enum):
    """What a number is, which settles how `digits` and `decimals` round it."""

    ESTIMATE = auto()
    """Or anything else in its units, such as its standard error or an end of its interval."""
    SUPPLIED = auto()
    """One that the user gave, whose meaning is not known."""
    STATISTIC = auto()
    P_VALUE = auto()
    OTHER = auto()
    """A count, a df, an R² or the like, which is never rounded again."""


class Number(str):
    """A cell that hetreg formatted itself. Every other cell is text, and is escaped."""

    value: float
    """Unrounded. It is NaN if the cell is not one number."""
    kind: NumberKind
    std_error: float
    """That of the estimate that it is, or that it is an end of the interval of. It may be NaN."""
    before: str = ""
    after: str = ""
    """The marks around the number itself, which are part of the text."""

    def __new__(
        cls,
        text: str,
        value: float = math.nan,
        kind: NumberKind = NumberKind.OTHER,
        std_error: float = math.nan,
    ) -> Number:
        number = super().__new__(cls, text)
        number.value = float(value)
        number.kind = kind
        number.std_error = float(std_error)
        return number

    def marked(self, after: str, before: str = "") -> Number:
        """The same number with stars after it, or in brackets."""
        number = Number(before + self + after, self.value, self.kind, self.std_error)
        number.before = before + self.before
        number.after = self.after + after
        return number

    @property
    def tail(self) -> str:
        """What stands to the right of the units digit: ``".25**"`` in ``"-10.25**"``."""
        return re.sub(r"^[(\[<-]*(\d+|NaN|inf)", "", self)


class Interval(Number):
    """Two numbers in brackets, which line up on the comma."""

    ends: tuple[Number, Number]

    @staticmethod
    def between(low: Number, high: Number) -> Interval:
        interval = Interval(f"[{low}, {high}]")
        assert isinstance(interval, Interval)
        interval.ends = (low, high)
        return interval

    @property
    def tail(self) -> str:
        return self[self.index(",") :]


class Absent(str):
    """The cell of a model that lacks the row's term or effect."""


class Continuation(tuple[str, ...]):
    """A row that belongs to the one above it, as standard errors do to their estimates."""


class Spanner(NamedTuple):
    """A heading above the header's columns from `start` up to `stop`, which is not one of them."""

    text: str
    start: int
    stop: int


class Panel(NamedTuple):
    """Rows under a rule of their own, and under a heading across the columns if they have one."""

    heading: str
    rows: Sequence[Row]


class Cell(NamedTuple):
    """One cell, with all that a format needs to place it."""

    text: str
    alignment: Alignment
    spaces: int
    """How many spaces follow it in a fixed-width font."""
    phantom: str
    """The invisible characters that follow it in a proportional font."""

    @property
    def is_on_point(self) -> bool:
        """Whether it is a number that lines up with the others of its column when it is typeset."""
        return self.alignment == "right"


class Section(NamedTuple):
    """The body or a panel, as cells."""

    heading: str
    rows: list[list[Cell]]
    continues: list[bool]
    """For each row, whether it belongs to the one above. No page should break between the two."""


@dataclass(frozen=True)
class Layout(Caching):
    """From the top: the title's lines, the header, the body, any panels, notes and cautions."""

    title: Sequence[str]
    header: Row
    body: Sequence[Row]
    panels: Sequence[Panel] = ()
    notes: Sequence[str] = ()
    stub: int = 1
    """How many columns, at the left, name the rows."""
    cautions: Sequence[Caution] = ()
    caption: str | None = None
    """The user's own title. A layout that has one has no lines in `title`."""
    spanners: Sequence[Spanner] = ()
    """From left to right. They do not overlap, and none is over the stub."""
    vocabulary: Vocabulary = NO_VOCABULARY
    """What labels may name besides the names that are shown."""
    joins_rows: bool = False
    """Whether the columns are models, so that rows to which labels give one name become one."""

    @property
    def n_columns(self) -> int:
        return len(self.header)

    @property
    def rows(self) -> list[Row]:
        """Those of the body and of every panel."""
        return _rows_of([Panel("", self.body), *self.panels])

    def with_cells(self, change: Callable[[str], str]) -> Layout:
        """The layout with a function applied to each cell of those rows."""

        def changed(row: Row) -> Row:
            cells = [change(cell) for cell in row]
            return Continuation(cells) if isinstance(row, Continuation) else cells

        panels = [
            Panel(panel.heading, [changed(row) for row in panel.rows]) for panel in self.panels
        ]
        return replace(self, body=[changed(row) for row in self.body], panels=panels)

    @property
    def footer(self) -> list[str]:
        """The lines under the table."""
        return [*self.notes, *(caution_line(caution) for caution in self.cautions)]

    @cached_property
    def has_numbers(self) -> list[bool]:
        """For each column, whether any of its cells is a number."""
        rows = self.rows
        return [any(isinstance(row[j], Number) for row in rows) for j in range(self.n_columns)]

    @cached_property
    def header_cells(self) -> list[Cell]:
        return [
            Cell(text, self._alignment(text, j), spaces=0, phantom="")
            for j, text in enumerate(self.header)
        ]

    @cached_property
    def sections(self) -> list[Section]:
        """The body and the panels, less any that has neither a heading nor rows."""
        panels = [Panel("", self.body), *self.panels]

        # From the first heading on, the numbers are of another kind, and line up among themselves.
        unheaded = list(takewhile(lambda panel: not panel.heading, panels))
        headed = panels[len(unheaded) :]

        sections = self._aligned_together(unheaded) + self._aligned_together(headed)
        return [section for section in sections if section.heading or section.rows]

    @property
    def cell_rows(self) -> list[list[Cell]]:
        """The header, and then the rows of every section."""
        return [self.header_cells, *(row for section in self.sections for row in section.rows)]

    def _aligned_together(self, panels: Sequence[Panel]) -> list[Section]:
        rows = _rows_of(panels)
        cell_makers = [self._cell_maker(j, [row[j] for row in rows]) for j in range(self.n_columns)]

        def cells(row: Row) -> list[Cell]:
            return [make(text) for make, text in zip(cell_makers, row, strict=True)]

        def section(panel: Panel) -> Section:
            continues = [isinstance(row, Continuation) for row in panel.rows]
            rows = [cells(row) for row in panel.rows]
            if panel.rows is not self.body:
                rows = [[_centred_if_count(cell) for cell in row] for row in rows]
            return Section(panel.heading, rows, continues)

        return [section(panel) for panel in panels]

    def _cell_maker(self, j: int, column: Sequence[str]) -> Callable[[str], Cell]:
        """A function that pads any text of column j to line up with the numbers in `column`."""
        tails = {shape_of(text.tail) for text in column if isinstance(text, Number)}
        longest = max(map(len, tails), default=0)

        # Characters differ in width, so a proportional font needs the most of each that occurs.
        most = Counter[str]()
        for tail in tails:
            most |= Counter(tail)

        @cache
        def phantom_after(tail: str) -> str:
            lacking = most - Counter(tail)
            return "".join(sorted(lacking.elements(), reverse=True))

        def make(text: str) -> Cell:
            alignment = self._alignment(text, j)
            if not isinstance(text, Number):
                return Cell(text, alignment, spaces=0, phantom="")

            tail = shape_of(text.tail)
            return Cell(text, alignment, longest - len(tail), phantom_after(tail))

        return make

    def _alignment(self, text: str, j: int) -> Alignment:
        if isinstance(text, Number):
            return "right"
        return "center" if self.has_numbers[j] else "left"


def _centred_if_count(cell: Cell) -> Cell:
    """A count under the estimates, such as n, is centred. On their point it would jut far left."""
    text = cell.text
    if isinstance(text, Number) and text.kind is not NumberKind.ESTIMATE and text.isdigit():
        return cell._replace(alignment="center", phantom="")
    return cell


def caution_line(caution: str) -> str:
    """A caution as it is printed under a table or a plot."""
    return f"Caution: {caution}"


def _rows_of(panels: Sequence[Panel]) -> list[Row]:
    return [row for panel in panels for row in panel.rows]


def shape_of(text: str) -> str:
    """The text with a 0 for every digit, because all are equally wide."""
    return text.translate(_DIGITS_TO_ZERO)
