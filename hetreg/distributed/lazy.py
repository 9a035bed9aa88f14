"""A Dask DataFrame seen as a table with no rows, and lazy results for each of its rows."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from hetreg.data.dataset import Dataset, is_dask
from hetreg.errors import HetregError
from hetreg.formula.variable import Variable, column_names


def unsupported(what: str) -> HetregError:
    return HetregError(
        f"{what} is not supported on a Dask DataFrame. Dask supports OLS, WLS, and two-step or "
        "iterated FGLS (not IndexVariance or your own model), with classical, HC, one-way CR0 or "
        "CR1, and DriscollKraay covariances. If the data fit in memory, pass data.compute()."
    )


def _share_partitions(series: Any, frame: Any) -> bool:
    """Whether Dask joins the two partition by partition. Otherwise it shuffles on the index."""
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(series.expr, frame.expr))


class LazyDataset(Dataset):
    """Names are bound against the columns, without reading a row."""

    def __init__(self, collection: Any) -> None:
        if not hasattr(collection, "columns"):
            raise HetregError("data must be a Dask DataFrame, not a Series or an array.")
        dtypes = collection.dtypes
        super().__init__(pd.DataFrame(columns=dtypes.index))
        # A copy, so that a later assignment to the user's frame changes nothing.
        self.collection, self.adopted = collection.copy(), dict[str, Any]()

    def adopt(self, values: Any, name: str) -> str:
        if not (is_dask(values) and hasattr(values, "dtype") and hasattr(values, "divisions")):
            raise HetregError(
                f"{name} is in memory, and cannot be lined up with the rows of a Dask DataFrame. "
                "Give a column name, an expression, or a Dask Series derived from data."
            )
        if values.divisions != self.collection.divisions:
            raise HetregError(f"{name} is partitioned unlike data. Make it a column of data first.")
        if not (values.known_divisions or _share_partitions(values, self.collection)):
            raise HetregError(
                f"{name} does not come from data itself (persist() makes a new frame), and without "
                "known divisions Dask would put it on the wrong rows. Derive it from the frame "
                "that you pass, or give a column name or an expression."
            )
        label = next((key for key, known in self.adopted.items() if known is values), None)
        label = label or f"{name} (Series {len(self.adopted) + 1})"
        self.adopted[label] = values
        return label

    def require_all_rows(self, what: str) -> None:
        raise HetregError(
            f"{what} is not supported on a Dask DataFrame, because a row's neighbour may be in "
            "another partition. Make the column first, as with shift()."
        )

    def select(self, variables: Iterable[Variable]) -> Any:
        """Only the columns that the variables use, so that only they are read."""
        used = column_names(variables)
        for name in used:
            if name in self.labels:
                self.column(name)  # refuses a repeated name
        places = [self.labels[name][0] for name in used if name in self.labels]
        own = self.collection[[self.headers[at] for at in places]]
        extra = {name: self.adopted[name] for name in used if name in self.adopted}
        return own.assign(**extra) if extra else own

    def __reduce__(self) -> Any:
        return LazyDataset, (self.collection,), {"adopted": self.adopted}


def map_partitions(
    data: Any,
    variables: Iterable[Variable],
    function: Callable[[pd.DataFrame], pd.Series],
    name: str,
) -> Any:
    table, variables = data if isinstance(data, LazyDataset) else LazyDataset(data), list(variables)
    for variable in variables:
        for source in variable.inputs.values():
            if source.name not in table.adopted:
                source.columns(table)  # refuses a missing column now, and not on a worker
    return table.select(variables).map_partitions(function, meta=(name, "float64"))
