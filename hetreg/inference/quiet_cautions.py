"""The quiet cautions of a fit, and of the tests and tables made from it.

A quiet caution is printed under a table and issues no warning. Those here may cost a pass over the
rows, so they are worked out when a table or test asks, and not when the model is fitted. Each
``mention_…`` function gives its cautions to the table or test that is being made.

A *contrast* is a linear combination of the k estimated coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import Caution, carry_over, mention, muted
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.effective_df import (
    NORMAL_DF,
    too_few_df,
    too_many_restrictions,
)
from hetreg.covariance.hac import PANEL_ADVICE
from hetreg.design.dependence import TimeKernel
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.solution import Solution
from hetreg.inference.correlation_reliance import mention_reliance_on_correlation
from hetreg.inference.coverage_cautions import (
    NamedContrasts,
    mention_short_intervals,
    mention_unit_root,
    named_coefficients,
)
from hetreg.inference.model_cautions import mention_model_doubts

# HC0's variance is too small by about the factor 1 − k/n, where k counts the absorbed levels. With
# fewer rows than this for each parameter, it is short by over a tenth.
_HC0_MIN_ROWS_PER_PARAMETER = 10


def general_cautions(solution: Solution, covariance: Covariance) -> tuple[Caution, ...]:
    """The cautions of the estimator and the covariance, and the quiet ones about the whole fit.

    They leave out those about coverage, which each estimate has of its own.
    """
    with muted() as collector:
        mention_model_doubts(solution, covariance)

        # The rest are about covariances made from the residuals, which a perfect fit lacks.
        if covariance.is_robust and not solution.ls.is_perfect:
            mention_unit_root(solution, covariance)
            _mention_unsuitable_covariance(solution, covariance)
    return (*solution.cautions, *covariance.cautions, *collector.cautions)


def coefficient_cautions(solution: Solution, covariance: Covariance) -> tuple[Caution, ...]:
    """The cautions about the coverage of each coefficient's interval."""
    if covariance.is_classical and solution.estimation.n_params == 0:  # it is exact
        return ()

    with muted() as collector:
        coefficients = _not_yet_doubted(solution, covariance, named_coefficients(solution))
        mention_short_intervals(solution, covariance, coefficients)
    return collector.cautions


def mention_for_joint_wald_test(
    solution: Solution, covariance: Covariance, cautions: Sequence[Caution], matrix: Array
) -> None:
    """Mention the cautions that bear on a Wald test of several restrictions Rβ = q.

    Parameters
    ----------
    cautions
        All those of the fit.
    matrix : (n_restrictions, k)
        R.
    """
    carry_over(cautions, terms_involved(solution, matrix))
    mention_for_joint_test(covariance, len(matrix))


def mention_for_contrasts(
    solution: Solution,
    covariance: Covariance,
    cautions: Sequence[Caution],
    matrix: Array,
    names: Sequence[str] | None = None,
) -> None:
    """Mention the cautions that bear on some contrasts, each of which is tested alone.

    Parameters
    ----------
    cautions
        The fit's `general_cautions`.
    matrix : (n_contrasts, k)
        A contrast in each row.
    names
        What the table calls each contrast. None is for the one restriction of a Wald test.
    """
    terms = terms_involved(solution, matrix)
    carry_over(cautions, terms)

    if names is None:
        names = terms if len(terms) == 1 else ["this contrast"]

    # A contrast may cover well where one of its coefficients does not, and the other way round.
    contrasts = _not_yet_doubted(solution, covariance, NamedContrasts(matrix, names))
    mention_short_intervals(solution, covariance, contrasts)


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
    if covariance.correction is not None:
        advice = f"Use {covariance.correction}."
    elif dependence.has_kernel_in_time:
        advice = "Test fewer."
    else:
        advice = 'Test fewer, or use Cluster(by, "CR2").'

    mention(
        "many-restrictions",
        f"The joint test has {n_restrictions:,} restrictions on {n_units:,.0f} "
        f"{dependence.score_units}, so it rejects too often. {advice}",
    )


def terms_involved(model: FittedModel, matrix: Array) -> list[str]:
    """The names of the coefficients that have a weight in any row of `matrix`."""
    return [model.names[j] for j in np.flatnonzero(matrix.any(axis=0))]


def _not_yet_doubted(
    solution: Solution, covariance: Covariance, contrasts: NamedContrasts
) -> NamedContrasts:
    """The contrasts that involve no term which the covariance has warned of.

    Such a term rests on one row or cluster alone, and no correction would help it.
    """
    doubted = {term for caution in covariance.cautions for term in caution.terms or ()}
    is_doubted = np.array([name in doubted for name in solution.names], dtype=bool)
    involves_one = np.asarray(contrasts.matrix[:, is_doubted].any(axis=1))
    return contrasts.chosen(~involves_one)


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
    if covariance.hc_kind == "HC0" and ls.nobs < _HC0_MIN_ROWS_PER_PARAMETER * ls.rank:
        mention(
            "hc-zero-with-effects",
            "HC0 makes no allowance for the df that the effects take, so its standard errors are "
            "too small. Use HC1, HC2 or Cluster().",
        )
