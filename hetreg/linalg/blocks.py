"""The columns of a regression, read in cache-sized blocks of rows."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints

_SAMPLE_ROWS = _FEW_ROWS = 1_000
_SMALL_PRODUCT = 1_000_000
_BAND = 36
_ONE = np.float64(1).tobytes()


def block_rows(width: int) -> int:
    # Long enough that numpy's cost per call is small, and short enough to stay in cache.
    return min(max(800_000 // width, 2_000), 16_000)


def slices(n: int, size: int) -> Iterator[slice]:
    for start in range(0, n, size):
        yield slice(start, min(start + size, n))


def intercept_column(n: int) -> Array:
    """An intercept column that takes no memory."""
    return np.ndarray(n, dtype=float, buffer=_ONE, strides=(0,))


@dataclass(frozen=True, eq=False)
class RowBlocks:
    """The matrix ``[X | y]``, less `shift` and times `root`, which is never formed whole.

    A block holds one column of the matrix in each of its rows, so that each is contiguous.
    With an intercept, which comes first, `shift` is near the column means; that costs nothing
    and removes the ill-conditioning that comes from offsets.
    """

    values: Sequence[Array]
    shift: Array
    root_weights: Array | None = None
    formed: Array | None = None
    """The finished matrix, where there is one: a correlation cannot be undone block by block."""

    @classmethod
    def of(cls, values: Sequence[Array], intercept: bool, root: Array | None = None) -> RowBlocks:
        return cls(values, _centre(values, root) if intercept else np.zeros(len(values)), root)

    @property
    def n(self) -> int:
        return len(self.values[0])

    def blocks(self, at_least: int = 0) -> Iterator[tuple[slice, Array]]:
        """Each block is scratch, which the next overwrites; but one of `formed` is read-only."""
        n, width = self.n, len(self.shift)
        if n <= _FEW_ROWS and self.formed is None:  # a call for each column would be most of it
            block = np.array(self.values, dtype=float)
            block -= self.shift[:, None]
            yield slice(0, n), block if self.root_weights is None else block * self.root_weights
            return
        size = min(max(block_rows(width), at_least), n)
        if self.formed is not None:
            for rows in slices(n, size):
                yield rows, self.formed[:, rows]
            return
        buffer, shifts = np.empty((width, size)), self.shift.tolist()
        for rows in slices(n, size):
            block = buffer[:, : rows.stop - rows.start]
            for column, shift, out in zip(self.values, shifts, block, strict=True):
                if column.strides[0]:
                    np.subtract(column[rows], shift, out, dtype=float)
                else:
                    out.fill(column[0] - shift)
            if self.root_weights is not None:
                block *= self.root_weights[rows]
            yield rows, block

    def take(self, rows: Ints) -> RowBlocks:
        return RowBlocks(
            [column[rows] for column in self.values],
            self.shift,
            None if self.root_weights is None else self.root_weights[rows],
            None if self.formed is None else self.formed[:, rows],
        )

    def dense(self) -> Array:
        return next(self.blocks(self.n))[1]

    def times(self, vector: Array) -> Array:
        """The product of the matrix and a vector."""
        out = np.empty(self.n)
        for rows, block in self.blocks():
            np.matmul(vector, block, out=out[rows])
        return out


def _centre(values: Sequence[Array], root: Array | None) -> Array:
    """Weighted means of a sample of rows. Any point inside the data would be as correct."""
    n = len(values[0])
    step = n // _SAMPLE_ROWS + 1
    if root is None:
        sample = np.array([column[::step] for column in values], dtype=float)
        # Divided first, so that the sum cannot overflow.
        shift: Array = np.add.reduce(sample / sample.shape[1], axis=1)
    else:
        # One very heavy row decides the weighted mean, so the sample must not miss it.
        rows = np.append(np.arange(0, n, step), root.argmax())
        sample = np.array([column[rows] for column in values], dtype=float)
        share = (root[rows] / root[rows[-1]]) ** 2
        shift = sample @ (share / share.sum())
    shift[0] = 0.0
    return shift


def gram(block: Array) -> Array:
    """``block @ block.T``."""
    if len(block) > 32 or block.size < 4_000 or not has_small_kernels():
        return np.asarray(block.dot(block.T))
    # For a few long columns, BLAS's kernel for small general products is twice as fast as the
    # symmetric one, which numpy picks whenever the two sides are the same array.
    out = np.zeros((len(block), len(block)))
    for rows in slices(block.shape[1], _SMALL_PRODUCT // len(block) ** 2):
        out[1:] += block[1:, rows] @ block[:, rows].T
    out[0, 0], out[0, 1:] = block[0] @ block[0], out[1:, 0]
    return out


@cache
def has_small_kernels() -> bool:
    """OpenBLAS has them for AVX-512. Without them, the symmetric product is the faster by half."""
    config: Any = getattr(np.__config__, "CONFIG", {})
    return not {"AVX512_SKX", "X86_V4"}.isdisjoint(
        config.get("SIMD Extensions", {}).get("found", ())
    )


def lower_times(matrix: Array, block: Array, out: Array) -> Array:
    """``matrix @ block``, with most of the zeros at the ends of the matrix's rows skipped."""
    if len(matrix) < 2 * _BAND:
        return np.asarray(np.matmul(matrix, block, out=out))
    for rows in slices(len(matrix), max(_BAND, len(matrix) // 8)):
        used = np.flatnonzero(matrix[rows].any(axis=0)).max(initial=0) + 1
        np.matmul(matrix[rows, :used], block[:used], out=out[rows])
    return out


def norms(matrix: Array, axis: int = 0) -> Array:
    """Euclidean norms that neither overflow nor underflow."""
    result: Array = np.hypot.reduce(matrix, axis=axis, initial=0.0)
    return result
