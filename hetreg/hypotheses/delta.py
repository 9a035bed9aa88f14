"""Nonlinear functions of the coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hetreg.cautions import warn
from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.inference.algebra import read
from hetreg.inference.coefficients import estimates, tidy_frame
from hetreg.result import Fit, unpack_fit


def delta_method(m: Fit, expression: str, vcov: Any = None, alpha: float = 0.05) -> pd.DataFrame:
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
    found = read(expression, solution, "expression") if isinstance(expression, str) else []
    if [len(sides) for sides in found] != [1]:
        raise HetregError(
            f"Give one expression with no '=', as 'x1 / x2'; got {short_repr(expression)}."
        )
    function, params = found[0][0], solution.ls.params
    value = function(params[:, None])
    steps = 1e-20 * np.where(params == 0, 1.0, np.abs(params))
    gradient = function.gradients(params[:, None], steps)
    if not (np.isfinite(value).all() and np.isfinite(gradient).all()):
        raise HetregError(f"{short_repr(expression)} is not finite at the estimated coefficients.")
    if not gradient.any():
        raise HetregError(f"{short_repr(expression)} does not change with the coefficients.")
    draws = slopes = None
    if (replicates := covariance.replicates) and replicates.inference != "t":
        draws = function(replicates.draws.T)[None]
        if lost := np.sum(~np.isfinite(draws[0]) & np.isfinite(replicates.draws).all(axis=1)):
            warn(
                "failed-replicates",
                f"{short_repr(expression)} has no value in {lost:,} of {draws.size:,} replicates. The "
                "interval and p-value leave those out, and so overstate what is known.",
            )
        if replicates.inference == "studentized":
            slopes = function.gradients(np.vstack([params, replicates.draws]).T, steps)[None]
    return tidy_frame((expression,), estimates(covariance, value, gradient, alpha, draws, slopes))
