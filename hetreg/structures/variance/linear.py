"""A variance that is linear in the covariates: v_i = z_i'δ.

Nothing in δ keeps the variances above 0, so the fit checks them. The gradient is
∂ log v_i / ∂δ = z_i / v_i. The moment estimate, from which a likelihood search also starts, is the
least squares of e² on z. regression.py computes all of these.
"""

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
