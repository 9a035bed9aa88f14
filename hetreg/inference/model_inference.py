"""What follows from a fitted model under one covariance: its tests, statistics and cautions.

The abstract methods are those that need the rows. `FitInference` works them out, and a saved fit
has them in its file. Tables are printed from a `ModelInference`, and so are the same for both.

A *caution* is a reason to doubt a number. To *mention* one is to hand it to the table or test that
is being made, which prints it underneath.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeAlias

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.cautions import Caution, bearing_on, carry_over, muted
from hetreg.covariance.covariance import Covariance
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference import describe
from hetreg.inference.coefficients import Estimates, coefficient_estimates, tidy_frame
from hetreg.inference.heterogeneity import Heterogeneity
from hetreg.inference.levels import AbsorbedLevels
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions
from hetreg.inference.structure import StructureParam
from hetreg.options import WaldForm

Statistic: TypeAlias = Literal[
    "ssr",
    "ess",
    "rsquared",
    "rsquared_adj",
    "rsquared_loo",
    "rsquared_within",
    "root_mse",
    "llf",
    "aic",
    "bic",
]
"""A measure of the fit, which `goodness.py` defines."""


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


class ErrorModel(NamedTuple):
    """The variance model and the correlation structure, as a table shows them."""

    params: list[StructureParam]
    notes: list[str]
    """Where their standard errors come from, and why any are missing."""


@dataclass(frozen=True, eq=False)
class ModelInference(Caching, ABC):
    model: FittedModel
    covariance: Covariance

    # The coefficients

    @cached_property
    def coefficient_tests(self) -> Estimates:
        """The t test and the 95% interval of each column of X."""
        return coefficient_estimates(self.model, self.covariance)

    def tidy(self, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each column of X, with its t test and its interval of level 1 − α."""
        columns = coefficient_estimates(self.model, self.covariance, alpha)
        return tidy_frame(self.model.all_names, columns)

    def covariance_matrix(self) -> Array:
        """The covariance over all the columns of X. A collinear one has a row and column of NaN."""
        expand = self.model.ls.expand  # it widens the last axis
        return expand(expand(self.covariance.matrix()).T)

    @abstractmethod
    def wald_test(self, null: Restrictions, test: WaldForm) -> HypothesisTest:
        """The Wald test of Rβ = q. It mentions the cautions that bear on those coefficients."""

    # The whole fit

    @property
    @abstractmethod
    def f_test(self) -> HypothesisTest | str:
        """The Wald F test that every slope is 0, or else a note, perhaps empty, on why it fails."""

    @property
    def fvalue(self) -> float:
        return self.f_test.statistic if isinstance(self.f_test, HypothesisTest) else math.nan

    @property
    def f_pvalue(self) -> float:
        return self.f_test.p_value if isinstance(self.f_test, HypothesisTest) else math.nan

    @abstractmethod
    def statistic(self, name: Statistic) -> float:
        """One measure of the fit. ``"rsquared_loo"`` is refused unless the model has leverage."""

    def statistics(self) -> FitStatistics:
        model = self.model
        return FitStatistics(
            estimator=describe.estimator(model),
            vcov=self.covariance.label,
            nobs=model.nobs,
            n_dropped=model.source.row_counts.dropped,
            df_model=model.df_model,
            df_resid=model.df_resid,
            rsquared=self.statistic("rsquared"),
            rsquared_adj=self.statistic("rsquared_adj"),
            rsquared_loo=self.statistic("rsquared_loo") if model.has_leverage else math.nan,
            fvalue=self.fvalue,
            f_pvalue=self.f_pvalue,
            llf=self.statistic("llf"),
            aic=self.statistic("aic"),
            bic=self.statistic("bic"),
            root_mse=self.statistic("root_mse"),
            converged=model.converged,
            rsquared_within=self.statistic("rsquared_within"),
        )

    @property
    @abstractmethod
    def heterogeneity(self) -> Heterogeneity | None:
        """Cochran's Q. None if the scale was estimated, or the fit has no residual df."""

    # The error model and the absorbed effects

    @abstractmethod
    def error_model(self, alpha: float) -> ErrorModel:
        """Ω's parameters, with intervals of level 1 − α. It mentions any cautions about those."""

    @property
    @abstractmethod
    def levels(self) -> AbsorbedLevels | None:
        """The absorbed effects, for predictions. None if there are none."""

    @abstractmethod
    def identified_levels(self) -> AbsorbedLevels | None:
        """The same, with the values that `fixed_effects.py` picks among those that fit alike."""

    # Cautions

    @property
    @abstractmethod
    def cautions(self) -> tuple[Caution, ...]:
        """The cautions of the estimator and the covariance, which every table inherits."""

    @property
    @abstractmethod
    def f_test_cautions(self) -> tuple[Caution, ...]:
        """The cautions about the F test of all the slopes alone."""

    def doubt_contrasts(self) -> None:
        """Raise any caution that bears on combinations of the coefficients, and on none alone."""
        return  # a fit with its rows judges each contrast for itself

    def cautions_with_intervals(self) -> tuple[Caution, ...]:
        """`cautions`, and any that come from working out the coefficients' 95% intervals."""
        with muted() as collector:
            # A bootstrap may have too few replicates for that level.
            if self.covariance.replicates is not None:
                coefficient_estimates(self.model, self.covariance)
        return tuple(bearing_on(None, [*self.cautions, *collector.cautions]))

    def mention_with_f_test(self) -> None:
        """Mention the cautions for a table that shows the F test of all the slopes."""
        carry_over([*self.cautions, *self.f_test_cautions])
