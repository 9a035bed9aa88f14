"""A snapshot of the user's table, and a selection of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.data.column import Column, from_arrow
from hetreg.errors import HetregError, listing

_PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3
_Values = TypeVar("_Values", Array, pd.Series, pd.Index)


class DataTable:
    """A DataFrame that nobody else can change, with its columns found by name."""

    def __init__(self, frame: pd.DataFrame) -> None:
        if frame.columns.nlevels > 1:
            raise HetregError(
                "data has several rows of headers. Flatten them first, for example with "
                "df.columns = df.columns.map('_'.join)."
            )
        self.frame = frame
        self.n = len(frame)
        self.labels: dict[str, list[Any]] = {}
        for label in frame.columns.tolist():
            self.labels.setdefault(str(label), []).append(label)
        self._columns: dict[str, Column] = {}

    def column(self, name: str) -> Column:
        if name not in self._columns:
            if len(self.labels[name]) > 1:
                raise HetregError(
                    f"data has {len(self.labels[name])} columns named {name!r}. Rename or drop "
                    "all but one."
                )
            self._columns[name] = Column(repr(name), self.frame[self.labels[name][0]])
        return self._columns[name]

    def adopt(self, values: object, name: str) -> str | None:
        """The column that per-row `values` become, where they cannot be lined up in memory."""
        if is_dask(values):
            raise HetregError(f"{name} is a Dask collection, but data is not. Call .compute().")
        return None

    def __reduce__(self) -> tuple[type[DataTable], tuple[pd.DataFrame]]:
        return DataTable, (self.frame,)


def snapshot(data: object, role: str = "data") -> DataTable:
    if isinstance(data, pd.DataFrame):
        lazy = _PANDAS_3 or pd.get_option("mode.copy_on_write") is True
        return DataTable(data.copy(deep=not lazy))
    if is_dask(data):
        raise HetregError(f"{role} is a Dask collection, which is not supported here.")
    try:
        frame = _convert(data)
    except (TypeError, ValueError) as error:
        raise HetregError(
            f"{role} cannot be read as a table ({error}). Give columns of equal length."
        ) from None
    if frame is None:
        raise HetregError(
            f"{role} must be a pandas DataFrame, a polars or pyarrow table or a dict of columns; "
            f"got {type(data).__name__}." + (" Call .collect()." * hasattr(data, "collect"))
        )
    return DataTable(frame)


def _convert(data: Any) -> pd.DataFrame | None:
    if isinstance(data, Mapping):
        return pd.DataFrame(dict(data), copy=True)
    if not (hasattr(data, "to_pandas") and hasattr(data, "columns")):
        return None
    try:
        frame = data.to_pandas()
    except ImportError:  # polars converts through pyarrow, which it does not require
        return pd.DataFrame(data.to_dict(as_series=False))
    for at in np.flatnonzero(frame.dtypes == "category"):
        frame.isetitem(at, from_arrow(frame.iloc[:, at]))
    return frame


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")


@dataclass(frozen=True, eq=False)
class Rows:
    """The one positional selection that every per-row value passes through."""

    table: DataTable
    positions: Ints | None = None
    """None selects every row, without a copy."""

    @property
    def n(self) -> int:
        return self.table.n if self.positions is None else len(self.positions)

    @property
    def where(self) -> Ints:
        return np.arange(self.table.n) if self.positions is None else self.positions

    @property
    def index(self) -> pd.Index:
        return self.take(self.table.frame.index).copy()

    def take(self, values: _Values) -> _Values:
        return values if self.positions is None else values.take(self.positions)

    def subset(self, which: Ints | Mask | slice) -> Rows:
        return Rows(self.table, self.where[which])

    def labels(self, mask: Mask, limit: int = 6) -> list[Any]:
        return list(self.table.frame.index.take(self.where[mask][:limit]).tolist())

    def name(self, mask: Mask) -> str:
        """Say which rows a mask over the selection picks, by their index labels."""
        return name_rows(self.labels(mask), int(mask.sum()))


def name_rows(labels: list[Any], total: int) -> str:
    return f"row{'s' * (total != 1)} {listing(labels, total=total)}"
