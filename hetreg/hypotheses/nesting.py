"""Whether one fit is a special case of another: in its rows, its regressors and its errors."""

from __future__ import annotations

from itertools import compress

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import ParametricOmega, correlation_of, variance_data
from hetreg.estimators.solution import Solution
from hetreg.inference import influence
from hetreg.inference.comparability import same_omega
from hetreg.linalg.blocks import intercept_column, norms
from hetreg.linalg.lstsq import regress
from hetreg.structures.variance.group import GroupVariance
from hetreg.structures.variance.power import PowerVariance
from hetreg.structures.variance.regression import VarianceRegression


def check_same_rows(inner: Solution, outer: Solution, what: str) -> None:
    a, b = inner.all_rows(what).design, outer.all_rows(what).design
    if not a.rows.index.equals(b.rows.index):
        raise HetregError(
            f"The models are not on the same rows ({a.rows.n:,} and {b.rows.n:,}). Fit both on the "
            "rows that each keeps, as in data.loc[large.resid.index]."
        )
    if not np.array_equal(a.y, b.y):
        raise HetregError("The models are not nested: their responses, offsets or rows differ.")


def coordinates(inner: Solution, large: FittedRows) -> Array:
    """The smaller model's columns in the larger one's Q. Refuses models that are not nested."""
    small, rng = inner.all_rows("A test of nested models"), np.random.default_rng(0)
    columns = [small.design.x.columns[at] for at in small.ls.kept]
    # One random value for each level stands for all of an effect's dummies.
    codes = small.design.effects.factor_codes if small.design.effects else ()
    columns += [rng.normal(size=levels.max() + 1)[levels] for levels in codes]
    x = large.whitening.columns(
        [intercept_column(large.ls.n), *columns[inner.intercept :]], inner.has_constant
    )
    rows, q = x.dense()[int(not inner.intercept) :], large.q_matrix()
    rows = large.net_of_effects(rows / norms(rows, axis=1)[:, None])
    inside: Array = rows @ q.T
    outside = norms(rows - inside @ q, axis=1) > max(1e-8, large.ls.leverage_tolerance)
    if outside.any():
        names = [*inner.names, *(f"the effects of {effect.name}" for effect in inner.effects)]
        raise HetregError(
            f"The models are not nested: the second lacks {listing([*compress(names, outside)])}. "
            "Pass the smaller model first, and keep all its terms in the larger."
        )
    return inside[: small.ls.k]


def correlation_is_nested(inner: Solution, outer: Solution) -> bool | None:
    """None where that cannot be told."""
    small, large, wider = (
        correlation_of(inner.whitener),
        correlation_of(outer.whitener),
        outer.estimation,
    )
    if large is None or len(wider.fixed_correlation_names) == len(large.names):
        if inner.decorrelation is None or outer.decorrelation is None:
            return inner.decorrelation is outer.decorrelation
        if large is None:
            return same_omega(inner, outer)
    if small is None:
        return True if inner.decorrelation is None else None
    own = inner.estimation
    fixed = {name: own.correlation_params[name] for name in own.fixed_correlation_names}
    if any(
        fixed.get(name) != wider.correlation_params[name] for name in wider.fixed_correlation_names
    ):
        return False
    return large.contains(small) or None


def variance_is_nested(inner: Solution, outer: Solution) -> bool | None:
    """Whether the larger model can give the smaller one's variances; None if unknown."""
    small, large, weighting = inner.all_rows("lr_test"), outer.all_rows("lr_test"), outer.whitener
    ratio = influence.weights(large) / influence.weights(small)
    ratio /= ratio.max()
    if not (isinstance(weighting, ParametricOmega) and weighting.variance_model):
        return bool(ratio.min() > 1 - 1e-8)
    model, data = weighting.variance_model, variance_data(large.design, weighting.previous_fit)
    if isinstance(model, GroupVariance):
        groups = data.matrix.columns[0]
        return np.allclose(
            ratio, (np.bincount(groups, ratio) / np.bincount(groups))[groups], 1e-7, 0
        )
    if isinstance(model, VarianceRegression):
        target = np.log(ratio) if model.is_log_linear else ratio
        slopes = model.log_gradient(weighting.gamma, data)
        if (
            regress([intercept_column(len(ratio)), *slopes.T], target, True).resid_norm
            < 1e-7 * len(ratio) ** 0.5
        ):
            return True
        # The two fits' means differ, and so do powers of them.
        if not (isinstance(model, PowerVariance) and model.covariate is None):
            return False
    if not inner.estimation.variance_label:
        return _same_weights(small, large) or None
    return inner.estimation.variance_label == outer.estimation.variance_label or None


def _same_weights(small: FittedRows, large: FittedRows) -> bool:
    first, second = (1.0 if w is None else w for w in (small.design.weights, large.design.weights))
    return bool(np.ptp(np.log(first / second)) < 1e-8)
