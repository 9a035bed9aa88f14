"""A covariance of the coefficients, with its degrees of freedom and its label."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import Any, Protocol

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caching import Caching
from hetreg.cautions import Caution, CautionCollector, warn
from hetreg.covariance.bootstrap.replicates import Replicates
from hetreg.covariance.satterthwaite import hotelling
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    Independent,
)
from hetreg.errors import listing
from hetreg.estimators.leverage import LeverageSummary
from hetreg.estimators.solution import Solution
from hetreg.formula.memory import Memory
from hetreg.formula.probes import check_dropped_rows
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import norms
from hetreg.linalg.products import eigenvalue_bound
from hetreg.options import HCKind


class ContrastDf(Protocol):
    """Degrees of freedom that depend on the contrast. Contrasts are in the basis of the middle."""

    def df(self, contrasts: Array) -> float:
        """For one unit vector, as a 1×k matrix."""

    def joint(self, contrasts: Array) -> tuple[float, float]:
        """What multiplies the Wald F of these rows, and its denominator df."""


@dataclass(frozen=True, eq=False)
class Covariance(Caching):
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
    unidentified: Array | None = None
    """Columns: directions of the middle about which the data say nothing."""
    max_rank: int | None = None
    contrast_df: ContrastDf | None = None
    replicates: Replicates | None = None
    is_robust: bool = False
    """Whether it measures the errors by the residuals, as a sandwich or a bootstrap does."""
    rounding_floor: float | None = None
    """A variance in the middle that is only rounding, if any direction has so little."""
    is_wishart: bool = False
    """Whether it is taken for a Wishart matrix on `df`, so that a joint test is Hotelling's."""
    dependence: Dependence = field(default_factory=Dependence)
    cautions: tuple[Caution, ...] = ()
    is_classical: bool = False
    """Whether it is s²(X'Ω⁻¹X)⁻¹ on the residual df."""
    hc_kind: HCKind | None = None
    """Which of the HC covariances it is, if any."""
    leverage_summary: LeverageSummary | None = None
    """What a pass for an HC covariance found on its way, so that Dask need not read again."""

    def directions(self, contrasts: Array | None) -> tuple[Array, Array]:
        """The rows of `contrasts` (by default, the coefficients) as unit vectors and lengths."""
        return unit_rows(self.basis if contrasts is None else contrasts @ self.basis)

    def is_unidentified(self, directions: Array) -> Mask:
        found = np.zeros(len(directions), dtype=bool)
        if self.unidentified is not None:
            found |= _touch(directions, self.unidentified)
        if self.rounding_floor is not None:
            found |= (
                np.einsum("ij,ij->i", directions @ self.middle, directions) <= self.rounding_floor
            )
        return found

    def std_errors(self, contrasts: Array | None = None) -> Array:
        directions, lengths = self.directions(contrasts)
        variances = np.einsum("ij,ij->i", directions @ self.middle, directions)
        errors: Array = lengths * np.sqrt(np.maximum(variances, 0.0))
        if self.unidentified is not None or self.rounding_floor is not None:
            errors[self.is_unidentified(directions)] = np.nan
        return errors

    def dfs(self, contrasts: Array | None = None) -> Array:
        if self.contrast_df is None:
            return np.full(len(self.basis if contrasts is None else contrasts), float(self.df))
        return self._coefficient_dfs if contrasts is None else self._dfs(contrasts)

    @cached_property
    def _coefficient_dfs(self) -> Array:
        return self._dfs(None)

    def _dfs(self, contrasts: Array | None) -> Array:
        assert self.contrast_df is not None
        directions = self.directions(contrasts)[0]
        found = [self.contrast_df.df(row[None]) for row in directions]
        return np.where(self.is_unidentified(directions), np.nan, found)

    def f_reference(self, contrasts: Array) -> tuple[float, float]:
        """What multiplies the Wald F of these restrictions, and its denominator df."""
        if self.contrast_df is not None:
            return self.contrast_df.joint(contrasts @ self.basis)
        return hotelling(self.df, len(contrasts)) if self.is_wishart else (1.0, self.df)

    def matrix(self) -> Array:
        directions, lengths = self.directions(None)
        lengths = np.where(self.is_unidentified(directions), np.nan, lengths)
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
        return replace(
            self, basis=np.diag(errors), middle=middle, unidentified=blind, rounding_floor=None
        )


class CovarianceSpec:
    """A frozen description of a covariance, such as ``Cluster("firm")``."""

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        """Its per-row arguments, whose missing values drop rows when it is given to `fit`."""
        return ()

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        """The dependence that it is robust to. A time that it lacks may come from `known`."""
        return Independent()

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        raise NotImplementedError


def estimate_covariance(
    spec: CovarianceSpec, solution: Solution, known: Dependence, memory: Memory | None = None
) -> Covariance:
    """The covariance, with what it assumed and whatever it warned of."""
    with CautionCollector() as listener:
        dependence = known.allowing(spec.allows(known, Scope(solution.source.table, memory)))
        _check_arguments(solution, dependence)
        if solution.ls.k:
            covariance = spec.compute(solution, dependence)
        else:  # there are absorbed effects alone
            empty = np.zeros((0, 0))
            covariance = Covariance(
                empty, empty, solution.ls.df_resid, "none", "none, with no slopes"
            )
    return replace(covariance, dependence=dependence, cautions=listener.cautions)


def _check_arguments(solution: Solution, dependence: Dependence) -> None:
    """Those that `fit` was given, it has checked."""
    for variable in dependence.covariance_variables:
        checked = (other.text for other in solution.source.spec.row_arguments)
        if solution.in_memory and variable.text not in checked:
            check_dropped_rows(variable, solution.in_memory.design.rows)


def unit_rows(rows: Array) -> tuple[Array, Array]:
    """Rows as unit vectors, and their lengths."""
    lengths = norms(rows, axis=1)
    return rows / np.where(lengths > 0, lengths, 1.0)[:, None], lengths


def _touch(directions: Array, columns: Array) -> Mask:
    return np.asarray(norms(directions @ (columns / norms(columns)), axis=1) > 1e-7)


def terms_resting_on(solution: Solution, directions: Array) -> list[str]:
    """The coefficients that depend on these directions, columns in the orthonormal basis."""
    return rare_first(solution, _touch(unit_rows(solution.ls.basis)[0], directions))


def rare_first(solution: Solution, chosen: Mask) -> list[str]:
    """Names of coefficients, ordered so that a factor's many dummies do not hide the rest."""
    names = list(compress(solution.names, chosen))
    family = {name: re.sub(r"\[.*?\]", "", name) for name in names}
    sizes = Counter(family.values())
    return sorted(names, key=lambda name: sizes[family[name]])


def bread(solution: Solution) -> tuple[Array, Array]:
    """The bread in the orthonormal basis, and as columns the directions that it lacks."""
    k = solution.ls.k
    if solution.m_estimate is None:
        return np.eye(k), np.zeros((k, 0))
    values, vectors = np.linalg.eigh(solution.m_estimate.hessian)
    firm = values > 1e-8
    return vectors[:, firm] / values[firm] @ vectors[:, firm].T, vectors[:, ~firm]


def sandwich(
    solution: Solution, meat: Array, blind: Array | None = None, **about: Any
) -> Covariance:
    """Wrap the covariance of the scores, given in the orthonormal basis, in the fit's bread."""
    return without_zeros(solution, in_bread(solution, meat, blind, **about))


def in_bread(solution: Solution, meat: Array, blind: Array | None, **about: Any) -> Covariance:
    if solution.m_estimate is not None:
        outer, flat = bread(solution)
        if flat.size:
            terms = terms_resting_on(solution, flat)
            warn(
                "flat-loss",
                f"The loss is flat in {listing(terms)}, because the rows that identify it are all "
                "treated as outliers. Its sandwich standard error is NaN; use a bootstrap.",
                terms,
            )
        if blind is not None:
            flat = np.hstack([flat, outer @ blind])
        meat, blind = outer @ meat @ outer, flat if flat.size else None
    return Covariance(solution.ls.basis, meat, unidentified=blind, is_robust=True, **about)


def rounding_floor(solution: Solution, middle: Array) -> float:
    """The variance that rounding alone leaves: in the middle's own sums, or in the residuals."""
    ls = solution.ls
    in_residuals = 1e-26 * (ls.qty @ ls.qty + ls.ssr)
    return float(
        1e-14 * sum(map(abs, middle.diagonal().tolist())) + min(in_residuals, 1e-12 * ls.ssr / ls.n)
    )


def without_zeros(solution: Solution, covariance: Covariance) -> Covariance:
    """Make NaN of each standard error that is 0 to rounding. A perfect fit has warned already."""
    middle = covariance.middle
    floor = rounding_floor(solution, middle)
    if solution.ls.is_perfect or eigenvalue_bound(middle) > floor:
        return covariance
    marked = replace(covariance, rounding_floor=floor)
    zero = np.isnan(marked.std_errors())
    if zero.any():
        warn_of_zeros(solution, zero & ~np.isnan(covariance.std_errors()), covariance.name)
    return marked


def warn_of_zeros(solution: Solution, zero: Mask, name: str) -> None:
    if terms := rare_first(solution, zero):
        warn(
            "zero-standard-error",
            f"The {name} standard error of {listing(terms)} is 0 to rounding, and is given as NaN. "
            "The rows or clusters behind it are too few, or too alike, to show how it varies.",
            terms,
        )
