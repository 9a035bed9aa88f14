"""The fields of a saved fit, each read with a check of its type and its shape.

Strict JSON has no NaN and no infinities, so those are written as the texts "NaN", "Infinity" and
"-Infinity". Every other float is written in the fewest digits that give it back exactly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from enum import Enum
from itertools import chain
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from hetreg.arrays import Array, Ints
from hetreg.errors import HetregError, listing, shorten

Document: TypeAlias = dict[str, Any]
"""A JSON object, as Python's dicts, lists, texts and numbers."""

_Read = TypeVar("_Read")
_Option = TypeVar("_Option", bound=str)
_Member = TypeVar("_Member", bound=Enum)

NON_FINITE = {"NaN": math.nan, "Infinity": math.inf, "-Infinity": -math.inf}

# The greatest count that an array of int64 holds.
_MAX_WHOLE = 2**63 - 1


def write_number(value: float) -> float | str:
    if math.isfinite(value):
        return float(value)
    if math.isnan(value):
        return "NaN"
    return "Infinity" if value > 0 else "-Infinity"


def write_array(values: ArrayLike) -> Any:
    """Nested lists, with the last axis innermost."""
    array = np.asarray(values, dtype=float)
    if np.isfinite(array).all():
        return array.tolist()
    return np.frompyfunc(write_number, 1, 1)(array).tolist()


def damaged(sign: str) -> HetregError:
    """The error for a file that no release wrote. It is a clause, to follow "Cannot load ...:"."""
    return HetregError(f"it is damaged: {sign}. Restore it from a copy, or fit and save again")


class Fields:
    """One object of the file. Each method takes out the field of that name, so it is read once."""

    def __init__(self, document: Document, path: str = "") -> None:
        self._unread = document
        self._path = path
        self._parts: list[Fields] = []

    @property
    def names(self) -> list[str]:
        """The fields that have not been read."""
        return list(self._unread)

    def require_all_read(self) -> None:
        """A field that nothing reads might have been meant to change the answer."""
        if unknown := self.names:
            raise self.error(unknown[0], "is unknown")
        for part in self._parts:
            part.require_all_read()

    def error(self, name: str, fault: str) -> HetregError:
        return damaged(f"the field {shorten(self._path + name)!r} {fault}")

    def take(self, name: str) -> Any:
        """The field as it stands, with no check."""
        if name not in self._unread:
            raise self.error(name, "is missing")
        return self._unread.pop(name)

    def optional(self, name: str, read: Callable[[str], _Read]) -> _Read | None:
        """None if the field is null, and otherwise what `read` gives for its name."""
        if self._unread.get(name, "") is None:
            self.take(name)
            return None
        return read(name)

    # Single values

    def text(self, name: str) -> str:
        return self._of_type(name, str, "text")

    def flag(self, name: str) -> bool:
        return self._of_type(name, bool, "true or false")

    def choice(self, name: str, options: Collection[_Option]) -> _Option:
        text = self.text(name)
        for option in options:
            if option == text:
                return option
        raise self.error(name, f"is {shorten(text)!r}, and must be one of {listing(options)}")

    def member(self, name: str, enum: type[_Member]) -> _Member:
        """The member of an enumeration whose values are texts."""
        return enum(self.choice(name, [member.value for member in enum]))

    def whole(self, name: str, least: int = 0, most: int = _MAX_WHOLE) -> int:
        value = self._of_type(name, int, "a whole number")
        if not least <= value <= most:
            raise self.error(name, f"is {value}, which is out of range")
        return value

    def number(self, name: str, least: float = -math.inf) -> float:
        """Any float, NaN among them, that is not below `least`."""
        return float(self.array(name, shape=(), is_finite=False, least=least))

    # Lists

    def items(self, name: str, length: int | None = None) -> list[Any]:
        values: list[Any] = self._of_type(name, list, "a list")
        if length is not None and len(values) != length:
            raise self.error(name, f"has {len(values):,} items, and must have {length:,}")
        return values

    def texts(self, name: str, length: int | None = None) -> list[str]:
        values = self.items(name, length)
        if not _are_all(values, str):
            raise self.error(name, "must be a list of texts")
        return values

    def positions(self, name: str, n_places: int, length: int | None = None) -> Ints:
        """A list of positions, each from 0 to `n_places` − 1."""
        values = self.items(name, length)
        if not _are_all(values, int) or not all(0 <= value < n_places for value in values):
            raise self.error(name, f"must be a list of whole numbers from 0 to {n_places - 1}")
        return np.array(values, dtype=np.intp)

    def array(
        self,
        name: str,
        shape: Sequence[int | None],
        is_finite: bool = True,
        least: float = -math.inf,
    ) -> Array:
        """Nested lists of numbers. An axis of None in `shape` may have any length."""
        values = [self.take(name)]
        lengths = []
        for length in shape:
            if not _are_all(values, list):
                raise self.error(name, "is not nested as it should be")
            if length is None:
                length = len(values[0]) if values else 0
            if any(len(row) != length for row in values):
                raise self.error(name, f"must have lists of {length:,} items")
            lengths.append(length)
            values = list(chain.from_iterable(values))

        if not _are_all(values, float, int):
            values = [NON_FINITE.get(value) if type(value) is str else value for value in values]
        if not _are_all(values, float, int):
            raise self.error(name, "must hold numbers")

        array = np.array(values, dtype=float).reshape(lengths)
        if (array < least).any() or (is_finite and not np.isfinite(array).all()):
            raise self.error(name, "has a number that is out of range")
        return array

    # Objects

    def part(self, name: str) -> Fields:
        return self._adopt(self._of_type(name, dict, "an object"), name)

    def parts(self, name: str, most: int, least: int = 0) -> list[Fields]:
        """A list of objects."""
        documents = self.items(name)
        if not _are_all(documents, dict) or not least <= len(documents) <= most:
            raise self.error(name, f"must be a list of {least} to {most:,} objects")
        return [self._adopt(document, f"{name}[{j}]") for j, document in enumerate(documents)]

    def _adopt(self, document: Document, name: str) -> Fields:
        part = Fields(document, f"{self._path}{name}.")
        self._parts.append(part)
        return part

    def _of_type(self, name: str, kind: type[_Read], description: str) -> _Read:
        value = self.take(name)
        if type(value) is not kind:  # isinstance would take true for a whole number
            raise self.error(name, f"must be {description}")
        return value


def _are_all(values: Iterable[object], *kinds: type) -> bool:
    return set(map(type, values)) <= set(kinds)
