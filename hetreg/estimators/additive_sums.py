"""The three sums over the rows from which τ² is estimated, where Var(e) = v + τ².

At a given τ², let w = 1/(v + τ²), and let e and h be the residuals and leverages of WLS with those
weights. The literature writes the sums with P = W − WX(X'WX)⁻¹X'W, for which Py = w·e.

`RowSums` works them out as they are defined, by one WLS fit for each τ². `BinnedSums` is the faster
way for many rows, which it reads only once. A test holds the two equal.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design import Design
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares

# 1 − h has a rounding error of about 1e-16, which a weight of this many times the least would
# magnify. It matters only where 1 − h is itself below the reciprocal.
_HEAVY_WEIGHT = 1e6

# Over a bin of this width in log v, a cubic gives 1/(v + τ²) and its square to 8 digits or more.
_BIN_WIDTH = 0.04
_N_NODES = 4

# So many rows are sorted into bins at a time, so that each bin's products are long and fast.
_ROWS_PER_SORT = 250_000

# The bins' normal equations may lose as many digits as the greatest v has over the least.
_MAX_BINNED_RATIO = 1e9

# With fewer rows than this, or than this for each column in each bin, bins would save nothing.
_MIN_ROWS_TO_BIN = 5_000
_MIN_BIN_ROWS_PER_COLUMN = 2


class Sums(NamedTuple):
    q: float
    """Q = y'Py = Σw·e²."""
    squares: float
    """y'PPy = Σw²e²."""
    trace: float
    """tr P = Σw·(1 − h) if the sums are restricted, as REML's are. Otherwise tr W = Σw."""


SumsAt: TypeAlias = Callable[[float], Sums]
"""The sums as a function of τ²."""


def known_variances(design: Design) -> Array:
    """(n,): v. It is the variance model's one column, and so goes with any resample of the rows."""
    return np.asarray(design.variance_matrix.columns[0], dtype=float)


def fit_at(design: Design, tau2: float) -> Solution:
    """WLS with the weights 1/(v + τ²)."""
    return least_squares(replace(design, weights=1 / (known_variances(design) + tau2)))


def sums_for_search(ols: Solution, restricted: bool) -> SumsAt:
    """The faster way to find the sums at many values of τ², for the rows of this OLS fit."""
    rows = ols.all_rows(needed_by="AdditiveVariance")
    if rows.ls.n < _MIN_ROWS_TO_BIN or rows.ls.absorbed is not None:
        return RowSums(rows.design, restricted)

    v = known_variances(rows.design)
    log_ratio = math.log(v.max()) - math.log(v.min())
    rows_needed = log_ratio / _BIN_WIDTH * (rows.ls.k + 1) * _MIN_BIN_ROWS_PER_COLUMN
    if log_ratio > math.log(_MAX_BINNED_RATIO) or rows.ls.n < rows_needed:
        return RowSums(rows.design, restricted)
    return BinnedSums.of(rows, restricted)


@dataclass(frozen=True, eq=False)
class RowSums:
    design: Design
    restricted: bool

    def __call__(self, tau2: float) -> Sums:
        rows = fit_at(self.design, tau2).all_rows(needed_by="AdditiveVariance")
        w = rows.whitening.weights
        assert w is not None

        squares = w @ rows.whitened_resid**2
        trace = w @ _one_minus_leverage(rows, w) if self.restricted else w.sum()
        return Sums(rows.ls.ssr, float(squares), float(trace))


def _one_minus_leverage(rows: FittedRows, w: Array) -> Array:
    """(n,): 1 − h, which is accurate even for a row whose weight swamps the others'.

    For such a row it is the SSR of a whitened response that is 1 there and 0 elsewhere.
    """
    complement = 1 - rows.leverage
    heavy = np.flatnonzero((complement < 1 / _HEAVY_WEIGHT) & (w > _HEAVY_WEIGHT * w.min()))
    if len(heavy) == 0:
        return complement

    indicators = (heavy[:, None] == np.arange(len(w))).astype(float)
    complement[heavy] = np.sum(rows.residualize(indicators, rows.q_matrix()) ** 2, axis=1)
    return complement


@dataclass(frozen=True, eq=False)
class BinnedSums:
    """The sums from a few hundred *nodes*, which stand for the rows.

    Let z be a row of [Q | e] from OLS, whose weighted regression has the same residuals and
    leverages as that of [X | y]. The rows are put in narrow bins of log v. Within a bin, a smooth
    f(v) is the cubic through its values at four nodes c_j, which is Σ_j ℓ_j(v)·f(c_j) for
    Lagrange's polynomials ℓ_j. So

        Σ_i f(v_i)·z_i z_i' = Σ_j f(c_j)·G_j,    where G_j = Σ_i ℓ_j(v_i)·z_i z_i'

    does not depend on f. Taking f as w and as w² gives Z'WZ and Z'W²Z at any τ².
    """

    nodes: Array
    """(m,): the c_j of every bin."""
    counts: Array
    """(m,): Σ_i ℓ_j(v_i)."""
    grams: Array
    """(m, k + 1, k + 1): the G_j."""
    restricted: bool

    @classmethod
    def of(cls, ols_rows: FittedRows, restricted: bool) -> BinnedSums:
        v = known_variances(ols_rows.design)
        least = float(v.min())
        places = np.log(v / least) / _BIN_WIDTH  # the whole part of each is the row's bin
        n_bins, n_columns = int(places.max()) + 1, ols_rows.ls.k + 1

        # The sums of u^p and of u^p·zz' in each bin, for p up to 3 and a row's place u within it.
        counts = np.zeros((n_bins, _N_NODES))
        grams = np.zeros((n_bins, _N_NODES, n_columns, n_columns))
        for span, block in ols_rows.stacked_blocks(at_least=_ROWS_PER_SORT):
            for j, powers, z in _split_by_bin(places[span], block):
                counts[j] += powers @ powers[0]
                weighted = (powers[:, None] * z).reshape(_N_NODES * n_columns, -1)
                grams[j] += (weighted @ z.T).reshape(grams[j].shape)

        # Chebyshev's nodes on (0, 1), and in each row the coefficients of one ℓ_j in powers of u.
        offsets = (1 + np.polynomial.chebyshev.chebpts1(_N_NODES)) / 2
        lagrange = np.linalg.inv(np.vander(offsets, increasing=True)).T

        nodes = least * np.exp((np.arange(n_bins)[:, None] + offsets) * _BIN_WIDTH)
        counts = counts @ lagrange.T
        grams = np.einsum("jp,bpkl->bjkl", lagrange, grams)
        return cls(nodes.ravel(), counts.ravel(), np.concatenate(grams), restricted)

    def __call__(self, tau2: float) -> Sums:
        # The weights are taken relative to the greatest, so that their squares cannot overflow.
        unit = self.nodes[0] + tau2
        w = unit / (self.nodes + tau2)
        by_w, by_squares = np.tensordot([w, w * w], self.grams, axes=1)

        inverse = np.linalg.inv(by_w[:-1, :-1])
        to_resid = np.append(-inverse @ by_w[:-1, -1], 1.0)

        trace = self.counts @ w
        if self.restricted:  # Σw·h = tr((X'WX)⁻¹X'W²X)
            trace -= np.sum(inverse * by_squares[:-1, :-1])

        q = to_resid @ by_w @ to_resid / unit
        squares = to_resid @ by_squares @ to_resid / unit / unit
        return Sums(float(q), float(squares), float(trace / unit))


def _split_by_bin(places: Array, block: Array) -> Iterator[tuple[int, Array, Array]]:
    """Each bin that has rows in the (k + 1, m) block, with their 1, u, u², u³ and their z."""
    bins = places.astype(np.int16)
    order = np.argsort(bins, kind="stable")
    edges = [0, *np.cumsum(np.bincount(bins)).tolist()]

    z = block.take(order, axis=1)
    u = (places - bins).take(order)
    powers = np.ones((_N_NODES, len(u)))
    for p in range(1, _N_NODES):
        np.multiply(powers[p - 1], u, out=powers[p])

    for j, (start, stop) in enumerate(pairwise(edges)):
        if stop > start:
            yield j, powers[:, start:stop], z[:, start:stop]
