"""A solved whitened regression: all that a covariance, test or diagnostic may know of a fit."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import Caution
from hetreg.design.design import Design, Need, Source
from hetreg.errors import HetregError
from hetreg.formula.effects import Effect
from hetreg.linalg.absorb.absorber import Absorber
from hetreg.linalg.absorb.projection import effect_basis, effect_leverage
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.lstsq import LeastSquares, solve
from hetreg.linalg.triangle import Triangle, triangle
from hetreg.linalg.whitening import Decorrelation, Whitening

T = TypeVar("T")
Weigh = Callable[[Design], Whitening]
Estimator = Callable[[Source], "Solution"]


def add(first: Any, second: Any) -> Any:
    """Merge the results of two sets of rows: add them, item by item for tuples."""
    if isinstance(first, tuple):
        return tuple(map(add, first, second))
    return first + second


def residuals(ls: LeastSquares, design: Design) -> Array:
    values = RowBlocks([*design.x.columns, design.y], ls.factor.shift).times(ls.to_residual)
    return values - ls.absorbed.fitted(ls.to_residual) if ls.absorbed else values


def mean(ls: LeastSquares, x: Sequence[Array], offset: Array | None) -> Array:
    """Xβ plus any offset, summed about the centre so that large offsets in X cost no digits."""
    shift = ls.factor.shift
    values: Array = RowBlocks(x, shift[:-1]).times(ls.centred) + shift[-1] if x else np.zeros(1)
    return values if offset is None else values + offset


def fitted_values(ls: LeastSquares, design: Design) -> Array:
    values = mean(ls, design.x.columns, design.offset)
    return values + ls.absorbed.fitted(ls.to_residual) if ls.absorbed else values


@dataclass(frozen=True, eq=False)
class Part:
    """A solution on rows that are in memory: all of them, or one partition."""

    design: Design
    whitening: Whitening
    columns: RowBlocks
    ls: LeastSquares

    def blocks(self, at_least: int = 0) -> Iterator[tuple[slice, Array, Array]]:
        """Rows, their k×m block of the orthonormal Q, and their whitened residuals.

        The arrays are scratch: the caller may change them, and the next block overwrites them.
        """
        matrix, buffer = self.ls.to_orthogonal, None
        for rows, block in self.columns.blocks(at_least):
            buffer = np.empty((len(matrix), block.shape[1])) if buffer is None else buffer
            out = np.matmul(matrix, block, out=buffer[:, : block.shape[1]])
            yield rows, out[:-1], out[-1]

    def orthonormal(self) -> Array:
        """Q', which is k×n. It is not kept, because it is as large as X."""
        out = np.empty((self.ls.k, self.columns.n))
        for rows, q, _ in self.blocks():
            out[:, rows] = q
        return out

    def spanning(self, clusters: Ints | None, what: str) -> Array:
        """Q', and under it a basis of the absorbed effects: of those that cross any `clusters`."""
        if self.ls.absorbed is None:
            return self.orthonormal()
        return effect_basis(self.ls.absorbed.absorber, clusters, self.orthonormal().T, what).T

    def within(self, whitened: Array) -> Array:
        """Each row of a p×n array, less its fit on the absorbed effects. Q is made of such rows."""
        return self.ls.absorbed.absorber.residuals(whitened) if self.ls.absorbed else whitened

    @cached_property
    def resid(self) -> Array:
        if self.ls.absorbed is None:
            return residuals(self.ls, self.design)
        return self.whitened if self.whitening.root is None else self.whitened / self.whitening.root

    @cached_property
    def whitened(self) -> Array:
        return self.columns.times(self.ls.to_residual)

    @cached_property
    def leverage(self) -> Array:
        out = self.effect_leverage.copy() if self.ls.absorbed else np.zeros(self.columns.n)
        for rows, q, _ in self.blocks():
            out[rows] += leverage(q)
        return np.minimum(out, 1.0, out=out)

    @cached_property
    def effect_leverage(self) -> Array:
        assert self.ls.absorbed is not None
        return effect_leverage(self.ls.absorbed.absorber)

    @cached_property
    def unit(self) -> Mask:
        """The rows of leverage 1."""
        if self.ls.absorbed is None:
            return np.isnan(self.remainder)
        # Leverage may be out of reach. But these rows, and no others, fit any response exactly.
        rounding = (1e-7 * self.ls.root_ssr + self.ls.noise) / self.ls.n**0.5
        exact: Mask = np.abs(self.whitened) <= rounding
        if exact.any():
            probe = np.random.default_rng(0).standard_normal((1, self.ls.n))
            exact &= np.abs(self.unexplained(probe, self.orthonormal())[0]) < 1e-7
        return exact

    @property
    def remainder(self) -> Array:
        """1 − h, and NaN for the rows of leverage 1."""
        return np.where(self.leverage > 1 - self.ls.unit_tolerance, np.nan, 1 - self.leverage)

    def unexplained(self, whitened: Array, q: Array) -> Array:
        """The residuals of each row of a p×n array, as a response. `q` is `orthonormal()`."""
        return np.asarray(self.within(whitened) - whitened @ q.T @ q)


def leverage(q: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->j", q, q))


@dataclass(frozen=True, eq=False)
class Structure:
    """What the estimator was, and what it found."""

    name: str
    """OLS, WLS, GLS, FGLS or IRLS."""
    detail: str = ""
    method: str | None = None
    variance_label: str = ""
    variance_params: Mapping[str, float] = field(default_factory=dict)
    correlation_label: str = ""
    correlation_params: Mapping[str, float] = field(default_factory=dict)
    n_params: int = 0
    """Estimated parameters of Ω, as AIC counts them."""
    converged: bool = True
    n_iter: int = 0


@dataclass(frozen=True, eq=False)
class Robust:
    """What an M-estimator adds to its final weighted fit."""

    scale: float
    slope: Array
    """Q' diag(ψ'/weight) Q, whose inverse is the bread of a sandwich in the basis Q."""
    linear: Solution
    """Least squares on Huber's pseudo-values, which has the same coefficients."""
    variance: float
    """What multiplies (X'X)⁻¹ in the classical covariance."""


@dataclass(frozen=True, eq=False)
class Solution:
    source: Source
    ls: LeastSquares
    weigh: Weigh
    part: Part | None
    """The rows, when they are in memory."""
    structure: Structure = Structure("OLS")
    rerun: Estimator | None = None
    """How to estimate Ω or the robustness weights anew; None where nothing was estimated."""
    robust: Robust | None = None
    totals: dict[str, float] = field(default_factory=dict)
    """Sums that one pass found on the way, kept so that Dask need not read the data again."""
    cautions: tuple[Caution, ...] = ()

    @property
    def intercept(self) -> bool:
        return self.source.plan.regressors.intercept

    @property
    def has_constant(self) -> bool:
        """Whether an intercept or absorbed effects fit the mean."""
        return self.source.plan.regressors.has_constant

    @property
    def effects(self) -> tuple[Effect, ...]:
        return self.source.plan.regressors.effects

    @property
    def has_leverage(self) -> bool:
        """False if the absorbed effects are past the limits for it."""
        try:
            return self.ls.absorbed is None or len(self.local("Leverage").effect_leverage) > 0
        except HetregError:
            return False

    @property
    def converged(self) -> bool:
        return bool(self.structure.converged and (not self.ls.absorbed or self.ls.absorbed.settled))

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.source.recipes["formula"].names

    @property
    def names(self) -> list[str]:
        """Of the coefficients that were estimated."""
        return [self.all_names[at] for at in self.ls.kept]

    def spelling(self, name: Any) -> Any:
        """The fit's own name for an interaction written in another order; else `name` itself."""
        if not isinstance(name, str):
            return name
        return self.source.recipes["formula"].reorderings(name).get(name, name)

    @property
    def decorrelation(self) -> Decorrelation | None:
        """None unless Ω has a correlation, which Dask refuses."""
        return self.part.whitening.decorrelation if self.part else None

    @property
    def reweighing(self) -> Estimator | None:
        """What a bootstrap runs on each replicate. Under a correlation it holds Ω fixed."""
        return None if self.decorrelation else self.rerun

    @property
    def logdet(self) -> float:
        """log |Ω|."""
        return self.totals["logdet"] if self.part is None else self.part.whitening.logdet

    @property
    def scale(self) -> float:
        return self.robust.scale**2 if self.robust else self.ls.ssr / self.ls.df_resid

    @property
    def linear(self) -> Solution:
        """A least-squares regression whose errors drive the coefficients as this fit's do."""
        return self.robust.linear if self.robust else self

    def local(self, what: str) -> Part:
        """All the rows, or an error that says `what` is not supported on Dask."""
        return self.part or _part(self.weigh, self.ls, self.source.in_memory(what))

    def reduce(
        self, function: Callable[[Part], T], merge: Callable[[T, T], T] = add, *needs: Need
    ) -> T:
        return self.source.reduce(self._on_design(function), merge, needs)

    def per_row(self, function: Callable[[Part], Array], name: str) -> Any:
        return self.source.per_row(self._on_design(function), name)

    def _on_design(self, function: Callable[[Part], T]) -> Callable[[Design], T]:
        return partial(_apply, function, self.part, self.weigh, self.ls)


def _apply(
    function: Callable[[Part], T], part: Part | None, weigh: Weigh, ls: LeastSquares, design: Design
) -> T:
    if part is None:
        return function(_part(weigh, ls, design))
    return function(part if part.design is design else replace(part, design=design))


def _part(weigh: Weigh, ls: LeastSquares, design: Design) -> Part:
    whitening = weigh(design)
    columns = whitening.columns([*design.x.columns, design.y], ls.factor.shift)
    return Part(design, whitening, columns, ls)


def prior(design: Design, decorrelation: Decorrelation | None = None) -> Whitening:
    """The whitening by the weights that the user gave."""
    return Whitening(design.weights, decorrelation)


def least_squares(source: Source, weigh: Weigh = prior) -> Solution:
    """Whiten, absorb any effects, then solve. Every estimator ends here."""
    if isinstance(source, Design):
        whitening = weigh(source)
        if source.effects is None:
            columns, absorbed = _columns(source, whitening), None
        else:
            with np.errstate(all="ignore"):  # the solver reports an overflow
                absorber = Absorber(source.effects, whitening.weights, whitening.root)
                columns, absorbed = absorber.sweep([*source.x.columns, source.y])
        ls = solve(triangle(columns, source.coarse, absorbed))
        return Solution(source, ls, weigh, Part(source, whitening, columns, ls))
    factor, logdet = source.reduce(partial(_factor, weigh), add)
    return Solution(source, solve(factor), weigh, None, totals={"logdet": logdet})


def _columns(design: Design, whitening: Whitening) -> RowBlocks:
    return whitening.columns([*design.x.columns, design.y], design.x.intercept)


def _factor(weigh: Weigh, design: Design) -> tuple[Triangle, float]:
    whitening = weigh(design)
    return triangle(_columns(design, whitening), design.coarse), whitening.logdet


def has_settled(new: LeastSquares, old: LeastSquares, spread: float, tol: float) -> bool:
    """Whether the fitted values moved by less than `tol` of the residuals' norm, `spread`."""
    return new.distance(old) <= tol * spread + new.noise / 100
