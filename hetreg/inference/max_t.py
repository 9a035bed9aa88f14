"""The distribution of the largest of m correlated t statistics, for simultaneous inference.

Z is normal, with the correlation matrix R of the estimates, and ν·S² is an independent χ² on ν df.
Then T = Z/S is multivariate t. The intervals estimate ± c·se hold together with the chance
P(max|T| ≤ c), and the adjusted p-value of a statistic t is P(max|T| > |t|). For treatments against
a control this is Dunnett's test, and for all pairs of independent means it is Tukey's.

The m-dimensional integral is split by which estimate is the largest. Write Z_k = r_jk·Z_j + e_k,
where e is independent of Z_j. A positive Z_j is the largest in size just when it is above

    b_j = max over k of  e_k/(1 − r_jk)  and  −e_k/(1 + r_jk)

so that

    P(max|Z| > w) = Σ_j P(|Z_j| > max(w, b_j))

Only the thresholds b are simulated, at fixed quasi-random points, and one set of them serves every
w. Z_j and S are integrated out, so a tiny p-value has as many good digits as a large one. Nothing
is inverted, so R may be singular. The time grows as m².
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import erfcx, ndtr, ndtri, stdtr

from hetreg.arrays import Array
from hetreg.covariance.covariance import Covariance
from hetreg.inference.coefficients import critical_t
from hetreg.inference.sd_ratio import MAX_DF, nodes_of_s
from hetreg.linalg.blocks import slices

# Estimates whose correlation is this near ±1 count as one. They differ by 1e-4 standard errors.
_DUPLICATE_TOLERANCE = 1e-8

# An eigenvalue of R under this share of the largest is rounding, which a square root would magnify.
_EIGENVALUE_TOLERANCE = 1e-12

# Each point gives m thresholds. The number of points is the power of 2 that gives up to this many.
_N_THRESHOLDS = 2**20
_MIN_POINTS = 2**9
_MAX_POINTS = 2**16
_CELLS_PER_BLOCK = 2**16  # so that a block of points stays in the processor's cache

# Sobol's points are multiples of 2^−30. The seed is that of their one fixed shift.
_SOBOL_BITS = 30
_SEED = 1955

# The values of w at which the normal tail is tabulated. P(|Z| > 37) is about 1e-299.
_TABULATED_MAXIMA = np.linspace(0, 37, 37 * 256 + 1)

# The search for a critical value ends within this distance of its logarithm.
_QUANTILE_TOLERANCE = 1e-12


class MaxT:
    """max|T| over a family of m estimates. It gives the same numbers every time.

    Parameters
    ----------
    correlation : (m, m)
        R. An estimate with NaN on the diagonal is not counted.
    df : float or (m,)
        The df of each estimate, which may be fractional or infinite. The least of them is used.
    """

    def __init__(self, correlation: Array, df: Array | float) -> None:
        dfs = np.broadcast_to(df, len(correlation))
        self._is_counted = ~np.isnan(correlation.diagonal()) & ~np.isnan(dfs)
        self.df = float(min(dfs[self._is_counted], default=math.nan))

        counted = correlation[np.ix_(self._is_counted, self._is_counted)]
        root = _root_without_duplicates(counted)
        self._n_distinct = len(root)
        self._normal_multipliers = _normal_multipliers(root)

    @classmethod
    def of_contrasts(cls, covariance: Covariance, contrasts: Array) -> MaxT:
        """The family of the rows of an (m, k) array, but for those with no standard error, or 0."""
        return cls(contrast_correlations(covariance, contrasts), covariance.dfs(contrasts))

    def p_values(self, t: Array) -> Array:
        """(m,): P(max|T| > |t_j|) for each estimate's statistic, or NaN if it is not counted."""
        p_values = np.full(len(t), np.nan)
        for j in np.flatnonzero(self._is_counted & ~np.isnan(t)):
            p_values[j] = self._tail(abs(float(t[j])))
        return p_values

    def critical_value(self, alpha: float) -> float:
        """The c with P(max|T| ≤ c) = 1 − α. It is NaN if no estimate is counted.

        It lies between the critical value of one t test and Šidák's, which holds for every R.
        """
        from scipy.optimize import brentq  # slow to load

        df = np.array([self.df])
        pointwise = float(critical_t(df, alpha)[0])
        if self._n_distinct <= 1 or math.isinf(pointwise):
            return pointwise

        sidak_alpha = -math.expm1(math.log1p(-alpha) / self._n_distinct)
        sidak = float(critical_t(df, sidak_alpha)[0])

        def excess(log_c: float) -> float:
            return self._tail(math.exp(log_c)) / alpha - 1

        # Where the root is one of the bounds, rounding may put it just outside them.
        if math.isinf(sidak) or excess(math.log(sidak)) >= 0:
            return sidak
        if excess(math.log(pointwise)) <= 0:
            return pointwise

        log_c = brentq(excess, math.log(pointwise), math.log(sidak), xtol=_QUANTILE_TOLERANCE)
        return math.exp(log_c)

    def _tail(self, t: float) -> float:
        """P(max|T| > t), for t ≥ 0."""
        pointwise = float(2 * stdtr(self.df, -t))
        if self._n_distinct == 1 or pointwise in (0, 1):
            return pointwise

        sidak = -math.expm1(self._n_distinct * math.log1p(-pointwise))
        return max(pointwise, min(pointwise * self._multiplier(t), sidak))

    def _multiplier(self, t: float) -> float:
        """P(max|T| > t) / P(|T_1| > t), which is between 1 and m.

        It is the mean of the normal multiplier at w = t·S, with each S weighted by P(|Z_1| > w).
        That chance is exp(−w²/2)·erfcx(w/√2), and the first factor only rescales the density of S,
        by 1/√(1 + t²/ν). So the same nodes serve however large t is.
        """
        df = min(self.df, MAX_DF)
        (s,), (weights,) = nodes_of_s(np.array([df]))

        w = s * (t / math.hypot(1, t / math.sqrt(df)))
        multipliers = np.interp(w, _TABULATED_MAXIMA, self._normal_multipliers)
        return float(np.average(multipliers, weights=weights * erfcx(w / math.sqrt(2))))


def contrast_correlations(covariance: Covariance, contrasts: Array) -> Array:
    """(m, m): R for the rows of an (m, k) array. It is NaN for one with no standard error, or 0."""
    directions = covariance.directions(contrasts).directions
    products = directions @ covariance.middle @ directions.T

    has_std_error = covariance.std_errors(contrasts) > 0
    lengths = np.sqrt(np.where(has_std_error, products.diagonal(), np.nan))
    return np.asarray(products / lengths / lengths[:, None])


def _root_without_duplicates(correlation: Array) -> Array:
    """L, with unit rows and L·L' = R, less the rows that repeat an earlier one up to sign.

    It is the symmetric root, which rounding in R cannot turn about as it can the eigenvectors. A
    negative eigenvalue, as a multiway covariance may have, is taken as 0.
    """
    eigenvalues, vectors = np.linalg.eigh(correlation)
    eigenvalues[eigenvalues < _EIGENVALUE_TOLERANCE * eigenvalues.max(initial=0)] = 0

    root = vectors * np.sqrt(eigenvalues) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)

    are_duplicates = np.abs(root @ root.T) > 1 - _DUPLICATE_TOLERANCE
    repeats_earlier = np.tril(are_duplicates, -1).any(axis=1)
    return np.asarray(root[~repeats_earlier])


def _normal_multipliers(root: Array) -> Array:
    """P(max|Z| > w) / P(|Z_1| > w) at each tabulated w, where Z has the correlations root·root'."""
    w = _TABULATED_MAXIMA
    if len(root) <= 1:
        return np.ones(len(w))

    thresholds = np.sort(_thresholds(root), axis=None)
    n_points = len(thresholds) / len(root)
    pointwise = 2 * ndtr(-w)

    # A threshold under w adds P(|Z_1| > w), and one above it adds its own tail.
    n_under = np.searchsorted(thresholds, w)
    own_tails = np.append(2 * ndtr(-thresholds), 0)
    sums_of_own_tails = np.cumsum(own_tails[::-1])[::-1]
    tail = (n_under * pointwise + sums_of_own_tails[n_under]) / n_points

    # The tail at 0 is 1 but for the simulation's error. This takes that error out of the large
    # chances, and leaves the small ones, which do not share it.
    tail /= 1 + tail * (1 - 1 / tail[0])
    return np.asarray(tail / pointwise)


def _thresholds(root: Array) -> Array:
    """(m, n_points): b_j, above which Z_j would be the largest in size, at each point."""
    m, n_dimensions = root.shape
    n_points = np.clip(_N_THRESHOLDS // m, _MIN_POINTS, _MAX_POINTS)
    points = root @ _normal_points(n_dimensions, log2_n_points=int(math.log2(n_points)))

    correlation = root @ root.T
    np.fill_diagonal(correlation, 0)
    upper_factors, lower_factors = 1 / (1 - correlation), -1 / (1 + correlation)
    np.fill_diagonal(correlation, 1)  # so e_j is 0, and b_j is at least that

    # Single precision halves the time, and its rounding is far below the simulation's error.
    r, upper, lower = np.array([correlation, upper_factors, lower_factors], np.float32)[..., None]

    thresholds = np.empty(points.shape)
    for block in slices(points.shape[1], max(_CELLS_PER_BLOCK // m, 1)):
        z = points[:, block].astype(np.float32)
        for j in range(m):
            e = z - r[j] * z[j]
            thresholds[j, block] = np.maximum(e * upper[j], e * lower[j]).max(axis=0)
    return thresholds


def _normal_points(n_dimensions: int, log2_n_points: int) -> Array:
    """(n_dimensions, n_points): independent standard normals, spread evenly by Sobol's sequence.

    Each coordinate has a fixed random set of its bits flipped, which keeps the spread and takes the
    points off the diagonal. scipy's own scrambling differs between its versions.
    """
    from scipy.stats.qmc import Sobol  # slow to load

    n_cells = 2**_SOBOL_BITS
    uniforms = Sobol(n_dimensions, scramble=False, bits=_SOBOL_BITS).random_base2(log2_n_points)
    flips = np.random.default_rng(_SEED).integers(n_cells, size=n_dimensions)

    cells = (uniforms * n_cells).astype(np.int64) ^ flips
    return np.asarray(ndtri((cells.T + 0.5) / n_cells))
