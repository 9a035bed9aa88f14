"""Coordinates in which to search for the parameters γ of a variance model.

γ itself suits a search badly. Its units are those of the covariates, its elements are correlated,
and one combination of them may only rescale every variance, which σ² already does. So the search
moves γ by `directions @ t`, for coordinates t that have none of these faults.

They come from the Jacobian J = ∂log v/∂γ, which is (n, p) for n variances v and p parameters. The
information about γ, with σ² profiled out, is about n/2 times the covariance matrix of J's
columns. The directions are that matrix's eigenvectors, each over the root of its eigenvalue.

For a model that `has_positive_params`, read log γ for γ throughout.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Mask
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.parametric_omega import ParametricOmega, variance_data
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.linalg.norms import norms

# A column of J whose standard deviation is below this share of its mean is constant to rounding.
_CONSTANT_COLUMN = 1e-13

# The columns of J are scaled to variances of at most 1, so a smaller eigenvalue is rounding.
_ZERO_EIGENVALUE = 1e-12

# A unit move that shifts log v by less than this shifts it by rounding alone. It is the root of
# `_ZERO_EIGENVALUE`, because an eigenvalue is a squared shift.
_ZERO_SHIFT = 1e-6

# A parameter with a smaller squared loading on the moves that change nothing has no part in them.
_ZERO_SQUARED_LOADING = 1e-8


class Reparametrization(NamedTuple):
    """The moves of γ, sorted by what they do to the variances."""

    directions: Array
    """(p, m): the moves that the search makes. Each changes log v by 1, rms about its mean.

    Their changes are uncorrelated over the rows, and leave the overall scale alone. So the search
    is the same in any units of y and the covariates, and its curvature starts near the identity.
    """
    scale_direction: Array
    """(p,): the move that adds 1 to every log v. Zeros if the model has no scale of its own."""
    is_unidentified: Mask
    """(p,): the parameters that take part in a move that changes no variance."""

    @property
    def n_coordinates(self) -> int:
        return int(self.directions.shape[1])


def holding_fixed(n_params: int) -> Reparametrization:
    """No coordinates at all, so that γ stays where it is."""
    return Reparametrization(
        directions=np.zeros((n_params, 0)),
        scale_direction=np.zeros(n_params),
        is_unidentified=np.zeros(n_params, dtype=bool),
    )


def reparametrize(design: Design, omega: ParametricOmega, is_free: Mask) -> Reparametrization:
    """The coordinates that suit the γ of `omega`. They move only the parameters in `is_free`."""
    model = omega.variance_model
    if model is None or len(is_free) == 0:
        return holding_fixed(0)

    data = variance_data(design, omega.previous_fit)
    variance_function = VarianceFunction(model, omega.gamma, omega.previous_fit)
    variance_function.precision(data, None)  # refuses a variance that has no log
    column_factors = is_free.astype(float)
    if model.has_positive_params:
        column_factors *= omega.gamma  # ∂/∂log γ = γ·∂/∂γ
    jacobian = model.log_gradient(omega.gamma, data) @ sparse.diags(column_factors)

    moments = _column_moments(jacobian)
    if not np.isfinite(moments.covariance).all():
        raise HetregError(
            f"{model.label} gives a variance so near 0 that the likelihood cannot be searched. "
            "Use a model that stays positive, such as ExpVariance, or method='twostep'."
        )

    # A move with a positive eigenvalue changes the ratios of the variances.
    eigenvalues, eigenvectors = np.linalg.eigh(moments.covariance)
    changes_ratios = eigenvalues > _ZERO_EIGENVALUE
    directions = eigenvectors[:, changes_ratios] / np.sqrt(eigenvalues[changes_ratios])
    directions /= moments.units[:, None]

    # Each of the others shifts every log v by the same amount, which may be 0.
    null_vectors = eigenvectors[:, ~changes_ratios]
    shifts = moments.means / moments.units @ null_vectors
    squared_loadings = np.sum(null_vectors**2, axis=1)

    scale_direction = np.zeros(len(is_free))
    if norms(shifts) > _ZERO_SHIFT:
        # One combination of them is the model's own scale, and the rest change nothing.
        along_scale = null_vectors @ shifts
        scale_direction = along_scale / (shifts @ shifts) / moments.units
        squared_loadings -= along_scale**2 / (shifts @ shifts)

        # Take the scale out of each direction, so that it leaves the mean of log v alone.
        directions -= np.outer(scale_direction, moments.means @ directions)

    return Reparametrization(
        directions=directions * is_free[:, None],
        scale_direction=scale_direction * is_free,
        is_unidentified=squared_loadings > _ZERO_SQUARED_LOADING,
    )


class _ColumnMoments(NamedTuple):
    means: Array
    """(p,): the means of the columns of J."""
    units: Array
    """(p,): the typical size of each column."""
    covariance: Array
    """(p, p): the covariance matrix of the columns, after each is divided by its unit."""


def _column_moments(jacobian: Array | sparse.spmatrix) -> _ColumnMoments:
    n_rows, n_params = jacobian.shape
    means = np.asarray(jacobian.mean(axis=0)).ravel()

    if not isinstance(jacobian, np.ndarray):
        # A sparse J holds the dummies of groups. They need no units, and centring would fill it.
        covariance = (jacobian.T @ jacobian).toarray() / n_rows - np.outer(means, means)
        return _ColumnMoments(means, np.ones(n_params), covariance)

    # The unit of a column is its standard deviation, or for a constant column its size.
    centred = jacobian - means
    units = norms(centred) / math.sqrt(n_rows)
    is_constant = units <= _CONSTANT_COLUMN * np.abs(means)
    units[is_constant] = np.where(means == 0, 1.0, np.abs(means))[is_constant]

    centred /= units
    centred[:, is_constant] *= 0.0  # a product, so that an overflow still shows as NaN
    return _ColumnMoments(means, units, centred.T @ centred / n_rows)
