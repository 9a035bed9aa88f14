"""What follows from one solution under one covariance, worked out from its rows.

`ModelInference` says what the methods that it declares return.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from hetreg.arrays import Array
from hetreg.cautions import Caution, muted
from hetreg.checks import check_alpha
from hetreg.estimators.solution import Solution
from hetreg.inference import goodness
from hetreg.inference.fixed_effects import identified_levels
from hetreg.inference.heterogeneity import Heterogeneity, heterogeneity
from hetreg.inference.levels import AbsorbedLevels, absorbed_levels
from hetreg.inference.model_inference import ErrorModel, ModelInference, Statistic
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.predicted_coverage import predicted_coverage
from hetreg.inference.quiet_cautions import (
    coefficient_cautions,
    general_cautions,
    mention_for_chi2,
    mention_for_contrasts,
    mention_for_joint_test,
    mention_for_joint_wald_test,
)
from hetreg.inference.restrictions import Restrictions
from hetreg.inference.structure import structure_params
from hetreg.inference.structure_notes import structure_notes
from hetreg.inference.wald import slopes_test, wald
from hetreg.options import WaldForm


@dataclass(frozen=True, eq=False)
class FitInference(ModelInference):
    """A solution and a covariance. What is slow to work out from them is kept after first use."""

    model: Solution

    # The coefficients

    def predicted_coverage(self, alpha: float) -> Array:
        """For each column of X, how often its interval of level 1 − α should hold the truth."""
        coverage = predicted_coverage(self.model, self.covariance, None, check_alpha(alpha))
        return self.model.ls.expand(coverage)

    def wald_test(self, null: Restrictions, test: WaldForm) -> HypothesisTest:
        outcome = wald(self.model, self.covariance, null, test)

        if len(null.matrix) == 1:
            mention_for_contrasts(self.model, self.covariance, self._general_cautions, null.matrix)
        else:
            mention_for_joint_wald_test(self.model, self.covariance, self.cautions, null.matrix)

        is_chi2 = outcome.df_denom is None
        if is_chi2:
            mention_for_chi2(self.covariance, null.matrix)
        return outcome

    # The whole fit

    @property
    def f_test(self) -> HypothesisTest | str:
        test, _ = self._f_test_with_cautions
        return test

    @cached_property
    def _f_test_with_cautions(self) -> tuple[HypothesisTest | str, tuple[Caution, ...]]:
        with muted() as collector:
            test = slopes_test(self.model, self.covariance)
            if isinstance(test, HypothesisTest):
                mention_for_joint_test(self.covariance, self.model.df_model)
        return test, collector.cautions

    @property
    def f_test_cautions(self) -> tuple[Caution, ...]:
        _, cautions = self._f_test_with_cautions
        return cautions

    def statistic(self, name: Statistic) -> float:
        solution = self.model
        formulas: dict[Statistic, Callable[[], float]] = {
            "ssr": lambda: solution.ls.ssr,
            "ess": lambda: goodness.explained_sum_of_squares(solution),
            "rsquared": lambda: goodness.rsquared(solution),
            "rsquared_adj": lambda: goodness.rsquared_adj(solution),
            "rsquared_loo": lambda: goodness.rsquared_loo(solution, self.covariance),
            "rsquared_within": lambda: goodness.rsquared_within(solution),
            "root_mse": lambda: goodness.root_mse(solution),
            "llf": lambda: self._criteria.log_likelihood,
            "aic": lambda: self._criteria.aic,
            "bic": lambda: self._criteria.bic,
        }
        return formulas[name]()

    @cached_property
    def _criteria(self) -> goodness.InformationCriteria:
        return goodness.information_criteria(self.model)

    @property
    def heterogeneity(self) -> Heterogeneity | None:
        return heterogeneity(self.model)

    # The error model and the absorbed effects

    def error_model(self, alpha: float) -> ErrorModel:
        params = structure_params(self.model, alpha)
        return ErrorModel(params, structure_notes(self.model, self.covariance.dependence, params))

    @cached_property
    def levels(self) -> AbsorbedLevels | None:
        return absorbed_levels(self.model)

    def identified_levels(self) -> AbsorbedLevels | None:
        return None if self.levels is None else identified_levels(self.model, self.levels)

    # Cautions

    @cached_property
    def cautions(self) -> tuple[Caution, ...]:
        return (*self._general_cautions, *coefficient_cautions(self.model, self.covariance))

    @cached_property
    def _general_cautions(self) -> tuple[Caution, ...]:
        return general_cautions(self.model, self.covariance)
