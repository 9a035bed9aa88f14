"""A covariance matrix that the user computed, checked and lined up with the coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import real_array
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.spec import CovarianceSpec
from hetreg.data.alignment import is_default_index, with_square_labels
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution

# On the scale of correlations, the matrix may be this far from symmetric or from positive
# semidefinite. That forgives one that was stored in single precision.
_CORRELATION_TOLERANCE = 1e-6

_NOT_SEMIDEFINITE = "vcov is not positive semidefinite: it gives a negative variance."


@dataclass(frozen=True, eq=False)
class Supplied(CovarianceSpec):
    """A matrix over all the terms, or over those that were estimated. Tests use n − k df."""

    matrix: object
    """As the user gave it. A NaN on its diagonal gives a NaN standard error."""

    @property
    def works_with_counts(self) -> bool:
        return True

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        ls = solution.ls
        matrix = _over_estimated_terms(self.matrix, solution)
        _check_entries(matrix)

        name = "user-supplied"
        template = Covariance(ls.basis, np.eye(ls.k), ls.df_resid, name=name, label=name)
        covariance = template.with_matrix(matrix)

        # `with_matrix` leaves the correlations in the middle, and they are free of units.
        _check_correlations(covariance.middle)
        return covariance


def _over_estimated_terms(supplied: object, solution: Solution) -> Array:
    """(k, k): the entries for the estimated coefficients, by label or else by position."""
    ls = solution.ls

    frame = with_square_labels(supplied)
    if frame is not None and not is_default_index(frame.index):
        frame = frame.rename(index=solution.canonical_name, columns=solution.canonical_name)
        names = solution.names
        for labels in (frame.index, frame.columns):
            if not (labels.is_unique and set(names) <= set(labels) <= set(solution.all_names)):
                raise HetregError(f"The labels of vcov must be the fit's terms: {listing(names)}.")
        supplied = frame.loc[names, names]

    matrix = real_array(supplied, "vcov")
    if matrix.shape == (ls.n_columns, ls.n_columns):
        matrix = matrix[np.ix_(ls.kept, ls.kept)]

    if matrix.shape != (ls.k, ls.k):
        raise HetregError(
            f"vcov must be a name such as 'HC3', a value such as Cluster('g'), or a "
            f"{ls.k} x {ls.k} matrix; got shape {matrix.shape}."
        )
    return matrix


def _check_entries(matrix: Array) -> None:
    """Apart from terms whose variance is NaN, entries must be finite and variances at least 0."""
    variances = matrix.diagonal()
    has_variance = ~np.isnan(variances)

    entries = matrix[np.ix_(has_variance, has_variance)]
    if not has_variance.any() or not np.isfinite(entries).all():
        raise HetregError("vcov has missing or infinite entries.")
    if (variances[has_variance] < 0).any():
        raise HetregError(_NOT_SEMIDEFINITE)


def _check_correlations(correlations: Array) -> None:
    if np.abs(correlations - correlations.T).max() > _CORRELATION_TOLERANCE:
        raise HetregError("vcov is not symmetric, so it is not a covariance matrix.")

    least_eigenvalue = np.linalg.eigvalsh(correlations)[0]
    if not least_eigenvalue > -_CORRELATION_TOLERANCE:  # NaN fails too
        raise HetregError(_NOT_SEMIDEFINITE)
