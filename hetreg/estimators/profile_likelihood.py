"""The Gaussian likelihood and its gradient, for any variance model and correlation."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import ParametricOmega, variance_data
from hetreg.estimators.reparametrization import Reparametrization
from hetreg.estimators.solution import Solution, least_squares
from hetreg.linalg.absorb.projection import log_determinant
from hetreg.linalg.lstsq import LeastSquares, solve
from hetreg.linalg.r_factor import RFactor
from hetreg.linalg.whitening import Differentiable, Whitening
from hetreg.progress import Progress
from hetreg.structures.correlation.base import Condensed

_STEP = 1e-5


def log_likelihood(ls: LeastSquares, logdet: float, restricted: bool) -> float:
    """With β and σ² profiled out, as in R's ``lm`` and ``nlme::gls``. `logdet` is log |Ω|."""
    if ls.resid_norm == 0:
        return math.inf
    rows = ls.df_resid if restricted else ls.n
    value = -rows / 2 * (math.log(2 * math.pi / rows) + 1 + 2 * math.log(ls.resid_norm))
    if restricted:
        value -= float(np.log(np.abs(ls.r.diagonal())).sum())
        value -= log_determinant(ls.absorbed.absorber) / 2 if ls.absorbed else 0.0
    return value - logdet / 2


class _Sums(NamedTuple):
    factor: Condensed
    shift: Array
    logdet: float
    """Of the variances."""


class ProfileLikelihood(Caching):
    """−2·log-likelihood per row, over coordinates for the variance and then for the correlation."""

    def __init__(
        self,
        design: Design,
        start: ParametricOmega,
        chart: Reparametrization,
        restricted: bool,
        progress: Progress,
    ) -> None:
        self.design, self.start, self.chart = design, start, chart
        self.restricted, self.progress = restricted, progress
        self._last: tuple[bytes, Solution] | None = None
        self._values: dict[bytes, float] = {}

    def at(self, point: Array) -> ParametricOmega:
        start, split = self.start, self.chart.size
        move = self.chart.directions @ point[:split]
        by_factors = start.variance_model is not None and start.variance_model.has_positive_params
        moved = replace(
            start, gamma=start.gamma * np.exp(move) if by_factors else start.gamma + move
        )
        if start.correlation and len(point) > split:
            return replace(moved, rho=start.correlation.constrain(point[split:]))
        return moved

    def solve(self, point: Array) -> Solution:
        if self._last is None or self._last[0] != point.tobytes():
            self._last = None  # lets go of a whitened copy of X before the next is made
            self._last = point.tobytes(), least_squares(self.design, self.at(point))
            self.progress.advance()
        return self._last[1]

    def regression(self, point: Array) -> tuple[LeastSquares, float]:
        """The least squares and log |Ω|: from sums where there are some, and else from the rows."""
        if self._sums is None:
            solution = self.solve(point)
            return solution.ls, solution.logdet
        weighting, coarse = self.at(point), self.start.previous_fit.r_factor.low_precision
        with weighting.refusing_singular():
            r, logdet = self._sums.factor(weighting.rho)
        factor = RFactor(r, self._sums.shift, self.design.rows.n, coarse)
        return solve(factor), logdet + self._sums.logdet

    @cached_property
    def _sums(self) -> _Sums | None:
        design, process = self.design, self.start.correlation
        if process is None or self.chart.size:
            return None
        variances = Whitening(self.start.weights(design))
        columns = variances.columns([*design.x.columns, design.y], design.x.intercept)
        factor = process.condense(columns)
        return factor and _Sums(factor, columns.shift, variances.logdet)

    def value(self, point: Array) -> float:
        if (key := point.tobytes()) not in self._values:
            self._values[key] = self._value(point)
        return self._values[key]

    def _value(self, point: Array) -> float:
        try:
            ls, logdet = self.regression(point)
        except HetregError:
            return math.inf
        value = -2 * log_likelihood(ls, logdet, self.restricted) / ls.n
        settled = ls.absorbed is None or ls.absorbed.converged
        # Weights so extreme that a column drops out are past what can be computed.
        usable = math.isfinite(value) and settled and ls.k >= self.start.previous_fit.k
        return value if usable else math.inf

    def units(self, point: Array) -> Array:
        """Lengths over which the curvature is about 1, as the chart makes it for the variance.

        A correlation that few groups inform has almost none per row, and would otherwise look
        level from the start.
        """
        units, here, axes = np.ones(len(point)), self.value(point), np.eye(len(point))
        for at in range(self.chart.size, len(point)):
            up, down = (self.value(point + step * axes[at]) for step in (0.1, -0.1))
            bend, slope = abs(up - 2 * here + down) / 0.01, abs(up - down) / 0.2
            if math.isfinite(bend):
                units[at] = max(bend, slope, 1 / self.design.rows.n) ** -0.5
        return units

    def gradient(self, point: Array, units: Array) -> Array:
        """In `units`, at a point that has a value: analytic where the structure allows."""
        if self._sums is None:
            part = self.solve(point).all_rows("a likelihood")
            if isinstance(part.whitening.decorrelation, Differentiable | None):
                return np.asarray(units * self._slopes(point, part) / part.ls.n)
            del part  # so that its memory can go
        rises = [self.value(point + s) - self.value(point - s) for s in np.diag(_STEP * units)]
        return np.asarray(np.array(rises) / (2 * _STEP))

    def _slopes(self, point: Array, part: FittedRows) -> Array:
        ls, decorrelation, by_free = part.ls, part.whitening.decorrelation, []
        size = math.sqrt(ls.df_resid if self.restricted else ls.n) / ls.resid_norm
        if isinstance(decorrelation, Differentiable) and (process := self.start.correlation):
            # With β and σ² held, the likelihood depends on C through these columns alone.
            to_columns = ls.to_orthogonal[0 if self.restricted else -1 :]
            to_columns[-1] *= size
            columns = to_columns @ replace(part.columns, formed=None).dense()
            solved, by_params = decorrelation.solve_with_gradient(columns)
            by_log_variance = 1 - np.einsum("ij,ij->j", columns, solved)
            # A step along the imaginary axis gives a derivative with no cancellation.
            free = point[self.chart.size :]
            steps = (process.constrain(free + 1e-30j * axis) for axis in np.eye(len(free)))
            by_free = [1e30 * step.imag @ by_params for step in steps]
        else:
            by_log_variance = 1 - (size * part.whitened_resid) ** 2
            by_log_variance -= part.leverage if self.restricted else 0.0
        return np.append(self._along_chart(point, by_log_variance), by_free)

    def _along_chart(self, point: Array, by_log_variance: Array) -> Array:
        if (model := self.start.variance_model) is None or not self.chart.size:
            return np.zeros(0)
        gamma, data = self.at(point).gamma, variance_data(self.design, self.start.previous_fit)
        by_gamma = model.log_gradient(gamma, data).T @ by_log_variance
        return np.asarray(
            (by_gamma * (gamma if model.has_positive_params else 1.0)) @ self.chart.directions
        )

    def runs_off(self, point: Array, index: int) -> bool:
        """Whether a correlation's free value has no finite best: much further out is no worse."""
        process, at = self.start.correlation, self.chart.size + index
        if process is None or abs(point[at]) <= 1:
            return False
        further = point + 2 * np.sign(point[at]) * (np.arange(len(point)) == at)
        return (
            process.is_at_edge(index, point[at]) or self.value(further) <= self.value(point) + 1e-10
        )
