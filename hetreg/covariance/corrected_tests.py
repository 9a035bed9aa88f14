"""The covariance that a Wald test uses under `SmallSample`.

One restriction has its own scale a and df K, as a coefficient does. A joint test of q restrictions
divides each coefficient by its a, and is then Hotelling's T² on ν df. A Wishart matrix on ν df has
K = ν in every direction, so 1/ν is taken as the mean of 1/K over all the combinations of the
restrictions that have the same true variance.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import combinations

import numpy as np

from hetreg.arrays import Array
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.forms.form import ContrastMoments
from hetreg.limits import MAX_OPERATIONS

# With this many df for each restriction, halving ν would move a 5% critical value by under 3%. The
# principal axes are then enough to find it.
_AMPLE_DF_PER_RESTRICTION = 50

# Dividing correlated coefficients by unequal scales can shrink the standard error of some
# combination of them. It may fall to this share of what the mildest of those scales would give.
_MIN_SHARE_AFTER_RESCALING = 0.9


def covariance_for_test(covariance: Covariance, contrasts: Array) -> Covariance:
    """A plain covariance that gives the Wald test of these (q, k) contrasts, and of no others."""
    moments = covariance.moments
    if not covariance.is_corrected or moments is None:
        return covariance
    plain = replace(covariance, is_corrected=False)

    if len(contrasts) == 1:
        (scale,), (df,) = moments.of(contrasts)
        return replace(
            plain, basis=plain.basis / np.nan_to_num(scale, nan=1.0), df=df, contrast_df=None
        )

    axes = _principal_axes(plain, moments, contrasts)
    scales = np.nan_to_num(moments.of(None).scale, nan=1.0)
    if _rescaling_distorts(moments, axes, scales):
        # One scale for all, which gives the statistic the right mean.
        mean_inflation = np.mean(1 / moments.of(axes).scale ** 2)
        scales = np.full(len(scales), 1 / np.sqrt(mean_inflation))
    rescaled = replace(plain, basis=plain.basis / np.nan_to_num(scales, nan=1.0)[:, None])

    if plain.contrast_df is not None:  # Satterthwaite df have Hotelling's test already
        return rescaled
    return replace(rescaled, df=_hotelling_df(moments, axes), is_wishart=True)


def _principal_axes(covariance: Covariance, moments: ContrastMoments, contrasts: Array) -> Array:
    """(q, k): contrasts with the same span, whose directions are orthonormal.

    They are also uncorrelated under the covariance, so they do not depend on how the restrictions
    were written.
    """
    directions, lengths = unit_rows(contrasts @ moments.to_direction)
    _, triangle = np.linalg.qr(directions.T)
    orthonormal = np.linalg.lstsq(triangle.T, contrasts / lengths[:, None], rcond=None)[0]

    in_basis = orthonormal @ covariance.basis
    _, rotation = np.linalg.eigh(in_basis @ covariance.middle @ in_basis.T)
    return np.asarray(rotation.T @ orthonormal)


def _rescaling_distorts(moments: ContrastMoments, axes: Array, scales: Array) -> bool:
    """Whether dividing each coefficient by its scale makes some tested combination far too precise.

    That happens with nearly collinear terms, such as the lags of a persistent series. Their sum is
    precise only because their errors cancel, and unequal scales undo the cancelling.
    """
    inflations = np.linalg.svd((axes / scales) @ moments.to_direction, compute_uv=False)
    mildest_inflation = 1 / scales[axes.any(axis=0)].max()
    return bool(inflations.min() < _MIN_SHARE_AFTER_RESCALING * mildest_inflation)


def _hotelling_df(moments: ContrastMoments, axes: Array) -> float:
    """ν: 1 over the mean of 1/K on the sphere that the q `axes` span.

    But for changes in a, 1/K is a polynomial of degree 4 in the direction. The mean of such an f is
    [(4 − q)·Σ f(u_s) + 2·Σ_{s<t} (f(u_s + u_t) + f(u_s − u_t))] / q(q + 2), for unit vectors.
    """
    q = len(axes)
    on_axes = 1 / moments.of(axes).df

    is_ample = on_axes.mean() < 1 / (_AMPLE_DF_PER_RESTRICTION * q)
    if is_ample or q**2 * moments.cost() > MAX_OPERATIONS:
        return float(1 / on_axes.mean())

    diagonals = [
        first + sign * second for first, second in combinations(axes, 2) for sign in (1, -1)
    ]
    on_diagonals = 1 / moments.of(np.array(diagonals)).df
    mean = ((4 - q) * on_axes.sum() + 2 * on_diagonals.sum()) / (q * (q + 2))

    # The formula has negative weights, and a mean must lie among the values.
    values = np.append(on_axes, on_diagonals)
    return float(1 / np.clip(mean, values.min(), values.max()))
