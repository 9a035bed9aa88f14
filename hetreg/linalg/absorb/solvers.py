"""Two ways to solve the reduced system: conjugate gradients, and a factorisation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching

TOLERANCE = 1e-12
"""For the root mean square of the levels' mean residuals, as a share of the data's."""
Direct = Callable[[Array], Array]

_MOST_DENSE = 2_000
_MOST_WORK = 5e10


def as_dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if sparse.issparse(matrix) else matrix)


@dataclass(frozen=True, eq=False)
class System(Caching):
    """The matrix ``known − T'T``, for T the `pending` tables side by side, which come first."""

    known: Any
    pending: Sequence[Any]
    scales: Array
    """1 over the diagonal, and 0 for a level that is held at 0."""
    totals: Array
    sets: Ints
    """For the leading levels. A constant within one set is the matrix's null space."""

    def times(self, values: Array) -> Array:
        out: Array = self.known @ values
        if self.pending:
            edges = np.cumsum([table.shape[1] for table in self.pending]).tolist()
            pairs = zip(self.pending, np.split(values, edges), strict=False)
            first, *others = (table @ part for table, part in pairs)
            inner = sum(others, first)
            out[: edges[-1]] -= np.vstack([table.T @ inner for table in self.pending])
        return out

    @cached_property
    def _members(self) -> Any:
        size = len(self.sets)
        return sparse.csc_array((np.ones(size), self.sets, np.arange(size + 1)))

    @cached_property
    def _shares(self) -> Any:
        own = self.totals[: len(self.sets)]
        shares = own / np.bincount(self.sets, own)[self.sets]
        return sparse.csr_array((shares, self.sets, np.arange(len(own) + 1)))

    def consistent(self, residual: Array) -> Array:
        """Without the rounding that no solution could explain, on which the steps would diverge."""
        if len(leading := residual[: len(self.sets)]):
            leading -= self._shares @ (self._members @ leading)
        residual[self.scales == 0] = 0.0
        return residual


def conjugate_gradients(
    system: System, right: Array, values: Array, steps: int, give_up: bool = False
) -> bool:
    """Improve `values` in place, for each column apart, and say whether all met the tolerance."""
    residual = system.consistent(right - system.times(values) if values.any() else right.copy())
    direction, before, sizes = np.zeros(right.shape), np.ones(right.shape[1]), []
    for step in range(steps):
        squares = (1 / system.totals) @ residual**2
        if not (active := squares > TOLERANCE**2).any():
            return bool(np.isfinite(squares).all())
        sizes.append(np.log(squares.max() / TOLERANCE**2))
        # At twice its recent rate it would still not arrive.
        if give_up and step > 2 and (sizes[-3] - sizes[-1]) * (steps - step) < sizes[-1]:
            return False
        scaled = residual * system.scales[:, None]
        now = np.einsum("ij,ij->j", residual, scaled)
        direction = scaled + direction * _ratio(now, before, active)
        image = system.times(direction)
        length = _ratio(now, np.einsum("ij,ij->j", direction, image), active)
        values += length * direction
        residual, before = system.consistent(residual - length * image), now
    return False


def _ratio(top: Array, bottom: Array, wanted: Array) -> Array:
    return np.asarray(np.divide(top, bottom, out=np.zeros(len(top)), where=wanted & (bottom > 0)))


def factorise(matrix: Any) -> Direct | None:
    """For a positive definite matrix. None if that would cost too much, or rounding prevents it."""
    from scipy.linalg import cho_factor, cho_solve

    if not matrix.shape[0]:
        return np.asarray
    if sparse.issparse(matrix) and (found := _factorise_sparse(sparse.csr_matrix(matrix))):
        return found
    if matrix.shape[0] > _MOST_DENSE:
        return None
    try:
        factor = cho_factor(as_dense(matrix), check_finite=False)
    except np.linalg.LinAlgError:
        return None
    return partial(cho_solve, factor, check_finite=False)


def _factorise_sparse(matrix: Any) -> Direct | None:
    """Graphs that are slow to iterate on, such as chains and rings, have a narrow band.

    Its width foretells the work, which SuperLU cannot, though its own order does better still.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee
    from scipy.sparse.linalg import splu

    size = matrix.shape[0]
    # Levels that meet most of the others, as years do, add only a border.
    hubs = np.diff(matrix.indptr) > 10 * np.sqrt(size)
    inner = np.flatnonzero(~hubs)
    if len(inner) < size / 2 or not (matrix.diagonal() > 0).all():
        return None
    order = inner[reverse_cuthill_mckee(matrix[inner][:, inner], symmetric_mode=True)]
    band = matrix[order][:, order]
    widths = np.arange(len(order)) - np.minimum.reduceat(band.indices, band.indptr[:-1])
    if np.sum((widths + float(hubs.sum())) ** 2) > min(_MOST_WORK, size**3 / 50):
        return None
    try:
        solve: Direct = splu(matrix.tocsc(), "COLAMD", 0.0, options={"SymmetricMode": True}).solve
    except RuntimeError:  # a pivot of 0
        return None
    return solve
