"""What a variance model is given, what it must provide, and defaults for the rest."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caching import Caching
from hetreg.data.rows import Rows
from hetreg.design.design import ModelMatrix
from hetreg.design.design_info import INTERCEPT
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_covariates
from hetreg.formula.variable import Variable

ROWS_PER_PARAMETER = 10
NOISY_WEIGHTS = "The weights then follow the noise, and the intervals are too short."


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

    def only(self, keep: Mask) -> VarianceData:
        rows = np.flatnonzero(keep)
        return VarianceData(
            self.matrix.take(rows),
            self.rows.subset(rows),
            lambda: self.fitted[rows],
            self.resid[rows],
            self.mean_square,
        )


class Variance:
    """A `VarianceModel` with the extras that the estimators use, each with a default."""

    formula: str | None = None
    summaries_add: ClassVar[bool] = False
    """Whether the summaries of partitions add up, so that Dask can fit the model."""
    has_positive_params: ClassVar[bool] = False
    """Whether the optimiser should move the parameters by factors."""
    has_redundant_columns: ClassVar[bool] = False
    """Whether it makes collinear columns of its own, which the user need not hear of."""
    is_log_linear: ClassVar[bool] = False
    """Whether its moment estimate is the regression of log e²."""

    @property
    def label(self) -> str:
        return f"{type(self).__name__}({self.formula or 'the regressors'})"

    @property
    def is_known(self) -> bool:
        """Whether the variances are the same whatever the response."""
        return False

    @property
    def fixed_names(self) -> tuple[str, ...]:
        """The parameters whose values the user gave."""
        return ()

    def covariates(self, scope: Scope, response: Variable) -> Terms | None:
        if self.formula is None:
            return None
        return bind_covariates(self.formula, MatrixRole.VARIANCE_FORMULA, scope, response)

    def summarise(self, data: VarianceData) -> Any:
        raise NotImplementedError

    def conclude(self, summary: Any, names: tuple[str, ...]) -> Mapping[str, float]:
        """The parameters. NaN marks one that the data cannot identify; it counts as 0."""
        return dict(summary)

    def estimate(self, data: VarianceData) -> Mapping[str, float]:
        return self.conclude(self.summarise(data), data.names)

    def variance(self, params: Array, data: VarianceData) -> Array:
        raise NotImplementedError

    def n_free_params(self, params: Mapping[str, float]) -> int:
        """How many parameters were estimated, apart from the overall scale."""
        return int(np.isfinite([*params.values()]).sum()) - (INTERCEPT in params)

    def rescale(self, params: Array, factor: float) -> Array:
        """Parameters that give `factor` times the variance, if the model has them."""
        return params

    def log_gradient(self, params: Array, data: VarianceData) -> Any:
        """The n×p derivative of log variance: by differences, with steps that suit the units."""
        columns = []
        for direction in np.eye(len(params)):
            step = 1e-5 * abs(params @ direction) or 1e-5
            for _ in range(30):
                up, down = (self.variance(params + s * direction, data) for s in (step, -step))
                change = np.log(up / down)
                size = float(np.abs(change).max())
                if 1e-6 < size < 1e-4:
                    break
                step *= 1e-3 if not np.isfinite(size) else 1e-5 / max(size, 1e-12)
            else:
                change = np.zeros_like(change)
            columns.append(change / (2 * step))
        return np.array(columns).T
