"""Whether two evaluations of a variable gave the same values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.formula.regressor import Regressor

# Vectorised code may round differently on arrays of different lengths, but by far less than this.
_RELATIVE_TOLERANCE = 1e-10


def comparable_array(result: Column | Regressor) -> Array:
    """A result as an array whose last axis is the rows.

    A factor gives its labels, because its codes depend on which rows are present.
    """
    if isinstance(result, Column):
        return result.numbers if result.is_numeric else np.asarray(result.series, dtype=object)
    if result.info.is_factor:
        labels = pd.Series(result.info.labels, dtype=object).to_numpy()
        return np.asarray(labels[result.data])
    if result.info.indicators is not None:
        return np.array([comparable_array(result.factor), result.multipliers], dtype=object)
    return result.data


def are_same(first: Array, second: Array, tolerance: float = 0.0) -> bool:
    """Whether two results of `comparable_array` are equal, to rounding and any `tolerance`."""
    if first.shape != second.shape:
        return False
    if first.dtype.kind == second.dtype.kind == "f":
        return np.allclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=tolerance, equal_nan=True)

    # As Series of objects, because an array comparison cannot decide on pandas' NA.
    first_objects = pd.Series(first.ravel(), dtype=object)
    second_objects = pd.Series(second.ravel(), dtype=object)
    return bool(first_objects.equals(second_objects))
