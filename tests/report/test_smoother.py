"""The smoother is the local linear regression that its module describes."""

import numpy as np
from helpers import close

from hetreg.report.plots.smoother import smooth


def test_the_curve_is_a_tricube_weighted_line_through_the_nearest_half():
    x = np.arange(101.0)
    y = np.sin(x / 15) + np.random.default_rng(0).normal(size=101)
    curve = smooth(x, y)

    for x0, value in zip(curve.x, curve.y, strict=True):
        distances = np.abs(x - x0)
        bandwidth = 1.001 * np.sort(distances)[50]
        tricube = np.maximum(1 - (distances / bandwidth) ** 3, 0) ** 3
        _, intercept = np.polyfit(x - x0, y, deg=1, w=np.sqrt(tricube))
        close(value, intercept)


def test_few_distinct_values_get_their_means_without_missing_rows():
    curve = smooth(np.array([1.0, 1, 2, 2, 2]), np.array([1, 3, 4, np.nan, 8]))
    close(curve.x, [1, 2])
    close(curve.y, [2, 6])
