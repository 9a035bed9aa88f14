"""The likelihood-ratio test of nested models, of the errors or of the mean.

The statistic is 2(ℓ_large − ℓ_small), where each ℓ is a normal log-likelihood at its maximum, by ML
or by REML. It is referred to χ², with the number of parameters that the larger model adds as its
df. This is the test of ``anova.gls`` in R's nlme.

Where Ω and σ² are both known, the statistic is the fall in the SSR over σ², and its χ² is exact.
"""

from __future__ import annotations

import math
from dataclasses import replace

from hetreg.cautions import mention, warn
from hetreg.design.dependence import Independent
from hetreg.errors import HetregError, count_of
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.profile_likelihood import log_likelihood
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares
from hetreg.fit_parts import solution_with_scale, unpack_fit
from hetreg.hypotheses.few_groups import mention_few_groups
from hetreg.hypotheses.nesting import (
    Nesting,
    check_same_sample,
    check_scales_alike,
    correlation_nesting,
    extra_sum_of_squares,
    holds_tau2_at_zero,
    nested_coordinates,
    variance_nesting,
)
from hetreg.inference import describe
from hetreg.inference.assumptions import mention_heavy_tails, unmodelled_dependence, warn_of_ignored
from hetreg.inference.comparability import same_omega
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest, chi2_test
from hetreg.result import Fit
from hetreg.tables import numbers
from hetreg.tables.table import cautioned

_USE_AIC = "Compare such models by AIC."

# A search stops just short of its maximum. So the larger model's log-likelihood may lie below the
# smaller one's by this much times √n, and the statistic is then 0.
_SEARCH_TOLERANCE = 1e-6

# The χ² reference is for large samples, and makes no allowance for the df that the regressors take.
_MIN_ROWS_PER_COEFFICIENT = 10


@cautioned
def lr_test(small: Fit, large: Fit) -> HypothesisTest:
    """2(ℓ_large − ℓ_small), on χ² with the difference in parameters as its df.

    Parameters
    ----------
    small, large
        Fits of the same rows and response, both by ML or both by REML, of which the first is a
        special case of the second. A fit with nothing estimated in Ω takes the other's method.
        Both must know their scale, or neither. Sampling weights have no likelihood.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> modelled = hr.fit("y ~ x", data=df, variance="~ x", method="reml")
    >>> hr.lr_test(hr.fit("y ~ x", data=df), modelled).df
    1
    """
    null = solution_with_scale(small)
    alternative = solution_with_scale(large)

    is_reml = _uses_reml(null, alternative)
    _check_nested_means(null, alternative, is_reml)
    check_scales_alike(null, alternative)
    df = _n_extra_params(null, alternative)
    _check_nested_errors(null, alternative)

    null_loglik = _null_log_likelihood(null, alternative, is_reml)
    alternative_loglik = log_likelihood(
        alternative.ls, alternative.logdet, is_reml, alternative.known_scale
    )
    if _share_a_known_omega(null, alternative):
        statistic = _statistic_from_squares(null, alternative)
    else:
        statistic = _statistic_from_maxima(null_loglik, alternative_loglik, alternative.nobs)

    _mention_if_on_boundary(null, alternative, df)
    _mention_unmet_assumptions(small, large)
    mention_few_groups(null, alternative, df, is_reml)

    method = f"Likelihood-ratio test ({'REML' if is_reml else 'ML'})"
    notes = (
        f"Null: {_describe_model(null, null_loglik)}",
        f"Against: {_describe_model(alternative, alternative_loglik)}",
        describe.rows(alternative),
        *describe.weights(alternative),
    )
    return with_names_of(chi2_test(method, statistic, df, notes), null, alternative)


def _statistic_from_maxima(null_loglik: float, alternative_loglik: float, nobs: int) -> float:
    """2(ℓ_large − ℓ_small). It is an error if that is more negative than a search can explain."""
    if alternative_loglik < null_loglik - _SEARCH_TOLERANCE * nobs**0.5:
        raise HetregError(
            f"The larger model has the lower likelihood ({alternative_loglik:.3f} against "
            f"{null_loglik:.3f}): the models are not nested, or its search did not find the "
            f"maximum. {_USE_AIC}"
        )
    return max(2 * (alternative_loglik - null_loglik), 0.0)


def _share_a_known_omega(null: Solution, alternative: Solution) -> bool:
    if null.estimator.estimates_weights or alternative.estimator.estimates_weights:
        return False
    return same_omega(null, alternative)


def _statistic_from_squares(null: Solution, alternative: Solution) -> float:
    """The same statistic where Ω is known, in a form that keeps its digits however large n is.

    With Δ = SSR_small − SSR_large, it is n·log(1 + Δ/SSR_large), or Δ/σ² if σ² is known.
    """
    extra_sum_sq = extra_sum_of_squares(
        null.all_rows(needed_by="lr_test"), alternative.all_rows(needed_by="lr_test")
    )
    if alternative.known_scale is not None:
        return extra_sum_sq / alternative.known_scale
    return alternative.nobs * math.log1p(extra_sum_sq / alternative.ls.ssr)


def _null_log_likelihood(null: Solution, alternative: Solution, is_reml: bool) -> float:
    """The smaller model's log-likelihood, in a form that can be set against the larger one's."""
    if not is_reml:
        return log_likelihood(null.ls, null.logdet, is_reml, null.known_scale)

    # REML has the term −½·log|X'Ω⁻¹X|, which depends on how the regressors are coded. The two fits
    # span the same space, so the smaller is solved again, under its own Ω, on the larger's columns.
    null_whitening = null.all_rows(needed_by="lr_test").whitening
    design = alternative.all_rows(needed_by="lr_test").design
    recoded = least_squares(design, lambda _: null_whitening)
    return log_likelihood(recoded.ls, null.logdet, is_reml, null.known_scale)


def _uses_reml(null: Solution, alternative: Solution) -> bool:
    """Whether the test is by REML and not ML. Refuses fits that do not share one of those."""
    for solution in (null, alternative):
        solution.weighting.require_variance_model(
            needed_by="lr_test", way_out="Test the terms with anova or wald_test."
        )

        is_by_moments = solution.estimation.method not in (None, "ml", "reml")
        if is_by_moments or solution.estimator is Estimator.IRLS:
            raise HetregError(
                f"{describe.estimator(solution)} does not maximise a likelihood, so it has no "
                "likelihood ratio. Fit with method='reml' or 'ml', and no loss=."
            )

    methods = {null.estimation.method, alternative.estimation.method}
    if methods == {"ml", "reml"}:
        raise HetregError("One fit is by ML and the other by REML. Give both the same method=.")
    return "reml" in methods


def _check_nested_means(null: Solution, alternative: Solution, is_reml: bool) -> None:
    check_same_sample(null, alternative, "lr_test")
    if is_reml and null.ls.rank != alternative.ls.rank:
        raise HetregError(
            "REML likelihoods with different regressors cannot be compared. Fit both with "
            "method='ml', or test the terms with anova or wald_test."
        )

    # This refuses regressors that are not nested.
    nested_coordinates(null, alternative.all_rows(needed_by="lr_test"))


def _n_extra_params(null: Solution, alternative: Solution) -> int:
    if null.n_params == alternative.n_params:
        raise HetregError(
            f"Both models have {count_of(null.n_params, 'parameter')}, so neither is a smaller "
            f"case of the other. {_USE_AIC}"
        )
    if null.n_params > alternative.n_params:
        raise HetregError(
            f"The first model has more parameters ({null.n_params} and {alternative.n_params}). "
            "Pass the smaller one first."
        )
    return alternative.n_params - null.n_params


def _check_nested_errors(null: Solution, alternative: Solution) -> None:
    nestings = {
        "variances": variance_nesting(null, alternative),
        "correlation": correlation_nesting(null, alternative),
    }
    for aspect, nesting in nestings.items():
        if nesting is Nesting.NOT_NESTED:
            raise HetregError(
                f"The models are not nested: the second cannot give the {aspect} of the first. "
                f"{_USE_AIC}"
            )
        if nesting is Nesting.UNKNOWN:
            warn(
                "unconfirmed-nesting",
                "lr_test cannot confirm that the larger model can give the smaller one's "
                f"{aspect}. If it cannot, the p-value means nothing. {_USE_AIC}",
            )


def _mention_if_on_boundary(null: Solution, alternative: Solution, df: int) -> None:
    """The χ² reference needs the null's parameters to lie inside the larger model's range."""
    structure = correlation_of(alternative.whitener)
    if structure is None:
        is_on_boundary = holds_tau2_at_zero(null, alternative)
    else:
        is_on_boundary = structure.has_on_boundary(correlation_of(null.whitener))
    if not is_on_boundary:
        return

    text = (
        "The null lies on the boundary of the larger model, so the chi-squared reference is only "
        "a guide."
    )
    if df == 1:
        text += " With 1 df, the p-value is about twice too large."
    mention("boundary-null", text)


def _mention_unmet_assumptions(small: Fit, large: Fit) -> None:
    """The test assumes normal errors, the larger fit's Ω, and a large sample."""
    null, null_covariance = unpack_fit(small)
    alternative, alternative_covariance = unpack_fit(large)

    if len(alternative.estimation.variance_params) > len(null.estimation.variance_params):
        mention_heavy_tails(alternative, "this test of the variances rejects too often")

    # Either fit's covariance may allow for dependence that the larger Ω lacks. What the smaller Ω
    # models is part of the larger one, and so is left out.
    null_dependence = replace(null_covariance.dependence, modelled=Independent())
    ignored = unmodelled_dependence(alternative, null_dependence)
    ignored += unmodelled_dependence(alternative, alternative_covariance.dependence)
    ignored = list(dict.fromkeys(ignored))
    warn_of_ignored(
        "lr_test", "the error model as right", ignored, "Its p-value cannot be trusted."
    )

    tests_regressors = alternative.ls.rank > null.ls.rank
    if not tests_regressors:
        return

    uses_residuals = alternative_covariance.is_robust or alternative_covariance.is_knapp_hartung
    if uses_residuals and not ignored:
        mention(
            "ignored-covariance",
            f"lr_test assumes the error model, and does not use {alternative_covariance.name}; "
            "anova does.",
        )

    is_exact = alternative.n_params == alternative.ls.rank  # nothing is estimated but the mean
    if not is_exact and alternative.nobs < _MIN_ROWS_PER_COEFFICIENT * alternative.ls.rank:
        mention(
            "many-coefficients",
            f"With under {_MIN_ROWS_PER_COEFFICIENT} rows for each coefficient, a likelihood ratio "
            "of the regressors rejects too often. Use anova.",
        )


def _describe_model(solution: Solution, loglik: float) -> str:
    estimation = solution.estimation
    labels = [describe.headline(solution), estimation.variance_label, estimation.correlation_label]
    model = ", ".join(label for label in labels if label)
    return f"{model}; log-likelihood {numbers.statistic(loglik)}"
