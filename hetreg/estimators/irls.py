"""M-estimation by iteratively reweighted least squares, as MASS::rlm does it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design import Design, Source
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows, fitted_values, residuals
from hetreg.estimators.solution import (
    Estimation,
    Estimator,
    MEstimate,
    Solution,
    has_converged,
    least_squares,
)
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Whitening
from hetreg.structures.loss import Loss

MAD = 0.6745
"""The median absolute value of a standard normal, as R rounds it."""
SHRUNK = 1e-3
"""A robust scale below this share of the first fit's may be on its way to 0."""


class _Step(NamedTuple):
    """Where the iterations stand: the fit, and the weights and scale that gave it."""

    solution: Solution
    steps: int = 0
    factors: Array | None = None
    scale: float = 0.0
    settled: bool = False
    vanished: bool = False
    """Whether the next scale would be 0."""


@dataclass(frozen=True)
class IRLS:
    loss: Loss
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        design = source.in_memory("loss=")
        first = least_squares(design)
        structure = Estimation(Estimator.IRLS, repr(self.loss))
        if first.ls.is_perfect:
            return replace(first, estimation=structure)
        root = 1.0 if design.weights is None else np.sqrt(design.weights)
        last = self._iterate(design, first, root)
        structure = replace(structure, n_iter=last.steps)
        shrunk = last.scale < SHRUNK * first.ls.resid_norm / math.sqrt(first.ls.n)
        plane = _exact_plane(design, last.solution, root) if shrunk or not last.settled else None
        if last.vanished or plane:
            warn(
                "zero-robust-scale",
                "The robust scale is 0: most rows lie exactly on one plane, which is the fit, and "
                "every other row is an outlier. Standard errors and tests mean nothing. If y is "
                "mostly one value, such as 0, use least squares with vcov='HC3'.",
            )
        elif not last.settled:
            warn(
                "not-converged",
                f"IRLS did not converge in {last.steps} steps. Raise max_iter; if it still does "
                "not, try loss='huber', and check whether half of the rows fit exactly.",
            )
            structure = replace(structure, converged=False)
        if plane and plane.ls.k == first.ls.k:
            return replace(plane, estimation=structure, refit=self)
        robust = None
        if last.factors is not None:
            robust = self._robust(last.solution.all_rows("loss="), last.factors, root, last.scale)
        return replace(last.solution, estimation=structure, refit=self, m_estimate=robust)

    def _iterate(self, design: Design, first: Solution, root: Array | float) -> _Step:
        last = _Step(first)
        while last.steps < self.max_iter and not last.settled:
            old = last.solution.ls
            resid = residuals(old, design) * root
            scale = _median(np.abs(resid)) / MAD
            if scale <= _rounding(old):
                return last._replace(vanished=True)
            factors = self.loss.weight(resid / scale)
            if np.count_nonzero(factors) <= first.ls.k:
                raise HetregError(f"{self.loss} rejects nearly every row. Use a larger constant.")
            solution = least_squares(design, partial(_reweighted, factors))
            self._check_rank(solution, first)
            settled = has_converged(solution.ls, old, scale * math.sqrt(old.n), self.tol)
            last = _Step(solution, last.steps + 1, factors, scale, settled)
        return last

    def _check_rank(self, solution: Solution, first: Solution) -> None:
        kept = set(solution.names)
        if lost := [name for name in first.names if name not in kept]:
            raise HetregError(
                f"{self.loss} rejects as outliers all the rows that identify {listing(lost)}. Use "
                "loss='huber', which never rejects a row, or merge rare levels."
            )

    def _robust(
        self, part: FittedRows, factors: Array, root: Array | float, scale: float
    ) -> MEstimate:
        design, n, k = part.design, part.ls.n, part.ls.k
        resid = part.resid * root
        slopes = self.loss.slope(resid / scale)
        if not slopes.mean() > 0:
            raise HetregError(
                f"{self.loss} treats nearly every row as an outlier. Raise its constant."
            )
        ratio = np.divide(slopes, factors, out=np.zeros(n), where=factors > 0)
        slope = sum((q * ratio[rows]) @ q.T for rows, q, _ in part.blocks())
        pseudo_resid = part.resid * factors / slopes.mean()
        pseudo = fitted_values(part.ls, replace(design, offset=None)) + pseudo_resid
        correction = huber_correction(slopes, k)
        variance = float(np.sum((pseudo_resid * root) ** 2) / (n - k) * correction**2)
        return MEstimate(
            scale, np.asarray(slope), least_squares(replace(design, y=pseudo)), variance
        )


def huber_correction(slopes: Array, k: int) -> Array:
    """What multiplies the classical standard errors, from ψ' along the last axis."""
    spread = slopes.var(axis=-1, ddof=1) / slopes.mean(axis=-1) ** 2
    return np.asarray(1 + k * spread / slopes.shape[-1])


def _rounding(ls: LeastSquares) -> float:
    """The size of one residual that is only rounding, at this level of y."""
    return ls.resid_rounding / 100 / math.sqrt(ls.n)


def _exact_plane(design: Design, near: Solution, root: Array | float) -> Solution | None:
    """The plane through most of the rows, if the iterations were closing in on one.

    They may do so too slowly to arrive, or stall in the rounding of a large y.
    """
    sizes = np.abs(residuals(near.ls, design) * root)
    middle = _median(sizes.copy()) + _rounding(near.ls)
    for reach in (1e3, 30, 3, 1):
        on = sizes <= reach * middle
        if on.sum() > max(len(on) / 2, near.ls.k) and any(c[on].any() for c in design.x.columns):
            plane = least_squares(design, partial(_reweighted, on.astype(float)))
            if plane.ls.is_perfect:
                return plane
    return None


def _reweighted(factors: Array, design: Design) -> Whitening:
    return Whitening(factors if design.weights is None else factors * design.weights)


def _median(scratch: Array) -> float:
    # One selection and a maximum take half the time of np.median's two selections.
    middle = len(scratch) // 2
    scratch.partition(middle)
    return float(
        scratch[middle] if len(scratch) % 2 else (scratch[middle] + scratch[:middle].max()) / 2
    )
