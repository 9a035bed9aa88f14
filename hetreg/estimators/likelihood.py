"""The one optimiser of the Gaussian likelihood, for any variance model and correlation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution, has_settled, least_squares
from hetreg.estimators.weighting import NO_PARAMS, Weighting, variance_data
from hetreg.limits import MAX_LIKELIHOOD_PARAMS, check_count
from hetreg.linalg.absorb.projection import log_determinant
from hetreg.linalg.blocks import norms

_STEP = 1e-5
_WALL = 1e3
_LEVEL = 1e-6


def log_likelihood(solution: Solution, restricted: bool) -> float:
    """The log-likelihood with β and σ² profiled out, as in R's ``lm`` and ``nlme::gls``."""
    ls = solution.ls
    if ls.root_ssr == 0:
        return math.inf
    rows = ls.df_resid if restricted else ls.n
    value = -rows / 2 * (math.log(2 * math.pi / rows) + 1 + 2 * math.log(ls.root_ssr))
    if restricted:
        value -= float(np.log(np.abs(ls.r.diagonal())).sum())
        value -= log_determinant(ls.absorbed.absorber) / 2 if ls.absorbed else 0.0
    return value - solution.logdet / 2


@dataclass(frozen=True, eq=False)
class Maximum:
    solution: Solution
    n_iter: int
    trouble: str | None
    """Why it did not converge, if it did not."""


def maximise(
    design: Design,
    weighting: Weighting,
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
    with np.errstate(all="ignore"):
        if estimate_rho and weighting.process:
            starts = weighting.process.starts(weighting.standardized(design), weighting.previous.k)
            flat = _Surface(design, weighting, np.zeros((len(free), 0)), restricted)
            starts = sorted(starts, key=flat.value)[: weighting.process.climbs]
            if len(starts) > 1:
                starts = [_climb(flat, start, max_iter, tol)[0] for start in starts]
            rho_free = min(starts, key=flat.value) if len(starts) > 1 else starts[0]
        while True:
            surface = _Surface(design, weighting, _chart(design, weighting, free), restricted)
            point, slope, steps = _climb(surface, rho_free, max_iter - n_iter, tol)
            solution, n_iter = surface.solve(point), n_iter + steps
            rho_free = point[surface.chart.shape[1] :]
            weighting = replace(surface.at(point), previous=solution.ls)
            if trouble := surface.edge(point):
                break
            if slope <= max(100 * tol, _LEVEL):
                if surface.is_self_consistent(weighting, solution, tol):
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
        if weighting.model:
            gamma = weighting.model.rescale(weighting.gamma, solution.scale)
            weighting = replace(weighting, gamma=gamma)
    return Maximum(least_squares(design, weighting), max(n_iter, 1), trouble)


def _climb(
    surface: _Surface, rho_free: Array, max_iter: int, tol: float
) -> tuple[Array, float, int]:
    """One run of BFGS: where it ends, the slope that is left, and the steps that it took."""
    from scipy.optimize import minimize

    start = np.append(np.zeros(surface.chart.shape[1]), rho_free)
    # An invalid start is an error for the user, not a wall.
    log_likelihood(surface.solve(start), surface.restricted)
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


class _Surface:
    """−2·log-likelihood per row, over coordinates for the variance and then for the correlation."""

    def __init__(self, design: Design, start: Weighting, chart: Array, restricted: bool) -> None:
        self.design, self.start, self.chart, self.restricted = design, start, chart, restricted
        self.last: tuple[bytes, Solution] | None = None

    def at(self, point: Array) -> Weighting:
        start, split = self.start, self.chart.shape[1]
        move = self.chart @ point[:split]
        by_factors = start.model is not None and start.model.positive
        moved = replace(
            start, gamma=start.gamma * np.exp(move) if by_factors else start.gamma + move
        )
        if start.process and len(point) > split:
            return replace(moved, rho=start.process.constrain(point[split:]))
        return moved

    def solve(self, point: Array) -> Solution:
        if self.last is None or self.last[0] != point.tobytes():
            self.last = None  # lets go of a whitened copy of X before the next is made
            self.last = point.tobytes(), least_squares(self.design, self.at(point))
        return self.last[1]

    def value(self, point: Array) -> float:
        try:
            solution = self.solve(point)
            value = -2 * log_likelihood(solution, self.restricted) / solution.ls.n
        except HetregError:
            return math.inf
        # Weights so extreme that a column drops out are past what can be computed.
        usable = (
            math.isfinite(value) and solution.converged and solution.ls.k >= self.start.previous.k
        )
        return value if usable else math.inf

    def units(self, point: Array) -> Array:
        """Lengths over which the curvature is about 1, as the chart makes it for the variance.

        A correlation that few groups inform has almost none per row, and would otherwise look
        level from the start.
        """
        units, here = np.ones(len(point)), self.value(point)
        for at in range(self.chart.shape[1], len(point)):
            up, down = (self.value(point + step * np.eye(len(point))[at]) for step in (0.1, -0.1))
            bend, slope = abs(up - 2 * here + down) / 0.01, abs(up - down) / 0.2
            if math.isfinite(bend):
                units[at] = max(bend, slope, 1 / self.design.rows.n) ** -0.5
        return units

    def gradient(self, point: Array, units: Array) -> Array:
        if self.start.process or not self.start.model:
            rises = [self.value(point + s) - self.value(point - s) for s in np.diag(_STEP * units)]
            return np.asarray(np.array(rises) / (2 * _STEP))
        part, gamma = self.solve(point).local("a likelihood"), self.at(point).gamma
        rows = part.ls.df_resid if self.restricted else part.ls.n
        by_log_variance = 1 - rows * (part.whitened / part.ls.root_ssr) ** 2
        if self.restricted:
            by_log_variance -= part.leverage
        data = variance_data(self.design, self.start.previous)
        by_gamma = self.start.model.log_gradient(gamma, data).T @ by_log_variance
        scale = gamma if self.start.model.positive else 1.0
        return np.asarray((by_gamma * scale) @ self.chart / part.ls.n)

    def edge(self, point: Array) -> str | None:
        """A free value whose likelihood is no worse much further out has no finite maximum."""
        process, split = self.start.process, self.chart.shape[1]
        if process is None:
            return None
        for index, free in enumerate(point[split:]):
            if (cause := process.at_edge(index, bool(free > 0))) and abs(free) > 1:
                further = point + 2 * np.sign(free) * np.eye(len(point))[split + index]
                if process.is_far(index, free) or self.value(further) <= self.value(point) + 1e-10:
                    return cause
        return None

    def is_self_consistent(self, renewed: Weighting, solution: Solution, tol: float) -> bool:
        """Whether the variances are the same under the new mean, or else the mean has settled."""
        used = solution.local("a likelihood").whitening.weights
        if used is None or np.array_equal(used, np.asarray(renewed.weights(self.design))):
            return True
        return has_settled(solution.ls, self.start.previous, solution.ls.root_ssr, tol)


def _chart(design: Design, weighting: Weighting, free: Mask) -> Array:
    """Directions in the variance parameters that each move log variance by one unit, rms.

    They are uncorrelated and leave the overall scale alone, so the search is the same in any
    units of y and z, and its curvature starts near the identity.
    """
    model, n = weighting.model, design.rows.n
    if model is None or not len(free):
        return np.zeros((0, 0))
    data = variance_data(design, weighting.previous)
    weighting.precision(model, data, None)  # refuses a variance that has no log
    jacobian = model.log_gradient(weighting.gamma, data)
    jacobian = jacobian @ sparse.diags(free * (weighting.gamma if model.positive else 1.0))
    means = np.asarray(jacobian.mean(axis=0)).ravel()
    if sparse.issparse(jacobian):
        sizes = np.ones(len(means))
        gram = (jacobian.T @ jacobian).toarray() / n - np.outer(means, means)
    else:
        centred = jacobian - means
        sizes = norms(centred) / math.sqrt(n)
        constant = sizes <= 1e-13 * np.abs(means)
        sizes[constant] = np.where(means == 0, 1.0, np.abs(means))[constant]
        centred = centred / sizes * ~constant
        gram = centred.T @ centred / n
    if not np.isfinite(gram).all():
        raise HetregError(
            f"{model.label} gives a variance so near 0 that the likelihood cannot be searched. "
            "Use a model that stays positive, such as ExpVariance, or method='twostep'."
        )
    values, vectors = np.linalg.eigh(gram)
    vectors /= sizes[:, None]
    moves = values > 1e-12
    chart = vectors[:, moves] / np.sqrt(values[moves])
    level = means @ vectors[:, ~moves]
    if norms(level) > 1e-6:
        chart -= np.outer(vectors[:, ~moves] @ level / (level @ level), means @ chart)
    return np.asarray(chart * free[:, None])
