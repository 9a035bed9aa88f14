"""What a `Fit` and a `SavedFit` share, which is all that needs no rows.

It computes nothing itself, and asks `hetreg.inference`.

In the docstrings, the model is y = Xβ + e with Var(e) = σ²Ω, on n rows with k parameters. To
*whiten* is to multiply by L⁻¹, for Ω = LL', which leaves independent errors of equal variance. e is
a residual and ẽ a whitened one, h is a leverage, SSR = Σẽ², and V is the covariance of β.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, TypeAlias

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.call import VcovOf
from hetreg.cautions import Caution
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference import describe, maketables_plugin
from hetreg.inference.fixed_effects import fixed_effects
from hetreg.inference.model_inference import ModelInference
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.prediction import predict
from hetreg.inference.prediction_interval import IntervalKind, predict_interval
from hetreg.inference.restrictions import parse_restrictions
from hetreg.inference.structure_table import structure_table
from hetreg.inference.summary import coefficient_table, summary_table
from hetreg.internals.of_maketables import hide_from_maketables
from hetreg.limits import explaining_memory
from hetreg.options import Hypotheses, PerRow, TableLike, WaldForm
from hetreg.tables.table import Table, cautioned

Vcov: TypeAlias = VcovOf[Any]
"""A covariance. If it is a function, that takes a `Fit`, which this file cannot import."""


class BaseFit(Caching, ABC):
    """A fitted regression under one covariance, with or without its rows."""

    @property
    def formula(self) -> str:
        """The formula as it was given, or written out in full after `update`."""
        return self._model.source.spec.formula

    # Coefficients

    @property
    def params(self) -> pd.Series:
        """β, by term. A collinear term is NaN."""
        return self._by_term(self._model.ls.expand(self._model.ls.params), "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors: the roots of the diagonal of V."""
        return self._by_term(
            self._model.ls.expand(self._inference.covariance.std_errors()), "std_error"
        )

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._by_term(self._inference.coefficient_tests.statistic.copy(), "statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of β = 0."""
        if self._model.effects:
            hide_from_maketables("pvalues")
        return self._by_term(self._inference.coefficient_tests.p_value.copy(), "p_value")

    @property
    @explaining_memory
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect, by level. Later ones start at 0 in each connected set.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> float(hr.fit("y ~ x | firm + g", data=df).fixed_effects["g"]["a"])
        0.0
        """
        return fixed_effects(self._inference.identified_levels())

    # Counts and statistics

    @property
    def nobs(self) -> int:
        """n, the number of rows used. Under `Frequency` weights it is the sum of their counts."""
        return self._model.nobs

    @property
    def df_resid(self) -> int:
        """n − k, where k counts any absorbed effects too."""
        return self._model.df_resid

    @property
    def df_model(self) -> int:
        """k, less the intercept and any absorbed effects."""
        return self._model.df_model

    @property
    def scale(self) -> float:
        """s² = SSR/(n−k), or σ² where it is known; after IRLS, the square of the robust scale."""
        return self._model.scale

    @property
    def ssr(self) -> float:
        """The sum of squared whitened residuals."""
        return self._inference.statistic("ssr")

    @property
    def ess(self) -> float:
        """SST − SSR, where SST is the SSR of the intercept alone under the same Ω."""
        return self._inference.statistic("ess")

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST. Uncentred when there is no intercept."""
        return self._inference.statistic("rsquared")

    @property
    def rsquared_adj(self) -> float:
        """R², with each sum of squares divided by its degrees of freedom."""
        return self._inference.statistic("rsquared_adj")

    @property
    @explaining_memory
    def rsquared_loo(self) -> float:
        """1 − Σ(e/(1−h))²/SST, whitened. NaN if a row has leverage 1."""
        return self._inference.statistic("rsquared_loo")

    @property
    def rsquared_within(self) -> float:
        """1 − SSR over the SSR of the absorbed effects alone. NaN without them."""
        return self._inference.statistic("rsquared_within")

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood: restricted after REML, and NaN after IRLS or `Sampling`."""
        return self._inference.statistic("llf")

    @property
    def aic(self) -> float:
        """−2·llf + 2p, where p counts β, and whatever was estimated of σ² and Ω."""
        return self._inference.statistic("aic")

    @property
    def bic(self) -> float:
        """−2·llf + p·log n, with n − k for n after REML."""
        return self._inference.statistic("bic")

    @property
    def fvalue(self) -> float:
        """The Wald F of all slopes under the fit's covariance; NaN if that lacks the rank."""
        return self._inference.fvalue

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return self._inference.f_pvalue

    # Estimated structure

    @property
    def variance_params(self) -> pd.Series:
        """The parameters of the variance model; empty without one."""
        return pd.Series(self._model.estimation.variance_params, dtype=float)

    @property
    def correlation_params(self) -> pd.Series:
        """The parameters of the correlation structure; empty without one."""
        return pd.Series(self._model.estimation.correlation_params, dtype=float)

    @property
    def converged(self) -> bool:
        """False if an iterative estimator stopped short."""
        return self._model.converged

    @property
    def n_iter(self) -> int:
        """Steps taken: 0 when Ω is known, and 1 for a two-step fit."""
        return self._model.estimation.n_iter

    @property
    @explaining_memory
    def cautions(self) -> tuple[Caution, ...]:
        """Reasons to doubt this fit under this covariance, which its tables print too.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df, vcov="HC3").cautions
        ()
        >>> hr.fit("y ~ I(firm < 2)", data=df, vcov=hr.Cluster("firm")).cautions[0][:49]
        'The 95% interval for I(firm < 2) covers about 70%'
        """
        return self._inference.cautions_with_intervals()

    @abstractmethod
    def with_vcov(self, vcov: Vcov | None) -> BaseFit: ...

    # Tables and tests

    @cautioned
    def summary(self, vcov: Vcov | None = None, alpha: float = 0.05, digits: int = 4) -> Table:
        """The coefficients and the error model with their intervals, and the fit's statistics.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> str(hr.fit("y ~ x", data=df).summary(vcov="HC3")).splitlines()[:2]
        ['OLS: y ~ x', 'Covariance: HC3']
        """
        return summary_table(self.with_vcov(vcov)._inference, alpha, digits)

    @cautioned
    def structure_table(self, alpha: float = 0.05) -> Table:
        """The parameters of the variance model and the correlation, with intervals.

        After ML or REML, their covariance is the inverse of the observed information.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df, variance="~ x", method="reml").structure_table().tidy())
        ['part', 'term', 'estimate', 'std_error', 'conf_low', 'conf_high']
        """
        return structure_table(self._inference, alpha)

    @cautioned
    def coeftest(self, vcov: Vcov | None = None, digits: int = 4) -> Table:
        """The compact table: estimate, standard error, t, p and stars.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).coeftest(vcov="HC1").tidy()["term"].tolist()
        ['Intercept', 'x']
        """
        return coefficient_table(self.with_vcov(vcov)._inference, digits)

    @explaining_memory
    def tidy(self, vcov: Vcov | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """A DataFrame with one row for each term: its estimate, t test and interval.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df).tidy())
        ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high', 'df']
        """
        return self.with_vcov(vcov)._inference.tidy(alpha)

    @explaining_memory
    def glance(self, vcov: Vcov | None = None) -> pd.DataFrame:
        """A DataFrame with one row, of the statistics of the whole fit.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).glance()[["estimator", "vcov", "nobs"]].values.tolist()
        [['OLS', 'classical', 200]]
        """
        statistics = self.with_vcov(vcov)._inference.statistics()
        return pd.DataFrame([statistics._asdict()])

    def cov_params(self, vcov: Vcov | None = None) -> pd.DataFrame:
        """V, the k×k covariance of the coefficients. A collinear term is NaN.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).cov_params(vcov="HC0").shape
        (2, 2)
        """
        matrix = self.with_vcov(vcov)._inference.covariance_matrix()
        return pd.DataFrame(matrix, index=self._terms, columns=self._terms)

    def conf_int(self, alpha: float = 0.05, vcov: Vcov | None = None) -> pd.DataFrame:
        """Intervals of level 1 − alpha, by term.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df).conf_int(alpha=0.1))
        ['conf_low', 'conf_high']
        """
        tidy = self.tidy(vcov, alpha)
        return tidy[["conf_low", "conf_high"]].set_axis(self._terms)

    @cautioned
    def wald_test(
        self, hypotheses: Hypotheses, test: WaldForm = "F", vcov: Vcov | None = None
    ) -> HypothesisTest:
        """Test Rβ = q by (Rb − q)'(R V R')⁻¹(Rb − q).

        Parameters
        ----------
        hypotheses
            A string such as ``"x1 = 2*x2"``, a list of them, a dict from terms to values, a matrix
            R, or a pair ``(R, q)``. A term's name alone, such as a factor's, tests all its columns.
            A compiled regular expression tests each coefficient in whose name it is found.
        test
            ``"F"`` or ``"chi2"``.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).wald_test(["Intercept = 1", "x = 2"], vcov="HC3").df
        2
        """
        null = parse_restrictions(hypotheses, self._model)
        return with_names_of(self.with_vcov(vcov)._inference.wald_test(null, test), self._model)

    # Predictions

    @explaining_memory
    def predict(self, newdata: TableLike | None = None) -> pd.Series:
        """ŷ for each new row, or NaN where an input is missing. By default, the fitted values.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).predict({"x": [1, None]}).isna().tolist()
        [False, True]
        """
        if newdata is None:
            return self._fitted_values()
        return predict(self._model, self._inference.levels, newdata)

    @explaining_memory
    def predict_interval(
        self,
        newdata: TableLike,
        kind: IntervalKind = "confidence",
        alpha: float = 0.05,
        weights: PerRow | float | None = None,
        vcov: Vcov | None = None,
    ) -> pd.DataFrame:
        """Intervals for the mean at a new row x, or for a new response there.

        The variance behind the first is x'Vx. Behind the second it is x'Vx + s²/w, for the row's
        weight w.

        Parameters
        ----------
        kind
            ``"confidence"`` or ``"prediction"``. ``std_error`` is the one behind the interval.
        weights
            The new rows' weights. Needed for a prediction interval after `omega`, or after
            weights that were not an expression over columns. Where the fit's own weights read the
            response, as in ``"1/y^2"``, the fitted value stands for it. After `Frequency` weights
            they are precisions too, and 1 by default.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df, variance="~ x")
        >>> list(m.predict_interval({"x": [2, 9]}, kind="prediction"))
        ['fit', 'std_error', 'lower', 'upper']
        """
        inference = self.with_vcov(vcov)._inference
        intervals = predict_interval(
            self._model, inference.covariance, newdata, kind, alpha, weights
        )

        inference.doubt_contrasts()
        return intervals

    # Display

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {describe.one_line_summary(self._model, self.cov_type)}>"

    def _repr_html_(self) -> str:
        return self.coeftest().to_html()

    # Other libraries. maketables reads a plain fit as it would one of statsmodels, by that
    # library's names. It reads a fit with absorbed effects by the plug-in attributes.

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._model.source.spec.response.label

    @property
    def cov_type(self) -> str:
        """The short name of the covariance, such as ``"HC3"``."""
        return self._inference.covariance.name

    @cached_property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables_plugin.coefficient_frame(self._inference)

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return maketables_plugin.effects_string(self._model)

    def __maketables_stat__(self, key: str) -> object:
        attribute = maketables_plugin.FIT_ATTRIBUTES.get(key)
        return None if attribute is None else getattr(self, attribute)

    # Private

    @property
    @abstractmethod
    def _inference(self) -> ModelInference: ...

    @property
    def _model(self) -> FittedModel:
        return self._inference.model

    @abstractmethod
    def _fitted_values(self) -> pd.Series: ...

    @property
    def _terms(self) -> pd.Index:
        """A new index each time, so that naming one result's index does not name another's."""
        return pd.Index(self._model.all_names)

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._terms, name=name, copy=False)


class NoSuchValue(HetregError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and tab completion pass over it."""
