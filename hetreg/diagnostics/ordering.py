"""The order in which a test takes the rows."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.data.rows import Rows
from hetreg.formula import evaluation
from hetreg.formula.binding import bind_argument


def ordering(order_by: Any, rows: Rows) -> Ints:
    if order_by is None:
        return np.arange(rows.n)
    variable = bind_argument(order_by, "order_by", rows.table)
    column = evaluation.column(variable, rows)
    if column.kind in ("date", "category"):
        keys: Array = pd.factorize(column.series, sort=True)[0]
    else:
        keys = evaluation.numbers(variable, rows)
    return np.argsort(keys, kind="stable")
