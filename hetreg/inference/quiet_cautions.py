"""The quiet cautions about a robust covariance, for a fit and for the tests made from it.

A quiet caution is printed under a table and issues no warning. Those here may cost a pass over the
rows, so they are worked out when a table or test asks, and not when the model is fitted. Each
``mention_…`` function gives its cautions to the table or test that is being made.

A *contrast* is a linear combination of the k estimated coefficients. It *rests on few* rows or
clusters if so few of them carry its weight that the t quantile in use is much too small.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hetreg.arrays import Array
from hetreg.caution_codes import CautionCode
from hetreg.cautions import Caution, carry_over, mention, muted
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.covariance.effective_df import (
    NORMAL_DF,
    rests_on_few_units,
    too_few_df,
    too_many_restrictions,
)
from hetreg.covariance.hac import PANEL_ADVICE
from hetreg.design.dependence import Clustered, Dependence, Kernel, PeriodKernel, TimeKernel
from hetreg.errors import listing
from hetreg.estimators.solution import Solution
from hetreg.inference.correlation_reliance import mention_reliance_on_correlation
from hetreg.inference.model_cautions import mention_model_doubts

# HC0's variance is too small by about the factor 1 − k/n, where k counts the absorbed levels. With
# fewer rows than this for each parameter, it is short by over a tenth.
_HC0_MIN_ROWS_PER_PARAMETER = 10


def all_cautions(solution: Solution, covariance: Covariance) -> tuple[Caution, ...]:
    """Every caution of a fit: its estimator's, its covariance's, and then the quiet ones."""
    with muted() as collector:
        mention_model_doubts(solution, covariance)
        if _can_have_quiet_cautions(solution, covariance):
            _mention_coefficients_on_few(solution, covariance)
            _mention_unsuitable_covariance(solution, covariance)
    return (*solution.cautions, *covariance.cautions, *collector.cautions)


def mention_for_wald_test(
    solution: Solution, covariance: Covariance, cautions: Sequence[Caution], matrix: Array
) -> None:
    """Mention the cautions that bear on a Wald test of Rβ = q.

    Parameters
    ----------
    cautions
        All those of the fit.
    matrix : (n_restrictions, k)
        R.
    """
    terms = _terms_involved(solution, matrix)
    carry_over(cautions, terms)

    if len(matrix) > 1:
        mention_for_joint_test(covariance, len(matrix))
        return

    # The fit's cautions have judged each coefficient alone. A contrast of several is judged here,
    # unless a caution has named one of them already.
    is_unjudged = len(terms) > 1 and _terms_named_in(cautions).isdisjoint(terms)
    if is_unjudged and rests_on_few_units(solution, covariance, matrix).any():
        _mention_few_units("this contrast", covariance.dependence)


def mention_for_contrasts(
    solution: Solution, covariance: Covariance, matrix: Array, names: Sequence[str]
) -> None:
    """Mention the cautions that bear on a table of contrasts, each of which is tested alone.

    Parameters
    ----------
    matrix : (n_contrasts, k)
        A contrast in each row.
    names
        What the table calls each contrast.
    """
    # A contrast may rest on many rows where one of its coefficients rests on few. So that caution
    # is not taken from the coefficients, and is worked out below for the contrasts themselves.
    with muted() as collector:
        mention_model_doubts(solution, covariance)
        if _can_have_quiet_cautions(solution, covariance):
            _mention_unsuitable_covariance(solution, covariance)
    cautions = (*solution.cautions, *covariance.cautions, *collector.cautions)
    carry_over(cautions, _terms_involved(solution, matrix))

    if len(matrix) == 0:
        return
    is_on_few = rests_on_few_units(solution, covariance, matrix)
    if is_on_few.any():
        names_on_few = [names[i] for i in np.flatnonzero(is_on_few).tolist()]
        _mention_few_units(listing(names_on_few), covariance.dependence)


def mention_for_chi2(covariance: Covariance, matrix: Array) -> None:
    """Mention it if a restriction, a row of `matrix`, has too few df for a χ² reference."""
    df = float(covariance.dfs(matrix).min())
    if too_few_df(df, NORMAL_DF):
        mention(
            "chi-squared-few-df",
            f"The chi-squared form ignores that the covariance has only {df:.3g} df, so it rejects "
            "too often. Use test='F'.",
        )


def mention_for_joint_test(covariance: Covariance, n_restrictions: int) -> None:
    """Mention it if there are too few clusters or periods for so many restrictions at once."""
    if not too_many_restrictions(n_restrictions, covariance):
        return

    dependence = covariance.dependence
    n_units = covariance.df + 1
    advice = "Test fewer." if dependence.has_kernel_in_time else 'Test fewer, or use kind="CR2".'
    mention(
        "many-restrictions",
        f"The joint test has {n_restrictions:,} restrictions on {n_units:,.0f} "
        f"{dependence.score_units}, so it rejects too often. {advice}",
    )


def _can_have_quiet_cautions(solution: Solution, covariance: Covariance) -> bool:
    """They are about covariances made from the residuals, and a perfect fit has no residuals."""
    return covariance.is_robust and not solution.ls.is_perfect


def _terms_involved(solution: Solution, matrix: Array) -> list[str]:
    """The names of the coefficients that have a weight in any row of `matrix`."""
    return [solution.names[j] for j in np.flatnonzero(matrix.any(axis=0))]


def _terms_named_in(cautions: Sequence[Caution]) -> set[str]:
    return {term for caution in cautions for term in caution.terms or ()}


def _mention_coefficients_on_few(solution: Solution, covariance: Covariance) -> None:
    terms_on_few = names_rare_terms_first(solution, rests_on_few_units(solution, covariance, None))

    # Those that rest on one row or cluster have been named, and more df would not help them.
    already_named = _terms_named_in(covariance.cautions)
    terms = [term for term in terms_on_few if term not in already_named]
    if terms:
        _mention_few_units(listing(terms), covariance.dependence, terms)


def _mention_few_units(
    subject: str, dependence: Dependence, terms: Sequence[str] | None = None
) -> None:
    """Mention that few rows, clusters or periods carry the weight for the estimate `subject`."""
    allowed = dependence.allowed

    code: CautionCode
    if isinstance(allowed, PeriodKernel):
        code = "few-periods"
    elif isinstance(allowed, Clustered):
        code = "few-clusters"
    else:
        code = "few-rows"

    if isinstance(allowed, Kernel):
        advice = f"{allowed.name} has no correction for that."
    elif isinstance(allowed, Clustered):
        advice = 'Use Cluster(by, "CR3", df="satterthwaite").'
    else:
        advice = 'Use HC("HC3", df="satterthwaite").'

    mention(
        code,
        f"Few {dependence.score_units} carry the weight for {subject}, so the interval may be too "
        f"short and the p-value too small. {advice}",
        terms,
    )


def _mention_unsuitable_covariance(solution: Solution, covariance: Covariance) -> None:
    """Mention where the covariance does not suit the fit's correlation or absorbed effects."""
    mention_reliance_on_correlation(solution, covariance)

    dependence = covariance.dependence
    if not dependence.effects:
        return

    # Absorbed effects suggest a panel, and a kernel with no time or groups takes it for one series.
    kernel = dependence.allowed
    if isinstance(kernel, TimeKernel) and not (kernel.series.time or kernel.series.groups):
        mention(
            "panel-as-series",
            f"{kernel.name} takes the rows as one series in the order of the data. {PANEL_ADVICE}",
        )

    ls = solution.ls
    if covariance.hc_kind == "HC0" and ls.n < _HC0_MIN_ROWS_PER_PARAMETER * ls.rank:
        mention(
            "hc-zero-with-effects",
            "HC0 makes no allowance for the df that the effects take, so its standard errors are "
            "too small. Use HC1, HC2 or Cluster().",
        )
