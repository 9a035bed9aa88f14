"""FGLS and IRLS on many replicates at once, as a few matrix products for each step.

This is a second version of two estimators, and exists only for speed. The plain ones are
`feasible.FeasibleGLS` and `irls.IRLS`, and each method here names the step that it mirrors. It
pays most where there are many replicates of few rows, so that a refit for each would be mostly
overhead. tests/estimators/test_batches.py holds the two versions equal.

A replicate is a response and a count for each row, which says how often the replicate holds that
row. Each step solves (Q'WQ)·b = Q'Wy for every replicate, where Q is an orthogonal basis of X and
W is the replicate's weights times its counts. Arrays are (n_reps, n) unless they say otherwise,
and Q is stored transposed, as a (k, n) array `q`. Coefficients, Gram matrices and breads are in the
basis Q, and `to_params` takes coefficients back to those of X.

The batch judges no hard case. A replicate that comes near losing rank, a leverage of 1, a variance
of 0 or the limit on steps is marked as unreliable, and the caller gives it to the plain estimator.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.estimators.feasible import FeasibleGLS
from hetreg.estimators.fitted_rows import fitted_values, leverage
from hetreg.estimators.irls import COLLAPSING_SCALE, IRLS, NORMAL_MAD, huber_correction
from hetreg.estimators.parametric_omega import variance_data
from hetreg.estimators.refit import design_of_estimated_columns
from hetreg.estimators.replicate_fits import (
    ReplicateFits,
    Step,
    iterate_replicates,
    replicate_medians,
)
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import TYPICAL_ROUNDING, least_squares
from hetreg.linalg.batched import Basis, row_dots
from hetreg.linalg.norms import norms
from hetreg.structures.variance.batched import BatchedSteps, ReplicateResiduals, batched_steps

# A batch has enough replicates to keep a matrix product busy, and few enough to stay in cache.
_TARGET_CELLS = 2**16  # in each (n_reps, n) array
_MIN_REPLICATES = 16
_MAX_CELLS = 2**20
_MAX_GRAM_CELLS = 2**18  # in each (n_reps, k, k) array

# The basis is no more accurate than the fit, so a fit with a larger relative error is not batched.
_MAX_RELATIVE_ERROR = 1e-9

# A replicate may be a perfect fit if its mean square is below this share of the fit's own, or if
# its residuals are within this multiple of their rounding.
_MIN_MEAN_SQUARE = 1e-8
_ROUNDING_MARGIN = 100

# The plain estimator leaves out rows of leverage 1, and so must judge any row above the first of
# these. Rows whose leverage is bounded by the second need not be looked at.
_NEAR_UNIT_LEVERAGE = 0.999
_SAFE_LEVERAGE_BOUND = 0.99

# Where one row, with all its copies, has this much leverage, the likelihood may have several peaks.
# The value is empirical: the batch reached another peak than the plain search only well above it.
_MAX_LIKELIHOOD_LEVERAGE = 0.5

# An ascent ends when no log variance moves by `tol`, which is kept within this range: above
# rounding, and tight enough to agree with the plain search. A slow one is left to that search.
_MIN_ASCENT_TOL = 1e-12
_MAX_ASCENT_TOL = 1e-8
_MAX_ASCENT_STEPS = 60

# The plain IRLS refuses a fit whose Σψ' is not positive, and so must judge one that is near 0.
_MIN_PSI_SLOPE_SUM = 1e-6


class Breads(NamedTuple):
    breads: Array
    """(n_reps, k, k)."""
    is_reliable: Mask


@dataclass(frozen=True, eq=False)
class BatchEstimator:
    """A fit's own estimator, for a batch of replicates of that fit.

    It works on rows that are whitened by the user's weights, and in *working units*, where the
    first fit (by OLS or WLS) has an rms residual of 1.
    """

    estimator: FeasibleGLS | IRLS
    variance_steps: BatchedSteps | None
    """The batched form of the variance model. None under IRLS."""
    first_basis: Basis
    """A basis of X that is orthogonal under equal weights, for each replicate's first fit."""
    final_basis: Basis
    """A basis of X that is orthogonal under the fit's own weights, for every later step."""
    to_params: Array
    """(k, k): takes coefficients of the final basis to a change in the coefficients of X."""
    to_working_units: Array | float
    """Multiplies a residual that is in the units of y."""
    fitted: Array
    """(n,): the fit's own fitted values, in the units of y."""
    first_fit_errors: Array
    """(k,): the first fit's standard errors, for a residual variance of 1 in working units."""
    resid_rounding: float
    """The size of a residual that could be rounding alone, in working units."""
    df_resid: int
    """That of the fit, and so of any replicate that holds each row once."""

    @property
    def batch_size(self) -> int:
        """How many replicates to fit at a time."""
        k, n = self.final_basis.q.shape
        n_reps = max(_TARGET_CELLS // n, _MIN_REPLICATES)
        n_reps = min(n_reps, _MAX_CELLS // n, _MAX_GRAM_CELLS // k**2)
        return max(n_reps, 1)

    def __call__(self, response: Array, counts: Array | None = None) -> ReplicateFits:
        """Fit every replicate.

        Parameters
        ----------
        response : (n_reps, n), or with `counts` (n,) if all the replicates share it
            y less the fit's own fitted values. So the coefficients are changes from the fit's.
        counts : (n_reps, n), optional
            By default each replicate holds each row once.
        """
        counts = np.ones(response.shape) if counts is None else counts.astype(float)
        with np.errstate(all="ignore"):
            response = np.broadcast_to(response * self.to_working_units, counts.shape)
            if isinstance(self.estimator, IRLS):
                return self._irls(self.estimator, response, counts)
            return self._feasible_gls(self.estimator, response, counts)

    # What a covariance needs of each replicate

    def breads(self, fits: ReplicateFits) -> Breads:
        """The bread of each sandwich: (Q'WQ)⁻¹, or after IRLS (Σψ'·qq')⁻¹, for scores w·e·q."""
        if not isinstance(self.estimator, IRLS):
            return Breads(np.linalg.inv(fits.grams), fits.is_reliable)

        psi_slopes = self.estimator.loss.slope(fits.resid / fits.scale)
        hessians, is_invertible = self.final_basis.grams(psi_slopes * fits.counts)
        return Breads(np.linalg.inv(hessians), fits.is_reliable & is_invertible)

    def leverage(self, fits: ReplicateFits) -> Array:
        """h_i = w_i·q_i'(Q'WQ)⁻¹q_i, for one copy of each row."""
        return np.asarray(
            fits.weights * self.final_basis.quadratic_forms(np.linalg.inv(fits.grams))
        )

    def classical_std_errors(self, fits: ReplicateFits) -> Array:
        """(n_reps, k) classical standard errors, for replicates that hold each row once.

        After FGLS they are s·√diag((X'WX)⁻¹), with s² = Σw·e²/(n − k). After IRLS they are
        Huber's, κ·√(Σ(w·e)²/(n − k))/mean(ψ')·√diag((X'X)⁻¹), for κ the `huber_correction`.
        """
        weighted_resid = fits.weights * fits.resid
        if isinstance(self.estimator, IRLS):
            psi_slopes = self.estimator.loss.slope(fits.resid / fits.scale)
            psi_rms = np.sqrt(row_dots(weighted_resid, weighted_resid) / self.df_resid)
            correction = huber_correction(psi_slopes, len(self.final_basis.q))
            return np.outer(psi_rms / psi_slopes.mean(axis=1) * correction, self.first_fit_errors)

        sigma = np.sqrt(row_dots(weighted_resid, fits.resid) / self.df_resid)
        cov_roots = self.to_params @ np.linalg.cholesky(np.linalg.inv(fits.grams))
        return np.asarray(norms(cov_roots, 2) * sigma[:, None])

    # Feasible GLS

    def _feasible_gls(self, gls: FeasibleGLS, response: Array, counts: Array) -> ReplicateFits:
        """Mirrors `FeasibleGLS.__call__`, for a variance model with no correlation."""
        fits = self._first_fits(response, counts)
        fits = fits.requiring(~self._has_unit_leverage(fits))
        if gls.method == "iterated":
            return iterate_replicates(self._iterated_step, fits, gls.max_iter)

        fits = self._moment_step(fits)
        if gls.method == "twostep":
            return fits

        ascent_step = partial(self._ascent_step, restricted=gls.method == "reml")
        fits = iterate_replicates(ascent_step, fits, min(gls.max_iter, _MAX_ASCENT_STEPS))
        max_leverage = (fits.counts * self.leverage(fits)).max(axis=1)
        return fits.requiring(max_leverage < _MAX_LIKELIHOOD_LEVERAGE)

    def _has_unit_leverage(self, first_fits: ReplicateFits) -> Mask:
        """Which replicates hold, just once, a row whose leverage in the first fit is nearly 1."""
        inverse_grams = np.linalg.inv(first_fits.grams)
        q = self.first_basis.q

        # h = q'G⁻¹q is at most ‖q‖² times the largest eigenvalue of G⁻¹. Gershgorin's bound on
        # that eigenvalue clears most rows, and usually all of them.
        eigenvalue_bound = np.abs(inverse_grams[first_fits.is_reliable]).sum(axis=1).max(initial=0)
        suspects = np.flatnonzero(eigenvalue_bound * leverage(q) > _SAFE_LEVERAGE_BOUND)

        suspect_q = q[:, suspects]
        h = np.einsum("rij,ij->rj", inverse_grams @ suspect_q, suspect_q)

        # Two copies of a row share its leverage, so neither has more than ½.
        is_held_once = first_fits.counts[:, suspects] == 1
        return np.asarray(((h > _NEAR_UNIT_LEVERAGE) & is_held_once).any(axis=1))

    def _moment_step(self, fits: ReplicateFits) -> ReplicateFits:
        """Estimate the variances from the residuals, and refit with 1 over them as weights."""

        def fitted_in_units_of_y() -> Array:
            return np.asarray(self.fitted + (fits.response - fits.resid) / self.to_working_units)

        assert self.variance_steps is not None
        resid = ReplicateResiduals(fits.resid, fits.counts, fits.mean_square, fitted_in_units_of_y)
        weights, is_valid = self.variance_steps.moments(resid)
        return self._refit(fits, weights, is_valid)

    def _iterated_step(self, old: ReplicateFits) -> Step:
        """Mirrors one turn of the loop in `FeasibleGLS._fit_by_moments`."""
        new = self._moment_step(old)
        resid_norm = np.sqrt(row_dots(new.weights * new.counts * new.resid, new.resid))
        return Step(new, self._has_converged(new, old, resid_norm))

    def _ascent_step(self, fits: ReplicateFits, restricted: bool) -> Step:
        """One step up the likelihood. It has the start and the peak of `maximise_likelihood`.

        The score in a row's log variance is ½(w·e²/σ² − E), where E is 1 under ML and 1 − h under
        REML. The variance model turns those into a Newton step, or for groups into a fixed-point
        one, in place of BFGS. No line search is made: a replicate that does not settle is refitted.
        """
        assert self.variance_steps is not None and self.variance_steps.ascent is not None
        expected = fits.counts * (1 - self.leverage(fits)) if restricted else fits.counts
        squares = fits.counts * fits.weights * fits.resid**2
        squares *= (expected.sum(axis=1) / squares.sum(axis=1))[:, None]  # divides by σ²
        log_variance_change, is_valid = self.variance_steps.ascent(squares, expected, fits.counts)

        # No variance moves by more than a factor of e, so that a step cannot leap to another peak.
        largest_change = np.abs(log_variance_change).max(axis=1)
        log_variance_change /= np.maximum(largest_change, 1)[:, None]
        weights = fits.weights * np.exp(-log_variance_change)

        tol = min(max(self.estimator.tol, _MIN_ASCENT_TOL), _MAX_ASCENT_TOL)
        return Step(self._refit(fits, weights, is_valid), largest_change <= tol)

    # IRLS

    def _irls(self, irls: IRLS, response: Array, counts: Array) -> ReplicateFits:
        """Mirrors `IRLS.__call__`."""
        first_fits = self._first_fits(response, counts)
        fits = iterate_replicates(partial(self._irls_step, irls), first_fits, irls.max_iter)

        psi_slope_sums = row_dots(fits.counts, irls.loss.slope(fits.resid / fits.scale))
        return fits.requiring(psi_slope_sums > _MIN_PSI_SLOPE_SUM)

    def _irls_step(self, irls: IRLS, old: ReplicateFits) -> Step:
        """Mirrors one turn of `IRLS._iterate`: s = median|e|/0.6745, and weights ψ(e/s)/(e/s)."""
        scale = replicate_medians(np.abs(old.resid), old.counts) / NORMAL_MAD
        weights = irls.loss.weight(old.resid / scale[:, None])

        # Where most rows fit exactly, the scale collapses towards 0, which the plain estimator
        # handles. Twice its threshold for that leaves a margin.
        first_rms = np.sqrt(old.mean_square[:, 0])
        has_scale = scale > np.maximum(2 * COLLAPSING_SCALE * first_rms, self.resid_rounding)
        has_enough_rows = row_dots(old.counts, weights > 0) > len(self.final_basis.q)

        new = self._refit(old._replace(scale=scale[:, None]), weights, has_scale & has_enough_rows)
        robust_resid_norm = scale * np.sqrt(old.counts.sum(axis=1))
        return Step(new, self._has_converged(new, old, robust_resid_norm))

    # The regressions

    def _first_fits(self, response: Array, counts: Array) -> ReplicateFits:
        """Least squares with the counts as the only weights."""
        grams, coefficients, resid, has_full_rank = _regress(self.first_basis, counts, response)
        mean_square = row_dots(counts * resid, resid) / counts.sum(axis=1)
        min_mean_square = max(_MIN_MEAN_SQUARE, (_ROUNDING_MARGIN * self.resid_rounding) ** 2)

        # Nothing reads the weights or the scale until the first step has replaced them.
        return ReplicateFits(
            response=response,
            counts=counts,
            weights=counts,
            grams=grams,
            coefficients=coefficients,
            resid=resid,
            is_reliable=has_full_rank & (mean_square > min_mean_square),
            mean_square=mean_square[:, None],
            scale=mean_square[:, None],
        )

    def _refit(self, fits: ReplicateFits, weights: Array, has_valid_weights: Mask) -> ReplicateFits:
        """Least squares with these weights times the counts."""
        grams, coefficients, resid, has_full_rank = _regress(
            self.final_basis, weights * fits.counts, fits.response
        )
        is_finite = np.isfinite(coefficients).all(axis=1)
        new = fits._replace(weights=weights, grams=grams, coefficients=coefficients, resid=resid)
        return new.requiring(has_valid_weights & has_full_rank & is_finite)

    def _has_converged(self, new: ReplicateFits, old: ReplicateFits, resid_norm: Array) -> Mask:
        """Mirrors `solving.has_converged`: ‖ŷ_new − ŷ_old‖ ≤ tol·‖e‖, apart from rounding."""
        change = new.resid - old.resid
        distance = np.sqrt(row_dots(new.weights * new.counts * change, change))
        # `resid_rounding` is a worst case, of which rounding usually reaches a small share.
        tol = self.estimator.tol + TYPICAL_ROUNDING * self.resid_rounding
        return np.asarray(distance <= tol * resid_norm)


def batch_estimator(solution: Solution) -> BatchEstimator | None:
    """The batched form of this fit's estimator. None if each replicate needs the plain one."""
    estimator, rows, ls = solution.replicate_fitter, solution.in_memory, solution.ls
    if not isinstance(estimator, FeasibleGLS | IRLS) or rows is None:
        return None
    if ls.absorbed or ls.is_perfect or not solution.converged:
        return None
    if ls.relative_error > _MAX_RELATIVE_ERROR:
        return None

    design = design_of_estimated_columns(rows)
    first_fit = least_squares(design).all_rows(needed_by="A replicate")
    if first_fit.ls.k < ls.k or first_fit.ls.is_perfect:
        return None

    variance_steps = None
    if isinstance(estimator, FeasibleGLS):
        if estimator.variance_model is None:
            return None
        data = variance_data(design, first_fit.ls, first_fit.whitened_resid)
        variance_steps = batched_steps(estimator.variance_model, data)
        if variance_steps is None or (estimator.uses_likelihood and variance_steps.ascent is None):
            return None

    root_weights = first_fit.whitening.root_weights
    first_rms = first_fit.ls.resid_norm / math.sqrt(solution.n_rows)

    # The fit's weights may be of any size, so the final basis is scaled to a largest entry of 1.
    final_q = rows.q_under_weights(root_weights)
    largest_entry = float(np.abs(final_q).max())

    return BatchEstimator(
        estimator,
        variance_steps,
        first_basis=Basis(first_fit.q_matrix()),
        final_basis=Basis(final_q / largest_entry),
        to_params=ls.basis / largest_entry * first_rms,
        to_working_units=(1.0 if root_weights is None else root_weights) / first_rms,
        fitted=fitted_values(ls, rows.design),
        first_fit_errors=norms(first_fit.ls.basis, 1) * first_rms,
        # A ratio of two norms, and so also the rounding of one residual in working units.
        resid_rounding=first_fit.ls.resid_rounding / first_fit.ls.resid_norm,
        df_resid=solution.df_resid,
    )


class _Regressions(NamedTuple):
    grams: Array
    coefficients: Array
    resid: Array
    has_full_rank: Mask


def _regress(basis: Basis, weights: Array, response: Array) -> _Regressions:
    """Solve (Q'WQ)·b = Q'Wy for each replicate, and form its residuals y − Qb."""
    grams, has_full_rank = basis.grams(weights)

    # One (n_reps, n) array holds Wy, then Qb, and at last the residuals.
    buffer = weights * response
    coefficients = basis.solve(grams, buffer)
    fitted = np.matmul(coefficients, basis.q, out=buffer)
    resid = np.subtract(response, fitted, out=buffer)
    return _Regressions(grams, coefficients, resid, has_full_rank)
