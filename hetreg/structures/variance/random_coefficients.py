"""The variance that random coefficients give: a quadratic form in the covariates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design_info import INTERCEPT
from hetreg.errors import HetregError
from hetreg.limits import check_columns
from hetreg.linalg.blocks import norms
from hetreg.linalg.products import pair_count, pair_products
from hetreg.linalg.r_factor import RFactor
from hetreg.structures.variance.base import VarianceData
from hetreg.structures.variance.regression import VarianceRegression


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
    has_redundant_columns: ClassVar[bool] = True  # a dummy is its own square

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

    def conclude(self, summary: RFactor, names: tuple[str, ...]) -> Mapping[str, float]:
        levels = slice(len(names))
        spread = norms(summary.r[1:, levels]) / np.sqrt(summary.n)
        centre = np.abs(summary.shift[levels])
        for at in np.flatnonzero((spread < 1e-4 * centre) & (spread > 1e-14 * centre)):
            raise HetregError(
                f"{names[at]} is so far from 0, for its spread, that {self.label} cannot square it "
                f"accurately. Centre it, as in RandomCoefficients('~ center({names[at]})')."
            )
        return super().conclude(summary, names)
