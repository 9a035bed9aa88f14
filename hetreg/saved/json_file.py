"""A saved fit as strict JSON, with its format, its version and a checksum.

Python's parser takes a dozen times the memory of the text, and recurses. So the size, the number of
values and the nesting are measured on the bytes, before anything is parsed.
"""

from __future__ import annotations

import codecs
import hashlib
import json
import re
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import numpy as np

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.limits import (
    MAX_SAVED_BYTES,
    MAX_SAVED_CONTAINERS,
    MAX_SAVED_DEPTH,
    MAX_SAVED_DIGITS,
    MAX_SAVED_VALUES,
)
from hetreg.saved.fields import Document, damaged

FORMAT = "hetreg-fit"
VERSION = 1

_STRUCTURE = b'"[]{},:'
_ALL_BUT_STRUCTURE = bytes(sorted(set(range(256)).difference(_STRUCTURE)))
_START_OF_PICKLE = b"\x80"

# Tools such as jq write 2.0 as 2, and some write -0.0 as 0. Neither changes the checksum.
_EMPTY_FRACTION = re.compile(r"\.0(?=[,\]}])")
_NEGATIVE_ZERO = re.compile(r"-0(?=[,\]}])")


# Writing


def to_bytes(document: Document) -> bytes:
    """The content of the file, in ASCII."""
    stamped = {"format": FORMAT, "version": VERSION, **document}
    return (_as_text({**stamped, "checksum": checksum(stamped)}) + "\n").encode("ascii")


def checksum(document: Document) -> str:
    """SHA-256 of the document, whatever its spacing, its order, or its spelling of numbers."""
    text = json.dumps(document, sort_keys=True, separators=(",", ":"))
    text = _NEGATIVE_ZERO.sub("0", _EMPTY_FRACTION.sub("", text))
    return hashlib.sha256(text.encode("ascii")).hexdigest()


def _as_text(value: Any, indent: str = "") -> str:
    """JSON with a line for each field and each row of a matrix, and not one for each number."""
    inner = indent + " "
    if isinstance(value, dict) and value:
        lines = [
            f"{inner}{json.dumps(key)}: {_as_text(item, inner)}" for key, item in value.items()
        ]
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"

    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        lines = [inner + _as_text(item, inner) for item in value]
        return "[\n" + ",\n".join(lines) + f"\n{indent}]"

    return json.dumps(value, allow_nan=False)


# Reading. The messages are clauses, because they follow "Cannot load 'file':".


def read_bytes(path: Path) -> bytes:
    """The content of the file. One that is too large is refused unread."""
    try:
        if path.exists() and not path.is_file():  # a pipe or a device might never end
            raise HetregError("it is not a plain file. Give the name of one that m.save() wrote")
        _require_at_most(path.stat().st_size, MAX_SAVED_BYTES, "bytes")
        return path.read_bytes()
    except HetregError:
        raise
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise HetregError(f"{reason}. Check its name and its folder") from None


def from_bytes(content: bytes) -> Document:
    """The document, without the three fields that `to_bytes` added."""
    if content.startswith(_START_OF_PICKLE):
        raise _foreign("looks like a pickle, which only the version that wrote it can open")
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        raise HetregError("it is in UTF-16. If an editor or a shell did that, save it as UTF-8")
    _check_size(content)

    document = _parse(content)
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(f'has no "format": "{FORMAT}"')
    _check_version(document.get("version"))

    if document.pop("checksum", None) != checksum(document):
        raise damaged("its content does not match its checksum, so it changed after it was saved")

    del document["format"], document["version"]
    return document


def _check_version(version: object) -> None:
    if type(version) is not int or version < 1:
        raise damaged(f"its version is {short_repr(version)}")
    if version > VERSION:
        raise HetregError(
            f"it is in version {version} of the format, and this release reads up to version "
            f"{VERSION}. Upgrade hetreg"
        )


def _foreign(sign: str) -> HetregError:
    return HetregError(f"it is not a saved fit, as it {sign}. Give a file that m.save() wrote")


# Limits


class _Size(NamedTuple):
    n_values: int
    """Numbers, texts, names of fields, lists and objects."""
    n_containers: int
    """Lists and objects."""
    depth: int


def _check_size(content: bytes) -> None:
    _require_at_most(len(content), MAX_SAVED_BYTES, "bytes")

    size = _measure(content)
    _require_at_most(size.depth, MAX_SAVED_DEPTH, "levels of nesting")
    _require_at_most(size.n_containers, MAX_SAVED_CONTAINERS, "lists and objects")
    _require_at_most(size.n_values, MAX_SAVED_VALUES, "values")


def _measure(content: bytes) -> _Size:
    """Count the brackets, commas and colons that stand outside quotes."""
    without_escapes = content.replace(b"\\\\", b"").replace(b'\\"', b"")
    symbols = np.frombuffer(without_escapes.translate(None, _ALL_BUT_STRUCTURE), dtype=np.uint8)

    is_quote = symbols == ord('"')
    is_in_text = np.logical_xor.accumulate(is_quote) | is_quote
    outside = symbols[~is_in_text].tobytes()

    brackets = outside.translate(None, b",:")
    n_containers = brackets.count(b"[") + brackets.count(b"{")
    n_separators = len(outside) - len(brackets)

    # A file with more brackets than this is refused for its containers, or fails to parse.
    first_brackets = np.frombuffer(brackets[: 2 * MAX_SAVED_CONTAINERS], dtype=np.uint8)
    steps = np.where(np.isin(first_brackets, list(b"[{")), 1, -1)
    depth = int(np.cumsum(steps).max(initial=0))
    return _Size(n_separators + n_containers, n_containers, depth)


def _require_at_most(count: int, limit: int, unit: str) -> None:
    if count > limit:
        raise TooLarge(f"it has over {limit:,} {unit}, which is the limit for a saved fit")


class TooLarge(HetregError):
    """A file past a limit, to which saving adds its own advice."""


# Parsing


def _parse(content: bytes) -> object:
    try:
        return json.loads(
            content.decode("utf-8-sig"),  # an editor on Windows may add the mark
            object_pairs_hook=_without_repeats,
            parse_int=_short_integer,
            parse_constant=_refuse_constant,
        )
    except UnicodeDecodeError:
        raise _foreign("is not text in UTF-8") from None
    except json.JSONDecodeError as error:
        if FORMAT.encode() not in content:
            raise _foreign("is not JSON") from None
        raise damaged(f"its JSON is cut short or broken on line {error.lineno:,}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> Document:
    fields = dict(pairs)
    if len(fields) < len(pairs):
        raise damaged("an object has a field twice")
    return fields


def _short_integer(digits: str) -> int:
    if len(digits) > MAX_SAVED_DIGITS:  # the time to read one grows as their square
        raise damaged(f"it has a whole number of over {MAX_SAVED_DIGITS} digits")
    return int(digits)


def _refuse_constant(name: str) -> NoReturn:
    raise damaged(f"it has {name}, which strict JSON lacks")
