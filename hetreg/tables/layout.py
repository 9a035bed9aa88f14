"""The cells of a table, and the padding that lines numbers up on the decimal point."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass


class Number(str):
    """A cell that hetreg formatted itself. Every other cell is text, and is escaped."""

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


@dataclass(frozen=True)
class Layout:
    title: Sequence[str]
    header: Row
    body: Sequence[Row]
    footer: Sequence[Row] = ()
    """Rows under a rule of their own."""
    notes: Sequence[str] = ()

    @property
    def rows(self) -> list[Row]:
        return [*self.body, *self.footer]

    def is_numeric(self, column: int) -> bool:
        return any(isinstance(row[column], Number) for row in self.rows)

    def phantoms(self) -> list[list[str]]:
        """For each cell, the invisible characters that align it in a proportional font."""
        tails = [
            [Counter(re.sub(r"\d", "0", c.tail)) if isinstance(c, Number) else None for c in row]
            for row in self.rows
        ]
        widest = [Counter[str]() for _ in self.header]
        for row in tails:
            widest = [most | (tail or most) for most, tail in zip(widest, row, strict=True)]
        return [
            [
                "" if tail is None else "".join(sorted((most - tail).elements(), reverse=True))
                for most, tail in zip(widest, row, strict=True)
            ]
            for row in tails
        ]
