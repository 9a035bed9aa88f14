"""A variance model of the user's own: the protocol, and its adapter to the built-in form.

The user gives the variance function and a moment estimate of its parameters. A likelihood search
starts from that estimate, and finds its gradient by differences.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Protocol, cast

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import real_array, short_repr
from hetreg.errors import HetregError
from hetreg.structures.variance.base import Variance, VarianceData

# `formula` is not among these, because a model without one takes the fit's own regressors.
_REQUIRED_METHODS = ("estimate", "variance")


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
    """Gives a user's `VarianceModel` the defaults of a `Variance`, and checks what it returns."""

    def __init__(self, model: object) -> None:
        is_class = isinstance(model, type)
        if is_class or not all(hasattr(model, name) for name in _REQUIRED_METHODS):
            raise HetregError(
                "variance must be a formula such as '~ z', or a variance model such as "
                f"PowerVariance(); got {short_repr(model)}. For known variances v, pass "
                "weights=1/v with scale=1, or variance=AdditiveVariance(v) to add an unknown part."
            )

        self.model = cast(VarianceModel, model)
        self.formula = getattr(model, "formula", None)

    @property
    def label(self) -> str:
        return f"{type(self.model).__name__}({self.formula or 'the regressors'})"

    def variance(self, params: Array, data: VarianceData) -> Array:
        returned = self.model.variance(params, data)
        variances = real_array(returned, f"What {self.label}.variance returns")
        if variances.shape != (data.rows.n,):
            raise HetregError(
                f"{self.label}.variance must return one value for each of {data.rows.n:,} rows; "
                f"got shape {variances.shape}."
            )
        return variances

    def summarise(self, data: VarianceData) -> Mapping[str, float]:
        """The user's estimate, which is its own summary. It may be a dict or a Series."""
        returned = self.model.estimate(data)
        if not hasattr(returned, "items"):
            raise HetregError(f"{self.label}.estimate must return a dict from names to numbers.")
        params = dict(returned.items())

        values = real_array(list(params.values()), f"What {self.label}.estimate returns")
        if values.ndim != 1 or not np.isfinite(values).all():
            raise HetregError(
                f"{self.label}.estimate must give finite numbers; got {short_repr(params)}."
            )
        return {str(name): value for name, value in zip(params, values, strict=True)}
