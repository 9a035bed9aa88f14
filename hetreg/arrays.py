"""Names for the array types used throughout, and the test that an array is finite."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The dtypes are left open: numpy's stubs infer them differently from release to release.
Array: TypeAlias = NDArray[Any]
"""Floating-point numbers."""
Ints: TypeAlias = NDArray[Any]
"""Positions or codes."""
Mask: TypeAlias = NDArray[Any]
"""One boolean for each row or column."""

# scipy ships no types, so these two names inform the reader and not the type checker.
SparseMatrix: TypeAlias = Any
"""A matrix or array of ``scipy.sparse``."""
DenseOrSparse: TypeAlias = Any
"""A two-dimensional `Array`, or a `SparseMatrix`."""


def all_finite(values: Array) -> bool:
    """Whether no value is NaN or infinite."""
    # Any such value spoils the sum of squares, which BLAS finds with no temporary array.
    with np.errstate(all="ignore"):
        sum_of_squares = np.vdot(values, values)
    if math.isfinite(sum_of_squares):
        return True

    # The sum may only have overflowed.
    return bool(np.isfinite(values).all())
