"""Percentile, BCa and studentized inference from bootstrap replicates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from hetreg.arrays import Array
from hetreg.cautions import warn


@dataclass(frozen=True, eq=False)
class Replicates:
    """Intervals are equal-tailed, and a p-value is the level at which one just reaches the null."""

    draws: Array
    """reps×k coefficients, with NaN for those that a replicate could not estimate."""
    inference: str
    influence: Array | None = None
    """For BCa: how much each row or cluster moves the coefficients."""
    roots: Array | None = None
    """For studentized: k×k matrices F with F'F the robust covariance; the fit's own comes first."""

    def along(self, contrast: Array) -> Array:
        used = contrast != 0  # so that a NaN in an unused coefficient does not spread
        return np.asarray(self.draws[:, used] @ contrast[used])

    def infer(
        self, estimate: float, draws: Array, gradient: Array, alpha: float | None, null: float = 0.0
    ) -> tuple[float, float, float]:
        """The p-value of `null`, and the interval if `alpha` is given, for one quantity.

        Where a studentized quantity is not linear, `gradient` has a row for the fit and then one
        for each replicate.
        """
        tails = np.array([0.5, 0.5] if alpha is None else [alpha / 2, 1 - alpha / 2])
        if self.roots is not None:
            with np.errstate(all="ignore"):
                errors = np.linalg.norm(self.roots @ gradient[..., None], axis=(1, 2))
                draws = estimate - errors[0] * (draws - estimate) / errors[1:]
        draws = draws[np.isfinite(draws)]
        reps = len(draws)
        if reps < 2:
            return np.nan, np.nan, np.nan
        below, above = ((1 + np.sum(side)) / (1 + reps) for side in (draws <= null, draws >= null))
        if self.influence is not None:
            share = (np.sum(draws < estimate) + np.sum(draws == estimate) / 2 + 0.5) / (reps + 1)
            bias, skew = ndtri(share), _acceleration(self.influence @ gradient)
            z = bias + ndtri(tails)
            tails = ndtr(bias + z / np.maximum(1 - skew * z, 1e-12))
            z = ndtri(np.clip([below, 1 - above], 1e-15, 1 - 1e-15)) - bias
            # Ranks end at the last draw. Past it a normal tail carries on, or else the correction
            # would give a null that is 100 standard errors off the p-value of one that is 3.
            past = null - np.clip(null, draws.min(), draws.max())
            with np.errstate(all="ignore"):
                z += np.clip(np.nan_to_num(past / draws.std()), -40, 40)
            below, above = ndtr((z / np.maximum(1 + skew * z, 1e-12) - bias) * [1, -1])
        if alpha is not None and min(tails[0], 1 - tails[1]) * (reps + 1) < 1 - 1e-9:
            warn(
                "few-replicates",
                f"There are too few replicates for this {self.inference} interval, which ends at "
                "the most extreme of them and is too short. Raise reps.",
            )
        low, high = np.quantile(draws, tails, method="weibull")
        return float(np.clip(2 * min(below, above), 2 / (reps + 1), 1)), float(low), float(high)


def _acceleration(influence: Array) -> float:
    centred = influence - influence.mean()
    if not centred.any():
        return 0.0
    centred /= np.abs(centred).max()
    return float(np.sum(centred**3) / (6 * np.sum(centred**2) ** 1.5))
