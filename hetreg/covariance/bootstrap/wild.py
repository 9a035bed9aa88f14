"""The replicates of the wild bootstrap, which keeps X and gives each residual a random multiplier.

A replicate's response is y* = ŷ + v·ẽ, with one multiplier v for each unit (a row or a cluster).
ẽ is the residual e, adjusted for its leverage:

    by rows       ẽ_i = e_i/√(1 − h_i)
    by clusters   ẽ_g = (I − H_gg)^−½·e_g, for H_gg the cluster's block of the hat matrix

So the covariance of the replicates tends to HC2 or CR2. Write the whitened regressors as X = QR
with Q orthonormal. With Ω held fixed, a replicate's coefficients differ from the fit's by

    β* − β = R⁻¹·Q'(v·ẽ)
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.draws import Draws
from hetreg.covariance.bootstrap.randomness import WildDistribution
from hetreg.covariance.bootstrap.resampler import Resampler, product_in_blocks
from hetreg.covariance.bootstrap.studentizing import meat_roots
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.linalg.groups import group_sums

# What an error calls it, if the leverage of the clusters is out of reach.
_BY_CLUSTERS = "A wild bootstrap by clusters"


@dataclass(frozen=True, eq=False)
class WildResampler(Resampler):
    distribution: WildDistribution

    def draw(self, rng: np.random.Generator, n_reps: int) -> Draws:
        multipliers = randomness.wild_multipliers(rng, self.distribution, n_reps, self.n_units)
        if self.needs_estimator:
            return self._with_estimator(multipliers)
        return self._with_fixed_omega(multipliers)

    @property
    def bytes_per_unit(self) -> int:
        """A sign takes a byte. Any other multiplier is a float, which may be made from another."""
        return 1 if self.distribution == "rademacher" else 16

    def _with_estimator(self, multipliers: Array) -> Draws:
        """Estimate the variances or the robustness weights anew, on each y* = ŷ + v·ẽ."""
        design = self.refit_setup.design
        errors = self.per_row(multipliers) * self._adjusted_resid

        def refit_replicate(i: int) -> Draws:
            y = design.y + (errors[i] - self.rows.resid)
            return self.refit(replace(design, y=y), self.codes)

        return self.estimate_in_batch(errors, None, len(errors)).completed(refit_replicate)

    def _with_fixed_omega(self, multipliers: Array) -> Draws:
        """R⁻¹·Q'(v·ẽ) for each row of the (n_reps, n_units) multipliers. It never needs a refit."""
        n_reps = len(multipliers)
        scores = self._unit_scores
        q_coefficients = product_in_blocks(
            lambda units: multipliers[:, units],
            lambda units: scores[units],
            n=len(scores),
            cells_per_index=n_reps,
        )
        to_params = self.solution.ls.basis  # R⁻¹

        def replicate_resid(batch: slice) -> Array:
            errors = self.per_row(multipliers[batch]) * self._adjusted_resid
            return np.asarray(self.rows.net_of_effects(errors) - q_coefficients[batch] @ self.q)

        roots = None
        if self.studentize:
            roots = meat_roots(self.q, replicate_resid, n_reps, self.codes, None) @ to_params.T
        return Draws(q_coefficients @ to_params.T, roots)

    @cached_property
    def _unit_scores(self) -> Array:
        """(n_units, k): Σq_i·ẽ_i over the rows of each unit."""
        resid = self._adjusted_resid
        if self.codes is None:
            return np.asarray((self.q * resid).T)
        return group_sums(self.q.T, self.codes, self.n_units, resid)

    @cached_property
    def _adjusted_resid(self) -> Array:
        """ẽ: in the units of y if each replicate runs the estimator, and otherwise whitened."""
        rows = self.rows
        resid = rows.resid if self.needs_estimator else rows.whitened_resid
        if self.codes is None:
            # At a leverage of 1 the factor is NaN. That row's residual is 0, and stays so.
            return np.asarray(resid * np.nan_to_num(rows.one_minus_leverage**-0.5))

        # (I − H_gg)^−½·e_g = e_g + Q_g·c_g, for one short vector c_g in each cluster.
        c = cluster_leverage(rows, self.codes, _BY_CLUSTERS).cr2_corrections()
        q = self._q_in_units_of_resid(self.codes)
        return np.asarray(resid + np.einsum("ki,ik->i", q, c[self.codes]))

    def _q_in_units_of_resid(self, codes: Ints) -> Array:
        """Q', with the absorbed effects that cross clusters, and whitened only if ẽ is."""
        rows = self.rows
        if rows.ls.absorbed is None:
            return rows.q_under_weights(None) if self.needs_estimator else self.q

        q = rows.q_with_effects(codes, _BY_CLUSTERS)
        if self.needs_estimator and rows.whitening.root_weights is not None:
            q /= rows.whitening.root_weights
        return q
