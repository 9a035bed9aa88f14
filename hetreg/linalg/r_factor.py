"""The R of the QR decomposition of ``[X | y]``, which is all that least squares needs of the rows.

Let Z = [X | y] have n rows and k + 1 columns, already shifted and whitened, and let X = QR_x with
Q orthonormal. Then the upper triangular R with R'R = Z'Z is

    R = | R_x  Q'y |
        |  0   ‖e‖ |

where e is the residual of y on X. Q itself is never stored.

Cholesky of X'X is the fastest way to R_x, but its error grows as the largest variance inflation
factor (VIF), where that of Householder QR grows as the root. So the VIF chooses the method:

    up to 3      Cholesky
    up to 10     Cholesky, and one step of iterative refinement
    up to 1e6    Cholesky twice (CholeskyQR2), and that step
    beyond       Householder QR
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.absorb.absorber import Absorbed
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.low_precision import LowPrecision, joined_inputs
from hetreg.linalg.norms import is_in_safe_range, norms
from hetreg.linalg.products import gram
from hetreg.linalg.triangular import cholesky_factor, upper_inverse

# Up to here a VIF is so near its root that Cholesky is as accurate as Householder QR.
_ONE_PASS_VIF = 3.0
# Up to here the factor is still good, and one step of refinement corrects the coefficients.
_REFINEMENT_VIF = 10.0
# Up to here a second Cholesky, of the nearly orthonormal columns, makes up the difference.
_CHOLESKY_QR2_VIF = 1e6
# Past this ratio of y'y to the SSR, finding the SSR as y'y − ‖Q'y‖² loses digits.
_MAX_TOTAL_TO_RESIDUAL = 1e3

# Each step of Householder QR factors the R so far again, with the new rows. With this many new
# rows for each column, that repeated work is a small part of the step.
_HOUSEHOLDER_ROWS_PER_COLUMN = 4


@dataclass(frozen=True, eq=False)
class RFactor:
    """The R factor of some rows of ``[X | y]``. Those of different rows can be added."""

    r: Array
    """(k + 1, k + 1): upper triangular, with R'R = Z'Z."""
    shift: Array
    """(k + 1,): what was subtracted from each column. It is 0 unless the first is an intercept."""
    n: int
    """The number of rows."""
    low_precision: Sequence[LowPrecision] = ()
    """The single-precision inputs of each column. It is empty if no column has any."""
    absorbed: Absorbed | None = None
    """What absorbed effects took out of the columns before they were factored."""
    r_x_inverse: Array | None = None
    """(k, k): R_x⁻¹, if the factorisation found it on the way."""
    references: tuple[int, ...] = ()
    """The columns of reference levels that the user chose, which go first if any is redundant."""
    repeats: int = 0
    """Where a row stands for several identical ones, how many there are beyond the n."""

    @property
    def column_norms(self) -> Array:
        """The norms of the columns about their centres, with any effects still in them."""
        if self.absorbed:
            return self.absorbed.column_norms
        return norms(self.r)

    @property
    def raw_column_norms(self) -> Array:
        """The norms of the columns about 0, with any effects still in them."""
        if self.absorbed:
            return self.absorbed.raw_column_norms
        return norms(self.r_at_shift(0.0))

    @property
    def centre(self) -> Array:
        """The point about which `column_norms` are taken."""
        return self.absorbed.centre if self.absorbed else self.shift

    def __add__(self, other: RFactor) -> RFactor:
        """The factor of both sets of rows: the R of the two factors stacked, at a common shift."""
        # The common shift is the mean of the two, weighted by the total weight of their rows,
        # which is the square of the intercept's norm r[0, 0].
        if other.r[0, 0] == 0:
            other_share = 0.0
        else:
            other_share = (other.r[0, 0] / np.hypot(self.r[0, 0], other.r[0, 0])) ** 2
        shift = self.shift + other_share * (other.shift - self.shift)

        stacked = np.vstack([self.r_at_shift(shift), other.r_at_shift(shift)])
        low_precision = joined_inputs(self.low_precision, other.low_precision)
        return RFactor(
            upper_factor(stacked),
            shift,
            self.n + other.n,
            low_precision,
            references=self.references,
            repeats=self.repeats + other.repeats,
        )

    def r_at_shift(self, shift: Array | float) -> Array:
        """The R that the same rows would have under another shift.

        A shift adds a multiple of the intercept to each column. The intercept's column of R is 0
        below the first row, so only that row changes.
        """
        r = self.r.copy()
        r[0] += r[0, 0] * (self.shift - shift)
        return r


def r_factor_of(
    columns: RowBlocks,
    low_precision: Sequence[LowPrecision] = (),
    absorbed: Absorbed | None = None,
) -> RFactor:
    """Factor ``[X | y]``, by Cholesky where that is accurate and by Householder QR elsewhere."""
    with np.errstate(all="ignore"):
        factored = _by_cholesky(columns)
        if factored is None:
            factored = _Factored(_by_householder(columns))

    if not any(low_precision):
        low_precision = ()
    return RFactor(
        factored.r, columns.shift, columns.n, low_precision, absorbed, factored.r_x_inverse
    )


class _Factored(NamedTuple):
    r: Array
    r_x_inverse: Array | None = None


def _by_cholesky(columns: RowBlocks) -> _Factored | None:
    """R from the cross-products, or None if they are too ill-conditioned or out of range.

    R_x = chol(X'X),    Q'y = R_x⁻ᵀX'y,    SSR = y'y − ‖Q'y‖²
    """
    k = len(columns.shift) - 1
    products = _cross_products(columns)
    sums_of_squares = products.diagonal()
    if not is_in_safe_range(sums_of_squares).all():
        return None

    # For columns of unit length, the VIFs are the diagonal of (X'X)⁻¹ = R_x⁻¹R_x⁻ᵀ.
    lengths = np.sqrt(sums_of_squares[:k])
    r_x = cholesky_factor(products[:k, :k] / lengths / lengths[:, None])
    if r_x is None:
        return None
    r_inverse = upper_inverse(r_x)
    max_vif = norms(r_inverse, axis=1).max(initial=1) ** 2
    if not max_vif <= _CHOLESKY_QR2_VIF:  # or it is NaN
        return None

    # Back to the columns' own units. With thousands of columns, copies would be large.
    r_x *= lengths
    r_inverse /= lengths[:, None]
    qty = products[:k, k] @ r_inverse
    ssr = sums_of_squares[k] - qty @ qty

    ssr_has_lost_digits = ssr * _MAX_TOTAL_TO_RESIDUAL < sums_of_squares[k]
    if max_vif > _ONE_PASS_VIF or ssr_has_lost_digits:
        r2, qte, ssr = _second_pass(columns, r_inverse, qty, factor_again=max_vif > _REFINEMENT_VIF)
        return _Factored(_assemble(r2 @ r_x, r2 @ qty + qte, ssr))
    return _Factored(_assemble(r_x, qty, ssr), r_inverse)


def _cross_products(columns: RowBlocks) -> Array:
    """Z'Z."""
    n_columns = len(columns.shift)
    products = np.zeros((n_columns, n_columns))
    for _, block in columns.blocks():
        products += gram(block)
    return products


class _Refinement(NamedTuple):
    r2: Array
    """(k, k): R₂."""
    qte: Array
    """(k,): Q'e."""
    ssr: float


def _second_pass(
    columns: RowBlocks, r_inverse: Array, qty: Array, factor_again: bool
) -> _Refinement:
    """The corrections that make R more accurate, from a second pass over the rows.

    The first pass gave Q₁ = X·R_x⁻¹, which is only nearly orthonormal, and coefficients
    b = R_x⁻¹·qty. CholeskyQR2 factors Q₁ in its turn, as Q₁ = QR₂ with R₂ = chol(Q₁'Q₁). Without
    `factor_again`, R₂ is taken to be I. Iterative refinement then regresses e = y − Xb on Q:

        Q'e = R₂⁻ᵀR_x⁻ᵀX'e,    R_x ← R₂R_x,    Q'y ← R₂·qty + Q'e,    SSR = e'e − ‖Q'e‖²
    """
    k = len(qty)
    to_residual = np.append(-(r_inverse @ qty), 1.0)
    q1_gram = np.zeros((k, k))
    xte = np.zeros(k)
    ete = 0.0
    for _, block in columns.blocks():
        x = block[:k]
        resid = to_residual @ block
        xte += x @ resid
        ete += resid @ resid
        if factor_again:
            q1_gram += gram(r_inverse.T @ x)

    r2: Array = np.linalg.cholesky(q1_gram).T if factor_again else np.eye(k)
    qte: Array = np.linalg.solve(r2.T, xte @ r_inverse)
    ssr = max(float(ete - qte @ qte), 0.0)
    return _Refinement(r2, qte, ssr)


def _assemble(r_x: Array, qty: Array, ssr: float) -> Array:
    """R from its three blocks."""
    k = len(qty)
    r = np.zeros((k + 1, k + 1))
    r[:k, :k] = r_x
    r[:k, k] = qty
    r[k, k] = math.sqrt(ssr)
    return r


def _by_householder(columns: RowBlocks) -> Array:
    """R by Householder QR, in which each block of rows is stacked under the R of those before."""
    n_columns = len(columns.shift)
    r = np.zeros((0, n_columns))
    for _, block in columns.blocks(at_least=_HOUSEHOLDER_ROWS_PER_COLUMN * n_columns):
        # Stacking the transposes gives the column-major order that LAPACK works in.
        r = upper_factor(np.hstack([r.T, block]).T)

    # With fewer rows than columns, R is not yet square.
    return np.vstack([r, np.zeros((n_columns - len(r), n_columns))])


def upper_factor(matrix: Array) -> Array:
    """The R of an (n, p) matrix by Householder QR. It is (min(n, p), p)."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))
