"""Degrees of freedom for HC2, HC3, CR2 and CR3: Satterthwaite's, and Hotelling's for joint tests.

For q contrasts, the covariance estimate is a sum of quadratic forms, one a cluster. Under
independent errors of equal variance, its total variance is Σ over pairs of clusters of
tr(P²) + tr(P)², with P a q×q matrix. Matching a Wishart gives df = q(q+1) / that total.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, count_of
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import norms, slices

POWERS = {"HC2": 0.5, "CR2": 0.5, "HC3": 1.0, "CR3": 1.0}
_CELLS = 2**18


def check_kind(kind: str) -> None:
    if kind not in POWERS:
        two, three = (repr(kind[:2] + digit) for digit in "23")
        raise HetregError(f"df='satterthwaite' is defined for {two} and {three}; got {kind!r}.")


def hotelling(df: float, size: int) -> tuple[float, float]:
    """For a Wishart covariance on `df`: what multiplies a Wald F, and its denominator df."""
    return (df - size + 1) / df, df - size + 1


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    blocks: Sequence[tuple[Array, Array]]
    """Clusters of one shape each: G×r×k orthogonal rows F with F'F = Q_g'Q_g, and G×r values of
    1 − leverage, which are NaN for a leverage of 1.
    Columns past the bread's belong to absorbed effects."""
    bread: Array
    power: float
    """Of (I − H_gg)⁻¹, which multiplies the residuals: ½ for HC2 and CR2, and 1 for HC3 and CR3."""

    def df(self, contrasts: Array) -> float:
        """For the q×k contrasts, in the orthonormal basis; NaN if the data cannot say."""
        contrasts = contrasts @ self.bread
        contrasts = np.pad(contrasts, ((0, 0), (0, self.blocks[0][0].shape[2] - len(self.bread))))
        q, k = contrasts.shape
        # Few clusters are cheaper pair by pair. So are those of high leverage, whose pairing
        # with themselves would swamp a running total.
        clusters = sum(len(block) for block, _ in self.blocks)
        few, side = clusters <= q * k, min(clusters, q * k)
        what = f"A test of {count_of(q, 'restriction')} with Satterthwaite df on {clusters:,} units"
        advice = "Test fewer, or use 'HC3' or kind='CR1'."
        check_memory(3 * side * q * k, what, advice)
        if q > 1 or k > len(self.bread):
            check_work(clusters * side * q * k * (q if few else 1) / 2, what, advice)
        expected = sum(own.sum(axis=0) for own, _, _ in self._pieces(contrasts))
        values, vectors = np.linalg.eigh(expected)
        if values[0] < 1e-12:
            return np.nan
        total, gram, apart = 0.0, np.zeros((0, 0) if few else (q * k, q * k)), []
        for own, shared, heavy in self._pieces((vectors / np.sqrt(values)).T @ contrasts):
            total += _spread(own)
            apart.append(shared if few else shared[heavy])
            if not few:
                light = shared[~heavy]
                gram += _gram(light)
                total -= _spread(_contract(light.transpose(0, 2, 1), light.transpose(0, 2, 1)))
        pairwise = np.concatenate(apart)
        total += sum(2 * _spread(pairwise[:g] @ pairwise[g].T) for g in range(1, len(pairwise)))
        if not few:
            other = (gram + 2 * _gram(pairwise)).reshape(q, k, q, k)
            total += float(np.sum(gram.reshape(q, k, q, k) * (other + other.transpose(2, 1, 0, 3))))
        return float(q * (q + 1) / total)

    def joint(self, contrasts: Array) -> tuple[float, float]:
        frame = np.linalg.qr(contrasts.T / norms(contrasts, axis=1))[0]
        return hotelling(self.df(frame.T), len(contrasts))

    def _pieces(self, contrasts: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each cluster: its own P, the T with P = −T T' across clusters, and if it is heavy."""
        for whole, remainders in self.blocks:
            size = max(_CELLS // (whole.shape[2] * max(whole.shape[1], len(contrasts))), 1)
            for some in slices(len(whole), size):
                rows, left = whole[some], np.nan_to_num(remainders[some], nan=np.inf)[:, :, None]
                along = (rows.reshape(-1, rows.shape[2]) @ contrasts.T).reshape(*left.shape[:2], -1)
                root = np.sqrt(left)
                along *= np.isfinite(left) if self.power == 0.5 else 1 / root
                shared = _contract(along / root, rows)
                yield _contract(along, along), shared, left.min(axis=(1, 2)) < 0.1


def _contract(a: Array, b: Array) -> Array:
    """A'B for each cluster."""
    swapped = a.transpose(0, 2, 1)
    return np.asarray(swapped * b if a.shape[1] == 1 else swapped @ b)


def _gram(shared: Array) -> Array:
    flat = shared.reshape(len(shared), shared.shape[1] * shared.shape[2])
    return np.asarray(flat.T @ flat)


def _spread(p: Array) -> float:
    return float(np.einsum("gst,gts->", p, p) + np.sum(np.einsum("gss->g", p) ** 2))
