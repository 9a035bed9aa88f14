"""The one search for the maximum of the likelihood."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.information import Optimum
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega
from hetreg.estimators.profile_likelihood import ProfileLikelihood
from hetreg.estimators.reparametrization import chart_at, held
from hetreg.estimators.solution import Solution, has_converged, least_squares
from hetreg.limits import MAX_LIKELIHOOD_PARAMS, check_count
from hetreg.linalg.blocks import norms
from hetreg.progress import Progress

_WALL = 1e3
_LEVEL = 1e-6


@dataclass(frozen=True, eq=False)
class Maximum:
    solution: Solution
    n_iter: int
    trouble: str | None
    """Why it did not converge, if it did not."""
    peak: Optimum
    has_level: bool
    """Whether the variance model has a scale of its own, which σ² repeats."""


def maximise(
    design: Design,
    weighting: ParametricOmega,
    *,
    free: Mask,
    estimate_rho: bool,
    restricted: bool,
    max_iter: int,
    tol: float,
) -> Maximum:
    """Search from the moment estimates in `weighting`, moving the `free` variance parameters.

    Each round runs BFGS in coordinates fitted to its starting point, with the mean that a
    variance may depend on held fixed. Rounds repeat until that point needs no move.
    """
    check_count(
        len(free),
        MAX_LIKELIHOOD_PARAMS,
        "The number of variance parameters for ML or REML",
        "Use fewer, or method='iterated' or 'twostep', which have no such limit.",
    )
    rho_free, n_iter = NO_PARAMS, 0
    trouble: str | None = None
    with np.errstate(all="ignore"), Progress("REML" if restricted else "ML", " fits") as progress:
        surface = ProfileLikelihood(design, weighting, held(len(free)), restricted, progress)
        if estimate_rho and weighting.correlation:
            starts = weighting.correlation.starting_points(
                weighting.standardized(design), weighting.previous_fit.k
            )
            starts = sorted(starts, key=surface.value)[: weighting.correlation.n_searches]
            if len(starts) > 1:
                starts = [_climb(surface, start, max_iter, tol)[0] for start in starts]
            rho_free = min(starts, key=surface.value)
        while True:
            if weighting.variance_model:
                chart = chart_at(design, weighting, free)
                surface = ProfileLikelihood(design, weighting, chart, restricted, progress)
            point, slope, steps = _climb(surface, rho_free, max_iter - n_iter, tol)
            solution, n_iter = surface.solve(point), n_iter + steps
            rho_free = point[surface.chart.size :]
            weighting = replace(surface.at(point), previous_fit=solution.ls)
            if trouble := _edge(surface, point):
                break
            if slope <= max(100 * tol, _LEVEL):
                if _is_self_consistent(weighting, solution, surface.start, tol):
                    break
                n_iter += steps == 0
            elif steps == 0:
                trouble = (
                    "The search stopped where the likelihood still slopes; it may be unbounded, as "
                    "when a variance runs to 0. Try a simpler model, or method='twostep'"
                )
                break
            if n_iter >= max_iter:
                trouble = f"The likelihood was still rising after {n_iter} steps. Raise max_iter"
                break
        weighting = surface.at(point)
        if weighting.variance_model:
            gamma = weighting.variance_model.rescale(weighting.gamma, solution.scale)
            weighting = replace(weighting, gamma=gamma)
    if weighting.variance_model:
        solution = least_squares(design, weighting)
    peak = Optimum(design, weighting, free, rho_free, restricted)
    return Maximum(solution, max(n_iter, 1), trouble, peak, bool(surface.chart.level.any()))


def _climb(
    surface: ProfileLikelihood, rho_free: Array, max_iter: int, tol: float
) -> tuple[Array, float, int]:
    """One run of BFGS: where it ends, the slope that is left, and the steps that it took."""
    from scipy.optimize import minimize

    start = np.append(np.zeros(surface.chart.size), rho_free)
    if not math.isfinite(surface.value(start)):
        surface.regression(start)  # an invalid start is an error for the user, not a wall
    if not len(start):
        return start, 0.0, 0
    origin, units = surface.value(start), surface.units(start)

    def objective(move: Array) -> tuple[float, Array]:
        value = surface.value(point := start + units * move)
        if math.isfinite(value) and np.isfinite(gradient := surface.gradient(point, units)).all():
            return value - origin, gradient
        return _WALL, np.ones(len(move))  # a line search cannot work with infinity

    options = {"gtol": max(tol, _LEVEL), "maxiter": max_iter}
    found = minimize(objective, 0 * start, jac=True, method="BFGS", options=options)
    move, gradient = found.x, found.jac
    # Nearer the top, values differ by rounding alone, but gradients still point the way.
    for _ in range(5 * found.success):
        if np.abs(gradient).max() <= tol:
            break
        trial = move - found.hess_inv @ gradient
        if not norms(renewed := objective(trial)[1]) < norms(gradient):
            break
        move, gradient = trial, renewed
    return start + units * move, float(np.abs(gradient).max()), int(found.nit)


def _edge(surface: ProfileLikelihood, point: Array) -> str | None:
    """What it means, if a parameter of the correlation runs off where that is not fine."""
    if process := surface.start.correlation:
        for index, free in enumerate(point[surface.chart.size :]):
            if (cause := process.edge_message(index, bool(free > 0))) and surface.runs_off(
                point, index
            ):
                if process.refuses_edge:
                    raise HetregError(f"{cause}.")
                return cause
    return None


def _is_self_consistent(
    renewed: ParametricOmega, solution: Solution, old: ParametricOmega, tol: float
) -> bool:
    """Whether the variances are the same under the new mean, or else the mean has settled."""
    part = solution.all_rows("a likelihood")
    used = part.whitening.weights
    if used is None or np.array_equal(used, np.asarray(renewed.weights(part.design))):
        return True
    return has_converged(solution.ls, old.previous_fit, solution.ls.resid_norm, tol)
