"""The rows and rules of a Word table, written as XML.

python-docx has no public way to draw a rule or to repeat a header row, and it takes most of a
millisecond to fill a cell. So these functions add the XML to its private ``_tbl`` element.
Word refuses a file whose properties are out of the schema's order. Lengths are in points.
"""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from typing import Literal, NamedTuple

from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from docx.table import Table

# Word measures lengths in twentieths of a point, and the thickness of a rule in eighths.
_TWIPS_PER_POINT = 20
_EIGHTHS_PER_POINT = 8

_UNDERLINE_DROP = 2  # from the foot of the text


class WordCell(NamedTuple):
    text: str
    """It must hold no control characters."""
    alignment: Literal["left", "center", "right"]
    width: float
    right_indent: float = 0.0
    n_columns: int = 1
    """How many columns it spans."""
    is_italic: bool = False
    underline: float = 0.0
    """The thickness of a rule beneath it, which stops short of the next cell's."""
    merge_down: Literal["restart", "continue"] | None = None
    """Whether it begins a cell that spans rows, or goes on with the one above."""


class RowStyle(NamedTuple):
    space_above: float
    space_below: float
    rule_under: float = 0.0
    """The rule's thickness."""
    is_header: bool = False
    """A header is repeated on each page, and its text stands at the foot of its cells."""
    is_kept: bool = False
    """Whether it stays on the same page as what follows."""


def add_row(table: Table, cells: Sequence[WordCell], style: RowStyle) -> None:
    """Add a row, which no page may break in two."""
    header = "<w:tblHeader/>" if style.is_header else ""
    properties = f"<w:trPr><w:cantSplit/>{header}</w:trPr>"
    contents = "".join(_cell(cell, style) for cell in cells)
    table._tbl.append(parse_xml(f"<w:tr {nsdecls('w')}>{properties}{contents}</w:tr>"))


def draw_rules_around(table: Table, thickness: float) -> None:
    """A rule above the table, and one below it."""
    rules = _rule("top", thickness) + _rule("bottom", thickness)
    borders = parse_xml(f"<w:tblBorders {nsdecls('w')}>{rules}</w:tblBorders>")
    table._tbl.tblPr.insert_element_before(borders, "w:tblLayout", "w:tblLook")


def set_cell_margins(table: Table, margin: float) -> None:
    """The space at the left and at the right of every cell."""
    sides = "".join(
        f'<w:{side} w:w="{_twips(margin)}" w:type="dxa"/>' for side in ("left", "right")
    )
    margins = parse_xml(f"<w:tblCellMar {nsdecls('w')}>{sides}</w:tblCellMar>")
    table._tbl.tblPr.insert_element_before(margins, "w:tblLook")


def _cell(cell: WordCell, style: RowStyle) -> str:
    properties = f'<w:tcW w:type="dxa" w:w="{_twips(cell.width)}"/>'
    if cell.n_columns > 1:
        properties += f'<w:gridSpan w:val="{cell.n_columns}"/>'
    if cell.merge_down:
        properties += f'<w:vMerge w:val="{cell.merge_down}"/>'

    if style.rule_under:
        properties += f"<w:tcBorders>{_rule('bottom', style.rule_under)}</w:tcBorders>"
    if style.is_header:
        properties += '<w:vAlign w:val="bottom"/>'
    return f"<w:tc><w:tcPr>{properties}</w:tcPr>{_paragraph(cell, style)}</w:tc>"


def _paragraph(cell: WordCell, style: RowStyle) -> str:
    properties = "<w:keepNext/>" if style.is_kept else ""
    if cell.underline:
        properties += f"<w:pBdr>{_rule('bottom', cell.underline, _UNDERLINE_DROP)}</w:pBdr>"

    before, after = _twips(style.space_above), _twips(style.space_below)
    properties += f'<w:spacing w:before="{before}" w:after="{after}"/>'
    properties += f'<w:ind w:right="{_twips(cell.right_indent)}"/>'
    properties += f'<w:jc w:val="{cell.alignment}"/>'

    font = "<w:rPr><w:i/></w:rPr>" if cell.is_italic else ""
    text = f'<w:t xml:space="preserve">{escape(cell.text, quote=False)}</w:t>'
    return f"<w:p><w:pPr>{properties}</w:pPr><w:r>{font}{text}</w:r></w:p>"


def _twips(length: float) -> int:
    return round(_TWIPS_PER_POINT * length)


def _rule(side: Literal["top", "bottom"], thickness: float, distance: int = 0) -> str:
    size = round(_EIGHTHS_PER_POINT * thickness)
    return f'<w:{side} w:val="single" w:sz="{size}" w:space="{distance}" w:color="000000"/>'
