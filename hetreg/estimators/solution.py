"""A solved whitened regression: all that a covariance, test or diagnostic may know of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import Caution
from hetreg.design.design import Design, Need, Source
from hetreg.errors import HetregError
from hetreg.estimators.part import Part
from hetreg.formula.effects import Effect
from hetreg.linalg.absorb.absorber import Absorber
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


class Uncertainty(NamedTuple):
    """Of the estimated Ω."""

    errors: Array
    """Standard errors for the variance's parameters and then the correlation's; NaN for none."""
    df: float
    moves: Array | None = None
    """m×k×k, after ML or REML: how m independent errors in Ω and σ² each change the covariance
    of β, in the orthonormal basis where that is the identity."""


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
    variance_given: tuple[str, ...] = ()
    correlation_given: tuple[str, ...] = ()
    """The parameters whose values the user gave."""
    hidden: tuple[int, ...] = ()
    """The variance model's own collinear columns, which `variance_params` leaves out."""
    assess: Callable[[], Uncertainty | None] | None = None
    """It can cost as much as the fit, so it runs when it is first needed."""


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
    def n_params(self) -> int:
        """What a likelihood counts: coefficients, absorbed levels, the scale and those of Ω."""
        return self.ls.rank + 1 + self.structure.n_params

    @property
    def converged(self) -> bool:
        return bool(self.structure.converged and (not self.ls.absorbed or self.ls.absorbed.settled))

    @property
    def all_names(self) -> tuple[str, ...]:
        return self.source.recipes["formula"].names

    @cached_property
    def names(self) -> list[str]:
        """Of the coefficients that were estimated."""
        return [*map(self.all_names.__getitem__, self.ls.kept.tolist())]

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
    def weight_range(self) -> tuple[float, float]:
        """The least and greatest of 1 over the diagonal of Ω."""
        if self.part is None:
            return self.totals["lightest"], self.totals["heaviest"]
        return weight_range(self.part.whitening.weights)

    @cached_property
    def uncertainty(self) -> Uncertainty | None:
        assess = self.structure.assess
        return assess() if assess and self.converged else None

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
    factor, logdet, ends = source.reduce(partial(_factor, weigh), add)
    totals = {"logdet": logdet, "lightest": min(ends), "heaviest": max(ends)}
    return Solution(source, solve(factor), weigh, None, totals=totals)


def _columns(design: Design, whitening: Whitening) -> RowBlocks:
    return whitening.columns([*design.x.columns, design.y], design.x.intercept)


def _factor(weigh: Weigh, design: Design) -> tuple[Triangle, float, list[float]]:
    whitening = weigh(design)
    factor = triangle(_columns(design, whitening), design.coarse)
    return factor, whitening.logdet, [*weight_range(whitening.weights)]


def weight_range(weights: Array | None) -> tuple[float, float]:
    return (1.0, 1.0) if weights is None else (float(weights.min()), float(weights.max()))


def has_settled(new: LeastSquares, old: LeastSquares, spread: float, tol: float) -> bool:
    """Whether the fitted values moved by less than `tol` of the residuals' norm, `spread`."""
    return new.distance(old) <= tol * spread + new.noise / 100
