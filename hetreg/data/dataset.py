"""The user's table, with its columns found by name."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import pandas as pd

from hetreg.arrays import Ints
from hetreg.caching import Caching
from hetreg.data.column import Column, PlainColumn
from hetreg.data.convert import column_at, native_byte_order, plain_at
from hetreg.errors import HetregError


class Dataset(Caching):
    """A table that nobody else can change. A column is read when it is first asked for."""

    def __init__(self, frame: Any, has_index: bool = True) -> None:
        self.frame = frame
        self.has_index = has_index
        """False where the user's table had no labels for its rows."""
        self.n, self.headers = frame.shape[0], self._headers()
        self.labels: dict[str, list[int]] = {}
        """By name, where the columns stand."""
        for at, label in enumerate(self.headers):
            self.labels.setdefault(str(label), []).append(at)
        self._columns: dict[str, Column] = {}

    @cached_property
    def index(self) -> pd.Index:
        return native_byte_order(self.frame.index)

    def _headers(self) -> list[Any]:
        if (columns := self.frame.columns).nlevels > 1:
            raise HetregError(
                "data has several rows of headers. Flatten them first, for example with "
                "df.columns = df.columns.map('_'.join)."
            )
        return list(columns)

    def take(self, positions: Ints) -> pd.DataFrame:
        """Every column, on some rows."""
        frame = self.frame.set_axis(self.index)
        for at, dtype in enumerate(frame.dtypes):
            if not getattr(dtype, "isnative", True):
                frame.isetitem(at, native_byte_order(frame.iloc[:, at]))
        return frame.take(positions)

    def column(self, name: str) -> Column:
        if name not in self._columns:
            if len(self.labels[name]) > 1:
                raise HetregError(
                    f"data has {len(self.labels[name])} columns named {name!r}. Rename or drop "
                    "all but one."
                )
            at = self.labels[name][0]
            values, read = plain_at(self.frame, at), partial(column_at, self.frame, at)
            self._columns[name] = (
                Column(repr(name), read())
                if values is None
                else PlainColumn(repr(name), values, read)
            )
        return self._columns[name]

    def adopt(self, values: object, name: str) -> str | None:
        """The column that per-row `values` become, where they cannot be lined up in memory."""
        if is_dask(values):
            raise HetregError(f"{name} is a Dask collection, but data is not. Call .compute().")
        return None

    def require_all_rows(self, what: str) -> None:
        """Refuses where the rows are not in memory."""

    def __reduce__(self) -> Any:
        return type(self), (self.frame, self.has_index)


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")
