"""A variance whose log is linear in the covariates: v_i = exp(z_i'γ).

Any real γ is valid, and ∂ log v_i / ∂γ = z_i. The moment estimate, from which a likelihood search
also starts, is the least squares of log e² on z. regression.py computes all of these.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.structures.variance.regression import VarianceRegression


@dataclass(frozen=True)
class ExpVariance(VarianceRegression):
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
    is_log_linear: ClassVar[bool] = True

    def covariates(self, scope: Scope, response: Variable) -> Terms | None:
        """The terms of the formula, with an intercept even if it says ``0 +``."""
        terms = super().covariates(scope, response)
        if terms is None:
            return None

        # The intercept is log σ². Without it the estimate would depend on the units of y.
        return replace(terms, intercept=True)
