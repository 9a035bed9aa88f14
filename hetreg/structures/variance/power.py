"""A variance that is a power of one covariate, or of the mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, set_fields
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import HetregError
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms, bind_single
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.r_factor import RFactor
from hetreg.structures.variance.base import VarianceData
from hetreg.structures.variance.regression import VarianceRegression


@dataclass(frozen=True, eq=False)
class PowerVariance(VarianceRegression):
    """Var(e) ∝ |v|^power, from the regression of log e² on log |v|.

    Parameters
    ----------
    covariate
        v, as any per-row argument; by default, the fitted mean.
    power
        A known power. ``power=2`` makes the variance proportional to v².

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance=hr.PowerVariance(power=2))
    >>> float(m.variance_params["power"])
    2.0
    """

    covariate: Any = None
    power: float | None = None
    is_log_linear: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.power is not None:
            set_fields(self, power=check_between(self.power, "power"))

    @property
    def label(self) -> str:
        named = self.covariate if isinstance(self.covariate, str) else "covariate"
        return f"PowerVariance({'the fitted mean' if self.covariate is None else named})"

    @property
    def is_known(self) -> bool:
        return self.power is not None and self.covariate is not None

    @property
    def fixed_names(self) -> tuple[str, ...]:
        return () if self.power is None else ("power",)

    def covariates(self, scope: Scope, response: Variable) -> Terms | None:
        if self.covariate is None:
            return None
        return bind_single(self.covariate, MatrixRole.VARIANCE_COVARIATE, scope, "numbers")

    def regressors(self, data: VarianceData) -> Array:
        size = np.abs(data.fitted if self.covariate is None else data.z[:, 0])
        # A fitted mean that should be 0 comes out as rounding error.
        zero = size <= (1e-13 * size.max() if self.covariate is None else 0)
        if zero.any():
            raise HetregError(
                f"{self.label} is 0 on {data.rows.name(zero)}, which makes the variance 0 or "
                "infinite. Use a covariate that is never 0, or ExpVariance."
            )
        return np.array([intercept_column(len(size)), np.log(size)][self.power is not None :])

    def names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        return [INTERCEPT, "power"][self.power is not None :]

    def conclude(self, summary: RFactor, names: tuple[str, ...]) -> Mapping[str, float]:
        return super().conclude(summary, names) if self.power is None else {"power": self.power}

    def log_gradient(self, params: Array, data: VarianceData) -> Array:
        return super().log_gradient(params, data) * (self.power is None)

    def rescale(self, params: Array, factor: float) -> Array:
        return super().rescale(params, factor) if self.power is None else params
