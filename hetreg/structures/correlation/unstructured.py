"""A correlation of its own for each pair of times."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Serial,
)
from hetreg.errors import HetregError, count_of, listing
from hetreg.formula import evaluation
from hetreg.formula.regressor import level_codes
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import group_codes, time_from_steps, uneven_timeline
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_UNSTRUCTURED_TIMES, check_count
from hetreg.linalg.block_diagonal import BlockCholesky, batches
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.structures.correlation.base import (
    NO_PAIRS,
    Arguments,
    BoundCorrelation,
    Correlation,
    free_start,
    same_groups,
)
from hetreg.structures.correlation.serial import bind_series

_TOO_MANY = "Unstructured has too many parameters for these data"
_SIMPLER = "Use fewer times, or AR1 or Exchangeable"
# With fewer groups for each time, classical 95% intervals cover under about 90%.
_GROUPS_PER_TIME = 5


@dataclass(frozen=True, eq=False)
class Unstructured(Correlation):
    """Corr(e_s, e_t) = ρ_st within a group, free for each pair of times, and 0 between groups.

    With ``variance=GroupVariance(time)`` it is the mixed model for repeated measures.

    Parameters
    ----------
    time
        The visit of each row, as labels of any type. A group may lack some.
    groups
        The subject of each row.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data().eval("visit = t % 3").eval("subject = t // 3")
    >>> m = hr.fit("y ~ x", data=df, correlation=hr.Unstructured("visit", "subject"))
    >>> list(m.correlation_params.index)
    ['rho(0, 1)', 'rho(0, 2)', 'rho(1, 2)']
    """

    time: Any
    groups: Any

    def __post_init__(self) -> None:
        if self.time is None or self.groups is None:
            raise HetregError("Unstructured needs a time and groups, as in ('visit', 'subject').")

    def arguments(self, scope: Scope) -> Arguments:
        return bind_series(scope, self.time, self.groups)

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        return _UnstructuredProcess(rows, arguments["time"], arguments["groups"])


class _UnstructuredProcess(BoundCorrelation):
    """Its free values are atanh of the partial correlation of two times, given all before both."""

    refuses_edge = True

    def __init__(self, rows: Rows, time: Variable, groups: Variable) -> None:
        self.visits, levels = level_codes(evaluation.column(time, rows), time.label)
        self.groups = self.codes = group_codes(rows, groups)
        self.line, sizes = (
            uneven_timeline(rows, time, groups, self.codes, self.visits),
            np.bincount(self.codes),
        )
        if sizes.max() == 1:
            raise HetregError(NO_PAIRS)
        check_count(
            len(levels),
            MAX_UNSTRUCTURED_TIMES,
            f"The number of distinct values of the {time.title}, for Unstructured,",
            "Give the scheduled visit as the time, or use AR1(continuous=True).",
        )
        self.names = tuple(f"rho({a}, {b})" for a, b in combinations(levels, 2))
        self.size, self.pairs = len(levels), np.triu_indices(len(levels), 1)
        self._check_support(levels, len(sizes))
        self.dependence = Serial(time_from_steps(time.label, rows, self.visits), groups)
        visits = self.visits[self.line.order]
        seen = np.add.reduceat(np.uint64(1) << visits.astype(np.uint64), np.cumsum(sizes) - sizes)
        self.layout = batches(sizes, np.unique(seen, return_inverse=True)[1])
        times = [visits[batch.distinct] for batch in self.layout]
        self.cells = [self.size * some[:, :, None] + some[:, None] for some in times]

    def _products(self, values: Array) -> Array:
        """For each pair of times, the sum over groups of the product of their values."""
        wide = sparse.csr_matrix((values, (self.codes, self.visits)))
        return np.asarray((wide.T @ wide).toarray())

    def _check_support(self, levels: list[Hashable], groups: int) -> None:
        together = self._products(np.ones(len(self.codes)))[self.pairs]
        pairs = zip(combinations(levels, 2), together, strict=True)
        if apart := [f"({a}, {b})" for (a, b), seen in pairs if not seen]:
            raise HetregError(
                f"Unstructured has no correlation for the times {listing(apart)}: they are never "
                f"seen together in a group. {_SIMPLER}."
            )
        correlations = count_of(len(self.names), "correlation")
        if groups <= self.size:
            raise HetregError(
                f"{_TOO_MANY}: {correlations} among {self.size} times need more than {self.size} "
                f"groups, and there are {groups}. {_SIMPLER}."
            )
        if groups < _GROUPS_PER_TIME * self.size:
            mention(
                "few-groups",
                f"Unstructured estimates {correlations} from {groups} groups, so intervals may be "
                "too short, even with Satterthwaite df, and tests reject too often. Prefer a "
                "simpler structure.",
            )

    def decorrelation(self, params: Array) -> Decorrelation:
        matrix = np.eye(self.size)
        matrix[self.pairs] = matrix.T[self.pairs] = params
        factor = BlockCholesky(self.layout, map(matrix.take, self.cells))
        slopes, order = partial(self._slopes, factor), self.line.permutation
        return Differentiable(
            factor.whiten, factor.logdet, order, factor.colour, differentiate=slopes
        )

    def _slopes(self, factor: BlockCholesky, data: Array) -> tuple[Array, Array]:
        solved, total = factor.solve(data), np.zeros(self.size**2)
        for cells, found in zip(self.cells, factor.sensitivities(solved), strict=True):
            total += np.bincount(cells.ravel(), found.ravel(), len(total))
        return solved, 2 * total.reshape(self.size, -1)[self.pairs]

    def moment_estimate(self, resid: Array, k: int) -> Array:
        raise HetregError("Unstructured has no moment estimate. Use method='reml' or 'ml'.")

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        if len(resid) - k <= len(self.names):
            raise HetregError(
                f"{_TOO_MANY}: {len(self.names):,} "
                f"correlations, on {len(resid) - k:,} residual df. {_SIMPLER}."
            )
        moments = self._products(resid) / self._products(np.ones(len(resid)))
        # Means over different groups need not make a positive definite matrix.
        values, vectors = np.linalg.eigh(moments)
        lower = np.linalg.cholesky(vectors * np.maximum(values, 0.02 * values.mean()) @ vectors.T)
        remaining = np.sqrt(np.cumsum(lower[:, ::-1] ** 2, axis=1))[:, ::-1]
        return [
            free_start(lower.T[self.pairs] / remaining.T[self.pairs]),
            np.zeros(len(self.names)),
        ]

    def constrain(self, free: Array) -> Array:
        values = np.zeros((self.size, self.size), dtype=free.dtype)
        values[self.pairs] = free
        upper = np.tanh(values) + np.eye(self.size)
        upper[1:] /= np.cumprod(np.cosh(values), axis=0)[:-1]
        return np.asarray((upper.T @ upper)[self.pairs])

    def edge_message(self, index: int, upper: bool) -> str:
        return (
            f"{_TOO_MANY}: at {self.names[index]}, the "
            f"correlation matrix runs to a singular one. {_SIMPLER}"
        )

    def positions(self) -> Array:
        return np.asarray(self.visits[:, None])

    def contains(self, other: BoundCorrelation) -> bool:
        if not same_groups(self, other):
            return False
        order, follows = self.line.order, self.line.gaps[1:] > 0
        visits: Ints = self.visits[order]
        pairs = (self.size * visits[:-1] + visits[1:])[follows]
        apart = np.diff(other.positions()[order], axis=0)[follows]
        _, first, kinds = np.unique(pairs, return_index=True, return_inverse=True)
        return np.allclose(apart, apart[first][kinds], rtol=1e-9, atol=0)
