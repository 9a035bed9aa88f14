"""How the tests, tables and plots that take a Fit get at its parts.

No other module outside result.py reads a Fit's private attributes.
"""

from __future__ import annotations

from hetreg.base_fit import BaseFit
from hetreg.cautions import Caution, carry_over
from hetreg.checks import short_repr
from hetreg.covariance.covariance import Covariance
from hetreg.errors import HetregError, needs_rows
from hetreg.estimators.solution import Solution
from hetreg.inference.model_inference import ModelInference
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions
from hetreg.options import WaldForm
from hetreg.result import Fit, Vcov
from hetreg.saved_fit import SavedFit


def unpack_fit(m: object, vcov: Vcov | None = None) -> tuple[Solution, Covariance]:
    """The solution of a user's argument `m`, and its covariance: `vcov`, or else its own."""
    if isinstance(m, SavedFit):
        raise HetregError(needs_rows("This"))
    if not isinstance(m, Fit):
        raise _not_a_fit_error(m)
    return m._solution, m.with_vcov(vcov)._covariance


def inference_of(m: object) -> ModelInference:
    """The model and the covariance of a user's argument `m`, for what a SavedFit may do too."""
    if not isinstance(m, BaseFit):
        raise _not_a_fit_error(m)
    return m._inference


def _not_a_fit_error(m: object) -> HetregError:
    return HetregError(f"Expected the result of hetreg.fit(); got {short_repr(m)}.")


def solution_with_residuals(m: object) -> Solution:
    """The solution, for a test, study or plot of its residuals. A perfect fit is refused.

    Whatever is being made inherits the cautions of the estimator.
    """
    solution, _ = unpack_fit(m)
    carry_over(solution.cautions)
    if solution.df_resid == 0:
        raise HetregError(
            "The fit has as many parameters as rows, so it has no residuals to show anything. Use "
            "more rows, or fewer terms."
        )
    if solution.ls.is_perfect:
        raise HetregError(
            "The fit is perfect, so its residuals are rounding error and show nothing."
        )
    return solution


def solution_with_scale(m: object) -> Solution:
    """As `solution_with_residuals`, for what needs only σ². A fit that knows it may be perfect."""
    solution, _ = unpack_fit(m)
    if solution.known_scale is None:
        return solution_with_residuals(m)

    carry_over(solution.cautions)
    return solution


def solution_to_diagnose(
    m: object, test_name: str, *, sampling_way_out: str, allows_counts: bool = False
) -> Solution:
    """As `solution_with_residuals`, for a test that the whitened errors are alike and independent.

    Sampling weights whiten nothing, and are refused. So are Frequency weights, unless the test
    counts each row as often as its weight says.
    """
    solution = solution_with_residuals(m)
    solution.weighting.require_variance_model(needed_by=test_name, way_out=sampling_way_out)
    if not allows_counts:
        solution.weighting.require_single_rows(needed_by=test_name)
    return solution


def cautions_of(m: BaseFit) -> tuple[Caution, ...]:
    """The cautions of the estimator and the covariance, which every table inherits."""
    return m._inference.cautions


def f_test_cautions(m: BaseFit) -> tuple[Caution, ...]:
    """The cautions about the F test of all the slopes, apart from the fit's own."""
    return m._inference.f_test_cautions


def mention_with_f_test(m: Fit) -> None:
    """Mention the cautions for a table that shows the F test of all the slopes."""
    m._inference.mention_with_f_test()


def wald_with_cautions(m: Fit, null: Restrictions, test: WaldForm) -> HypothesisTest:
    """The Wald test of Rβ = q. It mentions the cautions that bear on those coefficients."""
    return m._inference.wald_test(null, test)
