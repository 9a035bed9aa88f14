"""A sandwich whose meat need not be positive semidefinite."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.covariance.core import Covariance, in_bread, rounding_floor, sandwich, warn_of_zeros
from hetreg.estimators.solution import Solution


def repaired_sandwich(
    solution: Solution, meat: Array, what: str, advice: Callable[[], str], label: str, **about: Any
) -> Covariance:
    """Negative eigenvalues of the coefficients' covariance become 0, with a warning."""
    spectrum = np.linalg.eigvalsh(meat)
    if spectrum[0] >= -1e-12 * spectrum[-1]:
        return sandwich(solution, meat, None, label=label, **about)
    covariance = in_bread(solution, meat, None, label=label + ", repaired", **about)
    warn(
        "repaired-covariance",
        f"The {what} covariance was not positive semidefinite, and its negative eigenvalues were "
        f"set to 0. {advice()}",
    )
    values, vectors = np.linalg.eigh(covariance.basis @ covariance.middle @ covariance.basis.T)
    matrix = vectors * np.maximum(values, 0) @ vectors.T
    floor = rounding_floor(solution, covariance.middle) * covariance.directions(None)[1] ** 2
    unknown, zero = np.isnan(covariance.std_errors()), matrix.diagonal() <= floor
    warn_of_zeros(solution, zero & ~unknown, covariance.name)
    np.fill_diagonal(matrix, np.where(unknown | zero, np.nan, matrix.diagonal()))
    return covariance.with_matrix(matrix)
