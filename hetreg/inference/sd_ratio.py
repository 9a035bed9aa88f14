"""Integration over S, the ratio of an estimated standard deviation to the true one.

ν·S² is χ² on ν degrees of freedom. Dividing a statistic of normal variables by S studentizes it.
"""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array

MAX_DF = 1e18
"""On more df than this, S is 1 to within rounding."""

# An integral has this many nodes, and ends where the log density of log S has fallen so far.
_N_NODES = 200
_LOG_DENSITY_DROP = 45.0


def nodes_of_s(df: Array) -> tuple[Array, Array]:
    """Nodes s and weights, each (m, n_nodes), such that Σ weight·f(s) = E[f(S)] on each df ν.

    u = log S has a density proportional to exp(ν·(u − (e^2u − 1)/2)). On few df its left tail is
    long, so the trapezoid rule takes even steps in asinh u.
    """
    reach = _LOG_DENSITY_DROP / df
    lowest_u = -(reach + np.sqrt(reach))
    highest_u = np.log1p(2 * (reach + np.sqrt(reach))) / 2

    t = np.linspace(np.arcsinh(lowest_u), np.arcsinh(highest_u), _N_NODES, axis=1)
    u = np.sinh(t)
    weights = np.exp(df[:, None] * (u - np.expm1(2 * u) / 2)) * np.cosh(t)
    return np.exp(u), weights / weights.sum(axis=1, keepdims=True)
