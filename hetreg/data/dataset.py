"""The user's table, with its columns found by name."""

from __future__ import annotations

from typing import Any

import pandas as pd

from hetreg.data.column import Column
from hetreg.errors import HetregError


class Dataset:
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

    def __reduce__(self) -> tuple[type[Dataset], tuple[pd.DataFrame]]:
        return Dataset, (self.frame,)


def is_dask(value: object) -> bool:
    return hasattr(type(value), "__dask_graph__")
