"""The kernels K of the HAC covariances (Andrews 1991), and what follows from a bandwidth.

Two rows whose times are j steps apart have the weight K(j/b), where b is the *bandwidth*. Asking
for L *lags* sets b = L + 1. The *span* of a series is the number of steps from its first row to
its last.
"""

from __future__ import annotations

import math
from typing import Literal, TypeAlias

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.errors import HetregError, count_of

KernelName: TypeAlias = Literal["bartlett", "parzen", "quadratic-spectral"]

SUPPORT: dict[KernelName, float] = {"bartlett": 1.0, "parzen": 1.0, "quadratic-spectral": 1453.0}
"""The u from which K(u) is 0. The quadratic-spectral kernel never ends, but is then below 1e-7."""

# ∫K(u)² du, over the whole line.
_INTEGRAL_OF_SQUARE: dict[KernelName, float] = {
    "bartlett": 2 / 3,
    "parzen": 151 / 280,
    "quadratic-spectral": 1.0,
}

# Below this z, sin(z)/z − cos(z) cancels, and three terms of its series are exact to rounding.
_SERIES_BELOW = 1e-2


def kernel_weights(kernel: KernelName, u: Array) -> Array:
    """K(u), for u ≥ 0.

    Bartlett             1 − u, up to u = 1
    Parzen               1 − 6u² + 6u³ up to u = ½, and then 2(1 − u)³ up to u = 1
    Quadratic-spectral   3(sin(z)/z − cos(z))/z², with z = 6πu/5
    """
    if kernel == "bartlett":
        return np.asarray(np.maximum(1 - u, 0))

    if kernel == "parzen":
        return np.asarray(np.where(u <= 0.5, 1 - 6 * u**2 * (1 - u), 2 * np.maximum(1 - u, 0) ** 3))

    z = 1.2 * np.pi * u
    safe_z = np.maximum(z, _SERIES_BELOW)
    closed_form = 3 * (np.sin(safe_z) / safe_z - np.cos(safe_z)) / safe_z**2
    series = 1 - z**2 / 10 + z**4 / 280
    return np.where(z < _SERIES_BELOW, series, closed_form)


def kernel_reach(kernel: KernelName, bandwidth: float, span: int) -> int:
    """The longest lag whose weight is not 0, in a series of this span."""
    return min(math.ceil(SUPPORT[kernel] * bandwidth) - 1, span)


def default_panel_lags(n_periods: int) -> int:
    """⌊T^¼⌋ for T periods, in exact integer arithmetic."""
    return math.isqrt(math.isqrt(n_periods))


def kernel_df(spans: Ints, kernel: KernelName, bandwidth: float) -> float:
    """The effective df of a kernel sum over independent series that have these spans.

    A series of T periods gives T/(b·∫K²), and at least 1.
    """
    df_by_series = (spans + 1) / (bandwidth * _INTEGRAL_OF_SQUARE[kernel])
    return float(np.maximum(df_by_series, 1).sum())


def check_lags(lags: int, span: int) -> None:
    if lags > span:
        raise HetregError(
            f"lags={lags:,} is longer than the series, which spans {span:,} steps. Use far fewer "
            "lags, or leave lags out."
        )


def describe_kernel(kernel: KernelName, bandwidth: float, is_automatic: bool) -> str:
    """Words for a label, such as "bartlett kernel, 4 lags (automatic)"."""
    if kernel == "bartlett":
        width = count_of(round(bandwidth) - 1, "lag")
    else:
        width = f"bandwidth {bandwidth:.4g}"

    description = f"{kernel} kernel, {width}"
    if is_automatic:
        description += " (automatic)"
    return description
