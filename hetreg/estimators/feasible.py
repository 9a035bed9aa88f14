"""Feasible GLS: estimate the parameters of Ω, whiten by it, and solve.

Var(e) = σ²Ω, where Ω is made of a variance model with parameters γ and a correlation structure
with parameters ρ. Every method begins with a first fit by OLS or WLS, and a moment estimate of γ
from its residuals. Then:

- ``"twostep"`` takes a moment estimate of ρ from the same residuals, and solves once more.
- ``"iterated"`` repeats both estimates on each new fit's residuals, until the fit stops moving.
- ``"ml"`` and ``"reml"`` maximise the Gaussian likelihood over γ and ρ, starting from that γ.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design import Source, variance_column_names
from hetreg.errors import HetregError, listing
from hetreg.estimators.constant_levels import (
    ResponseByLevel,
    find_constant_levels,
    response_by_level,
)
from hetreg.estimators.error_factors import ErrorFactor, error_factors
from hetreg.estimators.estimation import Estimation, Estimator, OmegaUncertainty
from hetreg.estimators.exact_rows import find_exact_rows
from hetreg.estimators.fitted_rows import FittedRows, residuals
from hetreg.estimators.known import weighted_least_squares
from hetreg.estimators.likelihood import maximise_likelihood
from hetreg.estimators.parametric_omega import NO_PARAMS, ParametricOmega, variance_data
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import has_converged, least_squares
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.lstsq import LeastSquares, solve_least_squares
from hetreg.linalg.norms import norms
from hetreg.linalg.r_factor import RFactor
from hetreg.options import Method
from hetreg.structures.correlation.base import BoundCorrelation, Correlation
from hetreg.structures.variance.base import (
    ROWS_PER_PARAMETER,
    Summary,
    Variance,
    has_many_rows_in_small_groups,
)

METHOD_LABELS: dict[Method, str] = {
    "twostep": "two-step",
    "iterated": "iterated",
    "ml": "ML",
    "reml": "REML",
}


class _VarianceEstimate(NamedTuple):
    """The moment estimate of a variance model."""

    params: Mapping[str, float]
    """γ by name. NaN marks a parameter that the data cannot identify, which counts as 0."""
    summary: Summary
    """What the model kept of the rows."""


class _FirstSummaries(NamedTuple):
    """What one pass over the rows of the first fit finds."""

    of_residuals: Summary
    """The variance model's summary. None without a model, or if no row has a residual."""
    responses: list[ResponseByLevel]
    """For each factor of the error model."""

    def merge(self, other: _FirstSummaries) -> _FirstSummaries:
        responses = [a.merge(b) for a, b in zip(self.responses, other.responses, strict=True)]
        if self.of_residuals is None:
            return _FirstSummaries(other.of_residuals, responses)
        if other.of_residuals is None:
            return _FirstSummaries(self.of_residuals, responses)
        return _FirstSummaries(self.of_residuals + other.of_residuals, responses)


@dataclass(frozen=True, eq=False)
class FeasibleGLS:
    """The estimator with its settings. Called on some rows, it fits them."""

    variance_model: Variance | None
    correlation: Correlation | None
    bound_correlation: BoundCorrelation | None
    """`correlation`, laid on the rows of this fit."""
    method: Method | None
    """None where the user gave every parameter of Ω, so that this is plain GLS."""
    max_iter: int
    tol: float

    def __call__(self, source: Source) -> Solution:
        first_fit = weighted_least_squares(source)
        if first_fit.ls.is_perfect and self.method is not None:
            warn(
                "perfect-fit",
                "There are no residuals to estimate the error structure from, so it is left out.",
            )
            return replace(first_fit, estimation=replace(first_fit.estimation, converged=False))

        absorbed = first_fit.ls.absorbed
        if absorbed and self.variance_model is not None and self.method not in (None, "reml"):
            warn_of_small_levels(absorbed.absorber.effects, self.method)

        factors = error_factors(source, self.variance_model, self.bound_correlation)
        try:
            summaries = _first_summaries(first_fit, self.variance_model, factors)
            variance = self._variance_from(first_fit, summaries.of_residuals)
            if self.uses_likelihood:
                solution = self._fit_by_likelihood(first_fit, variance.params, factors)
            else:
                solution = self._fit_by_moments(first_fit, variance)
        except HetregError:
            # A variance of 0 can stop the estimator at any step, each of which sees only a symptom.
            _refuse_constant_levels(first_fit, factors)
            raise

        constant_levels = find_constant_levels(first_fit, factors, summaries.responses)
        if constant_levels is not None:
            constant_levels.warn()
        elif self.method in ("twostep", "iterated"):
            _warn_of_exact_rows(first_fit, factors, solution)
        return solution

    @property
    def uses_likelihood(self) -> bool:
        return self.method in ("ml", "reml")

    @property
    def _estimates_rho(self) -> bool:
        return self.correlation is not None and self.correlation.known_params is None

    def _fit_by_moments(self, first_fit: Solution, variance: _VarianceEstimate) -> Solution:
        """The two-step and the iterated estimator, and GLS where nothing is estimated."""
        source = first_fit.source
        omega = self._omega(first_fit, variance.params, first_fit.ls)
        solution = least_squares(source, omega)
        n_iter = 0 if self.method is None else 1
        failure = None

        while self.method == "iterated":
            if has_converged(solution.ls, omega.previous_fit, solution.ls.resid_norm, self.tol):
                break
            if n_iter == self.max_iter:
                failure = (
                    f"The coefficients still moved after {n_iter} steps; iterating can cycle for "
                    "ever. Use method='ml' or 'twostep', or raise max_iter"
                )
                break
            variance = self._estimate_variance(first_fit, solution.ls)
            omega = self._omega(first_fit, variance.params, solution.ls)
            solution = least_squares(source, omega)
            n_iter += 1

        estimation = self._report(solution, variance.params, n_iter, failure)
        if self._gamma_is_from_one_regression:
            find_uncertainty = partial(_regression_uncertainty, variance.summary, len(omega.rho))
            estimation = replace(estimation, find_uncertainty=find_uncertainty)
        return replace(solution, estimation=estimation, refit=None if self.method is None else self)

    @property
    def _gamma_is_from_one_regression(self) -> bool:
        """Whether γ is the coefficients of one regression of log e², and so has its errors."""
        model = self.variance_model
        if self.method != "twostep" or model is None:
            return False
        return model.is_log_linear and not model.fixed_names

    def _fit_by_likelihood(
        self, first_fit: Solution, start_params: Mapping[str, float], factors: Sequence[ErrorFactor]
    ) -> Solution:
        """ML or REML, searched from the moment estimate of γ."""
        start = self._omega(first_fit, start_params, first_fit.ls)
        is_identified = ~np.isnan(list(start_params.values()))

        search = maximise_likelihood(
            first_fit.source.require_in_memory(needed_by=f"method={self.method!r}"),
            start,
            is_identified=is_identified,
            estimate_rho=self._estimates_rho,
            restricted=self.method == "reml",
            max_iter=self.max_iter,
            tol=self.tol,
            find_exact_rows=partial(find_exact_rows, first_fit, factors),
        )
        estimation = self._report(search.solution, start_params, search.n_iter, search.failure)

        # The parameters are counted afresh, because only the search can tell whether a user's
        # model has a scale among them. Such a scale is σ², which is counted elsewhere.
        n_params = int(is_identified.sum()) + len(search.optimum.rho_free)
        if self.variance_model is not None:
            n_params -= len(self.variance_model.fixed_names)
            if search.variance_has_scale:
                n_params -= 1

        estimation = replace(
            estimation, n_params=n_params, find_uncertainty=search.optimum.uncertainty
        )
        return replace(search.solution, estimation=estimation, refit=self)

    def _estimate_variance(self, first_fit: Solution, ls: LeastSquares) -> _VarianceEstimate:
        """The moment estimate of γ from the residuals of `ls`, on the rows of `first_fit`."""
        summary = None
        if self.variance_model is not None:
            summary = first_fit.reduce(partial(_summarise_residuals, self.variance_model, ls))
        return self._variance_from(first_fit, summary)

    def _variance_from(self, first_fit: Solution, summary: Summary) -> _VarianceEstimate:
        model = self.variance_model
        if model is None:
            return _VarianceEstimate({}, None)

        params = model.params_from_summary(summary, variance_column_names(first_fit.source))
        return _VarianceEstimate(params, summary)

    def _omega(
        self, first_fit: Solution, variance_params: Mapping[str, float], ls: LeastSquares
    ) -> ParametricOmega:
        """Ω at this γ, and at the user's ρ or its moment estimate from the residuals of `ls`."""
        gamma = np.nan_to_num(np.array(list(variance_params.values()), dtype=float))
        omega = ParametricOmega(self.variance_model, gamma, ls, self.bound_correlation)
        if self.correlation is None or self.bound_correlation is None:
            return omega

        rho: Array
        if self.correlation.known_params is not None:
            rho = np.array(self.correlation.known_params)
        elif self.uses_likelihood:
            rho = NO_PARAMS  # the search chooses its own start
        else:
            resid = omega.standardized_resid(first_fit.all_rows(needed_by="correlation=").design)
            rho = self.bound_correlation.moment_estimate(resid, ls.k)
        return replace(omega, rho=rho)

    def _report(
        self,
        solution: Solution,
        moment_params: Mapping[str, float],
        n_iter: int,
        failure: str | None,
    ) -> Estimation:
        """Describe what was estimated, and warn of a failure to converge or of collinear terms.

        The values are those of the Ω that whitened `solution`. `moment_params` gives the names in
        γ, and marks with NaN the parameters that are not identified.
        """
        omega = solution.whitener
        assert isinstance(omega, ParametricOmega)
        if failure is not None:
            warn("not-converged", f"The fit did not converge. {failure}.")

        model = self.variance_model
        variance_params = self._reported_gamma(solution, moment_params, omega.gamma)
        omitted = tuple(j for j, name in enumerate(moment_params) if name not in variance_params)
        n_variance_params = 0 if model is None else model.n_free_params(variance_params)

        correlation_params = {}
        fixed_rho_names: tuple[str, ...] = ()
        if (bound := self.bound_correlation) is not None:
            correlation_params = dict(zip(bound.names, omega.rho, strict=True))
            fixed_rho_names = bound.fixed_names if self._estimates_rho else bound.names

        return Estimation(
            estimator=Estimator.GLS if self.method is None else Estimator.FGLS,
            detail="" if self.method is None else METHOD_LABELS[self.method],
            method=self.method,
            variance_label="" if model is None else model.label,
            variance_params=variance_params,
            correlation_label="" if self.correlation is None else self.correlation.label,
            correlation_params=correlation_params,
            n_params=n_variance_params + len(omega.rho) - len(fixed_rho_names),
            converged=failure is None,
            n_iter=n_iter,
            fixed_variance_names=() if model is None else model.fixed_names,
            fixed_correlation_names=fixed_rho_names,
            omitted_columns=omitted,
        )

    def _reported_gamma(
        self, solution: Solution, moment_params: Mapping[str, float], gamma: Array
    ) -> dict[str, float]:
        """γ by name. A collinear parameter is NaN, or is left out if the model made its column."""
        model = self.variance_model
        if model is None:
            return {}

        params = dict(zip(moment_params, gamma, strict=True))
        collinear = [name for name, value in moment_params.items() if np.isnan(value)]
        if model.has_redundant_columns:
            return {name: value for name, value in params.items() if name not in collinear}

        # Without a formula of its own the model takes the regressors, which have their own warning.
        if collinear and solution.source.spec.variance_terms:
            warn(
                "collinear-variance-terms",
                f"In {model.label}, {listing(collinear)} is collinear and is left out.",
            )
        return params | dict.fromkeys(collinear, np.nan)


def _first_summaries(
    first_fit: Solution, model: Variance | None, factors: Sequence[ErrorFactor]
) -> _FirstSummaries:
    return first_fit.reduce(partial(_summarise_first_fit, model, factors), _FirstSummaries.merge)


def _summarise_first_fit(
    model: Variance | None, factors: Sequence[ErrorFactor], rows: FittedRows
) -> _FirstSummaries:
    """Both summaries together, so that Dask reads the rows once."""
    of_residuals = None if model is None else _summarise_residuals(model, rows.ls, rows)
    responses = [response_by_level(factor, rows.design) for factor in factors]
    return _FirstSummaries(of_residuals, responses)


def _summarise_residuals(model: Variance, ls: LeastSquares, first_rows: FittedRows) -> Summary:
    """The model's summary of √w·e, for e the residuals of `ls` and w the user's weights.

    Rows of leverage 1 are left out, because their residuals are 0 whatever their variance. The
    result is None if that leaves no rows, as it may in a partition, which Dask then skips.
    """
    resid = first_rows.whitened_resid
    if ls is not first_rows.ls:
        resid = residuals(ls, first_rows.design)
        if (root_weights := first_rows.whitening.root_weights) is not None:
            resid = resid * root_weights
    mean_square = first_rows.ls.ssr / first_rows.ls.n
    data = variance_data(first_rows.design, ls, resid, mean_square)

    has_unit_leverage = first_rows.has_unit_leverage
    if has_unit_leverage.all():
        return None
    if has_unit_leverage.any():
        data = data.subset(~has_unit_leverage)
    return model.summarise(data)


def _regression_uncertainty(r_factor: RFactor, n_correlation_params: int) -> OmegaUncertainty:
    """The classical standard errors, s·√diag((Z'Z)⁻¹), of the regression of log e² on Z.

    `r_factor` is the triangular factor of that regression. It says nothing of a correlation, whose
    parameters get NaN.
    """
    ls = solve_least_squares(r_factor)
    gamma_errors = ls.expand(norms(ls.basis, 1) * ls.resid_norm / ls.df_resid**0.5)
    rho_errors = np.full(n_correlation_params, np.nan)
    return OmegaUncertainty(np.append(gamma_errors, rho_errors), ls.df_resid)


def _refuse_constant_levels(first_fit: Solution, factors: Sequence[ErrorFactor]) -> None:
    """Raise an error if the response is constant at a level that has a variance of its own."""
    factors = [factor for factor in factors if factor.sets_variance]
    if not factors:
        return

    responses = _first_summaries(first_fit, None, factors).responses
    constant_levels = find_constant_levels(first_fit, factors, responses)
    if constant_levels is not None:
        raise constant_levels.error() from None


def _warn_of_exact_rows(
    first_fit: Solution, factors: Sequence[ErrorFactor], solution: Solution
) -> None:
    exact_rows = find_exact_rows(first_fit, factors, solution)
    if exact_rows is not None:
        warn("zero-variance", f"The standard errors are distorted. {exact_rows.message}.")


def warn_of_small_levels(effects: Effects, method: Method | None) -> None:
    """Warn if many rows are in small levels of an effect, for which only REML corrects."""
    for codes in effects.factor_codes:
        if has_many_rows_in_small_groups(np.bincount(codes)):
            warn(
                "small-levels",
                f"Many levels of the absorbed effects have under {ROWS_PER_PARAMETER} rows, so "
                f"each residual carries the others' noise, and method={method!r} biases the "
                "variance model. Use method='reml'.",
            )
            return
