"""A table as a file, whose suffix names the format."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.tables import render
from hetreg.tables.layout import Layout


def _html(layout: Layout) -> str:
    text = render.html(layout)
    return text if text.isascii() else '<meta charset="utf-8">\n' + text  # or a browser guesses


_TEXT: dict[str, Callable[[Layout], str]] = {
    ".txt": render.text,
    ".md": render.markdown,
    ".html": _html,
    ".tex": render.latex,
    ".typ": render.typst,
}
_OFFICE = {".xlsx": "openpyxl", ".docx": "python-docx"}


def save(layout: Layout, frame: pd.DataFrame, path: Any) -> None:
    if not isinstance(path, (str, os.PathLike)):
        raise HetregError(
            f"path must be a file's name, such as 'table.docx'; got {short_repr(path)}."
        )
    target = Path(os.path.expanduser(os.fsdecode(path)))
    if (suffix := target.suffix.lower()) in _OFFICE:
        content = _office(layout, suffix)
    elif suffix in _TEXT or suffix == ".csv":
        text = _csv(frame) if suffix == ".csv" else _TEXT[suffix](layout) + "\n"
        content = text.encode("utf-8", "backslashreplace")
    else:
        raise HetregError(
            f"The suffix of {short_repr(str(path))} names no format. End it in one of "
            f"{' '.join([*_TEXT, '.csv', *_OFFICE])}."
        )
    _write_whole(target, content)


def _office(layout: Layout, suffix: str) -> bytes:
    try:
        if suffix == ".xlsx":
            from hetreg.tables.workbook import workbook as make
        else:
            from hetreg.tables.word import document as make
    except ImportError:
        raise HetregError(
            f"Saving as {suffix} needs {_OFFICE[suffix]}. Install it with: pip install "
            '"hetreg[office]"'
        ) from None
    return make(layout)


def _csv(frame: pd.DataFrame) -> str:
    def inert(cell: Any) -> Any:
        """A spreadsheet takes text that starts so for a formula."""
        risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if risky else cell

    texts = {name: column.map(inert) for name, column in frame.items() if column.dtype.kind in "OU"}
    # With both characters in the line's end, a field that holds either is quoted.
    return str(
        frame.assign(**texts).rename(columns=inert).to_csv(index=False, lineterminator="\r\n")
    )


def _write_whole(target: Path, content: bytes) -> None:
    """Beside the file and then over it, so that a failure leaves what was there."""
    draft = None
    try:
        real = Path(os.path.realpath(target))  # a link keeps pointing at its file
        if real.exists() and not os.access(real, os.W_OK):
            raise PermissionError(0, "it is read-only")
        draft = real.with_name(f".{secrets.token_hex(8)}.part")
        draft.write_bytes(content)
        with suppress(FileNotFoundError):
            shutil.copymode(real, draft)
        draft.replace(real)
    except (OSError, ValueError) as error:
        raise HetregError(
            f"Cannot write {short_repr(str(target))}: {getattr(error, 'strerror', None) or error}. "
            "Check that its folder exists and has room, and that no program has the file open."
        ) from None
    finally:
        if draft:
            with suppress(OSError):
                draft.unlink()
