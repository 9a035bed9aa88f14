"""Whether two fits stand on one footing, so that their statistics can be compared."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Estimator, Solution
from hetreg.linalg.blocks import norms


def same_omega(first: Solution, second: Solution) -> bool:
    """Up to scale. Fits of different rows, or on Dask, are judged by how they were asked for."""
    if first is second or first.estimator is second.estimator is Estimator.OLS:
        return True
    if first.in_memory and second.in_memory and first.ls.n == second.ls.n:
        return np.allclose(_probe(first.in_memory), _probe(second.in_memory), rtol=1e-8, atol=1e-12)
    return _known(first) is not None and _known(first) == _known(second)


def _probe(part: FittedRows) -> Array:
    """Whitening one vector shows whether two Ω differ."""
    values = part.whitening.columns([np.cos(np.arange(part.ls.n)) + 2], False).dense()[0]
    return np.asarray(values / norms(values))


def _known(solution: Solution) -> object:
    found, weights = solution.estimation, solution.source.spec.weights
    told = (
        found.estimator,
        found.variance_params,
        found.correlation_params,
        weights and weights.label,
    )
    return None if solution.estimator.estimates_weights else told


def check_likelihoods(solutions: Sequence[Solution]) -> None:
    """Warn if the likelihoods of these fits do not rank them."""
    fits = [
        solution
        for solution in dict.fromkeys(solutions)
        if solution.estimator is not Estimator.IRLS
    ]
    if len(fits) < 2:
        return
    methods = {solution.estimation.method or "ml" for solution in fits}
    causes = []
    if len({(s.source.spec.response.label, s.ls.n) for s in fits}) > 1:
        causes.append("the fits have different responses or rows")
    if "reml" in methods and len(methods) > 1:
        causes.append("some are REML and some are not, so the units of y decide which wins")
    elif methods == {"reml"} and len({*map(_regressors, fits)}) > 1:
        causes.append("they are REML, with different regressors")
    if methods - {"ml", "reml"}:
        causes.append("a two-step or iterated fit does not reach its maximum")
    if causes:
        warn(
            "incomparable-likelihoods",
            f"These likelihoods, and so AIC and BIC, cannot be compared: {'; '.join(causes)}. Fit "
            "the same rows and response, with method='ml' wherever a structure is estimated.",
        )


def _regressors(solution: Solution) -> frozenset[str]:
    return frozenset([*solution.names, *(f"| {effect.name}" for effect in solution.effects)])
