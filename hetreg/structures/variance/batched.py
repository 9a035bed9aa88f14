"""The built-in variance models, estimated for many replicates at once.

Arrays are reps×n, and `counts` says how often a replicate holds each row. Each step also says for
which replicates it is sound. The model itself decides the rest, and words any error.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.linalg.batched import Basis, row_dots
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.groups import group_sums
from hetreg.linalg.lstsq import solve
from hetreg.linalg.r_factor import r_factor_of
from hetreg.structures.variance.base import Variance, VarianceData
from hetreg.structures.variance.exponential import ExpVariance
from hetreg.structures.variance.group import GroupVariance
from hetreg.structures.variance.linear import LinearVariance
from hetreg.structures.variance.power import PowerVariance
from hetreg.structures.variance.random_coefficients import RandomCoefficients
from hetreg.structures.variance.regression import VarianceRegression, log_squares

_REGRESSIONS = (ExpVariance, LinearVariance, PowerVariance, RandomCoefficients)


class Residuals(NamedTuple):
    values: Array
    counts: Array
    mean_square: Array
    """reps×1, of the first fit."""
    fitted: Callable[[], Array]


class Steps(NamedTuple):
    moments: Callable[[Residuals], tuple[Array, Mask]]
    """Gives the precisions, up to a factor."""
    ascent: Callable[[Array, Array, Array], tuple[Array, Mask]] | None = None
    """Gives a change in log variance that raises the likelihood. It takes the counts times the
    squared standardized residuals, the counts times what those should be, and the counts."""


def batched_steps(model: Variance, data: VarianceData) -> Steps | None:
    """None for a model of the user's, even a subclass of one of these."""
    if type(model) is GroupVariance:
        codes = data.matrix.columns[0].astype(int)
        return Steps(partial(_group_moments, codes), partial(_group_ascent, codes))
    if type(model) is PowerVariance and model.covariate is None:
        return Steps(partial(_power_of_mean, model.power))
    if not (isinstance(model, VarianceRegression) and type(model) in _REGRESSIONS):
        return None
    z = model.regressors(data)
    columns = RowBlocks.of([*z, data.resid], model.has_intercept(data))
    basis = Basis(
        solve(r_factor_of(columns, model.low_precision(data))).to_orthogonal[:-1] @ columns.dense()
    )
    ascent = partial(_newton, basis) if model.is_log_linear else None
    return Steps(partial(_regression, basis, model.is_log_linear), ascent)


def _regression(basis: Basis, logged: bool, resid: Residuals) -> tuple[Array, Mask]:
    response = log_squares(resid.values, resid.mean_square) if logged else resid.values**2
    response *= resid.counts
    grams, sound = basis.grams(resid.counts)
    sound &= resid.counts.sum(axis=1) > len(basis.q)
    coefficients = basis.solve(grams, response)
    index = np.matmul(-coefficients if logged else coefficients, basis.q, out=response)
    if logged:
        return np.exp(index, out=index), sound
    # A variance that is 0 to rounding may fall on either side of it.
    sound &= ((index > 1e-9 * resid.mean_square) | (resid.counts == 0)).all(axis=1)
    return 1 / index, sound


def _newton(basis: Basis, squares: Array, expected: Array, counts: Array) -> tuple[Array, Mask]:
    curvature, sound = basis.grams(squares)
    return basis.solve(curvature, squares - expected) @ basis.q * (counts > 0), sound


def _power_of_mean(power: float | None, resid: Residuals) -> tuple[Array, Mask]:
    size, counts = np.abs(resid.fitted()), resid.counts
    sound = size.min(axis=1) > 1e-9 * size.max(axis=1)
    logs, total = np.log(size), counts.sum(axis=1)
    logs -= (row_dots(counts, logs) / total)[:, None]
    if power is not None:
        return np.exp(-power * logs), sound
    weighted = counts * logs
    spread = row_dots(weighted, logs)
    slopes = row_dots(weighted, log_squares(resid.values, resid.mean_square)) / spread
    return np.exp(-slopes[:, None] * logs), sound & (spread > 1e-10 * total) & (total > 2)


def _by_group(codes: Ints, values: Array) -> Array:
    return group_sums(values.T, codes, int(codes.max()) + 1).T


def _group_moments(codes: Ints, resid: Residuals) -> tuple[Array, Mask]:
    sizes = _by_group(codes, resid.counts)
    means = _by_group(codes, resid.counts * resid.values) / np.maximum(sizes, 1)
    squares = _by_group(codes, resid.counts * (resid.values - means[:, codes]) ** 2)
    variances = np.where(sizes > 0, squares / np.maximum(sizes - 1, 1), resid.mean_square)
    return (1 / variances)[:, codes], variances.min(axis=1) > 1e-12 * resid.mean_square[:, 0]


def _group_ascent(
    codes: Ints, squares: Array, expected: Array, counts: Array
) -> tuple[Array, Mask]:
    change = np.log(_by_group(codes, squares) / _by_group(codes, expected))
    return change[:, codes], np.isfinite(change.sum(axis=1))
