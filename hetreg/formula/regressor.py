"""What a variable evaluates to: numbers, several columns of numbers, or a factor."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.column import Column
from hetreg.data.labels import canonical_label, codes_of, positions_among, unify_labels
from hetreg.errors import HetregError, listing


@dataclass(frozen=True, eq=False)
class RegressorInfo:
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

    def merge(self, other: RegressorInfo, name: str) -> RegressorInfo:
        if self.kind != other.kind or (not self.is_factor and self.labels != other.labels):
            raise HetregError(
                f"{name!r} is of one type in some partitions and another in others ({self.kind}, "
                f"{other.kind}). Give it one type with .astype()."
            )
        # Each partition may list categories of its own. An order that they share was chosen.
        short, long = sorted((self.declared or (), other.declared or ()), key=len)
        rest = iter(long)
        shared = bool(short) and all(level in rest for level in short)
        labels = tuple(dict.fromkeys(unify_labels(self.labels + other.labels)))
        return replace(self, labels=labels, declared=long if shared else None)

    def levels(self, name: str) -> list[Hashable]:
        """The levels in order, with the reference level first."""
        levels = _sorted(self.labels)
        if self.declared is not None:
            place = dict(zip(levels, positions_among(self.declared, levels), strict=True))
            levels.sort(key=place.__getitem__)
        if self.reference is None:
            return levels
        if (at := positions_among(levels, [self.reference])[0]) < 0:
            raise HetregError(
                f"{name}: the reference level {self.reference!r} is not among the levels of the "
                f"rows used, which are {listing([*map(repr, levels)])}. Name one of them."
            )
        is_position = type(self.reference) is int and 1 <= self.reference <= len(levels)
        if is_position and self.reference != at + 1:
            warn(
                "ambiguous-reference",
                f"{name} takes {self.reference} as the label of the reference level; R would take "
                f"it as a position. Write ref='{self.reference}' to say that the label is meant.",
            )
        return [levels.pop(at), *levels]


@dataclass(frozen=True, eq=False)
class Regressor:
    """A variable on some rows: n numbers, a p×n basis, or n codes into ``shape.labels``."""

    data: Array
    info: RegressorInfo


NUMBER = RegressorInfo("number")
LOGICAL = RegressorInfo("logical", (False, True), declared=(False, True))


def basis(columns: Iterable[Any], labels: Iterable[Hashable] | None = None) -> Regressor:
    data = np.array([np.asarray(column) for column in columns], dtype=float)
    return Regressor(
        data, RegressorInfo("basis", tuple(range(1, len(data) + 1) if labels is None else labels))
    )


def factor_of(column: Column, explicit: bool = True) -> Regressor:
    """A column as a factor. Missing values get the code -1."""
    codes, found = codes_of(column.series, column.name)
    labels = (
        found.tolist()
        if found.inferred_type == "string"
        else [*map(canonical_label, found.tolist())]
    )
    declared = None
    if column.kind == "category":
        declared = tuple(
            codes_of(column.series.cat.categories.to_series(), column.name)[1].tolist()
        )
    plain_text = column.kind == "text" and not explicit
    return Regressor(
        codes, RegressorInfo("text" if plain_text else "factor", tuple(labels), declared)
    )


def _sorted(labels: Iterable[Any]) -> list[Any]:
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=str)


def level_codes(column: Column, name: str) -> tuple[Ints, list[Hashable]]:
    """Each row's place among the column's levels, and those levels in order."""
    found = factor_of(column)
    levels = found.info.levels(name)
    rank = {level: at for at, level in enumerate(levels)}
    return np.array([rank[label] for label in found.info.labels])[found.data], levels
