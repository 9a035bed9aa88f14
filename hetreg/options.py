"""The types of public arguments that several packages take.

An option is a `Literal`, so that an editor completes it and a type checker catches a typo. At run
time any letter case is accepted. An option that one module alone takes is defined in that module.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Method: TypeAlias = Literal["twostep", "iterated", "ml", "reml"]
"""How the parameters of Ω are estimated."""

HCKind: TypeAlias = Literal["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"]

ClusterKind: TypeAlias = Literal["CR0", "CR1", "CR2", "CR3"]

VcovName: TypeAlias = (
    Literal["classical", "satterthwaite", "kenward-roger", "knapp-hartung", "pairs", "wild"]
    | HCKind
)
"""The covariances that a string can name."""

Alternative: TypeAlias = Literal["greater", "less", "two-sided"]
"""Which tail of a test counts against its null."""

Seed: TypeAlias = int | np.random.Generator | None


class ArrayConvertible(Protocol):
    """Values from any library that numpy can read: pandas, polars, Arrow or Dask."""

    def __array__(self) -> NDArray[Any]: ...


class ShapedTable(Protocol):
    """A DataFrame of any library, a table of Arrow, or a sparse matrix."""

    @property
    def shape(self) -> tuple[object, ...]: ...


TableLike: TypeAlias = pd.DataFrame | ShapedTable | Mapping[Any, Any]
"""A pandas, Dask or polars DataFrame, an Arrow table, a structured array or a dict of columns."""

PerRow: TypeAlias = str | pd.Series | ArrayConvertible | Sequence[object]
"""One value for each row: a column name, an expression, a Series, an array or a list."""

PerRowColumns: TypeAlias = PerRow | Sequence[PerRow] | pd.DataFrame | ShapedTable
"""One or more `PerRow` arguments: a list of them, a table, or an n×d array."""

# A DataFrame fits both protocols. It is not named, because a type checker without pandas' stubs
# takes `pd.DataFrame` to mean anything, and would then pass a misspelt name of a covariance.
MatrixLike: TypeAlias = ShapedTable | ArrayConvertible | Sequence[Sequence[float]]
"""A matrix as a DataFrame, an array, a sparse matrix or a list of rows."""

_RestrictionMatrix: TypeAlias = MatrixLike | Sequence[float] | Sequence[ArrayConvertible]
_RestrictionValues: TypeAlias = float | Sequence[float] | ArrayConvertible | None

Coefficients: TypeAlias = str | re.Pattern[str] | Sequence[str | re.Pattern[str]]
"""One or more names. A compiled regular expression stands for each name in which it is found."""

Hypotheses: TypeAlias = (
    Coefficients
    | Mapping[str, float]
    | _RestrictionMatrix
    | tuple[_RestrictionMatrix, _RestrictionValues]
)
"""Restrictions Rβ = q: equations as text, patterns, values by coefficient, R, or a pair (R, q)."""

WaldForm: TypeAlias = Literal["F", "chi2"]
"""The distribution to which a Wald statistic is referred."""
