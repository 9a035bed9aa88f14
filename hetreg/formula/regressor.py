"""What a variable evaluates to: numbers, several columns of numbers, or a factor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.labels import canonical, codes_of
from hetreg.errors import HetregError, listing


@dataclass(frozen=True, eq=False)
class Shape:
    """All that is known of a variable apart from its rows. Shapes of partitions merge."""

    kind: Literal["number", "basis", "logical", "text", "factor"]
    labels: tuple[Hashable, ...] = ()
    """The names of a basis's columns, or the levels that the rows have."""
    declared: tuple[Hashable, ...] | None = None
    """The order of the levels, where the user gave one."""
    reference: Hashable | None = None
    contrasts: Any = None

    @property
    def is_factor(self) -> bool:
        return self.kind in ("logical", "text", "factor")

    def merge(self, other: Shape, name: str) -> Shape:
        if self.kind != other.kind or (not self.is_factor and self.labels != other.labels):
            raise HetregError(
                f"{name!r} is of one type in some partitions and another in others ({self.kind}, "
                f"{other.kind}). Give it one type with .astype()."
            )
        declared = self.declared
        if declared != other.declared:
            # Dask infers categories for each partition apart. Sorted ones were never chosen.
            parts = (declared or (), other.declared or ())
            chosen = any(list(part) != _sorted(part) for part in parts)
            declared = _union(*parts) if chosen else None
        return replace(self, labels=_union(self.labels, other.labels), declared=declared)

    def levels(self, name: str) -> list[Hashable]:
        """The levels in order, with the reference level first."""
        seen = set(self.labels)
        levels = _sorted(seen) if self.declared is None else [v for v in self.declared if v in seen]
        if self.reference is None:
            return levels
        if self.reference not in seen:
            raise HetregError(
                f"{name}: the reference level {self.reference!r} is not among the levels of the "
                f"rows used, which are {listing([*map(repr, levels)])}."
            )
        return sorted(levels, key=lambda level: level != self.reference)


@dataclass(frozen=True, eq=False)
class Regressor:
    """A variable on some rows: n numbers, a p×n basis, or n codes into ``shape.labels``."""

    data: Array
    shape: Shape


NUMBER = Shape("number")
LOGICAL = Shape("logical", (False, True), declared=(False, True))


def basis(columns: Iterable[Any], labels: Iterable[Hashable] | None = None) -> Regressor:
    data = np.array([np.asarray(column) for column in columns], dtype=float)
    return Regressor(
        data, Shape("basis", tuple(range(1, len(data) + 1) if labels is None else labels))
    )


def factor_of(column: Column, explicit: bool = True) -> Regressor:
    """A column as a factor. Missing values get the code -1."""
    codes, found = codes_of(column.series, column.name)
    labels = found.tolist()
    declared = None
    if column.kind == "category":
        declared = tuple(map(canonical, column.series.cat.categories.tolist()))
    if column.kind != "text" or found.inferred_type != "string":
        # A spreadsheet mixes 1 and "1" in a column, and storage types mix 1 and 1.0.
        mixed = column.kind == "text" and found.inferred_type.startswith("mixed")
        labels = [canonical(label) for label in labels]
        labels = [v if isinstance(v, tuple) or not mixed else str(v) for v in labels]
        distinct: dict[Hashable, int] = {}
        renumber = [distinct.setdefault(label, len(distinct)) for label in labels]
        codes, labels = np.array([*renumber, -1])[codes], list(distinct)
    plain_text = column.kind == "text" and not explicit
    return Regressor(codes, Shape("text" if plain_text else "factor", tuple(labels), declared))


def _sorted(labels: Iterable[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def _union(first: tuple[Hashable, ...], second: tuple[Hashable, ...]) -> tuple[Hashable, ...]:
    return tuple(dict.fromkeys(first + second))
