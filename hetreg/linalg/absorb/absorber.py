"""The projection P on the whitened dummies, and what it leaves of other columns."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.cautions import warn
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.reduced import Reduced
from hetreg.linalg.blocks import RowBlocks, block_rows, norms, slices
from hetreg.linalg.groups import group_sums

NOT_CONVERGED = (
    "The fit did not converge. The solver for the absorbed effects did not reach its tolerance, "
    "because their levels are weakly linked or the weights are very uneven. Fit the largest "
    "connected part of the data, or absorb fewer effects."
)
_SWEEPS = 8
# What the reduced system's solver may leave in a column, as a share of the column.
_SOLVER_ERROR = 1e-9


class Absorber(Caching):
    def __init__(self, effects: Effects, weights: Array | None, root: Array | None) -> None:
        self.effects, self.root_weights, self.reduced = effects, root, Reduced(effects, weights)

    def sweep(self, values: Sequence[Array]) -> tuple[RowBlocks, Absorbed]:
        """Whiten the columns, and take the effects out of them."""
        n, width = len(values[0]), len(values)
        centre = np.median([column[:: n // 1_000 + 1] for column in values], axis=1).astype(float)
        # One row of data after another, because every step gathers or scatters whole rows.
        table, squares = np.empty((n, width)), np.zeros(width)
        for rows, block in RowBlocks(values, centre, self.root_weights).blocks():
            table[rows] = block.T
            squares += np.einsum("ij,ij->i", block, block)
        sizes = _checked_norms(table, squares)
        levels, last_sizes, settled = self._remove(table, sizes)
        levels[: self.effects.sorted_level_counts[0]] += centre
        raw = np.hypot(sizes, centre * norms(self.reduced.root_main))
        error = _SOLVER_ERROR * last_sizes * bool(self.reduced.size)
        absorbed = Absorbed(self, levels, centre, sizes, raw, error, settled)
        return RowBlocks(values, np.zeros(width), self.root_weights, table.T), absorbed

    def residuals(self, whitened: Array) -> Array:
        """(I − P) times each row of a p×n array."""
        table = np.array(whitened.T, dtype=float, order="C")
        if not self._remove(table, _norms(table))[2]:
            warn("not-converged", NOT_CONVERGED)
        return table.T

    def _remove(self, table: Array, sizes: Array) -> tuple[Array, Array, bool]:
        """In place. Gives the levels' values, each column's norm before its last sweep, and
        whether the solver met its tolerance.

        A sweep is accurate relative to what it starts with, so one that removes nearly all of a
        column is repeated. Under very uneven weights, sweeps go on until they change nothing.
        """
        levels, removed, settled = self._once(table, sizes)
        last, columns = sizes.copy(), np.arange(len(sizes))
        for _ in range(_SWEEPS):
            columns = columns[removed > (1e-20 if self._is_uneven else 1 - 1e-4)]
            if not (settled and len(columns)):
                return levels, last, settled
            part = np.ascontiguousarray(table[:, columns])
            last[columns] = _norms(part)
            more, removed, settled = self._once(part, last[columns])
            table[:, columns] = part
            levels[:, columns] += more
            removed[last[columns] <= 1e-14 * sizes[columns]] = 0.0  # only rounding is left
        return levels, last, False

    def _once(self, table: Array, sizes: Array) -> tuple[Array, Array, bool]:
        effects, units = self.effects, np.where(sizes > 0, sizes, 1.0)
        pairs = zip(effects.sorted_codes, effects.sorted_level_counts, strict=True)
        sums = np.vstack(
            [group_sums(table, codes, size, self.root_weights) for codes, size in pairs]
        )
        sums /= units
        levels, settled = self.reduced.solve(sums)
        removed = np.einsum("ij,ij->j", sums, levels)
        levels *= units
        parts = list(zip(effects.split(levels), effects.sorted_codes, strict=True))
        for rows in slices(len(table), block_rows(len(sizes)) // 4):
            for values, codes in parts:
                fitted = values.take(codes[rows], axis=0, mode="clip")
                table[rows] -= (
                    fitted if self.root_weights is None else fitted * self.root_weights[rows, None]
                )
        return levels, np.abs(removed), settled

    @cached_property
    def _is_uneven(self) -> bool:
        root = self.root_weights
        return root is not None and bool(self.reduced.size and root.max() > 100 * root.min())

    def between_groups(self, left: Array, right: Array, groups: Ints) -> Callable[[Array], Array]:
        """From reps×G multipliers v, each group's part of ``left' P (v·right)``."""
        size, count = float(norms(right)) or 1.0, int(groups.max()) + 1
        sides = self._by_group(left * size, groups).T, self._by_group(right / size, groups)
        apply = partial(self._between, *sides)
        if count > 1_000:
            return apply
        whole = apply(np.eye(count))
        return lambda multipliers: np.asarray(multipliers @ whole)

    def _between(self, left: Any, right: Any, multipliers: Array) -> Array:
        out = np.empty(multipliers.shape)
        for some in slices(len(out), max(2**21 // right.shape[0], 1)):
            levels, settled = self.reduced.solve(right @ multipliers[some].T)
            out[some] = (left @ levels).T
            if not settled:
                warn("not-converged", NOT_CONVERGED)
        return out

    def _by_group(self, values: Array, groups: Ints) -> Any:
        """levels×G: the sums of the whitened dummies times the values."""
        entries = values if self.root_weights is None else values * self.root_weights
        tables = [
            sparse.csr_matrix((entries, (codes, groups))) for codes in self.effects.sorted_codes
        ]
        return sparse.vstack(tables, format="csr")


@dataclass(frozen=True, eq=False)
class Absorbed:
    """What the effects took out of each column of ``[X | y]``."""

    absorber: Absorber
    levels: Array
    """Its coefficients on the dummies."""
    centre: Array
    column_norms: Array
    """Its norm about `centre`, before."""
    raw_column_norms: Array
    error: Array
    """The most that the solver may have left in it."""
    converged: bool

    def fitted(self, combination: Array) -> Array:
        """For each row, the effects of this combination of the columns."""
        return self.absorber.effects.sum_per_row(self.levels @ combination)


def _norms(table: Array) -> Array:
    return _checked_norms(table, np.einsum("ij,ij->j", table, table))


def _checked_norms(table: Array, squares: Array) -> Array:
    sizes, extreme = np.sqrt(squares), ~((squares > 1e-280) & (squares < 1e280))
    sizes[extreme] = norms(table[:, extreme])
    return np.asarray(sizes)
