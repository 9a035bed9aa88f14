"""A table as Typst, which needs no package.

Typst measures the table, and makes its type smaller until it fits. `splitting.py` first splits one
that would then be illegible.
"""

from __future__ import annotations

from collections.abc import Sequence

from hetreg.tables import escape
from hetreg.tables.columns import Column
from hetreg.tables.grouping import has_room_below, row_groups
from hetreg.tables.layout import Cell, Layout, Section
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.parts import Page, Part
from hetreg.tables.splitting import NOTE_SCALE, plan_parts
from hetreg.tables.typefaces import SAFE_SHARE, TIMES

# Typst's default page has lines of 453 points, and its font is about as wide as Times. The type is
# easy to read at 9 points, and legible at 7.5.
_PAGE = Page(TIMES, easy_room=50.0, room=60.0, gap=1.0)

_MAX_CAPTION_WORD = 25.0  # in ems

_THICK_RULE = "table.hline(stroke: 0.8pt)"
_THIN_RULE = "table.hline(stroke: 0.4pt)"
_BREAK = "\N{ZERO WIDTH SPACE}"

# The rules hold only inside the block. A figure would otherwise keep to one page.
_FIGURE_RULES = (
    "#show figure: set block(breakable: true)",
    "#show figure.caption: set block(sticky: true)",
)


def to_typst(layout: Layout) -> str:
    """A block with the title, a ``table`` and the footer. With a caption it holds a ``figure``."""
    parts = plan_parts(layout, _PAGE)

    lines = ["#set par(justify: false)"]
    for part in parts:
        is_first = part is parts[0]
        title = _prose(layout.title, part) if is_first else '#emph("Continued")'
        footer = _prose(layout.footer, part) if part is parts[-1] else ""
        lines += _fitted(part, title, footer)

    if not layout.caption:
        return "\n".join(["#block[", *lines, "]"])

    caption = f"figure.caption(position: top, {_string(layout.caption, _MAX_CAPTION_WORD)})"
    figure = [f"#figure(kind: table, caption: {caption})[", *lines, "]"]
    return "\n".join(["#block(width: 100%)[", *_FIGURE_RULES, *figure, "]"])


def _fitted(part: Part, title: str, footer: str) -> list[str]:
    """The table in type that fits the page, between a title and a footer that are as wide as it."""
    lines = ["#layout(room => {", "let body = table("]
    lines += [f"  {argument}," for argument in _table_arguments(part)]
    lines += [
        ")",
        "let width = 1.01 * measure(body).width",
        "let shrink = calc.max(1, width / room.width)",
        "set text(size: 1em / shrink)",
        "block(width: width / shrink)[",
        "#set align(left)",
        "#set block(spacing: 0.6em)",
    ]

    if title:
        lines.append(f"#block(sticky: true, inset: (x: 0.5em))[\n{title}\n]")
    if part.is_short:
        stays_with_footer = "true" if footer else "false"
        lines.append(f"#block(breakable: false, sticky: {stays_with_footer}, body)")
    else:
        lines.append("#body")
    if footer:
        lines.append(f"#block(inset: (x: 0.5em), text(size: {NOTE_SCALE}em)[\n{footer}\n])")
    return [*lines, "]", "})"]


def _table_arguments(part: Part) -> list[str]:
    alignments = ["right," if column.has_numbers else "left," for column in part.columns]
    headings = map(_heading, part.header, part.columns)
    header = [_THICK_RULE, *_spanner_cells(part), *headings, _THIN_RULE]
    arguments = [
        f"columns: {len(part.columns)}",
        f"align: ({' '.join(alignments)})",
        "stroke: none",
        "inset: (x: 0.5em, y: 0.4em)",
        f"table.header({', '.join(header)})",
    ]

    for i, section in enumerate(part.sections):
        if i > 0:
            arguments.append(_THIN_RULE)
        arguments += _section_rows(section, part)
    return [*arguments, _THICK_RULE]


def _spanner_cells(part: Part) -> list[str]:
    """Each has a rule inside its cell, which so stops short of the next."""
    cells = []
    for spanner in part.spanners:
        content = '""'
        if spanner.text:
            text = _wrapped(spanner.text, part.width_under(spanner))
            rule = "place(bottom, dy: 0.4em, line(length: 100%, stroke: 0.4pt))"
            content = f"[#{text}#{rule}]"
        n_columns = spanner.stop - spanner.start
        cells.append(f"table.cell(colspan: {n_columns}, align: center + bottom, {content})")
    return cells


def _section_rows(section: Section, part: Part) -> list[str]:
    rows = []
    if section.heading:
        heading = f"emph({_wrapped(section.heading, part.inner_width)})"
        rows.append([f"table.cell(colspan: {len(part.columns)}, align: left, {heading})"])

    for group in row_groups(section):
        cells = [list(map(_cell, row, part.columns)) for row in group]
        if has_room_below(group):  # one name for both rows keeps them on one page
            name = _wrapped(group[0][0].text, part.columns[0].width)
            cells[0][0] = f"table.cell(rowspan: 2, breakable: false, {name})"
            del cells[1][0]
        for row in cells[1:]:  # closer to the row that it continues than to the next
            row[:] = [f"pad(top: -0.3em, {cell})" for cell in row]
        rows += cells
    return [", ".join(row) for row in rows if row]


def _heading(cell: Cell, column: Column) -> str:
    text = _wrapped(cell.text, column.width)
    if column.needs_box(cell.text, TIMES):
        text = f"block(width: {column.width:.1f}em, {text})"
    return f"align({cell.alignment} + bottom, {text})"


def _cell(cell: Cell, column: Column) -> str:
    if cell.is_on_point:
        return _number(cell, column)

    text = _wrapped(cell.text, column.width)
    return f"align(center, {text})" if cell.text and cell.alignment == "center" else text


def _number(cell: Cell, column: Column) -> str:
    text = escape.typst(with_minus_signs(cell.text))

    padding = ""
    if phantom := TIMES.phantom(cell):
        padding += f"#hide({escape.typst(phantom)})"
    if column.needs_right_margin:
        padding += f"#h({column.right_margin:.1f}em)"
    return f"[#{text}{padding}]" if padding else text


def _wrapped(text: str, width: float) -> str:
    """The text as it is, or in a block of this width if it is wider."""
    if not TIMES.wraps(text, width):
        return escape.typst(with_minus_signs(text))
    return f"block(width: {width:.1f}em, {_string(text, width)})"


def _prose(lines: Sequence[str], part: Part) -> str:
    return " \\\n".join(f"#{_string(line, SAFE_SHARE * part.inner_width)}" for line in lines)


def _string(text: str, width: float) -> str:
    """A string whose words can all be broken to this width."""
    return escape.typst(_BREAK.join(TIMES.fragments(with_minus_signs(text), width)))
