"""Names for the array types used throughout."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# The dtypes are left open: numpy's stubs infer them differently from release to release.
Array: TypeAlias = NDArray[Any]
"""Floating-point numbers."""
Ints: TypeAlias = NDArray[Any]
"""Positions or codes."""
Mask: TypeAlias = NDArray[Any]
"""One boolean for each row or column."""
