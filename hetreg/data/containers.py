"""Take a snapshot of a pandas, polars or Arrow table, or of a dict of columns."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hetreg.data.column import from_arrow
from hetreg.data.dataset import Dataset, is_dask
from hetreg.errors import HetregError

_PANDAS_3 = int(pd.__version__.split(".")[0]) >= 3


def snapshot(data: object, role: str = "data") -> Dataset:
    if isinstance(data, pd.DataFrame):
        lazy = _PANDAS_3 or pd.get_option("mode.copy_on_write") is True
        return Dataset(data.copy(deep=not lazy))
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
    return Dataset(frame)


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
