"""The coefficients of columns on the dummies of several factors, by the method that suits them.

M holds the dummies of the main factor, D the m dummies of the others, and W the weights. With
N = M'WM and T = N^−½·M'WD, the coefficients a on M and b on D of a column x solve

    S·b = D'Wx − T'·N^−½·M'Wx,    S = D'WD − T'T,    a = N^−½·(N^−½·M'Wx − T·b)

The first equation is solved by the first of these that applies:

1. If S is not small, a short trial of conjugate gradients. Where the levels are well mixed, that
   needs only a few steps, which cost less than forming S.
2. A factorisation of S, without its redundant levels, if one is cheap enough.
3. Conjugate gradients, for as long as they need up to a limit.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.linalg.absorb.conjugate_gradients import System, conjugate_gradients
from hetreg.linalg.absorb.direct import DirectSolver, factorise
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.reduced import ReducedSystem

# The steps of the trial. Each costs far more if it must multiply by the tables, and not just by S.
_TRIAL_STEPS_BY_MATRIX = 300
_TRIAL_STEPS_BY_TABLES = 25
# After so many steps, the fit is reported as not converged.
_MAX_STEPS = 5_000

# T'T is formed for the trial if that costs no more than multiplying so many columns by T.
_CHEAP_FORMING_COLUMNS = 4
# Past so many multiplications, T'T could take gigabytes, and is not formed for a factorisation.
_MAX_FORMING_COST = 2e8

# A diagonal entry of S is a level's total weight less a part of it. Below this share of the total,
# what is left is mostly rounding.
_MIN_DIAGONAL_SHARE = 1e-13


class LevelValues(NamedTuple):
    values: Array
    """(n_levels, p): a coefficient for each level and each column."""
    converged: bool


class _SparseCosts(NamedTuple):
    """Numbers of multiplications, for the sparse part of T."""

    forming: float
    """To form T'T."""
    one_column: int
    """To multiply one column by T."""


class ReducedSolver(Caching):
    """Solves one reduced system, for one set of columns after another.

    It remembers one thing from call to call, in `_should_try_iterating`. Whether the trial succeeds
    depends mostly on S, so once it has failed, later calls do not spend time on it.
    """

    def __init__(self, system: ReducedSystem, effects: Effects) -> None:
        self._system = system
        self._effects = effects
        self._should_try_iterating = not system.is_small

    def solve(self, sums: Array) -> LevelValues:
        """a above b, from M'Wx above D'Wx. Both are (n_levels, p), for p columns x.

        The tolerance is absolute, so each W^½·x must have unit norm.
        """
        system = self._system
        n_main_levels = len(system.main_totals)
        root_totals = system.root_main_totals[:, None]

        # a is worked out in place, since it may be a good part of the size of X.
        values = np.empty(sums.shape)
        a, b = values[:n_main_levels], values[n_main_levels:]
        np.divide(sums[:n_main_levels], root_totals, out=a)

        converged = True
        if system.n_other_levels > 0:
            eliminated = np.vstack([table.T @ a for table in system.tables])
            b[:], converged = self._solve_reduced(sums[n_main_levels:] - eliminated)
            converged = converged and self._diagonal_is_accurate
            for table, columns in zip(system.tables, system.other_slices, strict=True):
                a -= table @ b[columns]

        a /= root_totals
        return LevelValues(values, converged)

    def _solve_reduced(self, right_side: Array) -> LevelValues:
        """A solution b of S·b = `right_side`, which is (m, p)."""
        b = np.zeros(right_side.shape)
        if self._should_try_iterating:
            equations = self._equations
            steps = _TRIAL_STEPS_BY_TABLES if equations.tables else _TRIAL_STEPS_BY_MATRIX
            if conjugate_gradients(equations, right_side, b, steps, give_up=True):
                return LevelValues(b, converged=True)
            self._should_try_iterating = False

        method = self._method_after_trial
        if isinstance(method, System):
            # This carries on from where any trial stopped.
            converged = conjugate_gradients(method, right_side, b, _MAX_STEPS)
            return LevelValues(b, converged)

        is_free = self._effects.redundancy.is_free
        b[~is_free] = 0.0
        b[is_free] = method(right_side[is_free])
        return LevelValues(b, converged=True)

    @cached_property
    def _equations(self) -> System:
        """S for conjugate gradients. The sparse part of T'T is formed only if that is cheap."""
        system, costs = self._system, self._costs
        if costs.forming > _CHEAP_FORMING_COLUMNS * costs.one_column:
            matrix, tables = system.matrix(without_sparse_pairs=True), system.sparse_tables
        else:
            matrix, tables = system.matrix(), []

        # Redundant levels of the further factors are held at 0. But holding one level in each
        # connected component of the second factor would slow the iterations, so there a level is
        # held only if it is a component by itself.
        redundancy = self._effects.redundancy
        components = redundancy.components
        second_can_move = np.bincount(components)[components] > 1
        further_can_move = redundancy.is_free[len(components) :]
        can_move = np.append(second_can_move, further_can_move)
        can_move &= system.diagonal > _MIN_DIAGONAL_SHARE * system.other_totals

        preconditioner = np.zeros(system.n_other_levels)
        preconditioner[can_move] = 1 / system.diagonal[can_move]
        return System(matrix, tables, preconditioner, system.other_totals, components)

    @cached_property
    def _method_after_trial(self) -> DirectSolver | System:
        """A cheap factorisation of S over its independent levels, or else S for iterating."""
        system, costs = self._system, self._costs
        if costs.forming > _MAX_FORMING_COST and not system.is_small:
            return self._equations

        matrix = system.matrix()
        redundancy = self._effects.redundancy
        if redundancy.is_exact:  # otherwise S may be singular even over the free levels
            direct_solver = factorise(matrix[redundancy.is_free][:, redundancy.is_free])
            if direct_solver is not None:
                return direct_solver

        # S is now formed. Use it, if a product with it costs less than one with T and one with T'.
        n_stored_entries = matrix.size
        if n_stored_entries < 2 * costs.one_column:
            return replace(self._equations, matrix=matrix, tables=())
        return self._equations

    @cached_property
    def _costs(self) -> _SparseCosts:
        # A row of T with r entries takes r² multiplications in T'T, and r in a product with T.
        entries_per_row = sum(np.diff(table.indptr) for table in self._system.sparse_tables)
        return _SparseCosts(
            forming=float(np.sum(np.square(entries_per_row, dtype=float))),
            one_column=int(np.sum(entries_per_row)),
        )

    @cached_property
    def _diagonal_is_accurate(self) -> bool:
        """False if some weights are so large that S has lost what the other rows add to it."""
        system = self._system
        if system.weights is None:
            return True

        shares = system.diagonal / system.other_totals
        return bool((shares[self._effects.redundancy.is_free] > _MIN_DIAGONAL_SHARE).all())
