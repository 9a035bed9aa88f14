"""The covariance that trusts Ω, and one that the user supplies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.checks import real_array
from hetreg.covariance.core import Covariance, CovarianceSpec
from hetreg.data.alignment import is_default_index, with_square_labels
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution


@dataclass(frozen=True)
class Classical(CovarianceSpec):
    """s²(X'Ω⁻¹X)⁻¹, and for an M-estimator Huber's version of it."""

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        ls = solution.linearized.ls
        variance = solution.m_estimate.classical_variance if solution.m_estimate else solution.scale
        return Covariance(
            ls.basis,
            variance * np.eye(ls.k),
            ls.df_resid,
            "classical",
            "classical",
            is_classical=True,
        )


@dataclass(frozen=True, eq=False)
class Supplied(CovarianceSpec):
    """A matrix over all the terms, or over those that were estimated."""

    matrix: Any

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        return _checked(self.matrix, solution)


def _checked(given: Any, solution: Solution) -> Covariance:
    ls, names = solution.ls, solution.names
    if (frame := with_square_labels(given)) is not None and not is_default_index(frame.index):
        given = frame.rename(index=solution.canonical_name, columns=solution.canonical_name)
        for labels in (given.index, given.columns):
            if not (labels.is_unique and set(names) <= set(labels) <= set(solution.all_names)):
                raise HetregError(f"The labels of vcov must be the fit's terms: {listing(names)}.")
        given = given.loc[names, names]
    matrix = real_array(given, "vcov")
    if matrix.shape == (ls.n_columns, ls.n_columns):
        matrix = matrix[np.ix_(ls.kept, ls.kept)]
    if matrix.shape != (ls.k, ls.k):
        raise HetregError(
            f"vcov must be a name such as 'HC3', a value such as Cluster('g'), or a "
            f"{ls.k} x {ls.k} matrix; got shape {matrix.shape}."
        )
    variances = matrix.diagonal()
    known = ~np.isnan(variances)
    if not (known.any() and np.isfinite(matrix[np.ix_(known, known)]).all()):
        raise HetregError("vcov has missing or infinite entries.")
    label = "user-supplied"
    covariance = Covariance(ls.basis, np.eye(ls.k), ls.df_resid, label, label)
    if (variances[known] >= 0).all():
        covariance = covariance.with_matrix(matrix)
        middle = covariance.middle
        if np.abs(middle - middle.T).max() > 1e-6:
            raise HetregError("vcov is not symmetric, so it is not a covariance matrix.")
        if np.linalg.eigvalsh(middle)[0] > -1e-6:
            return covariance
    raise HetregError("vcov is not positive semidefinite: it gives a negative variance.")
