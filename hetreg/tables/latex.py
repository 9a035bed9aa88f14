"""A table as LaTeX, which needs the booktabs package and no other.

A table that surely fits is a plain ``tabular``. Any other is measured by TeX, which takes the
largest type in which it fits. `latex_pages.py` first splits one that would fit in none.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import pairwise

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.tables.columns import LEAST_SPACE, Column
from hetreg.tables.grouping import has_room_below, row_groups
from hetreg.tables.latex_pages import Piece, paginate
from hetreg.tables.latex_sizes import SIZES, USUAL, TypeSize
from hetreg.tables.latex_text import escape_latex
from hetreg.tables.layout import Cell, Layout, Number, Section
from hetreg.tables.minus import MINUS, with_minus_signs
from hetreg.tables.parts import Part
from hetreg.tables.typefaces import COMPUTER_MODERN, SAFE_SHARE

_MAX_CAPTION_WORD = 14.0  # in ems; a longer word may not fit a line that is justified
_MAX_WAITING_FLOATS = 16  # older LaTeX stops with an error at 18

_HEIGHT_MARGIN = 0.005  # of the page; a tabular's baseline is a little below its middle


def to_latex(layout: Layout, caption: str | None = None, label: str | None = None) -> str:
    """A ``tabular``, in a float if there is a caption or a label. A split table has several.

    `caption` wins over the layout's.
    """
    _check_float(caption, label)
    caption = layout.caption if caption is None else caption
    is_float = caption is not None or label is not None
    pieces = paginate(layout, caption)

    blocks = []
    for i, piece in enumerate(pieces):
        if not is_float:
            continued = [r"\textit{Continued}"] if i > 0 else []
            blocks.append(_fitted(piece, continued))
        elif i == 0:
            blocks.append(_in_float(_caption(caption, label), _fitted(piece)))
        else:
            continued = [r"\tablename~\thetable{} (continued)\par\smallskip"]
            blocks.append(_in_float(continued, _fitted(piece)))

        if is_float and (i + 1) % _MAX_WAITING_FLOATS == 0:
            blocks.append(r"\clearpage")

    if is_float:
        return "\n\n".join(blocks)

    # A float that is waiting would take the top of a page, and push a full tabular off its foot.
    fills_pages = any(piece.part is following.part for piece, following in pairwise(pieces))
    opening = "\\clearpage\n" if fills_pages else ""
    return opening + "\n\n\\bigskip\n".join(blocks)


def _check_float(caption: object, label: object) -> None:
    for name, value in (("caption", caption), ("label", label)):
        if not isinstance(value, str | None):
            raise HetregError(f"{name} must be text; got {short_repr(value)}.")
    if isinstance(label, str) and not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise HetregError(
            f"A LaTeX label cannot be escaped, so it may have only letters, digits, spaces and "
            f"_:./+-, as in 'tab:pay'; got {short_repr(label)}."
        )


def _caption(caption: str | None, label: str | None) -> list[str]:
    labels = [] if label is None else [rf"\label{{{label}}}"]
    if caption is None:
        return [r"\refstepcounter{table}", *labels]  # nothing else would give the label a number

    fragments = COMPUTER_MODERN.fragments(caption, _MAX_CAPTION_WORD)
    text = r"\hfil\allowbreak\hfilneg{}".join(map(escape_latex, fragments))
    return [rf"\caption{{{text}}}", *labels, r"\smallskip"]


def _in_float(heading: Sequence[str], tabular: str) -> str:
    return "\n".join([r"\begin{table}[htbp]", r"\centering", *heading, tabular, r"\end{table}"])


# Fitting one piece to the page


def _fitted(piece: Piece, first_lines: Sequence[str] = ()) -> str:
    """One box that fits the page beneath its caption. `first_lines` are LaTeX, to go above it."""
    if piece.size is USUAL and USUAL.is_wide_enough(piece.part) and piece.spare_lines >= 0:
        return _tabular(piece, first_lines, USUAL.note_command)

    half_room = (1 - piece.caption_share) / 2 - _HEIGHT_MARGIN
    too_wide = r"\ifdim\wd0>\linewidth"
    too_tall = rf"\ifdim\ht0>{half_room:.3f}\textheight"
    too_large = too_wide
    if piece.spare_lines < 0:
        too_large = rf"\ifnum0{too_wide}1\fi{too_tall}1\fi>0"
    smaller_sizes = SIZES[SIZES.index(piece.size) + 1 :]

    # The outer tabular keeps the definition local, and undoes the indent of a paragraph.
    lines = [
        r"\begin{tabular}{@{\hspace{-\parindent}}l@{}}",
        r"\newcommand{\hetregtable}[1]{% The argument is the size of the notes",
        _tabular(piece, first_lines, note_command="#1") + "}%",
        "% Take the largest type in which the table fits the page",
        _trial(piece.size) + "%",
        *(rf"{too_large} {_trial(size)}\fi" for size in smaller_sizes),
        r"\usebox0",
        r"\end{tabular}",
    ]
    return "\n".join(lines)


def _trial(size: TypeSize) -> str:
    """Sets the table in this size, in a box where TeX can measure it."""
    setting = "" if size is USUAL else rf"{size.command}\tabcolsep={size.gap / 2:g}em"
    return rf"\sbox0{{{setting}\hetregtable{{{size.note_command}}}}}"


def _tabular(piece: Piece, first_lines: Sequence[str], note_command: str) -> str:
    part = piece.part
    columns = "".join("r" if column.has_numbers else "l" for column in part.columns)
    lines = [rf"\begin{{tabular}}{{{columns}}}"]

    lines += [_across(line, part) for line in first_lines]
    if piece.title:
        lines.append(_across(_prose(piece.title, part.inner_width), part))

    if piece.has_header:
        headings = list(map(_heading, part.header, part.columns))
        lines += [r"\toprule", *_spanner_lines(part), _row(headings)]
        for section in piece.sections:
            lines += [r"\midrule", *_section_lines(section, part)]
        lines.append(r"\bottomrule \addlinespace[0.2em]" if piece.footer else r"\bottomrule")

    if piece.footer:
        lines.append(_across(f"{note_command} {_prose(piece.footer, part.inner_width)}", part))
    lines.append(r"\end{tabular}")
    return "\n".join(lines)


# Rows


def _spanner_lines(part: Part) -> list[str]:
    cells, rules = [], []
    for spanner in part.spanners:
        if not spanner.text:
            cells += [""] * (spanner.stop - spanner.start)
            continue

        text = _wrapped(spanner.text, part.width_under(spanner), "b", r"\centering")
        cells.append(rf"\multicolumn{{{spanner.stop - spanner.start}}}{{c}}{{{text}}}")
        rules.append(rf"\cmidrule(lr){{{spanner.start + 1}-{spanner.stop}}}")
    return [_row(cells), " ".join(rules)] if cells else []


def _section_lines(section: Section, part: Part) -> list[str]:
    lines = []
    if section.heading:
        lines.append(_across(r"\itshape " + _prose([section.heading], part.inner_width), part))

    groups = row_groups(section)
    for group in groups:
        lines += _group_lines(group, part)
        if len(group) > 1 and group is not groups[-1]:
            lines[-1] += r" \addlinespace[0.25em]"
    return lines


def _group_lines(group: Sequence[Sequence[Cell]], part: Part) -> list[str]:
    rows = [
        [_cell(cell, column) for cell, column in zip(row, part.columns, strict=True)]
        for row in group
    ]

    # A name that wraps takes no room in its own row. An invisible copy takes it in the next.
    if has_room_below(group) and COMPUTER_MODERN.wraps(group[0][0].text, part.columns[0].width):
        name = rows[0][0]
        rows[0][0] = rf"\smash{{{name}}}"
        rows[1][0] = rf"\raisebox{{\normalbaselineskip}}[0pt]{{\vphantom{{{name}}}}}"
    return [_row(row) for row in rows]


def _across(source: str, part: Part) -> str:
    """A paragraph as wide as the table."""
    n_columns = len(part.columns)
    ems = part.content_width - LEAST_SPACE * n_columns  # a wider one would stretch the last column
    width = rf"\dimexpr{ems:.1f}em+{2 * (n_columns - 1)}\tabcolsep\relax"
    return rf"\multicolumn{{{n_columns}}}{{p{{{width}}}}}{{\raggedright {source}}} \\"


def _row(sources: Sequence[str]) -> str:
    return " & ".join(sources) + r" \\"


# Cells and text


def _heading(cell: Cell, column: Column) -> str:
    if not column.has_numbers:
        return _wrapped(cell.text, column.width, "b", r"\raggedright")

    source = _wrapped(cell.text, column.width, "b", r"\centering")
    if column.needs_box(cell.text, COMPUTER_MODERN):
        source = rf"\makebox[{column.width:.2f}em]{{{source}}}"
    return rf"\multicolumn{{1}}{{c}}{{{source}}}"


def _cell(cell: Cell, column: Column) -> str:
    if cell.is_on_point:
        source = _number(cell.text)
        if phantom := COMPUTER_MODERN.phantom(cell):
            source += rf"\phantom{{{_number(phantom)}}}"
        if column.needs_right_margin:
            source += rf"\hspace*{{{column.right_margin:.2f}em}}"
        return source

    if cell.text and cell.alignment == "center":
        text = _wrapped(cell.text, column.width, "t", r"\centering")
        return rf"\multicolumn{{1}}{{c}}{{{text}}}"
    return _wrapped(cell.text, column.width, "t", r"\raggedright")


def _number(text: str) -> str:
    text = with_minus_signs(Number(text)).replace(MINUS, "$-$").replace("<", "$<$")
    text = text.replace("[", "{[}")  # after a row's end, a bare bracket would start an argument
    text = text.replace("%", r"\%")
    return re.sub(r"\*+", r"$^{\g<0>}$", text)


def _wrapped(text: str, width: float, position: str, alignment: str) -> str:
    """The text as it is, or in a box of this width if it is wider.

    `position` says which line of the box is level with the row: "t" for the top, or "b".
    """
    if not COMPUTER_MODERN.wraps(text, width):
        return escape_latex(with_minus_signs(text))
    source = _breakable(text, width)
    return rf"\parbox[{position}]{{{width:.2f}em}}{{{alignment}\strut {source}\strut}}"


def _prose(lines: Sequence[str], width: float) -> str:
    """Lines of a title or notes, each as a paragraph."""
    return "\\par\n".join(_breakable(line, SAFE_SHARE * width) for line in lines)


def _breakable(text: str, width: float) -> str:
    fragments = COMPUTER_MODERN.fragments(with_minus_signs(text), width)
    return r"\allowbreak{}".join(map(escape_latex, fragments))
