"""One variance for each group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy.sparse import csr_matrix

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.errors import HetregError, count_of, listing
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_single
from hetreg.formula.variable import Variable
from hetreg.structures.variance.base import (
    NOISY_WEIGHTS,
    ROWS_PER_PARAMETER,
    Variance,
    VarianceData,
)


@dataclass(frozen=True, eq=False)
class _Moments:
    """Count, mean and sum of squares about the mean, for each group."""

    counts: Array
    means: Array
    squares: Array
    floor: float

    def __add__(self, other: _Moments) -> _Moments:
        counts = self.counts + other.counts
        gap, share = other.means - self.means, other.counts / np.maximum(counts, 1)
        squares = self.squares + other.squares + gap**2 * self.counts * share
        return _Moments(counts, self.means + gap * share, squares, self.floor)


@dataclass(frozen=True, eq=False)
class GroupVariance(Variance):
    """Var(e) = σ²_g, estimated by the sample variance of each group's residuals.

    Parameters
    ----------
    groups
        The group of each row, as any per-row argument.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance=hr.GroupVariance("g"))
    >>> list(m.variance_params.index)
    ['a', 'b', 'c']
    """

    groups: Any
    summaries_add: ClassVar[bool] = True
    has_positive_params: ClassVar[bool] = True

    @property
    def label(self) -> str:
        return f"GroupVariance({self.groups if isinstance(self.groups, str) else 'groups'})"

    def covariates(self, scope: Scope, response: Variable) -> Terms:
        return bind_single(self.groups, MatrixRole.VARIANCE_GROUPS, scope, "labels")

    def summarise(self, data: VarianceData) -> _Moments:
        codes, size = data.matrix.columns[0], len(data.names)
        counts = np.bincount(codes, minlength=size)
        means = np.bincount(codes, data.resid, size) / np.maximum(counts, 1)
        squares = np.bincount(codes, (data.resid - means[codes]) ** 2, size)
        return _Moments(counts, means, squares, 1e-26 * data.mean_square)

    def conclude(self, summary: _Moments, names: tuple[str, ...]) -> Mapping[str, float]:
        variances = summary.squares / np.maximum(summary.counts - 1, 1)
        present = summary.counts > 0  # a bootstrap resample may lack a group
        flat = np.flatnonzero(present & (variances <= summary.floor))
        if len(flat):
            raise HetregError(
                f"{self.label} cannot estimate a variance for the group "
                f"{listing([repr(names[at]) for at in flat])}: it has one row, or residuals that "
                "are all equal. Merge it with another group, or drop it."
            )
        small = summary.counts[present & (summary.counts < ROWS_PER_PARAMETER)]
        if small.sum() > summary.counts.sum() / 10:
            warn(
                "noisy-weights",
                f"{self.label} estimates {count_of(len(small), 'variance')} from fewer than "
                f"{ROWS_PER_PARAMETER} rows each. {NOISY_WEIGHTS} Merge small groups, or use OLS "
                "with vcov='HC3'.",
            )
        return dict(zip(names, np.where(present, variances, np.nan), strict=True))

    def variance(self, params: Array, data: VarianceData) -> Array:
        codes = data.matrix.columns[0]
        if (empty := params[codes] == 0).any():
            raise HetregError(
                f"{self.label} has no residual for the group {data.names[codes[empty][0]]!r}: the "
                "formula fits each row of it exactly. Merge it with another group, or drop it."
            )
        return np.asarray(params[codes])

    def log_gradient(self, params: Array, data: VarianceData) -> Any:
        codes = data.matrix.columns[0].astype(int)
        starts = np.arange(len(codes) + 1)
        return csr_matrix((1 / params[codes], codes, starts), shape=(len(codes), len(params)))

    def n_free_params(self, params: Mapping[str, float]) -> int:
        return len(params) - 1

    def rescale(self, params: Array, factor: float) -> Array:
        return params * factor
