"""Variance models that are estimated by regressing e² or log e² on covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import between, settle
from hetreg.data.dataset import DataTable
from hetreg.design.recipe import INTERCEPT
from hetreg.errors import HetregError
from hetreg.formula.binding import Variable
from hetreg.formula.terms import Terms, bind_single
from hetreg.limits import check_columns
from hetreg.linalg.blocks import Columns, norms, ones
from hetreg.linalg.lstsq import solve
from hetreg.linalg.products import pair_count, pair_products
from hetreg.linalg.triangle import Triangle, triangle
from hetreg.structures.variance.base import Variance, VarianceData


class _Regression(Variance):
    """Var(e) is z'δ, or exp(z'γ) where `logged`."""

    additive: ClassVar[bool] = True
    logged: ClassVar[bool] = False

    def regressors(self, data: VarianceData) -> Array:
        """p×n."""
        return data.z.T

    def names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        return covariates

    def summarise(self, data: VarianceData) -> Triangle:
        squares = data.resid**2
        if self.logged:
            squares = np.log(np.maximum(squares, 1e-16 * data.mean_square))
        intercept = self.names(data.names)[0] == INTERCEPT
        return triangle(Columns.of([*self.regressors(data), squares], intercept))

    def conclude(self, summary: Triangle, names: tuple[str, ...]) -> Mapping[str, float]:
        found = solve(summary)
        if found.df_resid < 1:
            raise HetregError(
                f"{self.label} has as many parameters as there are rows ({found.n}). Use fewer "
                "covariates."
            )
        return dict(zip(self.names(names), found.expand(found.params), strict=True))

    def variance(self, params: Array, data: VarianceData) -> Array:
        # About one row, so that the rounding from a large offset in z is the same for all.
        z = self.regressors(data)
        index: Array = params @ (z - z[:, :1]) + params @ z[:, 0]
        return np.exp(index) if self.logged else index

    def log_gradient(self, params: Array, data: VarianceData) -> Array:
        z = self.regressors(data)
        return (z if self.logged else z / (params @ z)).T

    def free(self, params: Mapping[str, float]) -> int:
        return int(np.isfinite([*params.values()]).sum()) - 1

    def rescale(self, params: Array, factor: float) -> Array:
        if self.logged:
            return np.append(params[0] + np.log(factor), params[1:])
        return params * factor


@dataclass(frozen=True)
class ExpVariance(_Regression):
    """Var(e) ∝ exp(z'γ), from the regression of log e² on z. ``variance="~ z"`` means this.

    Parameters
    ----------
    formula
        The covariates; by default, the fit's own regressors. There is always an intercept.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance=hr.ExpVariance("~ log(x)"))
    >>> list(m.variance_params.index)
    ['Intercept', 'log(x)']
    """

    formula: str | None = None
    logged: ClassVar[bool] = True

    def covariates(self, table: DataTable, response: Variable) -> Terms | None:
        terms = super().covariates(table, response)
        # The intercept is log σ². Without it the estimate would depend on the units of y.
        return terms and replace(terms, intercept=True)


@dataclass(frozen=True)
class LinearVariance(_Regression):
    """Var(e) ∝ z'δ, from the regression of e² on z. A fitted variance ≤ 0 is an error.

    Parameters
    ----------
    formula
        The covariates; by default, the fit's own regressors.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, variance=hr.LinearVariance("~ 0 + x")).converged
    True
    """

    formula: str | None = None


@dataclass(frozen=True)
class RandomCoefficients(_Regression):
    """Var(e) ∝ x'Σx, from the regression of e² on levels, squares and cross-products.

    Parameters
    ----------
    formula
        The variables whose coefficients are random; by default, the fit's own regressors.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance=hr.RandomCoefficients())
    >>> list(m.variance_params.index)
    ['Intercept', 'x', 'x^2']
    """

    formula: str | None = None
    redundant: ClassVar[bool] = True  # a dummy is its own square

    def regressors(self, data: VarianceData) -> Array:
        check_columns(pair_count(len(data.names)), data.rows.n, self.label, "Name fewer variables.")
        return pair_products(data.z.T)

    def names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        # "*" and not ":", which could repeat the name of an interaction among the regressors.
        return [
            b if a == INTERCEPT else f"{a}^2" if a == b else f"{a} * {b}"
            for at, a in enumerate(covariates)
            for b in covariates[at:]
        ]

    def conclude(self, summary: Triangle, names: tuple[str, ...]) -> Mapping[str, float]:
        levels = slice(len(names))
        spread = norms(summary.r[1:, levels]) / np.sqrt(summary.n)
        centre = np.abs(summary.shift[levels])
        for at in np.flatnonzero((spread < 1e-4 * centre) & (spread > 1e-14 * centre)):
            raise HetregError(
                f"{names[at]} is so far from 0, for its spread, that {self.label} cannot square it "
                f"accurately. Centre it, as in RandomCoefficients('~ center({names[at]})')."
            )
        return super().conclude(summary, names)


@dataclass(frozen=True, eq=False)
class PowerVariance(_Regression):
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
    logged: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.power is not None:
            settle(self, power=between(self.power, "power"))

    @property
    def label(self) -> str:
        named = self.covariate if isinstance(self.covariate, str) else "covariate"
        return f"PowerVariance({'the fitted mean' if self.covariate is None else named})"

    @property
    def is_known(self) -> bool:
        return self.power is not None and self.covariate is not None

    def covariates(self, table: DataTable, response: Variable) -> Terms | None:
        if self.covariate is None:
            return None
        return bind_single(self.covariate, "variance covariate", table, "numbers")

    def regressors(self, data: VarianceData) -> Array:
        size = np.abs(data.fitted if self.covariate is None else data.z[:, 0])
        # A fitted mean that should be 0 comes out as rounding error.
        zero = size <= (1e-13 * size.max() if self.covariate is None else 0)
        if zero.any():
            raise HetregError(
                f"{self.label} is 0 on {data.rows.name(zero)}, which makes the variance 0 or "
                "infinite. Use a covariate that is never 0, or ExpVariance."
            )
        return np.array([ones(len(size)), np.log(size)][self.power is not None :])

    def names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        return [INTERCEPT, "power"][self.power is not None :]

    def conclude(self, summary: Triangle, names: tuple[str, ...]) -> Mapping[str, float]:
        return super().conclude(summary, names) if self.power is None else {"power": self.power}

    def log_gradient(self, params: Array, data: VarianceData) -> Array:
        return super().log_gradient(params, data) * (self.power is None)

    def rescale(self, params: Array, factor: float) -> Array:
        return super().rescale(params, factor) if self.power is None else params
