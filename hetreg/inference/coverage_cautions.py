"""The quiet cautions that an interval covers too seldom, or is too long to mean anything.

Where an interval's coverage can be predicted, the caution gives the figure. Elsewhere, as under
multiway clusters or a bootstrap, the rules of thumb in `covariance/effective_df.py` stand in.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.caution_codes import CautionCode
from hetreg.cautions import carry_over, mention
from hetreg.covariance.cluster import MULTIWAY_ADVICE
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first, term_sizes
from hetreg.covariance.effective_df import rests_on_few_units
from hetreg.covariance.kenward_roger import kenward_roger_advice
from hetreg.design.dependence import Clustered, Kernel, PeriodKernel
from hetreg.errors import listing, shorten
from hetreg.estimators.solution import Solution
from hetreg.inference.harm import MIN_COVERAGE
from hetreg.inference.predicted_coverage import coverage_for_cautions

# A caution gives the figures of at most so many estimates, and counts the rest.
_MAX_FIGURES = 4

# Up to so many estimates are judged however long that takes, and the rest if there is time.
_MAX_ESSENTIAL = 12


class NamedContrasts(NamedTuple):
    """Estimates that are each tested alone. Those that matter most come first."""

    matrix: Array
    """(q, k)."""
    names: Sequence[str]
    are_coefficients: bool = False
    """Whether the names are those of terms, so that other tables can inherit their cautions."""

    def chosen(self, is_chosen: Mask) -> NamedContrasts:
        names = [self.names[i] for i in np.flatnonzero(is_chosen).tolist()]
        return NamedContrasts(self.matrix[is_chosen], names, self.are_coefficients)

    @property
    def terms(self) -> Sequence[str] | None:
        return self.names if self.are_coefficients else None

    @property
    def n_essential(self) -> int:
        """How many of the first ones must be judged. The dummies of a large factor need not be."""
        sizes = term_sizes(self.names).values()
        return min(sum(size <= _MAX_ESSENTIAL for size in sizes), _MAX_ESSENTIAL)


def named_coefficients(solution: Solution) -> NamedContrasts:
    """Every coefficient, with a factor's many dummies after the other terms."""
    k = solution.ls.k
    names = names_rare_terms_first(solution, np.ones(k, dtype=bool))
    position = {name: j for j, name in enumerate(solution.names)}
    return NamedContrasts(np.eye(k)[[position[name] for name in names]], names, True)


def mention_short_intervals(
    solution: Solution, covariance: Covariance, contrasts: NamedContrasts
) -> None:
    """Mention those of the contrasts whose 95% intervals cannot be taken at their word."""
    if solution.ls.is_perfect:
        return

    contrasts = _with_intervals(covariance, contrasts)
    if not contrasts.names:
        return
    _mention_collapsed_df(covariance, contrasts)

    coverage = coverage_for_cautions(solution, covariance, contrasts.matrix, contrasts.n_essential)
    is_low = coverage < MIN_COVERAGE
    if is_low.any():
        _mention_low_coverage(solution, covariance, contrasts.chosen(is_low), coverage[is_low])

    is_unknown = np.isnan(coverage)
    if is_unknown.any():
        _apply_rules_of_thumb(solution, covariance, contrasts.chosen(is_unknown))
        _mention_unchecked(covariance, contrasts.chosen(is_unknown))


def _with_intervals(covariance: Covariance, contrasts: NamedContrasts) -> NamedContrasts:
    """Those whose standard error is neither NaN nor 0."""
    directions, lengths = covariance.directions(contrasts.matrix)
    return contrasts.chosen((lengths > 0) & ~covariance.is_unidentified(directions))


def _mention_low_coverage(
    solution: Solution, covariance: Covariance, low: NamedContrasts, coverage: Array
) -> None:
    shown = [shorten(name) for name in low.names[:_MAX_FIGURES]]
    clauses = [f"The 95% interval for {shown[0]} covers about {coverage[0]:.0%}"]
    clauses += [
        f"for {name} {share:.0%}" for name, share in zip(shown[1:], coverage[1:], strict=False)
    ]

    if n_more := len(coverage) - len(shown):
        clauses.append(f"for {n_more:,} more as little as {coverage[len(shown) :].min():.0%}")
    if len(clauses) > 1:
        clauses[-1] = f"and {clauses[-1]}"

    if covariance.is_classical:
        advice = f"Use {kenward_roger_advice(solution)}."
    else:
        advice = f"Use {covariance.correction}."
    mention("low-coverage", f"{', '.join(clauses)}. {advice}", low.terms)


def _mention_unchecked(covariance: Covariance, unchecked: NamedContrasts) -> None:
    """Silence must not pass for a good coverage, where there was only no time to work it out."""
    if covariance.correction is not None:
        mention(
            "unchecked-coverage",
            f"The coverage of {listing(unchecked.names, _MAX_FIGURES)} was not checked, to save "
            f"time. If it matters, use {covariance.correction}.",
            unchecked.terms,
        )


def _mention_collapsed_df(covariance: Covariance, contrasts: NamedContrasts) -> None:
    """Under 1 df, the t quantile grows without bound. A sandwich's K is never so low."""
    if covariance.is_robust or covariance.contrast_df is None:
        return

    dfs = covariance.dfs(contrasts.matrix)
    collapsed = contrasts.chosen(dfs < 1)
    if collapsed.names:
        mention(
            "collapsed-df",
            f"The Satterthwaite df of {listing(collapsed.names)} are under 1. The data say almost "
            "nothing of the variance, so the interval and the p-value mean little. Use a simpler "
            "error model, or for a persistent series, diff().",
            collapsed.terms,
        )


def _apply_rules_of_thumb(
    solution: Solution, covariance: Covariance, contrasts: NamedContrasts
) -> None:
    if covariance.long_bandwidth is not None:
        carry_over([covariance.long_bandwidth])

    on_few = contrasts.chosen(rests_on_few_units(solution, covariance, contrasts.matrix))
    if not on_few.names:
        return

    allowed = covariance.dependence.allowed
    code: CautionCode
    if isinstance(allowed, PeriodKernel):
        code = "few-periods"
    elif isinstance(allowed, Clustered):
        code = "few-clusters"
    else:
        code = "few-rows"

    mention(
        code,
        f"Few {covariance.dependence.score_units} carry the weight for {listing(on_few.names)}, so "
        "the interval may be too short and the p-value too small. "
        f"{_advice_for_few_units(covariance)}",
        on_few.terms,
    )


def _advice_for_few_units(covariance: Covariance) -> str:
    if covariance.correction is not None:
        return f"Use {covariance.correction}."
    if covariance.moments is not None:
        return "This fit is too large for SmallSample to correct that."

    allowed = covariance.dependence.allowed
    if isinstance(allowed, Kernel):  # a prewhitened HAC
        return "Use SmallSample(HAC())."
    if not isinstance(allowed, Clustered):
        return 'Use HC("HC3", df="satterthwaite").'
    if len(allowed.ways) > 1:
        return MULTIWAY_ADVICE
    return 'Use Cluster(by, "CR3", df="satterthwaite").'


def mention_unit_root(solution: Solution, covariance: Covariance) -> None:
    """Mention it if a covariance for series is asked to allow for errors like a random walk's."""
    if covariance.series is None:
        return

    is_near = covariance.series.is_near_unit_root()
    if is_near.any():
        terms = None if is_near.all() else names_rare_terms_first(solution, is_near)
        subject = "The residuals are" if terms is None else f"The scores of {listing(terms)} are"

        advice = "Take diff() of both sides"
        can_model_it = not (solution.effects or solution.m_estimate or solution.decorrelation)
        if can_model_it:
            advice += ", or fit with correlation=AR1()"

        mention(
            "near-unit-root",
            f"{subject} almost as persistent as a random walk, and then no covariance reaches 95%, "
            f"even corrected. {advice}.",
            terms,
        )
