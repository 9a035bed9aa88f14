"""python-docx still has the private elements that a Word table's rules are written to."""

import io
import zipfile
from xml.etree import ElementTree

from docx import Document

from hetreg.internals import of_docx

W = "{http://schemas.openxmlformats.org/wordprocessingml/2006/main}"


def test_rules_and_the_repeating_header_reach_the_file():
    document = Document()
    table = document.add_table(0, 3)
    cells = [of_docx.WordCell(text, "right", 50) for text in ("a", " <b> & ", "")]
    of_docx.add_row(table, cells, of_docx.RowStyle(1, 1, rule_under=0.5, is_header=True))
    of_docx.add_row(table, cells, of_docx.RowStyle(1, 1))
    assert [cell.text for cell in table.rows[1].cells] == ["a", " <b> & ", ""]
    of_docx.draw_rules_around(table, 1.0)
    of_docx.set_cell_margins(table, 3.0)

    file = io.BytesIO()
    document.save(file)
    saved = ElementTree.fromstring(zipfile.ZipFile(file).read("word/document.xml"))
    header, body = saved.iter(f"{W}tr")

    assert header.find(f"{W}trPr/{W}tblHeader") is not None
    assert [rule.get(f"{W}sz") for rule in header.iter(f"{W}bottom")] == ["4"] * 3
    assert body.find(f".//{W}tcBorders") is None

    properties = [child.tag for child in saved.find(f".//{W}tblPr")]
    assert properties.index(f"{W}tblBorders") < properties.index(f"{W}tblCellMar")
    assert properties.index(f"{W}tblCellMar") < properties.index(f"{W}tblLook")
    assert [rule.get(f"{W}sz") for rule in saved.find(f".//{W}tblBorders")] == ["8", "8"]
