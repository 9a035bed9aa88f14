"""The likelihood-ratio test of nested models, of the errors or of the mean."""

from __future__ import annotations

from dataclasses import replace

from hetreg.cautions import mention, warn
from hetreg.design.dependence import (
    Independent,
)
from hetreg.errors import HetregError, count_of
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.profile_likelihood import log_likelihood
from hetreg.estimators.solution import Estimator, Solution, least_squares
from hetreg.hypotheses.nesting import (
    check_same_rows,
    coordinates,
    correlation_is_nested,
    variance_is_nested,
)
from hetreg.inference import describe
from hetreg.inference.assumptions import mention_heavy_tails, unmodelled_dependence, warn_of_ignored
from hetreg.inference.outcome import HypothesisTest, chi2_test
from hetreg.result import Fit, solution_with_residuals, unpack_fit
from hetreg.tables import numbers
from hetreg.tables.table import cautioned

_BY_AIC = "Compare such models by AIC."


@cautioned
def lr_test(small: Fit, large: Fit) -> HypothesisTest:
    """2(ℓ_large − ℓ_small), on χ² with the difference in parameters as its df.

    Parameters
    ----------
    small, large
        Fits of the same rows and response, both by ML or both by REML, of which the first is a
        special case of the second. A fit with nothing estimated in Ω takes the other's method.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> modelled = hr.fit("y ~ x", data=df, variance="~ x", method="reml")
    >>> hr.lr_test(hr.fit("y ~ x", data=df), modelled).df
    1
    """
    inner, outer = solution_with_residuals(small), solution_with_residuals(large)
    restricted = _is_restricted(inner, outer)
    check_same_rows(inner, outer, "lr_test")
    if restricted and inner.ls.rank != outer.ls.rank:
        raise HetregError(
            "REML likelihoods with different regressors cannot be compared. Fit both with "
            "method='ml', or test the terms with anova or wald_test."
        )
    coordinates(inner, part := outer.all_rows("lr_test"))
    df = _extra_parameters(inner, outer)
    _check_errors(inner, outer)
    # REML depends on how the regressors are coded, so both fits take the larger one's columns.
    whitening = inner.all_rows("lr_test").whitening
    ls = least_squares(part.design, lambda _: whitening).ls if restricted else inner.ls
    low = log_likelihood(ls, inner.logdet, restricted)
    high = log_likelihood(outer.ls, outer.logdet, restricted)
    if high < low - 1e-6 * outer.ls.n**0.5:
        raise HetregError(
            f"The larger model has the lower likelihood ({high:.3f} against {low:.3f}): the models "
            f"are not nested, or its search did not find the maximum. {_BY_AIC}"
        )
    _mention_doubts(small, large, df)
    fits = {"Null": (inner, low), "Against": (outer, high)}
    notes = [
        f"{role}: {_model(solution)}; log-likelihood {numbers.statistic(value)}"
        for role, (solution, value) in fits.items()
    ]
    method = f"Likelihood-ratio test ({'REML' if restricted else 'ML'})"
    return chi2_test(method, max(2 * (high - low), 0.0), df, (*notes, describe.rows(outer)))


def _is_restricted(*solutions: Solution) -> bool:
    for solution in solutions:
        if solution.estimator is Estimator.IRLS or solution.estimation.method not in (
            None,
            "ml",
            "reml",
        ):
            raise HetregError(
                f"{describe.estimator(solution)} does not maximise a likelihood, so it has no "
                "likelihood ratio. Fit with method='reml' or 'ml', and no loss=."
            )
    methods = {solution.estimation.method for solution in solutions}
    if methods == {"ml", "reml"}:
        raise HetregError("One fit is by ML and the other by REML. Give both the same method=.")
    return "reml" in methods


def _extra_parameters(inner: Solution, outer: Solution) -> int:
    few, many = inner.n_params, outer.n_params
    if few == many:
        raise HetregError(
            f"Both models have {count_of(few, 'parameter')}, so neither is a smaller case of the "
            f"other. {_BY_AIC}"
        )
    if few > many:
        raise HetregError(
            f"The first model has more parameters ({few} and {many}). Pass the smaller one first."
        )
    return many - few


def _check_errors(inner: Solution, outer: Solution) -> None:
    for what, nested in (
        ("variances", variance_is_nested(inner, outer)),
        ("correlation", correlation_is_nested(inner, outer)),
    ):
        if nested is None:
            warn(
                "unconfirmed-nesting",
                f"lr_test cannot confirm that the larger model can give the smaller one's {what}. "
                f"If it cannot, the p-value means nothing. {_BY_AIC}",
            )
        elif not nested:
            raise HetregError(
                f"The models are not nested: the second cannot give the {what} of the first. "
                + _BY_AIC
            )


def _mention_doubts(small: Fit, large: Fit, df: int) -> None:
    (inner, first), (outer, second) = unpack_fit(small), unpack_fit(large)
    process = correlation_of(outer.whitener)
    if process and process.has_on_boundary(correlation_of(inner.whitener)):
        mention(
            "boundary-null",
            "The null lies on the boundary of the larger model, so the chi-squared reference is "
            "only a guide." + " With 1 df, the p-value is about twice too large." * (df == 1),
        )
    if len(outer.estimation.variance_params) > len(inner.estimation.variance_params):
        mention_heavy_tails(outer, "this test of the variances rejects too often")
    told = replace(first.dependence, modelled=Independent()), second.dependence
    lost = [name for known in told for name in unmodelled_dependence(outer, known)]
    advice = "Its p-value cannot be trusted."
    warn_of_ignored("lr_test", "the error model as right", [*dict.fromkeys(lost)], advice)
    if outer.ls.rank > inner.ls.rank:
        if second.is_robust and not lost:
            mention(
                "ignored-covariance",
                f"lr_test assumes the error model, and does not use {second.name}; anova does.",
            )
        if outer.ls.rank > outer.ls.n / 10:
            mention(
                "many-coefficients",
                "With under 10 rows for each coefficient, a likelihood ratio of the regressors "
                "rejects too often. Use anova.",
            )


def _model(solution: Solution) -> str:
    found = solution.estimation
    labels = filter(None, [found.variance_label, found.correlation_label])
    return ", ".join([describe.headline(solution), *labels])
