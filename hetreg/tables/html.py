"""A table as HTML, which takes its font and colours from the page around it.

What matters most is styled on each element. There it wins over a notebook's own rules for tables,
and outlives the sanitiser of untrusted output, which removes a ``<style>``.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

from hetreg.tables import escape
from hetreg.tables.grouping import has_room_below, row_groups, spanner_row
from hetreg.tables.layout import Cell, Layout, Number, Section, Spanner, shape_of
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.text import heading_lines
from hetreg.tables.typefaces import TIMES

# The last two keep a notebook's MathJax away from dollar signs in names.
_CLASSES = "hetreg tex2jax_ignore mathjax_ignore"

# Invisible characters make a column's numbers equally wide in any font, so that their points line
# up when they are centred. They replace the cell's own padding, which is only an estimate of them.
_STYLE = """<style>
div.hetreg > div { display: table; }
div.hetreg p { width: 0; min-width: 100%; box-sizing: border-box; }
div.hetreg p, table.hetreg caption, table.hetreg .long { overflow-wrap: anywhere; }
table.hetreg { font-variant-numeric: tabular-nums lining-nums; }
table.hetreg tr { background: none !important; }
table.hetreg .number { padding-inline: .6em !important; font-kerning: none; }
table.hetreg .number::before { content: attr(data-before); visibility: hidden; }
table.hetreg .number::after { content: attr(data-after); visibility: hidden; }
</style>"""

_TABLE_STYLE = "border-collapse:collapse;table-layout:auto;width:auto;margin:0;color:inherit"
_TABLE_STYLE += ";font-size:inherit;border-bottom:2px solid"
_CAPTION_STYLE = "caption-side:top;text-align:left;color:inherit;padding:0.3em 0.6em"
_NOTE_STYLE = "text-align:left;font-size:0.9em;line-height:1.35;max-width:50em;padding:0 0.67em"

# In ems.
_SIDE_PADDING = 0.6
_ROW_PADDING = 0.2
_PROSE_WIDTH = 26  # a table is at least so wide if it has a title or notes
_MAX_NAME_WIDTH = 22  # a longer text wraps
_MAX_HEADING_WIDTH = 10  # so does a longer one above numbers

_PADDING = f"padding:{_ROW_PADDING}em {_SIDE_PADDING}em"
_SANS_SERIF_SCALE = 1.12  # the usual fonts of a page are so much wider than Times


def to_html(layout: Layout) -> str:
    """A ``<style>``, and a ``<div>`` that has the ``<table>`` and the notes, and can scroll."""
    title = heading_lines(layout)
    style = _TABLE_STYLE + (f";min-width:{_PROSE_WIDTH}em" if title or layout.footer else "")
    lines = [
        _STYLE,
        f'<div class="{_CLASSES}" style="overflow-x:auto;margin-bottom:1em"><div>',
        f'<table class="{_CLASSES}" style="{style}">',
    ]

    if title:
        weight = ";font-weight:bold" if layout.caption else ""
        text = "<br>".join(map(_text, title))
        lines.append(f'<caption style="{_CAPTION_STYLE}{weight}">{text}</caption>')

    lines += _head(layout)
    shapes = [_widest_shape(column) for column in zip(*layout.cell_rows, strict=True)]
    for section in layout.sections:
        lines += _body(section, layout.stub, shapes)
    lines.append("</table>")

    # They are paragraphs, because pandoc does not wrap a cell.
    for i, note in enumerate(layout.footer):
        margin = "0.4em 0 0" if i == 0 else "0"
        lines.append(f'<p style="{_NOTE_STYLE};margin:{margin}">{_text(note)}</p>')
    return "\n".join([*lines, "</div></div>"])


def _head(layout: Layout) -> list[str]:
    rows = []
    if spanners := spanner_row(layout, range(layout.n_columns)):
        rows.append([_spanner_cell(spanner) for spanner in spanners])

    style = f"vertical-align:bottom;{_PADDING}"
    rows.append([_text_cell("th", cell, style, ' scope="col"') for cell in layout.header_cells])
    return [
        '<thead style="border-top:2px solid;border-bottom:1px solid">',
        *map(_row, rows),
        "</thead>",
    ]


def _spanner_cell(spanner: Spanner) -> str:
    if not spanner.text:
        return "<th></th>" * (spanner.stop - spanner.start)

    # The rule is on a box inside the cell, so that it stops short of the next spanner's.
    box_style = f"display:block;border-bottom:1px solid;padding:{_ROW_PADDING}em 0"
    box = f'<span style="{box_style}">{_text(spanner.text)}</span>'
    style = f"text-align:center;vertical-align:bottom;padding:0 {_SIDE_PADDING}em"
    return f'<th colspan="{spanner.stop - spanner.start}" style="{style}">{box}</th>'


def _body(section: Section, stub: int, shapes: Sequence[Counter[str]]) -> list[str]:
    rows = []
    if section.heading:
        style = f"text-align:left;font-weight:normal;font-style:italic;{_PADDING}"
        rows.append([f'<th colspan="{len(shapes)}" style="{style}">{_text(section.heading)}</th>'])

    for group in row_groups(section):
        rows += _group_rows(group, stub, shapes)
    return ['<tbody style="border-top:1px solid">', *map(_row, rows), "</tbody>"]


def _group_rows(
    group: Sequence[Sequence[Cell]], stub: int, shapes: Sequence[Counter[str]]
) -> list[list[str]]:
    """A row and those that continue it, with no space between them."""
    name_runs_on = has_room_below(group) and _is_long(group[0][0])

    rows: list[list[str]] = []
    for row in group:
        top = _ROW_PADDING if row is group[0] else 0
        bottom = _ROW_PADDING if row is group[-1] else 0
        style = f"vertical-align:top;padding:{top}em {_SIDE_PADDING}em {bottom}em"

        elements = []
        for j, cell in enumerate(row):
            if cell.is_on_point:
                elements.append(_number_cell(cell, shapes[j], top, bottom))
            elif j >= stub:
                elements.append(_text_cell("td", cell, style))
            else:
                span = ' rowspan="2"' if name_runs_on and j == 0 else ""
                elements.append(_text_cell("th", cell, f"{style};font-weight:normal", span))
        rows.append(elements[1:] if name_runs_on and len(rows) == 1 else elements)
    return rows


def _row(elements: Sequence[str]) -> str:
    return f"<tr>{''.join(elements)}</tr>"


def _text_cell(tag: str, cell: Cell, style: str, attributes: str = "") -> str:
    if not cell.text:
        return f'<{tag} style="padding:0"></{tag}>'

    style = f"text-align:{cell.alignment};{style};white-space:"
    if _is_long(cell):
        attributes += ' class="long"'
        style += f"pre-wrap;width:{_max_width(cell)}em;min-width:{_max_width(cell)}em"
    else:
        style += "pre"
    return f'<{tag}{attributes} style="{style}">{_text(cell.text)}</{tag}>'


def _max_width(cell: Cell) -> int:
    return _MAX_NAME_WIDTH if cell.alignment == "left" else _MAX_HEADING_WIDTH


def _is_long(cell: Cell) -> bool:
    return _width(cell.text) > _max_width(cell)


def _number_cell(cell: Cell, widest: Counter[str], top: float, bottom: float) -> str:
    before = with_minus_signs(Number("".join((widest - _shape(cell)).elements())))
    after = TIMES.phantom(cell)

    left, right = _SIDE_PADDING + _width(before), _SIDE_PADDING + _width(after)
    style = "text-align:center;vertical-align:top;white-space:pre"
    style += f";padding:{top}em {right:.2f}em {bottom}em {left:.2f}em"
    phantoms = f'data-before="{escape.html(before)}" data-after="{escape.html(after)}"'
    return f'<td class="number" {phantoms} style="{style}">{_text(cell.text)}</td>'


def _widest_shape(column: Sequence[Cell]) -> Counter[str]:
    """The most of each character that any number of the column has."""
    widest = Counter[str]()
    for cell in column:
        if cell.is_on_point:
            widest |= _shape(cell)
    return widest


def _shape(cell: Cell) -> Counter[str]:
    return Counter(shape_of(cell.text + cell.phantom))


def _width(text: str) -> float:
    return _SANS_SERIF_SCALE * TIMES.width(text)


def _text(text: str) -> str:
    return escape.html(with_minus_signs(text))
