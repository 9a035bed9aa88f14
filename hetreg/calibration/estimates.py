"""The x with ŷ(x) = y for each reading y: within the standards' range, or else the nearest one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.calibration.curve import CalibrationCurve
from hetreg.calibration.runs import Run, TabulatedCurve
from hetreg.design.column_ranges import Range

# Solutions that differ by this share of the range are one, which rounding has scattered.
_SAME_SOLUTION = 1e-10

# A curve that is level over this share of the range is so in truth, and not just to rounding.
_LEVEL_STRETCH = 1e-3


class Estimates(NamedTuple):
    """Each field has one value for each reading."""

    x: Array
    """NaN if there is no solution, or if there are several within the range."""
    is_ambiguous: Mask
    """Whether there are several."""


def estimate(curve: CalibrationCurve, readings: Array) -> Estimates:
    """Solve ŷ(x) = reading, for each of these finite readings."""
    low, high = standards = curve.standards
    tabulated = TabulatedCurve.of(curve.fitted, standards)

    x, is_ambiguous = _sole_solutions(tabulated.runs(low, high), readings, standards)

    is_unsolved = np.isnan(x) & ~is_ambiguous
    if is_unsolved.any():
        outside = [*tabulated.runs(-np.inf, low), *tabulated.runs(high, np.inf)]
        x[is_unsolved] = _nearest_solutions(outside, readings[is_unsolved], standards)
    return Estimates(x, is_ambiguous)


def _sole_solutions(runs: Iterable[Run], readings: Array, standards: Range) -> Estimates:
    """The solution of each reading for which all these runs have just one between them."""
    least, greatest = np.full((2, len(readings)), np.nan)
    is_level = np.zeros(len(readings), dtype=bool)

    for run in runs:
        solutions = run.solve(readings)
        least, greatest = np.fmin(least, solutions), np.fmax(greatest, solutions)
        is_level |= run.level_widths(readings) > _LEVEL_STRETCH * standards.width

    is_ambiguous = is_level | (greatest - least > _SAME_SOLUTION * standards.width)
    return Estimates(np.where(is_ambiguous, np.nan, least), is_ambiguous)


def _nearest_solutions(runs: Sequence[Run], readings: Array, standards: Range) -> Array:
    """Of the solutions on these runs, the nearest to the standards' range. NaN if there is none."""
    nearest = np.full(len(readings), np.nan)
    distances = np.full(len(readings), np.inf)

    run_distances = [standards.distance_to(run.x).min() for run in runs]
    for j in np.argsort(run_distances):
        could_gain = np.flatnonzero(distances > run_distances[j])
        if len(could_gain) == 0:
            break

        solutions = runs[j].solve(readings[could_gain])
        is_nearer = standards.distance_to(solutions) < distances[could_gain]
        nearest[could_gain[is_nearer]] = solutions[is_nearer]
        distances[could_gain[is_nearer]] = standards.distance_to(solutions[is_nearer])
    return nearest
