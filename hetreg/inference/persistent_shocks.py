"""The caution that one way of a multiway clustering is time, and its shocks persist.

Clusters by unit and by period allow for correlation within a unit, and within a period. They miss
that between different units in different periods, which a shared shock leaves if it lasts.

A coefficient is Σ w_it·y_it over units i and periods t. With residuals e, let G_st = Σ_i w_is·e_it,
so that G_tt is the score of period t. What is missed is the autocorrelation of those scores, less
the part that each unit gives alone. T scores show that poorly, so all of G is used: its
autocorrelation along t says whether shared shocks persist, and that along its diagonals says what
this does to the coefficient.
"""

from __future__ import annotations

import math
import re
from itertools import pairwise
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from hetreg.arrays import Array, Ints, Mask, SparseMatrix
from hetreg.cautions import mention, muted
from hetreg.covariance.cluster_sums import cluster_codes, cluster_scores
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first, unit_rows
from hetreg.covariance.driscoll_kraay import DriscollKraay
from hetreg.covariance.sandwich import bread
from hetreg.covariance.spelling import spelled
from hetreg.data.column import Column
from hetreg.data.date_codes import are_years_or_dates
from hetreg.data.labels import value_ranks
from hetreg.data.times import plain_values
from hetreg.design.dependence import Clustered, Dependence
from hetreg.errors import listing
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.lags import lags_in
from hetreg.formula.variable import Variable
from hetreg.inference.harm import FALSE_ALARM_RATE, TOLERATED_VARIANCE_RATIO
from hetreg.linalg.groups import example_rows, pair_keys

_Cells: TypeAlias = Array | SparseMatrix

# The usual names of a time, as a word of a column's name.
_NAME_OF_TIME = re.compile(
    r"(?<![a-z])(t|time|period|wave|date|year|yr|fyear|quarter|qtr|month|week|day)s?(?![a-z])",
    re.IGNORECASE,
)

# Numbers with no sign of being a time are more often ids. They need far stronger evidence.
_FALSE_ALARM_RATE_OF_IDS = FALSE_ALARM_RATE / 10

# Fewer periods than this show nothing of their autocorrelation.
_MIN_PERIODS = 5

# A sample autocorrelation is kept below this, so that the sum of its powers stays finite.
_MAX_AUTOCORRELATION = 0.95

# G is formed within stretches of so many periods, which bounds its cost for each row.
_PERIODS_PER_STRETCH = 50

# G takes a pass for each term. On more rows, only a term whose scores hint at harm gets one.
_MAX_ROWS_TO_TRY_EVERY_TERM = 100_000

# A table of units by periods is held dense, which is faster, if this share of it has rows.
_MIN_DENSITY = 0.2


class _Periods(NamedTuple):
    """A way of clustering whose labels have an order."""

    codes: Ints
    """(n,): the period of each row, numbered in that order."""
    is_surely_time: bool


def mention_persistent_shocks(solution: Solution, covariance: Covariance) -> None:
    """Mention the terms whose scores are correlated across units from one period to the next."""
    allowed = covariance.dependence.allowed
    if not isinstance(allowed, Clustered) or len(allowed.ways) < 2:
        return

    rows = solution.all_rows(needed_by="Multiway clustering")
    for time in allowed.ways:
        units = [way for way in allowed.ways if way is not time]
        with muted():  # the covariance has given any warning about these labels
            periods = _periods(rows, time, covariance.dependence)
            if periods is None:
                continue
            is_too_short = _misses_persistence(solution, covariance, periods, units)

        if is_too_short.any():
            _mention(solution, is_too_short, time, periods)


def _mention(solution: Solution, is_too_short: Mask, time: Variable, periods: _Periods) -> None:
    terms = names_rare_terms_first(solution, is_too_short)
    kernel = DriscollKraay(time.label if time.is_named else periods.codes)
    opening = "Include" if periods.is_surely_time else "If it is a time, include"
    mention(
        "persistent-shocks",
        f"Shocks persist from one value of the {time.title} to the next, which multiway clusters "
        f"miss, so the interval is too short for {listing(terms)}. {opening} effects for the "
        f"units, and use SmallSample({spelled(kernel)}).",
        terms,
    )


def _periods(rows: FittedRows, way: Variable, dependence: Dependence) -> _Periods | None:
    """None if the labels are too few, or have no order but the alphabet's."""
    column = evaluation.column(way, rows.design.rows)
    codes = cluster_codes(rows, way)
    labels = Column(column.name, column.series.iloc[example_rows(codes)])
    if len(labels.series) < _MIN_PERIODS:
        return None

    is_ordered = labels.kind == "category" and labels.series.cat.ordered
    if not is_ordered:
        labels = plain_values(labels)
    is_dated = are_years_or_dates(labels)

    times = [dependence.time, *(lag.time for lag in lags_in(rows.design.spec.all_variables))]
    is_known_time = way.is_named and any(time and time.label == way.label for time in times)
    is_surely_time = is_dated or is_known_time or bool(_NAME_OF_TIME.search(way.label))
    if not (is_surely_time or is_ordered or labels.kind == "number"):
        return None

    period_of_label = value_ranks(labels)
    return _Periods(period_of_label[codes], is_surely_time)


def _misses_persistence(
    solution: Solution, covariance: Covariance, periods: _Periods, units: list[Variable]
) -> Mask:
    """(k,): whether what the clusters miss is beyond chance, and is enough to matter."""
    rows = solution.all_rows(needed_by="Multiway clustering")
    directions, lengths = unit_rows(rows.ls.basis)
    directions = directions @ bread(solution).matrix
    tolerated = (TOLERATED_VARIANCE_RATIO - 1) * (covariance.std_errors() / lengths) ** 2

    scores = cluster_scores(rows, periods.codes) @ directions.T
    at_lag_0 = np.sum(scores**2, axis=0)
    is_suspect = at_lag_0 > 0
    if rows.ls.n > _MAX_ROWS_TO_TRY_EVERY_TERM:
        at_lag_1 = np.sum(scores[1:] * scores[:-1], axis=0)
        is_suspect &= 2 * at_lag_1 > tolerated

    # The mean and the standard error of the autocorrelation of T independent values, once centred.
    n_periods = len(scores)
    by_chance = -1 / n_periods
    std_error = (n_periods - 2) / (n_periods * (n_periods - 1) ** 0.5)
    false_alarm_rate = FALSE_ALARM_RATE if periods.is_surely_time else _FALSE_ALARM_RATE_OF_IDS
    critical_value = by_chance - ndtri(false_alarm_rate) * std_error

    is_too_short = np.zeros(rows.ls.k, dtype=bool)
    if not is_suspect.any():
        return is_too_short

    panels = [_Panel(rows, cluster_codes(rows, way), periods.codes) for way in units]
    for j in np.flatnonzero(is_suspect):
        weights = rows.columns.times(directions[j] @ rows.ls.to_orthogonal[:-1])
        of_shocks, of_scores = np.min([panel.autocorrelations(weights) for panel in panels], axis=0)

        # The missed covariances at all distances, if they die out as in an AR(1).
        missed = 2 * at_lag_0[j] * of_scores / (1 - min(of_scores, _MAX_AUTOCORRELATION))
        is_too_short[j] = of_shocks > critical_value and missed > tolerated[j]
    return is_too_short


class _Autocorrelations(NamedTuple):
    """At a distance of one period, each net of what the units give alone."""

    of_shocks: float
    """That of G along t."""
    of_scores: float
    """That of G along its diagonals."""


class _Panel:
    """The residuals as a table of units by periods."""

    def __init__(self, rows: FittedRows, units: Ints, periods: Ints) -> None:
        self.units = units
        self.periods = periods
        self.shape = (int(units.max()) + 1, int(periods.max()) + 1)
        self.counts = rows.design.counts
        self.resid = self._stretches(rows.whitened_resid / rows.ls.resid_norm)

    def autocorrelations(self, weights: Array) -> _Autocorrelations:
        """Those of G, for a coefficient with these (n,) weights."""
        shared, own = np.zeros(3), np.zeros(3)
        for w, e in zip(self._stretches(weights), self.resid, strict=True):
            g = w.T @ e
            shared += [_sum(g, g), _sum(g[:, 1:], g[:, :-1]), _sum(g[1:, 1:], g[:-1, :-1])]

            w_at_0, w_at_1 = _sums_by_unit(w, w), _sums_by_unit(w[:, 1:], w[:, :-1])
            e_at_0, e_at_1 = _sums_by_unit(e, e), _sums_by_unit(e[:, 1:], e[:, :-1])
            own += [w_at_0 @ e_at_0, w_at_0 @ e_at_1, w_at_1 @ e_at_1]

        if not shared[0] > 0:
            return _Autocorrelations(0.0, 0.0)

        # Where chance leaves G smaller than the units alone would make it, they are all of it.
        return _Autocorrelations(*(shared[1:] / shared[0] - own[1:] / max(own[0], shared[0])))

    def _stretches(self, values: Array) -> list[_Cells]:
        """The sums of the (n,) values by unit and period, cut into even stretches of periods."""
        if self.counts is not None:  # a row holds √c times the value of each of its c copies
            values = values * np.sqrt(self.counts)

        n_units, n_periods = self.shape
        cells: _Cells
        if len(values) >= _MIN_DENSITY * n_units * n_periods:
            keys = pair_keys(self.units, self.periods, n_periods)
            cells = np.bincount(keys, values, n_units * n_periods).reshape(self.shape)
        else:
            cells = sparse.csc_matrix((values, (self.units, self.periods)), shape=self.shape)

        n_stretches = math.ceil(n_periods / _PERIODS_PER_STRETCH)
        cuts = n_periods * np.arange(n_stretches + 1) // n_stretches
        return [cells[:, start:stop] for start, stop in pairwise(cuts)]


def _sums_by_unit(first: _Cells, second: _Cells) -> Array:
    """The sum along each row of the product, entry by entry."""
    if isinstance(first, np.ndarray):
        return np.asarray(np.einsum("ij,ij->i", first, second))
    return np.asarray(first.multiply(second).sum(axis=1)).ravel()


def _sum(first: _Cells, second: _Cells) -> float:
    return float(_sums_by_unit(first, second).sum())
