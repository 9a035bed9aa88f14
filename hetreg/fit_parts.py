"""How the tests, tables and plots that take a Fit get at its parts.

No other module outside result.py reads a Fit's private attributes.
"""

from __future__ import annotations

from hetreg.cautions import Caution, carry_over
from hetreg.checks import short_repr
from hetreg.covariance.covariance import Covariance
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions
from hetreg.options import WaldForm
from hetreg.result import Fit, Vcov


def unpack_fit(m: object, vcov: Vcov | None = None) -> tuple[Solution, Covariance]:
    """The solution of a user's argument `m`, and its covariance: `vcov`, or else its own."""
    if not isinstance(m, Fit):
        raise HetregError(f"Expected the result of hetreg.fit(); got {short_repr(m)}.")
    return m._solution, m.with_vcov(vcov)._covariance


def solution_with_residuals(m: object) -> Solution:
    """The solution, for a test, study or plot of its residuals. A perfect fit is refused.

    Whatever is being made inherits the cautions of the estimator.
    """
    solution, _ = unpack_fit(m)
    carry_over(solution.cautions)
    if solution.ls.is_perfect:
        raise HetregError(
            "The fit is perfect, so its residuals are rounding error and show nothing."
        )
    return solution


def cautions_of(m: Fit) -> tuple[Caution, ...]:
    """The cautions of the estimator and the covariance, which every table inherits."""
    return m._inference.cautions


def mention_with_f_test(m: Fit) -> None:
    """Mention the cautions for a table that shows the F test of all the slopes."""
    m._inference.mention_with_f_test()


def wald_with_cautions(m: Fit, null: Restrictions, test: WaldForm) -> HypothesisTest:
    """The Wald test of Rβ = q. It mentions the cautions that bear on those coefficients."""
    return m._inference.wald_test(null, test)
