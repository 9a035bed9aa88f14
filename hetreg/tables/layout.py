"""The cells of a table, and the padding that lines numbers up on the decimal point."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import islice, takewhile
from operator import or_
from typing import NamedTuple, TypeVar

from hetreg.caching import Caching


class Number(str):
    """A cell that hetreg formatted itself. Every other cell is text, and is escaped."""

    value: float
    """Unrounded, for a workbook; NaN if it is not one number."""

    def __new__(cls, text: str, value: float = math.nan) -> Number:
        made = super().__new__(cls, text)
        made.value = float(value)
        return made

    def marked(self, after: str, before: str = "") -> Number:
        return Number(before + self + after, self.value)

    @property
    def tail(self) -> str:
        """What stands to the right of the units digit."""
        return re.sub(r"^[(\[<-]*(\d+|NaN|inf)", "", self)


class Interval(Number):
    """Two numbers in brackets, which line up on the comma."""

    @property
    def tail(self) -> str:
        return self[self.index(",") :]


Row = Sequence[str]
_Line = TypeVar("_Line")


class Panel(NamedTuple):
    """Rows under a rule of their own, and under a heading across the columns if they have one."""

    heading: str
    rows: Sequence[Row]


@dataclass(frozen=True)
class Layout(Caching):
    title: Sequence[str]
    header: Row
    body: Sequence[Row]
    panels: Sequence[Panel] = ()
    """They follow the body."""
    notes: Sequence[str] = ()
    stub: int = 1
    """How many columns name the rows."""

    @property
    def rows(self) -> list[Row]:
        return [*self.body, *(row for panel in self.panels for row in panel.rows)]

    def sections(self, lines: Iterable[_Line]) -> list[tuple[str, list[_Line]]]:
        """Deal out a line for each row among the body, if it has any, and the panels."""
        rest, panels = iter(lines), [Panel("", self.body), *self.panels]
        return [(text, list(islice(rest, len(rows)))) for text, rows in panels if text or rows]

    @cached_property
    def numeric(self) -> list[bool]:
        """For each column, whether it has a number."""
        rows = self.rows
        return [any(isinstance(row[at], Number) for row in rows) for at in range(len(self.header))]

    def alignments(self, row: Row) -> list[str]:
        """For each cell. Text in a column of numbers is centred."""
        return [
            "right" if isinstance(cell, Number) else "center" if numeric else "left"
            for cell, numeric in zip(row, self.numeric, strict=True)
        ]

    def aligned(self) -> list[list[Row]]:
        """`rows`, in runs that line up: panels with headings hold numbers of another kind."""
        plain = len(self.body) + sum(
            len(p.rows) for p in takewhile(lambda p: not p.heading, self.panels)
        )
        return [self.rows[:plain], self.rows[plain:]]

    @cached_property
    def spaced(self) -> list[tuple[Row, list[int]]]:
        """The header and the rows, with the spaces that align each cell in a fixed-width font."""
        spaces = [row for run in self.aligned() for row in _spaces(run)]
        return [(self.header, [0] * len(self.header)), *zip(self.rows, spaces, strict=True)]

    def phantoms(self) -> list[list[str]]:
        """For each cell, the invisible characters that align it in a proportional font."""
        return [row for run in self.aligned() for row in _phantoms(run)]


def _spaces(rows: Sequence[Row]) -> list[list[int]]:
    tails = [[len(cell.tail) if isinstance(cell, Number) else -1 for cell in row] for row in rows]
    widest = [max(column) for column in zip(*tails, strict=True)]
    return [
        [(most - tail) * (tail >= 0) for most, tail in zip(widest, row, strict=True)]
        for row in tails
    ]


def _phantoms(rows: Sequence[Row]) -> list[list[str]]:
    tails = [
        [Counter(re.sub(r"\d", "0", c.tail)) if isinstance(c, Number) else None for c in row]
        for row in rows
    ]
    widest = [
        reduce(or_, filter(None, column), Counter[str]()) for column in zip(*tails, strict=True)
    ]
    return [
        [
            "" if tail is None else "".join(sorted((most - tail).elements(), reverse=True))
            for most, tail in zip(widest, row, strict=True)
        ]
        for row in tails
    ]
