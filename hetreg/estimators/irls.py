"""M-estimation by iteratively reweighted least squares, as MASS::rlm does it."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design import Design, Source
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import (
    Part,
    Robust,
    Solution,
    Structure,
    fitted_values,
    has_settled,
    least_squares,
    residuals,
)
from hetreg.linalg.whitening import Whitening
from hetreg.structures.loss import Loss


@dataclass(frozen=True)
class Reweighting:
    loss: Loss
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        design = source.in_memory("loss=")
        solution = first = least_squares(design)
        structure = Structure("IRLS", repr(self.loss), method="irls")
        if first.ls.perfect:
            return replace(first, structure=structure)
        root = 1.0 if design.weights is None else np.sqrt(design.weights)
        rounding = 1e-14 * _median(np.abs(design.y * root))
        for step in range(1, self.max_iter + 1):
            old = solution.ls
            resid = residuals(old, design) * root
            scale = _median(np.abs(resid)) / 0.6745
            if scale <= max(rounding, solution.ls.noise / 100 / math.sqrt(old.n) * (step > 1)):
                raise HetregError(
                    "The robust scale is 0: at least half of the rows lie exactly on the fitted "
                    "plane, so every other row would be an outlier. Use least squares with "
                    "vcov='HC3'."
                )
            factors = self.loss.weight(resid / scale)
            if np.count_nonzero(factors) <= first.ls.k:
                raise HetregError(f"{self.loss} rejects nearly every row. Use a larger constant.")
            solution = least_squares(design, partial(_reweighted, factors))
            self._check_rank(solution, first)
            if converged := has_settled(solution.ls, old, scale * math.sqrt(old.n), self.tol):
                break
        if not converged:
            warn(
                f"IRLS did not converge in {step} steps. Raise max_iter; if it still does not, try "
                "loss='huber', and check whether half of the rows fit exactly."
            )
        structure = replace(structure, converged=converged, n_iter=step)
        robust = self._robust(solution.local("loss="), factors, root, scale)
        return replace(solution, structure=structure, rerun=self, robust=robust)

    def _check_rank(self, solution: Solution, first: Solution) -> None:
        if lost := [name for name in first.names if name not in solution.names]:
            raise HetregError(
                f"{self.loss} rejects as outliers all the rows that identify {listing(lost)}. Use "
                "loss='huber', which never rejects a row, or merge rare levels."
            )

    def _robust(self, part: Part, factors: Array, root: Array | float, scale: float) -> Robust:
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
        correction = 1 + k * slopes.var(ddof=1) / (n * slopes.mean() ** 2)
        variance = float(np.sum((pseudo_resid * root) ** 2) / (n - k) * correction**2)
        return Robust(scale, np.asarray(slope), least_squares(replace(design, y=pseudo)), variance)


def _reweighted(factors: Array, design: Design) -> Whitening:
    return Whitening(factors if design.weights is None else factors * design.weights)


def _median(scratch: Array) -> float:
    # One selection and a maximum take half the time of np.median's two selections.
    middle = len(scratch) // 2
    scratch.partition(middle)
    return float(
        scratch[middle] if len(scratch) % 2 else (scratch[middle] + scratch[:middle].max()) / 2
    )
