"""M-estimation by iteratively reweighted least squares (Huber 1981), by the steps of MASS::rlm.

The estimate solves Σψ(e_i/s)·x_i = 0, where ψ is the derivative of the loss. Starting from least
squares, each step is:

    s = median|e| / 0.6745          the robust scale
    w_i = ψ(u_i)/u_i, u_i = e_i/s   the robustness weights
    weighted least squares with those weights, which gives the next residuals e

If the user gave weights, e and x are multiplied by their square roots throughout.
"""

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
from hetreg.estimators.estimation import Estimation, Estimator
from hetreg.estimators.fitted_rows import FittedRows, fitted_values, residuals
from hetreg.estimators.solution import MEstimate, Solution
from hetreg.estimators.solving import TYPICAL_ROUNDING, has_converged, least_squares
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.whitening import Whitening
from hetreg.structures.loss import Loss

# The median absolute value of a standard normal, as R rounds it.
NORMAL_MAD = 0.6745

# A robust scale below this share of the first fit's rms residual may be on its way to 0.
COLLAPSING_SCALE = 1e-3

# In the search for an exact plane, the rows within these multiples of the median |e| are tried in
# turn. The widest comes first, so as to keep every row that is on the plane.
_PLANE_WIDTHS = (1e3, 30, 3, 1)


class _Iterate(NamedTuple):
    """Where the iterations stand: a fit, and the weights and the scale that gave it."""

    solution: Solution
    n_iter: int = 0
    robustness_weights: Array | None = None
    """None before the first step."""
    scale: float = 0.0
    converged: bool = False
    scale_vanished: bool = False
    """Whether the next scale would be 0, so that no further step can be taken."""


@dataclass(frozen=True)
class IRLS:
    """The estimator with its settings. Called on some rows, it fits them."""

    loss: Loss
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        design = source.require_in_memory(needed_by="loss=")
        first_fit = least_squares(design)
        estimation = Estimation(Estimator.IRLS, repr(self.loss))
        if first_fit.ls.is_perfect:
            return replace(first_fit, estimation=estimation)

        root_weights = 1.0 if design.weights is None else np.sqrt(design.weights)
        last = self._iterate(design, first_fit, root_weights)
        estimation = replace(estimation, n_iter=last.n_iter)

        first_rms = first_fit.ls.resid_norm / math.sqrt(first_fit.n_rows)
        plane = None
        if last.scale < COLLAPSING_SCALE * first_rms or not last.converged:
            plane = _exact_plane(design, last.solution.ls, root_weights)

        if last.scale_vanished or plane is not None:
            warn(
                "zero-robust-scale",
                "The robust scale is 0: most rows lie exactly on one plane, which is the fit, and "
                "every other row is an outlier. Standard errors and tests mean nothing. If y is "
                "mostly one value, such as 0, use least squares with vcov='HC3'.",
            )
        elif not last.converged:
            warn(
                "not-converged",
                f"IRLS did not converge in {last.n_iter} steps. Raise max_iter; if it still does "
                "not, try loss='huber', and check whether half of the rows fit exactly.",
            )
            estimation = replace(estimation, converged=False)

        # The plane is the answer only if the rows on it identify every coefficient. Otherwise the
        # last step stands, with the last scale that was above 0, and under the caution above.
        if plane is not None and plane.ls.k == first_fit.ls.k:
            return replace(plane, estimation=estimation, refit=self)

        m_estimate = None
        if last.robustness_weights is not None:
            rows = last.solution.all_rows(needed_by="loss=")
            m_estimate = self._m_estimate(rows, last.robustness_weights, root_weights, last.scale)
        return replace(last.solution, estimation=estimation, refit=self, m_estimate=m_estimate)

    def _iterate(
        self, design: Design, first_fit: Solution, root_weights: Array | float
    ) -> _Iterate:
        """Reweight until the fitted values move by less than tol·s in rms, or until `max_iter`."""
        last = _Iterate(first_fit)
        while last.n_iter < self.max_iter and not last.converged:
            previous_ls = last.solution.ls
            resid = residuals(previous_ls, design) * root_weights
            scale = _median_in_place(np.abs(resid)) / NORMAL_MAD
            if scale <= _rounding_of_one_residual(previous_ls):
                return last._replace(scale_vanished=True)

            robustness_weights = self.loss.weight(resid / scale)
            if np.count_nonzero(robustness_weights) <= first_fit.ls.k:
                raise HetregError(f"{self.loss} rejects nearly every row. Use a larger constant.")

            solution = least_squares(design, partial(_reweighted, robustness_weights))
            self._check_rank(solution, first_fit)

            robust_resid_norm = scale * math.sqrt(first_fit.n_rows)
            converged = has_converged(solution.ls, previous_ls, robust_resid_norm, self.tol)
            last = _Iterate(solution, last.n_iter + 1, robustness_weights, scale, converged)
        return last

    def _check_rank(self, solution: Solution, first_fit: Solution) -> None:
        estimated = set(solution.names)
        unidentified = [name for name in first_fit.names if name not in estimated]
        if unidentified:
            raise HetregError(
                f"{self.loss} rejects as outliers all the rows that identify "
                f"{listing(unidentified)}. Use loss='huber', which never rejects a row, or merge "
                "rare levels."
            )

    def _m_estimate(
        self, rows: FittedRows, robustness_weights: Array, root_weights: Array | float, scale: float
    ) -> MEstimate:
        """What covariances and tests need of the last weighted fit (Huber 1981).

        With u = e/s, and w = ψ(u)/u the robustness weights:

            hessian = Σ (ψ'(u_i)/w_i)·q_i·q_i'
            pseudo-values = ŷ + s·ψ(u)/mean(ψ'), where s·ψ(u) = w·e
            classical variance = κ²·Σ(s·ψ(u_i)/mean(ψ'))² / (n − k)

        κ is `huber_correction`. The q_i are rows of the weighted fit's Q, which holds √w_i, so the
        hessian is Σψ'·xx' in that basis. The classical variance is the scalar that multiplies
        (X'X)⁻¹. The w are those that gave the final fit, so s·ψ(u) = w·e holds to the tolerance.
        Least squares on the pseudo-values has the same β, and stands in for the M-estimator in the
        wild and permutation tests.
        """
        ls, design = rows.ls, rows.design
        resid = rows.resid * root_weights  # times the roots of the user's weights alone
        psi_slopes = self.loss.slope(resid / scale)
        if not psi_slopes.mean() > 0:
            raise HetregError(
                f"{self.loss} treats nearly every row as an outlier. Raise its constant."
            )

        slope_per_weight = np.divide(
            psi_slopes, robustness_weights, out=np.zeros(ls.n), where=robustness_weights > 0
        )
        # Each q is a block of Q', with a column for each row.
        hessian = sum((q * slope_per_weight[block]) @ q.T for block, q, _ in rows.blocks())

        pseudo_resid = rows.resid * robustness_weights / psi_slopes.mean()
        # The offset is left out, as it is of design.y.
        pseudo_values = fitted_values(ls, replace(design, offset=None)) + pseudo_resid

        pseudo_variance = np.sum((pseudo_resid * root_weights) ** 2) / ls.df_resid
        classical_variance = float(pseudo_variance * huber_correction(psi_slopes, ls.k) ** 2)

        linearized = least_squares(replace(design, y=pseudo_values))
        return MEstimate(scale, np.asarray(hessian), linearized, classical_variance)


def huber_correction(psi_slopes: Array, k: int) -> Array:
    """κ = 1 + (k/n)·var(ψ')/mean(ψ')², which multiplies the classical standard errors.

    Parameters
    ----------
    psi_slopes : (..., n)
        ψ'(e_i/s) for each row. Leading axes are replicates.
    k
        The number of coefficients.
    """
    n = psi_slopes.shape[-1]
    relative_variance = psi_slopes.var(axis=-1, ddof=1) / psi_slopes.mean(axis=-1) ** 2
    return np.asarray(1 + k * relative_variance / n)


def _exact_plane(design: Design, ls: LeastSquares, root_weights: Array | float) -> Solution | None:
    """The perfect fit through more than half of the rows, if `ls` is closing in on one.

    The iterations may approach such a plane too slowly to arrive, or stall in the rounding of a
    large y. So the rows that are nearest to `ls` are fitted alone, to see if they fit exactly.
    """
    distances = np.abs(residuals(ls, design) * root_weights)
    median_distance = _median_in_place(distances.copy()) + _rounding_of_one_residual(ls)

    for width in _PLANE_WIDTHS:
        is_near = distances <= width * median_distance
        has_enough_rows = is_near.sum() > max(len(is_near) / 2, ls.k)
        x_is_all_zero = not any(column[is_near].any() for column in design.x.columns)
        if has_enough_rows and not x_is_all_zero:
            plane = least_squares(design, partial(_reweighted, is_near.astype(float)))
            if plane.ls.is_perfect:
                return plane
    return None


def _rounding_of_one_residual(ls: LeastSquares) -> float:
    """The size of a residual that is only rounding, at this level of y.

    `resid_rounding` is the worst case for the norm of all n, and a small share of it is typical.
    """
    return TYPICAL_ROUNDING * ls.resid_rounding / math.sqrt(ls.n)


def _reweighted(robustness_weights: Array, design: Design) -> Whitening:
    if design.weights is None:
        return Whitening(robustness_weights)
    return Whitening(robustness_weights * design.weights)


def _median_in_place(values: Array) -> float:
    """The median. It reorders `values`."""
    # A faster form of np.median for long arrays: a maximum replaces its second selection.
    middle = len(values) // 2
    values.partition(middle)
    if len(values) % 2 == 1:
        return float(values[middle])
    return float((values[middle] + values[:middle].max()) / 2)
