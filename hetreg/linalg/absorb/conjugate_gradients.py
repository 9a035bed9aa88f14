"""Preconditioned conjugate gradients, for the normal equations S·x = b of some dummies.

S is symmetric and positive semi-definite, with a row for each of m levels. The preconditioner J is
the inverse of its diagonal (Jacobi's). From the residual r = b − Sx, each step is

    z = Jr
    d ← z + β·d,    β = r'z / (r'z of the step before)
    x ← x + α·d,    α = r'z / d'Sd
    r ← r − α·Sd

Several right sides are solved side by side, each with its own α and β.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, DenseOrSparse, Ints, Mask, SparseMatrix
from hetreg.caching import Caching

# A column has converged when √(Σ r²/total), over the levels, is within this. For data of unit norm,
# that is the root mean square of the levels' mean residuals, as a share of the data's.
_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class System(Caching):
    """S = `matrix` − T'T, where the product T'T is not formed."""

    matrix: DenseOrSparse
    """(m, m)."""
    tables: Sequence[SparseMatrix]
    """Side by side, these are the first columns of T. The rest are 0. With none, S is `matrix`."""
    preconditioner: Array
    """(m,): 1 over the diagonal of S, or 0 for a level that is held at 0."""
    totals: Array
    """(m,): the total weight of each level."""
    components: Ints
    """The connected component of each of the first levels. It may be empty.

    A constant on one component is in the null space of S.
    """

    def times(self, x: Array) -> Array:
        """Sx, for (m, p) x."""
        product: Array = self.matrix @ x
        if not self.tables:
            return product

        edges = np.cumsum([table.shape[1] for table in self.tables])
        x_by_table = np.split(x, edges)
        tx = self.tables[0] @ x_by_table[0]
        for i in range(1, len(self.tables)):
            tx += self.tables[i] @ x_by_table[i]

        product[: edges[-1]] -= np.vstack([table.T @ tx for table in self.tables])
        return product

    def make_consistent(self, residual: Array) -> None:
        """Remove in place the part of an (m, p) residual that no x could explain.

        The residual should sum to 0 over each component. Rounding spoils that, and the steps would
        then diverge. So each sum is taken off the component's levels, in proportion to weight.
        """
        if len(self.components) > 0:
            first_levels = residual[: len(self.components)]
            first_levels -= self._share_among_levels @ (self._sum_by_component @ first_levels)
        residual[self.preconditioner == 0] = 0.0

    @cached_property
    def _sum_by_component(self) -> SparseMatrix:
        """(n_components, n_levels): each level's column has 1 at its component."""
        n_levels = len(self.components)
        return sparse.csc_array((np.ones(n_levels), self.components, np.arange(n_levels + 1)))

    @cached_property
    def _share_among_levels(self) -> SparseMatrix:
        """(n_levels, n_components): each level's row has its share of its component's weight."""
        n_levels = len(self.components)
        totals = self.totals[:n_levels]
        shares = totals / np.bincount(self.components, weights=totals)[self.components]
        return sparse.csr_array((shares, self.components, np.arange(n_levels + 1)))


def conjugate_gradients(
    system: System, right_side: Array, x: Array, max_steps: int, give_up: bool = False
) -> bool:
    """Improve x in place towards a solution of Sx = b, and say whether every column converged.

    Parameters
    ----------
    right_side, x : (m, p)
        b, and the starting values.
    give_up
        Whether to stop as soon as `max_steps` are plainly too few.
    """
    residual = right_side - system.times(x) if x.any() else right_side.copy()
    system.make_consistent(residual)

    direction = np.zeros(right_side.shape)
    previous_rz = np.ones(right_side.shape[1])
    log_excesses: list[float] = []
    for step in range(max_steps):
        squared_errors = (1 / system.totals) @ residual**2
        is_active = squared_errors > _TOLERANCE**2
        if not is_active.any():
            return bool(np.isfinite(squared_errors).all())

        log_excesses.append(np.log(squared_errors.max() / _TOLERANCE**2))
        if give_up and _is_too_slow(log_excesses, steps_left=max_steps - step):
            return False

        z = residual * system.preconditioner[:, None]
        rz = _column_dots(residual, z)
        beta = _ratio_or_zero(rz, previous_rz, is_active)
        direction = z + direction * beta

        s_direction = system.times(direction)
        alpha = _ratio_or_zero(rz, _column_dots(direction, s_direction), is_active)
        x += alpha * direction
        residual = residual - alpha * s_direction
        system.make_consistent(residual)
        previous_rz = rz
    return False


def _is_too_slow(log_excesses: Sequence[float], steps_left: int) -> bool:
    """Whether the error would miss the tolerance, even falling at twice its recent rate.

    `log_excesses` has log(error²/tolerance²) before each step, for the worst column.
    """
    if len(log_excesses) <= 3:  # the first step says little about the rate
        return False
    fall_in_two_steps = log_excesses[-3] - log_excesses[-1]
    return bool(fall_in_two_steps * steps_left < log_excesses[-1])


def _column_dots(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", first, second))


def _ratio_or_zero(numerator: Array, denominator: Array, is_active: Mask) -> Array:
    """The ratio for each column. It is 0, so that x stays put, for one that is done or stuck."""
    ratio = np.zeros(len(numerator))
    np.divide(numerator, denominator, out=ratio, where=is_active & (denominator > 0))
    return ratio
