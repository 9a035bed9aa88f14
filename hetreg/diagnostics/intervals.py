"""The confidence intervals in each replicate of a coverage study.

A replicate is the response y* = Xb + errors, where the fit's k coefficients b are the truth. Every
interval here has the truth taken off its ends, so it covers if it holds 0.

`Refitter` is the plain way, and serves any covariance: it runs the fit's own estimator on each y*.
Classical and HC intervals also have a faster way, which takes a batch of replicates at once. It is
`FixedOmegaBatch` if the fit estimated nothing in Ω, and `ReweightedBatch` if it estimated
variances or robustness weights. Tests hold both equal to refitting.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import muted
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.classical import Classical
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.hc import HC, KINDS_WITHOUT_LEVERAGE, hc_root_omega
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.batched import BatchEstimator, batch_estimator
from hetreg.estimators.fitted_rows import fitted_values
from hetreg.estimators.refit import simulation_setup
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit
from hetreg.inference.coefficients import coefficient_estimates, critical_t
from hetreg.options import HCKind
from hetreg.result import Vcov, make_fit

# A batch under a fixed Ω holds about this many errors, so that each of its arrays takes 2 MB.
_BATCH_CELLS = 2**18

# A replicate with a leverage this near to 1 is refitted, so that the HC covariance can judge it.
_MAX_BATCH_LEVERAGE = 0.999


class Intervals(NamedTuple):
    """The ends of intervals, less the truth. Each is (n_reps, k), and NaN where there is none."""

    low: Array
    high: Array


@dataclass(eq=False)
class StudiedCovariance:
    """One covariance of a study, which gathers its intervals as the replicates are run."""

    vcov: Vcov
    """A `CovarianceSpec`, unless the user gave a matrix or a function."""
    on_data: Covariance
    """What it gave on the real data."""
    failures: list[str] = field(default_factory=list)
    """The message of each replicate in which it could not be worked out."""
    _batches: list[Intervals] = field(default_factory=list)

    def add_intervals(self, low: Array, high: Array) -> None:
        self._batches.append(Intervals(low, high))

    def add_symmetric_intervals(self, centres: Array, margins: Array) -> None:
        self.add_intervals(centres - margins, centres + margins)

    def add_failure(self, error: HetregError) -> None:
        self.failures.append(str(error))
        no_interval = np.full((1, len(self.on_data.basis)), np.nan)
        self.add_intervals(no_interval, no_interval)

    def intervals(self) -> Intervals:
        """Those of every replicate so far."""
        return Intervals(
            low=np.concatenate([batch.low for batch in self._batches]),
            high=np.concatenate([batch.high for batch in self._batches]),
        )


class Refitter:
    """Intervals under any covariance, by running the fit's own estimator on each new response."""

    def __init__(
        self,
        solution: Solution,
        dependence: Dependence,
        alpha: float,
        bootstrap_rng: np.random.Generator,
    ) -> None:
        self._design, self._estimator = simulation_setup(solution, "coverage_study")
        self._dependence = dependence
        self._alpha = alpha
        self._bootstrap_rng = bootstrap_rng
        self._truth = solution.ls.params

        # A design's y has had any offset taken off, so the mean of y* leaves it out too.
        design = solution.all_rows(needed_by="coverage_study").design
        self._mean = fitted_values(solution.ls, replace(design, offset=None))

        self.n_unconverged = 0

    def record(self, covariances: Sequence[StudiedCovariance], errors: Array) -> None:
        """Give each covariance its intervals for one replicate, whose errors are (n,)."""
        try:
            with muted():
                refitted = self._estimator(replace(self._design, y=self._mean + errors))
        except HetregError as error:
            for covariance in covariances:
                covariance.add_failure(error)
            return

        if not refitted.converged:
            self.n_unconverged += 1
        for covariance in covariances:
            self._record_one(covariance, refitted)

    def _record_one(self, covariance: StudiedCovariance, refitted: Solution) -> None:
        vcov = covariance.vcov
        if isinstance(vcov, PairsBootstrap | WildBootstrap):
            # Each replicate's bootstrap draws afresh, from a stream that the study's seed fixes.
            vcov = replace(vcov, seed=self._bootstrap_rng, progress=False)

        try:
            with muted():
                fit = make_fit(refitted, vcov, self._dependence)
                estimates = coefficient_estimates(*unpack_fit(fit), self._alpha)
        except HetregError as error:
            covariance.add_failure(error)
            return

        low = estimates.conf_low - self._truth
        high = estimates.conf_high - self._truth
        covariance.add_intervals(low[None], high[None])


def batch_method(solution: Solution, alpha: float) -> FixedOmegaBatch | ReweightedBatch | None:
    """The way to take this fit's replicates in batches, or None if each has to be refitted."""
    if solution.refit is None:
        return FixedOmegaBatch(solution, alpha)
    if solution.known_scale is not None:  # a `BatchEstimator` estimates the scale
        return None

    estimator = batch_estimator(solution)
    if estimator is None:
        return None
    return ReweightedBatch(estimator, alpha)


class FixedOmegaBatch:
    """Classical and HC intervals for many replicates at once, when they all have the same Ω.

    They then share the whitened X, and its orthonormal basis Q. So coefficient j misses the truth
    by a_j'u, for the whitened errors u and a fixed row a_j of (X'X)⁻¹X'. With e the residuals of u,

        classical variance = |a_j|²·Σe²/(n − k)        HC variance = Σ_i ω_i·a_ji²·e_i².

    In the first, a known σ² takes the place of Σe²/(n − k). The second is the diagonal of the HC
    sandwich. Taking only that makes it one matrix product for the whole batch, where `hc_meat`
    would form a k×k meat for each replicate.
    """

    def __init__(self, solution: Solution, alpha: float) -> None:
        rows = solution.all_rows(needed_by="coverage_study")
        self._rows = rows
        self._known_scale = solution.known_scale
        self._alpha = alpha
        self._q = rows.q_matrix()
        self.batch_size = max(_BATCH_CELLS // rows.ls.n, 1)

    def serves(self, covariance: StudiedCovariance) -> bool:
        return isinstance(covariance.vcov, Classical | HC)

    def record(self, covariances: Sequence[StudiedCovariance], errors: Array) -> Mask:
        """Give each covariance its intervals for `errors`, which is (n_reps, n).

        Returns which replicates still need a refit. Here none do.
        """
        rows, q = self._rows, self._q
        ls = rows.ls

        u = self._whiten(errors)
        q_coefficients = u @ q.T
        misses = q_coefficients @ ls.basis.T
        squared_resid = (rows.net_of_effects(u) - q_coefficients @ q) ** 2

        # Each a_j is split into its length and a unit vector, whose squares cannot overflow.
        directions, lengths = unit_rows(ls.basis)
        squared_a = (directions @ q) ** 2

        for covariance in covariances:
            if isinstance(covariance.vcov, HC):
                variances = squared_resid @ (squared_a * self._omega(covariance.vcov.kind)).T
            elif self._known_scale is not None:
                variances = np.full((len(errors), 1), self._known_scale)
            else:
                variances = squared_resid.sum(axis=1, keepdims=True) / ls.df_resid

            on_data = covariance.on_data
            margins = critical_t(on_data.dfs(), self._alpha) * lengths * np.sqrt(variances)
            margins[:, on_data.is_unidentified(directions)] = np.nan
            covariance.add_symmetric_intervals(misses, margins)
        return np.zeros(len(errors), dtype=bool)

    def _whiten(self, errors: Array) -> Array:
        whitening = self._rows.whitening
        if whitening.root_weights is not None:
            errors = errors * whitening.root_weights
        if whitening.decorrelation is not None:
            errors = whitening.decorrelation(errors)
        return errors

    def _omega(self, kind: HCKind) -> Array | float:
        """ω for each row. A row of leverage 1 has no residual, so any finite ω will do for it."""
        ls = self._rows.ls
        if kind in KINDS_WITHOUT_LEVERAGE:  # with many absorbed effects, it may be out of reach
            leverage = np.zeros(ls.n)
        else:
            leverage = 1 - self._rows.one_minus_leverage  # NaN stands for 1

        max_leverage = float(np.nan_to_num(leverage, nan=1).max())
        return hc_root_omega(kind, np.nan_to_num(leverage), ls.n, ls.rank, max_leverage) ** 2


class ReweightedBatch:
    """Classical and HC intervals for many replicates at once, when each estimates its own weights.

    A `BatchEstimator` finds each replicate's weights w and residuals e, with the rows q_i of X in
    one basis for them all. The HC covariance is then bread·meat·bread, as usual. The meat,
    Σ ω_i·(w_i·e_i)²·q_i·q_i', is a weighted Gram matrix, so the estimator's own step forms it.
    That is faster than `hc_meat` on a batch, and also says which meats are nearly singular.
    """

    def __init__(self, estimator: BatchEstimator, alpha: float) -> None:
        self._estimator = estimator
        self._alpha = alpha
        self.batch_size = estimator.batch_size

    def serves(self, covariance: StudiedCovariance) -> bool:
        # Satterthwaite df depend on the weights, and so would differ between replicates.
        has_fixed_df = covariance.on_data.contrast_df is None
        return has_fixed_df and isinstance(covariance.vcov, Classical | HC)

    def record(self, covariances: Sequence[StudiedCovariance], errors: Array) -> Mask:
        """Give each covariance its intervals for `errors`, which is (n_reps, n).

        Returns which replicates are too hard for the batch. They are left for a refit.
        """
        estimator = self._estimator
        k, n = estimator.final_basis.q.shape
        fits = estimator(errors)
        directions, lengths = unit_rows(estimator.to_params)

        std_errors_by_covariance = []
        with np.errstate(all="ignore"):  # an unreliable replicate may hold anything
            breads, is_reliable = estimator.breads(fits)
            bread_rows = directions @ breads
            weighted_resid = fits.weights * fits.resid

            leverage = estimator.leverage(fits)
            max_leverage = leverage.max(axis=1, keepdims=True)
            is_reliable = is_reliable & (max_leverage[:, 0] < _MAX_BATCH_LEVERAGE)

            for covariance in covariances:
                if isinstance(covariance.vcov, HC):
                    root_omega = hc_root_omega(covariance.vcov.kind, leverage, n, k, max_leverage)
                    meats, has_full_rank = estimator.final_basis.grams(
                        (weighted_resid * root_omega) ** 2
                    )
                    variances = np.sum((bread_rows @ meats) * bread_rows, axis=2)
                    std_errors_by_covariance.append(lengths * np.sqrt(variances))

                    # A meat that is nearly singular may give a standard error of 0 to rounding.
                    is_reliable &= has_full_rank
                else:
                    std_errors_by_covariance.append(estimator.classical_std_errors(fits))

        misses = fits.coefficients[is_reliable] @ estimator.to_params.T
        for covariance, std_errors in zip(covariances, std_errors_by_covariance, strict=True):
            margins = critical_t(covariance.on_data.dfs(), self._alpha) * std_errors[is_reliable]
            covariance.add_symmetric_intervals(misses, margins)
        return np.asarray(~is_reliable)
