"""The rows of a solved regression: their residuals, their rows of Q, and their leverage.

With Ω = LL', *whitening* multiplies X and y by L⁻¹. The whitened X, net of any absorbed effects
and without its collinear columns, is QR, where Q is n×k with orthonormal columns. The leverage of
row i is h_i = q_i'q_i, plus its leverage in the absorbed effects.

Under frequency weights, a row with the count c stands for c copies. Its row of Q and its whitened
residual are √c times those of a copy, so that sums of their products are those over all the copies.
Its leverage is that of one copy, q_i'q_i/c.

An array called `q` is always Q', with a column for each row of the data. Q is as large as X, so it
is worked out one block of rows at a time, and is not kept.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.design.design import Design
from hetreg.limits import check_copies
from hetreg.linalg.absorb.projection import effect_basis, effect_leverage
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.products import lower_times
from hetreg.linalg.whitening import Whitening

# Under absorbed effects, a residual may be 0 if it is below this share of the typical residual.
# The share is far above rounding, because the effects may have been solved for by iteration.
_ZERO_RESID_SHARE = 1e-7

# The residual of a standard normal response has sd √(1 − h). Below this, the row fitted it exactly.
_ZERO_PROBE_RESID = 1e-6


class QBlock(NamedTuple):
    """A run of m rows of the whitened regression."""

    span: slice
    """Which rows they are."""
    q: Array
    """(k, m): their columns of Q'."""
    resid: Array
    """(m,): their whitened residuals."""


class UnitLeverageRows(NamedTuple):
    """The m rows whose leverage is 1, each of which fits its own response exactly."""

    positions: Ints
    q: Array
    """(k, m): their columns of Q'."""


@dataclass(frozen=True, eq=False)
class FittedRows(Caching):
    """A solved regression on rows that are in memory: all of them, or one partition on Dask."""

    design: Design
    whitening: Whitening
    columns: RowBlocks
    """The whitened ``[X | y]``, centred or net of any absorbed effects."""
    ls: LeastSquares

    def subset(self, rows: Ints) -> FittedRows:
        """Only these rows, for use with `blocks` and `q_matrix`. `design` still holds them all."""
        return replace(self, columns=self.columns.take(rows))

    # Rows that stand for several observations

    def counts_in(self, span: slice = slice(None)) -> Array | None:
        """How many observations each of a run of rows is. None means one each."""
        counts = self.design.counts
        return None if counts is None else counts[span]

    def per_copy(self, per_row: Array, span: slice = slice(None)) -> Array:
        """One observation's part of a square, such as q_i'q_i, of each of a run of rows."""
        counts = self.counts_in(span)
        return per_row if counts is None else per_row / counts

    def total(self, per_observation: Array) -> float:
        """The sum of (n,) values over the observations, where a row may stand for several."""
        if self.design.counts is None:
            return float(per_observation.sum())
        return float(per_observation @ self.design.counts)

    # Residuals

    @cached_property
    def resid(self) -> Array:
        """(n,): y less its fitted value, in the units of y."""
        if self.ls.absorbed is None:
            return residuals(self.ls, self.design)

        if self.whitening.root_weights is None:
            return self.whitened_resid
        return self.whitened_resid / self.whitening.root_weights

    @cached_property
    def whitened_resid(self) -> Array:
        """(n,): L⁻¹ times `resid`, which are the residuals of the whitened regression."""
        return self.columns.times(self.ls.to_residual)

    @property
    def copy_resid(self) -> Array:
        """(n,): the whitened residual of one observation, where a row may stand for several."""
        return self.whitened_resid if self.design.counts is None else self.resid

    def residualize(self, whitened: Array, q: Array) -> Array:
        """The residuals that other responses would have: each less its fit on the effects and Q.

        Parameters
        ----------
        whitened : (p, n)
            A whitened response in each row.
        q : (k, n)
            The result of `q_matrix`, which the caller usually holds already.
        """
        return np.asarray(self.net_of_effects(whitened) - whitened @ q.T @ q)

    def net_of_effects(self, whitened: Array) -> Array:
        """Each row of a whitened (p, n) array, less its fit on any absorbed effects."""
        if self.ls.absorbed is None:
            return whitened
        return self.ls.absorbed.absorber.residuals(whitened)

    # The orthonormal basis Q

    def blocks(self, at_least: int = 0) -> Iterator[QBlock]:
        """Q' and the whitened residuals, in blocks of `at_least` rows or more (but for the last).

        All the blocks share one buffer. The caller may change a block, and the next overwrites it.
        """
        for span, q_and_resid in self.stacked_blocks(at_least):
            yield QBlock(span, q=q_and_resid[:-1], resid=q_and_resid[-1])

    def stacked_blocks(self, at_least: int = 0) -> Iterator[tuple[slice, Array]]:
        """As `blocks`, but each is one (k + 1, m) array: Q', with the residuals as its last row."""
        to_q_and_resid = self.ls.to_orthogonal
        buffer = None

        for span, columns in self.columns.blocks(at_least):
            n_rows = columns.shape[1]
            if buffer is None:
                buffer = np.empty((len(to_q_and_resid), n_rows))

            yield span, lower_times(to_q_and_resid, columns, buffer[:, :n_rows])

    def q_matrix(self) -> Array:
        """(k, n): the whole of Q', as a new array."""
        check_copies(1, self.columns.n, self.ls.k, "This covariance or test")
        q = np.empty((self.ls.k, self.columns.n))
        for block in self.blocks():
            q[:, block.span] = block.q
        return q

    def q_under_weights(self, root: Array | None) -> Array:
        """(k, n): the transpose of diag(root)·X·R⁻¹, for the fit's own R. None means no weights.

        It is Q' when `root` holds the square roots of the fit's weights.
        """
        # Not by dividing Q by the root of the weight, which is 0 for a row that a loss rejects.
        reweighted = replace(self.columns, root_weights=root)
        return replace(self, columns=reweighted).q_matrix()

    def q_with_effects(self, clusters: Ints | None, what: str) -> Array:
        """(k + m, n): Q', and under it an orthonormal basis of any absorbed effects.

        Given the cluster of each row, the basis leaves out effects that lie within one cluster.
        If it would be too large, the error says that `what` needed it.
        """
        if self.ls.absorbed is None:
            return self.q_matrix()
        return effect_basis(self.ls.absorbed.absorber, clusters, self.q_matrix().T, what).T

    # Leverage

    @cached_property
    def leverage(self) -> Array:
        """(n,): h, the diagonal of the hat matrix, with the absorbed effects included."""
        h = self.effect_leverage.copy() if self.ls.absorbed else np.zeros(self.columns.n)
        for block in self.blocks():
            h[block.span] += self.slope_leverage(block.q, block.span)
        return np.minimum(h, 1.0, out=h)

    def slope_leverage(self, q: Array, span: slice) -> Array:
        """(m,): the leverage apart from any absorbed effects, for a (k, m) block of these rows."""
        return self.per_copy(leverage(q), span)

    @cached_property
    def effect_leverage(self) -> Array:
        """(n,): the leverage in a regression on the absorbed effects alone."""
        assert self.ls.absorbed is not None
        return self.per_copy(effect_leverage(self.ls.absorbed.absorber))

    @property
    def one_minus_leverage(self) -> Array:
        """(n,): 1 − h, and NaN for the rows of leverage 1."""
        is_unit = self.leverage > 1 - self.ls.leverage_tolerance
        return np.where(is_unit, np.nan, 1 - self.leverage)

    # Finding the rows of leverage 1 without working out every leverage

    @cached_property
    def has_unit_leverage(self) -> Mask:
        """(n,): whether each row has leverage 1."""
        if self.ls.absorbed is not None:
            return self._fits_any_response()

        candidates = self.unit_leverage_candidates(self.whitened_resid)
        is_unit = np.zeros(self.columns.n, dtype=bool)
        is_unit[self.unit_leverage_among(candidates).positions] = True
        return is_unit

    def unit_leverage_candidates(self, whitened_resid: Array) -> Ints:
        """The positions of those residuals that are small enough for a row of leverage 1.

        Since |e_i| ≤ √(1 − h_i)·‖e‖, a row whose leverage is near 1 has a residual near 0.
        """
        ls = self.ls
        largest_resid = ls.leverage_tolerance**0.5 * ls.resid_norm + ls.resid_rounding
        return np.flatnonzero(np.abs(whitened_resid) <= largest_resid)

    def unit_leverage_among(self, candidates: Ints) -> UnitLeverageRows:
        """Those of these rows that have leverage 1, in a fit with no absorbed effects."""
        if self.design.counts is not None:  # copies share their row's leverage
            candidates = candidates[self.design.counts[candidates] == 1]
        if len(candidates) == 0:
            return UnitLeverageRows(candidates, np.zeros((self.ls.k, 0)))

        positions = []
        q_columns = []
        for block in self.subset(candidates).blocks():
            is_unit = leverage(block.q) > 1 - self.ls.leverage_tolerance
            positions.append(candidates[block.span][is_unit])
            q_columns.append(block.q[:, is_unit])
        return UnitLeverageRows(np.concatenate(positions), np.hstack(q_columns))

    def _fits_any_response(self) -> Mask:
        """The rows whose residual is 0, both for y and for a random response.

        With many absorbed effects the leverage may be too costly to find. But the rows of
        leverage 1, and no others, fit every response exactly.
        """
        ls = self.ls
        largest_resid = (_ZERO_RESID_SHARE * ls.resid_norm + ls.resid_rounding) / ls.n**0.5
        is_exact: Mask = np.abs(self.whitened_resid) <= largest_resid
        if self.design.counts is not None:
            is_exact &= self.design.counts == 1

        if is_exact.any():
            probe = np.random.default_rng(0).standard_normal((1, ls.n))
            probe_resid = self.residualize(probe, self.q_matrix())[0]
            is_exact &= np.abs(probe_resid) < _ZERO_PROBE_RESID
        return is_exact


def leverage(q: Array) -> Array:
    """h_i = q_i'q_i, for each column of a (k, n) array."""
    return np.asarray(np.einsum("ij,ij->j", q, q))


def residuals(ls: LeastSquares, design: Design) -> Array:
    """(n,): y − Xβ, less any absorbed effects. They are not whitened."""
    centred_columns = RowBlocks([*design.x.columns, design.y], ls.r_factor.shift)
    resid = centred_columns.times(ls.to_residual)

    if ls.absorbed is None:
        return resid
    return np.asarray(resid - ls.absorbed.fitted(ls.to_residual))


def fitted_values(ls: LeastSquares, design: Design) -> Array:
    """(n,): Xβ, plus any offset and any absorbed effects."""
    mean = predicted_mean(ls, design.x.columns, design.offset)

    if ls.absorbed is None:
        return mean
    return np.asarray(mean + ls.absorbed.fitted(ls.to_residual))


def predicted_mean(ls: FittedCoefficients, x: Sequence[Array], offset: Array | None) -> Array:
    """Xβ plus any offset, for the columns `x` of any rows. With no columns, Xβ is a single 0.

    The columns are centred as they were in the fit, so that a large mean in X costs no digits.
    """
    x_centre, y_centre = ls.shift[:-1], ls.shift[-1]
    mean: Array = RowBlocks(x, x_centre).times(ls.centred_params) + y_centre if x else np.zeros(1)
    return mean if offset is None else mean + offset
