"""The one error, the one warning, and the wording that their messages share."""

from __future__ import annotations

import difflib
import inspect
from collections.abc import Collection, Iterable
from itertools import islice
from types import FrameType
from typing import NamedTuple

from hetreg.shortening import shortened_apart

# Another library's message is quoted at some length, because its end may hold the way out.
_QUOTED_ERROR_WIDTH = 400


# A name or a value of more characters would bury the rest of a message.
_MAX_SHOWN_LENGTH = 120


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


class Caller(NamedTuple):
    """The place in the user's code from which hetreg was called."""

    frame: FrameType
    depth: int
    """How many frames it lies above the function that asked for it."""


def caller() -> Caller:
    """The nearest frame on the call stack that is outside hetreg."""
    frame = inspect.currentframe()
    assert frame is not None and frame.f_back is not None
    frame = frame.f_back

    depth = 0
    while frame.f_back is not None and _is_inside_hetreg(frame):
        frame = frame.f_back
        depth += 1
    return Caller(frame, depth)


def _is_inside_hetreg(frame: FrameType) -> bool:
    # A doctest borrows the name of the module that it documents, but not its file.
    if frame.f_code.co_filename.startswith("<doctest"):
        return False

    # functools stands between a cached property and its caller.
    module = str(frame.f_globals.get("__name__"))
    return module.split(".")[0] in ("hetreg", "functools")


def shorten(text: str, width: int = _MAX_SHOWN_LENGTH) -> str:
    """The text, cut to `width` characters that end in "..." if it is longer."""
    if len(text) <= width:
        return text
    return text[: width - 3] + "..."


def listing(items: Collection[object], limit: int = 6, total: int | None = None) -> str:
    """The first `limit` items and a count of the rest, as in "a, b and 3 more".

    Give `total` where `items` is itself only the start of a longer list.
    """
    if total is None:
        total = len(items)

    shown = shortened_apart([str(item) for item in islice(items, limit)], _MAX_SHOWN_LENGTH)
    text = ", ".join(shown)
    if total > len(shown):
        text += f" and {total - len(shown):,} more"
    return text


def count_of(number: int, noun: str) -> str:
    """A number with its noun, as in "1 row" or "2,000 rows"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def did_you_mean(name: str, options: Iterable[str]) -> str:
    """A sentence, with a space before it, that suggests the closest option. It may be empty."""
    by_lower_case = {option.strip().casefold(): option for option in options}
    typed = shorten(name).strip().casefold()

    matches = difflib.get_close_matches(typed, by_lower_case, n=1)
    if not matches:
        return ""
    return f" Did you mean {by_lower_case[matches[0]]!r}?"


def needs_rows(what: str) -> str:
    """The message for whatever a saved fit cannot give."""
    return f"{what} needs the rows, and a saved fit has none. Fit the data again."


def describe_error(error: Exception) -> str:
    """What the user's own code raised, as a clause on one line with no full stop."""
    if isinstance(error, MemoryError):
        return "it needs more memory than there is"

    # A KeyError's text is only the key.
    text = f"there is no {error}" if isinstance(error, KeyError) else str(error)
    one_line = " ".join(text.split())

    clause = shorten(one_line, _QUOTED_ERROR_WIDTH).rstrip(".")
    if not clause:
        return "it failed, and gave no reason"
    return clause
