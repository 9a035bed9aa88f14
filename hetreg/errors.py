"""The one error, the one warning, and the wording that their messages share."""

from __future__ import annotations

import difflib
import sys
from collections.abc import Collection, Iterable
from itertools import islice
from types import FrameType


class HetregError(ValueError):
    """Input that hetreg cannot give a right answer for. The message names the way out.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov="robust")  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    hetreg.errors.HetregError: Unknown vcov 'robust'...
    """


class HetregWarning(UserWarning):
    """The result stands, but part of it needs the reader's attention.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", hr.HetregWarning)  # stop at the first doubt
    ...     m = hr.fit("y ~ x", data=df)
    """


def caller() -> tuple[FrameType, int]:
    """The nearest frame outside hetreg, and how many frames above our own caller it is."""
    frame, depth = sys._getframe(1), 0
    while frame.f_back is not None and _is_ours(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_ours(frame: FrameType) -> bool:
    # functools stands between a cached property and its caller. A doctest borrows the name of
    # the module it documents, but not its file.
    package = str(frame.f_globals.get("__name__")).partition(".")[0]
    borrowed = frame.f_code.co_filename.startswith("<doctest")
    return package in ("hetreg", "functools") and not borrowed


def shorten(text: str, width: int = 120) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def listing(items: Collection[object], limit: int = 6, total: int | None = None) -> str:
    """The first few items, and a count of the rest."""
    shown = [shorten(str(item)) for item in islice(items, limit)]
    rest = (len(items) if total is None else total) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest > 0 else "")


def count_of(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that suggests the closest known name, or nothing."""
    folded = {option.strip().casefold(): option for option in known}
    close = difflib.get_close_matches(shorten(name).strip().casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def describe_error(error: Exception) -> str:
    """What the user's own code raised, as a clause."""
    if isinstance(error, MemoryError):
        return "it needs more memory than there is"
    text = f"there is no {error}" if isinstance(error, KeyError) else str(error)
    return shorten(" ".join(text.split()), 400).rstrip(".") or "it failed, and gave no reason"
