"""The caution that a test of heteroskedasticity needs normal errors, and does not have them.

For errors of kurtosis κ, the variance of e²/σ² is κ − 1. The score form of Breusch–Pagan and the F
of Goldfeld–Quandt take it as 2, so their χ² is too large by the factor (κ − 1)/2.

Normal errors of unequal variances have a large κ too, and they are what the test should find. So
the rows are put in *bands* that the test's alternative gives about one variance, and each band's
residuals are scaled by their own mean square.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.inference.harm import FALSE_ALARM_RATE, TOLERATED_SIZE, size_of_chi2_test

# A band of m rows cannot show a kurtosis above m, and a wide one mixes variances. So a band has
# about this many times √n rows.
_BAND_SIZE_PER_ROOT_N = 2

# Skewness and kurtosis share the false alarms. A sample kurtosis has a far longer upper tail than
# the normal that judges it, so both are held to a fifth of the rate.
_CRITICAL_Z = float(-ndtri(FALSE_ALARM_RATE / 10))


class Shape(NamedTuple):
    """Sums of powers of the scaled residuals u, with their moments under normal errors."""

    cubes: float
    """Σu³, less about 3·Σu. Its mean is 0."""
    variance_of_cubes: float
    fourth_powers: float
    """Σu⁴."""
    mean_of_fourth_powers: float
    variance_of_fourth_powers: float

    def merge(self, other: Shape) -> Shape:
        """The sums over both sets of rows."""
        return Shape._make(mine + theirs for mine, theirs in zip(self, other, strict=True))


def shape_within_bands(resid: Array, keys: Array, counts: Array | None = None) -> Shape:
    """The shape of the (n,) residuals, in bands by their `keys`. Rows that tie share a band.

    `counts` is how many observations each row stands for. None means one each.
    """
    if counts is None:
        bands = _bands(keys)
        counts = np.ones(len(keys))
    else:
        bands = _bands_of_counted_rows(keys, counts)

    sizes = np.bincount(bands, counts)
    mean_squares = np.bincount(bands, counts * resid**2) / np.maximum(sizes, 1)
    u = resid / np.sqrt(np.where(mean_squares > 0, mean_squares, 1.0))[bands]
    squares = u * u

    # Under normal errors, the u of a band of m rows are uniform on a sphere. That gives these
    # moments. The cubes are taken net of their regression on u, whose sum the fit has fixed.
    m = sizes[mean_squares > 0]
    slope_of_cubes = 3 * sizes / (sizes + 2)
    return Shape(
        cubes=float((counts * u) @ (squares - slope_of_cubes[bands])),
        variance_of_cubes=float(np.sum(6 * m**3 * (m - 1) / ((m + 2) ** 2 * (m + 4)))),
        fourth_powers=float((counts * squares) @ squares),
        mean_of_fourth_powers=float(np.sum(3 * m**2 / (m + 2))),
        variance_of_fourth_powers=float(
            np.sum(24 * m**4 * (m - 1) / ((m + 2) ** 2 * (m + 4) * (m + 6)))
        ),
    )


def _n_bands(nobs: float) -> int:
    return math.ceil(math.sqrt(nobs) / _BAND_SIZE_PER_ROOT_N)


def _bands(keys: Array) -> Ints:
    """(n,): each row's band. Of B bands, band j starts at the key whose rank is ⌊j·n/B⌋."""
    n_bands = _n_bands(len(keys))
    cuts = np.sort(keys)[len(keys) * np.arange(1, n_bands) // n_bands]
    return np.searchsorted(cuts, keys, side="right")


def _bands_of_counted_rows(keys: Array, counts: Array) -> Ints:
    """The `_bands` of the repeated rows, numbered afresh, because most of them may be empty.

    If m of the n observations have a key no greater than a row's, ⌈m·B/n⌉ bands have started.
    """
    _, key_ranks = np.unique(keys, return_inverse=True)
    n_up_to_key = np.cumsum(np.bincount(key_ranks, counts))
    nobs = n_up_to_key[-1]

    n_started = np.ceil(n_up_to_key * _n_bands(nobs) / nobs)
    _, band_of_key = np.unique(n_started, return_inverse=True)
    return band_of_key[key_ranks]


def kurtosis_matters(kurtosis: float, df: int) -> bool:
    """Whether errors of this kurtosis make a test on `df` reject a true null too often."""
    return kurtosis > 3 and size_of_chi2_test(df, (kurtosis - 1) / 2) > TOLERATED_SIZE


def mention_non_normal(shape: Shape, df: int, test_name: str, advice: str) -> None:
    """Mention residuals whose kurtosis matters, if it or their skewness is beyond chance."""
    if not shape.variance_of_fourth_powers > 0:
        return

    kurtosis = 3 * shape.fourth_powers / shape.mean_of_fourth_powers
    excess = shape.fourth_powers - shape.mean_of_fourth_powers
    is_heavy = excess > _CRITICAL_Z * math.sqrt(shape.variance_of_fourth_powers)
    is_skewed = abs(shape.cubes) > _CRITICAL_Z * math.sqrt(shape.variance_of_cubes)

    if kurtosis_matters(kurtosis, df) and (is_heavy or is_skewed):
        mention(
            "heavy-tails",
            f"{test_name} needs normal errors, and the residuals are "
            f"{'skewed' if is_skewed else 'heavy-tailed'}, so it rejects too often. {advice}",
        )
