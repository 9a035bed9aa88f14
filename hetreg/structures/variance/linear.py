"""A variance that is linear in the covariates."""

from __future__ import annotations

from dataclasses import dataclass

from hetreg.structures.variance.regression import VarianceRegression


@dataclass(frozen=True)
class LinearVariance(VarianceRegression):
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
