"""One column of any storage type, seen as numbers, truth values, text, categories or dates."""

from __future__ import annotations

from collections.abc import Callable
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Mask, all_finite
from hetreg.caching import Caching
from hetreg.data.convert import LARGEST_EXACT, as_series, native_byte_order
from hetreg.data.damage import DATE_ADVICE, numbers_as_text
from hetreg.errors import HetregError, shorten

Kind = Literal["number", "logical", "text", "category", "date", "complex"]

_BY_DTYPE: dict[str, Kind] = {
    "f": "number",
    "i": "number",
    "u": "number",
    "b": "logical",
    "M": "date",
    "m": "date",
    "c": "complex",
}
_BY_CONTENT: dict[str, Kind] = {
    "string": "text",
    "boolean": "logical",
    "complex": "complex",
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal", "empty"], "number"),
    **dict.fromkeys(["date", "datetime", "datetime64", "period", "time", "timedelta"], "date"),
}


class Column:
    """A Series with its kind and its missing values. Numbers are float64 however stored."""

    _numbers: Array | None = None
    missing: Mask | None = None
    infinite: Mask | None = None

    def __init__(self, name: str, series: pd.Series) -> None:
        dtype = series.dtype
        if isinstance(dtype, pd.ArrowDtype) and dtype.name.startswith("dictionary"):
            series = as_series(series.array.__arrow_array__())
        elif not getattr(dtype, "isnative", True):
            series = native_byte_order(series)
        self.name, self.series = name, series
        self.kind = _kind(series)
        self.rounding = _rounding(dtype)
        """The relative step between its values if they are in single or half precision, or 0."""
        if isinstance(dtype, np.dtype) and dtype.kind in "iub":
            return
        if self.kind != "number":
            self.missing = _any(series.isna().to_numpy(dtype=bool))
        else:
            self._find_gaps()

    def _find_gaps(self) -> None:
        if not all_finite(numbers := self.numbers):
            self.missing, self.infinite = _any(np.isnan(numbers)), _any(np.isinf(numbers))

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("number", "logical")

    @property
    def is_long_integer(self) -> bool:
        """Whether it holds integers that float64 would merge."""
        if self.kind != "number" or self.series.dtype.kind == "f":
            return False
        return bool((np.abs(self.numbers) >= LARGEST_EXACT).any()) and (
            self.series.dtype.kind in "iu" or pd.api.types.infer_dtype(self.series) == "integer"
        )

    @property
    def numbers(self) -> Array:
        if self._numbers is None:
            if not self.is_numeric:
                raise HetregError(f"{self.name} must hold numbers. {self.why_not_numbers()}")
            self._numbers = _floats(self.name, self.series)
        return self._numbers

    def why_not_numbers(self) -> str:
        if self.kind == "date":
            return f"It holds dates or durations. {DATE_ADVICE}"
        if self.kind == "complex":
            return "It holds complex numbers: take their real part or their size."
        values = list(dict.fromkeys(map(str, self.series.dropna().iloc[:200_000].to_numpy(object))))
        if self.kind == "category" and self.series.cat.categories.dtype.kind in "fiu":
            return "It is categorical: convert it with .astype(float)."
        example = f", such as {shorten(values[0])!r}" if values else ""
        return numbers_as_text(values) or f"It holds text{example}: recode it as numbers."


class PlainColumn(Column, Caching):
    """Of a numpy array of float64 or int64. A Series takes longer to make than a small fit does,
    so it is read only if it is asked for.
    """

    def __init__(self, name: str, values: Array, read: Callable[[], pd.Series]) -> None:
        self.name, self.kind, self.rounding = name, "number", 0.0
        self._values, self._read = values, read
        if values.dtype.kind == "f":
            self._numbers = values
            self._find_gaps()

    @cached_property
    def series(self) -> pd.Series:
        return self._read()

    @property
    def numbers(self) -> Array:
        if self._numbers is None:
            self._numbers = self._values.astype(float)
        return self._numbers


def _rounding(dtype: Any) -> float:
    if dtype.kind != "f":
        return 0.0
    if not isinstance(dtype, np.dtype):
        dtype = dtype.subtype if isinstance(dtype, pd.SparseDtype) else dtype.numpy_dtype
    return float(np.finfo(dtype).eps) if dtype.itemsize < 8 else 0.0


def _any(mask: Mask) -> Mask | None:
    return mask if mask.any() else None


def _kind(series: pd.Series) -> Kind:
    dtype = series.dtype
    if dtype.kind in _BY_DTYPE:
        return _BY_DTYPE[dtype.kind]
    if isinstance(dtype, pd.CategoricalDtype):
        return "category"
    if isinstance(dtype, pd.StringDtype):
        return "text"
    if isinstance(dtype, pd.PeriodDtype):
        return "date"
    values = series.to_numpy(dtype=object)
    content = pd.api.types.infer_dtype(values, skipna=True)
    if content not in _BY_CONTENT:
        present = values[~pd.isna(values)]
        if all(isinstance(value, (Real, Decimal)) for value in present):
            return "number"
        content = pd.api.types.infer_dtype(present)
    return _BY_CONTENT.get(content, "text")


def _floats(name: str, series: pd.Series) -> Array:
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return np.asarray(series.values, dtype=float)
    if dtype.kind != "O":
        return np.asarray(series.to_numpy(dtype=float, na_value=np.nan))
    values: Any = series.to_numpy(dtype=object)
    try:
        return np.where(pd.isna(values), np.nan, values).astype(float)
    except OverflowError:
        raise HetregError(f"{name} holds a number too large for float64. Rescale it.") from None
