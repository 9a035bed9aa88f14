"""A layout in each format that is text."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Sequence
from itertools import takewhile

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.tables import escape, latex_text
from hetreg.tables.layout import Layout, Number, Row

WIDTH = 88
# tabulate strips spaces from cells, so padding travels as a character that no cell can hold.
_PAD = "\ue000"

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


def _tabulated(
    layout: Layout, columns: Sequence[int], style: str, show: Callable[[str], str]
) -> list[str]:
    from tabulate import tabulate

    sides = ["right" if layout.numeric[at] else "left" for at in columns]
    table: str = tabulate(
        [[show(row[at]) + _PAD * pads[at] for at in columns] for row, pads in layout.spaced],
        # As a heading, the first row would widen every column by two spaces.
        headers="firstrow" if style == "pipe" else (),
        tablefmt=style,
        disable_numparse=True,
        colalign=sides if layout.rows else None,  # tabulate 0.9 cannot align a heading alone
    )
    return [line.rstrip() for line in table.replace(_PAD, " ").split("\n")]


def _grid(layout: Layout, columns: Sequence[int]) -> list[str]:
    rule, header, *rows, _ = _tabulated(layout, columns, "simple", escape.plain)
    lines = [header]
    for heading, some in layout.sections(rows):
        lines += [rule, *wrapped([heading], WIDTH), *some]
    return lines if lines[1:] else [header, rule]


def wrapped(lines: Sequence[str], width: int) -> list[str]:
    return [
        part
        for line in lines
        for part in textwrap.wrap(
            escape.plain(line), width, subsequent_indent="  ", break_on_hyphens=False
        )
    ]


def text(layout: Layout) -> str:
    """Columns that would pass the width go into a second grid, under the first."""
    grids, remaining = [], list(range(layout.stub, len(layout.header)))
    while remaining:
        # A last grid of one column would part the ends of an interval.
        for taken in (t for t in range(len(remaining), 0, -1) if t == 1 or t != len(remaining) - 1):
            grid = _grid(layout, [*range(layout.stub), *remaining[:taken]])
            # Under a very long name no split would fit, and one wide table reads better.
            if len(grid[1]) <= WIDTH or len("  ".join(grid[1].split()[: layout.stub])) > WIDTH // 2:
                break
        grids.append(grid)
        remaining = remaining[taken:]
    blocks = [wrapped(layout.title, WIDTH), *grids, wrapped(layout.notes, WIDTH)]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def markdown(layout: Layout) -> str:
    def show(cell: str) -> str:
        if isinstance(cell, Number):
            return cell.replace("*", r"\*").replace("<", "&lt;")
        return escape.markdown(cell)

    size = len(layout.header)
    header, rule, *rows = _tabulated(layout, range(size), "pipe", show)
    lines = [header, rule]
    for heading, some in layout.sections(rows):
        lines += [f"| {escape.markdown(heading)} {'| ' * (size - 1)}|"] * bool(heading) + some
    table = "\n".join(lines)
    title, notes = ("  \n".join(map(escape.markdown, ls)) for ls in (layout.title, layout.notes))
    return "\n\n".join(filter(None, [title, table, notes]))


def html(layout: Layout) -> str:
    def line(row: Row, pads: Row, tags: Sequence[str]) -> str:
        cells = []
        for cell, pad, tag, side in zip(row, pads, tags, layout.alignments(row), strict=True):
            kind = {"right": ' class="number"', "center": ' class="centre"', "left": ""}[side]
            padding = f' data-pad="{pad}"' if pad else ""
            cells.append(f"<{tag}{kind}{padding}>{escape.html(cell)}</{tag}>")
        return f"<tr>{''.join(cells)}</tr>"

    size = len(layout.header)
    tags = ["th"] * layout.stub + ["td"] * (size - layout.stub)
    rows = [line(row, pads, tags) for row, pads in zip(layout.rows, layout.phantoms(), strict=True)]
    title = "<br>".join(map(escape.html, layout.title))
    # A row for each note: after a <br> in any cell, pandoc gives the columns no room. Nor does it
    # wrap a cell, so the notes from the first long one on follow the table as paragraphs.
    short = list(takewhile(lambda note: len(note) <= WIDTH, layout.notes))
    notes = [f'<tr><td colspan="{size}">{escape.html(note)}</td></tr>' for note in short]
    after = [f'<p class="{_CLASSES}">{escape.html(n)}</p>' for n in layout.notes[len(short) :]]
    parts = [_STYLE, f'<table class="{_CLASSES}">']
    parts += [f"<caption>{title}</caption>"] * bool(title)
    parts += [f"<thead>{line(layout.header, [''] * size, ['th'] * size)}</thead>"]
    for heading, some in layout.sections(rows):
        across = f'<tr><th colspan="{size}" class="heading">{escape.html(heading)}</th></tr>'
        parts += ["<tbody>", *[across] * bool(heading), *some, "</tbody>"]
    parts += ["<tfoot>", *notes, "</tfoot>"] * bool(notes)
    return "\n".join([*parts, "</table>", *after])


def _latex_number(cell: str) -> str:
    return _raised(re.sub(r"(?<!e)-", "$-$", cell).replace("<", "$<$").replace("[", "{[}"))


def _raised(text: str) -> str:
    return re.sub(r"\*+", r"$^{\g<0>}$", text)


def latex(layout: Layout) -> str:
    size = len(layout.header)
    # A tabular does not wrap, so titles and notes are broken near the table's own width.
    width = min(max(len(_grid(layout, range(size))[1]) + 6, 60), 95)

    def across(lines: Sequence[str], font: str) -> list[str]:
        parts = wrapped(lines, width)
        indented = (r"\quad " * p.startswith(" ") + latex_text.latex(p.strip()) for p in parts)
        return [rf"\multicolumn{{{size}}}{{l}}{{{font}{part}}} \\" for part in indented]

    def spell(cell: str, pad: str, among_numbers: bool) -> str:
        if isinstance(cell, Number):
            return _latex_number(cell) + rf"\phantom{{{_raised(pad)}}}" * bool(pad)
        text = latex_text.latex(cell)
        return rf"\multicolumn{{1}}{{c}}{{{text}}}" if among_numbers and text else text

    def line(row: Row, pads: Row) -> str:
        return " & ".join(map(spell, row, pads, layout.numeric)) + r" \\"

    rows = [line(row, pads) for row, pads in zip(layout.rows, layout.phantoms(), strict=True)]
    ruled = [
        line
        for heading, some in layout.sections(rows)
        for line in (r"\midrule", *across([heading], r"\itshape "), *some)
    ]
    alignment = "".join("r" if among_numbers else "l" for among_numbers in layout.numeric)
    return "\n".join(
        [
            rf"\begin{{tabular}}{{{alignment}}}",
            *across(layout.title, ""),
            r"\toprule",
            line(layout.header, [""] * size),
            *ruled,
            r"\bottomrule",
            *across(layout.notes, r"\footnotesize "),
            r"\end{tabular}",
        ]
    )


def latex_float(tabular: str, caption: str | None, label: str | None) -> str:
    for name, value in (("caption", caption), ("label", label)):
        if not isinstance(value, str | None):
            raise HetregError(f"{name} must be text; got {short_repr(value)}.")
    if label is not None and not re.fullmatch(r"[\w:./+ -]+", label, re.ASCII):
        raise HetregError(
            f"A LaTeX label cannot be escaped, so it may have only letters, digits, spaces and "
            f"_:./+-, as in 'tab:pay'; got {short_repr(label)}."
        )
    # Without a caption, nothing would give the label a number.
    head = (
        r"\refstepcounter{table}"
        if caption is None
        else rf"\caption{{{latex_text.latex(caption)}}}"
    )
    marks = [] if label is None else [rf"\label{{{label}}}"]
    return "\n".join([r"\begin{table}[htbp]", r"\centering", head, *marks, tabular, r"\end{table}"])


def typst(layout: Layout) -> str:
    size = len(layout.header)

    def cell(text: str, pad: str, side: str) -> str:
        if side == "center":
            return f"table.cell(align: center, {escape.typst(text)})"
        return f'[#{escape.typst(text)}#hide("{pad}")]' if pad else escape.typst(text)

    def line(row: Row, pads: Row) -> str:
        return ", ".join(map(cell, row, pads, layout.alignments(row)))

    def across(text: str) -> str:
        return f"table.cell(colspan: {size}, align: left, emph({escape.typst(text)}))"

    sides = "".join("right, " if numeric else "left, " for numeric in layout.numeric)
    items = [
        f"columns: {size}",
        f"align: ({sides.rstrip()})",
        "stroke: none",
        "inset: (x: 0.5em, y: 0.3em)",
    ]
    items += ["table.hline(stroke: 0.8pt)", f"table.header({line(layout.header, [''] * size)})"]
    for heading, some in layout.sections(map(line, layout.rows, layout.phantoms())):
        items += ["table.hline(stroke: 0.4pt)", *[across(heading)] * bool(heading), *some]
    items.append("table.hline(stroke: 0.8pt)")
    title, notes = (
        " \\\n".join(f"#{escape.typst(t)}" for t in ts) for ts in (layout.title, layout.notes)
    )
    parts = [
        title,
        "#layout(room => {",
        "let body = table(",
        *(f"  {item}," for item in items),
        ")",
    ]
    # In a table that is too wide, a long name would run into the next column.
    parts += ["text(size: 1em / calc.max(1, 1.01 * measure(body).width / room.width), body)", "})"]
    parts += [f"#text(size: 0.85em)[\n{notes}\n]"] * bool(notes)
    return "\n".join(["#block[", "#set block(spacing: 0.7em)", *filter(None, parts), "]"])
