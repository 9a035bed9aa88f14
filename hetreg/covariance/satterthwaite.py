"""Degrees of freedom for HC2, HC3, CR2 and CR3: Satterthwaite's, and Hotelling's for joint tests.

Satterthwaite's df for one contrast are the K of `forms/form.py`. This file extends them to several.

With the whitened regressors X = QR, let Q_g and e_g be the rows of Q and the residuals of cluster
g, and H_gg = Q_g Q_g'. For HC2 and HC3, each row is a cluster. For q contrasts C (q×k), the
estimate of their covariance is

    Σ_g z_g z_g',    z_g = B_g'e_g,    B_g = (I − H_gg)^−p·Q_g·C'

where p is ½ or 1. If the errors are independent with variance 1, then P_gh = Cov(z_g, z_h) is

    P_gg = B_g'(I − H_gg)B_g,    and for g ≠ h    P_gh = −T_g T_h',  where T_g = B_g'Q_g

Scale C so that the estimate has mean Σ P_gg = I. For normal errors, the variances of its entries
then add up to

    total variance = Σ_g Σ_h [tr(P_gh²) + tr(P_gh)²]

A Wishart matrix with that mean and total variance has q(q + 1)/(total variance) degrees of freedom
(Bell and McCaffrey 2002; Pustejovsky and Tipton 2018). For q = 1 they are K.

Under frequency weights, a row is c copies that are each a cluster. Its P_gg is then held as c times
a copy's, and its T_g as √c times. The sums over different rows need no change.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.covariance.cluster_leverage import RotatedRows
from hetreg.covariance.covariance import Covariance, FReference, hotelling
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.forms.form import ContrastMoments
from hetreg.covariance.sandwich import bread
from hetreg.errors import HetregError, count_of
from hetreg.estimators.solution import Solution
from hetreg.limits import check_memory, check_work
from hetreg.linalg.blocks import slices

LEVERAGE_POWERS = {"HC2": 0.5, "CR2": 0.5, "HC3": 1.0, "CR3": 1.0}
"""The p of (I − H_gg)^−p, for each kind that has these degrees of freedom."""

# Clusters are taken in batches whose arrays hold about this many numbers, which is 2 MB.
_CELLS_PER_BATCH = 2**18

# The contrasts have unit length. If the estimate has a mean below this in some direction, then only
# rows of leverage 1 bear on that direction.
_MIN_EXPECTED_VARIANCE = 1e-12

# T_g grows as 1 − h shrinks. Below this, adding T_g's pairing with itself to a running total and
# taking it off again would cost digits.
_HIGH_LEVERAGE_MARGIN = 0.1


class _ClusterTerms(NamedTuple):
    """The matrices of the module's formula, for a batch of G clusters."""

    p: Array
    """(G, q, q): P_gg."""
    t: Array
    """(G, q, k): T_g."""
    has_high_leverage: Mask
    """(G,)."""
    counts: Array | None
    """(G,): how many copies each is."""

    def variance_within(self) -> float:
        """The terms of the total variance with g = h, and those between copies of one row."""
        if self.counts is None:
            return _trace_terms(self.p)

        share = (1 / self.counts)[:, None, None]
        between_copies = self.t @ self.t.transpose(0, 2, 1)
        of_each_copy = _trace_terms(np.sqrt(share) * self.p)
        return of_each_copy + _trace_terms(np.sqrt(1 - share) * between_copies)


@dataclass(frozen=True, eq=False)
class Satterthwaite:
    """The degrees of freedom of any contrasts, under one HC2, HC3, CR2 or CR3 covariance."""

    moments: ContrastMoments
    blocks: Sequence[RotatedRows]
    """Every cluster's rows of Q, rotated so that H_gg is diagonal. Any columns past the slopes'
    belong to absorbed effects."""
    basis: Array
    """R⁻¹."""
    bread: Array
    """The identity, except after a robust loss."""
    power: float
    """p, which is ½ for HC2 and CR2, and 1 for HC3 and CR3."""

    def dfs(self, contrasts: Array | None) -> Array:
        return self.moments.of(contrasts).df

    def joint(self, contrasts: Array) -> FReference:
        """Hotelling's test on the df of these contrasts, which clubSandwich calls HTZ."""
        if len(contrasts) == 1:
            return hotelling(float(self.dfs(contrasts)[0]), 1)

        orthonormal, _ = np.linalg.qr(unit_rows(contrasts @ self.basis).directions.T)
        return hotelling(self._wishart_df(orthonormal.T), len(contrasts))

    def _wishart_df(self, contrasts: Array) -> float:
        """q(q + 1)/(total variance), or NaN if the data cannot say.

        `contrasts` is (q, number of slopes), with orthonormal rows in the basis Q.
        """
        q = len(contrasts)
        k = self.blocks[0].q.shape[2]
        n_clusters = sum(len(block.q) for block in self.blocks)

        # Pair by pair, the work grows as G²; through a running total, as G·qk.
        is_pairwise = n_clusters <= q * k
        self._check_cost(n_clusters, q, k, is_pairwise)

        n_effect_columns = k - len(self.bread)
        contrasts = np.pad(contrasts @ self.bread, ((0, 0), (0, n_effect_columns)))

        mean = sum(batch.p.sum(axis=0) for batch in self._cluster_terms(contrasts))
        eigenvalues, vectors = np.linalg.eigh(mean)
        if eigenvalues[0] < _MIN_EXPECTED_VARIANCE:
            return np.nan
        scaled_contrasts = (vectors / np.sqrt(eigenvalues)).T @ contrasts

        batches = self._cluster_terms(scaled_contrasts)
        if is_pairwise:
            total_variance = _total_variance_by_pairs(batches)
        else:
            total_variance = _total_variance_by_running_total(batches, q, k)
        return float(q * (q + 1) / total_variance)

    def _check_cost(self, n_clusters: int, q: int, k: int, is_pairwise: bool) -> None:
        restrictions = count_of(q, "restriction")
        what = f"A test of {restrictions} with Satterthwaite df on {n_clusters:,} units"
        advice = "Test fewer, or use 'HC3' or kind='CR1'."

        # Either route holds a few copies of an array with qk columns and this many rows.
        n_held = min(n_clusters, q * k)
        check_memory(3 * n_held * q * k, what, advice)

        operations = n_clusters * n_held * q * k
        if is_pairwise:
            operations *= q
        check_work(operations / 2, what, advice)

    def _cluster_terms(self, contrasts: Array) -> Iterator[_ClusterTerms]:
        """P_gg and T_g for these (q, k) contrasts, a batch of clusters at a time."""
        for block in self.blocks:
            n_clusters, r, k = block.q.shape
            batch_size = max(_CELLS_PER_BATCH // (k * max(r, len(contrasts))), 1)

            for batch in slices(n_clusters, batch_size):
                yield self._batch_terms(block.take(batch), contrasts)

    def _batch_terms(self, clusters: RotatedRows, contrasts: Array) -> _ClusterTerms:
        """For rotated rows (G, r, k), in which I − H_gg is the diagonal `one_minus_h` (G, r).

        With W = (I − H_gg)^½·B_g, we have P_gg = W'W and B_g = (I − H_gg)^−½·W.
        """
        rows, one_minus_h, counts = clusters
        n_clusters, r, k = rows.shape

        # The pseudo-inverse drops a row of leverage 1, and so does dividing it by infinity.
        is_unit = np.isnan(one_minus_h)
        one_minus_h = np.where(is_unit, np.inf, one_minus_h)
        root = np.sqrt(one_minus_h)[:, :, None]

        w = (rows.reshape(-1, k) @ contrasts.T).reshape(n_clusters, r, -1)
        if self.power == 0.5:
            w[is_unit] = 0.0
        else:
            w /= root

        t = _cross_products(w / root, rows)
        if counts is not None:
            t /= np.sqrt(counts)[:, None, None]

        return _ClusterTerms(
            p=_cross_products(w, w),
            t=t,
            counts=counts,
            has_high_leverage=one_minus_h.min(axis=1) < _HIGH_LEVERAGE_MARGIN,
        )


def _total_variance_by_pairs(batches: Iterable[_ClusterTerms]) -> float:
    """Σ_g Σ_h [tr(P_gh²) + tr(P_gh)²], as it is written."""
    within_clusters = 0.0
    all_t = []
    for batch in batches:
        within_clusters += batch.variance_within()
        all_t.append(batch.t)
    return within_clusters + _trace_terms_between(np.concatenate(all_t))


def _total_variance_by_running_total(batches: Iterable[_ClusterTerms], q: int, k: int) -> float:
    """The same sum, faster for many clusters: its time is linear in their number.

    Let S = Σ_g T_g ⊗ T_g, with entries S[a, i, b, j] = Σ_g T_g[a, i]·T_g[b, j]. Over all g and h,

        Σ tr(T_g T_h')² = Σ S[a, i, b, j]²,    Σ tr((T_g T_h')²) = Σ S[a, i, b, j]·S[b, i, a, j]

    That counts the pairs with g = h too, so they are taken off. For a cluster of high leverage they
    would swamp the rest, so such clusters stay out of S, and are paired one by one.
    """
    total = 0.0
    s_low = np.zeros((q, k, q, k))
    high_batches = []
    for batch in batches:
        t_low = batch.t[~batch.has_high_leverage]
        high_batches.append(batch.t[batch.has_high_leverage])

        transposed = t_low.transpose(0, 2, 1)
        total += batch.variance_within()
        total -= _trace_terms(_cross_products(transposed, transposed))
        s_low += _sum_of_tensor_squares(t_low)

    t_high = np.concatenate(high_batches)
    total += _trace_terms_between(t_high)

    # Pair each cluster of low leverage with all of those, and in both orders with each of the rest.
    s_partners = s_low + 2 * _sum_of_tensor_squares(t_high)
    return total + float(np.sum(s_low * (s_partners + s_partners.transpose(2, 1, 0, 3))))


def _trace_terms(p: Array) -> float:
    """Σ [tr(P²) + tr(P)²] over a (G, q, q) stack of matrices P."""
    traces = np.einsum("gss->g", p)
    return float(np.einsum("gst,gts->", p, p) + np.sum(traces**2))


def _trace_terms_between(t: Array) -> float:
    """Σ [tr(P²) + tr(P)²] for P = T_g T_h', over all g ≠ h of a (G, q, k) stack."""
    return sum(2 * _trace_terms(t[:g] @ t[g].T) for g in range(1, len(t)))


def _sum_of_tensor_squares(t: Array) -> Array:
    """(q, k, q, k): Σ_g T_g[a, i]·T_g[b, j], for a (G, q, k) stack."""
    n_clusters, q, k = t.shape
    flat = t.reshape(n_clusters, q * k)
    return np.asarray(flat.T @ flat).reshape(q, k, q, k)


def _cross_products(a: Array, b: Array) -> Array:
    """A'B for each cluster, from stacks (G, r, m) and (G, r, n)."""
    a_transposed = a.transpose(0, 2, 1)
    if a.shape[1] == 1:  # an outer product, for which broadcasting is faster than `@`
        return np.asarray(a_transposed * b)
    return np.asarray(a_transposed @ b)


def with_satterthwaite_df(
    solution: Solution, covariance: Covariance, blocks: Sequence[RotatedRows], power: float
) -> Covariance:
    """The same sandwich, with df of its own for each contrast and for each joint test."""
    assert covariance.moments is not None
    dfs = Satterthwaite(
        covariance.moments, blocks, solution.ls.basis, bread(solution).matrix, power
    )
    return replace(covariance, contrast_df=dfs)


def check_has_satterthwaite(kind: str) -> None:
    """Refuse ``df="satterthwaite"`` for an HC or CR kind that does not have them."""
    if kind not in LEVERAGE_POWERS:
        family = kind[:2]
        raise HetregError(
            f"df='satterthwaite' is defined for '{family}2' and '{family}3'; got {kind!r}."
        )
