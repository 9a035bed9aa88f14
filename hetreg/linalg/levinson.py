"""The Durbin–Levinson recursion, which ties together three descriptions of a stationary series.

They are its autocorrelations r_1, r_2, …, its partial autocorrelations a_1, a_2, …, and the
coefficients φ of its best prediction from the j values before. For i = 1…j,

    a_{j+1} = (r_{j+1} − Σ_i φ_i·r_{j+1−i}) / (1 − Σ_i φ_i·r_i)

The Toeplitz matrix of the r is positive definite just when every a lies in (−1, 1), which is why
searches run over the a. Each function works on complex numbers too.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array


def ar_from_pacf(pacf: Array) -> Array:
    """The coefficients φ of the AR process that has these partial autocorrelations."""
    phi = np.zeros(0)
    for a in pacf:
        phi = _one_order_higher(phi, a)
    return phi


def pacf_from_acf(acf: Array) -> Array:
    """a_1…a_p, from r_1…r_p."""
    pacf = np.zeros_like(acf)
    phi = np.zeros(0)
    for j in range(len(acf)):
        pacf[j] = (acf[j] - phi @ acf[:j][::-1]) / (1 - phi @ acf[:j])
        phi = _one_order_higher(phi, pacf[j])
    return pacf


def acf_from_pacf(pacf: Array) -> Array:
    """r_1…r_p, from a_1…a_p."""
    acf = np.zeros_like(pacf)
    phi = np.zeros(0)
    for j in range(len(pacf)):
        acf[j] = phi @ acf[:j][::-1] + pacf[j] * (1 - phi @ acf[:j])
        phi = _one_order_higher(phi, pacf[j])
    return acf


def _one_order_higher(phi: Array, a: float) -> Array:
    """From an AR(j − 1) to an AR(j): φ_j is a, and each earlier φ_i becomes φ_i − a·φ_{j−i}."""
    return np.append(phi - a * phi[::-1], a)
