"""Percentile, BCa and studentized intervals and p-values, from bootstrap replicates.

θ is the estimate of one quantity, and θ* its value in each of B replicates. Every interval is
equal-tailed, and its ends are quantiles, at ranks (B + 1)·p, of some draws:

- Percentile: of the θ*, at p = α/2 and 1 − α/2.
- Studentized: of θ − se·(θ* − θ)/se*, at the same p. The se are HC0 or CR0 standard errors.
- BCa: of the θ*, at a p that is corrected for their bias and skewness.

A p-value is the level α at which the interval just reaches the null. That is twice the smaller
tail, and it is never below 2/(B + 1).
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from hetreg.arrays import Array
from hetreg.cautions import warn

BootstrapInference: TypeAlias = Literal["t", "percentile", "bca", "studentized"]
"""How p-values and intervals are made. ``"t"`` uses only the replicates' covariance."""

# A rank of exactly 1, as with 39 replicates at 5%, must not fall short of it by rounding.
_RANK_ROUNDING = 1e-9

# BCa's correction has a pole. Past it, this floor on the denominator gives a tail of 0 or 1.
_MIN_DENOMINATOR = 1e-12

# A probability is kept this far from 0 and 1, so that its normal quantile is finite.
_MIN_PROBABILITY = 1e-15

# The normal tail is 0 in floating point beyond this many standard deviations.
_MAX_Z = 40


class PValueAndInterval(NamedTuple):
    p_value: float
    conf_low: float
    conf_high: float


class Influence(Protocol):
    def acceleration(self, gradient: Array) -> float:
        """BCa's a, for an estimate with this (k,) gradient in the coefficients."""


class UnitInfluence(NamedTuple):
    values: Array
    """(units, k): how far the coefficients fall when a row or cluster is left out."""

    def acceleration(self, gradient: Array) -> float:
        return _acceleration(self.values @ gradient)


@dataclass(frozen=True, eq=False)
class Replicates:
    """The replicates of a bootstrap, with whatever else its kind of inference needs."""

    draws: Array
    """(B, k): the coefficients, with NaN for those that a replicate could not estimate."""
    inference: BootstrapInference
    influence: Influence | None = None
    """For BCa."""
    cov_roots: Array | None = None
    """For studentized, (1 + B, k, k): F with F'F the robust covariance. The fit's own is first."""

    @property
    def uses_quantiles(self) -> bool:
        """Whether intervals come from the replicates' quantiles, and not from t and their sd."""
        return self.inference != "t"

    def contrast_draws(self, contrast: Array) -> Array:
        """c'β* in each replicate, for the contrast c."""
        is_used = contrast != 0  # so that a NaN in an unused coefficient does not spread
        return np.asarray(self.draws[:, is_used] @ contrast[is_used])

    def p_value_and_interval(
        self, estimate: float, draws: Array, gradient: Array, alpha: float | None, null: float = 0.0
    ) -> PValueAndInterval:
        """The p-value of θ = `null` and the interval for θ, a function of the coefficients.

        Parameters
        ----------
        estimate
            θ at the fit's coefficients.
        draws : (B,)
            θ* in each replicate.
        gradient : (k,)
            ∂θ/∂β. For a studentized θ that is not linear it is (1 + B, k), with a row for the fit
            and then one for each replicate.
        alpha
            None if only the p-value is wanted. The ends of the interval then mean nothing.
        """
        if self.cov_roots is not None:
            draws = _studentized_draws(estimate, draws, self.cov_roots, gradient)
        draws = draws[np.isfinite(draws)]
        n_reps = len(draws)
        if n_reps < 2:
            return PValueAndInterval(np.nan, np.nan, np.nan)

        levels = np.array([0.5, 0.5] if alpha is None else [alpha / 2, 1 - alpha / 2])
        lower_tail = (1 + int(np.sum(draws <= null))) / (1 + n_reps)
        upper_tail = (1 + int(np.sum(draws >= null))) / (1 + n_reps)

        if self.influence is not None:
            bca = _BCa(_bias_correction(estimate, draws), self.influence.acceleration(gradient))
            levels = bca.corrected_levels(levels)
            lower_tail, upper_tail = bca.corrected_tails(lower_tail, upper_tail, draws, null)

        most_extreme_rank = min(levels[0], 1 - levels[1]) * (n_reps + 1)
        if alpha is not None and most_extreme_rank < 1 - _RANK_ROUNDING:
            warn(
                "few-replicates",
                f"There are too few replicates for this {self.inference} interval, which ends at "
                "the most extreme of them and is too short. Raise reps.",
            )

        p_value = np.clip(2 * min(lower_tail, upper_tail), 2 / (n_reps + 1), 1)
        low, high = np.quantile(draws, levels, method="weibull")  # at ranks (B + 1)·level
        return PValueAndInterval(float(p_value), float(low), float(high))


def _studentized_draws(estimate: float, draws: Array, roots: Array, gradient: Array) -> Array:
    """θ − se·t*, for t* = (θ* − θ)/se*. Each standard error is ‖F·gradient‖, for its root F."""
    with np.errstate(all="ignore"):
        std_errors = np.linalg.norm(roots @ gradient[..., None], axis=(1, 2))
        return np.asarray(estimate - std_errors[0] * (draws - estimate) / std_errors[1:])


class _BCa(NamedTuple):
    """The bias-corrected and accelerated map between nominal levels and levels of the draws."""

    bias: float
    """z₀."""
    acceleration: float
    """a."""

    def corrected_levels(self, levels: Array) -> Array:
        """Φ(z₀ + z/(1 − a·z)), where z = z₀ + Φ⁻¹(level)."""
        z = self.bias + ndtri(levels)
        denominator = np.maximum(1 - self.acceleration * z, _MIN_DENOMINATOR)
        return np.asarray(ndtr(self.bias + z / denominator))

    def corrected_tails(
        self, lower_tail: float, upper_tail: float, draws: Array, null: float
    ) -> tuple[float, float]:
        """The nominal tails at which each end of the interval is at the null.

        It inverts `corrected_levels`. If a share p of the draws is below the null, the nominal
        level is Φ(z/(1 + a·z) − z₀), where z = Φ⁻¹(p) − z₀.
        """
        shares_below = np.clip([lower_tail, 1 - upper_tail], _MIN_PROBABILITY, 1 - _MIN_PROBABILITY)
        z = ndtri(shares_below) - self.bias

        # Ranks end at the last draw. Past it a normal tail carries on, or else the correction
        # would give a null that is 100 standard errors off the p-value of one that is 3.
        overshoot = null - np.clip(null, draws.min(), draws.max())
        with np.errstate(all="ignore"):
            z += np.clip(np.nan_to_num(overshoot / draws.std()), -_MAX_Z, _MAX_Z)

        denominator = np.maximum(1 + self.acceleration * z, _MIN_DENOMINATOR)
        z_lower, z_upper = z / denominator - self.bias
        return ndtr(z_lower), ndtr(-z_upper)


def _bias_correction(estimate: float, draws: Array) -> float:
    """z₀ = Φ⁻¹(the share of draws below θ). Ties, and θ itself, count as half a draw."""
    n_below = np.sum(draws < estimate) + np.sum(draws == estimate) / 2 + 0.5
    return float(ndtri(n_below / (len(draws) + 1)))


def _acceleration(influence: Array) -> float:
    """a = Σu³ / (6·(Σu²)^(3/2)), for u the jackknife influence of each unit, less their mean."""
    centred = influence - influence.mean()
    if not centred.any():
        return 0.0
    centred /= np.abs(centred).max()  # a is free of the scale, and the cubes then stay in range
    return float(np.sum(centred**3) / (6 * np.sum(centred**2) ** 1.5))
