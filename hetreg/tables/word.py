"""A table as a native Word table in a journal's style: rules across, and notes beneath.

Lengths are in points. `word_page.py` chooses the page, the size of the type and the widths.
"""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import datetime, timezone

import docx
from docx.document import Document
from docx.enum.section import WD_ORIENT
from docx.shared import Pt

from hetreg.internals import of_docx
from hetreg.internals.of_docx import RowStyle, WordCell
from hetreg.tables import escape
from hetreg.tables.grouping import has_room_below, row_groups
from hetreg.tables.layout import Cell, Layout, Section, Spanner
from hetreg.tables.minus import with_minus_signs
from hetreg.tables.parts import Part
from hetreg.tables.typefaces import TIMES
from hetreg.tables.word_page import PAGE_MARGIN, PagePlan, plan_page

_FONT = "Times New Roman"
_CAPTION_FONT_SIZE = 11.0

_SPACE_AROUND_TABLE = 4.0
_SPACE_BETWEEN_PARTS = 12.0
_SPACE_AROUND_CELL = 1.5
_THIN_RULE = 0.5
_THICK_RULE = 1.0

# In ems. It is under half the gap between columns, so that a wider font has some room to spare.
_CELL_MARGIN = 0.3


def to_word(layout: Layout) -> bytes:
    """The contents of a ``.docx`` file that holds the table alone."""
    document = docx.Document()
    properties = document.core_properties
    properties.author = properties.comments = ""
    properties.created = properties.modified = datetime.now(timezone.utc)

    plan = _set_up_page(document, layout)
    style = document.styles["Normal"]
    style.font.name = _FONT
    style.font.size = Pt(plan.font_size)
    style.paragraph_format.space_after = Pt(0)
    style.paragraph_format.line_spacing = 1.0

    if layout.caption:
        _add_caption(document, layout.caption)
    _add_title(document, layout.title)
    for i, part in enumerate(plan.parts):
        if i > 0:
            _add_continuation(document)
        _TableWriter(document, plan, part).write()
    _add_footer(document, layout.footer, plan)

    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _set_up_page(document: Document, layout: Layout) -> PagePlan:
    """Set the margins, and turn the page for a wide table."""
    page = document.sections[0]
    page.left_margin = page.right_margin = Pt(PAGE_MARGIN)

    plan = plan_page(layout, page.page_width.pt, page.page_height.pt)
    if plan.is_landscape:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    return plan


def _add_caption(document: Document, caption: str) -> None:
    style = document.styles["Caption"]  # python-docx's own is small and blue
    style.font.size = Pt(_CAPTION_FONT_SIZE)
    style.font.color.rgb = None
    style.paragraph_format.space_after = Pt(_SPACE_AROUND_TABLE)

    # This is on the paragraph, so that it holds in another document, whose style takes over.
    document.add_paragraph(escape.plain(caption), style).paragraph_format.keep_with_next = True


def _add_title(document: Document, lines: Sequence[str]) -> None:
    for line in lines:
        paragraph = document.add_paragraph(_text(line))
        paragraph.paragraph_format.keep_with_next = True
    if lines:
        paragraph.paragraph_format.space_after = Pt(_SPACE_AROUND_TABLE)


def _add_continuation(document: Document) -> None:
    """The line between two parts, without which Word would join them into one table."""
    paragraph = document.add_paragraph()
    paragraph.add_run("Continued").italic = True
    paragraph.paragraph_format.keep_with_next = True
    paragraph.paragraph_format.space_before = Pt(_SPACE_BETWEEN_PARTS)
    paragraph.paragraph_format.space_after = Pt(_SPACE_AROUND_TABLE)


def _add_footer(document: Document, lines: Sequence[str], plan: PagePlan) -> None:
    """The notes, which wrap at the width of the table."""
    table_width = sum(plan.column_widths(plan.parts[-1]))
    for i, line in enumerate(lines):
        paragraph = document.add_paragraph()
        paragraph.add_run(_text(line)).font.size = Pt(plan.font_size - 1)
        paragraph.paragraph_format.space_before = Pt(_SPACE_AROUND_TABLE if i == 0 else 0)
        paragraph.paragraph_format.right_indent = Pt(plan.room - table_width)


class _TableWriter:
    """Adds one part to the document, as a table."""

    def __init__(self, document: Document, plan: PagePlan, part: Part) -> None:
        self.plan = plan
        self.part = part
        self.widths = plan.column_widths(part)
        self.is_short = part.is_short

        self.table = document.add_table(0, len(self.widths))
        self.table.autofit = False
        for column, width in zip(self.table.columns, self.widths, strict=True):
            column.width = Pt(width)

    def write(self) -> None:
        header = RowStyle(_SPACE_AROUND_CELL, _SPACE_AROUND_CELL, is_header=True, is_kept=True)
        if spanners := self.part.spanners:
            of_docx.add_row(self.table, [self._spanner_cell(each) for each in spanners], header)
        header = header._replace(rule_under=_THIN_RULE)
        of_docx.add_row(self.table, self._cells(self.part.header), header)

        sections = self.part.sections
        for section in sections:
            self._write_section(section, is_last=section is sections[-1])

        of_docx.draw_rules_around(self.table, _THICK_RULE)
        of_docx.set_cell_margins(self.table, _CELL_MARGIN * self.plan.font_size)

    def _write_section(self, section: Section, is_last: bool) -> None:
        if section.heading:
            text, n_columns = _text(section.heading), len(self.widths)
            cell = WordCell(text, "left", sum(self.widths), n_columns=n_columns, is_italic=True)
            style = RowStyle(_SPACE_AROUND_CELL, _SPACE_AROUND_CELL, is_kept=True)
            of_docx.add_row(self.table, [cell], style)

        # The last row stays with the notes, but not with the next part.
        is_above_notes = is_last and self.part is self.plan.parts[-1]
        for group in row_groups(section):
            for row, cells in zip(group, self._cells_of_group(group), strict=True):
                ends_section = row is section.rows[-1]
                if ends_section and is_last:
                    is_kept = is_above_notes
                else:
                    is_kept = self.is_short or row is not group[-1]

                style = RowStyle(
                    space_above=_SPACE_AROUND_CELL if row is group[0] else 0.0,
                    space_below=_SPACE_AROUND_CELL if row is group[-1] else 0.0,
                    rule_under=_THIN_RULE if ends_section and not is_last else 0.0,
                    is_kept=is_kept,
                )
                of_docx.add_row(self.table, cells, style)

    def _cells_of_group(self, group: Sequence[Sequence[Cell]]) -> list[list[WordCell]]:
        rows = [self._cells(row) for row in group]

        name_wraps = TIMES.width(rows[0][0].text) > self.part.columns[0].width
        if name_wraps and has_room_below(group):
            rows[0][0] = rows[0][0]._replace(merge_down="restart")
            rows[1][0] = rows[1][0]._replace(merge_down="continue")
        return rows

    def _cells(self, row: Sequence[Cell]) -> list[WordCell]:
        cells = []
        for cell, column, width in zip(row, self.part.columns, self.widths, strict=True):
            # An indent lines a number up and centres it, and adds no text to it.
            ems = 0.0
            if cell.is_on_point:
                ems = TIMES.width(TIMES.phantom(cell)) + column.right_margin
                ems += self.plan.gap / 2 - _CELL_MARGIN
            indent = ems * self.plan.font_size
            cells.append(WordCell(_text(cell.text), cell.alignment, width, indent))
        return cells

    def _spanner_cell(self, spanner: Spanner) -> WordCell:
        return WordCell(
            _text(spanner.text),
            "center",
            sum(self.widths[spanner.start : spanner.stop]),
            n_columns=spanner.stop - spanner.start,
            underline=_THIN_RULE if spanner.text else 0.0,
        )


def _text(text: str) -> str:
    return escape.plain(with_minus_signs(text))
