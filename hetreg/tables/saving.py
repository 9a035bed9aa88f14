"""A table as a file, whose suffix names the format."""

from __future__ import annotations

import os
from collections.abc import Callable

import pandas as pd

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.files import as_path, write_whole
from hetreg.tables.html import to_html
from hetreg.tables.latex import to_latex
from hetreg.tables.layout import Layout
from hetreg.tables.text import to_markdown, to_text
from hetreg.tables.typst import to_typst

# Without the first line a browser would guess the encoding. The second follows the reader's choice
# of light or dark, unless the file has been included in another page.
_HTML_HEAD = """<meta charset="utf-8">
<style>:root:has(> body > div.hetreg:only-child) { color-scheme: light dark; }</style>
"""


def _html_file(layout: Layout) -> str:
    return _HTML_HEAD + to_html(layout)


_TEXT_FORMATS: dict[str, Callable[[Layout], str]] = {
    ".txt": to_text,
    ".md": to_markdown,
    ".html": _html_file,
    ".tex": to_latex,
    ".typ": to_typst,
}
_OFFICE_LIBRARIES = {".xlsx": "openpyxl", ".docx": "python-docx"}


def save(layout: Layout, tidy: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the table to a file. A CSV file gets the `tidy` numbers, and the rest the `layout`."""
    target = as_path(path, example="table.docx")
    suffix = target.suffix.lower()

    if suffix in _TEXT_FORMATS:
        content = _encoded(_TEXT_FORMATS[suffix](layout) + "\n")
    elif suffix == ".csv":
        content = _encoded(_csv(tidy))
    elif suffix in _OFFICE_LIBRARIES:
        content = _office_file(layout, suffix)
    else:
        raise HetregError(
            f"The suffix of {short_repr(str(path))} names no format. End it in one of "
            f"{' '.join([*_TEXT_FORMATS, '.csv', *_OFFICE_LIBRARIES])}."
        )

    write_whole(target, content)


def _encoded(text: str) -> bytes:
    return text.encode("utf-8", "backslashreplace")


def _office_file(layout: Layout, suffix: str) -> bytes:
    try:
        if suffix == ".xlsx":
            from hetreg.tables.workbook import to_workbook as to_bytes
        else:
            from hetreg.tables.word import to_word as to_bytes
    except ImportError:
        raise HetregError(
            f"Saving as {suffix} needs {_OFFICE_LIBRARIES[suffix]}. Install it with: pip install "
            '"hetreg[office]"'
        ) from None
    return to_bytes(layout)


def _csv(tidy: pd.DataFrame) -> str:
    safe = tidy.rename(columns=_never_a_formula)
    for j, dtype in enumerate(tidy.dtypes):
        if dtype.kind in "OU":
            safe.isetitem(j, tidy.iloc[:, j].map(_never_a_formula))

    # With both characters in the line's end, a field that holds either is quoted.
    return str(safe.to_csv(index=False, lineterminator="\r\n"))


def _never_a_formula(cell: object) -> object:
    """Put a quote before text that a spreadsheet would take for a formula."""
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{cell}"
    return cell
