"""Columns of polars, Arrow, numpy and plain lists as pandas Series, with nothing lost."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array

LARGEST_EXACT = 2**53
"""Past this, float64 cannot tell one integer from the next."""
_PLAIN = np.dtype(np.float64), np.dtype(np.int64)


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_foreign_column(value: object) -> bool:
    library = _library(value)
    is_arrow = library == "pyarrow" and hasattr(value, "null_count")
    return is_arrow or (library == "polars" and hasattr(value, "dtype"))


def is_foreign_table(value: object) -> bool:
    return _library(value) in ("polars", "pyarrow") and len(getattr(value, "shape", ())) == 2


def headers(table: Any) -> list[str]:
    return list(table.columns if _library(table) == "polars" else table.column_names)


def column_at(table: Any, at: int) -> pd.Series:
    if isinstance(table, pd.DataFrame):
        return table.iloc[:, at]
    return as_series(table.to_series(at) if _library(table) == "polars" else table.column(at))


def plain_at(table: Any, at: int) -> Array | None:
    """A read-only view of a column of any table, if it is stored as float64 or int64 alone."""
    if isinstance(table, pd.DataFrame):
        # pandas has no public way to a column that does not make a Series.
        values = table._get_column_array(at) if hasattr(table, "_get_column_array") else None
    elif _library(table) == "polars":
        column, pl = table.to_series(at), sys.modules["polars"]
        plain = type(column.dtype) in (pl.Float64, pl.Int64) and not column.null_count()
        values = column.to_numpy() if plain else None
    else:
        column = table.column(at)
        plain = str(column.type) in ("double", "int64") and not column.null_count
        values = column.to_numpy() if plain else None
    if type(values) is not np.ndarray or values.dtype not in _PLAIN:
        return None
    view: Array = values.view()
    view.setflags(write=False)
    return view


def as_frame(table: Any) -> pd.DataFrame:
    """Every column of a polars or Arrow table."""
    columns = {at: column_at(table, at) for at in range(table.shape[1])}
    return pd.DataFrame(columns).set_axis(headers(table), axis=1)


def as_series(values: Any) -> pd.Series:
    """One column by position. Integers stay exact beside missing values."""
    if is_foreign_column(values):
        return _from_polars(values) if _library(values) == "polars" else _from_arrow(values)
    series = pd.Series(native_byte_order(values))
    made_float = series.dtype == np.float64 and getattr(values, "dtype", None) != np.float64
    if made_float and (np.abs(series.to_numpy()) >= LARGEST_EXACT).any():
        return pd.Series(values.tolist() if hasattr(values, "tolist") else values, dtype=object)
    return series


def native_byte_order(values: Any) -> Any:
    """In this machine's byte order. pandas holds the other, but cannot sort or select it."""
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and not dtype.isnative:
        return values.astype(dtype.newbyteorder("="))
    return values


def _from_arrow(column: Any) -> pd.Series:
    import pyarrow as pa

    if pa.types.is_integer(column.type) and column.null_count:
        return _masked(np.asarray(column.fill_null(0)), np.asarray(column.is_null()))
    try:
        series = pd.Series(column.to_pandas(date_as_object=False))
    except (NotImplementedError, ValueError):
        return pd.Series(column.to_pylist(), dtype=object)
    if isinstance(series.dtype, pd.CategoricalDtype) and not series.dtype.ordered:
        # Arrow lists unordered categories as it met them, which is nobody's choice.
        return series.cat.reorder_categories(series.cat.categories.sort_values())
    return series


def _from_polars(column: Any) -> pd.Series:
    """By way of numpy, because polars does not require pyarrow."""
    import polars as pl

    dtype = column.dtype
    if isinstance(dtype, pl.Enum):
        codes = column.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, dtype.categories.to_list(), ordered=True))
    if dtype in (pl.String, pl.Categorical):
        # Through its distinct values, so that each makes one Python string and not one a row.
        text = column.cast(pl.String)
        levels = pl.Enum(sorted(text.drop_nulls().unique()))
        coded = _from_polars(text.cast(levels)).cat.as_unordered()
        return coded.astype(object) if dtype == pl.String else coded
    if (dtype.is_integer() and "128" not in str(dtype)) or dtype == pl.Boolean:
        values = column.fill_null(strategy="zero").to_numpy()
        return (
            _masked(values, column.is_null().to_numpy())
            if column.null_count()
            else pd.Series(values, copy=False)
        )
    if dtype.is_float() or dtype in (pl.Date, pl.Datetime, pl.Duration):
        series, zone = pd.Series(column.to_numpy(), copy=False), getattr(dtype, "time_zone", None)
        return series.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else series
    return pd.Series(column.to_list(), dtype=object)


def _masked(values: Any, missing: Any) -> pd.Series:
    kind = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return pd.Series(kind(values, missing))
