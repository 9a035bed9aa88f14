"""The search for the maximum of the likelihood, for any variance model and correlation.

Ω has parameters γ for the variances and ρ for the correlation. The search minimises the deviance
per row, −2ℓ/n, with β and σ² profiled out. A *point* of the search holds coordinates for the move
in γ, and then the correlation's *free values*: real numbers that its structure maps to a valid ρ.

The search goes in rounds. Each runs BFGS in coordinates that are fitted to its own start, and
holds fixed any mean that the variances depend on. Rounds repeat until the gradient is 0 and that
mean has stopped changing.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.exact_rows import ExactRows
from hetreg.estimators.information import Optimum
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega
from hetreg.estimators.profile_likelihood import ProfileLikelihood
from hetreg.estimators.reparametrization import holding_fixed, reparametrize
from hetreg.estimators.simpler import simpler_model
from hetreg.estimators.singular_visits import why_singular
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import has_converged, least_squares
from hetreg.limits import MAX_LIKELIHOOD_PARAMS, check_count
from hetreg.linalg.norms import norms
from hetreg.progress import Progress

# A line search cannot work with infinity. At an invalid point it is shown this rise in the
# deviance per row, which is far more than any step that it would accept.
_INVALID_DEVIANCE = 1e3

# BFGS is asked for no smaller a gradient than this. The curvature is about 1, so the deviance is
# then within about 1e-12 of its least, and a line search can hardly tell that from rounding.
_MIN_GRADIENT_TOL = 1e-6

# Rounding may stop a search short of `tol`. A gradient within this multiple of it counts as 0.
_GRADIENT_SLACK = 100

# Steps after BFGS converge fast or not at all, so a few are enough.
_MAX_POLISHING_STEPS = 5

_STILL_SLOPES = (
    "The search stopped where the likelihood still slopes; it may be unbounded, as when a variance "
    "runs to 0"
)


@dataclass(frozen=True, eq=False)
class SearchResult:
    solution: Solution
    """GLS at the best γ and ρ."""
    n_iter: int
    failure: str | None
    """Why the search did not converge. None if it did."""
    optimum: Optimum
    variance_has_scale: bool
    """Whether the variance model has a scale of its own, which σ² repeats."""


def maximise_likelihood(
    design: Design,
    omega: ParametricOmega,
    *,
    is_identified: Mask,
    estimate_rho: bool,
    restricted: bool,
    max_iter: int,
    tol: float,
    find_exact_rows: Callable[[Solution], ExactRows | None],
) -> SearchResult:
    """The ML estimate of Ω, or the REML estimate if `restricted`, and the GLS fit under it.

    Parameters
    ----------
    omega
        The start, which has the moment estimate of γ.
    is_identified : (p,)
        The elements of γ that may move.
    estimate_rho
        False if there is no correlation, or ρ stays at its value in `omega`.
    max_iter
        The limit on the steps of BFGS, over all the rounds together.
    find_exact_rows
        Finds the rows whose variance has run to 0, if any has.
    """
    check_count(
        len(is_identified),
        MAX_LIKELIHOOD_PARAMS,
        "The number of variance parameters for ML or REML",
        "Use fewer, or method='iterated' or 'twostep', which have no such limit.",
    )
    model = omega.variance_model

    with np.errstate(all="ignore"), Progress("REML" if restricted else "ML", " fits") as progress:
        fixed_gamma = holding_fixed(len(is_identified))
        likelihood = ProfileLikelihood(design, omega, fixed_gamma, restricted, progress)
        rho_free = _best_start(likelihood, max_iter, tol) if estimate_rho else NO_PARAMS

        n_iter = 0
        while True:
            if model is not None:
                coordinates = reparametrize(design, omega, is_identified)
                likelihood = ProfileLikelihood(design, omega, coordinates, restricted, progress)
            run = _run_bfgs(likelihood, rho_free, max_iter - n_iter, tol)
            n_iter += run.n_steps

            solution = likelihood.solve(run.point)
            rho_free = likelihood.rho_free(run.point)
            omega = replace(likelihood.omega_at(run.point), previous_fit=solution.ls)

            exact_rows = find_exact_rows(solution)
            if exact_rows is not None and not exact_rows.are_few:
                raise HetregError(f"{exact_rows.message}.")

            failure = _edge_failure(likelihood, run.point)
            if failure is not None:
                break
            if run.max_gradient <= max(_GRADIENT_SLACK * tol, _MIN_GRADIENT_TOL):
                if _is_self_consistent(solution, likelihood.start, omega, tol):
                    break
                if run.n_steps == 0:
                    n_iter += 1  # a round that only renews the mean must count towards the limit
            elif run.n_steps == 0:
                failure = why_singular(omega, design.y)
                if failure is None:
                    failure = f"{_STILL_SLOPES}. Try {simpler_model(omega)}"
                break
            if n_iter >= max_iter:
                failure = (
                    f"The likelihood was still rising after {n_iter} steps. Raise max_iter, or "
                    f"try {simpler_model(omega)}"
                )
                break

        if failure is not None and exact_rows is not None:
            failure = exact_rows.message

        omega = likelihood.omega_at(run.point)
        if model is not None:
            # The search left the overall scale alone. A model that has one now takes in σ².
            omega = replace(omega, gamma=model.rescale(omega.gamma, solution.scale))

    if model is not None:
        solution = least_squares(design, omega)
    return SearchResult(
        solution,
        n_iter=max(n_iter, 1),
        failure=failure,
        optimum=Optimum(design, omega, is_identified, rho_free, restricted),
        variance_has_scale=bool(likelihood.reparametrization.scale_direction.any()),
    )


def _best_start(likelihood: ProfileLikelihood, max_iter: int, tol: float) -> Array:
    """The free values to search from: the best that the correlation proposes, with γ held fixed.

    A structure whose likelihood may have several peaks asks for more than one to be followed to
    its top before they are compared.
    """
    omega = likelihood.start
    assert omega.correlation is not None

    starts = omega.correlation.starting_points(
        omega.standardized_resid(likelihood.design), omega.previous_fit.k
    )
    if len(starts) == 1:
        return starts[0]

    starts = sorted(starts, key=likelihood.deviance)[: omega.correlation.n_searches]
    if len(starts) > 1:
        starts = [_run_bfgs(likelihood, start, max_iter, tol).point for start in starts]
    return min(starts, key=likelihood.deviance)


class _BFGSRun(NamedTuple):
    point: Array
    """Where the run ended."""
    max_gradient: float
    """The largest absolute element of the gradient there, in natural units."""
    n_steps: int


def _run_bfgs(
    likelihood: ProfileLikelihood, rho_free: Array, max_iter: int, tol: float
) -> _BFGSRun:
    """Minimise the deviance from the likelihood's own γ and these free values.

    BFGS works on the move from the start, in units that make the curvature about 1.
    """
    from scipy.optimize import minimize

    start = likelihood.starting_point(rho_free)
    units = likelihood.natural_units(start)
    start_deviance = likelihood.deviance(start)
    if not math.isfinite(start_deviance):
        likelihood.regression(start)  # raises the error that tells the user what is invalid
    if len(start) == 0:
        return _BFGSRun(start, max_gradient=0.0, n_steps=0)

    def deviance_and_gradient(move: Array) -> tuple[float, Array]:
        point = start + units * move
        deviance = likelihood.deviance(point)
        if math.isfinite(deviance):
            gradient = likelihood.gradient(point, units)
            if np.isfinite(gradient).all():
                return deviance - start_deviance, gradient
        return _INVALID_DEVIANCE, np.ones(len(move))

    options = {"gtol": max(tol, _MIN_GRADIENT_TOL), "maxiter": max_iter}
    no_move = np.zeros(len(start))
    result = minimize(deviance_and_gradient, no_move, jac=True, method="BFGS", options=options)
    move, gradient = result.x, result.jac

    # Nearer the minimum, deviances differ by rounding alone, but gradients still point the way.
    # So take quasi-Newton steps with no line search, for as long as they shrink the gradient.
    if result.success:
        for _ in range(_MAX_POLISHING_STEPS):
            if np.abs(gradient).max() <= tol:
                break
            trial_move = move - result.hess_inv @ gradient
            _, trial_gradient = deviance_and_gradient(trial_move)
            if not norms(trial_gradient) < norms(gradient):
                break
            move, gradient = trial_move, trial_gradient

    return _BFGSRun(start + units * move, float(np.abs(gradient).max()), int(result.nit))


def _edge_failure(likelihood: ProfileLikelihood, point: Array) -> str | None:
    """The message for a correlation parameter that runs to an edge where it may not rest.

    None if there is no such parameter. Some structures make it an error.
    """
    correlation = likelihood.start.correlation
    if correlation is None:
        return None

    for index, free_value in enumerate(likelihood.rho_free(point)):
        message = correlation.edge_message(index, bool(free_value > 0))
        if message and likelihood.runs_to_edge(point, index):
            message = why_singular(likelihood.omega_at(point), likelihood.design.y) or message
            if correlation.refuses_edge:
                raise HetregError(f"{message}.")
            return message
    return None


def _is_self_consistent(
    solution: Solution, old_omega: ParametricOmega, new_omega: ParametricOmega, tol: float
) -> bool:
    """Whether the variances that gave `solution` are also those of its own fitted values.

    They are if they do not depend on the mean, or if the mean has stopped moving. `old_omega` has
    the mean that the round held fixed, and `new_omega` has that of `solution`.
    """
    rows = solution.all_rows(needed_by="a likelihood")
    weights = rows.whitening.weights
    if weights is None or np.array_equal(weights, np.asarray(new_omega.weights(rows.design))):
        return True
    return has_converged(solution.ls, old_omega.previous_fit, solution.ls.resid_norm, tol)
