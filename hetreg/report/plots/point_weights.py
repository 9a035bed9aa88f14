"""How a scatter of the rows shows their weights: by the area of each point, or by its shade.

Area is in proportion to weight if the lightest point can then be seen. If not, it is linear in
log w, and the key says so.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.design.design import Design
from hetreg.design.weighting import WeightKind
from hetreg.inference.population import population_weights
from hetreg.tables.numbers import number

# The largest point has at most this many times the area of the smallest, so that both are legible.
_MAX_AREA_RATIO = 30

# The area of the largest point, in square points. It falls as the points grow in number.
_LARGEST_AREA_TIMES_ROOT_N = 1_200
_LARGEST_AREA_LIMITS = (45, 200)

_LIGHTEST_OPACITY = 0.2
_HEAVIEST_OPACITY = 0.9

# Weights that differ by less than this share differ only by rounding, or too little to see.
_EQUAL_WEIGHTS_TOLERANCE = 1e-3

_NAMES = {
    WeightKind.PRECISION: "precision",
    WeightKind.FREQUENCY: "count",
    WeightKind.SAMPLING: "relative sampling weight",
}


class PointWeights(NamedTuple):
    """The weights of n points. Where they are equal, there are no areas or opacities."""

    values: Array | None
    """(n,), all positive."""
    kind: WeightKind

    @classmethod
    def of_population(cls, design: Design) -> PointWeights:
        """The counts or the sampling weights, which say how many each point stands for."""
        return cls(population_weights(design), design.spec.weighting.kind)

    def take(self, positions: Ints) -> PointWeights:
        return self if self.values is None else self._replace(values=self.values[positions])

    @property
    def areas(self) -> Array | None:
        """(n,): in square points, as matplotlib's scatter takes them."""
        sizes = self._relative_sizes()
        if sizes is None:
            return None

        largest = np.clip(_LARGEST_AREA_TIMES_ROOT_N / np.sqrt(len(sizes)), *_LARGEST_AREA_LIMITS)
        return np.asarray(largest * sizes)

    @property
    def opacities(self) -> Array | None:
        """(n,): for a plot in which area shows something else."""
        sizes = self._relative_sizes()
        if sizes is None:
            return None
        return np.asarray(_LIGHTEST_OPACITY + (_HEAVIEST_OPACITY - _LIGHTEST_OPACITY) * sizes)

    def remarks(self, shown_by: str = "Area") -> list[str]:
        """The key's line on the weights, as in "Area: count, 1 to 25", if they differ."""
        if self.values is None or _are_equal(self.values):
            return []

        least, greatest = self._text(self.values.min()), self._text(self.values.max())
        remark = f"{shown_by}: {_NAMES[self.kind]}, {least} to {greatest}"
        return [f"{remark}, on a log scale" if _need_log_scale(self.values) else remark]

    def _relative_sizes(self) -> Array | None:
        """(n,): from 1 for the heaviest point, down to no less than 1/`_MAX_AREA_RATIO`."""
        if self.values is None or _are_equal(self.values):
            return None
        if not _need_log_scale(self.values):
            return np.asarray(self.values / self.values.max())

        logs = np.log(self.values)
        return np.asarray(np.interp(logs, [logs.min(), logs.max()], [1 / _MAX_AREA_RATIO, 1]))

    def _text(self, weight: float) -> str:
        return f"{weight:,.0f}" if self.kind is WeightKind.FREQUENCY else number(weight, digits=3)


def _are_equal(weights: Array) -> bool:
    return bool(weights.min() > (1 - _EQUAL_WEIGHTS_TOLERANCE) * weights.max())


def _need_log_scale(weights: Array) -> bool:
    return bool(weights.min() < weights.max() / _MAX_AREA_RATIO)
