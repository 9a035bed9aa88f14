"""The readings to calibrate, and how many replicates each is the mean of, checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Mask
from hetreg.checks import check_whole, short_repr
from hetreg.data.alignment import is_default_index
from hetreg.data.column import Column
from hetreg.data.convert import as_series
from hetreg.data.dataset import is_dask
from hetreg.errors import HetregError, count_of, listing
from hetreg.options import ArrayConvertible
from hetreg.tables.numbers import value_text

PerReading: TypeAlias = float | pd.Series | ArrayConvertible | Sequence[float | None]
"""One number, or a list, an array or a Series with one for each reading."""

_MAX_NAMED = 6


@dataclass(frozen=True, eq=False)
class Readings:
    """Each field has one value for each reading, in the user's order."""

    values: Array
    """NaN for one that is missing."""
    replicates: Array
    index: pd.Index

    @property
    def has_labels(self) -> bool:
        """Whether they came in a Series whose index does more than count them."""
        return not is_default_index(self.index)

    def describe(self, mask: Mask) -> str:
        """For a message, those that a mask picks, as in "readings 9.5 (row 0), 12 (row 4)"."""
        positions = np.flatnonzero(mask)
        names = [value_text(float(self.values[j])) for j in positions[:_MAX_NAMED]]
        if len(self.values) > 1:
            labels = self.index[positions[:_MAX_NAMED]]
            names = [f"{name} (row {label})" for name, label in zip(names, labels, strict=True)]

        noun = "reading" if len(positions) == 1 else "readings"
        return f"{noun} {listing(names, _MAX_NAMED, total=len(positions))}"


def checked_readings(response: object, replicates: object) -> Readings:
    """The user's `response` and `replicates`."""
    series = _as_numbers(response, "response")
    if series.empty:
        raise HetregError("response has no readings. Give one at least.")

    counts = _replicates_of(series, replicates, is_labelled=isinstance(response, pd.Series))
    readings = Readings(series.to_numpy(), counts, series.index)

    is_infinite = np.isinf(readings.values)
    if is_infinite.any():
        raise HetregError(
            f"response must be finite, and has the {readings.describe(is_infinite)}. Remove them, "
            "or set them to NaN."
        )

    # A missing reading may have any count, such as the 0 that pandas gives an empty group.
    is_whole = np.isfinite(counts) & (counts >= 1) & (counts == np.round(counts))
    is_faulty = ~is_whole & ~np.isnan(readings.values)
    if is_faulty.any():
        raise HetregError(
            "replicates must be whole numbers of at least 1, and is not for the "
            f"{readings.describe(is_faulty)}. Give how many measurements each is the mean of."
        )
    return readings


def _replicates_of(readings: pd.Series, replicates: object, is_labelled: bool) -> Array:
    """A count for each reading. Two Series are matched by label, and all else by position."""
    if not pd.api.types.is_list_like(replicates):
        if isinstance(replicates, np.ndarray):  # of no dimensions
            replicates = replicates.item()
        return np.full(len(readings), float(check_whole(replicates, "replicates", 1)))

    counts = _as_numbers(replicates, "replicates")
    if len(counts) != len(readings):
        raise HetregError(
            f"replicates has {count_of(len(counts), 'value')} for "
            f"{count_of(len(readings), 'reading')}. Give one number, or one for each reading."
        )

    if (
        is_labelled
        and isinstance(replicates, pd.Series)
        and not counts.index.equals(readings.index)
    ):
        if not (counts.index.is_unique and readings.index.isin(counts.index).all()):
            raise HetregError(
                "replicates and response are Series with different labels. Give them one index, or "
                "pass replicates.to_numpy() to match them by position."
            )
        counts = counts.reindex(readings.index)
    return np.asarray(counts.to_numpy())


def _as_numbers(values: object, name: str) -> pd.Series:
    """A number or a column of them in float64, with NaN for a missing one."""
    if is_dask(values):
        raise HetregError(f"{name} is a Dask collection. Call .compute() on it first.")

    wrong_shape = HetregError(
        f"{name} must be a number, or a list, an array or a Series of numbers; got "
        f"{short_repr(values)}."
    )
    if isinstance(values, np.ndarray) and values.ndim == 0:
        values = values.item()
    if values is None or isinstance(values, str | bytes | Mapping | Set):
        raise wrong_shape
    if pd.api.types.is_scalar(values):
        values = [values]
    if len(getattr(values, "shape", ())) > 1 or not pd.api.types.is_list_like(values):
        raise wrong_shape

    series = values if isinstance(values, pd.Series) else as_series(values)
    if series.dtype == object and any(map(pd.api.types.is_list_like, series)):
        raise HetregError(
            f"{name} must have one number for each reading, and not a list. For repeated "
            "measurements, give their mean as the response and their number as replicates."
        )

    column = Column(name, series)
    if column.kind == "logical":
        raise wrong_shape
    return pd.Series(column.numbers, index=series.index, copy=True)
