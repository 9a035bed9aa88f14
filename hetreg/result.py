"""The result of a fit. It holds no statistics of its own, and asks the packages below it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any, TypeAlias

import pandas as pd

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.call import Call, again
from hetreg.cautions import Caution, bearing_on, carry_over, muted, warn
from hetreg.checks import check_choice, short_repr
from hetreg.covariance.choose import as_spec
from hetreg.covariance.classical import Supplied
from hetreg.covariance.core import Covariance, CovarianceSpec, estimate_covariance
from hetreg.data.dataset import is_dask
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.memory import Memory
from hetreg.inference import describe, goodness, influence, prediction
from hetreg.inference.assumptions import (
    all_cautions,
    mention_for_chi2,
    mention_for_joint_test,
    mention_for_test,
)
from hetreg.inference.coefficients import Estimates, coefficients, tidy_frame
from hetreg.inference.levels import Levels, fixed_effects, levels_of
from hetreg.inference.maketables_reader import show_effects
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions, restrictions
from hetreg.inference.structure import structure_table
from hetreg.inference.summary import coefficient_table, statistics_lines, summary_table
from hetreg.inference.wald import slopes_test, wald
from hetreg.options import MatrixLike, VcovName
from hetreg.tables import numbers
from hetreg.tables.table import Table, cautioned

Vcov: TypeAlias = VcovName | CovarianceSpec | MatrixLike | Callable[["Fit"], MatrixLike]
"""A covariance: its name, a value such as `Cluster`, a k×k matrix, or a function that gives one."""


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
    _call: Call | None = None
    """None in a replicate."""

    @property
    def formula(self) -> str:
        """As it was given, or in full after `update`."""
        return self._solution.source.spec.formula

    # Coefficients

    @property
    def params(self) -> pd.Series:
        """β, by term. A collinear term is NaN."""
        return self._by_term(self._solution.ls.expand(self._solution.ls.params), "estimate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors."""
        return self._by_term(self._solution.ls.expand(self._covariance.std_errors()), "std_error")

    @property
    def tvalues(self) -> pd.Series:
        """Estimates over their standard errors."""
        return self._by_term(self._estimates.statistic.copy(), "statistic")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of β = 0."""
        return self._by_term(self._estimates.p_value.copy(), "p_value")

    @property
    def draws(self) -> pd.DataFrame:
        """The reps×k coefficients of a bootstrap covariance."""
        if self._covariance.replicates is None:
            raise _NoSuchValue("Only a bootstrap has draws. Use m.with_vcov('wild').draws.")
        draws = self._solution.ls.expand(self._covariance.replicates.draws)
        return pd.DataFrame(draws, columns=self._terms)

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """Each absorbed effect, by level. Later ones start at 0 in each connected set.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> float(hr.fit("y ~ x | firm + g", data=df).fixed_effects["g"]["a"])
        0.0
        """
        return fixed_effects(self._solution, self._levels) if self._levels else {}

    # Rows

    @property
    def resid(self) -> pd.Series:
        """y − Xβ."""
        return self.residuals()

    @property
    def fittedvalues(self) -> pd.Series:
        """Xβ, plus any offset and absorbed effects."""
        return self._solution.per_row(influence.fitted, "fitted")

    @property
    def weights(self) -> pd.Series:
        """The final weights: 1 over the diagonal of Ω, times any robustness weight."""
        return self._solution.per_row(influence.weights, "weight")

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the whitened regression's hat matrix."""
        return self._solution.per_row(influence.leverage, "leverage")

    @property
    def scores(self) -> pd.DataFrame:
        """n×k: each whitened row of X times its whitened residual. Columns sum to zero."""
        part = self._solution.all_rows("scores")
        return pd.DataFrame(influence.scores(part), part.design.rows.index, self._terms)

    # Counts and statistics

    @property
    def nobs(self) -> int:
        """n, the rows used."""
        return self._solution.ls.n

    @property
    def df_resid(self) -> int:
        """n − k."""
        return self._solution.ls.df_resid

    @property
    def df_model(self) -> int:
        """k, less the intercept and any absorbed effects."""
        return goodness.df_model(self._solution)

    @property
    def scale(self) -> float:
        """s² = SSR/(n−k); after IRLS, the square of the robust scale."""
        return self._solution.scale

    @property
    def ssr(self) -> float:
        """The sum of squared whitened residuals."""
        return self._solution.ls.ssr

    @property
    def ess(self) -> float:
        """SST − SSR, where SST is the SSR of the intercept alone under the same Ω."""
        return goodness.explained(self._solution)

    @property
    def rsquared(self) -> float:
        """1 − SSR/SST. Uncentred when there is no intercept."""
        return goodness.rsquared(self._solution)

    @property
    def rsquared_adj(self) -> float:
        """R², with each sum of squares divided by its degrees of freedom."""
        return goodness.rsquared_adj(self._solution)

    @property
    def rsquared_loo(self) -> float:
        """1 − Σ(e/(1−h))²/SST, whitened. NaN if a row has leverage 1."""
        return goodness.rsquared_loo(self._solution, self._covariance)

    @property
    def rsquared_within(self) -> float:
        """1 − SSR over the SSR of the absorbed effects alone. NaN without them."""
        return goodness.rsquared_within(self._solution)

    @property
    def llf(self) -> float:
        """The Gaussian log-likelihood: restricted after REML, and NaN after IRLS."""
        return goodness.likelihood(self._solution)[0]

    @property
    def aic(self) -> float:
        """−2·llf + 2p, where p counts β, σ² and the estimated parameters of Ω."""
        return goodness.likelihood(self._solution)[1]

    @property
    def bic(self) -> float:
        """−2·llf + p·log n, with n − k for n after REML."""
        return goodness.likelihood(self._solution)[2]

    @property
    def fvalue(self) -> float:
        """The Wald F of all slopes under the fit's covariance; NaN if that lacks the rank."""
        return getattr(self._slopes_test, "statistic", math.nan)

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`."""
        return getattr(self._slopes_test, "p_value", math.nan)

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
    def cautions(self) -> tuple[Caution, ...]:
        """Reasons to doubt this fit under this covariance, which its tables print too.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df, vcov="HC3").cautions
        ()
        >>> hr.fit("y ~ I(firm < 2)", data=df, vcov=hr.Cluster("firm")).cautions[0][:45]
        'Few clusters carry the weight for I(firm < 2)'
        """
        with muted() as listener:
            if self._covariance.replicates:  # there may be too few for the default interval
                coefficients(self._solution, self._covariance)
        return tuple(bearing_on(None, [*self._cautions, *listener.cautions]))

    # Methods

    def with_vcov(self, vcov: Any) -> Fit:
        """The same solution under another covariance.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df)
        >>> m.with_vcov("HC3").params.equals(m.params)
        True
        """
        return self._with_vcov(vcov, memory=None)

    def _with_vcov(self, vcov: Any, memory: Memory | None) -> Fit:
        if vcov is None:
            return self
        spec = as_spec(vcov) or Supplied(vcov(self) if callable(vcov) else vcov)
        known = self._covariance.dependence
        call = self._call and self._call.under(vcov, known)
        covariance = estimate_covariance(spec, self._solution, known, memory)
        if covariance.leverage_summary is None:  # on Dask it would cost another pass
            covariance = replace(covariance, leverage_summary=self._covariance.leverage_summary)
        return Fit(self._solution, covariance, call)

    def update(self, formula: str | None = None, **changes: Any) -> Fit:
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
        assert self._call is not None
        found: Fit = again(
            self._call, self._solution.source, self._covariance.dependence, formula, changes
        )
        return found

    @cautioned
    def summary(self, vcov: Any = None, alpha: float = 0.05, digits: int = 4) -> Table:
        """The coefficients and the error model with their intervals, and the fit's statistics.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> str(hr.fit("y ~ x", data=df).summary(vcov="HC3")).splitlines()[:2]
        ['OLS: y ~ x', 'Covariance: HC3']
        """
        m = self.with_vcov(vcov)
        test = m._slopes_test
        mention_with_f_test(m)
        if isinstance(test, HypothesisTest):
            df = f"{test.df}, {numbers.degrees(test.df_denom or 0)}"
            test = (
                f"F({df}) = {numbers.statistic(test.statistic)}, {numbers.p_clause(test.p_value)}"
            )
        lines = statistics_lines(m._solution, m._statistics(), test)
        tidy = m.tidy(alpha=alpha)
        return summary_table(m._solution, m._covariance, tidy, digits, alpha, lines)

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
        carry_over(self._solution.cautions)
        return structure_table(self._solution, self._covariance.dependence, alpha)

    @cautioned
    def coeftest(self, vcov: Any = None, digits: int = 4) -> Table:
        """The compact table: estimate, standard error, t, p and stars.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).coeftest(vcov="HC1").tidy()["term"].tolist()
        ['Intercept', 'x']
        """
        m = self.with_vcov(vcov)
        carry_over(m._cautions)
        return coefficient_table(m._solution, m._covariance.label, m.tidy(), digits)

    def tidy(self, vcov: Any = None, alpha: float = 0.05) -> pd.DataFrame:
        """One row for each term.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df).tidy())
        ['term', 'estimate', 'std_error', 'statistic', 'p_value', 'conf_low', 'conf_high', 'df']
        """
        found = coefficients(self._solution, self.with_vcov(vcov)._covariance, alpha)
        return tidy_frame(self._solution.all_names, found)

    def glance(self, vcov: Any = None) -> pd.DataFrame:
        """One row for the whole fit.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).glance()[["estimator", "vcov", "nobs"]].values.tolist()
        [['OLS', 'classical', 200]]
        """
        return pd.DataFrame([self.with_vcov(vcov)._statistics()])

    def cov_params(self, vcov: Any = None) -> pd.DataFrame:
        """The k×k covariance of the coefficients.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).cov_params(vcov="HC0").shape
        (2, 2)
        """
        expand, matrix = self._solution.ls.expand, self.with_vcov(vcov)._covariance.matrix()
        return pd.DataFrame(expand(expand(matrix).T), self._terms, self._terms)

    def conf_int(self, alpha: float = 0.05, vcov: Any = None) -> pd.DataFrame:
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
    def wald_test(self, hypotheses: Any, test: str = "F", vcov: Any = None) -> HypothesisTest:
        """Test Rβ = q by (Rb − q)'(R V R')⁻¹(Rb − q).

        Parameters
        ----------
        hypotheses
            A string such as ``"x1 = 2*x2"``, a list of them, a dict from terms to values, a matrix
            R, or a pair ``(R, q)``. A term's name alone, such as a factor's, tests all its columns.
        test
            ``"F"`` or ``"chi2"``.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).wald_test(["Intercept = 1", "x = 2"], vcov="HC3").df
        2
        """
        null = restrictions(hypotheses, self._solution)
        return wald_with_cautions(self.with_vcov(vcov), null, test)

    def predict(self, newdata: Any = None) -> pd.Series:
        """One value for each new row, NaN where an input is missing; by default, the fitted values.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> hr.fit("y ~ x", data=df).predict({"x": [1, None]}).isna().tolist()
        [False, True]
        """
        if newdata is None:
            return self.fittedvalues
        recipe = prediction.design_info_for_new_rows(self._solution)
        predict = partial(prediction.predict, recipe, self._solution.ls, self._levels)
        if not is_dask(newdata):
            return predict(newdata)
        from hetreg.distributed.lazy import map_partitions

        return map_partitions(newdata, prediction.prediction_inputs(recipe), predict, "fit")

    def predict_interval(
        self,
        newdata: Any,
        kind: str = "confidence",
        alpha: float = 0.05,
        weights: Any = None,
        vcov: Any = None,
    ) -> pd.DataFrame:
        """Intervals for the mean, x'Vx, or for a new response, x'Vx + s²/w.

        Parameters
        ----------
        kind
            ``"confidence"`` or ``"prediction"``. ``std_error`` is the one behind the interval.
        weights
            The new rows' weights. Needed for a prediction interval after `omega`, or after
            weights that were not an expression over columns.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df, variance="~ x")
        >>> list(m.predict_interval({"x": [2, 9]}, kind="prediction"))
        ['fit', 'std_error', 'lower', 'upper']
        """
        covariance = self.with_vcov(vcov)._covariance
        return prediction.predict_interval(
            self._solution, covariance, newdata, kind, alpha, weights
        )

    def residuals(self, kind: str = "response") -> pd.Series:
        """``"response"`` e, ``"whitened"`` ẽ, ``"loo"`` e/(1−h), ``"standardized"`` ẽ/(s√(1−h)),
        or ``"studentized"``, which takes s from the other rows.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> len(hr.fit("y ~ x", data=df).residuals("studentized"))
        200
        """
        kind = check_choice(kind, "kind", influence.RESIDUAL_KINDS)
        return self._solution.per_row(partial(influence.residuals, kind), "resid")

    def sigma2(self, kind: str = "unbiased") -> float:
        """σ²: ``"unbiased"`` SSR/(n−k), ``"moments"`` SSR/n, or ``"standardized"`` mean ẽ²/(1−h).

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> m = hr.fit("y ~ x", data=df)
        >>> m.sigma2("moments") < m.sigma2("unbiased")
        True
        """
        kind = check_choice(kind, "kind", ["unbiased", "moments", "standardized"])
        if kind == "standardized":
            total, rows = self._solution.reduce(influence.standardized_squares)
            return total / rows
        return self.ssr / (self.nobs if kind == "moments" else self.df_resid)

    def augment(self) -> pd.DataFrame:
        """The kept rows of the data, with each row's fit and influence.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> list(hr.fit("y ~ x", data=df[["y", "x"]]).augment())[2:]
        ['fitted', 'resid', 'std_resid', 'leverage', 'cooks_distance', 'weight']
        """
        part = self._solution.all_rows("augment")
        added = influence.measures(part)
        frame = part.design.table.take(part.design.rows.indices)
        if taken := {name: f"{name}_data" for name in added if name in frame.columns}:
            renamed = taken.values()
            warn(
                "renamed-columns",
                f"data has {listing(taken)} already, so augment() calls it {listing(renamed)}.",
            )
        return frame.rename(columns=taken).assign(**added)

    # Display

    def __repr__(self) -> str:
        solution = self._solution
        pairs = zip(solution.names, solution.ls.params, strict=True)
        values = listing([f"{name} {numbers.number(value)}" for name, value in pairs], 4)
        state = "" if self.converged else "NOT converged; "
        about = f"{describe.headline(solution)}; n = {self.nobs}; {self._covariance.name}"
        return f"<Fit {about}; {state}{values or 'no slopes'}>"

    def _repr_html_(self) -> str:
        return self.coeftest().to_html()

    # maketables takes anything with params, bse and pvalues for a statsmodels result, ahead of
    # its own plug-in interface, and looks for these two names.

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        if self._solution.effects:  # maketables asks for this before it asks for the effects
            show_effects(Fit)
        return self._solution.source.spec.response.label

    @property
    def cov_type(self) -> str:
        """The short name of the covariance, such as ``"HC3"``."""
        return self._covariance.name

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return "+".join(effect.name for effect in self._solution.effects) or None

    @property
    def _terms(self) -> pd.Index:
        return _index(self._solution.all_names).view()

    def _by_term(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, self._terms, name=name, copy=False)

    @cached_property
    def _estimates(self) -> Estimates:
        return coefficients(self._solution, self._covariance)

    @cached_property
    def _levels(self) -> Levels | None:
        return levels_of(self._solution)

    @cached_property
    def _cautions(self) -> tuple[Caution, ...]:
        return all_cautions(self._solution, self._covariance)

    @cached_property
    def _slopes_test(self) -> HypothesisTest | str:
        return slopes_test(self._solution, self._covariance)

    def _statistics(self) -> dict[str, Any]:
        return {
            "estimator": describe.estimator(self._solution),
            "vcov": self._covariance.label,
            "nobs": self.nobs,
            "n_dropped": self._solution.source.row_counts.dropped,
            **{n: getattr(self, n) for n in ("df_model", "df_resid", "rsquared", "rsquared_adj")},
            "rsquared_loo": self.rsquared_loo if self._solution.has_leverage else math.nan,
            **{n: getattr(self, n) for n in ("fvalue", "f_pvalue", "llf", "aic", "bic")},
            "root_mse": math.sqrt(self.sigma2()),
            "converged": self.converged,
            "rsquared_within": self.rsquared_within,
        }


class _NoSuchValue(HetregError, AttributeError):
    """Also an AttributeError, so that ``hasattr`` and tab completion pass over it."""


@lru_cache(maxsize=64)
def _index(names: tuple[str, ...]) -> pd.Index:
    # Building an index of text costs more than solving a small regression.
    return pd.Index(names)


def make_fit(
    solution: Solution,
    vcov: Any,
    known: Dependence,
    call: Call | None = None,
    memory: Memory | None = None,
) -> Fit:
    if spec := as_spec(vcov):
        return Fit(solution, estimate_covariance(spec, solution, known, memory), call)
    return make_fit(solution, "classical", known, call).with_vcov(vcov)


def unpack_fit(m: object, vcov: Any = None) -> tuple[Solution, Covariance]:
    """For the functions that take a Fit."""
    if not isinstance(m, Fit):
        raise HetregError(f"Expected the result of hetreg.fit(); got {short_repr(m)}.")
    return m._solution, m.with_vcov(vcov)._covariance


def cautions_of(m: Fit) -> tuple[Caution, ...]:
    return m._cautions


def mention_with_f_test(m: Fit) -> None:
    """The cautions for a table that shows the F test of all the slopes."""
    carry_over(m._cautions)
    if not math.isnan(m.fvalue):
        mention_for_joint_test(m._covariance, m.df_model)


def wald_with_cautions(m: Fit, null: Restrictions, test: str) -> HypothesisTest:
    """A Wald test, with the cautions that bear on it mentioned."""
    result = wald(m._solution, m._covariance, null, test)
    mention_for_test(m._solution, m._covariance, m._cautions, null.matrix)
    if result.df_denom is None:
        mention_for_chi2(m._covariance, null.matrix)
    return result


def solution_with_residuals(m: object) -> Solution:
    """For a test, study or plot of the residuals. It inherits the cautions of the estimator."""
    solution = unpack_fit(m)[0]
    carry_over(solution.cautions)
    if solution.ls.is_perfect:
        raise HetregError(
            "The fit is perfect, so its residuals are rounding error and show nothing."
        )
    return solution
