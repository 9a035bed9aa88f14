"""A table as a LaTeX ``tabular``, which needs the booktabs package and no other."""

from __future__ import annotations

import re
from collections.abc import Sequence

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.tables.latex_text import escape_latex
from hetreg.tables.layout import Cell, Layout, Number
from hetreg.tables.text import text_width, wrapped

# A tabular does not wrap, so titles and notes are broken a little past the table's own width, but
# within these numbers of characters.
_NOTE_OVERHANG = 6
_MIN_NOTE_WIDTH = 60
_MAX_NOTE_WIDTH = 95


def to_latex(layout: Layout) -> str:
    """The ``tabular``, with the title and the footer as rows across all its columns."""
    note_width = text_width(layout) + _NOTE_OVERHANG
    note_width = min(max(note_width, _MIN_NOTE_WIDTH), _MAX_NOTE_WIDTH)

    def across(texts: Sequence[str], font: str = "") -> list[str]:
        return [_row_across(part, layout.n_columns, font) for part in wrapped(texts, note_width)]

    columns = "".join("r" if has_numbers else "l" for has_numbers in layout.has_numbers)
    lines = [rf"\begin{{tabular}}{{{columns}}}"]
    lines += across(layout.title)
    lines += [r"\toprule", _row(layout.header_cells)]

    for section in layout.sections:
        lines.append(r"\midrule")
        lines += across([section.heading], font=r"\itshape ")
        lines += [_row(row) for row in section.rows]

    lines.append(r"\bottomrule")
    lines += across(layout.footer, font=r"\footnotesize ")
    lines.append(r"\end{tabular}")
    return "\n".join(lines)


def in_float(tabular: str, caption: str | None, label: str | None) -> str:
    """The tabular inside a numbered ``table`` environment."""
    for name, value in (("caption", caption), ("label", label)):
        if not isinstance(value, str | None):
            raise HetregError(f"{name} must be text; got {short_repr(value)}.")
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise HetregError(
            f"A LaTeX label cannot be escaped, so it may have only letters, digits, spaces and "
            f"_:./+-, as in 'tab:pay'; got {short_repr(label)}."
        )

    lines = [r"\begin{table}[htbp]", r"\centering"]
    if caption is None:
        lines.append(r"\refstepcounter{table}")  # nothing else would give the label a number
    else:
        lines.append(rf"\caption{{{escape_latex(caption)}}}")
    if label is not None:
        lines.append(rf"\label{{{label}}}")

    return "\n".join([*lines, tabular, r"\end{table}"])


def _row(cells: Sequence[Cell]) -> str:
    return " & ".join(_cell(cell) for cell in cells) + r" \\"


def _row_across(text: str, n_columns: int, font: str) -> str:
    """One line of a title or a note. One that starts with a space continues the line before."""
    indent = r"\quad " if text.startswith(" ") else ""
    return rf"\multicolumn{{{n_columns}}}{{l}}{{{font}{indent}{escape_latex(text.strip())}}} \\"


def _cell(cell: Cell) -> str:
    if isinstance(cell.text, Number):
        number = _typeset_number(cell.text)
        if cell.phantom:
            return number + rf"\phantom{{{_with_raised_stars(cell.phantom)}}}"
        return number

    text = escape_latex(cell.text)
    if text and cell.alignment == "center":
        return rf"\multicolumn{{1}}{{c}}{{{text}}}"
    return text


def _typeset_number(text: str) -> str:
    text = re.sub(r"(?<!e)-", "$-$", text)  # a true minus sign, but not in an exponent
    text = text.replace("<", "$<$")
    text = text.replace("[", "{[}")  # after a row's end, a bare bracket would start an argument
    return _with_raised_stars(text)


def _with_raised_stars(text: str) -> str:
    return re.sub(r"\*+", r"$^{\g<0>}$", text)
