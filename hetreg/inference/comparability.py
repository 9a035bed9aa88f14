"""Whether the statistics of several fits can be compared.

Sums of squares and R² can be compared only between fits that have the same Ω, the covariance of
the errors up to scale. Likelihoods can be compared only if they are maxima, for the same data.

Weights of different kinds mean different things, even where their values agree. But a fit with
counts is OLS on the repeated rows, and so can be compared with a fit of those rows.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.linalg.norms import norms

# Two whitened vectors of unit length are the same if they differ by no more than this. It is well
# above rounding, so that weights which were computed in two ways still match.
_RELATIVE_TOLERANCE = 1e-8
_ABSOLUTE_TOLERANCE = 1e-12


def same_omega(first: FittedModel, second: FittedModel) -> bool:
    """Whether two fits have the same Ω, up to scale, and weights of the same kind.

    Whether the scale is known makes no difference. Fits of different numbers of rows, or whose rows
    are not in memory, are judged by how Ω was asked for, and on as many rows by the range of its
    diagonal too. An Ω that was estimated then counts as different.
    """
    if first is second:
        return True

    both_are_ols = first.estimator is Estimator.OLS and second.estimator is Estimator.OLS
    if first.weighting.kind is not second.weighting.kind:
        return both_are_ols and first.nobs == second.nobs
    if both_are_ols and not first.weighting.counts_rows:
        return True

    first_rows, second_rows = _rows_in_memory(first), _rows_in_memory(second)
    are_of_one_size = first.n_rows == second.n_rows
    if first_rows and second_rows and are_of_one_size:
        return np.allclose(
            _whitened_probe(first_rows),
            _whitened_probe(second_rows),
            rtol=_RELATIVE_TOLERANCE,
            atol=_ABSOLUTE_TOLERANCE,
        )

    if first.estimator.estimates_weights or second.estimator.estimates_weights:
        return False
    if are_of_one_size and not _have_same_sd_ratio(first, second):
        return False
    return _omega_arguments(first) == _omega_arguments(second)


def _rows_in_memory(model: FittedModel) -> FittedRows | None:
    return model.in_memory if isinstance(model, Solution) else None


def _have_same_sd_ratio(first: FittedModel, second: FittedModel) -> bool:
    """Whether the greatest sd of an error is the same multiple of the least in both."""
    one, other = first.error_sd, second.error_sd
    return math.isclose(one.high * other.low, other.high * one.low, rel_tol=_RELATIVE_TOLERANCE)


def _whitened_probe(rows: FittedRows) -> Array:
    """L⁻¹v scaled to unit length, for Ω = LL' and a fixed vector v.

    v has no zeros and never repeats, so two Ω that differ by more than a factor whiten it
    differently. That avoids forming either matrix.
    """
    probe = np.cos(np.arange(rows.ls.n)) + 2
    (whitened,) = rows.whitening.whiten([probe])
    return np.asarray(whitened / norms(whitened))


class _OmegaArguments(NamedTuple):
    """How the user described an Ω that is known."""

    estimator: Estimator
    variance_params: Mapping[str, float]
    correlation_params: Mapping[str, float]
    weights_label: str | None


def _omega_arguments(model: FittedModel) -> _OmegaArguments:
    estimation = model.estimation
    weights = model.source.spec.weights
    return _OmegaArguments(
        estimation.estimator,
        estimation.variance_params,
        estimation.correlation_params,
        weights_label=None if weights is None else weights.label,
    )


def warn_if_likelihoods_incomparable(models: Sequence[FittedModel]) -> None:
    """Warn if the likelihoods of these fits, and so their AIC and BIC, do not rank them."""
    # One model may appear under several covariances, and so is counted once.
    with_likelihood = [model for model in dict.fromkeys(models) if model.has_likelihood]
    if len(with_likelihood) < 2:
        return

    if reasons := _reasons_not_to_compare(with_likelihood):
        warn(
            "incomparable-likelihoods",
            f"These likelihoods, and so AIC and BIC, cannot be compared: {'; '.join(reasons)}. Fit "
            "the same rows and response, with method='ml' wherever a structure is estimated.",
        )


def _reasons_not_to_compare(models: Sequence[FittedModel]) -> list[str]:
    reasons = []
    first, *others = models
    if not all(_same_observations(first, other) for other in others):
        reason = "the fits have different responses or rows"
        if any(model.weighting.counts_rows for model in models):
            reason += ", where a row with a frequency weight counts as so many"
        reasons.append(reason)

    # Where Ω is known there is no method, and least squares is maximum likelihood. That holds for a
    # known σ² too, which is then one parameter fewer.
    methods = {model.estimation.method or "ml" for model in models}
    if "reml" in methods:
        if len(methods) > 1:
            reasons.append("some are REML and some are not, so the units of y decide which wins")
        elif len({_regressor_names(model) for model in models}) > 1:
            reasons.append("they are REML, with different regressors")

    if methods - {"ml", "reml"}:
        reasons.append("a two-step or iterated fit does not reach its maximum")
    return reasons


def _same_observations(first: FittedModel, second: FittedModel) -> bool:
    """Whether two fits seem to have the same values of the response, each as often."""
    if first.source.spec.response.label != second.source.spec.response.label:
        return False
    if first.nobs != second.nobs:
        return False

    has_counts = first.weighting.counts_rows or second.weighting.counts_rows
    first_rows, second_rows = _rows_in_memory(first), _rows_in_memory(second)
    if not (has_counts and first_rows and second_rows):
        return True

    # Different counts may have the same total. Σ|y| tells them apart, however the rows are grouped.
    first_sum, second_sum = (
        rows.total(np.abs(rows.design.response)) for rows in (first_rows, second_rows)
    )
    return math.isclose(first_sum, second_sum, rel_tol=_RELATIVE_TOLERANCE)


def _regressor_names(model: FittedModel) -> frozenset[str]:
    """The coefficients and the absorbed effects. A bar tells an effect from a slope of its name."""
    effect_names = [f"| {effect.name}" for effect in model.effects]
    return frozenset([*model.names, *effect_names])
