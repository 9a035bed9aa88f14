"""A table as a native Word table in a journal's style: rules across, and notes beneath.

Lengths are in points, or in ems, which are multiples of the font's size.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import datetime, timezone

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.section import Section as Page
from docx.shared import Pt
from docx.text.paragraph import Paragraph

from hetreg.internals import of_docx
from hetreg.tables import escape
from hetreg.tables.layout import Alignment, Cell, Layout

_FONT = "Times New Roman"
_USUAL_FONT_SIZE = 10.0
_SMALLEST_PORTRAIT_FONT_SIZE = 9.0  # a table that needs less turns the page
_SMALLEST_FONT_SIZE = 7.0

_PAGE_MARGIN = 72.0
_CELL_MARGINS = 11.0  # Word's own, on both sides together
_SPACE_AROUND_TABLE = 4.0
_SPACE_AROUND_CELL = 1.5
_THIN_RULE = 0.5
_THICK_RULE = 1.0

_MAX_COLUMN_EMS = 24.0  # a longer name wraps
_SPARE_COLUMN_EMS = 0.3

# The exact widths, in that font, of the characters that numbers are made of.
_EMS = {
    **dict.fromkeys("0123456789*", 0.5),
    **dict.fromkeys("()[]-", 0.333),
    **dict.fromkeys("., ", 0.25),
    "e": 0.444,
    "+": 0.564,
}


def to_word(layout: Layout) -> bytes:
    """The contents of a ``.docx`` file that holds the table alone."""
    document = docx.Document()
    properties = document.core_properties
    properties.author = properties.comments = ""
    properties.created = properties.modified = datetime.now(timezone.utc)

    column_ems = _column_ems(layout)
    font_size = _set_up_page(document.sections[0], column_ems)
    style = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(font_size)
    style.paragraph_format.space_after = Pt(0)
    style.paragraph_format.line_spacing = 1.0

    _add_title(document, layout.title)
    _add_table(document, layout, column_ems, font_size)
    _add_footer(document, layout.footer, font_size - 1)

    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _column_ems(layout: Layout) -> list[float]:
    widths = []
    for column in zip(*layout.cell_rows, strict=True):
        widest = max(_ems(cell.text) + _ems(cell.phantom) for cell in column)
        widths.append(min(widest, _MAX_COLUMN_EMS) + _SPARE_COLUMN_EMS)
    return widths


def _ems(text: str) -> float:
    """The width of a text: exact for numbers, and generous for anything else."""
    return sum(_character_ems(character) for character in escape.plain(text))


def _character_ems(character: str) -> float:
    if character in _EMS:
        return _EMS[character]
    if character in "MW%" or character > "\u2000":  # symbols, and the scripts of East Asia
        return 1.0
    return 0.72 if character.isupper() else 0.5


def _set_up_page(page: Page, column_ems: Sequence[float]) -> float:
    """Set the margins, turn the page for a wide table, and return the font size that fits."""
    page.left_margin = page.right_margin = Pt(_PAGE_MARGIN)

    if _largest_font_size(page, column_ems) < _SMALLEST_PORTRAIT_FONT_SIZE:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width

    font_size = min(_largest_font_size(page, column_ems), _USUAL_FONT_SIZE)
    return max(font_size, _SMALLEST_FONT_SIZE)


def _largest_font_size(page: Page, column_ems: Sequence[float]) -> float:
    """At which the columns fit between the margins, rounded down to half a point."""
    room = page.page_width.pt - 2 * _PAGE_MARGIN - _CELL_MARGINS * len(column_ems)
    return int(2 * room / sum(column_ems)) / 2


def _add_title(document: Document, lines: Sequence[str]) -> None:
    for line in lines:
        paragraph = document.add_paragraph(escape.plain(line))
        paragraph.paragraph_format.keep_with_next = True
    if lines:
        paragraph.paragraph_format.space_after = Pt(_SPACE_AROUND_TABLE)


def _add_footer(document: Document, lines: Sequence[str], font_size: float) -> None:
    for i, line in enumerate(lines):
        paragraph = document.add_paragraph()
        paragraph.add_run(escape.plain(line)).font.size = Pt(font_size)
        paragraph.paragraph_format.space_before = Pt(_SPACE_AROUND_TABLE if i == 0 else 0)


def _add_table(
    document: Document, layout: Layout, column_ems: Sequence[float], font_size: float
) -> None:
    table = document.add_table(0, layout.n_columns)
    table.autofit = False
    for column, ems in zip(table.columns, column_ems, strict=True):
        column.width = Pt(font_size * ems + _CELL_MARGINS)

    row = table.add_row()
    _fill(row, layout.header_cells, font_size)
    of_docx.repeat_on_each_page(row)
    of_docx.draw_rule_under(row, _THIN_RULE)

    for i, section in enumerate(layout.sections):
        if i > 0:  # the header's rule serves the first
            of_docx.draw_rule_under(row, _THIN_RULE)
        if section.heading:
            row = table.add_row()
            _fill_across(row, section.heading)
        for cells in section.rows:
            row = table.add_row()
            _fill(row, cells, font_size)

    of_docx.draw_rules_around(table, _THICK_RULE)


def _fill(row: of_docx.Row, cells: Sequence[Cell], font_size: float) -> None:
    for word_cell, cell in zip(row.cells, cells, strict=True):
        paragraph = word_cell.paragraphs[0]
        _write(paragraph, cell.text, cell.alignment)
        # An indent of the phantom's width lines a number up, and adds no text to it.
        paragraph.paragraph_format.right_indent = Pt(font_size * _ems(cell.phantom))


def _fill_across(row: of_docx.Row, heading: str) -> None:
    merged = row.cells[0].merge(row.cells[-1])
    paragraph = merged.paragraphs[0]
    _write(paragraph, heading, "left")
    paragraph.runs[0].italic = True


def _write(paragraph: Paragraph, text: str, alignment: Alignment) -> None:
    paragraph.add_run(escape.plain(text))
    paragraph.alignment = WD_ALIGN_PARAGRAPH[alignment.upper()]
    paragraph.paragraph_format.space_before = Pt(_SPACE_AROUND_CELL)
    paragraph.paragraph_format.space_after = Pt(_SPACE_AROUND_CELL)
