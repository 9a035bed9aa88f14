"""What follows from one solution under one covariance: its tests, statistics and cautions.

A *caution* is a reason to doubt a number. To *mention* one is to hand it to the table or test that
is being made, which prints it underneath.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.cautions import Caution, bearing_on, carry_over, muted
from hetreg.checks import check_alpha
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.solution import Solution
from hetreg.inference import describe, goodness
from hetreg.inference.coefficients import Estimates, coefficient_estimates, tidy_frame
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
from hetreg.inference.wald import slopes_test, wald
from hetreg.options import WaldForm


class FitStatistics(NamedTuple):
    """The columns of `Fit.glance`, in order. Most are attributes of `Fit`, which defines them."""

    estimator: str
    vcov: str
    nobs: int
    n_dropped: int
    df_model: int
    df_resid: int
    rsquared: float
    rsquared_adj: float
    rsquared_loo: float
    fvalue: float
    f_pvalue: float
    llf: float
    aic: float
    bic: float
    root_mse: float
    """√(SSR/(n − k))."""
    converged: bool
    rsquared_within: float


@dataclass(frozen=True, eq=False)
class FitInference(Caching):
    """A solution and a covariance. What is slow to work out from them is kept after first use."""

    solution: Solution
    covariance: Covariance

    # The coefficients

    @cached_property
    def coefficient_tests(self) -> Estimates:
        """The t test and the 95% interval of each column of X."""
        return coefficient_estimates(self.solution, self.covariance)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each column of X, with its t test and its interval of level 1 − α."""
        columns = coefficient_estimates(self.solution, self.covariance, alpha)
        return tidy_frame(self.solution.all_names, columns)

    def predicted_coverage(self, alpha: float) -> Array:
        """For each column of X, how often its interval of level 1 − α should hold the truth."""
        coverage = predicted_coverage(self.solution, self.covariance, None, check_alpha(alpha))
        return self.solution.ls.expand(coverage)

    def covariance_matrix(self) -> Array:
        """The covariance over all the columns of X. A collinear one has a row and column of NaN."""
        expand = self.solution.ls.expand  # it widens the last axis
        return expand(expand(self.covariance.matrix()).T)

    def wald_test(self, null: Restrictions, test: WaldForm) -> HypothesisTest:
        """The Wald test of Rβ = q. It mentions the cautions that bear on those coefficients."""
        outcome = wald(self.solution, self.covariance, null, test)

        if len(null.matrix) == 1:
            mention_for_contrasts(
                self.solution, self.covariance, self._general_cautions, null.matrix
            )
        else:
            mention_for_joint_wald_test(self.solution, self.covariance, self.cautions, null.matrix)

        is_chi2 = outcome.df_denom is None
        if is_chi2:
            mention_for_chi2(self.covariance, null.matrix)
        return outcome

    # The whole fit

    @property
    def f_test(self) -> HypothesisTest | str:
        """The Wald F test that every slope is 0, or else a note, perhaps empty, on why it fails."""
        test, _ = self._f_test_with_cautions
        return test

    @cached_property
    def _f_test_with_cautions(self) -> tuple[HypothesisTest | str, tuple[Caution, ...]]:
        with muted() as collector:
            test = slopes_test(self.solution, self.covariance)
            if isinstance(test, HypothesisTest):
                mention_for_joint_test(self.covariance, goodness.df_model(self.solution))
        return test, collector.cautions

    @property
    def f_test_cautions(self) -> tuple[Caution, ...]:
        """The cautions about that test alone."""
        _, cautions = self._f_test_with_cautions
        return cautions

    @property
    def fvalue(self) -> float:
        return self.f_test.statistic if isinstance(self.f_test, HypothesisTest) else math.nan

    @property
    def f_pvalue(self) -> float:
        return self.f_test.p_value if isinstance(self.f_test, HypothesisTest) else math.nan

    def statistics(self) -> FitStatistics:
        solution = self.solution

        # Leverage is out of reach where the absorbed effects are very large.
        rsquared_loo = math.nan
        if solution.has_leverage:
            rsquared_loo = goodness.rsquared_loo(solution, self.covariance)
        criteria = goodness.information_criteria(solution)

        return FitStatistics(
            estimator=describe.estimator(solution),
            vcov=self.covariance.label,
            nobs=solution.nobs,
            n_dropped=solution.source.row_counts.dropped,
            df_model=goodness.df_model(solution),
            df_resid=solution.ls.df_resid,
            rsquared=goodness.rsquared(solution),
            rsquared_adj=goodness.rsquared_adj(solution),
            rsquared_loo=rsquared_loo,
            fvalue=self.fvalue,
            f_pvalue=self.f_pvalue,
            llf=criteria.log_likelihood,
            aic=criteria.aic,
            bic=criteria.bic,
            root_mse=goodness.root_mse(solution),
            converged=solution.converged,
            rsquared_within=goodness.rsquared_within(solution),
        )

    # Cautions

    @cached_property
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions of the estimator and the covariance, which every table inherits."""
        return (*self._general_cautions, *coefficient_cautions(self.solution, self.covariance))

    @cached_property
    def _general_cautions(self) -> tuple[Caution, ...]:
        return general_cautions(self.solution, self.covariance)

    def cautions_with_intervals(self) -> tuple[Caution, ...]:
        """`cautions`, and any that come from working out the coefficients' 95% intervals."""
        with muted() as collector:
            # A bootstrap may have too few replicates for that level.
            if self.covariance.replicates is not None:
                coefficient_estimates(self.solution, self.covariance)
        return tuple(bearing_on(None, [*self.cautions, *collector.cautions]))

    def mention_with_f_test(self) -> None:
        """Mention the cautions for a table that shows the F test of all the slopes."""
        carry_over([*self.cautions, *self.f_test_cautions])
