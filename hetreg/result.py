"""`Fit`, the result of a regression. It computes nothing itself, and asks `hetreg.inference`.

In the docstrings, the model is y = Xβ + e with Var(e) = σ²Ω, on n rows with k parameters. To
*whiten* is to multiply by L⁻¹, for Ω = LL', which leaves independent errors of equal variance. e is
a residual and ẽ a whitened one, h is a leverage, SSR = Σẽ², and V is the covariance of β.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.call import Call, OptionChanges, VcovOf, prepare_update
from hetreg.cautions import Caution
from hetreg.covariance.choose import as_spec
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.spec import estimate_covariance
from hetreg.covariance.supplied import Supplied
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula.memory import EarlierBindings
from hetreg.inference import describe, goodness, influence, maketables_plugin
from hetreg.inference.fit_inference import FitInference
from hetreg.inference.fixed_effects import fixed_effects
from hetreg.inference.goodness import Sigma2Kind
from hetreg.inference.influence import ResidualKind
from hetreg.inference.levels import AbsorbedLevels, absorbed_levels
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

if sys.version_info >= (3, 11):
    from typing import Unpack
elif TYPE_CHECKING:
    from typing_extensions import Unpack

Vcov: TypeAlias = VcovOf["Fit"]
"""A covariance: its name, a value such as `Cluster`, a k×k matrix, or a function that gives one."""

SeveralVcovs: TypeAlias = Vcov | Sequence[Vcov | None] | Mapping[str, Vcov | None]
"""One covariance, a list of them, or a dict from headings to them. None is the fit's own."""


class FitChanges(OptionChanges, total=False):
    """The keywords of `Fit.update`: any argument of `fit` but the formula."""

    data: TableLike
    vcov: Vcov | None


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Caching):
    """A fitted regression with one covariance. `fit` makes it, and nothing changes it.

    Every method that takes `vcov` uses that covariance in place of the fit's own, with no refit.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, weights="1/x")
    >>> m.with_vcov("HC3")
    <Fit WLS: y ~ x; n = 200; HC3; Intercept 1.216, x 1.881>
    """

    _solution: Solution
    _covariance: Covariance
    _call: Call[Fit] | None = None
    """How to fit it again. It is None in a replicate of a simulation, which is never updated."""

    @property
    def formula(self) -> str:
        """The formula as it was given, or written out in full after `update`."""
        return self._solution.source.spec.formula

    # Coefficients

    @property
    def params(self) -> pd.Series:
        """β, by term. A collinear term is NaN."""
        return self._by_term(self._solution.ls.expand(self._solution.ls.params), "estimate")

    @property
    def bse(self) -> pd.Series:
        """The standard errors: the roots of the diagonal of V."""
        return self._by_term(self._solution.ls.expand(self._covariance.std_errors()), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self._by_term(self._inference.coefficient_tests.statistic.copy(), "statistic")

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of β = 0."""
        if self._solution.effects:
            hide_from_maketables("pvalues")
        return self._by_term(self._inference.coefficient_tests.p_value.copy(), "p_value")

    @property
    def draws(self) -> pd.DataFrame:
        """The reps×k coefficients of a bootstrap covariance."""
        if self._covariance.replicates is None:
            raise _NoSuchValue("Only a bootstrap has draws. Use m.with_vcov('wild').draws.")
        draws = self._solution.ls.expand(self._covariance.replicates.draws)
        return pd.DataFrame(draws, columns=self._terms)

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
        return fixed_effects(self._solution, self._levels)

    # Rows

    @property
    def resid(self) -> pd.Series:
        """The residuals e: y less the fitted values."""
        return self.residuals()

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ, plus any offset and absorbed effects."""
        return self._solution.per_row(influence.fitted, "fitted")

    @property
    def weights(self) -> pd.Series:
        """The final weights: 1 over the diagonal of Ω, times any robustness weight.

        Under `Sampling` they have a mean of 1. Under `Frequency` each is that of one copy, 1.
        """
        return self._solution.per_row(influence.weights, "weight")

    @property
    @explaining_memory
    def leverage(self) -> pd.Series:
        """The diagonal of the whitened regression's hat matrix."""
        return self._solution.per_row(influence.leverage, "leverage")

    @property
    @explaining_memory
    def scores(self) -> pd.DataFrame:
        """n×k: each whitened row of X times its whitened residual. Columns sum to zero."""
        rows = self._solution.all_rows(needed_by="scores")
        return pd.DataFrame(influence.scores(rows), rows.design.rows.index, self._terms, copy=False)

    # Counts and statistics

    @property
    def nobs(self) -> int:
        """n, the number of rows used. Under `Frequency` weights it is the sum of their counts."""
        return self._solution.nobs

    @property
    def df_resid(self) -> int:
        """n − k, where k counts any absorbed effects too."""
        return self._solution.ls.df_resid

    @property
    def df_model(self) -> int:
        """k, less the intercept and any absorbed effects."""
        return goodness.df_model(self._solution)

    @property
    def scale(self) -> float:
        """s² = SSR/(n−k), or σ² where it is known; after IRLS, the square of the robust scale."""
        return self._solution.scale

    @property
    def ssr(self) -> float:
        """The sum of squared whitened residuals."""
        return self._solution.ls.ssr

    @property
    def ess(self) -> float:
        """SST − SSR, where SST is the SSR of the intercept alone under the same Ω."""
        return goodness.explained_sum_of_squares(self._solution)

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST. Uncentred when there is no intercept."""
        return goodness.rsquared(self._solution)

    @property
    def rsquared_adj(self) -> float:
        """R², with each sum of squares divided by its degrees of freedom."""
        return goodness.rsquared_adj(self._solution)

    @property
    @explaining_memory
    def rsquared_loo(self) -> float:
        """1 − Σ(e/(1−h))²/SST, whitened. NaN if a row has leverage 1."""
        return goodness.rsquared_loo(self._solution, self._covariance)

    @property
    def rsquared_within(self) -> float:
        """1 − SSR over the SSR of the absorbed effects alone. NaN without them."""
        return goodness.rsquared_within(self._solution)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood: restricted after REML, and NaN after IRLS or `Sampling`."""
        return goodness.information_criteria(self._solution).log_likelihood

    @property
    def aic(self) -> float:
        """−2·llf + 2p, where p counts β, and whatever was estimated of σ² and Ω."""
        return goodness.information_criteria(self._solution).aic

    @property
    def bic(self) -> float:
        """−2·llf + p·log n, with n − k for n after REML."""
        return goodness.information_criteria(self._solution).bic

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
        return pd.Series(self._solution.estimation.variance_params, dtype=float)

    @property
    def correlation_params(self) -> pd.Series:
        """The parameters of the correlation structure; empty without one."""
        return pd.Series(self._solution.estimation.correlation_params, dtype=float)

    @property
    def converged(self) -> bool:
        """False if an iterative estimator stopped short."""
        return self._solution.converged

    @property
    def n_iter(self) -> int:
        """Steps taken: 0 when Ω is known, and 1 for a two-step fit."""
        return self._solution.estimation.n_iter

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

    # Other fits

    def with_vcov(self, vcov: Vcov | None) -> Fit:
        """The same solution under another covariance.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df)
        >>> m.with_vcov("HC3").params.equals(m.params)
        True
        """
        return _with_vcov(self, vcov)

    def update(self, formula: str | None = None, **changes: Unpack[FitChanges]) -> Fit:
        """Fit again, with these arguments of `fit` changed.

        Parameters
        ----------
        formula
            In it, ``.`` is the old side. Absorbed effects stay unless it has a ``|``.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).update(". ~ . + g", vcov="HC3").formula
        'y ~ x + g'
        """
        return _updated(self, formula, changes)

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
        return structure_table(self._solution, self._covariance.dependence, alpha)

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

    @explaining_memory
    def predicted_coverage(self, vcov: Vcov | None = None, alpha: float = 0.05) -> pd.Series:
        """How often each interval of level 1 − alpha should hold the truth, on this design.

        A variance that is about a² times the true one, on K degrees of freedom, gives an interval
        of ± t standard errors the coverage 2·F_K(a·t) − 1, where F_K is Student's distribution.
        `SmallSample` defines a and K for a sandwich. A classical covariance has a = 1, and after
        ML or REML, Satterthwaite's K. Where that falls short, ``vcov="kenward-roger"`` corrects it.

        The prediction takes the model for the mean as right, and the errors as normal with the
        variances of Ω. So it shows what a small sample costs, and not whether the covariance suits
        the data. It is NaN where there is none, as under multiway clusters or a bootstrap.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data().eval("treated = firm < 3")
        >>> m = hr.fit("y ~ treated", data=df, vcov=hr.Cluster("firm"))
        >>> m.predicted_coverage().round(2).tolist()
        [0.95, 0.84]
        """
        coverage = self.with_vcov(vcov)._inference.predicted_coverage(alpha)
        return self._by_term(coverage, "predicted_coverage")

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
        null = parse_restrictions(hypotheses, self._solution)
        return self.with_vcov(vcov)._inference.wald_test(null, test)

    # Predictions and residuals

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
            return self.fittedvalues
        return predict(self._solution, self._levels, newdata)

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
        covariance = self.with_vcov(vcov)._covariance
        return predict_interval(self._solution, covariance, newdata, kind, alpha, weights)

    @explaining_memory
    def residuals(self, kind: ResidualKind = "response") -> pd.Series:
        """One residual for each row.

        Parameters
        ----------
        kind
            ``"response"`` is e, ``"whitened"`` is ẽ, ``"loo"`` is e/(1−h), and ``"standardized"``
            is ẽ/(s√(1−h)). ``"studentized"`` is the last, with s taken from the other rows.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> len(hr.fit("y ~ x", data=df).residuals("studentized"))
        200
        """
        return influence.residual_series(self._solution, kind)

    def sigma2(self, kind: Sigma2Kind = "unbiased") -> float:
        """An estimate of σ².

        Parameters
        ----------
        kind
            ``"unbiased"`` is SSR/(n−k), ``"moments"`` is SSR/n, and ``"standardized"`` is the mean
            of ẽ²/(1−h).

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df)
        >>> m.sigma2("moments") < m.sigma2("unbiased")
        True
        """
        return goodness.error_variance(self._solution, kind)

    @explaining_memory
    def augment(self) -> pd.DataFrame:
        """The kept rows of the data, with each row's fit and influence.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df[["y", "x"]]).augment())[2:]
        ['fitted', 'resid', 'std_resid', 'leverage', 'cooks_distance', 'weight']
        """
        return influence.augmented_data(self._solution)

    # Display

    def __repr__(self) -> str:
        return f"<Fit {describe.one_line_summary(self._solution, self._covariance.name)}>"

    def _repr_html_(self) -> str:
        return self.coeftest().to_html()

    # Other libraries. maketables reads a plain fit as it would one of statsmodels, by that
    # library's names. It reads a fit with absorbed effects by the plug-in attributes.

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._solution.source.spec.response.label

    @property
    def cov_type(self) -> str:
        """The short name of the covariance, such as ``"HC3"``."""
        return self._covariance.name

    @cached_property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return maketables_plugin.coefficient_frame(self._inference)

    @property
    def __maketables_depvar__(self) -> str:
        return self.endog_names

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return maketables_plugin.effects_string(self._solution)

    def __maketables_stat__(self, key: str) -> object:
        attribute = maketables_plugin.FIT_ATTRIBUTES.get(key)
        return None if attribute is None else getattr(self, attribute)

    # Private

    @cached_property
    def _inference(self) -> FitInference:
        return FitInference(self._solution, self._covariance)

    @cached_property
    def _levels(self) -> AbsorbedLevels | None:
        return absorbed_levels(self._solution)

    @property
    def _terms(self) -> pd.Index:
        """A new index each time, so that naming one result's index does not name another's."""
        return pd.Index(self._solution.all_names)

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._terms, name=name, copy=False)


class _NoSuchValue(HetregError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and tab completion pass over it."""


# Making a Fit


def make_fit(
    solution: Solution,
    vcov: Vcov | None,
    dependence: Dependence,
    call: Call[Fit] | None = None,
    memory: EarlierBindings | None = None,
) -> Fit:
    """The solution under `vcov`. In an update, `memory` has the values of the old fit's names."""
    vcov_spec = as_spec(vcov)
    if vcov_spec is not None:
        return Fit(solution, estimate_covariance(vcov_spec, solution, dependence, memory), call)

    # It is a matrix, a function that needs a Fit to give one, or None, which leaves the default.
    return make_fit(solution, solution.weighting.default_vcov, dependence, call).with_vcov(vcov)


@explaining_memory
def _with_vcov(m: Fit, vcov: Vcov | None, memory: EarlierBindings | None = None) -> Fit:
    if vcov is None:
        return m

    vcov_spec = as_spec(vcov)
    if vcov_spec is None:
        vcov_spec = Supplied(vcov(m) if callable(vcov) else vcov)

    earlier = m._covariance
    covariance = estimate_covariance(vcov_spec, m._solution, earlier.dependence, memory)
    if covariance.leverage_summary is None:
        # On Dask it would cost another pass to find this again.
        covariance = replace(covariance, leverage_summary=earlier.leverage_summary)

    call = None if m._call is None else m._call.with_vcov(vcov, earlier.dependence)
    return Fit(m._solution, covariance, call)


def _updated(m: Fit, formula: str | None, changes: FitChanges) -> Fit:
    assert m._call is not None
    update = prepare_update(m._call, m._solution.source, m._covariance.dependence, formula, changes)

    new_fit = m._call.fit_function(update.arguments)
    for vcov in update.later_vcovs:
        new_fit = _with_vcov(new_fit, vcov, update.arguments.memory)
    return new_fit
