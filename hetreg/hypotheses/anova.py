"""Nested models, and the analysis-of-variance table."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import carry_over, warn
from hetreg.design.dependence import (
    Independent,
)
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Estimator, Solution, least_squares
from hetreg.hypotheses.nesting import check_same_rows, coordinates
from hetreg.inference import describe
from hetreg.inference.assumptions import ignored_dependence
from hetreg.inference.comparability import same_omega
from hetreg.inference.goodness import explained_by_effects, explained_by_slopes
from hetreg.inference.outcome import HypothesisTest, f_test
from hetreg.inference.restrictions import Restrictions
from hetreg.linalg.absorb.effects import Effects
from hetreg.result import Fit, mention_with_f_test, unpack_fit, wald_with_cautions
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.table import Table, cautioned


@overload
def anova(small: Fit, large: None = None, vcov: Any = None) -> Table: ...
@overload
def anova(small: Fit, large: Fit, vcov: Any = None) -> HypothesisTest: ...
@cautioned
def anova(small: Fit, large: Fit | None = None, vcov: Any = None) -> Table | HypothesisTest:
    """The Wald F test of a model against a larger one; or one model's sums of squares.

    Parameters
    ----------
    small, large
        Fits on the same rows, where the larger one's columns span the smaller one's.
    vcov
        The covariance for the F test; by default, the larger fit's own.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> small, large = hr.fit("y ~ x", data=df), hr.fit("y ~ poly(x, 3)", data=df)
    >>> hr.anova(small, large, vcov="HC3").df
    2
    >>> hr.anova(small).tidy()["source"].tolist()
    ['model', 'residual', 'total']
    """
    inner = unpack_fit(small)[0]
    if large is None:
        return _table(small.with_vcov(vcov))
    unpack_fit(large)
    large = large.with_vcov(vcov)
    outer, covariance = unpack_fit(large)
    _check_comparable(inner, outer)
    if _differ_in_effects(inner, outer):
        result = _test_of_effects(inner, large)
    else:
        result = wald_with_cautions(large, _difference(inner, outer), "F")
    if vcov is None and isinstance(covariance.dependence.allowed, Independent):
        lost = ignored_dependence(
            inner, replace(unpack_fit(small)[1].dependence, modelled=Independent(), effects=())
        )
        if lost:
            warn(
                "ignored-dependence",
                f"anova uses the larger fit's covariance, {covariance.name}, and ignores the "
                f"smaller fit's {' and '.join(lost)}. Pass vcov=.",
            )
    return replace(result, method=f"Wald test of nested models ({covariance.label})")


def _check_comparable(inner: Solution, outer: Solution) -> None:
    check_same_rows(inner, outer, "anova")
    known = [not solution.estimator.estimates_weights for solution in (inner, outer)]
    if all(known):
        same = same_omega(inner, outer)
    else:
        same = inner.estimator is outer.estimator or (
            known[0] and inner.all_rows("anova").design.weights is not None
        )
    if not same:
        raise HetregError(
            "The models are not nested: their weights or estimators differ "
            f"({describe.estimator(inner)} and {describe.estimator(outer)}). Fit both alike, or "
            "to test the error model, use lr_test."
        )


def _inside(inner: Solution, large: FittedRows) -> Array:
    inside = coordinates(inner, large)
    if inner.ls.rank == large.ls.rank:
        raise HetregError(
            "The two models span the same columns, so there is nothing to test. To test the error "
            "model, use lr_test."
        )
    return inside


def _differ_in_effects(inner: Solution, outer: Solution) -> bool:
    """Whether the two differ in more than slopes, so that no restriction on those is the test."""
    small, large = inner.all_rows("anova").design.effects, outer.all_rows("anova").design.effects
    if small is None or large is None:
        return small is not large
    return not small.rank == large.rank == Effects(small.factor_codes + large.factor_codes).rank


def _test_of_effects(inner: Solution, m: Fit) -> HypothesisTest:
    """The classical F, from the two sums of squares under the larger fit's weights."""
    outer, covariance = unpack_fit(m)
    large = outer.all_rows("anova")
    _inside(inner, large)
    if not covariance.is_classical or outer.decorrelation or outer.m_estimate:
        raise HetregError(
            "The two models absorb different effects, which have no covariance, so anova can test "
            "them only with vcov='classical' and independent errors. Otherwise absorb the same "
            "effects in both, and enter those to be tested as factor()."
        )
    design = replace(inner.all_rows("anova").design, weights=large.whitening.weights)
    restricted = least_squares(design).ls
    size = large.ls.rank - restricted.rank
    with np.errstate(all="ignore"):  # a perfect fit has warned
        statistic = np.float64(max(restricted.ssr - large.ls.ssr, 0)) / size / outer.scale
    carry_over(outer.cautions)
    notes = (f"Null: {_null(inner)}", *describe.fit_notes(outer))
    return f_test("", statistic, size, large.ls.df_resid, notes)


def _null(inner: Solution) -> str:
    return f"the smaller model, {inner.source.spec.formula}, is enough"


def _difference(inner: Solution, outer: Solution) -> Restrictions:
    """The restrictions that confine the larger model to the span of the smaller."""
    small, large = inner.all_rows("anova"), outer.linearized.all_rows("anova")
    columns = [small.design.x.columns[at] for at in small.ls.kept]
    inside = _inside(inner, large)
    shared = [outer.names.index(name) for name in inner.names if name in outer.names]
    if len(shared) == len(columns) and all(
        np.array_equal(column, large.design.x.columns[large.ls.kept[at]])
        for column, at in zip(columns, shared, strict=True)
    ):
        matrix = np.delete(np.eye(large.ls.k), shared, axis=0)
    else:
        matrix = (
            np.linalg.qr(inside.T, mode="complete")[0][:, len(inside) :].T @ large.ls.coordinates
        )
    return Restrictions(matrix, np.zeros(len(matrix)), _null(inner))


def _table(m: Fit) -> Table:
    solution, covariance = unpack_fit(m)
    mention_with_f_test(m)
    ls = solution.ls
    rows = [("model", m.df_model, explained_by_slopes(solution)), ("residual", m.df_resid, m.ssr)]
    if solution.effects:
        rows.insert(0, ("effects", ls.rank - ls.k - 1, explained_by_effects(solution)))
    rows.append(("total", ls.n - solution.has_constant, m.ess + m.ssr))
    frame = pd.DataFrame(rows, columns=["source", "df", "sum_sq"])
    frame["mean_sq"] = frame["sum_sq"] / frame["df"]
    frame["statistic"] = np.where(frame["source"] == "model", m.fvalue, np.nan)
    frame["p_value"] = np.where(frame["source"] == "model", m.f_pvalue, np.nan)
    test = [numbers.statistic(m.fvalue), numbers.p_value(m.f_pvalue)]
    body = [
        [
            source,
            numbers.degrees(df),
            *(numbers.number(v) for v in squares),
            *(test if source == "model" else ["", ""]),
        ]
        for source, df, *squares in frame.iloc[:, :4].itertuples(index=False)
    ]
    notes = [*describe.effects(solution), describe.rows(solution)]
    notes += ["Sums of squares are whitened"] * (solution.estimator is not Estimator.OLS)
    notes += ["With no intercept, they are uncentred"] * (not solution.has_constant)
    notes += ["F is the Wald test, not the ratio of mean squares"] * (not covariance.is_classical)
    title = [describe.headline(solution), f"Covariance: {covariance.label}"]
    header = ["source", "df", "sum of squares", "mean square", "F", "p"]
    return Table(Layout(title, header, body, notes=notes), frame)
