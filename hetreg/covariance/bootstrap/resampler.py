"""What the pairs and the wild bootstrap share in computing the coefficients of their replicates.

The plain way is `Resampler.refit`, which runs the fit's own estimator on one replicate's rows.
Two faster ways give the same numbers for a whole batch of replicates:

- With Ω held fixed, a replicate is linear algebra in Q, the orthonormal basis of the whitened
  regressors. `pairs` and `wild` each have their formula.
- Where each replicate estimates its own weights, `Resampler.estimate_in_batch` runs the batched
  form of FGLS or IRLS.

A faster way marks any replicate that it cannot be sure of, and that one is refitted.

A *unit* is what is drawn: a row, or a cluster of rows. β is the fit's k coefficients, and β* a
replicate's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.cautions import muted
from hetreg.covariance.bootstrap.draws import Draws, concatenate_draws
from hetreg.covariance.bootstrap.studentizing import covariance_root, meat_roots
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.batched import BatchEstimator, batch_estimator
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.refit import RefitSetup, resampling_setup
from hetreg.estimators.solution import Solution
from hetreg.linalg.blocks import slices

# A block of a product has about this many numbers, so that it stays in cache.
_TARGET_BLOCK_CELLS = 2**15

# But a matrix product is slow on a short block. So a block is as long as this where it then has
# no more than `_MAX_BLOCK_CELLS`, and is never shorter than `_MIN_BLOCK_LENGTH`.
_EFFICIENT_BLOCK_LENGTH = 512
_MAX_BLOCK_CELLS = 2**19
_MIN_BLOCK_LENGTH = 16


class ProvisionalDraws(NamedTuple):
    """What one of the faster ways gives."""

    draws: Draws
    is_reliable: Mask
    """(n_reps,): False for a replicate that must be refitted."""

    def completed(self, refit: Callable[[int], Draws]) -> Draws:
        """The draws, with ``refit(i)`` in place of each unreliable replicate i.

        That also decides which coefficients a replicate can still estimate if it has lost rank.
        """
        if self.is_reliable.all():
            return self.draws

        unreliable = np.flatnonzero(~self.is_reliable)
        refitted = concatenate_draws([refit(i) for i in unreliable.tolist()])

        changes, roots = self.draws.changes, self.draws.roots
        changes[unreliable] = refitted.changes
        if roots is not None:
            roots[unreliable] = refitted.roots
        return replace(refitted, changes=changes, roots=roots)


@dataclass(frozen=True, eq=False)
class Resampler(Caching):
    """One fit, ready to be bootstrapped. Each scheme has a subclass."""

    solution: Solution
    codes: Ints | None
    """The cluster of each row. None if the units are rows."""
    studentize: bool
    """Whether each replicate also needs its own robust covariance."""

    def draw(self, rng: np.random.Generator, n_reps: int) -> Draws:
        """The next `n_reps` replicates."""
        raise NotImplementedError

    @property
    def bytes_per_unit(self) -> int:
        """The memory that one replicate's random numbers take, for each unit."""
        return 1

    @property
    def needs_estimator(self) -> bool:
        """Whether a replicate runs an estimator, and is not linear algebra in the fit's own Q."""
        return self.solution.replicate_fitter is not None

    @property
    def rows(self) -> FittedRows:
        return self.solution.all_rows(needed_by="A bootstrap")

    @cached_property
    def n_units(self) -> int:
        if self.codes is None:
            return self.solution.n_rows
        return int(self.codes.max()) + 1

    @cached_property
    def q(self) -> Array:
        """Q', which is (k, n)."""
        return self.rows.q_matrix()

    @cached_property
    def refit_setup(self) -> RefitSetup:
        return resampling_setup(self.solution, "A bootstrap")

    @cached_property
    def batch_estimator(self) -> BatchEstimator | None:
        return batch_estimator(self.solution)

    def per_row(self, per_unit: Array, rows: slice = slice(None)) -> Array:
        """From a value for each unit, along the last axis, to one for each of these rows."""
        if self.codes is None:
            return per_unit[..., rows]
        return per_unit[..., self.codes[rows]]

    def refit(
        self, design: Design, codes: Ints | None, cluster_weights: Array | float = 1.0
    ) -> Draws:
        """One replicate, by running the estimator on its rows.

        `codes` are the clusters of those rows, and `cluster_weights` multiply each cluster's term
        in the meat. Both serve only to studentize.
        """
        try:
            with muted():
                replicate = self.refit_setup.fitter(design)
        except HetregError as error:
            return replace(self._missing_draws(1), failures=(str(error),))

        # If the replicate lost rank, a coefficient that depends on which column went is NaN too.
        ls = replicate.ls
        params = np.where(ls.estimable(), ls.expand(ls.params), np.nan)
        changes = params - self.solution.ls.params

        roots = self._missing_draws(1).roots
        if roots is not None and ls.k > 0:
            root = roots[0]  # a view
            root[:] = 0.0
            root[: ls.k, ls.kept] = covariance_root(replicate, codes, cluster_weights)
        return Draws(changes[None], roots, n_unconverged=0 if replicate.converged else 1)

    def estimate_in_batch(
        self, response: Array, counts: Array | None, n_reps: int
    ) -> ProvisionalDraws:
        """Replicates that estimate their own weights. All are unreliable if they cannot be batched.

        Parameters
        ----------
        response : (n_reps, n), or (n,) if all the replicates share it
            y* less the fit's own fitted values.
        counts : (n_reps, n_units)
            How often each replicate holds each unit. None means once.
        """
        estimator = self.batch_estimator
        missing = self._missing_draws(n_reps)
        if estimator is None:
            return ProvisionalDraws(missing, np.zeros(n_reps, dtype=bool))

        fits = estimator(response, None if counts is None else self.per_row(counts))
        is_reliable = fits.is_reliable

        roots = missing.roots
        if roots is not None:
            breads, is_reliable = estimator.breads(fits)
            weighted_resid = fits.weights[is_reliable] * fits.resid[is_reliable]
            roots_of_meat = meat_roots(
                estimator.final_basis.q,
                lambda batch: weighted_resid[batch],
                len(weighted_resid),
                self.codes,
                None if counts is None else counts[is_reliable],
            )
            roots[is_reliable] = roots_of_meat @ breads[is_reliable] @ estimator.to_params.T

        coefficients = np.where(is_reliable[:, None], fits.coefficients, 0.0)
        return ProvisionalDraws(Draws(coefficients @ estimator.to_params.T, roots), is_reliable)

    def _missing_draws(self, n_reps: int) -> Draws:
        k = self.solution.ls.k
        roots = np.full((n_reps, k, k), np.nan) if self.studentize else None
        return Draws(np.full((n_reps, k), np.nan), roots)


def product_in_blocks(
    left_columns: Callable[[slice], Array],
    right_rows: Callable[[slice], Array],
    n: int,
    cells_per_index: int,
) -> Array:
    """A·B, for an (n_reps, n) matrix A and an (n, p) matrix B that are read in blocks.

    Neither is ever held whole as floats: A is stored in bytes, or B is made block by block.

    Parameters
    ----------
    left_columns, right_rows
        Each takes a slice of the n indices, and gives that part of A or of B.
    cells_per_index
        How many new numbers a block holds for each index, which decides its length.
    """
    length = max(
        _TARGET_BLOCK_CELLS // cells_per_index,
        min(_EFFICIENT_BLOCK_LENGTH, _MAX_BLOCK_CELLS // cells_per_index),
        _MIN_BLOCK_LENGTH,
    )
    product: Array | float = 0.0
    buffer = None

    for block in slices(n, length):
        left = left_columns(block)
        # One buffer serves every block: a new one would cost more in page faults than the sum.
        if buffer is None:
            buffer = np.empty(left.shape)
        left_as_floats = buffer[:, : left.shape[1]]
        left_as_floats[:] = left
        product += left_as_floats @ right_rows(block)
    return np.asarray(product)
