"""An increasing function f of some margins, such as exp after a log.

For a margin θ with the standard error se and the interval (low, high),

    estimate = f(θ)        interval = (f(low), f(high))        standard error = f′(θ)·se

The last is the delta method. As f is increasing, the interval holds f of the truth just when the
old one held the truth. So its coverage is the same, and the test needs no change.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hetreg.checks import short_repr
from hetreg.errors import HetregError, describe_error
from hetreg.inference.coefficients import Estimates

# f is checked at these shares of the way along an interval. They crowd at the ends, so as to catch
# a turn just inside one, as when the interval of a square root reaches a little under 0.
_NEAR_AN_END = np.logspace(-8, -2, 7)
_SHARES = np.unique([*_NEAR_AN_END, *np.linspace(0, 1, 25), *(1 - _NEAR_AN_END)])

# Towards an infinite end, it is checked for this many standard errors.
_REACH_OF_OPEN_INTERVAL = 10

# Values of f that differ by this share are equal but for rounding.
_ROUNDING_TOLERANCE = 1e-12

# Each step of a derivative is this many times shorter than the last. With a power of 2, two
# rounded differences would often agree by chance.
_STEP_RATIO = 3
_SHORTEST_STEP = 1e-13  # of the size of θ or of se, under which a difference is mostly rounding

# A derivative is done when its relative error is under the first, and refused above the second.
_SLOPE_TOLERANCE = 1e-10
_MAX_SLOPE_ERROR = 1e-4

_EPSILON = float(np.finfo(float).eps)

_ADVICE = "It must be an increasing function of one number, such as np.exp."


@dataclass(frozen=True)
class Transform:
    """The user's f. It is given one number at a time, so it need not work on arrays."""

    function: Callable[[float], float]

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise HetregError(f"transform is {short_repr(self.function)}. {_ADVICE}")

    def value(self, x: float) -> float:
        """f(x). It is an error if that is not a number."""
        try:
            with np.errstate(all="ignore"):
                result = np.asarray(self.function(np.float64(x)))
        except OverflowError:  # as math.exp raises where np.exp is infinite
            return math.inf
        except Exception as error:
            raise HetregError(
                f"transform fails at {x:.6g}: {describe_error(error)}. {_ADVICE}"
            ) from error

        if result.size != 1 or result.dtype.kind not in "fiu" or math.isnan(result.item()):
            raise HetregError(
                f"transform gives {short_repr(result.tolist())} at {x:.6g}, and needs a value at "
                f"each estimate and all along its interval. {_ADVICE}"
            )
        return float(result.item())

    def value_or_nan(self, x: float) -> float:
        """f(x), at a place where f need not be defined."""
        try:
            return self.value(x)
        except HetregError:
            return math.nan

    def null_value(self) -> float | None:
        """f(0), which is what a contrast of 0 becomes. None if f has no finite value there."""
        value = self.value_or_nan(0.0)
        return value if math.isfinite(value) else None

    def of_estimates(self, margins: Estimates) -> Estimates:
        """The margins on the scale of f. Their tests and df stay, and so does a NaN."""
        estimate, std_error = margins.estimate.copy(), margins.std_error.copy()
        low, high = margins.conf_low.copy(), margins.conf_high.copy()

        for j in np.flatnonzero(~np.isnan(estimate)):
            theta, se = float(estimate[j]), float(std_error[j])
            estimate[j] = self._finite_value(theta)

            if low[j] <= high[j]:
                self._check_increasing(theta, se, low[j], high[j])
            low[j], high[j] = self._end(low[j]), self._end(high[j])

            if se > 0:
                std_error[j] = self._slope(theta, se) * se

        return margins._replace(
            estimate=estimate, std_error=std_error, conf_low=low, conf_high=high
        )

    def _finite_value(self, theta: float) -> float:
        value = self.value(theta)
        if math.isinf(value):
            raise HetregError(
                f"transform is infinite at the estimate {theta:.6g}. Give one that suits the scale "
                "of the response, as np.exp does after log(y)."
            )
        return value

    def _end(self, end: float) -> float:
        """f at an end of an interval. An infinite one stays so, unless f has a limit there."""
        if math.isfinite(end):
            return self.value(end)

        limit = self.value_or_nan(end) if math.isinf(end) else math.nan
        return end if math.isnan(limit) else limit

    def _check_increasing(self, theta: float, se: float, low: float, high: float) -> None:
        """Refuse an f that falls along the interval. It may level off, as expit does in floats."""
        reach = _REACH_OF_OPEN_INTERVAL * se
        start = min(low, theta) if math.isfinite(low) else theta - reach
        stop = max(high, theta) if math.isfinite(high) else theta + reach

        inner_points = np.clip(start + _SHARES * (stop - start), start, stop)
        points = np.sort([low, theta, high, *inner_points])
        values = np.array([self._end(x) for x in points])

        before, after = values[:-1], values[1:]
        falls = (after < before) & ~np.isclose(after, before, rtol=_ROUNDING_TOLERANCE, atol=0)
        if falls.any():
            raise HetregError(
                f"transform must be increasing, and it decreases within the interval from "
                f"{low:.6g} to {high:.6g}, on the model's scale. Give one that increases there, as "
                "-1/x does in place of 1/x, or leave it out."
            )

    def _slope(self, theta: float, se: float) -> float:
        """f′(θ), which must be positive."""
        slope, relative_error = self._derivative(theta, max(abs(theta), se))
        if not (slope > 0 and relative_error <= _MAX_SLOPE_ERROR):
            raise HetregError(
                f"transform has no positive slope at the estimate {theta:.6g}, which a standard "
                "error needs. Give a smooth, increasing function, with no rounding."
            )
        return slope

    def _derivative(self, x: float, scale: float) -> tuple[float, float]:
        """f′(x) and its relative error, by Richardson's extrapolation of central differences.

        D(h) = (f(x + h) − f(x − h))/2h has an error in h², which (r²·D(h/r) − D(h))/(r² − 1) is
        free of. Nothing is known of the scale on which f bends, so the steps start long and shrink
        until two such values agree. One that leaves the domain of f gives NaN, and is passed over.
        """
        best_slope, least_error = math.nan, math.inf
        last_difference = last_slope = math.nan

        step = max(scale, 1.0)
        while step > _SHORTEST_STEP * scale and least_error > _SLOPE_TOLERANCE:
            above, below = self.value_or_nan(x + step), self.value_or_nan(x - step)
            difference = (above - below) / (2 * step)
            slope = difference + (difference - last_difference) / (_STEP_RATIO**2 - 1)

            rounding = _EPSILON * (abs(above) + abs(below)) / step
            error = abs(slope - last_slope) + rounding
            if error < least_error * abs(slope):
                best_slope, least_error = slope, error / abs(slope)

            last_difference, last_slope = difference, slope
            step /= _STEP_RATIO
        return best_slope, least_error
