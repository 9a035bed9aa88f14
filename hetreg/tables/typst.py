"""A table as a Typst block, which needs no package."""

from __future__ import annotations

from collections.abc import Sequence

from hetreg.tables import escape
from hetreg.tables.layout import Cell, Layout

_THICK_RULE = "table.hline(stroke: 0.8pt)"
_THIN_RULE = "table.hline(stroke: 0.4pt)"

# In a table that is too wide, a long name would run into the next column.
_SHRINK_TO_FIT = "text(size: 1em / calc.max(1, 1.01 * measure(body).width / room.width), body)"


def to_typst(layout: Layout) -> str:
    """The title, a ``table`` whose type shrinks to fit the page, and the footer."""
    lines = ["#block[", "#set block(spacing: 0.7em)"]
    if layout.title:
        lines.append(_paragraph(layout.title))

    lines += ["#layout(room => {", "let body = table("]
    lines += [f"  {argument}," for argument in _table_arguments(layout)]
    lines += [")", _SHRINK_TO_FIT, "})"]

    if layout.footer:
        lines.append(f"#text(size: 0.85em)[\n{_paragraph(layout.footer)}\n]")
    lines.append("]")
    return "\n".join(lines)


def _table_arguments(layout: Layout) -> list[str]:
    alignments = ["right," if has_numbers else "left," for has_numbers in layout.has_numbers]
    arguments = [
        f"columns: {layout.n_columns}",
        f"align: ({' '.join(alignments)})",
        "stroke: none",
        "inset: (x: 0.5em, y: 0.3em)",
        _THICK_RULE,
        f"table.header({_row(layout.header_cells)})",
    ]

    for section in layout.sections:
        arguments.append(_THIN_RULE)
        if section.heading:
            heading = f"emph({escape.typst(section.heading)})"
            arguments.append(f"table.cell(colspan: {layout.n_columns}, align: left, {heading})")
        arguments += [_row(row) for row in section.rows]

    arguments.append(_THICK_RULE)
    return arguments


def _row(cells: Sequence[Cell]) -> str:
    return ", ".join(_cell(cell) for cell in cells)


def _cell(cell: Cell) -> str:
    text = escape.typst(cell.text)
    if cell.alignment == "center":
        return f"table.cell(align: center, {text})"
    if cell.phantom:
        return f'[#{text}#hide("{cell.phantom}")]'
    return text


def _paragraph(lines: Sequence[str]) -> str:
    return " \\\n".join(f"#{escape.typst(line)}" for line in lines)
