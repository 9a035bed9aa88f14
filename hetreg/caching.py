"""A base for values that work out some of their attributes on first use."""

from __future__ import annotations

from functools import cached_property
from typing import Any


class Caching:
    """Leaves the results of each ``cached_property`` out of pickles and copies.

    A pickle is then the same whatever has been read, and one thread can pickle a value while
    another is filling its cache. Every class with a ``cached_property`` inherits from this.
    """

    def __getstate__(self) -> dict[str, Any]:
        attributes = vars(self).copy()  # in one step, which another thread cannot interrupt
        return {
            name: value
            for name, value in attributes.items()
            if not isinstance(getattr(type(self), name, None), cached_property)
        }
