"""The test that known variances account for the residuals. `inference/heterogeneity.py` has Q."""

from __future__ import annotations

from hetreg.cautions import carry_over
from hetreg.errors import HetregError
from hetreg.estimators.additive import has_additive_variance
from hetreg.fit_parts import unpack_fit
from hetreg.inference import describe
from hetreg.inference.assumptions import unmodelled_dependence, warn_of_ignored
from hetreg.inference.heterogeneity import heterogeneity
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest
from hetreg.result import Fit
from hetreg.tables.numbers import number
from hetreg.tables.table import cautioned


@cautioned
def heterogeneity_test(m: Fit) -> HypothesisTest:
    """Cochran's (1954) Q = Σw·e²/s, on χ²(n − k): are the known variances large enough?

    Its notes give Q/(n − k), the reduced chi-squared, and Higgins and Thompson's (2002)
    I² = (Q − (n − k))/Q, the share of the residual variance that is beyond the known one. That I²
    is from Q alone. R's metafor takes it from the estimate of τ², and agrees only after
    DerSimonian–Laird or a fit with no τ².

    Parameters
    ----------
    m
        A fit with ``scale=s``, or with an `AdditiveVariance`. The second is tested at τ² = 0, by
        the residuals of a fit with the weights w = 1/v.

    Examples
    --------
    >>> import hetreg as hr
    >>> studies = {"effect": [0.1, 0.9, 0.4, -0.2, 0.6], "se": [0.2, 0.3, 0.1, 0.2, 0.25]}
    >>> test = hr.heterogeneity_test(hr.fit("effect ~ 1", data=studies, weights="1/se^2", scale=1))
    >>> round(test.statistic, 2), test.df
    (13.6, 4)
    """
    solution, covariance = unpack_fit(m)
    carry_over(solution.cautions)

    solution.weighting.require_variance_model(
        needed_by="heterogeneity_test", way_out="It needs known variances, given with scale=."
    )
    if solution.known_scale is None:
        raise HetregError(
            "heterogeneity_test needs known variances, and this fit estimated its scale. Fit with "
            "weights='1/se^2', scale=1, or with variance=AdditiveVariance('se^2'). To test whether "
            "the variances differ from row to row, use breusch_pagan."
        )

    test = heterogeneity(solution)
    if test is None:
        raise HetregError(
            "heterogeneity_test needs more rows than coefficients, and this fit has "
            f"{solution.nobs:,} of each. Use fewer terms."
        )

    ignored = unmodelled_dependence(solution, covariance.dependence)
    warn_of_ignored(
        "heterogeneity_test", "the error model as right", ignored, "Its p-value cannot be trusted."
    )

    notes: list[str] = [
        f"Q/df = {number(test.q / test.df)}; I-squared = (Q - df)/Q = {test.i_squared:.1%}"
    ]
    if has_additive_variance(solution):
        notes.append("Both are at tau2 = 0, and do not depend on its estimate")
    notes += describe.fit_notes(solution)

    method = "Cochran's Q test of heterogeneity"
    result = HypothesisTest(
        method, test.q, test.p_value, test.df, statistic_name="Q", notes=tuple(notes)
    )
    return with_names_of(result, solution)
