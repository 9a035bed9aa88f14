"""Levels of an error model at which the response does not vary.

The usual one is the baseline visit, when the response is the change from baseline. Those rows have
no error, so their variance is 0. The likelihood then has no maximum, and a moment estimate is only
what the coefficients of the other rows leave there.
"""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.error_factors import ALL_ROWS, ErrorFactor
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.linalg.blocks import sampling_step

# Fewer rows than this are often equal by chance, if the response is a count or a score.
_FEWEST_ROWS = 5

# A visit is constant by design, and not by luck, if its chance of being so is below this.
_LEAST_CHANCE = 1e-4

# Values that agree to this share of their size differ by rounding alone, as 100·y/y may.
_ROUNDING_SHARE = 1e-14

_WAY_OUT = (
    "Leave those rows out with subset=, as is usual for the baseline visit when the response is a "
    "change from baseline."
)


class ResponseByLevel(NamedTuple):
    """What some rows show of the response. Each array has one value for each level of a factor."""

    varies: Mask
    counts: Ints
    """The number of rows, where the response does not vary. Elsewhere it may be too low."""
    values: Array
    """The response of any one row."""

    def merge(self, other: ResponseByLevel) -> ResponseByLevel:
        is_in_both = (self.counts > 0) & (other.counts > 0)
        differs = is_in_both & _differs(self.values, other.values)
        return ResponseByLevel(
            varies=self.varies | other.varies | differs,
            counts=self.counts + other.counts,
            values=np.where(self.counts > 0, self.values, other.values),
        )


def response_by_level(factor: ErrorFactor, design: Design) -> ResponseByLevel:
    """A sample usually shows that every level varies, which saves a pass over all the rows."""
    step = sampling_step(design.rows.n)
    in_sample = _response_on_rows(factor, design, slice(None, None, step))
    if step == 1 or in_sample.varies.all():
        return in_sample
    return _response_on_rows(factor, design, ALL_ROWS)


def _response_on_rows(factor: ErrorFactor, design: Design, rows: slice) -> ResponseByLevel:
    n_levels = len(factor.levels)
    codes = factor.codes(design, rows)
    y = design.y[rows]

    values = np.zeros(n_levels)
    values[codes] = y
    varies = np.bincount(codes, _differs(values[codes], y), n_levels) > 0
    return ResponseByLevel(varies, np.bincount(codes, minlength=n_levels), values)


def _differs(first: Array, second: Array) -> Mask:
    return np.asarray(np.abs(first - second) > _ROUNDING_SHARE * np.abs(first))


class ConstantLevels(NamedTuple):
    """Levels of one factor, within each of which the response has one value."""

    cause: str
    """A sentence that names them, with no full stop."""

    def error(self) -> HetregError:
        return HetregError(f"{self.cause}, so there is no variance to estimate there. {_WAY_OUT}")

    def warn(self) -> None:
        warn(
            "zero-variance",
            f"{self.cause}. Those rows have no error, so the error model is wrong for them, which "
            f"distorts the estimates and their standard errors. {_WAY_OUT}",
        )


def find_constant_levels(
    first_fit: Solution, factors: Sequence[ErrorFactor], responses: Sequence[ResponseByLevel]
) -> ConstantLevels | None:
    """The levels of the first factor that has any at which the response is constant."""
    for factor, response in zip(factors, responses, strict=True):
        has_enough_rows = response.counts >= max(_FEWEST_ROWS, factor.fewest_rows)
        codes = np.flatnonzero(~response.varies & has_enough_rows)
        if not factor.sets_variance:
            codes = _beyond_chance(first_fit, response, codes)
        if len(codes) == 0:
            continue

        largest = codes[response.counts[codes].argmax()]
        if _fits_any_response(first_fit, factor, largest, response.counts[largest]):
            continue

        title = first_fit.source.spec.response.title
        if first_fit.source.spec.regressors.offsets:
            title += ", less the offset,"
        n_rows = response.counts[codes].sum()
        cause = f"The {title} does not vary within {factor.describe(codes)} ({n_rows:,} rows)"
        return ConstantLevels(cause)
    return None


def _beyond_chance(first_fit: Solution, response: ResponseByLevel, codes: Ints) -> Ints:
    """Those of these constant levels that chance does not explain, as it may for a rare event.

    If a share p of the other rows have a level's value, its m rows all do so with the chance p^m.
    """
    if len(codes) == 0:
        return codes

    y = np.sort(first_fit.source.require_in_memory(needed_by="correlation=").y)
    values, counts = response.values[codes], response.counts[codes]
    n_with_value = np.searchsorted(y, values, side="right") - np.searchsorted(y, values)

    shares = np.maximum(n_with_value - counts, 0) / np.maximum(len(y) - counts, 1)
    return np.asarray(codes[shares**counts < _LEAST_CHANCE])


def _fits_any_response(first_fit: Solution, factor: ErrorFactor, code: int, n_rows: int) -> bool:
    """Whether the mean has as many parameters at this level as the level has rows.

    A constant response then says nothing of the errors. With an effect for each subject, the
    change from baseline has the same residuals as the outcome itself.
    """
    if first_fit.ls.rank < n_rows:
        return False

    is_used: Mask = first_fit.reduce(partial(_parameters_used, factor, code), operator.or_)
    return bool(is_used.sum() >= n_rows)


def _parameters_used(factor: ErrorFactor, code: int, rows: FittedRows) -> Mask:
    """For each column of X and then each absorbed level, whether it is nonzero at this level."""
    design = rows.design
    positions = np.flatnonzero(factor.codes(design, ALL_ROWS) == code)

    is_used = [column[positions].any() for column in design.x.columns]
    if design.effects is not None:
        for block in design.effects.columns().blocks:
            has_rows = np.bincount(block.codes[positions], minlength=block.n_levels) > 0
            is_used.extend(has_rows & block.is_nonzero)
    return np.array(is_used)
