"""The replicates of the pairs bootstrap, which draws rows or whole clusters with replacement.

A resample is held as a count for each unit (a row or a cluster), and is never copied out unless it
must be refitted. Write the whitened regressors as X = QR with Q orthonormal, e for the whitened
residuals, and C for the diagonal matrix of each row's count. With Ω held fixed, a replicate's
coefficients differ from the fit's by

    β* − β = R⁻¹·(Q'CQ)⁻¹·Q'Ce
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.draws import Draws
from hetreg.covariance.bootstrap.resampler import ProvisionalDraws, Resampler, product_in_blocks
from hetreg.covariance.bootstrap.studentizing import meat_roots
from hetreg.linalg.batched import replace_ill_conditioned
from hetreg.linalg.products import pair_count, pair_products, unpack_symmetric


@dataclass(frozen=True, eq=False)
class PairsResampler(Resampler):
    def draw(self, rng: np.random.Generator, n_reps: int) -> Draws:
        counts = randomness.resample_counts(rng, n_reps, self.n_units)
        if self.needs_estimator:
            provisional = self.estimate_in_batch(self.rows.resid, counts, n_reps)
        else:
            provisional = self._with_fixed_omega(counts)
        return provisional.completed(lambda i: self._refit_resample(counts[i]))

    @property
    def needs_estimator(self) -> bool:
        return super().needs_estimator or self._splits_levels

    @cached_property
    def _splits_levels(self) -> bool:
        """Whether a resample can take a part of a level of an absorbed effect.

        That changes the level's mean, so the effects must be absorbed anew.
        """
        effects = self.rows.design.effects
        if effects is None:
            return False
        return self.codes is None or not effects.are_nested_in(self.codes)

    def _refit_resample(self, counts: Array) -> Draws:
        """The plain way: copy out the rows of one resample, and run the estimator on them."""
        drawn_rows = np.repeat(np.arange(self.solution.n_rows), self.per_row(counts))
        design = self.refit_setup.design.take(drawn_rows)
        if self.codes is None:
            return self.refit(design, codes=None)

        # Each of the c copies of a cluster is a cluster of its own, so together they add c·ss' to
        # the meat. They share a code here, which would add (c·s)(c·s)', and so are weighted by 1/c.
        codes = self.codes[drawn_rows]
        cluster_weights = 1 / np.maximum(counts, 1)[: codes.max() + 1]
        return self.refit(design, codes, cluster_weights)

    def _with_fixed_omega(self, counts: Array) -> ProvisionalDraws:
        """R⁻¹·(Q'CQ)⁻¹·Q'Ce for each row of the (n_reps, n_units) counts.

        It is a faster form of `_refit_resample`, for when no replicate estimates weights or absorbs
        effects anew. A replicate whose Q'CQ is nearly singular is left to that one.
        """
        q, resid = self.q, self.rows.whitened_resid
        k, n_reps = len(q), len(counts)

        # Each entry of [Q | e]'·C·[Q | e] is the counts times the product of two columns. So one
        # matrix product gives the upper triangle for every replicate.
        upper_triangles = product_in_blocks(
            lambda rows: self.per_row(counts, rows),
            lambda rows: pair_products(np.vstack([q[:, rows], resid[rows]])).T,
            n=len(resid),
            cells_per_index=n_reps + pair_count(k + 1),
        )
        cross_products = unpack_symmetric(upper_triangles, k + 1)
        grams = cross_products[:, :k, :k]
        score_sums = cross_products[:, :k, k:]

        is_reliable = replace_ill_conditioned(grams)
        q_coefficients = np.linalg.solve(grams, score_sums)[:, :, 0]
        to_params = self.solution.ls.basis  # R⁻¹

        def replicate_resid(batch: slice) -> Array:
            return np.asarray(resid - q_coefficients[batch] @ q)

        roots = None
        if self.studentize:
            roots_of_meat = meat_roots(q, replicate_resid, n_reps, self.codes, counts)
            roots = roots_of_meat @ (np.linalg.inv(grams) @ to_params.T)
        return ProvisionalDraws(Draws(q_coefficients @ to_params.T, roots), is_reliable)
