"""One correlation for every pair of rows in a group.

A group of m rows has the correlation matrix C = (1 − ρ)·I + ρ·11', and the groups are independent
of each other. That matrix has two eigenvalues:

    λ_within = 1 − ρ, for the m − 1 directions of deviations from the group's mean;
    λ_mean = 1 + (m − 1)·ρ, for the mean.

So it is positive definite for −1/(m − 1) < ρ < 1. Its log determinant is
(m − 1)·log λ_within + log λ_mean. Multiplying by any power of it needs only the group's mean, so C
is never formed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.design.dependence import Grouped
from hetreg.errors import HetregError
from hetreg.formula.arguments import bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import group_codes
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.r_factor import r_factor_of, upper_factor
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.options import PerRow
from hetreg.structures.correlation.base import (
    NO_PAIRS_MESSAGE,
    Arguments,
    BoundCorrelation,
    CondensedFactor,
    OneRho,
    WhitenedFactor,
    same_groups,
    starting_free_values,
)

# With fewer groups G than this, the t quantile on G − 2 df is over about 1.3 times the normal one.
_FEW_GROUPS = 8

# The search may also start from these values of ρ, in case the moment estimate is poor.
_OTHER_STARTS = (0.0, 0.5)


@dataclass(frozen=True, eq=False)
class Exchangeable(OneRho):
    """Corr(e_i, e_j) = ρ within a group, and 0 between groups.

    Parameters
    ----------
    groups
        The group of each row, as any per-row argument.
    rho
        A known ρ; by default it is estimated.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Exchangeable("firm", rho=0.3))
    >>> float(m.correlation_params["rho"])
    0.3
    """

    groups: PerRow
    rho: float | None = None

    def arguments(self, scope: Scope) -> Arguments:
        return {"groups": bind_grouping(self.groups, "groups", scope)}

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        groups = arguments["groups"]
        bound = BoundExchangeable(group_codes(rows, groups), Grouped(groups))

        if self.rho is None:
            _check_enough_groups(len(bound.group_sizes))
        else:
            bound.check_in_range(self.rho, "rho", advice="Give a larger rho")
        return bound


def _check_enough_groups(n_groups: int) -> None:
    if n_groups == 1:
        raise HetregError("Exchangeable cannot estimate rho from one group. Check groups=.")

    if n_groups < _FEW_GROUPS:
        mention(
            "few-groups",
            f"rho is estimated from {n_groups} groups, so classical intervals are "
            "too short for the intercept and for terms that vary between groups. Use "
            "Cluster() on the groups, with kind='CR2', or if the model is right, "
            "vcov='kenward-roger'.",
        )


class _Eigenvalues(NamedTuple):
    within: float
    """λ_within = 1 − ρ."""
    mean: Array
    """λ_mean = 1 + (m − 1)·ρ, for each size of group m."""


def _eigenvalues(rho: float, group_sizes: Ints) -> _Eigenvalues:
    """The eigenvalues for groups of these sizes. Raises LinAlgError unless all are positive."""
    within = 1 - rho
    mean = 1 + (group_sizes - 1) * rho
    if not (within > 0 and mean.min() > 0):
        raise np.linalg.LinAlgError("singular")
    return _Eigenvalues(within, mean)


class BoundExchangeable(BoundCorrelation):
    """Exchangeable errors, in the groups that the (n,) `codes` number from 0."""

    names = ("rho",)
    groups: Ints

    def __init__(self, codes: Ints, dependence: Grouped) -> None:
        self.groups = codes
        self.dependence = dependence

        self.group_sizes = np.bincount(codes)
        if self.group_sizes.max() == 1:
            raise HetregError(NO_PAIRS_MESSAGE)

        self.lowest_rho = -1 / float(self.group_sizes.max() - 1)
        """The ρ at which the matrix of the largest group is singular."""

    # The parametrisation

    def constrain(self, free: Array) -> Array:
        """ρ = lowest + (1 − lowest)·(1 + tanh f)/2, which covers (lowest, 1) for a free value f."""
        return np.asarray(self.lowest_rho + (1 - self.lowest_rho) * (1 + np.tanh(free)) / 2)

    def check_in_range(self, rho: float, subject: str, advice: str) -> None:
        """Refuse a ρ that no groups of these sizes can have. The message calls it `subject`."""
        if not self.lowest_rho < rho < 1:
            raise HetregError(
                f"{subject} is {rho:.4g}, but with a group of {self.group_sizes.max():,} rows it "
                f"must lie between {self.lowest_rho:.4g} and 1. {advice}."
            )

    def edge_message(self, index: int, upper: bool) -> str:
        if upper:
            return "rho runs to 1: the residuals hardly vary within groups. Fit the group means"
        return (
            f"rho runs to its lowest possible value, {self.lowest_rho:.3g}. Remove any dummies for "
            "the groups, or use OLS with Cluster() on the groups and kind='CR2'"
        )

    # The whitening

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening by the symmetric root C^−½, which treats a group's rows alike."""
        rho = params[0]
        eigenvalues = _eigenvalues(rho, self.group_sizes)

        n_deviations = len(self.groups) - len(self.group_sizes)
        logdet = n_deviations * np.log(eigenvalues.within) + np.log(eigenvalues.mean).sum()
        whiten = partial(self._times_power, rho, -0.5)
        return Differentiable(
            apply=whiten,
            logdet=float(logdet),
            undo=partial(self._times_power, rho, 0.5),
            apply_transposed=whiten,
            times_correlation=partial(self._times_power, rho, 1),
            differentiate=partial(self._solve_with_gradient, rho),
        )

    def _times_power(self, rho: float, power: float, data: Array) -> Array:
        """C^power·s, for each column s of the (n_columns, n) data.

        In a group with the mean s̄, it is λ_within^power·(s − θ·s̄), where
        θ = 1 − (λ_mean/λ_within)^power. For the power −½, that is the quasi-demeaning of a model
        with random effects.
        """
        eigenvalues = _eigenvalues(rho, self.group_sizes)
        theta = 1 - (eigenvalues.mean / eigenvalues.within) ** power
        theta_over_size = theta / self.group_sizes

        # One column at a time and in place, so that no temporary is as large as the data.
        product = np.empty_like(data)
        for column, result in zip(data, product, strict=True):
            theta_times_mean = theta_over_size * np.bincount(self.groups, column)
            np.subtract(column, theta_times_mean[self.groups], out=result)
            result *= eigenvalues.within**power
        return product

    def _solve_with_gradient(self, rho: float, data: Array) -> tuple[Array, Array]:
        """w = C⁻¹s for each column s of the data, and the derivative in ρ of log |C| + Σ s'C⁻¹s.

        Since ∂C/∂ρ = 11' − I in each group, that derivative is the sum over the groups of

            (m − 1)·(1/λ_mean − 1/λ_within) − Σ (1'w)² + Σ w'w,

        with Σ over the columns. The data and w are (n_columns, n), and the derivative is (1,).
        """
        solved = self._times_power(rho, -1, data)
        group_sums = np.array([np.bincount(self.groups, column) for column in solved])

        eigenvalues = _eigenvalues(rho, self.group_sizes)
        of_logdet = (self.group_sizes - 1) @ (1 / eigenvalues.mean - 1 / eigenvalues.within)
        by_rho = of_logdet - np.vdot(group_sums, group_sums) + np.vdot(solved, solved)
        return solved, np.array([by_rho])

    def condense(self, columns: RowBlocks) -> CondensedFactor:
        """A second, faster route to the R factor of the whitened columns, for any ρ.

        The plain route whitens every row by `decorrelation` and factors the result, at each ρ that
        the search tries. This one reads the rows once, and a test holds the two equal.
        """
        return _CondensedColumns(columns, self.groups, self.group_sizes)

    # Estimates from residuals

    def moment_estimate(self, resid: Array, k: int) -> Array:
        rho = self._pairwise_rho(resid, k)
        self.check_in_range(rho, "The moment estimate of rho", advice="Use method='reml'")
        return np.array([rho])

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The free values of the moment estimate, and of two fixed values of ρ."""
        rhos = np.array([self._pairwise_rho(resid, k), *_OTHER_STARTS])
        shares_of_range = (rhos - self.lowest_rho) / (1 - self.lowest_rho)
        return [starting_free_values(2 * share - 1) for share in shares_of_range]

    def _pairwise_rho(self, resid: Array, k: int) -> float:
        """The moment estimate of GEE, from the pairs of rows i < j that share a group.

        ρ = [Σ e_i·e_j / (number of pairs − k)] / [Σ e² / (n − k)].
        """
        sum_of_squares = resid @ resid
        group_sums = np.bincount(self.groups, resid)
        sum_of_products = (group_sums @ group_sums - sum_of_squares) / 2

        n_pairs = self.group_sizes @ (self.group_sizes - 1) / 2
        covariance = sum_of_products / max(n_pairs - k, 1)
        variance = sum_of_squares / (len(resid) - k)
        return float(covariance / variance)

    # Nesting

    def positions(self) -> Array:
        """The rows of a group have no order, so they all have the same position."""
        return np.zeros((len(self.groups), 1))

    def contains(self, other: BoundCorrelation) -> bool:
        return isinstance(other, BoundExchangeable) and same_groups(self, other)


class _CondensedColumns:
    """Small factors of some columns Z, from which Z'C⁻¹Z follows for any ρ.

    Let W hold the deviations of Z from its group means, and M_m the means of the groups that have
    m rows, one to a row. Then

        Z'C⁻¹Z = W'W / λ_within + Σ_m (m / λ_mean)·M_m'M_m.

    W and each M_m are replaced by their R factors, once. For a given ρ those are scaled by the
    roots of their multipliers, stacked, and factored again.
    """

    def __init__(self, columns: RowBlocks, codes: Ints, group_sizes: Ints) -> None:
        deviations = columns.dense()
        means = np.array([np.bincount(codes, column) for column in deviations]) / group_sizes
        for column, column_means in zip(deviations, means, strict=True):
            column -= column_means[codes]

        self.distinct_sizes, self.n_groups_by_size = np.unique(group_sizes, return_counts=True)
        sorted_means = means.T[np.argsort(group_sizes)]
        means_by_size = np.split(sorted_means, np.cumsum(self.n_groups_by_size)[:-1])

        factors = [_factor_of_deviations(deviations)]
        factors += [upper_factor(size_means) for size_means in means_by_size]
        self.stacked_factors = np.vstack(factors)
        self.factor_heights = [len(factor) for factor in factors]

    def __call__(self, params: Array) -> WhitenedFactor:
        sizes = self.distinct_sizes
        eigenvalues = _eigenvalues(params[0], sizes)

        multipliers = np.append(1 / eigenvalues.within, sizes / eigenvalues.mean)
        row_scales = np.sqrt(np.repeat(multipliers, self.factor_heights))
        r = upper_factor(self.stacked_factors * row_scales[:, None])

        logdet_by_size = (sizes - 1) * np.log(eigenvalues.within) + np.log(eigenvalues.mean)
        return WhitenedFactor(r, float(self.n_groups_by_size @ logdet_by_size))


def _factor_of_deviations(deviations: Array) -> Array:
    """A square R with R'R = W'W, for the columns of W given as (n_columns, n)."""
    n_columns = len(deviations)
    r = np.zeros((n_columns, n_columns))

    # A column that is constant within groups, such as the intercept, has deviations of 0. It is
    # left out, because it would force the slower QR in place of Cholesky.
    varying = np.flatnonzero(deviations.any(axis=1))
    if len(varying) > 0:
        varying_columns = RowBlocks.of([deviations[j] for j in varying], False)
        r[: len(varying), varying] = r_factor_of(varying_columns).r
    return r
