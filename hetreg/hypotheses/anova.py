"""Nested models, and the analysis-of-variance table."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, overload

import numpy as np
import pandas as pd

from hetreg.cautions import warn
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.inference.doubts import unused
from hetreg.inference.footing import same_omega
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions
from hetreg.linalg.blocks import norms
from hetreg.result import Fit, mention_with_f_test, parts_of, tested
from hetreg.tables import numbers
from hetreg.tables.layout import Layout, Number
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
    inner = parts_of(small)[0]
    if large is None:
        return _table(small.with_vcov(vcov))
    parts_of(large)
    large = large.with_vcov(vcov)
    outer, covariance = parts_of(large)
    _check_comparable(inner, outer)
    result = tested(large, _difference(inner, outer), "F")
    if vcov is None and not (covariance.dependence.clusters or covariance.dependence.hac):
        lost = unused(inner, replace(parts_of(small)[1].dependence, groups=None))
        if lost:
            warn(
                f"anova uses the larger fit's covariance, {covariance.name}, and ignores the "
                f"smaller fit's {' and '.join(lost)}. Pass vcov=."
            )
    return replace(result, method=f"Wald test of nested models ({covariance.label})")


def _check_comparable(inner: Solution, outer: Solution) -> None:
    a, b = inner.local("anova").design, outer.local("anova").design
    if not a.rows.index.equals(b.rows.index):
        raise HetregError(
            f"The models are not on the same rows ({a.rows.n:,} and {b.rows.n:,}). Drop the rows "
            "with missing values first, and fit both on that table."
        )
    if not np.array_equal(a.y, b.y):
        raise HetregError("The models are not nested: their responses, offsets or rows differ.")
    known = [solution.structure.method is None for solution in (inner, outer)]
    if all(known):
        same = same_omega(inner, outer)
    else:
        same = inner.structure.name == outer.structure.name or (known[0] and a.weights is not None)
    if not same:
        raise HetregError(
            "The models are not nested: their weights or estimators differ "
            f"({describe.estimator(inner)} and {describe.estimator(outer)}). Fit both alike."
        )


def _difference(inner: Solution, outer: Solution) -> Restrictions:
    """The restrictions that confine the larger model to the span of the smaller."""
    small, large = inner.local("anova"), outer.linear.local("anova")
    columns = [small.design.x.columns[at] for at in small.ls.kept]
    x, q = large.whitening.columns(columns, inner.intercept).dense(), large.orthonormal()
    x /= norms(x, axis=1)[:, None]
    inside = x @ q.T
    tolerance = max(1e-8, large.ls.unit_tolerance)
    outside = norms(x - inside @ q, axis=1) > tolerance
    if outside.any():
        names = [name for name, out in zip(inner.names, outside, strict=True) if out]
        raise HetregError(
            f"The models are not nested: the second lacks {listing(names)}. Pass the smaller "
            "model first, and keep all its terms in the larger."
        )
    if small.ls.k == large.ls.k:
        raise HetregError("The two models span the same columns, so there is nothing to test.")
    text = f"the smaller model, {inner.source.plan.formula}, is enough"
    shared = [outer.names.index(name) for name in inner.names if name in outer.names]
    if len(shared) == len(columns) and all(
        np.array_equal(column, large.design.x.columns[large.ls.kept[at]])
        for column, at in zip(columns, shared, strict=True)
    ):
        matrix = np.delete(np.eye(large.ls.k), shared, axis=0)
    else:
        matrix = np.linalg.qr(inside.T, mode="complete")[0][:, len(x) :].T @ large.ls.coordinates
    return Restrictions(matrix, np.zeros(len(matrix)), text)


def _table(m: Fit) -> Table:
    solution, covariance = parts_of(m)
    mention_with_f_test(m)
    frame = pd.DataFrame(
        {
            "source": ["model", "residual", "total"],
            "df": [m.df_model, m.df_resid, m.df_model + m.df_resid],
            "sum_sq": [m.ess, m.ssr, m.ess + m.ssr],
        }
    )
    frame["mean_sq"] = frame["sum_sq"] / frame["df"]
    frame["statistic"] = [m.fvalue, np.nan, np.nan]
    frame["p_value"] = [m.f_pvalue, np.nan, np.nan]
    test = [Number(numbers.statistic(m.fvalue)), Number(numbers.p_value(m.f_pvalue))]
    body = [
        [
            source,
            Number(df),
            *(Number(numbers.number(v)) for v in squares),
            *(["", ""] if at else test),
        ]
        for at, (source, df, *squares) in enumerate(frame.iloc[:, :4].itertuples(index=False))
    ]
    notes = [describe.rows(solution)]
    notes += ["Sums of squares are whitened"] * (solution.structure.name != "OLS")
    notes += ["With no intercept, they are uncentred"] * (not solution.intercept)
    notes += ["F is the Wald test, not the ratio of mean squares"] * (
        covariance.name != "classical"
    )
    title = [describe.headline(solution), f"Covariance: {covariance.label}"]
    header = ["source", "df", "sum of squares", "mean square", "F", "p"]
    return Table(Layout(title, header, body, notes=notes), frame)
