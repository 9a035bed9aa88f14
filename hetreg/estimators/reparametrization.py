"""Coordinates for the parameters of a variance model, free of its units and of the scale."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.parametric_omega import ParametricOmega, variance_data
from hetreg.linalg.blocks import norms


class Reparametrization(NamedTuple):
    """Moves are in the parameters, or in their logs where the model is `positive`."""

    directions: Array
    """Columns that each move log variance by one unit, rms.

    They are uncorrelated and leave the overall scale alone, so the search is the same in any
    units of y and z, and its curvature starts near the identity.
    """
    level: Array
    """The move that adds 1 to every log variance; zeros if the model has none."""
    idle: Mask
    """The parameters that take part in a move that changes no variance."""

    @property
    def size(self) -> int:
        return int(self.directions.shape[1])


def held(size: int) -> Reparametrization:
    """The chart that moves nothing."""
    return Reparametrization(np.zeros((size, 0)), np.zeros(size), np.zeros(size, dtype=bool))


def chart_at(design: Design, weighting: ParametricOmega, free: Mask) -> Reparametrization:
    model, n = weighting.variance_model, design.rows.n
    if model is None or not len(free):
        return held(0)
    data = variance_data(design, weighting.previous_fit)
    weighting.precision(model, data, None)  # refuses a variance that has no log
    jacobian = model.log_gradient(weighting.gamma, data)
    jacobian = jacobian @ sparse.diags(
        free * (weighting.gamma if model.has_positive_params else 1.0)
    )
    means = np.asarray(jacobian.mean(axis=0)).ravel()
    if sparse.issparse(jacobian):
        sizes = np.ones(len(means))
        gram = (jacobian.T @ jacobian).toarray() / n - np.outer(means, means)
    else:
        centred = jacobian - means
        sizes = norms(centred) / math.sqrt(n)
        constant = sizes <= 1e-13 * np.abs(means)
        sizes[constant] = np.where(means == 0, 1.0, np.abs(means))[constant]
        centred = centred / sizes * ~constant
        gram = centred.T @ centred / n
    if not np.isfinite(gram).all():
        raise HetregError(
            f"{model.label} gives a variance so near 0 that the likelihood cannot be searched. "
            "Use a model that stays positive, such as ExpVariance, or method='twostep'."
        )
    values, vectors = np.linalg.eigh(gram)
    moves = values > 1e-12
    directions, flat = (
        vectors[:, moves] / np.sqrt(values[moves]) / sizes[:, None],
        vectors[:, ~moves],
    )
    rises, level = means / sizes @ flat, np.zeros(len(free))
    idle = np.sum(flat**2, axis=1)
    if norms(rises) > 1e-6:
        level = flat @ rises / (rises @ rises) / sizes
        directions -= np.outer(level, means @ directions)
        idle -= (flat @ rises) ** 2 / (rises @ rises)
    return Reparametrization(directions * free[:, None], level * free, idle > 1e-8)
