"""FGLS and IRLS on many replicates at once, as a few matrix products for each step.

A replicate is a response and a count for each row. The batch takes the estimator's own steps, or
for a likelihood climbs from its start to its maximum. It judges no hard case: a replicate that
comes near losing rank, a row of leverage 1, a variance of 0 or the limit on steps is marked as
unsound, and is left to the estimator.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.estimators.feasible import FeasibleGLS
from hetreg.estimators.fitted_rows import fitted_values, leverage
from hetreg.estimators.irls import IRLS, MAD, SHRUNK, huber_correction
from hetreg.estimators.parametric_omega import variance_data
from hetreg.estimators.refit import estimated_columns
from hetreg.estimators.solution import Solution, least_squares
from hetreg.linalg.batched import Basis, row_dots
from hetreg.linalg.blocks import norms
from hetreg.structures.variance.batched import Residuals, Steps, batched_steps

_MOST_ASCENTS = 60


class ReplicateFits(NamedTuple):
    """Each field has a row for each replicate."""

    response: Array
    counts: Array
    weights: Array
    """What the estimator found, without the counts."""
    grams: Array
    coefficients: Array
    resid: Array
    is_reliable: Mask
    mean_square: Array
    """Of the first fit, as a column."""
    scale: Array
    """The robust scale that gave the weights, as a column."""

    def take(self, which: Ints | Mask) -> ReplicateFits:
        return ReplicateFits(*(field[which] for field in self))


@dataclass(frozen=True, eq=False)
class BatchEstimator:
    """It works on rows that are whitened by the user's weights, and scaled to residuals near 1."""

    estimator: FeasibleGLS | IRLS
    steps: Steps | None
    first: Basis
    final: Basis
    """Two bases of X, which are orthogonal under equal weights and under the fit's own."""
    to_params: Array
    """From `moves` to the change in the coefficients."""
    to_units: Array | float
    """What multiplies a residual on the scale of y."""
    fitted: Array
    plain_errors: Array
    """The standard errors of the first fit, for a residual variance of 1."""
    noise: float
    """The rounding of one residual."""

    @property
    def size(self) -> int:
        """Enough replicates to keep a matrix product busy, and few enough to stay in cache."""
        k, n = self.final.q.shape
        return max(min(max(2**16 // n, 16), 2**20 // n, 2**18 // k**2), 1)

    def __call__(self, response: Array, counts: Array | None = None) -> ReplicateFits:
        """`response` is y less the fit's own mean: reps×n, or one row for all."""
        counts = np.ones(response.shape) if counts is None else counts.astype(float)
        with np.errstate(all="ignore"):
            fits = self._start(np.broadcast_to(response * self.to_units, counts.shape), counts)
            if isinstance(self.estimator, IRLS):
                return self._robust(self.estimator, fits)
            fits = fits._replace(is_reliable=fits.is_reliable & self._lacks_unit_leverage(fits))
            method, limit = self.estimator.method, self.estimator.max_iter
            if method == "iterated":
                return _repeat(self._iterate, fits, limit)
            fits = self._by_moments(fits)
            if method == "twostep":
                return fits
            ascend = partial(self._ascend, method == "reml")
            fits = _repeat(ascend, fits, min(limit, _MOST_ASCENTS))
            # Where one row all but fits itself, the likelihood may have other hills.
            lean = (fits.counts * self.leverage(fits)).max(axis=1)
            return fits._replace(is_reliable=fits.is_reliable & (lean < 0.5))

    def breads(self, fits: ReplicateFits) -> tuple[Array, Mask]:
        """The bread of each sandwich, and which replicates are still sound."""
        grams, sound = fits.grams, fits.is_reliable
        if isinstance(self.estimator, IRLS):
            slopes = self.estimator.loss.slope(fits.resid / fits.scale)
            grams, firm = self.final.grams(slopes * fits.counts)
            sound = sound & firm
        return np.linalg.inv(grams), sound

    def leverage(self, fits: ReplicateFits) -> Array:
        return np.asarray(fits.weights * self.final.forms(np.linalg.inv(fits.grams)))

    def classical_errors(self, fits: ReplicateFits) -> Array:
        """For replicates that hold each row once."""
        (k, n), scores = self.final.q.shape, fits.weights * fits.resid
        if isinstance(self.estimator, IRLS):
            slopes = self.estimator.loss.slope(fits.resid / fits.scale)
            sizes = np.sqrt(row_dots(scores, scores) / (n - k)) / slopes.mean(axis=1)
            return np.outer(sizes * huber_correction(slopes, k), self.plain_errors)
        roots = self.to_params @ np.linalg.cholesky(np.linalg.inv(fits.grams))
        return np.asarray(
            norms(roots, 2) * np.sqrt(row_dots(scores, fits.resid) / (n - k))[:, None]
        )

    def _start(self, response: Array, counts: Array) -> ReplicateFits:
        grams, moves, resid, sound = _regress(self.first, counts, response)
        mean_square = row_dots(counts * resid, resid) / counts.sum(axis=1)
        sound &= mean_square > max(1e-8, (100 * self.noise) ** 2)  # or it may be a perfect fit
        column = mean_square[:, None]
        return ReplicateFits(response, counts, counts, grams, moves, resid, sound, column, column)

    def _lacks_unit_leverage(self, first: ReplicateFits) -> Mask:
        inverses = np.linalg.inv(first.grams)
        # Gershgorin's bound clears most rows, and usually all.
        reach = np.abs(inverses[first.is_reliable]).sum(axis=1).max(initial=0)
        q = self.first.q[:, (rows := np.flatnonzero(reach * leverage(self.first.q) > 0.99))]
        high = np.einsum("rij,ij->rj", inverses @ q, q) > 0.999
        return np.asarray(~(high & (first.counts[:, rows] == 1)).any(axis=1))

    def _weighted(self, fits: ReplicateFits, weights: Array, sound: Mask) -> ReplicateFits:
        grams, moves, resid, firm = _regress(self.final, weights * fits.counts, fits.response)
        sound = fits.is_reliable & sound & firm & np.isfinite(moves).all(axis=1)
        return fits._replace(
            weights=weights, grams=grams, coefficients=moves, resid=resid, is_reliable=sound
        )

    def _has_settled(self, new: ReplicateFits, old: ReplicateFits, spread: Array) -> Mask:
        moved = new.resid - old.resid
        distance = np.sqrt(row_dots(new.weights * new.counts * moved, moved))
        return np.asarray(distance <= (self.estimator.tol + self.noise / 100) * spread)

    def _by_moments(self, fits: ReplicateFits) -> ReplicateFits:
        def fitted() -> Array:
            return np.asarray(self.fitted + (fits.response - fits.resid) / self.to_units)

        assert self.steps is not None
        resid = Residuals(fits.resid, fits.counts, fits.mean_square, fitted)
        return self._weighted(fits, *self.steps.moments(resid))

    def _iterate(self, old: ReplicateFits) -> tuple[ReplicateFits, Mask]:
        new = self._by_moments(old)
        spread = np.sqrt(row_dots(new.weights * new.counts * new.resid, new.resid))
        return new, self._has_settled(new, old, spread)

    def _ascend(self, restricted: bool, fits: ReplicateFits) -> tuple[ReplicateFits, Mask]:
        assert self.steps is not None and self.steps.ascent is not None
        expected = fits.counts * (1 - self.leverage(fits)) if restricted else fits.counts
        squares = fits.counts * fits.weights * fits.resid**2
        squares *= (expected.sum(axis=1) / squares.sum(axis=1))[:, None]
        change, sound = self.steps.ascent(squares, expected, fits.counts)
        # No variance moves by more than a factor of e, so that a step cannot leap to another hill.
        largest = np.abs(change).max(axis=1)
        change /= -np.maximum(largest, 1)[:, None]
        settled = largest <= min(max(self.estimator.tol, 1e-12), 1e-8)
        return self._weighted(fits, fits.weights * np.exp(change), sound), settled

    def _robust(self, irls: IRLS, first: ReplicateFits) -> ReplicateFits:
        k = len(self.final.q)

        def step(old: ReplicateFits) -> tuple[ReplicateFits, Mask]:
            scale = _medians(np.abs(old.resid), old.counts)[:, None] / MAD
            factors = irls.loss.weight(old.resid / scale)
            sound = scale[:, 0] > np.maximum(
                2 * SHRUNK * np.sqrt(old.mean_square[:, 0]), self.noise
            )
            sound &= row_dots(old.counts, factors > 0) > k
            new = self._weighted(old._replace(scale=scale), factors, sound)
            return new, self._has_settled(new, old, scale[:, 0] * np.sqrt(old.counts.sum(axis=1)))

        fits = _repeat(step, first, irls.max_iter)
        rising = row_dots(fits.counts, irls.loss.slope(fits.resid / fits.scale)) > 1e-6
        return fits._replace(is_reliable=fits.is_reliable & rising)


def batch_estimator(solution: Solution) -> BatchEstimator | None:
    """None where each replicate needs the estimator itself."""
    estimator, part, ls = solution.replicate_fitter, solution.in_memory, solution.ls
    if not isinstance(estimator, FeasibleGLS | IRLS) or part is None:
        return None
    if ls.absorbed or ls.is_perfect or ls.relative_error > 1e-9 or not solution.converged:
        return None
    design, steps = estimated_columns(part), None
    first = least_squares(design).all_rows("A replicate")
    if first.ls.k < ls.k or first.ls.is_perfect:
        return None
    if isinstance(estimator, FeasibleGLS):
        data = variance_data(design, first.ls, first.whitened_resid)
        steps = batched_steps(estimator.variance_model, data) if estimator.variance_model else None
        if steps is None or (estimator.method in ("ml", "reml") and not steps.ascent):
            return None
    root, unit = first.whitening.root_weights, first.ls.resid_norm / math.sqrt(ls.n)
    q = part.q_under_weights(root)
    size = float(np.abs(q).max())
    return BatchEstimator(
        estimator,
        steps,
        Basis(first.q_matrix()),
        Basis(q / size),
        to_params=ls.basis / size * unit,
        to_units=(1.0 if root is None else root) / unit,
        fitted=fitted_values(ls, part.design),
        plain_errors=norms(first.ls.basis, 1) * unit,
        noise=first.ls.resid_rounding / first.ls.resid_norm,
    )


def _regress(basis: Basis, weights: Array, response: Array) -> tuple[Array, Array, Array, Mask]:
    grams, sound = basis.grams(weights)
    moves = basis.solve(grams, scratch := weights * response)
    resid = np.subtract(response, np.matmul(moves, basis.q, out=scratch), out=scratch)
    return grams, moves, resid, sound


def _repeat(
    step: Callable[[ReplicateFits], tuple[ReplicateFits, Mask]], fits: ReplicateFits, limit: int
) -> ReplicateFits:
    """Step each replicate until it settles. One that does not is unsound."""
    at, finished, places = np.arange(len(fits.is_reliable)), [], []
    for left in reversed(range(limit)):
        fits, settled = step(fits)
        if not left:
            fits = fits._replace(is_reliable=fits.is_reliable & settled)
        if (done := settled | ~fits.is_reliable).any():
            finished.append(fits.take(done))
            places.append(at[done])
            fits, at = fits.take(~done), at[~done]
        if not len(at):
            break
    return ReplicateFits(*map(np.concatenate, zip(*finished, strict=True))).take(
        np.argsort(np.concatenate(places))
    )


def _medians(values: Array, counts: Array) -> Array:
    """Of each row, with each value taken as often as its count says."""
    totals = counts.sum(axis=1).astype(int)
    drawn = np.full((len(values), totals.max()), np.inf)
    drawn[np.arange(totals.max()) < totals[:, None]] = np.repeat(values, counts.astype(int).ravel())
    drawn.sort(axis=1)
    rows = np.arange(len(drawn))
    return np.asarray((drawn[rows, (totals - 1) // 2] + drawn[rows, totals // 2]) / 2)
