"""What a variable of a formula evaluates to: numbers, a basis, a factor, or an ``i()``.

A factor is held as *codes*, which are positions in its *labels*. The labels are in whatever order
the rows gave them. Its *levels* are the same labels in the order of the model's columns, with the
reference level first.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.column import Column
from hetreg.data.labels import canonical_label, codes_of, positions_among, unify_labels
from hetreg.errors import HetregError, listing

RegressorKind = Literal[
    "number",  # one column of numbers
    "basis",  # several columns of numbers, as poly(x, 3) gives
    "logical",  # a factor of False and True
    "text",  # a column of text, which is a factor though the user did not say so
    "category",  # a categorical column, or any in relevel(), whose labels nobody vouched for
    "factor",  # what the user wrapped in factor(), or numbers and dates that must be labels
]


class IndicatorOptions(NamedTuple):
    """What ``i(f, x, ref)`` was given besides its factor."""

    references: tuple[Hashable, ...]
    """The labels in ref."""
    is_multiplied: bool
    """Whether there is an x."""


@dataclass(frozen=True, eq=False)
class RegressorInfo:
    """All that is known of a regressor apart from the values of its rows."""

    kind: RegressorKind
    labels: tuple[Hashable, ...] = ()
    """The names of a basis's columns, or the labels that a factor's rows have."""
    declared_order: tuple[Hashable, ...] | None = None
    """The order of the levels, where the user gave one by ``levels=`` or by categories."""
    reference: Hashable | None = None
    """The label of the reference level, where the user chose one by ``relevel()``."""
    contrasts: Any = None
    """The coding, where the user chose one by ``C()``. See `contrasts.as_contrasts`."""
    indicators: IndicatorOptions | None = None
    """Only an ``i()`` with x or ref has these. The other fields then describe its factor."""

    @property
    def has_levels(self) -> bool:
        """Whether it is a factor or an ``i()``."""
        return self.kind in ("logical", "text", "category", "factor")

    @property
    def is_factor(self) -> bool:
        """An ``i()`` with x or ref is not one: its columns are fixed, as a basis's are."""
        return self.has_levels and self.indicators is None

    def levels(self, name: str) -> list[Hashable]:
        """The levels as declared, or else sorted, with any chosen reference moved to the front.

        `name` is what messages call the factor.
        """
        levels = _sorted_labels(self.labels)
        if self.declared_order is not None:
            position_of = dict(
                zip(levels, positions_among(self.declared_order, levels), strict=True)
            )
            levels.sort(key=lambda level: position_of[level])

        if self.reference is not None:
            reference_level = levels.pop(_find_reference(self.reference, levels, name))
            levels.insert(0, reference_level)
        return levels

    def merge(self, other: RegressorInfo, name: str) -> RegressorInfo:
        """The information on the rows of two Dask partitions together."""
        has_other_columns = not self.has_levels and self.labels != other.labels
        if self.kind != other.kind or has_other_columns:
            raise HetregError(
                f"{name!r} is of one type in some partitions and another in others ({self.kind}, "
                f"{other.kind}). Give it one type with .astype()."
            )

        declared = _shared_order(self.declared_order, other.declared_order)
        labels = tuple(dict.fromkeys(unify_labels(self.labels + other.labels)))
        return replace(self, labels=labels, declared_order=declared)


@dataclass(frozen=True, eq=False)
class Regressor:
    """A variable's values on n rows."""

    data: Array
    """(n,) numbers, a (p, n) basis, or (n,) codes into ``info.labels``, with −1 for missing.

    For an ``i()`` with x or ref it is (2, n): the codes of f, and then x, or else ones.
    """
    info: RegressorInfo

    @property
    def factor(self) -> Regressor:
        """The f of ``i(f, x)``."""
        return Regressor(self.data[0].astype(np.intp), replace(self.info, indicators=None))

    @property
    def multipliers(self) -> Array:
        """(n,): the x of ``i(f, x)``."""
        return np.asarray(self.data[1])

    def with_multipliers(self, multipliers: Array) -> Regressor:
        """``i(f, x)`` with another x."""
        return Regressor(np.array([self.data[0], multipliers]), self.info)


NUMBER = RegressorInfo("number")
LOGICAL = RegressorInfo("logical", labels=(False, True), declared_order=(False, True))


class LevelCodes(NamedTuple):
    codes: Ints
    """For each row, the position of its level in `levels`."""
    levels: list[Hashable]


def basis(columns: Iterable[ArrayLike], labels: Iterable[Hashable] | None = None) -> Regressor:
    """Several columns of numbers as one regressor. By default they are labelled 1, 2, ...."""
    data = np.array([np.asarray(column) for column in columns], dtype=float)
    if labels is None:
        labels = range(1, len(data) + 1)
    return Regressor(data, RegressorInfo("basis", tuple(labels)))


def factor_of(column: Column, explicit: bool = True) -> Regressor:
    """A column as a factor. `explicit` says that a factor was asked for, and not just inferred."""
    codes, distinct = codes_of(column.series, column.name)
    labels = distinct.tolist()
    if distinct.inferred_type != "string":  # strings have one spelling already
        labels = [canonical_label(label) for label in labels]

    declared = None
    if column.kind == "category":
        _, categories = codes_of(column.series.cat.categories.to_series(), column.name)
        declared = tuple(categories.tolist())

    kind: RegressorKind = "factor"
    if not explicit and column.kind == "text":
        kind = "text"
    elif not explicit and column.kind == "category":
        kind = "category"
    return Regressor(codes, RegressorInfo(kind, tuple(labels), declared))


def level_codes(column: Column, name: str) -> LevelCodes:
    """A column's levels in order, and each row's position among them."""
    factor = factor_of(column)
    levels = factor.info.levels(name)

    position_of = {level: position for position, level in enumerate(levels)}
    position_by_code = np.array([position_of[label] for label in factor.info.labels])
    return LevelCodes(position_by_code[factor.data], levels)


def is_releveled(levels: list[Hashable]) -> bool:
    """Whether the levels are in sorted order, but for one that was moved to the front."""
    return levels != _sorted_labels(levels) and levels[1:] == _sorted_labels(levels[1:])


def _sorted_labels(labels: Sequence[Any]) -> list[Hashable]:
    try:
        return sorted(labels)
    except TypeError:  # they are of types that cannot be compared
        return sorted(labels, key=str)


def _find_reference(reference: Hashable, levels: list[Hashable], name: str) -> int:
    """The position of the level with this label."""
    (position,) = positions_among(levels, [reference])
    if position < 0:
        level_list = listing([repr(level) for level in levels])
        raise HetregError(
            f"{name}: the reference level {reference!r} is not among the levels of the "
            f"rows used, which are {level_list}. Name one of them."
        )

    # R reads a whole number as a position counted from 1, which may be another level.
    could_be_position = type(reference) is int and 1 <= reference <= len(levels)
    if could_be_position and reference != position + 1:
        warn(
            "ambiguous-reference",
            f"{name} takes {reference} as the label of the reference level; R would take "
            f"it as a position. Write ref='{reference}' to say that the label is meant.",
        )
    return position


def _shared_order(
    first: tuple[Hashable, ...] | None, second: tuple[Hashable, ...] | None
) -> tuple[Hashable, ...] | None:
    """The longer of two orders of levels, if the shorter occurs within it, and otherwise None.

    Each partition may list categories of its own. An order that they share is taken as chosen.
    """
    if not first or not second:
        return None
    shorter, longer = sorted((first, second), key=len)

    # `in` consumes an iterator up to the match, so each level must come after the one before.
    rest_of_longer = iter(longer)
    is_subsequence = all(level in rest_of_longer for level in shorter)
    return longer if is_subsequence else None
