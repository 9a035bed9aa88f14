"""The rows that the user adds to a comparison, as in ``rows={"Controls": [False, True]}``."""

from __future__ import annotations

from collections.abc import Mapping, Sequence, Set
from numbers import Integral, Real

import numpy as np
import pandas as pd

from hetreg.checks import short_repr
from hetreg.data.alignment import is_default_index
from hetreg.errors import HetregError, count_of, listing
from hetreg.report.selection import as_list
from hetreg.tables import numbers
from hetreg.tables.layout import Number, NumberKind, Row
from hetreg.tables.names import Heading

_EXAMPLE = "rows={'Controls': ['No', 'Yes']}"


def own_rows(rows: object, models: Sequence[str], columns: Sequence[str], digits: int) -> list[Row]:
    """The argument `rows`, checked against the headings of the models and of the columns.

    A model has several columns under several covariances.
    """
    if rows is None:
        return []
    if not isinstance(rows, Mapping):
        raise HetregError(f"rows must be a dict, as in {_EXAMPLE}; got {short_repr(rows)}.")

    return [
        [Heading(str(title)), *_cells(_values(title, given, models, columns), digits)]
        for title, given in rows.items()
    ]


def _values(
    title: object, given: object, models: Sequence[str], columns: Sequence[str]
) -> list[object]:
    """One value for each column, from one for each column or for each model."""
    n_models, n_columns = len(models), len(columns)
    if isinstance(given, Mapping | pd.Series):
        given = _in_order_of_headings(title, given, models, columns)

    if not pd.api.types.is_list_like(given) or isinstance(given, Set | pd.DataFrame):
        raise HetregError(
            f"The row {short_repr(title)} must be a list with a value for each column, as in "
            f"{_EXAMPLE}; got {short_repr(given)}."
        )

    values: list[object] = as_list(given)
    if any(pd.api.types.is_list_like(value) for value in values):
        raise HetregError(
            f"Each value in the row {short_repr(title)} must be one text, number or truth value; "
            f"got {short_repr(given)}. Write anything longer as text."
        )
    if len(values) not in (n_models, n_columns):
        raise HetregError(
            f"The row {short_repr(title)} has {count_of(len(values), 'value')}, and the table has "
            f"{count_of(n_columns, 'column')}. Give one for each, with None for an empty cell."
        )
    return [value for value in values for _ in range(n_columns // len(values))]


def _in_order_of_headings(
    title: object,
    given: Mapping[object, object] | pd.Series,
    models: Sequence[str],
    columns: Sequence[str],
) -> list[object]:
    """The values of a dict or a Series. One whose index only counts them keeps their order."""
    keys = [str(key) for key, _ in given.items()]
    values = [value for _, value in given.items()]

    for headings in (columns, models):
        if sorted(keys) == sorted(headings):
            return [values[keys.index(heading)] for heading in headings]
    if isinstance(given, pd.Series) and is_default_index(given.index):
        return values

    raise HetregError(
        f"The row {short_repr(title)} has the keys {short_repr(keys)}, and the headings are "
        f"{listing([repr(heading) for heading in columns])}. Give each heading once, with None for "
        "an empty cell, or pass a list in the order of the columns."
    )


def _cells(values: list[object], digits: int) -> list[str]:
    # A row of whole numbers holds counts, even if a missing one has made them floats.
    present = [value for value in values if isinstance(value, Real) and not pd.isna(value)]
    are_counts = all(isinstance(value, Integral) or float(value).is_integer() for value in present)

    cells = []
    for value in values:
        if pd.isna(value):
            cells.append("")
        elif isinstance(value, bool | np.bool_):
            cells.append("Yes" if value else "No")
        elif not isinstance(value, Real):
            cells.append(str(value))
        elif are_counts:
            cells.append(numbers.degrees(float(value)))
        else:
            text = numbers.number(float(value), digits)
            cells.append(Number(text, float(value), NumberKind.SUPPLIED))
    return cells
