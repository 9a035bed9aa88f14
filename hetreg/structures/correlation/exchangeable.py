"""One correlation for every pair of rows in a group."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Grouped,
)
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_grouping
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.r_factor import r_factor_of, upper_factor
from hetreg.linalg.whitening import Decorrelation, Differentiable
from hetreg.structures.correlation.base import (
    NO_PAIRS,
    Arguments,
    BoundCorrelation,
    Condensed,
    OneRho,
    free_start,
    same_groups,
)

# Below this, the t quantile on G − 2 df is over about 1.3 times the normal one.
_FEW_GROUPS = 8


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

    groups: Any
    rho: float | None = None

    def arguments(self, scope: Scope) -> Arguments:
        return {"groups": bind_grouping(self.groups, "groups", scope)}

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        process = _ExchangeableProcess(rows, arguments["groups"])
        if self.rho is not None:
            process.check(self.rho, "rho is", "Give a larger rho")
        elif len(process.sizes) == 1:
            raise HetregError("Exchangeable cannot estimate rho from one group. Check groups=.")
        elif len(process.sizes) < _FEW_GROUPS:
            mention(
                "few-groups",
                f"rho is estimated from {len(process.sizes)} groups, so classical intervals are "
                "too short for the intercept and for terms that vary between groups. Use "
                "vcov='satterthwaite' after REML, or Cluster() with kind='CR2'.",
            )
        return process


class _ExchangeableProcess(BoundCorrelation):
    names = ("rho",)

    def __init__(self, rows: Rows, groups: Variable) -> None:
        self.dependence = Grouped(groups)
        codes = evaluation.label_codes(groups, rows)[0]
        self.groups = self.codes = codes
        self.sizes = np.bincount(codes)
        if self.sizes.max() == 1:
            raise HetregError(NO_PAIRS)
        self.lowest = -1 / float(self.sizes.max() - 1)

    def check(self, rho: float, what: str, advice: str) -> None:
        if not self.lowest < rho < 1:
            raise HetregError(
                f"{what} {rho:.4g}, but with a group of {self.sizes.max():,} rows it must lie "
                f"between {self.lowest:.4g} and 1. {advice}."
            )

    def decorrelation(self, params: Array) -> Decorrelation:
        """By the symmetric root, which treats the rows of a group alike in any order."""
        within, across = _eigenvalues(params[0], self.sizes)
        logdet = (len(self.codes) - len(self.sizes)) * np.log(within) + np.log(across).sum()
        apply, undo = (partial(self._power, params[0], p) for p in (-0.5, 0.5))
        slopes = partial(self._slopes, params[0])
        return Differentiable(apply, float(logdet), undo=undo, differentiate=slopes)

    def _power(self, rho: float, power: float, data: Array) -> Array:
        within, across = _eigenvalues(rho, self.sizes)
        pull = (1 - (across / within) ** power) / self.sizes
        return _less_group_sums(self.codes, pull, within**power, data)

    def _slopes(self, rho: float, data: Array) -> tuple[Array, Array]:
        solved, (within, across) = self._power(rho, -1, data), _eigenvalues(rho, self.sizes)
        sums = np.array([np.bincount(self.codes, column) for column in solved])
        of_logdet = (self.sizes - 1) @ (1 / across - 1 / within)
        return solved, np.array([of_logdet - np.vdot(sums, sums) + np.vdot(solved, solved)])

    def condense(self, columns: RowBlocks) -> Condensed:
        """One factor for the deviations from the groups' means, and one for each size of group."""
        data = columns.dense()
        means = np.array([np.bincount(self.codes, column) for column in data]) / self.sizes
        for column, mean in zip(data, means, strict=True):
            column -= mean[self.codes]
        varies = np.flatnonzero(data.any(axis=1))  # a column of zeros would force the slower QR
        inside = np.zeros((len(data), len(data)))
        if len(varies):
            inside[: len(varies), varies] = r_factor_of(
                RowBlocks.of([data[at] for at in varies], False)
            ).r
        sizes, counts = np.unique(self.sizes, return_counts=True)
        by_size = np.split(means.T[np.argsort(self.sizes)], np.cumsum(counts)[:-1])
        factors = [inside, *map(upper_factor, by_size)]
        stacked, heights = np.vstack(factors), [*map(len, factors)]

        def factor(params: Array) -> tuple[Array, float]:
            within, across = _eigenvalues(params[0], sizes)
            scales = np.repeat([1 / within, *(sizes / across)], heights)
            logdet = counts @ ((sizes - 1) * np.log(within) + np.log(across))
            return upper_factor(stacked * np.sqrt(scales)[:, None]), float(logdet)

        return factor

    def moment_estimate(self, resid: Array, k: int) -> Array:
        rho = self._gee(resid, k)
        self.check(rho, "The moment estimate of rho is", "Use method='reml'")
        return np.array([rho])

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        share = (np.array([self._gee(resid, k), 0.0, 0.5]) - self.lowest) / (1 - self.lowest)
        return [free_start(2 * value - 1) for value in share]

    def constrain(self, free: Array) -> Array:
        return np.asarray(self.lowest + (1 - self.lowest) * (1 + np.tanh(free)) / 2)

    def edge_message(self, index: int, upper: bool) -> str:
        if upper:
            return "rho runs to 1: the residuals hardly vary within groups. Fit the group means"
        return (
            f"rho runs to its lowest possible value, {self.lowest:.3g}. Remove any dummies for "
            "the groups, or use OLS with vcov=Cluster()"
        )

    def positions(self) -> Array:
        return np.zeros((len(self.codes), 1))

    def contains(self, other: BoundCorrelation) -> bool:
        return isinstance(other, _ExchangeableProcess) and same_groups(self, other)

    def _gee(self, resid: Array, k: int) -> float:
        """Liang and Zeger's estimate."""
        total, sums = resid @ resid, np.bincount(self.codes, resid)
        pairs = max(self.sizes @ (self.sizes - 1) / 2 - k, 1)
        return float((sums @ sums - total) / 2 / pairs / (total / (len(resid) - k)))


def _eigenvalues(rho: float, sizes: Ints) -> tuple[float, Array]:
    """Of a group's correlation matrix: for deviations from its mean, and for the mean."""
    within, across = 1 - rho, 1 + (sizes - 1) * rho
    if not (within > 0 and across.min() > 0):
        raise np.linalg.LinAlgError("singular")
    return within, across


def _less_group_sums(codes: Ints, pull: Array, scale: float, data: Array) -> Array:
    out = np.empty_like(data)
    for column, result in zip(data, out, strict=True):
        np.subtract(column, (pull * np.bincount(codes, column))[codes], out=result)
        result *= scale
    return out
