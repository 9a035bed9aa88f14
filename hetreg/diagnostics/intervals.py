"""The intervals of a coverage study's replicates: in batches where it can, else by refitting."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import muted
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.classical import Classical
from hetreg.covariance.core import Covariance, unit_rows
from hetreg.covariance.hc import HC, KINDS_WITHOUT_LEVERAGE, hc_root_omega
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError
from hetreg.estimators.batched import batch_estimator
from hetreg.estimators.fitted_rows import FittedRows, fitted_values
from hetreg.estimators.refit import simulation_setup
from hetreg.estimators.solution import Solution
from hetreg.inference.coefficients import coefficients, critical_t
from hetreg.result import make_fit, unpack_fit


class Contender:
    """One covariance, and the ends of its intervals relative to the truth."""

    def __init__(self, spec: Any, own: Covariance) -> None:
        self.spec, self.own = spec, own
        self.ends: list[Array] = []
        self.failures: list[str] = []


class FixedOmega:
    """Classical and HC intervals for many responses at once, when Ω is fixed."""

    def __init__(self, part: FittedRows, alpha: float) -> None:
        self.part, self.alpha, self.q = part, alpha, part.q_matrix()
        self.size = max(2**18 // part.ls.n, 1)

    def takes(self, contender: Contender) -> bool:
        return isinstance(contender.spec, (Classical, HC))

    def record(self, contenders: list[Contender], noise: Array) -> set[int]:
        """Gives the replicates that are left for a refit."""
        part, ls = self.part, self.part.ls
        if part.whitening.root_weights is not None:
            noise = noise * part.whitening.root_weights
        if part.whitening.decorrelation is not None:
            noise = part.whitening.decorrelation(noise)
        moves = noise @ self.q.T
        squares = (part.net_of_effects(noise) - moves @ self.q) ** 2
        directions, lengths = contenders[0].own.directions(None)
        shares, misses = (directions @ self.q) ** 2, moves @ ls.basis.T
        for contender in contenders:
            if isinstance(contender.spec, HC):
                kind = contender.spec.kind
                h = (
                    np.zeros(ls.n)
                    if kind in KINDS_WITHOUT_LEVERAGE
                    else 1 - part.one_minus_leverage
                )
                top = float(np.nan_to_num(h, nan=1).max())
                factor = hc_root_omega(kind, np.nan_to_num(h), ls.n, ls.rank, top)
                variances = squares @ (shares * factor**2).T
            else:
                variances = squares.sum(axis=1)[:, None] / ls.df_resid
            margin = critical_t(contender.own.dfs(), self.alpha) * lengths * np.sqrt(variances)
            margin[:, contender.own.is_unidentified(directions)] = np.nan
            contender.ends.append(np.array([misses - margin, misses + margin]))
        return set()


class Reweighed:
    """The same, when each replicate estimates its variances or its robustness weights anew."""

    def __init__(self, solution: Solution, alpha: float) -> None:
        self.batched, self.alpha = batch_estimator(solution), alpha
        self.size = self.batched.size if self.batched else 1

    def takes(self, contender: Contender) -> bool:
        own_df = contender.own.contrast_df is not None
        return bool(self.batched) and isinstance(contender.spec, (Classical, HC)) and not own_df

    def record(self, contenders: list[Contender], noise: Array) -> set[int]:
        assert self.batched is not None
        batched, (k, n) = self.batched, self.batched.final.q.shape
        fits = batched(noise)
        directions, lengths = unit_rows(batched.to_params)
        errors = []
        with np.errstate(all="ignore"):
            breads, sound = batched.breads(fits)
            h, scores, rows = batched.leverage(fits), fits.weights * fits.resid, directions @ breads
            top = h.max(axis=1, keepdims=True)
            sound = sound & (top[:, 0] < 0.999)
            for contender in contenders:
                if isinstance(contender.spec, HC):
                    factor = hc_root_omega(contender.spec.kind, h, n, k, top)
                    # A meat that is nearly singular may give a standard error of 0 to rounding.
                    meats, firm = batched.final.grams((scores * factor) ** 2)
                    errors.append(lengths * np.sqrt(np.sum(rows @ meats * rows, axis=2)))
                    sound &= firm
                else:
                    errors.append(batched.classical_errors(fits))
        misses = fits.coefficients[sound] @ batched.to_params.T
        for contender, found in zip(contenders, errors, strict=True):
            margin = critical_t(contender.own.dfs(), self.alpha) * found[sound]
            contender.ends.append(np.array([misses - margin, misses + margin]))
        return set(np.flatnonzero(~sound).tolist())


class Refits:
    """Any covariance's intervals, by running the fit's own estimator on each new response."""

    def __init__(
        self, solution: Solution, known: Dependence, alpha: float, rng: np.random.Generator
    ) -> None:
        self.design, self.estimator = simulation_setup(solution, "coverage_study")
        self.known, self.alpha, self.rng, self.unsettled = known, alpha, rng, 0
        self.truth = solution.ls.params
        original = solution.all_rows("coverage_study").design
        self.mean = fitted_values(solution.ls, replace(original, offset=None))

    def record(self, contenders: list[Contender], noise: Array) -> None:
        found = None
        for contender in contenders:
            spec, ends = contender.spec, np.full((2, len(self.truth)), np.nan)
            if isinstance(spec, (PairsBootstrap, WildBootstrap)):
                spec = replace(spec, seed=self.rng, progress=False)
            try:
                with muted():
                    found = found or self.estimator(replace(self.design, y=self.mean + noise))
                    fit = make_fit(found, spec, self.known)
                    intervals = coefficients(*unpack_fit(fit), self.alpha)
                ends = np.array([intervals.conf_low, intervals.conf_high]) - self.truth
            except HetregError as error:
                contender.failures.append(str(error))
            contender.ends.append(ends[:, None])
        self.unsettled += found is not None and not found.converged
