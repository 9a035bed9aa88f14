"""One variance for each group: v_i = σ²_g for a row i of the group g.

The parameters are the σ²_g themselves, and a search moves their logs. The moment estimate, from
which a likelihood search also starts, is the sample variance of each group's residuals,

    Σ (e_i − ē_g)² / (n_g − 1).
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.sparse import csr_matrix

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.errors import HetregError, count_of, listing
from hetreg.formula.combinations import is_list_of_names
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_single_column
from hetreg.formula.variable import Variable
from hetreg.options import PerRow
from hetreg.structures.variance.base import (
    NOISY_WEIGHTS_MESSAGE,
    ROWS_PER_PARAMETER,
    Variance,
    VarianceData,
    has_many_rows_in_small_groups,
)

# A variance of this share of the mean square, or an sd of 1e-13 of its root, is 0 to rounding.
_ZERO_VARIANCE_TOLERANCE = 1e-26

# Residuals that are all equal are all 0 if their square is below this share of the mean square.
_EXACT_FIT_TOLERANCE = 1e-16

_FITTED_EXACTLY = "the formula fits each row of it exactly"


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

    groups: PerRow
    summaries_add: ClassVar[bool] = True
    has_positive_params: ClassVar[bool] = True

    @property
    def label(self) -> str:
        if isinstance(self.groups, str):
            return f"GroupVariance({self.groups})"
        if is_list_of_names(self.groups):
            return f"GroupVariance({':'.join(self.groups)})"
        return "GroupVariance(groups)"

    def covariates(self, scope: Scope, response: Variable) -> Terms:
        return bind_single_column(self.groups, MatrixRole.VARIANCE_GROUPS, scope, "labels")

    # The variance function

    def variance(self, params: Array, data: VarianceData) -> Array:
        """The variance of each row's group."""
        codes = codes_of_groups(data)
        variances = np.asarray(params[codes])

        # Rows of leverage 1 are left out of the estimate, and a group with no others gets 0.
        if not variances.all():
            has_rows = np.bincount(codes, minlength=len(params)) > 0
            self._refuse(data.names, has_rows & (params == 0), _FITTED_EXACTLY)
        return variances

    def rescale(self, params: Array, factor: float) -> Array:
        """The parameters that give `factor` times the variances."""
        return params * factor

    def n_free_params(self, params: Mapping[str, float]) -> int:
        """The number of groups, less one for the scale."""
        return len(params) - 1

    def log_gradient(self, params: Array, data: VarianceData) -> csr_matrix:
        """∂ log v_i / ∂σ²_g, as (n, n_groups). It is 1/σ²_g in the row's group, and 0 elsewhere."""
        codes = codes_of_groups(data).astype(np.intp)
        row_starts = np.arange(len(codes) + 1)  # one entry in each row
        return csr_matrix((1 / params[codes], codes, row_starts), shape=(len(codes), len(params)))

    # The moment estimate

    def summarise(self, data: VarianceData) -> GroupMoments:
        """The count, mean and sum of squares of each group's residuals."""
        codes = codes_of_groups(data)
        n_groups = len(data.names)

        counts = np.bincount(codes, minlength=n_groups)
        means = np.bincount(codes, data.resid, n_groups) / np.maximum(counts, 1)
        sums_of_squares = np.bincount(codes, (data.resid - means[codes]) ** 2, n_groups)
        return GroupMoments(counts, means, sums_of_squares, data.mean_square)

    def params_from_summary(
        self, summary: GroupMoments, names: tuple[str, ...]
    ) -> Mapping[str, float]:
        """Each group's sample variance. It is NaN for a group with no rows, as in a resample."""
        variances = summary.sums_of_squares / np.maximum(summary.counts - 1, 1)
        has_rows = summary.counts > 0

        is_zero = has_rows & (variances <= _ZERO_VARIANCE_TOLERANCE * summary.mean_square)
        if is_zero.any():
            is_exact = is_zero & (summary.means**2 <= _EXACT_FIT_TOLERANCE * summary.mean_square)
            self._refuse(names, summary.counts == 1, "it has only one row with a residual")
            self._refuse(names, is_exact, _FITTED_EXACTLY)
            self._refuse(names, is_zero, "its residuals are all equal")

        self._warn_of_small_groups(summary.counts[has_rows])
        return dict(zip(names, np.where(has_rows, variances, np.nan), strict=True))

    def _refuse(self, names: tuple[str, ...], is_faulty: Mask, cause: str) -> None:
        """Raise an error that names the faulty groups, if there are any."""
        if is_faulty.any():
            groups = listing([repr(names[g]) for g in np.flatnonzero(is_faulty)])
            raise HetregError(
                f"{self.label} cannot estimate a variance for the group {groups}: {cause}. Merge "
                "it with another group, or leave it out with subset=."
            )

    def _warn_of_small_groups(self, counts: Ints) -> None:
        if has_many_rows_in_small_groups(counts):
            n_small = int(np.count_nonzero(counts < ROWS_PER_PARAMETER))
            warn(
                "noisy-weights",
                f"{self.label} estimates {count_of(n_small, 'variance')} from fewer than "
                f"{ROWS_PER_PARAMETER} rows each. {NOISY_WEIGHTS_MESSAGE} Merge small groups, or "
                "leave out variance= and use vcov='HC3', or for correlated rows CR2.",
            )


@dataclass(frozen=True, eq=False)
class GroupMoments:
    """The moments of some rows' residuals. Each array has one value for each group."""

    counts: Ints
    means: Array
    sums_of_squares: Array
    """About the group's mean."""
    mean_square: float
    """The mean squared residual of the whole fit."""

    def __add__(self, other: GroupMoments) -> GroupMoments:
        """The moments of both sets of rows together.

        With d the difference of the two means, the sum of squares is S₁ + S₂ + d²·n₁n₂/(n₁ + n₂).
        """
        counts = self.counts + other.counts
        others_share = other.counts / np.maximum(counts, 1)
        mean_differences = other.means - self.means

        means = self.means + mean_differences * others_share
        between = mean_differences**2 * self.counts * others_share
        sums_of_squares = self.sums_of_squares + other.sums_of_squares + between
        return GroupMoments(counts, means, sums_of_squares, self.mean_square)


def codes_of_groups(data: VarianceData) -> Ints:
    """The (n,) group of each row under a `GroupVariance`, as a position in ``data.names``."""
    return data.matrix.columns[0]
