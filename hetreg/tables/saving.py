"""A table as a file, whose suffix names the format."""

from __future__ import annotations

import os
import secrets
import stat
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import pandas as pd

from hetreg.checks import short_repr
from hetreg.errors import HetregError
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

# The draft of a file that exists is its owner's alone, until it is given that file's permissions.
_PRIVATE_MODE = 0o600
_USUAL_MODE = 0o666  # less the umask


def save(layout: Layout, tidy: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write the table to a file. A CSV file gets the `tidy` numbers, and the rest the `layout`."""
    if not isinstance(path, (str, os.PathLike)):
        raise HetregError(
            f"path must be a file's name, such as 'table.docx'; got {short_repr(path)}."
        )
    target = Path(os.path.expanduser(os.fsdecode(path)))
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

    _write_whole(target, content)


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


def _write_whole(target: Path, content: bytes) -> None:
    """Write a draft beside the file and move it over, so that a failure leaves what was there."""
    draft = None
    try:
        real = Path(os.path.realpath(target))  # a link keeps pointing at its file
        if real.exists() and not os.access(real, os.W_OK):
            raise PermissionError(0, "it is read-only")

        draft = real.with_name(f".{secrets.token_hex(8)}.part")
        draft.touch(_PRIVATE_MODE if real.exists() else _USUAL_MODE, exist_ok=False)
        draft.write_bytes(content)
        with suppress(FileNotFoundError):
            _copy_permissions(real, draft)
        draft.replace(real)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise HetregError(
            f"Cannot write {short_repr(str(target))}: {reason}. "
            "Check that its folder exists and has room, and that no program has the file open."
        ) from None
    finally:
        if draft is not None:
            with suppress(OSError):
                draft.unlink()


def _copy_permissions(original: Path, draft: Path) -> None:
    """Give the draft the mode of the original, and the group to which that mode grants rights."""
    status = original.stat()
    mode = stat.S_IMODE(status.st_mode)

    if sys.platform != "win32" and draft.stat().st_gid != status.st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except OSError:  # the user is not in that group, and their own must not gain its rights
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)
