"""Names for the array types used throughout, and the test that one is finite."""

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


def all_finite(values: Array) -> bool:
    if values.size < 5_000:
        return bool(np.count_nonzero(np.isfinite(values)) == values.size)
    # A sum is one pass with no temporary, and BLAS's is the fastest. If it overflows, the exact
    # test decides.
    with np.errstate(all="ignore"):
        total = values @ values if values.strides == (8,) else np.add.reduce(values, axis=None)
    return bool(np.isfinite(total) or np.isfinite(values).all())
