"""How well the parameters of Ω are known: the observed information at a likelihood's maximum.

σ² is measured by t, its log less the log of its best value for the other parameters. The
information is then that of the profile likelihood, and apart from it rows/2 for t.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.profile_likelihood import ProfileLikelihood
from hetreg.estimators.reparametrization import chart_at
from hetreg.estimators.solution import OmegaUncertainty
from hetreg.limits import check_memory
from hetreg.linalg.blocks import norms
from hetreg.linalg.lstsq import LeastSquares
from hetreg.progress import Progress

# In standard errors, roughly.
_STEP = 0.005


@dataclass(frozen=True, eq=False)
class Optimum:
    design: Design
    weighting: ParametricOmega
    free: Mask
    """Which parameters of the variance were searched."""
    rho_free: Array
    restricted: bool

    def __call__(self) -> OmegaUncertainty | None:
        """None where the likelihood does not curve down in every direction."""
        with np.errstate(all="ignore"), Progress("information", " fits") as progress:
            chart = chart_at(self.design, self.weighting, self.free)
            surface = ProfileLikelihood(
                self.design, self.weighting, chart, self.restricted, progress
            )
            return _uncertainty(surface, np.append(np.zeros(chart.size), self.rho_free))


def _uncertainty(surface: ProfileLikelihood, top: Array) -> OmegaUncertainty | None:
    chart, ls = surface.chart, surface.regression(top)[0]
    check_memory(3 * len(top) * ls.k**2, "The information", "Use fewer parameters or terms.")
    # A nugget of 0 is a maximum, but not a level one. It is held where it is.
    edges = [surface.runs_off(top, index) for index in range(len(top) - chart.size)]
    moving = np.flatnonzero(~np.array([False] * chart.size + edges, dtype=bool))
    units, step = surface.units(top), _STEP / math.sqrt(ls.n)
    size = len(surface.start.gamma) + len(surface.start.rho)
    changes = np.zeros((len(moving), len(top) + size + ls.k**2))
    for change, at in zip(changes, moving, strict=True):
        for side in (1, -1):
            point = top + side * step * units * (np.arange(len(top)) == at)
            if not math.isfinite(surface.value(point)):
                return None
            found = _reported(surface, point, ls)
            change += side * np.concatenate([surface.gradient(point, units), *found]) / (2 * step)
    information = (changes[:, moving] + changes[:, moving].T) * ls.n / 4
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    if not (
        np.isfinite(changes).all() and values.min(initial=np.inf) > 1e-7 * values.max(initial=1)
    ):
        return None
    # Each row is what one independent standard error of the parameters does to the results.
    moves = (vectors / np.sqrt(values)).T @ changes[:, len(top) :]
    of_scale = np.concatenate([chart.level, 0 * surface.start.rho, np.eye(ls.k).ravel()])
    moves = np.vstack(
        [moves, of_scale * math.sqrt(2 / (ls.df_resid if surface.restricted else ls.n))]
    )
    errors = norms(moves[:, :size])
    gamma, model = surface.start.gamma, surface.start.variance_model
    errors[: len(gamma)] *= np.where(
        chart.idle, np.nan, gamma if model and model.has_positive_params else 1
    )
    errors[errors == 0] = np.nan
    return OmegaUncertainty(errors, math.inf, moves[:, size:].reshape(len(moves), ls.k, ls.k))


def _reported(
    surface: ProfileLikelihood, point: Array, top: LeastSquares
) -> tuple[Array, Array, Array]:
    """The variance's parameters, the correlation's, and V over what it is at the top."""
    ls, weighting, chart = surface.regression(point)[0], surface.at(point), surface.chart
    ratio = ls.resid_norm / top.resid_norm
    # A variance model with a scale of its own reports σ² as a part of its parameters.
    gamma = chart.directions @ point[: chart.size] + 2 * math.log(ratio) * chart.level
    inverse = ls.r_inverse.copy()
    inverse[:1] += (top.r_factor.shift - ls.r_factor.shift)[ls.kept] @ ls.r_inverse
    root = ratio * top.r @ inverse
    return gamma, weighting.rho, (root @ root.T).ravel()
