"""Read a fitted curve backwards: from a reading y to the x that would give it.

The estimate solves ŷ(x) = y. The interval inverts the prediction band: it holds each x at which y
would be no surprise. For a straight line with equal variances, that is Fieller's (1954) interval.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from hetreg.calibration.curve import CalibrationCurve, calibration_curve
from hetreg.calibration.estimates import estimate
from hetreg.calibration.intervals import find_intervals
from hetreg.calibration.readings import PerReading, Readings, checked_readings
from hetreg.calibration.table import Results, calibration_table, warn_of_readings
from hetreg.cautions import carry_over
from hetreg.checks import check_alpha
from hetreg.fit_parts import inference_of
from hetreg.result import Vcov
from hetreg.saved_fit import AnyFit
from hetreg.tables.table import Table, cautioned


@cautioned
def calibrate(
    m: AnyFit,
    response: PerReading,
    variable: str | None = None,
    *,
    replicates: PerReading = 1,
    at: Mapping[str, object] | None = None,
    alpha: float = 0.05,
    vcov: Vcov | None = None,
) -> Table:
    """The value of a regressor that gives each reading, with its interval.

    The estimate solves ŷ(x) = response within the range of the standards, which are the fit's rows.
    Failing that, it is the nearest solution outside the range, with a caution. No solution, or
    several within the range, gives NaN and a caution.

    The interval is the unbroken stretch of x around the estimate on which

        |response − ŷ(x)| ≤ t·√(se(x)² + σ²(x)/replicates),

    which is the band of `Fit.predict_interval`. For a line with equal variances it is Fieller's
    (1954) interval. σ²(x) follows the variance model, and any weights that are an expression in x
    or in y, for which ŷ(x) stands. An interval that does not close has infinite ends. One that
    reaches the end of the curve's domain, as 0 is for ``log(x)``, stops there with a caution.

    Parameters
    ----------
    m
        The fit of the standards, or a saved one.
    response
        A reading, or a list, an array or a Series of them. They are on the scale of the formula's
        left side, so after ``log(y) ~ x`` pass the logs. A missing one gives NaN.
    variable
        The column to solve for, in its own units however the formula transforms it. It may be left
        out if there is only one that `at` does not set.
    replicates
        How many independent measurements a reading is the mean of: one number, or one for each.
    at
        One value for each other column that the formula, the weights or the variance model reads.
    alpha
        The intervals have level 1 − alpha.
    vcov
        A covariance to use in place of the fit's own.

    Returns
    -------
    Table
        Its ``tidy()`` has ``response``, ``estimate``, ``conf_low`` and ``conf_high``, with the
        readings in their order, and under their index if they were a Series.

    Examples
    --------
    >>> import hetreg as hr
    >>> standards = {"conc": [1, 2, 5, 10, 20, 50], "signal": [2.1, 3.9, 10.3, 19.6, 41.0, 98.7]}
    >>> m = hr.fit("signal ~ conc", data=standards, weights="1/conc^2")
    >>> hr.calibrate(m, [8.0, 60.0], replicates=2).tidy().round(2)
       response  estimate  conf_low  conf_high
    0       8.0      3.98      3.72       4.28
    1      60.0     30.09     27.98      32.54
    """
    inference_of(m)
    alpha = check_alpha(alpha)
    readings = checked_readings(response, replicates)

    inference = inference_of(m.with_vcov(vcov))
    model, covariance = inference.model, inference.covariance
    carry_over(inference.cautions)
    inference.doubt_contrasts()
    curve = calibration_curve(model, covariance, variable, at, alpha)

    results = _read_backwards(curve, readings)
    warn_of_readings(curve, model.source.spec.response, readings, results)
    return calibration_table(model, covariance, curve, readings, results, alpha)


def _read_backwards(curve: CalibrationCurve, readings: Readings) -> Results:
    """The estimate and the interval of each reading, and NaN where it has none."""
    x, low, high = np.full((3, len(readings.values)), np.nan)
    is_ambiguous, is_cut_short = np.zeros((2, len(x)), dtype=bool)

    is_present = ~np.isnan(readings.values)
    x[is_present], is_ambiguous[is_present] = estimate(curve, readings.values[is_present])

    is_solved = ~np.isnan(x)
    if is_solved.any():
        low[is_solved], high[is_solved], is_cut_short[is_solved] = find_intervals(
            curve, readings.values[is_solved], readings.replicates[is_solved], x[is_solved]
        )
    return Results(x, low, high, is_ambiguous, is_cut_short)
