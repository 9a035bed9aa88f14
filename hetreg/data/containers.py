"""Take a snapshot of a pandas, polars or Arrow table, or of a dict of columns."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.convert import as_frame, as_series, headers, is_foreign_table, native_byte_order
from hetreg.data.dataset import Dataset, is_dask
from hetreg.errors import HetregError

_PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3


class _ForeignDataset(Dataset):
    """A polars or Arrow table, of which only the columns that are used become pandas."""

    def __init__(self, frame: Any, has_index: bool = True) -> None:
        super().__init__(frame, has_index)
        for name in _saved_index(frame) if has_index else ():
            if isinstance(name, str):
                del self.labels[name]

    @cached_property
    def index(self) -> pd.Index:
        # An Arrow table that came from pandas keeps its index in columns, or in its metadata.
        saved = _saved_index(self.frame)
        stored = [name for name in saved if isinstance(name, str)]
        index = self.frame.select(stored).to_pandas().index if saved else None
        return pd.RangeIndex(self.n) if index is None or len(index) != self.n else index

    def _headers(self) -> list[Any]:
        return headers(self.frame)

    def take(self, positions: Ints) -> pd.DataFrame:
        frame = as_frame(self.frame).set_axis(self.index)
        return frame.loc[:, frame.columns.isin(self.labels)].take(positions)


def _saved_index(table: Any) -> list[Any]:
    saved = (getattr(table.schema, "pandas_metadata", None) or {}).get("index_columns", [])
    return [name for name in saved if not isinstance(name, str) or name in headers(table)]


def snapshot(data: Any, role: str = "data") -> Dataset:
    if isinstance(data, pd.DataFrame):
        lazy = _PANDAS_3 or pd.get_option("mode.copy_on_write") is True
        return Dataset(data.copy(deep=not lazy))
    if is_dask(data):
        raise HetregError(f"{role} is a Dask collection, which is not supported here.")
    if is_foreign_table(data):
        if hasattr(data, "clone"):  # polars, which has no index; Arrow's cannot be changed
            return _ForeignDataset(data.clone(), has_index=False)
        return _ForeignDataset(data, has_index=bool(_saved_index(data)))
    if isinstance(data, pd.Series) and role != "data":  # one row of a table
        data = data.to_dict()
    if isinstance(data, np.ndarray) and data.dtype.names:
        data = {name: data[name] for name in data.dtype.names}
    if isinstance(data, Mapping):
        labelled = any(isinstance(values, (pd.Series, Mapping)) for values in data.values())
        return Dataset(_from_columns(data, role), labelled)
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        return Dataset(data.to_pandas())
    raise HetregError(
        f"{role} must be a pandas DataFrame, a polars or pyarrow table or a dict of columns, as in "
        f"{{'x': [1, 2]}}; got {type(data).__name__}."
        + (" Call .collect()." * hasattr(data, "collect"))
    )


def _from_columns(data: Mapping[Any, Any], role: str) -> pd.DataFrame:
    def column(values: Any) -> Any:
        if isinstance(values, (pd.Series, Mapping)) or not pd.api.types.is_list_like(values):
            return native_byte_order(values)
        # As an array, so that its length is checked and it is not padded to the others'.
        series = as_series(values)
        return series.to_numpy() if series.dtype == object else series.array

    try:
        one_point = bool(data) and not any(map(pd.api.types.is_list_like, data.values()))
        columns = {name: column([values] if one_point else values) for name, values in data.items()}
        return pd.DataFrame(columns, copy=True)
    except (TypeError, ValueError) as error:
        raise HetregError(
            f"{role} cannot be read as a table ({error}). Give columns of equal length."
        ) from None
