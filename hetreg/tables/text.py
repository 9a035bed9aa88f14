"""A table in a fixed-width font: as plain text, and as Markdown."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Literal

from hetreg.tables import escape
from hetreg.tables.layout import Layout, Number

WIDTH = 88
"""In characters. Titles and notes wrap here, and a wider table is split."""

# tabulate strips spaces from cells, so padding travels as a character that no cell can hold.
_PAD = "\ue000"


def to_text(layout: Layout) -> str:
    """The title, the grid and the footer. Columns past the width go into a grid below."""
    grids = []
    remaining = list(range(layout.stub, layout.n_columns))
    while remaining:
        n_taken, grid = _widest_grid(layout, remaining)
        grids.append(grid)
        remaining = remaining[n_taken:]

    blocks = [wrapped(layout.title, WIDTH), *grids, wrapped(layout.footer, WIDTH)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def to_markdown(layout: Layout) -> str:
    """A GitHub-style pipe table, between the title and the footer."""
    header, rule, *rows = _tabulate(layout, range(layout.n_columns), "pipe", _markdown_cell)
    unused_rows = iter(rows)

    lines = [header, rule]
    for section in layout.sections:
        if section.heading:
            empty_cells = "| " * (layout.n_columns - 1)
            lines.append(f"| {escape.markdown(section.heading)} {empty_cells}|")
        lines += islice(unused_rows, len(section.rows))

    blocks = [_markdown_lines(layout.title), "\n".join(lines), _markdown_lines(layout.footer)]
    return "\n\n".join(block for block in blocks if block)


def wrapped(lines: Sequence[str], width: int) -> list[str]:
    """Each line broken at the width, with its later parts indented."""
    parts = []
    for line in lines:
        text = escape.plain(line)
        parts += textwrap.wrap(text, width, subsequent_indent="  ", break_on_hyphens=False)
    return parts


def text_width(layout: Layout) -> int:
    """How many characters wide the table is, with all its columns side by side."""
    rule = _grid(layout, range(layout.n_columns))[1]
    return len(rule)


def _widest_grid(layout: Layout, remaining: list[int]) -> tuple[int, list[str]]:
    """How many of the remaining columns fit beside the rows' names, and the lines of that grid."""
    for n_taken in range(len(remaining), 0, -1):
        # A last grid of one column would part the ends of an interval.
        if n_taken > 1 and n_taken == len(remaining) - 1:
            continue

        grid = _grid(layout, [*range(layout.stub), *remaining[:n_taken]])
        rule = grid[1]
        stub_width = len("  ".join(rule.split()[: layout.stub]))

        # Under a very long name no split would fit, and one wide table reads better.
        if len(rule) <= WIDTH or stub_width > WIDTH // 2:
            break

    return n_taken, grid


def _grid(layout: Layout, columns: Sequence[int]) -> list[str]:
    """The lines of these columns: the header, and then each section under a rule."""
    rule, header, *rows, _ = _tabulate(layout, columns, "simple", escape.plain)
    if not layout.sections:
        return [header, rule]

    lines = [header]
    unused_rows = iter(rows)
    for section in layout.sections:
        lines.append(rule)
        lines += wrapped([section.heading], WIDTH)
        lines += islice(unused_rows, len(section.rows))
    return lines


def _tabulate(
    layout: Layout,
    columns: Sequence[int],
    style: Literal["simple", "pipe"],
    escape_cell: Callable[[str], str],
) -> list[str]:
    """The header and all the rows, with these columns padded to equal widths."""
    from tabulate import tabulate

    rows = [
        [escape_cell(row[j].text) + _PAD * row[j].spaces for j in columns]
        for row in layout.cell_rows
    ]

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


def _markdown_cell(text: str) -> str:
    if isinstance(text, Number):
        return text.replace("*", r"\*").replace("<", "&lt;")
    return escape.markdown(text)


def _markdown_lines(lines: Sequence[str]) -> str:
    """One paragraph, in which two spaces make each line break."""
    return "  \n".join(escape.markdown(line) for line in lines)
