"""A table as HTML, which takes its font and colours from the page around it."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import takewhile

from hetreg.tables import escape
from hetreg.tables.layout import Alignment, Cell, Layout
from hetreg.tables.text import WIDTH

# The last two keep a notebook's MathJax away from dollar signs in names.
_CLASSES = "hetreg tex2jax_ignore mathjax_ignore"
_STYLE = """<style>
table.hetreg { border-collapse: collapse; font-variant-numeric: tabular-nums; color: inherit;
  table-layout: auto; }
table.hetreg caption { caption-side: top; text-align: left; color: inherit; padding: .3em .7em; }
table.hetreg th, table.hetreg td { padding: .2em .7em; text-align: left; white-space: pre; }
table.hetreg .number { text-align: right; }
table.hetreg .centre { text-align: center; }
table.hetreg .number::after { content: attr(data-pad); visibility: hidden; }
table.hetreg thead { border-top: 2px solid; }
table.hetreg tbody { border-top: 1px solid; }
table.hetreg tbody th { font-weight: normal; }
table.hetreg .heading { font-style: italic; }
table.hetreg tfoot { border-top: 2px solid; font-size: .9em; }
table.hetreg tfoot td { white-space: normal; max-width: 0; padding-block: 0; }
table.hetreg tfoot tr:first-child td { padding-top: .4em; }
p.hetreg { font-size: .9em; max-width: 45em; margin: .2em .8em; }
</style>"""

_CLASS_ATTRIBUTES: dict[Alignment, str] = {
    "left": "",
    "center": ' class="centre"',
    "right": ' class="number"',
}


def to_html(layout: Layout) -> str:
    """A ``<style>`` and a ``<table>``, followed by any long notes as paragraphs."""
    across = f'colspan="{layout.n_columns}"'
    lines = [_STYLE, f'<table class="{_CLASSES}">']

    title = "<br>".join(escape.html(line) for line in layout.title)
    if title:
        lines.append(f"<caption>{title}</caption>")
    lines.append(f"<thead>{_row(layout.header_cells, n_headings=layout.n_columns)}</thead>")

    for section in layout.sections:
        lines.append("<tbody>")
        if section.heading:
            heading = escape.html(section.heading)
            lines.append(f'<tr><th {across} class="heading">{heading}</th></tr>')
        lines += [_row(row, n_headings=layout.stub) for row in section.rows]
        lines.append("</tbody>")

    # Each note has a row, because after a <br> in any cell pandoc gives the columns no room. Nor
    # does it wrap a cell, so the notes from the first long one on follow the table as paragraphs.
    notes_inside = list(takewhile(lambda note: len(note) <= WIDTH, layout.footer))
    notes_after = layout.footer[len(notes_inside) :]

    if notes_inside:
        lines.append("<tfoot>")
        lines += [f"<tr><td {across}>{escape.html(note)}</td></tr>" for note in notes_inside]
        lines.append("</tfoot>")
    lines.append("</table>")
    lines += [f'<p class="{_CLASSES}">{escape.html(note)}</p>' for note in notes_after]

    return "\n".join(lines)


def _row(cells: Sequence[Cell], n_headings: int) -> str:
    """A ``<tr>``, whose first `n_headings` cells are ``<th>``."""
    elements = []
    for j, cell in enumerate(cells):
        tag = "th" if j < n_headings else "td"
        attributes = _CLASS_ATTRIBUTES[cell.alignment]
        if cell.phantom:
            attributes += f' data-pad="{cell.phantom}"'
        elements.append(f"<{tag}{attributes}>{escape.html(cell.text)}</{tag}>")
    return f"<tr>{''.join(elements)}</tr>"
