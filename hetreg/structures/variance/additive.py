"""A known variance for each row, plus one that is unknown: Var(e_i) = v_i + τ².

Unlike the other variance models, it gives the variances themselves and leaves no scale to estimate.
It has an estimator of its own, in `estimators/additive.py`.
"""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.formula.arguments import bind_argument
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.options import PerRow
from hetreg.structures.variance.base import Variance, VarianceData


@dataclass(frozen=True, eq=False)
class AdditiveVariance(Variance):
    """Var(e) = v + τ², with v known: a random-effects meta-regression, or intrinsic scatter.

    Its one parameter is ``tau2``, which may be exactly 0. The scale is 1, so classical intervals
    are on the normal. With few rows, use ``vcov="knapp-hartung"``.

    In `fit`, ``method`` is ``"reml"`` by default, or ``"ml"``. ``"twostep"`` is the estimator of
    DerSimonian and Laird (1986), and ``"iterated"`` that of Paule and Mandel (1982).

    Parameters
    ----------
    known
        v, each row's sampling variance, which must be above 0: a column name, an expression such
        as ``"se^2"``, a Series or an array. In a prediction interval, a new row with v = 0 stands
        for a true effect.

    Examples
    --------
    >>> import hetreg as hr
    >>> studies = {"effect": [0.1, 0.9, 0.4, -0.2, 0.6], "se": [0.2, 0.3, 0.1, 0.2, 0.25]}
    >>> m = hr.fit("effect ~ 1", data=studies, variance=hr.AdditiveVariance("se^2"))
    >>> round(float(m.variance_params["tau2"]), 3)
    0.11
    """

    known: PerRow
    may_be_zero: ClassVar[bool] = True

    def __post_init__(self) -> None:
        is_formula = isinstance(self.known, str) and self.known.lstrip().startswith("~")
        if self.known is None or isinstance(self.known, Real) or is_formula:
            raise HetregError(
                "AdditiveVariance takes each row's known variance, as a column, an expression or "
                f"an array, as in AdditiveVariance('se^2'); got {short_repr(self.known)}."
            )

    @property
    def label(self) -> str:
        known = self.known if isinstance(self.known, str) else "as supplied"
        return f"AdditiveVariance({known})"

    def covariates(self, scope: Scope, response: Variable) -> Terms:
        variables = (bind_argument(self.known, "known variance", scope),)
        role = MatrixRole.VARIANCE_COVARIATE
        return Terms(role, variables, terms=((0,),), intercept=False, form="numbers")

    def variance(self, params: Array, data: VarianceData) -> Array:
        """v + τ². The estimator has checked the fitted rows, so only a new row's v can be wrong."""
        known = np.asarray(data.matrix.columns[0], dtype=float)
        if known.min() < 0:
            raise HetregError(
                f"The known variance is negative on new {data.rows.describe(known < 0)}. Give the "
                "square of each row's standard error, or 0 to predict its true effect."
            )

        (tau2,) = params
        return np.asarray(known + tau2)
