"""The residuals of columns on the dummies of absorbed effects.

Let Z hold the dummies of all the factors, with those of the factor that has most levels (the
*main* factor) first. With W the weights, the whitened dummies are W^½·Z, and

    P = W^½·Z·(Z'WZ)⁻·Z'·W^½

is the projection on them. A *sweep* takes a whitened column x to (I − P)x in three steps. It sums
within levels to get Z'·W^½·x, solves the normal equations for a value of each level, and subtracts
from each row the values of its levels. Neither Z nor P is ever formed.

Slopes that vary by level are further columns of Z, each with a value of its own.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints, SparseMatrix
from hetreg.caching import Caching
from hetreg.cautions import warn
from hetreg.limits import check_copies
from hetreg.linalg.absorb.columns import block_slices
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.reduced import ReducedSystem
from hetreg.linalg.absorb.reduced_solver import ReducedSolver
from hetreg.linalg.blocks import RowBlocks, block_rows, sampling_step, slices
from hetreg.linalg.groups import group_sums
from hetreg.linalg.norms import norms, norms_from_squares

NOT_CONVERGED = (
    "The fit did not converge. The solver for the absorbed effects did not reach its tolerance, "
    "because their levels are weakly linked or the weights are very uneven. Fit the largest "
    "connected part of the data, or absorb fewer effects."
)

# What the solver of the normal equations may leave in a column, as a share of the column's norm.
_SOLVER_ERROR = 1e-9

# A sweep is accurate relative to what it starts with. So a column is swept again if it lost more
# than this share of its sum of squares, which is 99% of its norm.
_REPEAT_SHARE = 1 - 1e-4
# Weights that span over 1e4, so that their roots span over 100, make the normal equations
# ill-conditioned. Sweeps then go on until one removes no more than 1e-10 of the norm.
_UNEVEN_ROOT_WEIGHT_RATIO = 100
_REPEAT_SHARE_IF_UNEVEN = 1e-20
# A column that has fallen to this share of its first norm is only rounding, and needs no more.
_ROUNDING_SHARE = 1e-14
# Each sweep should gain several digits, so if this many repeats are not enough, more will not be.
_MAX_REPEATS = 8

# Subtracting needs temporary arrays as large as the rows at hand. For all to stay in the cache,
# it takes a block of the usual length in so many pieces.
_PIECES_PER_BLOCK = 4

# Up to so many groups, a matrix with an entry for each pair of them takes at most 8 MB.
_MAX_GROUPS_FOR_MATRIX = 1_000
# The right sides that are solved together have about so many cells, which take 16 MiB.
_RIGHT_SIDE_CELLS = 2**21


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What the effects took out of each of the p columns of ``[X | y]``."""

    absorber: Absorber
    level_values: Array
    """(n_levels, p): the coefficients of each column on the dummies."""
    centre: Array
    """(p,): a value near the median of each column."""
    column_norms: Array
    """(p,): the norm of each whitened column about its centre, before the effects were removed."""
    raw_column_norms: Array
    """(p,): about the same, but taken about 0."""
    solver_error: Array
    """(p,): a bound on the norm of the effects that the solver left in each column."""
    converged: bool

    def fitted(self, combination: Array) -> Array:
        """(n,): the fitted effects of each row, not whitened, for a combination of the columns."""
        return self.absorber.columns.times(self.level_values @ combination)


class SweptColumns(NamedTuple):
    columns: RowBlocks
    """The whitened columns, net of the effects."""
    absorbed: Absorbed


class _Sweep(NamedTuple):
    """The result of one sweep of p columns."""

    level_values: Array
    """(n_levels, p): the coefficients on the dummies."""
    share_removed: Array
    """(p,): ‖Px‖²/‖x‖²."""
    converged: bool


class _Removal(NamedTuple):
    """The result of all the sweeps of p columns."""

    level_values: Array
    """(n_levels, p): the coefficients on the dummies, summed over the sweeps."""
    last_norms: Array
    """(p,): the norm of each column before its last sweep."""
    converged: bool


class Absorber(Caching):
    """The projection P, for these effects and (n,) weights."""

    def __init__(self, effects: Effects, weights: Array | None, root_weights: Array | None) -> None:
        self.effects = effects
        self.root_weights = root_weights
        self.columns = effects.columns(weights)
        self.reduced = ReducedSystem(self.columns, weights)
        self._solver = ReducedSolver(self.reduced, effects)

    def sweep(self, values: Sequence[Array]) -> SweptColumns:
        """Whiten these p columns of n rows, and take the effects out of them."""
        n, p = len(values[0]), len(values)
        check_copies(1, n, p, "Absorbing the effects")

        # Centring first means that a large offset costs no digits.
        step = sampling_step(n)
        centre = np.median([column[::step] for column in values], axis=1).astype(float)

        # The data are laid out row after row, because every step gathers or scatters whole rows.
        data = np.empty((n, p))
        sums_of_squares = np.zeros(p)
        for rows, block in RowBlocks(values, centre, self.root_weights).blocks():
            data[rows] = block.T
            sums_of_squares += np.einsum("ij,ij->i", block, block)
        column_norms = norms_from_squares(data, sums_of_squares)

        level_values, last_norms, converged = self._remove_effects(data, column_norms)

        # Each row has one main level, so those can take the centre back.
        n_main_levels = self.columns.main[0].n_levels
        level_values[:n_main_levels] += centre

        root_total_weight = norms(self.reduced.root_main_totals[:n_main_levels])
        is_exact = self.reduced.n_other_levels == 0  # one factor needs only its means
        absorbed = Absorbed(
            absorber=self,
            level_values=level_values,
            centre=centre,
            column_norms=column_norms,
            raw_column_norms=np.hypot(column_norms, centre * root_total_weight),
            solver_error=np.zeros(p) if is_exact else _SOLVER_ERROR * last_norms,
            converged=converged,
        )
        columns = RowBlocks(values, np.zeros(p), self.root_weights, matrix=data.T)
        return SweptColumns(columns, absorbed)

    def residuals(self, whitened: Array) -> Array:
        """(I − P)x, for each row x of a (p, n) array."""
        data = np.array(whitened.T, dtype=float, order="C")
        removal = self._remove_effects(data, _column_norms(data))
        if not removal.converged:
            warn("not-converged", NOT_CONVERGED)
        return data.T

    def _remove_effects(self, data: Array, column_norms: Array) -> _Removal:
        """Sweep the (n, p) whitened data in place, and again for each column that needs it.

        The repeats are iterative refinement: each removes what the error of the last one left.
        """
        level_values, share_removed, converged = self._sweep_once(data, column_norms)

        repeat_share = _REPEAT_SHARE_IF_UNEVEN if self._has_uneven_weights else _REPEAT_SHARE
        last_norms = column_norms.copy()
        columns = np.arange(len(column_norms))
        for _ in range(_MAX_REPEATS):
            columns = columns[share_removed > repeat_share]
            if not converged or len(columns) == 0:
                return _Removal(level_values, last_norms, converged)

            remainder = np.ascontiguousarray(data[:, columns])
            last_norms[columns] = _column_norms(remainder)
            correction, share_removed, converged = self._sweep_once(remainder, last_norms[columns])
            data[:, columns] = remainder
            level_values[:, columns] += correction

            is_only_rounding = last_norms[columns] <= _ROUNDING_SHARE * column_norms[columns]
            share_removed[is_only_rounding] = 0.0
        return _Removal(level_values, last_norms, converged=False)

    def _sweep_once(self, data: Array, column_norms: Array) -> _Sweep:
        """Replace each column x of the (n, p) whitened data by (I − P)x."""
        sums = np.vstack(
            [
                group_sums(data, block.codes, block.n_levels, block.entries(self.root_weights))
                for block in self.columns.blocks
            ]
        )

        # The solver expects columns of unit norm. For those, sums'·values = x'Px is a share.
        scales = np.where(column_norms > 0, column_norms, 1.0)
        sums /= scales
        level_values, converged = self._solver.solve(sums)
        share_removed = np.abs(np.einsum("ij,ij->j", sums, level_values))
        level_values *= scales

        self._subtract_fitted(data, level_values)
        return _Sweep(level_values, share_removed, converged)

    def _subtract_fitted(self, data: Array, level_values: Array) -> None:
        """Subtract W^½·Z·level_values from the (n, p) data, in place."""
        n, p = data.shape
        blocks = self.columns.blocks
        values_by_block = [level_values[columns] for columns in block_slices(blocks)]
        for rows in slices(n, block_rows(p) // _PIECES_PER_BLOCK):
            for block, values in zip(blocks, values_by_block, strict=True):
                fitted = block.times(values, rows)
                if self.root_weights is not None:
                    fitted *= self.root_weights[rows, None]
                data[rows] -= fitted

    @cached_property
    def _has_uneven_weights(self) -> bool:
        """Whether the weights are uneven enough to matter. With one factor they never do."""
        if self.root_weights is None or self.reduced.n_other_levels == 0:
            return False
        return bool(self.root_weights.max() > _UNEVEN_ROOT_WEIGHT_RATIO * self.root_weights.min())

    def projection_between_groups(
        self, left: Array, right: Array, groups: Ints
    ) -> Callable[[Array], Array]:
        """The linear map from a multiplier v_h for each of G groups of rows to the G sums

            Σ_h v_h·left_g'·P_gh·right_h

        where left_g is group g's part of the (n,) vector `left`, and P_gh is a block of P. The wild
        bootstrap needs these. The function that comes back takes and gives (n_reps, G) arrays.
        """
        # The solver expects a unit norm, so the scale of `right` is moved to `left`.
        scale = float(norms(right))
        if scale == 0:
            scale = 1.0
        left_sums = self._sums_by_level_and_group(left * scale, groups)
        right_sums = self._sums_by_level_and_group(right / scale, groups)
        by_solving = partial(self._solve_between_groups, left_sums.T, right_sums)

        n_groups = int(groups.max()) + 1
        if n_groups > _MAX_GROUPS_FOR_MATRIX:
            return by_solving

        # The matrix of the map takes one solution for each group, and none for each replicate.
        matrix = by_solving(np.eye(n_groups))
        return lambda multipliers: np.asarray(multipliers @ matrix)

    def _sums_by_level_and_group(self, values: Array, groups: Ints) -> SparseMatrix:
        """(n_levels, G): column g is Z'·W^½·values over the rows of group g."""
        entries = values if self.root_weights is None else values * self.root_weights
        tables = [
            sparse.csr_matrix((block.times_entries(entries), (block.codes, groups)))
            for block in self.columns.blocks
        ]
        return sparse.vstack(tables, format="csr")

    def _solve_between_groups(
        self, left_sums: SparseMatrix, right_sums: SparseMatrix, multipliers: Array
    ) -> Array:
        """left_sums·(Z'WZ)⁻·right_sums·v for each row v of the (n_reps, G) multipliers."""
        n_levels = right_sums.shape[0]
        result = np.empty(multipliers.shape)
        for reps in slices(len(multipliers), max(_RIGHT_SIDE_CELLS // n_levels, 1)):
            level_values, converged = self._solver.solve(right_sums @ multipliers[reps].T)
            result[reps] = (left_sums @ level_values).T
            if not converged:
                warn("not-converged", NOT_CONVERGED)
        return result


def _column_norms(data: Array) -> Array:
    return norms_from_squares(data, np.einsum("ij,ij->j", data, data))
