"""Estimate τ² in Var(e) = v + τ², where v is known, and solve by WLS at that estimate.

There are n rows (studies) and k coefficients. Let w = 1/(v + τ²), and from here on let e and h be
the residuals and leverages under those weights. Q(τ²) = Σw·e² falls as τ² grows, and for normal
errors it is χ²(n − k) at the true τ². The four estimators are

    "twostep"     DerSimonian and Laird (1986)    τ² = (Q − (n − k)) / Σw·(1 − h), at w = 1/v
    "iterated"    Paule and Mandel (1982)         Q(τ²) = n − k
    "ml"          maximum likelihood              Σw²e² = Σw
    "reml"        restricted likelihood           Σw²e² = Σw·(1 − h)

Each is 0 where it would be negative. The last two equations can have several roots, so a grid is
scanned for local maxima of the likelihood, and the highest is taken.

`additive_sums.py` finds the `Sums` at any τ². Its `q` is Q, its `squares` is Σw²e², and its `trace`
is Σw·(1 − h) if *restricted*, and otherwise Σw. A search moves in *places*, log(1 + τ²/min v).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, gammaincinv

from hetreg.cautions import warn
from hetreg.design.design import Design, Source
from hetreg.errors import HetregError
from hetreg.estimators.additive_sums import RowSums, fit_at, known_variances, sums_for_search
from hetreg.estimators.estimation import Estimation, Estimator
from hetreg.estimators.feasible import warn_of_small_levels
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.profile_likelihood import log_likelihood
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares
from hetreg.options import Method
from hetreg.structures.variance.additive import AdditiveVariance

_METHOD_LABELS: dict[Method, str] = {
    "twostep": "DerSimonian-Laird",
    "iterated": "Paule-Mandel",
    "ml": "ML",
    "reml": "REML",
}

# The likelihood is a sum of terms that each bend over a range of about 1 in log(τ² + min v). A peak
# that falls between points this far apart is too slight to be the highest.
_GRID_STEP = 0.5

# Within this range the variances, their reciprocals and their ratios all fit in a float.
_MIN_VARIANCE = 1e-150
_MAX_VARIANCE = 1e150

# A row's whitened residual has a rounding error of about 1e-16 times the root of its weight. Past
# this ratio of the weights, the heaviest row's error is over 1e-4 of the lightest row's residual.
_MAX_VARIANCE_RATIO = 1e24

# A central difference over this share of τ² + min v has errors of about 1e-8 in all.
_DIFFERENCE_STEP = 1e-4

# The ends of an interval are found to more digits than any table shows, which takes few steps.
_INTERVAL_TOL = 1e-10
_INTERVAL_MAX_ITER = 500


class _Root(NamedTuple):
    tau2: float
    n_iter: int = 0
    converged: bool = True


@dataclass(frozen=True, eq=False)
class AdditiveEstimator:
    """The estimator with its settings. Called on some rows, it fits them."""

    model: AdditiveVariance
    method: Method
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        design = source.require_in_memory(needed_by="AdditiveVariance")
        _check_known_variances(design)

        ols = least_squares(design)
        _check_residual_df(ols)
        if self.method == "ml" and ols.ls.absorbed is not None:
            warn_of_small_levels(ols.ls.absorbed.absorber.effects, self.method)

        root = self._estimate(ols)
        if not root.converged:
            warn(
                "not-converged",
                f"The fit did not converge. tau2 still moved after {root.n_iter} steps. Raise "
                "max_iter.",
            )

        estimation = Estimation(
            Estimator.FGLS,
            detail=_METHOD_LABELS[self.method],
            method=self.method,
            has_additive_variance=True,
            variance_label=self.model.label,
            variance_params={"tau2": root.tau2},
            n_params=1,
            converged=root.converged,
            n_iter=root.n_iter,
        )
        omega = ParametricOmega(self.model, np.array([root.tau2]), ols.ls)
        return replace(least_squares(design, omega), estimation=estimation, refit=self)

    def _estimate(self, ols: Solution) -> _Root:
        if ols.ls.is_perfect:
            return _Root(0.0)
        if self.method == "twostep":
            return _Root(_dersimonian_laird(ols))

        search = _Search(ols, self.method == "reml", self.max_iter, self.tol)
        if self.method == "iterated":
            return search.where_q_is(ols.df_resid)
        return search.highest_peak()


def _dersimonian_laird(ols: Solution) -> float:
    """The τ² at which Q(0) equals its mean, which is n − k + τ²·Σw·(1 − h) for w = 1/v."""
    sums = RowSums(_design_of(ols), restricted=True)(0.0)
    return max((sums.q - ols.df_resid) / sums.trace, 0.0)


class _Search:
    """Finds roots in τ². It moves in places, which have no units, and `tol` is on that scale."""

    def __init__(self, ols: Solution, restricted: bool, max_iter: int, tol: float) -> None:
        self._ols = ols
        self._restricted = restricted
        self._max_iter = max_iter
        self._tol = tol
        self._sums = cache(sums_for_search(ols, restricted))

        v = known_variances(_design_of(ols))
        self._min_v, self._max_v = float(v.min()), float(v.max())

    def where_q_is(self, target: float) -> _Root:
        """The τ² at which Q(τ²) equals the target, or 0 if Q(0) is already below it."""

        def excess(tau2: float) -> float:
            return self._sums(tau2).q - target

        if excess(0.0) <= 0:
            return _Root(0.0)

        # Q(τ²) < SSR/τ² for the SSR of OLS, so here it is under half the target.
        beyond = 2 * self._ols.ls.ssr / target
        return self._root(excess, 0.0, self._place(beyond))

    def highest_peak(self) -> _Root:
        """The τ² ≥ 0 with the greatest likelihood, which is the restricted one under REML."""
        # With s² from OLS, Σw²e² < (n − k)·s²/τ⁴, and the trace is at least (n − k)/(τ² + max v).
        # So past τ² = s² + s·√(max v) the likelihood always falls. Twice that is safe to rounding.
        s = self._ols.ls.resid_norm / math.sqrt(self._ols.df_resid)
        end = self._place(2 * s * (s + math.sqrt(self._max_v)))
        grid = np.linspace(0.0, end, math.ceil(end / _GRID_STEP) + 1).tolist()

        peaks = [_Root(0.0)] if self._score(0.0) <= 0 else []
        for low, high in pairwise(grid):
            if self._score(self._tau2(low)) > 0 >= self._score(self._tau2(high)):
                peaks.append(self._root(self._score, low, high))

        if len(peaks) == 1:
            return peaks[0]
        return max(peaks, key=self._log_likelihood)

    def _score(self, tau2: float) -> float:
        """2·∂ℓ/∂τ² = Σw²e² − trace, over the trace so that it has no units."""
        sums = self._sums(tau2)
        return sums.squares / sums.trace - 1

    def _log_likelihood(self, peak: _Root) -> float:
        wls = fit_at(_design_of(self._ols), peak.tau2)
        return log_likelihood(wls.ls, wls.logdet, self._restricted, known_scale=1.0)

    def _root(self, function: Callable[[float], float], low: float, high: float) -> _Root:
        """The root of a function of τ² that changes sign between two places, by Brent's method."""
        from scipy.optimize import brentq

        place, outcome = brentq(
            lambda place: function(self._tau2(place)),
            low,
            high,
            xtol=self._tol,
            maxiter=self._max_iter,
            full_output=True,
            disp=False,
        )
        return _Root(self._tau2(place), outcome.iterations, outcome.converged)

    def _place(self, tau2: float) -> float:
        ratio = tau2 / self._min_v
        if math.isinf(ratio):
            raise HetregError(
                "The residuals are so much larger than the known variances allow that their ratio "
                "does not fit in a float. Check that both are in the same units."
            )
        return math.log1p(ratio)

    def _tau2(self, place: float) -> float:
        return self._min_v * math.expm1(place)


# What a finished fit says of τ²


def has_additive_variance(model: FittedModel) -> bool:
    return model.estimation.has_additive_variance


def equal_effects_fit(solution: Solution) -> Solution:
    """The same model with τ² held at 0, which is WLS with the weights 1/v."""
    return fit_at(_design_of(solution), 0.0)


def q_profile_interval(solution: Solution, alpha: float) -> tuple[float, float]:
    """The τ² at which Q(τ²) is in the middle 1 − α of χ²(n − k) (Viechtbauer 2007).

    It is exact for normal errors, and the same whichever estimator made the fit. An end that no
    τ² ≥ 0 reaches is 0.
    """
    ols = least_squares(_design_of(solution))
    if ols.ls.is_perfect:
        return 0.0, 0.0

    upper_quantile = float(chdtri(ols.df_resid, alpha / 2))
    lower_quantile = float(2 * gammaincinv(ols.df_resid / 2, alpha / 2))

    search = _Search(ols, restricted=False, max_iter=_INTERVAL_MAX_ITER, tol=_INTERVAL_TOL)
    return search.where_q_is(upper_quantile).tau2, search.where_q_is(lower_quantile).tau2


def tau2_std_error(solution: Solution) -> float:
    """1/√I, for the expected information I: Σw²/2 after ML, and tr(PP)/2 after REML.

    P is W − WX(X'WX)⁻¹X'W, whose trace is Σw·(1 − h).

    Either information is −½ times the derivative in τ² of the `Sums`' trace, which is taken
    numerically because that needs only the diagonal of P. The result is NaN for a moment estimate,
    and for an estimate of 0.
    """
    method = solution.estimation.method
    tau2 = solution.estimation.variance_params["tau2"]
    if method not in ("ml", "reml") or tau2 == 0 or not solution.converged:
        return math.nan

    design = _design_of(solution)
    sums = RowSums(design, restricted=method == "reml")
    step = difference_step(design, tau2)

    fall = sums(tau2 - step).trace - sums(tau2 + step).trace
    return math.sqrt(4 * step / fall) if fall > 0 else math.nan


def difference_step(design: Design, tau2: float) -> float:
    """How far to move τ² each way, for a central difference."""
    return _DIFFERENCE_STEP * (tau2 + float(known_variances(design).min()))


def _design_of(solution: Solution) -> Design:
    return solution.source.require_in_memory(needed_by="AdditiveVariance")


# Checks


def _check_known_variances(design: Design) -> None:
    assert design.spec.variance_terms is not None
    (variable,) = design.spec.variance_terms.variables
    v = known_variances(design)
    least, greatest = v.min(), v.max()

    if least <= 0:
        raise HetregError(
            f"The {variable.title} is zero or negative on {design.rows.describe(v <= 0)}. Each "
            "must be above 0, as the square of a standard error is. Correct those rows, or leave "
            "them out with subset=."
        )
    if least < _MIN_VARIANCE or greatest > _MAX_VARIANCE:
        is_extreme = (v < _MIN_VARIANCE) | (v > _MAX_VARIANCE)
        raise HetregError(
            f"The {variable.title} is outside {_MIN_VARIANCE:.0e} to {_MAX_VARIANCE:.0e} on "
            f"{design.rows.describe(is_extreme)}. Rescale it and the response."
        )
    if greatest / least > _MAX_VARIANCE_RATIO:
        raise HetregError(
            f"The {variable.title} is {least:.0e} on {design.rows.describe(v == least)} and "
            f"{greatest:.0e} on {design.rows.describe(v == greatest)}, which is too wide a range "
            f"to estimate tau2 accurately. Keep them within a factor of {_MAX_VARIANCE_RATIO:.0e}."
        )


def _check_residual_df(ols: Solution) -> None:
    if ols.df_resid < 1:
        raise HetregError(
            f"Too few rows: AdditiveVariance needs more rows ({ols.nobs:,}) than coefficients "
            f"({ols.ls.rank:,}) to estimate tau2. To take tau2 as 0, give 1 over the known "
            "variances as weights=, with scale=1."
        )
