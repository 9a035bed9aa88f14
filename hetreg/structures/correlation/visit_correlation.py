"""A correlation among scheduled visits, made from the form of its matrix.

A structure such as `Toeplitz` states a `MatrixForm`: which of its parameters stands in each place
of the T×T correlation matrix R, and how they follow from partial correlations. This file does the
rest. It whitens the rows, works out the gradient, starts the search, and says which other
structures are special cases.

A *stratum* is a level of the argument ``by``, such as an arm of a trial, and has an R of its own.
Without ``by`` there is one.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.errors import HetregError, listing
from hetreg.formula.combinations import spelled_as_cluster
from hetreg.limits import MAX_VISIT_CORRELATIONS, check_count
from hetreg.linalg.block_diagonal import BlockCholesky
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.structures.correlation.base import (
    POSITION_TOLERANCE,
    BoundCorrelation,
    same_groups,
    starting_free_values,
)
from hetreg.structures.correlation.visits import VisitPatterns

# The search starts from an R with no smaller an eigenvalue, and so well away from a singular one.
_STARTING_EIGENVALUE_FLOOR = 0.02

# With fewer pairs of rows than this for each visit, R may be near singular, and the likelihood then
# curves quite unlike its large-sample form.
_AMPLE_PAIRS_PER_VISIT = 10

# R has 1s, and could have 0s, so the numbers that stand for its parameters start above those.
_FIRST_NUMBER = 2


class MatrixForm(NamedTuple):
    """What a structure says of R, for p parameters ρ."""

    label: str
    """What messages call the structure."""
    names: Sequence[str]
    """The names of the parameters."""
    matrix: Callable[[Array], Array]
    """From ρ to R, whose size follows from p. It only puts the ρ in their places: each entry off
    the diagonal must be one of them, and not a constant or a function of them."""
    from_partial_correlations: Callable[[Array], Array]
    """From any p numbers in (−1, 1) to a ρ whose R is positive definite, for each row of an (m, p)
    array. It must work on complex numbers too, by which its derivative is taken."""
    to_partial_correlations: Callable[[Array], Array]
    """The inverse of that, for one ρ."""
    simpler: str
    """The structures to try if this one cannot be fitted, for a message."""


class BoundVisitCorrelation(BoundCorrelation):
    """Errors with a matrix R of some form. The parameters are those of each stratum in turn."""

    refuses_edge = True

    def __init__(self, patterns: VisitPatterns, form: MatrixForm) -> None:
        self.patterns = patterns
        self.form = form
        self.groups = patterns.group_codes
        self.dependence = patterns.dependence

        self.simpler = _simpler_structure(patterns, form)
        self.too_many_params = f"{form.label} has too many parameters for these data"
        self.advice = f"Use fewer times, or try {self.simpler}"

        check_count(
            patterns.n_strata * len(form.names),
            MAX_VISIT_CORRELATIONS,
            f"The number of correlations for {form.label}",
            f"{self.advice}.",
        )
        self.names = patterns.names_in_each_stratum(form.names)

        self._param_of_cell = self._find_params()
        """(n_strata, T, T): the position in `params` of each entry off the diagonal of each R."""

        self._n_pairs = self._sum_by_param(patterns.joint_counts())
        """For each parameter, how many pairs of rows have it."""
        self._check_every_param_is_seen()

    def matrices(self, params: Array) -> Array:
        """(n_strata, T, T): R for each stratum."""
        return np.array([self.form.matrix(rho) for rho in self._by_stratum(params)])

    def _find_params(self) -> Ints:
        """See where the form puts each parameter, by giving it their numbers as their values."""
        numbers = _FIRST_NUMBER + np.arange(len(self.names))
        matrices = self.matrices(numbers.astype(float))

        s, t = self.patterns.pairs
        assert np.array_equal(np.unique(matrices[:, s, t]), numbers), "R must hold just the ρ"
        return matrices.astype(np.intp) - _FIRST_NUMBER

    def _by_stratum(self, values: Array) -> Array:
        return values.reshape(self.patterns.n_strata, -1)

    def _sum_by_param(self, by_cell: Array) -> Array:
        """For each parameter, the sum over its cells above the diagonal. `by_cell` is like R."""
        s, t = self.patterns.pairs
        return np.bincount(self._param_of_cell[:, s, t].ravel(), by_cell[:, s, t].ravel())

    def _check_every_param_is_seen(self) -> None:
        if unseen := [self.names[j] for j in np.flatnonzero(self._n_pairs == 0)]:
            raise HetregError(
                f"{self.form.label} cannot estimate {listing(unseen)}: those times are never seen "
                f"together in a group. {self.advice}."
            )

    # The parametrisation

    def constrain(self, free: Array) -> Array:
        """The ρ whose partial correlations are tanh(free values)."""
        return np.asarray(self.constrain_each(free[None])[0])

    def constrain_each(self, frees: Array) -> Array:
        one_row_per_matrix = np.tanh(frees).reshape(-1, len(self.form.names))
        return self.form.from_partial_correlations(one_row_per_matrix).reshape(frees.shape)

    def free_information(self) -> Array | None:
        """A free value is Fisher's z of a partial correlation, whose variance is about 1/pairs."""
        if self._n_pairs.min() < _AMPLE_PAIRS_PER_VISIT * self.patterns.n_visits:
            return None
        return self._n_pairs

    def edge_message(self, index: int, upper: bool) -> str:
        return (
            f"{self.too_many_params}: at {self.names[index]}, the correlation matrix runs to a "
            f"singular one. {self.advice}"
        )

    # The whitening

    def decorrelation(self, params: Array) -> Decorrelation:
        """The whitening by the lower Cholesky factor of each group's part of its R."""
        factor = self.patterns.factor(self.matrices(params))
        return Differentiable(
            apply=factor.whiten,
            logdet=factor.logdet,
            order=self.patterns.order,
            undo=factor.colour,
            apply_transposed=factor.whiten_transposed,
            times_correlation=factor.times,
            differentiate=partial(self._solve_with_gradient, factor),
        )

    def _solve_with_gradient(self, factor: BlockCholesky, data: Array) -> tuple[Array, Array]:
        """C⁻¹s for each column s of the data, and the gradient in ρ of log |C| + Σ s'C⁻¹s.

        A parameter stands on both sides of the diagonal, so its derivative is twice the sum of
        those of its cells above it.
        """
        solved = factor.solve(data)
        by_cell = self.patterns.gradient_by_cell(factor, solved)
        return solved, 2 * self._sum_by_param(by_cell)

    # Estimates from residuals

    def moment_estimate(self, resid: Array, k: int) -> Array:
        raise HetregError(f"{self.form.label} has no moment estimate. Use method='reml' or 'ml'.")

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The correlations of the residuals, and independence."""
        n_params = len(self.names)
        df_resid = len(resid) - k
        if df_resid <= n_params:
            raise HetregError(
                f"{self.too_many_params}: {n_params:,} correlations, on {df_resid:,} residual df. "
                f"{self.advice}."
            )

        partials = [
            self.form.to_partial_correlations(self._shrunk_to_definite(rho))
            for rho in self._by_stratum(self._sample_correlations(resid))
        ]
        return [starting_free_values(np.concatenate(partials)), np.zeros(n_params)]

    def _sample_correlations(self, resid: Array) -> Array:
        """For each parameter, Σ e_s·e_t / √(Σ e_s² · Σ e_t²) over the pairs of rows with it."""
        patterns = self.patterns
        products = patterns.cross_products(resid, resid)
        squares = patterns.cross_products(resid**2, np.ones(len(resid)))

        earlier_squares = self._sum_by_param(squares)
        later_squares = self._sum_by_param(squares.transpose(0, 2, 1))
        correlations = self._sum_by_param(products) / np.sqrt(earlier_squares * later_squares)
        return np.asarray(np.nan_to_num(correlations))

    def _shrunk_to_definite(self, rho: Array) -> Array:
        """Correlations from different groups need not make a positive definite R, until shrunk.

        Multiplying ρ by c takes each eigenvalue λ of R to 1 − c·(1 − λ).
        """
        least_eigenvalue = np.linalg.eigvalsh(self.form.matrix(rho))[0]
        if least_eigenvalue >= _STARTING_EIGENVALUE_FLOOR:
            return rho
        return np.asarray(rho * (1 - _STARTING_EIGENVALUE_FLOOR) / (1 - least_eigenvalue))

    # Nesting

    def pair_kinds(self, first: Ints, second: Ints) -> Array:
        """The position in `params` of each pair's correlation."""
        strata, visits = self.patterns.stratum_codes, self.patterns.visit_codes
        return np.asarray(self._param_of_cell[strata[first], visits[first], visits[second]])

    def contains(self, other: BoundCorrelation) -> bool:
        """Whether pairs of rows that share a parameter here have one correlation in `other` too."""
        if not same_groups(self, other):
            return False

        first, second = self.patterns.pairs_of_rows()
        params = self.pair_kinds(first, second)
        other_kinds = other.pair_kinds(first, second)

        # Every pair must be of the same kind in `other` as some one pair that has its parameter.
        example_kinds = np.empty(len(self.names))
        example_kinds[params] = other_kinds
        return np.allclose(other_kinds, example_kinds[params], rtol=POSITION_TOLERANCE, atol=0)


def _simpler_structure(patterns: VisitPatterns, form: MatrixForm) -> str:
    if patterns.n_strata > 1:
        return f"{form.label} without by="
    if patterns.n_visits == 2:  # every structure then has just the one correlation
        return BoundCorrelation.simpler

    # A simpler structure may be wrong, and its classical intervals are then too short.
    assert patterns.dependence.groups is not None
    robust = spelled_as_cluster(patterns.dependence.groups)
    return f"{form.simpler}, with vcov={robust} in case that is wrong"
