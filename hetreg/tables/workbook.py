"""A table as an Excel workbook, in which numbers are unrounded and only shown rounded."""

from __future__ import annotations

import io
import math
import re
from collections.abc import Sequence
from typing import Literal

from openpyxl import Workbook
from openpyxl.cell import Cell as ExcelCell
from openpyxl.styles import Alignment, Border, Font, Side
from openpyxl.utils import get_column_letter
from openpyxl.worksheet.worksheet import Worksheet

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.tables import escape
from hetreg.tables.layout import Cell, Layout, Number, Spanner
from hetreg.tables.text import heading_lines, wrapped

_FONT_SIZE = 11
_FOOTER_FONT_SIZE = 9
_LINE_WIDTH = 110  # in characters, for a title or a note, which runs on over empty cells

# Excel measures a column's width in digits, which are narrower than some letters.
_DIGITS_PER_CHARACTER = 1.1
_COLUMN_PADDING = 2

# Excel's limits. openpyxl would cut a longer text without a word.
_MAX_COLUMN_WIDTH = 255
_MAX_ROWS = 1_048_576
_MAX_COLUMNS = 16_384
_MAX_CELL_LENGTH = 32_767

_NUMBER = re.compile(
    r"(?P<before>\(?)(?P<bound><?)-?\d+(?:\.(?P<decimals>\d+))?(?P<exponent>e[-+]\d+)?"
    r"(?P<after>[)*]*)"
)


def to_workbook(layout: Layout) -> bytes:
    """The contents of an ``.xlsx`` file that has the table on its one sheet."""
    if layout.n_columns > _MAX_COLUMNS:
        raise _too_large("The number of columns", layout.n_columns, _MAX_COLUMNS)
    if (n_rows := _n_rows(layout)) > _MAX_ROWS:
        raise _too_large("The number of rows", n_rows, _MAX_ROWS)

    book = Workbook()
    book.properties.creator = None
    sheet = book.active
    sheet.title = "Table"
    sheet.sheet_view.showGridLines = False

    _write_table(_SheetWriter(sheet, layout.n_columns), layout)

    for j, n_characters in enumerate(_column_lengths(layout), 1):
        width = _DIGITS_PER_CHARACTER * n_characters + _COLUMN_PADDING
        sheet.column_dimensions[get_column_letter(j)].width = min(width, _MAX_COLUMN_WIDTH)

    # Printed, it is one page wide and as many pages long as it needs.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0

    file = io.BytesIO()
    book.save(file)
    return file.getvalue()


def _column_lengths(layout: Layout) -> list[float]:
    """How many characters each column must have room for, with its share of a spanner."""
    lengths: list[float] = [
        max(len(cell.text) + cell.spaces for cell in column)
        for column in zip(*layout.cell_rows, strict=True)
    ]
    for text, start, stop in layout.spanners:
        for j in range(start, stop):
            lengths[j] = max(lengths[j], len(text) / (stop - start))
    return lengths


def _too_large(what: str, size: int, limit: int) -> HetregError:
    return HetregError(f"{what} is {size:,}, and Excel's limit is {limit:,}. Save it as .csv.")


def _n_rows(layout: Layout) -> int:
    """How many rows of the sheet the table takes, with its title, headings and footer."""
    headings = [panel.heading for panel in layout.panels]
    n_lines = len(wrapped([*heading_lines(layout), *headings, *layout.footer], _LINE_WIDTH))
    n_panel_rows = sum(len(panel.rows) for panel in layout.panels)
    n_header_rows = 2 if layout.spanners else 1
    return n_lines + n_header_rows + len(layout.body) + n_panel_rows


def _write_table(writer: _SheetWriter, layout: Layout) -> None:
    for line in heading_lines(layout):
        writer.write_across(line, bold=bool(layout.caption))
    writer.draw_rule("medium")
    if layout.spanners:
        writer.write_spanners(layout.spanners)
    writer.write_row(layout.header_cells)

    for section in layout.sections:
        writer.draw_rule("thin")
        if section.heading:
            writer.write_across(section.heading, italic=True)
        for row in section.rows:
            writer.write_row(row)

    writer.draw_rule("medium")
    for line in layout.footer:
        writer.write_across(line, size=_FOOTER_FONT_SIZE)


class _SheetWriter:
    """Fills a sheet from the top. Excel counts rows and columns from 1."""

    def __init__(self, sheet: Worksheet, n_columns: int) -> None:
        self.sheet = sheet
        self.n_columns = n_columns
        self.next_row = 1

    def draw_rule(self, style: Literal["thin", "medium"]) -> None:
        """Along the top of the next row."""
        for column in range(1, self.n_columns + 1):
            self.sheet.cell(self.next_row, column).border = Border(top=Side(style))

    def write_across(
        self, text: str, size: int = _FONT_SIZE, italic: bool = False, bold: bool = False
    ) -> None:
        for part in wrapped([text], _LINE_WIDTH):
            excel_cell = self.sheet.cell(self.next_row, 1)
            _set_text(excel_cell, part)
            excel_cell.font = Font(name="Calibri", size=size, italic=italic, bold=bold)
            self.next_row += 1

    def write_spanners(self, spanners: Sequence[Spanner]) -> None:
        """Each in one merged cell, over a rule."""
        row = self.next_row
        for text, start, stop in spanners:
            excel_cell = self.sheet.cell(row, start + 1)
            _set_text(excel_cell, text)
            excel_cell.alignment = Alignment(horizontal="center")
            excel_cell.border = Border(top=Side("medium"), bottom=Side("thin"))
            if stop - start > 1:
                self.sheet.merge_cells(None, row, start + 1, row, stop)
        self.next_row += 1

    def write_row(self, cells: Sequence[Cell]) -> None:
        for column, cell in enumerate(cells, 1):
            excel_cell = self.sheet.cell(self.next_row, column)
            if isinstance(cell.text, Number) and math.isfinite(cell.text.value):
                excel_cell.value = cell.text.value
                excel_cell.number_format = _number_format(cell.text, cell.phantom)
            else:
                _set_text(excel_cell, cell.text)
            excel_cell.alignment = Alignment(horizontal=cell.alignment)
        self.next_row += 1


def _set_text(excel_cell: ExcelCell, text: str) -> None:
    """Store text so that Excel never takes it for a formula."""
    if not text:
        return

    # Excel reads _x0041_ as the letter A, unless its underscore is spelt in the same way.
    stored = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", escape.plain(text))

    length = len(stored.encode("utf-16-le")) // 2  # to Excel, an emoji is two characters
    if length > _MAX_CELL_LENGTH:
        raise _too_large(f"The length of the text {short_repr(text)}", length, _MAX_CELL_LENGTH)

    excel_cell.value = stored
    excel_cell.data_type = "s"
    excel_cell.quotePrefix = text[0] in "=+-@"  # it then stays text when someone edits the cell


def _number_format(text: str, phantom: str) -> str:
    """Excel's format under which a value reads as `text` does, followed by a phantom's width.

    For ``"(0.125)"`` and the phantom ``"*"`` it is ``"("0.000")"_*;"("-0.000")"_*``.
    """
    parts = _NUMBER.fullmatch(text)
    assert parts is not None

    # "_c" leaves the width of c. LibreOffice would take a 0 there for a digit of an exponent.
    padding = "".join(f"_{character}" for character in phantom.replace("0", "9"))
    if parts["bound"]:
        return _quoted(text) + padding

    digits = "0"
    if parts["decimals"]:
        digits += "." + "0" * len(parts["decimals"])
    if parts["exponent"]:
        digits += "E+00"

    before = _quoted(parts["before"])
    after = _quoted(parts["after"]) + padding
    if before:  # a second format, for negative values, puts the sign inside the bracket
        return f"{before}{digits}{after};{before}-{digits}{after}"
    return f"{digits}{after}"


def _quoted(text: str) -> str:
    return f'"{text}"' if text else ""
