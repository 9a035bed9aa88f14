"""The variance that random coefficients give: a quadratic form in the covariates.

If each row's coefficients are drawn around β with the covariance Σ, then

    Var(e_i) = x_i'Σx_i = Σ_{j≤l} δ_jl·x_ij·x_il,    with δ_jj = Σ_jj and δ_jl = 2·Σ_jl.

That is linear in the products x_j·x_l. If x has an intercept, those include 1 and x itself. The
moment estimate, from which a likelihood search also starts, is the least squares of e² on the
products. regression.py computes the variances, their gradient and that estimate from them. Nothing
keeps Σ positive definite, so the fit checks that each variance is above 0.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import HetregError
from hetreg.limits import check_columns
from hetreg.linalg.norms import norms
from hetreg.linalg.products import pair_count, pair_products
from hetreg.linalg.r_factor import RFactor
from hetreg.structures.variance.base import VarianceData
from hetreg.structures.variance.regression import VarianceRegression

# The curvature in x² is (sd/mean)² of its size. Below this sd/mean, half its digits are rounding.
_SMALLEST_RELATIVE_SD = 1e-4

# Below this sd/mean a covariate is constant to rounding, and is dropped as collinear instead.
_CONSTANT_RELATIVE_SD = 1e-14


@dataclass(frozen=True)
class RandomCoefficients(VarianceRegression):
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
    transforms_covariates: ClassVar[bool] = True
    has_redundant_columns: ClassVar[bool] = True  # a dummy is its own square

    def regressors(self, data: VarianceData) -> Array:
        """The products x_j·x_l for j ≤ l, as (n_products, n), with l running fastest."""
        check_columns(pair_count(len(data.names)), data.rows.n, self.label, "Name fewer variables.")
        return pair_products(data.z.T)

    def param_names(self, covariates: tuple[str, ...]) -> Sequence[str]:
        pairs = combinations_with_replacement(covariates, 2)
        return [_product_name(first, second) for first, second in pairs]

    def params_from_summary(self, summary: RFactor, names: tuple[str, ...]) -> Mapping[str, float]:
        """The coefficients of the regression of e² on the products."""
        self._check_can_square(summary, names)
        return super().params_from_summary(summary, names)

    def _check_can_square(self, summary: RFactor, names: tuple[str, ...]) -> None:
        """Refuse a covariate that lies so far from 0 that its square is almost linear in it.

        With an intercept, the first products are the covariates themselves. The factor's shift is
        then near their means, and below its first row it holds their variation about the means.
        Without an intercept the shift is 0, and nothing is refused.
        """
        n_covariates = len(names)
        sds = norms(summary.r[1:, :n_covariates]) / np.sqrt(summary.n)
        abs_means = np.abs(summary.shift[:n_covariates])

        is_far_from_zero = sds < _SMALLEST_RELATIVE_SD * abs_means
        varies = sds > _CONSTANT_RELATIVE_SD * abs_means
        inaccurate = np.flatnonzero(is_far_from_zero & varies)
        if len(inaccurate) > 0:
            name = names[inaccurate[0]]
            raise HetregError(
                f"{name} is so far from 0, for its spread, that {self.label} cannot square it "
                f"accurately. Centre it, as in RandomCoefficients('~ center({name})')."
            )


def _product_name(first: str, second: str) -> str:
    if first == INTERCEPT:
        return second
    if first == second:
        return f"{first}^2"

    # "*" and not ":", which could repeat the name of an interaction among the regressors.
    return f"{first} * {second}"
