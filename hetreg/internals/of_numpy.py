"""What hetreg uses of numpy that numpy does not document."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np

# numpy's names for AVX-512, in its earlier and its later releases.
_AVX512_NAMES = {"AVX512_SKX", "X86_V4"}


@cache
def has_avx512() -> bool:
    """Whether numpy found AVX-512 on this processor, or False if it does not say.

    The answer chooses between two ways to one product, so a wrong one costs only time.
    """
    config: dict[str, Any] = getattr(np.__config__, "CONFIG", {})
    extensions = config.get("SIMD Extensions", {}).get("found", ())
    return not _AVX512_NAMES.isdisjoint(extensions)
