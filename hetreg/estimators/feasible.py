"""The one loop for every Ω that has parameters: estimate them, whiten, solve, and repeat."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design import Source, variance_column_names
from hetreg.errors import listing
from hetreg.estimators.fitted_rows import FittedRows, residuals
from hetreg.estimators.known import weighted_least_squares
from hetreg.estimators.likelihood import maximise
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega, variance_data
from hetreg.estimators.solution import (
    Estimation,
    Estimator,
    OmegaUncertainty,
    Solution,
    has_converged,
    least_squares,
)
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.blocks import norms
from hetreg.linalg.lstsq import LeastSquares, solve
from hetreg.linalg.r_factor import RFactor
from hetreg.options import Method
from hetreg.structures.correlation.base import BoundCorrelation, Correlation
from hetreg.structures.variance.base import ROWS_PER_PARAMETER, Variance

METHODS: dict[Method, str] = {
    "twostep": "two-step",
    "iterated": "iterated",
    "ml": "ML",
    "reml": "REML",
}


@dataclass(frozen=True, eq=False)
class FeasibleGLS:
    variance_model: Variance | None
    correlation: Correlation | None
    bound_correlation: BoundCorrelation | None
    method: Method | None
    """None when nothing is estimated."""
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        first = weighted_least_squares(source)
        if first.ls.is_perfect and self.method:
            warn(
                "perfect-fit",
                "There are no residuals to estimate the error structure from, so it is left out.",
            )
            return replace(first, estimation=replace(first.estimation, converged=False))
        if first.ls.absorbed and self.variance_model and self.method not in (None, "reml"):
            _warn_of_small_levels(first.ls.absorbed.absorber.effects, self.method)
        named, summary = self._variance_step(first, first.ls)
        weighting = self._weighting(first, named, first.ls)
        if self.method in ("ml", "reml"):
            found = maximise(
                source.in_memory(f"method={self.method!r}"),
                weighting,
                free=~np.isnan([*named.values()]),
                estimate_rho=self._estimates_rho,
                restricted=self.method == "reml",
                max_iter=self.max_iter,
                tol=self.tol,
            )
            structure = self._describe(found.solution, named, found.n_iter, found.trouble)
            # Only the search can tell whether a user's model has a scale among its parameters.
            unused = (
                len(self.variance_model.fixed_names) + found.has_level if self.variance_model else 0
            )
            size = int(found.peak.free.sum()) - unused + len(found.peak.rho_free)
            structure = replace(structure, n_params=size, find_uncertainty=found.peak)
            return replace(found.solution, estimation=structure, refit=self)
        solution, trouble, step = least_squares(source, weighting), None, 1
        while self.method == "iterated" and not has_converged(
            solution.ls, weighting.previous_fit, solution.ls.resid_norm, self.tol
        ):
            if step == self.max_iter:
                trouble = (
                    f"The coefficients still moved after {step} steps; iterating can cycle for "
                    "ever. Use method='ml' or 'twostep', or raise max_iter"
                )
                break
            named = self._variance_step(first, solution.ls)[0]
            weighting = self._weighting(first, named, solution.ls)
            solution, step = least_squares(source, weighting), step + 1
        structure = self._describe(solution, named, step if self.method else 0, trouble)
        if (
            self.method == "twostep"
            and self.variance_model
            and self.variance_model.is_log_linear
            and not self.variance_model.fixed_names
        ):
            assess = partial(_regression_errors, summary, len(weighting.rho))
            structure = replace(structure, find_uncertainty=assess)
        return replace(solution, estimation=structure, refit=self if self.method else None)

    @property
    def _estimates_rho(self) -> bool:
        return self.correlation is not None and self.correlation.known_params is None

    def _variance_step(self, first: Solution, ls: LeastSquares) -> tuple[Mapping[str, float], Any]:
        """The parameters, and the summary of the rows that gave them."""
        if self.variance_model is None:
            return {}, None
        summary = first.reduce(partial(_summarise, self.variance_model, ls), _add_some)
        return self.variance_model.conclude(summary, variance_column_names(first.source)), summary

    def _weighting(
        self, first: Solution, named: Mapping[str, float], ls: LeastSquares
    ) -> ParametricOmega:
        gamma = np.nan_to_num(np.array([*named.values()], dtype=float))
        weighting = ParametricOmega(self.variance_model, gamma, ls, self.bound_correlation)
        if self.correlation is None or self.bound_correlation is None:
            return weighting
        rho: Array = NO_PARAMS  # a likelihood search chooses its own start
        if self.correlation.known_params is not None:
            rho = np.array(self.correlation.known_params)
        elif self.method not in ("ml", "reml"):
            resid = weighting.standardized(first.all_rows("correlation=").design)
            rho = self.bound_correlation.moment_estimate(resid, ls.k)
        return replace(weighting, rho=rho)

    def _describe(
        self, solution: Solution, named: Mapping[str, float], n_iter: int, trouble: str | None
    ) -> Estimation:
        weighting, model, process = solution.whitener, self.variance_model, self.bound_correlation
        assert isinstance(weighting, ParametricOmega)
        lost = [name for name, value in named.items() if np.isnan(value)]
        gamma = dict(zip(named, weighting.gamma, strict=True)) | dict.fromkeys(lost, np.nan)
        if trouble:
            warn("not-converged", f"The fit did not converge. {trouble}.")
        if model and model.has_redundant_columns:
            gamma = {name: value for name, value in gamma.items() if name not in lost}
        elif model and lost and solution.source.spec.variance_terms:
            warn(
                "collinear-variance-terms",
                f"In {model.label}, {listing(lost)} is collinear and is left out.",
            )
        given = (
            () if process is None else process.fixed_names if self._estimates_rho else process.names
        )
        return Estimation(
            estimator=Estimator.FGLS if self.method else Estimator.GLS,
            detail=METHODS[self.method] if self.method else "",
            method=self.method,
            variance_label=model.label if model else "",
            variance_params=gamma,
            correlation_label=self.correlation.label if self.correlation else "",
            correlation_params=dict(zip(process.names, weighting.rho, strict=True))
            if process
            else {},
            n_params=(model.n_free_params(gamma) if model else 0) + len(weighting.rho) - len(given),
            converged=trouble is None,
            n_iter=n_iter,
            fixed_variance_names=model.fixed_names if model else (),
            fixed_correlation_names=given,
            omitted_columns=tuple(at for at, name in enumerate(named) if name not in gamma),
        )


def _regression_errors(summary: RFactor, correlations: int) -> OmegaUncertainty:
    """The classical errors of the regression of log e², which say nothing of a correlation."""
    ls = solve(summary)
    errors = ls.expand(norms(ls.basis, 1) * ls.resid_norm / ls.df_resid**0.5)
    return OmegaUncertainty(np.append(errors, np.full(correlations, np.nan)), ls.df_resid)


def _warn_of_small_levels(effects: Effects, method: str | None) -> None:
    counts = [np.bincount(codes) for codes in effects.factor_codes]
    if any(c[c < ROWS_PER_PARAMETER].sum() > c.sum() / 10 for c in counts):
        warn(
            "small-levels",
            f"Many levels of the absorbed effects have under {ROWS_PER_PARAMETER} rows, so each "
            f"residual carries the others' noise, and method={method!r} biases the variance model. "
            "Use method='reml'.",
        )


def _summarise(model: Variance, ls: LeastSquares, first: FittedRows) -> Any:
    resid = first.whitened_resid
    if ls is not first.ls:
        root = first.whitening.root_weights
        resid = residuals(ls, first.design) * (1.0 if root is None else root)
    data = variance_data(first.design, ls, resid, first.ls.ssr / first.ls.n)
    # A row of leverage 1 has a residual of 0 whatever its variance.
    unit = first.has_unit_leverage
    if unit.all():
        return None
    return model.summarise(data.only(~unit) if unit.any() else data)


def _add_some(first: Any, second: Any) -> Any:
    return second if first is None else first if second is None else first + second
