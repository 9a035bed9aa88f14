"""A variance model of the user's own."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import real_array, short_repr
from hetreg.errors import HetregError
from hetreg.structures.variance.base import Variance, VarianceData


class VarianceModel(Protocol):
    """What ``variance=`` needs from a model of your own. Every `method` then works with it.

    Examples
    --------
    The standard deviation, not the variance, is linear in z:

    >>> import numpy as np
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> class LinearSD:
    ...     formula = "~ x"
    ...     def estimate(self, data):
    ...         delta = np.linalg.lstsq(data.z, abs(data.resid), rcond=None)[0]
    ...         return dict(zip(data.names, delta))
    ...     def variance(self, params, data):
    ...         return (data.z @ params) ** 2
    >>> list(hr.fit("y ~ x", data=df, variance=LinearSD()).variance_params.index)
    ['Intercept', 'x']
    """

    @property
    def formula(self) -> str | None:
        """The covariates, as ``"~ z"``; None for the fit's own regressors."""

    def estimate(self, data: VarianceData) -> Mapping[str, float]:
        """The parameters, by name, from ``data.resid``."""

    def variance(self, params: Array, data: VarianceData) -> Array:
        """Each row's variance, up to a common factor."""


class UsersVariance(Variance):
    """Gives a user's `VarianceModel` the defaults, and checks what it returns."""

    def __init__(self, model: Any) -> None:
        if isinstance(model, type) or not all(hasattr(model, m) for m in ("estimate", "variance")):
            raise HetregError(
                "variance must be a formula such as '~ z', or a variance model such as "
                f"PowerVariance(); got {short_repr(model)}. For known variances v, pass weights=1/v."
            )
        self.model, self.formula = model, getattr(model, "formula", None)

    @property
    def label(self) -> str:
        return f"{type(self.model).__name__}({self.formula or 'the regressors'})"

    def summarise(self, data: VarianceData) -> Mapping[str, float]:
        params = self.model.estimate(data)
        if not hasattr(params, "items"):
            raise HetregError(f"{self.label}.estimate must return a dict from names to numbers.")
        params = dict(params.items())
        values = real_array([*params.values()], f"What {self.label}.estimate returns")
        if values.ndim != 1 or not np.isfinite(values).all():
            raise HetregError(
                f"{self.label}.estimate must give finite numbers; got {short_repr(params)}."
            )
        return dict(zip(map(str, params), values, strict=True))

    def variance(self, params: Array, data: VarianceData) -> Array:
        values = real_array(
            self.model.variance(params, data), f"What {self.label}.variance returns"
        )
        if values.shape != (data.rows.n,):
            raise HetregError(
                f"{self.label}.variance must return one value for each of {data.rows.n:,} rows; "
                f"got shape {values.shape}."
            )
        return values
