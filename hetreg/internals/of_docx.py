"""Rules and a repeating header row in a Word table.

python-docx has no public way to set either, so these functions add the XML to its private
``_tr`` and ``_tbl`` elements.
"""

from __future__ import annotations

from typing import TypeAlias

from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.oxml.xmlchemy import BaseOxmlElement
from docx.table import Table, _Row

Row: TypeAlias = _Row


def repeat_on_each_page(row: Row) -> None:
    row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))


def draw_rule_under(row: Row, points: float) -> None:
    for cell in row._tr.tc_lst:
        cell.get_or_add_tcPr().append(_borders("w:tcBorders", ["bottom"], points))


def draw_rules_around(table: Table, points: float) -> None:
    """A rule above the table, and one below it."""
    borders = _borders("w:tblBorders", ["top", "bottom"], points)
    # Word refuses a file whose properties are out of the schema's order.
    table._tbl.tblPr.insert_element_before(borders, "w:tblLayout", "w:tblLook")


def _borders(tag: str, sides: list[str], points: float) -> BaseOxmlElement:
    line = {
        qn("w:val"): "single",
        qn("w:sz"): str(round(8 * points)),  # in eighths of a point
        qn("w:space"): "0",
        qn("w:color"): "000000",
    }
    borders = OxmlElement(tag)
    for side in sides:
        borders.append(OxmlElement(f"w:{side}", line))
    return borders
