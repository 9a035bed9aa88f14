"""Cochran's Q: whether the residuals vary more than known variances allow.

Where Var(e) = sΩ is known in full, the residuals e of generalised least squares give

    Q = e'Ω⁻¹e / s,

which is χ²(n − k) for normal errors (Cochran 1954). For weights w it is Σw·e²/s. Physicists call
Q/(n − k) the reduced chi-squared. After `AdditiveVariance`, Q is that of τ² = 0, where w = 1/v.
"""

from __future__ import annotations

from typing import NamedTuple

from scipy.special import chdtrc

from hetreg.cautions import mention
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.additive import equal_effects_fit, has_additive_variance
from hetreg.estimators.solution import Solution
from hetreg.tables import headings, numbers
from hetreg.tables.names import Heading, Phrase

# The user has said that the variances are known, so it takes strong evidence to contradict them.
_CAUTION_LEVEL = 0.01


class Heterogeneity(NamedTuple):
    q: float
    df: int
    """n − k, which is at least 1."""

    @property
    def p_value(self) -> float:
        return float(chdtrc(self.df, self.q))

    @property
    def i_squared(self) -> float:
        """(Q − df)/Q, or 0 if that is negative (Higgins and Thompson 2002)."""
        return 1 - self.df / max(self.q, self.df)


def heterogeneity(solution: Solution) -> Heterogeneity | None:
    """Q and its df. None if the scale was estimated, or the fit has no residual df."""
    if solution.known_scale is None or solution.df_resid == 0:
        return None

    ls = equal_effects_fit(solution).ls if has_additive_variance(solution) else solution.ls
    ssr = 0.0 if ls.is_perfect else ls.ssr
    return Heterogeneity(ssr / solution.known_scale, solution.df_resid)


def heterogeneity_lines(test: Heterogeneity | None) -> list[str]:
    """The line of a summary that gives Q, Q/(n − k) and p, if the fit has a Q."""
    if test is None:
        return []

    ratio = Phrase.of(Heading("Q/df"), f" = {numbers.number(test.q / test.df)}")
    return [Phrase.of("Heterogeneity: ", _q_clause(test), ", ", ratio)]


def mention_heterogeneity(solution: Solution, covariance: Covariance) -> None:
    """Mention it if the residuals deny the ``scale=`` that the user gave.

    A sandwich or a bootstrap does not use the scale. Under one, the caution bears on no
    coefficient, so the fit keeps it and its tests and margins do not.
    """
    if has_additive_variance(solution):  # its τ² takes up any excess
        return

    test = heterogeneity(solution)
    if test is None or test.p_value >= _CAUTION_LEVEL:
        return

    if covariance.is_classical:
        harm = "the standard errors are too small"
        terms = None
    else:
        harm = "the likelihood, scaled residuals and prediction intervals are wrong"
        terms = ()

    mention(
        "excess-heterogeneity",
        f"The residuals vary more than the known variances allow ({_q_clause(test)}), so {harm}. "
        "To add a variance between rows to known variances v, use variance=AdditiveVariance('v') "
        "alone. To multiply them by a factor, leave out scale=.",
        terms,
    )


def _q_clause(test: Heterogeneity) -> str:
    q = Phrase.of(Heading("Q"), f" = {numbers.number(test.q)} on {test.df:,} df")
    return Phrase.of(q, ", ", headings.P_VALUE, numbers.p_relation(test.p_value))
