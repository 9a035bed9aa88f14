"""What a variance model is given, what it must provide, and defaults for the rest.

A variance model gives each row a variance v_i(γ), up to a common factor, from its parameters γ and
the row's covariates z_i or fitted mean. Its moment estimate of γ takes two steps. `summarise`
reduces some rows' residuals to a small summary, and `params_from_summary` turns a summary into γ.
On Dask, the summaries of the partitions are added in between. A likelihood search starts from that
estimate, and follows `log_gradient`.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy.sparse import csr_matrix

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.data.rows import Rows
from hetreg.design.design import ModelMatrix
from hetreg.design.design_info import INTERCEPT
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_covariates
from hetreg.formula.variable import Variable

# With fewer rows than this for each parameter, the estimated weights are noisy enough to warn of.
ROWS_PER_PARAMETER = 10
# Groups that are smaller than that matter once they hold more than this share of all the rows.
_MAX_SHARE_IN_SMALL_GROUPS = 0.1
NOISY_WEIGHTS_MESSAGE = "The weights then follow the noise, and the intervals are too short."

# A central difference aims at this change in log variance, which is near the cube root of machine
# precision, where its errors of rounding and of truncation balance. A factor of 10 off will do.
_TARGET_CHANGE = 1e-5
_SMALLEST_GOOD_CHANGE, _LARGEST_GOOD_CHANGE = 1e-6, 1e-4

# The search for a step that gives such a change. A change below the floor may be rounding alone, so
# it does not say how far to go, and a step that leaves the model's domain is cut by a fixed factor.
_MAX_STEP_TRIALS = 30
_CHANGE_FLOOR = 1e-12
_STEP_CUT = 1e-3

Summary: TypeAlias = Any
"""What a model's `summarise` hands to its `params_from_summary`. Each model has its own type."""


@dataclass(frozen=True, eq=False)
class VarianceData(Caching):
    """The rows that a variance model sees. hetreg makes these; a model only reads them.

    Attributes
    ----------
    z : ndarray
        n×p, the matrix of the model's formula, intercept included.
    names : tuple of str
        The names of its columns.
    fitted : ndarray
        The fitted mean of each row.
    resid : ndarray
        The residuals, times the root of any `weights`. Only in ``estimate``.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> class Proportional:
    ...     formula = "~ x"
    ...     def estimate(self, data):
    ...         print(data.names, data.z.shape, data.resid.shape)
    ...         return {}
    ...     def variance(self, params, data):
    ...         return data.z[:, 1]
    >>> m = hr.fit("y ~ x", data=df, variance=Proportional())
    ('Intercept', 'x') (200, 2) (200,)
    """

    matrix: ModelMatrix
    rows: Rows
    find_fitted: Callable[[], Array]
    """The fitted mean costs a pass over X, so it is found only for a model that reads it."""
    resid: Array
    mean_square: float = 0.0
    """The mean squared residual of all the rows, of which these may be a part."""

    @property
    def z(self) -> Array:
        return self.matrix.dense

    @property
    def names(self) -> tuple[str, ...]:
        return self.matrix.names

    @cached_property
    def fitted(self) -> Array:
        return self.find_fitted()

    def subset(self, keep: Mask) -> VarianceData:
        """The same data on the rows where the mask is true."""
        positions = np.flatnonzero(keep)
        return VarianceData(
            matrix=self.matrix.take(positions),
            rows=self.rows.subset(positions),
            find_fitted=lambda: self.fitted[positions],
            resid=self.resid[positions],
            mean_square=self.mean_square,
        )


class Variance:
    """A `VarianceModel` with the extras that the estimators use, each with a default.

    A new model must give `variance` and `summarise`.
    """

    formula: str | None = None
    """The covariates, as ``"~ z"``. None means the fit's own regressors."""
    summaries_add: ClassVar[bool] = False
    """Whether the summaries of partitions add up, so that Dask can fit the model."""
    has_positive_params: ClassVar[bool] = False
    """Whether the parameters must stay above 0, so that a search moves their logs."""
    has_redundant_columns: ClassVar[bool] = False
    """Whether it makes collinear columns of its own, which the user need not hear of."""
    is_log_linear: ClassVar[bool] = False
    """Whether log v is linear in the parameters, whose moment estimate then regresses log e²."""
    may_be_zero: ClassVar[bool] = False
    """Whether a new row may have a variance of 0, and so be predicted without noise."""

    @property
    def label(self) -> str:
        """What tables and messages call the model."""
        return f"{type(self).__name__}({self.formula or 'the regressors'})"

    @property
    def is_known(self) -> bool:
        """Whether the variances are the same whatever the response."""
        return False

    @property
    def reads_covariates(self) -> bool:
        """Whether the variances are a function of z, and not of the fitted mean alone."""
        return True

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The parameters whose values the user gave."""
        return ()

    def covariates(self, scope: Scope, response: Variable) -> Terms | None:
        """The terms that make z, bound to the table. None means the fit's own regressors."""
        if self.formula is None:
            return None
        return bind_covariates(self.formula, MatrixRole.VARIANCE_FORMULA, scope, response)

    # The variance function

    def variance(self, params: Array, data: VarianceData) -> Array:
        """The (n,) variances of the rows, up to a common factor."""
        raise NotImplementedError

    def rescale(self, params: Array, factor: float) -> Array:
        """The parameters that give `factor` times the variances. Unchanged if none sets a scale."""
        return params

    def n_free_params(self, params: Mapping[str, float]) -> int:
        """How many parameters were estimated, apart from the scale, which an intercept carries."""
        if INTERCEPT in params:
            return count_identified(params) - 1
        return count_identified(params)

    def log_gradient(self, params: Array, data: VarianceData) -> Array | csr_matrix:
        """∂ log v_i / ∂γ_j, as an (n, p) matrix. By default it is found by central differences."""
        derivatives = [self._log_derivative(params, j, data) for j in range(len(params))]
        return np.array(derivatives).T

    def _log_derivative(self, params: Array, j: int, data: VarianceData) -> Array:
        """log(v(γ + h·e_j) / v(γ − h·e_j)) / 2h for each row, where e_j is the j-th unit vector.

        A parameter may be in any units, so the step h is adjusted until the largest change in log v
        is near its target. If no step gives that, the derivative counts as 0.
        """
        unit_vector = np.zeros(len(params))
        unit_vector[j] = 1.0

        step = _TARGET_CHANGE * abs(params[j])
        if step == 0:
            step = _TARGET_CHANGE

        for _ in range(_MAX_STEP_TRIALS):
            above = self.variance(params + step * unit_vector, data)
            below = self.variance(params - step * unit_vector, data)
            change = np.log(above / below)

            largest_change = float(np.abs(change).max())
            if _SMALLEST_GOOD_CHANGE < largest_change < _LARGEST_GOOD_CHANGE:
                return np.asarray(change / (2 * step))

            if np.isfinite(largest_change):
                step *= _TARGET_CHANGE / max(largest_change, _CHANGE_FLOOR)
            else:
                step *= _STEP_CUT
        return np.zeros(data.rows.n)

    # The moment estimate

    def estimate(self, data: VarianceData) -> Mapping[str, float]:
        """The moment estimate of the parameters, by name, from ``data.resid``."""
        return self.params_from_summary(self.summarise(data), data.names)

    def summarise(self, data: VarianceData) -> Summary:
        """All that the moment estimate needs from these rows."""
        raise NotImplementedError

    def params_from_summary(self, summary: Summary, names: tuple[str, ...]) -> Mapping[str, float]:
        """The parameters, from the summary of all the rows and the names of the columns of z.

        NaN marks a parameter that the data cannot identify, and it then counts as 0. By default
        the summary is the parameters themselves.
        """
        return dict(summary)


def count_identified(params: Mapping[str, float]) -> int:
    """How many of the parameters are finite, and so were identified by the data."""
    return int(np.isfinite(list(params.values())).sum())


def has_many_rows_in_small_groups(group_sizes: Ints) -> bool:
    """Whether enough rows to warn of are in groups of under `ROWS_PER_PARAMETER` rows."""
    n_in_small_groups = group_sizes[group_sizes < ROWS_PER_PARAMETER].sum()
    return bool(n_in_small_groups / group_sizes.sum() > _MAX_SHARE_IN_SMALL_GROUPS)
