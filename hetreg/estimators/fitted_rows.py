"""The rows of a solved regression: their residuals, their Q and their leverage."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.design.design import Design
from hetreg.linalg.absorb.projection import effect_basis, effect_leverage
from hetreg.linalg.blocks import RowBlocks, gram, lower_times
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Whitening


def residuals(ls: LeastSquares, design: Design) -> Array:
    values = RowBlocks([*design.x.columns, design.y], ls.r_factor.shift).times(ls.to_residual)
    return values - ls.absorbed.fitted(ls.to_residual) if ls.absorbed else values


def predicted_mean(ls: LeastSquares, x: Sequence[Array], offset: Array | None) -> Array:
    """Xβ plus any offset, summed about the centre so that large offsets in X cost no digits."""
    shift = ls.r_factor.shift
    values: Array = (
        RowBlocks(x, shift[:-1]).times(ls.centred_params) + shift[-1] if x else np.zeros(1)
    )
    return values if offset is None else values + offset


def fitted_values(ls: LeastSquares, design: Design) -> Array:
    values = predicted_mean(ls, design.x.columns, design.offset)
    return values + ls.absorbed.fitted(ls.to_residual) if ls.absorbed else values


@dataclass(frozen=True, eq=False)
class FittedRows(Caching):
    """A solution on rows that are in memory: all of them, or one partition."""

    design: Design
    whitening: Whitening
    columns: RowBlocks
    ls: LeastSquares

    def rotated(self, at_least: int = 0) -> Iterator[tuple[slice, Array]]:
        """Rows, and their k×m block of the orthonormal Q with their whitened residuals under it.

        The array is scratch: the caller may change it, and the next block overwrites it.
        """
        matrix, buffer = self.ls.to_orthogonal, None
        for rows, block in self.columns.blocks(at_least):
            buffer = np.empty((len(matrix), block.shape[1])) if buffer is None else buffer
            yield rows, lower_times(matrix, block, buffer[:, : block.shape[1]])

    def blocks(self, at_least: int = 0) -> Iterator[tuple[slice, Array, Array]]:
        """The same, with Q and the residuals apart."""
        return ((rows, both[:-1], both[-1]) for rows, both in self.rotated(at_least))

    def subset(self, rows: Ints) -> FittedRows:
        """For passes over the blocks of some rows. Its design is still that of them all."""
        return replace(self, columns=self.columns.take(rows))

    def meat(self, counted: Mask | None = None) -> tuple[Array, Ints]:
        """Σe²qq' over the `counted` rows, and all the rows that may have leverage 1."""
        ls, suspects = self.ls, []
        if ls.is_well_conditioned and self.columns.formed is None:
            matrix, blocks = ls.to_orthogonal, self.columns.blocks()
        else:
            matrix, blocks = np.eye(ls.k + 1), self.rotated()
        products = np.zeros((ls.k + 1, ls.k + 1))
        for rows, block in blocks:
            resid = matrix[-1] @ block
            suspects.append(rows.start + self._suspects(resid))
            with np.errstate(over="ignore", invalid="ignore"):  # the last row is not used
                block *= resid if counted is None else resid * counted[rows]
                products += gram(block)
        turn = matrix[:-1, :-1]
        return turn @ products[:-1, :-1] @ turn.T, np.concatenate(suspects)

    def _suspects(self, whitened: Array) -> Ints:
        # No residual is above √(1 − h) times the norm of them all.
        bound = self.ls.leverage_tolerance**0.5 * self.ls.resid_norm + self.ls.resid_rounding
        return np.flatnonzero(np.abs(whitened) <= bound)

    def unit_among(self, rows: Ints) -> tuple[Ints, Array]:
        """Those of the rows that have leverage 1, and their columns of Q'. For no effects."""
        found, directions = [rows[:0]], [np.zeros((self.ls.k, 0))]
        if len(rows):
            for some, q, _ in self.subset(rows).blocks():
                unit = leverage(q) > 1 - self.ls.leverage_tolerance
                found.append(rows[some][unit])
                directions.append(q[:, unit])
        return np.concatenate(found), np.hstack(directions)

    def q_matrix(self) -> Array:
        """Q', which is k×n. It is not kept, because it is as large as X."""
        out = np.empty((self.ls.k, self.columns.n))
        for rows, q, _ in self.blocks():
            out[:, rows] = q
        return out

    def q_under_weights(self, root: Array | None) -> Array:
        """The same combinations of the columns, with other roots of weights on the rows."""
        # Not by dividing Q by the root of the weight, which is 0 for a row that a loss rejects.
        return replace(self, columns=replace(self.columns, root_weights=root)).q_matrix()

    def q_with_effects(self, clusters: Ints | None, what: str) -> Array:
        """Q', and under it a basis of the absorbed effects: of those that cross any `clusters`."""
        if self.ls.absorbed is None:
            return self.q_matrix()
        return effect_basis(self.ls.absorbed.absorber, clusters, self.q_matrix().T, what).T

    def net_of_effects(self, whitened: Array) -> Array:
        """Each row of a p×n array, less its fit on the absorbed effects. Q is made of such rows."""
        return self.ls.absorbed.absorber.residuals(whitened) if self.ls.absorbed else whitened

    @cached_property
    def resid(self) -> Array:
        if self.ls.absorbed is None:
            return residuals(self.ls, self.design)
        return (
            self.whitened_resid
            if self.whitening.root_weights is None
            else self.whitened_resid / self.whitening.root_weights
        )

    @cached_property
    def whitened_resid(self) -> Array:
        return self.columns.times(self.ls.to_residual)

    @cached_property
    def leverage(self) -> Array:
        out = self.effect_leverage.copy() if self.ls.absorbed else np.zeros(self.columns.n)
        for rows, q, _ in self.blocks():
            out[rows] += leverage(q)
        return np.minimum(out, 1.0, out=out)

    @cached_property
    def effect_leverage(self) -> Array:
        assert self.ls.absorbed is not None
        return effect_leverage(self.ls.absorbed.absorber)

    @cached_property
    def has_unit_leverage(self) -> Mask:
        """The rows of leverage 1."""
        if self.ls.absorbed is None:
            unit = np.zeros(self.columns.n, dtype=bool)
            unit[self.unit_among(self._suspects(self.whitened_resid))[0]] = True
            return unit
        # Leverage may be out of reach. But these rows, and no others, fit any response exactly.
        rounding = (1e-7 * self.ls.resid_norm + self.ls.resid_rounding) / self.ls.n**0.5
        exact: Mask = np.abs(self.whitened_resid) <= rounding
        if exact.any():
            probe = np.random.default_rng(0).standard_normal((1, self.ls.n))
            exact &= np.abs(self.residualize(probe, self.q_matrix())[0]) < 1e-6
        return exact

    @property
    def one_minus_leverage(self) -> Array:
        """1 − h, and NaN for the rows of leverage 1."""
        return np.where(self.leverage > 1 - self.ls.leverage_tolerance, np.nan, 1 - self.leverage)

    def residualize(self, whitened: Array, q: Array) -> Array:
        """The residuals of each row of a p×n array, as a response. `q` is `orthonormal()`."""
        return np.asarray(self.net_of_effects(whitened) - whitened @ q.T @ q)


def leverage(q: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", q, q))
