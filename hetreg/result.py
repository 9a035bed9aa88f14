"""`Fit`, the result of a regression. Here is what needs its rows, and base_fit.py has the rest.

In the docstrings, the model is y = Xβ + e with Var(e) = σ²Ω, on n rows with k parameters. To
*whiten* is to multiply by L⁻¹, for Ω = LL', which leaves independent errors of equal variance. e is
a residual and ẽ a whitened one, h is a leverage, SSR = Σẽ², and V is the covariance of β.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from hetreg.base_fit import BaseFit, NoSuchValue
from hetreg.call import Call, OptionChanges, VcovOf, prepare_update
from hetreg.covariance.choose import as_spec
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.spec import estimate_covariance
from hetreg.covariance.supplied import Supplied
from hetreg.design.dependence import Dependence
from hetreg.estimators.solution import Solution
from hetreg.files import write_whole
from hetreg.formula.memory import EarlierBindings
from hetreg.inference import goodness, influence
from hetreg.inference.fit_inference import FitInference
from hetreg.inference.goodness import Sigma2Kind
from hetreg.inference.influence import ResidualKind
from hetreg.limits import explaining_memory
from hetreg.options import TableLike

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
class Fit(BaseFit):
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
    def draws(self) -> pd.DataFrame:
        """The reps×k coefficients of a bootstrap covariance."""
        if self._covariance.replicates is None:
            raise NoSuchValue("Only a bootstrap has draws. Use m.with_vcov('wild').draws.")
        draws = self._solution.ls.expand(self._covariance.replicates.draws)
        return pd.DataFrame(draws, columns=self._terms)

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

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit without its rows as JSON, whole or not at all. `load` opens it.

        The file has the coefficients, this fit's covariance, the statistics and the cautions, and
        what a prediction needs: levels, knots, ranges and any absorbed effects. Those may be
        personal. A formula with a method, as in ``x.clip(0)``, is refused, since a file is data and
        not code.

        Examples
        --------
        >>> import tempfile
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     hr.fit("y ~ x", data=df, vcov="HC3").save(f"{folder}/fit.json")
        ...     hr.load(f"{folder}/fit.json").cov_type
        'HC3'
        """
        from hetreg.saved import storage  # few programs need it

        target = storage.checked_target(path)
        write_whole(target, storage.content_of(self._inference))

    # Coverage and residuals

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

    # Private

    @cached_property
    def _inference(self) -> FitInference:
        return FitInference(self._solution, self._covariance)

    def _fitted_values(self) -> pd.Series:
        return self.fittedvalues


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
