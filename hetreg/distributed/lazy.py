"""A Dask DataFrame seen as a table with no rows, and lazy results for each of its rows.

Nothing here reads any data. Dask is optional, so its objects are typed as `Any`.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import pandas as pd

from hetreg.data.dataset import Dataset, is_dask
from hetreg.errors import HetregError
from hetreg.formula.variable import Variable, column_names
from hetreg.internals.of_dask import share_partitions

DaskFrame: TypeAlias = Any
DaskSeries: TypeAlias = Any


class LazyDataset(Dataset):
    """The headers of a Dask DataFrame, against which a formula's names are bound.

    Attributes
    ----------
    collection : Dask DataFrame
        The data.
    adopted : mapping
        The Dask Series that were passed as per-row arguments, by the column names made up for them.
        One may be added after the fit, as by ``with_vcov(Cluster(data.firm))``. The mapping is then
        replaced and not changed, so that another thread can go on reading or pickling it.
    """

    def __init__(
        self, collection: DaskFrame, adopted: Mapping[str, DaskSeries] | None = None
    ) -> None:
        if not hasattr(collection, "columns") or collection.ndim != 2:
            raise HetregError("data must be a Dask DataFrame, not a Series or an array.")
        super().__init__(pd.DataFrame(columns=collection.dtypes.index))

        # A copy, so that a later assignment to the user's frame changes nothing.
        self.collection = collection.copy()
        self.adopted: Mapping[str, DaskSeries] = {} if adopted is None else adopted
        self._adoption_lock = threading.Lock()

    def select(self, variables: Iterable[Variable]) -> DaskFrame:
        """A frame of only the columns that the variables use, so that only they are read."""
        names = column_names(variables)

        positions = [self.position_of(name) for name in names if name in self.column_positions]
        frame = self.collection[[self.headers[position] for position in positions]]

        adopted = {name: self.adopted[name] for name in names if name in self.adopted}
        return frame.assign(**adopted) if adopted else frame

    def adopt(self, values: object, name: str) -> str:
        """Make a Dask Series a column of the table, and return that column's name."""
        self._require_same_partitions(values, name)

        with self._adoption_lock:  # or two threads might give two Series one name
            for column_name, series in self.adopted.items():
                if series is values:
                    return column_name

            column_name = f"{name} (Series {len(self.adopted) + 1})"
            self.adopted = {**self.adopted, column_name: values}
            return column_name

    def require_all_rows(self, what: str) -> None:
        raise HetregError(
            f"{what} is not supported on a Dask DataFrame, because a row's neighbour may be in "
            "another partition. Make the column first, as with shift()."
        )

    def _require_same_partitions(self, values: Any, name: str) -> None:
        """Refuse values that Dask could not be trusted to put on the right rows.

        Divisions are the index labels at which the partitions begin. Where they are unknown, as
        after read_csv, the index may start again in each partition, so a join on it would be wrong.
        """
        is_series = is_dask(values) and hasattr(values, "dtype") and hasattr(values, "divisions")
        if not is_series:
            raise HetregError(
                f"{name} is in memory, and cannot be lined up with the rows of a Dask DataFrame. "
                "Give a column name, an expression, or a Dask Series derived from data."
            )
        if values.divisions != self.collection.divisions:
            raise HetregError(f"{name} is partitioned unlike data. Make it a column of data first.")
        if not values.known_divisions and not share_partitions(values, self.collection):
            raise HetregError(
                f"{name} does not come from data itself (persist() makes a new frame), and without "
                "known divisions Dask would put it on the wrong rows. Derive it from the frame "
                "that you pass, or give a column name or an expression."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return LazyDataset, (self.collection, self.adopted)


def map_partitions(
    data: LazyDataset | DaskFrame,
    variables: Iterable[Variable],
    function: Callable[[pd.DataFrame], pd.Series],
    name: str,
) -> DaskSeries:
    """A lazy Series of floats: `function` of each partition, cut to the variables' columns."""
    table = data if isinstance(data, LazyDataset) else LazyDataset(data)
    variables = list(variables)

    # Looking each input up refuses a missing column now, and not later on a worker.
    for variable in variables:
        for variable_input in variable.inputs.values():
            if variable_input.name not in table.adopted:
                variable_input.columns(table)

    return table.select(variables).map_partitions(function, meta=(name, "float64"))


def unsupported_error(what: str) -> HetregError:
    """The error for whatever needs all the rows in memory at once."""
    return HetregError(
        f"{what} is not supported on a Dask DataFrame. Dask supports OLS, WLS, and two-step or "
        "iterated FGLS (not IndexVariance or your own model), with classical, HC, one-way CR0 or "
        "CR1, and DriscollKraay covariances. If the data fit in memory, pass data.compute()."
    )
