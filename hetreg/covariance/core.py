"""A covariance of the coefficients, with its degrees of freedom and its label."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.covariance.bootstrap.replicates import Replicates
from hetreg.covariance.satterthwaite import Satterthwaite
from hetreg.data.dataset import Dataset
from hetreg.errors import listing, warn
from hetreg.estimators.solution import Solution
from hetreg.formula.binding import Variable
from hetreg.linalg.blocks import norms


@dataclass(frozen=True, eq=False)
class Covariance:
    """``V = basis @ middle @ basis.T``, over the coefficients that were estimated.

    The middle is usually in the orthonormal basis of the regression. Standard errors and tests
    work from the two factors, so they lose no more digits than the coefficients did.
    """

    basis: Array
    middle: Array
    df: float
    name: str
    """Short, for a column heading."""
    label: str
    blind: Array | None = None
    """Columns: directions of the middle about which the data say nothing."""
    max_rank: int | None = None
    satterthwaite: Satterthwaite | None = None
    replicates: Replicates | None = None
    clusters: tuple[Variable, ...] = ()
    order: Ints | None = None
    """The rows in time order, where the covariance was given a time."""

    def directions(self, contrasts: Array | None) -> tuple[Array, Array]:
        """The rows of `contrasts` (by default, the coefficients) as unit vectors and lengths."""
        rows = self.basis if contrasts is None else contrasts @ self.basis
        lengths = norms(rows, axis=1)
        return rows / np.where(lengths > 0, lengths, 1.0)[:, None], lengths

    def is_blind(self, directions: Array) -> Mask:
        if self.blind is None:
            return np.zeros(len(directions), dtype=bool)
        return np.asarray(norms(directions @ (self.blind / norms(self.blind)), axis=1) > 1e-7)

    def std_errors(self, contrasts: Array | None = None) -> Array:
        directions, lengths = self.directions(contrasts)
        variances = np.einsum("ij,ij->i", directions @ self.middle, directions)
        errors: Array = lengths * np.sqrt(np.maximum(variances, 0.0))
        if self.blind is not None:
            errors[self.is_blind(directions)] = np.nan
        return errors

    def dfs(self, contrasts: Array | None = None) -> Array:
        if self.satterthwaite is None:
            return np.full(len(self.basis if contrasts is None else contrasts), float(self.df))
        return self._coefficient_dfs if contrasts is None else self._dfs(contrasts)

    @cached_property
    def _coefficient_dfs(self) -> Array:
        return self._dfs(None)

    def _dfs(self, contrasts: Array | None) -> Array:
        assert self.satterthwaite is not None
        directions = self.directions(contrasts)[0]
        found = [self.satterthwaite.df(row[None]) for row in directions]
        return np.where(self.is_blind(directions), np.nan, found)

    def matrix(self) -> Array:
        directions, lengths = self.directions(None)
        lengths = np.where(self.is_blind(directions), np.nan, lengths)
        inner = directions @ self.middle @ directions.T
        with np.errstate(over="ignore"):
            return np.asarray((inner + inner.T) / 2 * lengths * lengths[:, None])

    def with_matrix(self, matrix: Array) -> Covariance:
        """The same, but for a matrix in terms of the coefficients. NaN variances stay NaN."""
        errors = np.sqrt(matrix.diagonal())
        unknown = np.isnan(errors)
        errors = np.where(errors > 0, errors, 1.0)
        middle = np.nan_to_num(matrix / errors / errors[:, None])
        blind = np.eye(len(errors))[:, unknown] if unknown.any() else None
        return replace(self, basis=np.diag(errors), middle=middle, blind=blind)


class CovarianceSpec:
    """A frozen description of a covariance, such as ``Cluster("firm")``."""

    def arguments(self, table: Dataset) -> tuple[Variable, ...]:
        """Its per-row arguments, whose missing values drop rows when it is given to `fit`."""
        return ()

    def compute(self, solution: Solution) -> Covariance:
        raise NotImplementedError


def bread(solution: Solution) -> tuple[Array, Array]:
    """The bread in the orthonormal basis, and as columns the directions that it lacks."""
    k = solution.ls.k
    if solution.robust is None:
        return np.eye(k), np.zeros((k, 0))
    values, vectors = np.linalg.eigh(solution.robust.slope)
    firm = values > 1e-8
    return vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm]


def sandwich(
    solution: Solution, meat: Array, blind: Array | None = None, **about: Any
) -> Covariance:
    """Wrap the covariance of the scores, given in the orthonormal basis, in the fit's bread."""
    if solution.robust is None:
        return Covariance(solution.ls.basis, meat, blind=blind, **about)
    outer, flat = bread(solution)
    covariance = Covariance(solution.ls.basis, outer @ meat @ outer, **about)
    if flat.size:
        warn(
            f"The loss is flat in {resting_on(solution, flat)}, because the rows that identify it "
            "are all treated as outliers. Its sandwich standard error is NaN; use a bootstrap."
        )
    if blind is not None:
        flat = np.hstack([flat, outer @ blind])
    return replace(covariance, blind=flat if flat.size else None)


def resting_on(solution: Solution, directions: Array) -> str:
    """The names of the coefficients that depend on these directions of the orthonormal basis."""
    probe = Covariance(solution.ls.basis, directions, 0, "", "", blind=directions)
    hit = probe.is_blind(probe.directions(None)[0])
    return listing([name for name, rests in zip(solution.names, hit, strict=True) if rests])
