"""What belongs together in a table: columns under a spanner, and rows that continue one another."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import groupby

from hetreg.tables.layout import Cell, Layout, Section, Spanner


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
