"""A table in a fixed-width font: as plain text, and as Markdown."""

from __future__ import annotations

import textwrap
import unicodedata
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Literal

from hetreg.tables import escape
from hetreg.tables.grouping import spanner_row
from hetreg.tables.layout import Layout, Number, Spanner

WIDTH = 88
"""In characters. Titles and notes wrap here, and a wider table is split."""

# tabulate strips spaces from cells, so padding travels as a character that no cell can hold.
_PAD = "\ue000"

_GAP = "  "  # between two columns
_MAX_SPANNER_WIDTH = 24  # columns are widened for a spanner up to this, and a longer one wraps


def to_text(layout: Layout) -> str:
    """The title, the grid and the footer. Columns past the width go into a grid below."""
    grids = []
    remaining = list(range(layout.stub, layout.n_columns))
    while remaining:
        n_taken, grid = _widest_grid(layout, remaining)
        if n_before := _before_parted_spanner(layout, remaining, n_taken):
            n_taken, grid = _widest_grid(layout, remaining[:n_before])
        grids.append(grid)
        remaining = remaining[n_taken:]

    blocks = [wrapped(heading_lines(layout), WIDTH), *grids, wrapped(layout.footer, WIDTH)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def to_markdown(layout: Layout) -> str:
    """A GitHub-style pipe table, between the title and the footer."""
    columns = range(layout.n_columns)
    header, rule, *rows = _tabulate(layout, columns, _flat_header(layout), "pipe", _markdown_cell)
    unused_rows = iter(rows)

    lines = [header, rule]
    for section in layout.sections:
        if section.heading:
            empty_cells = "| " * (layout.n_columns - 1)
            lines.append(f"| {escape.markdown(section.heading)} {empty_cells}|")
        lines += islice(unused_rows, len(section.rows))

    blocks = [
        _markdown_lines(heading_lines(layout)),
        "\n".join(lines),
        _markdown_lines(layout.footer),
    ]
    return "\n\n".join(block for block in blocks if block)


def wrapped(lines: Sequence[str], width: int) -> list[str]:
    """Each line broken at the width, with its later parts indented."""
    parts = []
    for line in lines:
        text = escape.plain(line)
        parts += textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)
    return parts


def heading_lines(layout: Layout) -> list[str]:
    """The lines above the table: its caption, or else its own title."""
    return [layout.caption] if layout.caption else list(layout.title)


def _widest_grid(layout: Layout, remaining: list[int]) -> tuple[int, list[str]]:
    """How many of the remaining columns fit beside the rows' names, and the lines of that grid."""
    for n_taken in range(len(remaining), 0, -1):
        # A last grid of one column would part the ends of an interval.
        if n_taken > 1 and n_taken == len(remaining) - 1:
            continue

        rule, grid = _grid(layout, [*range(layout.stub), *remaining[:n_taken]])
        stub_width = len(_GAP.join(rule.split()[: layout.stub]))

        # Under a very long name no split would fit, and one wide table reads better.
        if len(rule) <= WIDTH or stub_width > WIDTH // 2:
            break

    return n_taken, grid


def _before_parted_spanner(layout: Layout, remaining: list[int], n_taken: int) -> int:
    """How many columns precede a spanner that this fold would part, if a grid can hold it."""
    for spanner in layout.spanners:
        if remaining[0] < spanner.start < remaining[0] + n_taken < spanner.stop:
            spanned = list(range(spanner.start, spanner.stop))
            n_fitting, _ = _widest_grid(layout, spanned)
            if n_fitting == len(spanned):
                return spanner.start - remaining[0]
    return 0


def _grid(layout: Layout, columns: Sequence[int]) -> tuple[str, list[str]]:
    """The rule across these columns, and their lines: the header, and then each section."""
    headings = [escape.plain(layout.header[j]) for j in columns]
    rule, header, *rows, _ = _tabulate(layout, columns, headings, "simple", escape.plain)

    lines = []
    if spanners := spanner_row(layout, columns):
        headings = _widened_for(spanners, headings, _column_widths(rule))
        rule, header, *rows, _ = _tabulate(layout, columns, headings, "simple", escape.plain)
        lines = _spanner_lines(spanners, _column_widths(rule))

    lines.append(header)
    if not layout.sections:
        return rule, [*lines, rule]

    unused_rows = iter(rows)
    for section in layout.sections:
        lines.append(rule)
        lines += wrapped([section.heading], WIDTH)
        lines += islice(unused_rows, len(section.rows))
    return rule, lines


def _column_widths(rule: str) -> list[int]:
    return [len(dashes) for dashes in rule.split(_GAP)]


def _width_under(spanner: Spanner, widths: Sequence[int]) -> int:
    return sum(width + len(_GAP) for width in widths[spanner.start : spanner.stop]) - len(_GAP)


def _widened_for(spanners: Sequence[Spanner], header: list[str], widths: list[int]) -> list[str]:
    """The header, padded so that the columns have room for their spanners."""
    header = list(header)
    for spanner in spanners:
        room = _width_under(spanner, widths)
        lines = textwrap.wrap(escape.plain(spanner.text), max(room, _MAX_SPANNER_WIDTH))
        lacking = max(map(_screen_width, lines), default=0) - room

        if lacking > 0:
            j = spanner.start
            header[j] = _PAD * (widths[j] + lacking - _screen_width(header[j])) + header[j]
    return header


def _spanner_lines(spanners: Sequence[Spanner], widths: Sequence[int]) -> list[str]:
    """Each spanner centred over a rule as wide as its columns."""
    stacks = []
    for spanner in spanners:
        room = _width_under(spanner, widths)
        lines = textwrap.wrap(escape.plain(spanner.text), max(room, _MAX_SPANNER_WIDTH))
        centred = [line.center(room - _screen_width(line) + len(line)) for line in lines]
        stacks.append([*centred, ("-" if lines else " ") * room])

    height = max(map(len, stacks))
    stacks = [[" " * len(stack[-1])] * (height - len(stack)) + stack for stack in stacks]
    return [_GAP.join(cells).rstrip() for cells in zip(*stacks, strict=True)]


def _screen_width(text: str) -> int:
    """A character of East Asia takes two places, and an accent that combines takes none."""
    n_wide = sum(unicodedata.east_asian_width(character) in "WF" for character in text)
    n_accents = sum(unicodedata.combining(character) > 0 for character in text)
    return len(text) + n_wide - n_accents


def _tabulate(
    layout: Layout,
    columns: Sequence[int],
    header: Sequence[str],
    style: Literal["simple", "pipe"],
    escape_cell: Callable[[str], str],
) -> list[str]:
    """The header, which is escaped already, and all the rows, padded to equal widths."""
    from tabulate import tabulate

    rows = [list(header)]
    for row in layout.cell_rows[1:]:
        rows.append([escape_cell(row[j].text) + _PAD * row[j].spaces for j in columns])

    alignments = None
    if len(rows) > 1:  # tabulate 0.9 cannot align a header alone
        alignments = ["right" if layout.has_numbers[j] else "left" for j in columns]

    table: str = tabulate(
        rows,
        # In plain text the header goes in as a row, or it would widen every column by two spaces.
        headers="firstrow" if style == "pipe" else (),
        tablefmt=style,
        disable_numparse=True,
        colalign=alignments,
    )
    return [line.rstrip() for line in table.replace(_PAD, " ").split("\n")]


def _flat_header(layout: Layout) -> list[str]:
    """A pipe table has one row of headings, so each has its spanner: "Pay (1)" or "Pay: OLS"."""
    header = list(layout.header)
    for spanner in layout.spanners:
        for j in range(spanner.start, spanner.stop):
            separator = " " if header[j][:1] in ("(", "") else ": "
            header[j] = spanner.text + separator + header[j] if spanner.text else header[j]
    return [escape.markdown(text) for text in header]


def _markdown_cell(text: str) -> str:
    if isinstance(text, Number):
        return text.replace("*", r"\*").replace("<", "&lt;")
    return escape.markdown(text)


def _markdown_lines(lines: Sequence[str]) -> str:
    """One paragraph, in which two spaces make each line break."""
    return "  \n".join(escape.markdown(line) for line in lines)
