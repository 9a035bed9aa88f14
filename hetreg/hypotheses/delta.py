"""The delta method: inference on a nonlinear function g(β) of the coefficients.

With b the k estimates and V their covariance, g(b) has about the variance ∇g'·V·∇g, where the
gradient is taken at b. A bootstrap that infers from its quantiles uses g of each replicate instead.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit
from hetreg.inference.algebra import CoefficientFunction, parse_equations
from hetreg.inference.coefficients import estimates_with_intervals, tidy_frame
from hetreg.result import Fit, Vcov

# A derivative is Im g(b + ih)/h. That takes no difference, so the step h can be so small, relative
# to the coefficient, that its own error is far below rounding.
_COMPLEX_STEP = 1e-20


def delta_method(
    m: Fit, expression: str, vcov: Vcov | None = None, alpha: float = 0.05
) -> pd.DataFrame:
    """A tidy row for g(β), with variance ∇g' V ∇g.

    Parameters
    ----------
    expression
        Terms and numbers joined by ``+ - * / ^``, and the functions ``exp``, ``expm1``, ``log``,
        ``log2``, ``log10``, ``sqrt``, ``abs``, ``sin``, ``cos`` and ``tanh``.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df)
    >>> hr.delta_method(m, "-Intercept / x", vcov="HC3")["term"].item()
    '-Intercept / x'
    """
    solution, covariance = unpack_fit(m, vcov)
    g = _read_function(expression, solution)

    # g takes a column for each point at which it is evaluated.
    params = solution.ls.params
    steps = _COMPLEX_STEP * np.where(params == 0, 1.0, np.abs(params))
    value = g(params[:, None])
    gradient = g.gradients(params[:, None], steps)
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise HetregError(f"{short_repr(expression)} is not finite at the estimated coefficients.")
    if not gradient.any():
        raise HetregError(f"{short_repr(expression)} does not change with the coefficients.")

    # These have a leading axis for the quantities estimated, of which there is one.
    replicate_values = None
    replicate_gradients = None
    replicates = covariance.replicates
    if replicates is not None and replicates.uses_quantiles:
        replicate_values = _values_in_replicates(g, replicates.draws, expression)[None]
        if replicates.inference == "studentized":
            # Each t needs a standard error: first the fit's own, and then each replicate's.
            points = np.vstack([params, replicates.draws]).T
            replicate_gradients = g.gradients(points, steps)[None]

    row = estimates_with_intervals(
        covariance, value, gradient, alpha, replicate_values, replicate_gradients
    )
    return tidy_frame((expression,), row)


def _read_function(expression: object, solution: Solution) -> CoefficientFunction:
    if isinstance(expression, str):
        # Commas part the equations, and equals signs part the sides of each.
        equations = parse_equations(expression, solution, "expression")
        if len(equations) == 1 and len(equations[0]) == 1:
            return equations[0][0]

    raise HetregError(
        f"Give one expression with no '=', as 'x1 / x2'; got {short_repr(expression)}."
    )


def _values_in_replicates(g: CoefficientFunction, draws: Array, expression: str) -> Array:
    """g of each row of `draws`, which is (n_reps, k), with a warning if some have no value."""
    values = g(draws.T)

    # The bootstrap has already reported the replicates that lack a coefficient.
    has_all_coefficients = np.isfinite(draws).all(axis=1)
    n_undefined = np.count_nonzero(has_all_coefficients & ~np.isfinite(values))
    if n_undefined:
        warn(
            "failed-replicates",
            f"{short_repr(expression)} has no value in {n_undefined:,} of {len(values):,} "
            "replicates. The interval and p-value leave those out, and so overstate what is known.",
        )
    return values
