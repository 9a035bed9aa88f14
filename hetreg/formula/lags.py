"""The values of lag() and diff().

For a row at time t, ``lag(x, k)`` is x at time t − k in the same group, and ``diff(x, k)`` is
x_t − x_{t−k}. A negative k looks ahead. Without a time, one step is one position in the data. The
row that the value comes from is called the *source* row.

Both see every row of the table, even those that the fit drops. The value is missing where there is
no source row, so a gap in time is never bridged.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.date_steps import is_mostly_one_step
from hetreg.data.odd_times import Steps
from hetreg.data.rows import Rows
from hetreg.data.time_types import as_times, times_or_periods
from hetreg.data.times import (
    plain_values,
    show_times,
    warn_of_odd_times,
    whole_steps,
)
from hetreg.errors import HetregError, count_of, shorten
from hetreg.formula import evaluation
from hetreg.formula.probes import is_row_wise, not_row_wise_error
from hetreg.formula.running import LearnedState
from hetreg.formula.timeline import Timeline, group_codes, steps_of, timeline, timeline_from_steps
from hetreg.formula.variable import OutsideInput, Variable, column_names

_NO_ROW = -1
"""Stands in an array of positions where there is no such row."""


@dataclass(frozen=True, eq=False)
class Lag:
    """One call of lag() or diff(), with its arguments bound."""

    label: str
    """The text of the call."""
    x: Variable
    k: int
    """How many steps back it looks."""
    time: Variable | None
    groups: Variable | None
    is_difference: bool
    """True for diff(), and False for lag()."""

    @property
    def variables(self) -> list[Variable]:
        return [self.x, *self.time_and_groups]

    @property
    def time_and_groups(self) -> list[Variable]:
        """Whichever of the two were given."""
        return [variable for variable in (self.time, self.groups) if variable is not None]


class FittedTimes(NamedTuple):
    """Rows of the fitted table, which set the length of a step for new ones."""

    times: Column
    codes: Ints
    """The group of each."""
    steps: Ints
    """Each time, in whole steps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class LaggedInput(OutsideInput):
    """The values of a lag: kept for the fitted table, and worked out anew on any other."""

    lag: Lag
    state: LearnedState
    """What x learned from the fitted table, such as the mean in ``lag(scale(x))``."""

    @property
    def column_names(self) -> list[str]:
        return column_names(self.lag.variables)

    @property
    def reads_only_columns(self) -> bool:
        return all(variable.reads_only_columns for variable in self.lag.variables)

    def columns(self, table: Dataset) -> tuple[Column, ...]:
        if table is self.table:
            return self.values

        if not self.is_row_wise():
            raise not_row_wise_error(self.lag.x)
        sources = _source_rows(self.lag, table, fitted=self)
        return (_lagged_column(self.lag, table, sources, copy.deepcopy(self.state)),)

    def is_row_wise(self) -> bool:
        """Whether x, before it is lagged, depends on its own row alone."""
        x = self.lag.x
        return is_row_wise(x, evaluation.complete_rows([x], self.table), self.state)

    def fitted_times(self) -> FittedTimes:
        """It is for a lag that has a time."""
        time = self.lag.time
        assert time is not None
        rows = evaluation.complete_rows(self.lag.time_and_groups, self.table)
        return FittedTimes(evaluation.column(time, rows), *steps_of(rows, time, self.lag.groups))


def lagged_input(lag: Lag, table: Dataset) -> LaggedInput:
    """Work out a lag on the table that is being fitted."""
    for variable in lag.variables:
        evaluation.require_matched(variable.inputs.values(), Rows(table))

    sources = _source_rows(lag, table)
    if table.n > 0 and sources.max() == _NO_ROW:
        in_group = "" if lag.groups is None else " in its group"
        raise HetregError(
            f"In {shorten(lag.label)}, no row has another {count_of(abs(lag.k), 'step')} away"
            f"{in_group}. Use a shorter lag, or check time= and groups=."
        )

    state: LearnedState = {}
    column = _lagged_column(lag, table, sources, state)
    return LaggedInput(lag.label, values=(column,), table=table, lag=lag, state=state)


def lags_in(variables: Iterable[Variable]) -> Iterator[Lag]:
    """Every lag that the variables hold, with those nested in other lags."""
    for variable in variables:
        for source in variable.inputs.values():
            if isinstance(source, LaggedInput):
                yield source.lag
                yield from lags_in(source.lag.variables)


def warn_if_lag_ignores_time(lag: Lag, rows: Rows, time: Variable, groups: Variable | None) -> None:
    """Warn if a lag that goes by position takes other rows than the fit's own time would."""
    lag_in_time = replace(lag, time=time, groups=groups if lag.groups is None else lag.groups)
    try:
        with muted():
            sources_by_position = rows.take(_source_rows(lag, rows.table))
            sources_by_time = rows.take(_source_rows(lag_in_time, rows.table))
        they_agree = np.array_equal(sources_by_position, sources_by_time)
    except HetregError:  # the time repeats
        they_agree = False

    if not they_agree:
        warn(
            "lag-without-time",
            f"{shorten(lag.label)} goes by the order of the data, which is not that of the fit's "
            f"{time.title}. Give it time=, and in a panel groups=.",
        )


# Which row each value comes from


def _source_rows(lag: Lag, table: Dataset, fitted: LaggedInput | None = None) -> Ints:
    """For each row of the table, the position of the row k steps before it, or `_NO_ROW`.

    For new data, `fitted` is the lag on the table of the fit, which sets the length of a step.
    """
    table.require_all_rows(shorten(lag.label))
    rows = evaluation.complete_rows(lag.time_and_groups, table)
    sources = np.full(table.n, _NO_ROW)
    if rows.n == 0:
        return sources

    if fitted is None:
        line = timeline(rows, lag.time, lag.groups)
        _warn_if_between_rows(lag, line)
    else:
        line = _timeline_of_new_rows(lag, fitted, rows)

    pairs = line.pairs(abs(lag.k))
    earlier = rows.indices[line.order[pairs.earlier]]
    later = rows.indices[line.order[pairs.later]]
    if lag.k > 0:
        sources[later] = earlier
    else:
        sources[earlier] = later
    return sources


def _warn_if_between_rows(lag: Lag, line: Timeline) -> None:
    """Warn if most rows are some steps apart, and k steps back from them there is no row."""
    gaps = line.gaps[line.gaps > 0]
    if lag.time is None or is_mostly_one_step(gaps) or gaps.min() > 1:
        return

    usual_gap = int(np.median(gaps))
    if lag.k % usual_gap != 0 and 2 * np.count_nonzero(gaps == usual_gap) > len(gaps):
        n_found = len(line.pairs(abs(lag.k)).later)
        warn(
            "sparse-time",
            f"{shorten(lag.label)} has a value on only {n_found:,} of {len(line.gaps):,} rows, "
            f"because most are {usual_gap:,} steps apart in the {lag.time.title}. Give k or the "
            "time in the steps that you mean.",
        )


def _timeline_of_new_rows(lag: Lag, fitted: LaggedInput, rows: Rows) -> Timeline:
    with muted():  # a few new rows say nothing of the spacing of the times
        if lag.time is None:
            return timeline(rows, None, lag.groups)

        codes = group_codes(rows, lag.groups)
        times = evaluation.column(lag.time, rows)
        steps = _in_fitted_steps(lag.time, fitted.fitted_times(), times, codes)
        line = timeline_from_steps(rows, lag.time, lag.groups, codes, steps.counts)

    if steps.odd is not None and steps.odd.is_odd.any():
        warn_of_odd_times(steps.odd, times, lag.time.title, rows.describe(steps.odd.is_odd))
    return line


def _in_fitted_steps(
    time: Variable, fitted: FittedTimes, new_times: Column, new_codes: Ints
) -> Steps:
    """The times of new rows, counted in the steps of the fit. `new_codes` are their groups.

    New dates alone could suggest another step, as two of them a week apart do. So the fitted and
    the new times are counted together, and that must leave the fitted ones spaced as they were.
    """
    fitted_times, fitted_codes, fitted_steps = fitted
    n_fitted = len(fitted_steps)

    # The new rows form groups of their own, so that no step is measured from an old row to a new.
    all_times = _concatenated(fitted_times, new_times, time)
    all_codes = np.append(fitted_codes, new_codes + fitted_codes.max() + 1)
    all_steps = whole_steps(all_times, all_codes, time.title)

    odd = all_steps.odd
    if odd is not None:
        odd = odd._replace(is_odd=odd.is_odd[n_fitted:])

    spacing_before = _from_first_in_group(fitted_steps, fitted_codes)
    spacing_now = _from_first_in_group(all_steps.counts[:n_fitted], fitted_codes)
    if not np.array_equal(spacing_now, spacing_before):
        raise _other_steps_error(time, "" if odd is None else show_times(new_times, odd.is_odd))
    return Steps(all_steps.counts[n_fitted:], odd)


def _concatenated(fitted: Column, new: Column, time: Variable) -> Column:
    """The fitted times and then the new ones, which must be of the same kind."""
    if fitted.kind == "category" and fitted.series.cat.ordered:
        return _concatenated_categories(fitted, new, time)

    columns = [plain_values(fitted), plain_values(new)]
    if columns[0].kind != columns[1].kind:
        raise _other_steps_error(time)

    if columns[0].kind == "date":
        pieces = [pd.Series(times_or_periods(column.series, time.title)) for column in columns]
        if pieces[0].dtype != pieces[1].dtype:
            pieces = [pd.Series(as_times(piece, time.title)) for piece in pieces]

        # pandas joins dates only in one zone, and takes two libraries' Europe/Paris for two zones.
        fitted_zone, new_zone = (getattr(piece.dtype, "tz", None) for piece in pieces)
        if fitted_zone is not None and new_zone is not None:
            pieces[1] = pieces[1].dt.tz_convert(fitted_zone)
    else:
        pieces = [pd.Series(column.numbers) for column in columns]
    return Column(time.title, pd.concat(pieces, ignore_index=True))


def _concatenated_categories(fitted: Column, new: Column, time: Variable) -> Column:
    """In the fit's categories, or in those of the new rows if they are ordered and add to them."""
    categories = fitted.series.cat.categories
    if new.kind == "category" and new.series.cat.ordered:
        new_categories = new.series.cat.categories
        if len(new_categories) > len(categories) and categories.isin(new_categories).all():
            categories = new_categories

    fitted_codes = categories.get_indexer(plain_values(fitted).series)
    new_codes = categories.get_indexer(plain_values(new).series)
    if (new_codes < 0).any():
        raise HetregError(
            f"The {time.title} of the new rows holds {show_times(new, new_codes < 0)}, which the "
            "fit's categories lack. Give it ordered categories that list the fit's and the new."
        )

    codes = np.append(fitted_codes, new_codes)
    return Column(time.title, pd.Series(pd.Categorical.from_codes(codes, categories, ordered=True)))


def _from_first_in_group(steps: Ints, codes: Ints) -> Ints:
    """Each row's step, less that of the first row of its group."""
    _, first_rows = np.unique(codes, return_index=True)
    offsets: Ints = steps - steps[first_rows[codes]]
    return offsets


def _other_steps_error(time: Variable, odd_times: str = "") -> HetregError:
    because = f", because of {odd_times}" if odd_times else ""
    return HetregError(
        f"The {time.title} of the new rows does not count in the fit's steps{because}, so a lag "
        "would mean something else. Give it the type and the spacing that it had in the fit."
    )


# The values


def _lagged_column(lag: Lag, table: Dataset, sources: Ints, state: LearnedState) -> Column:
    """The lag or the difference on every row of the table, given each row's source row."""
    rows_with_x = evaluation.complete_rows([lag.x], table)
    if rows_with_x.n == 0:
        return Column(lag.label, pd.Series(np.full(table.n, np.nan)))
    x = _evaluate_x(lag, rows_with_x, state)

    # x has values only for `rows_with_x`. This maps a row of the table to its position among them.
    # The extra entry at the end is the one that _NO_ROW indexes, so that it maps to itself.
    position_in_x = np.full(table.n + 1, _NO_ROW)
    position_in_x[rows_with_x.indices] = np.arange(rows_with_x.n)
    current = position_in_x[:-1]
    source = position_in_x[sources]

    if lag.is_difference:
        if not x.is_numeric:
            raise HetregError(f"{shorten(lag.label)} needs numbers. {x.why_not_numbers()}")
        with np.errstate(all="ignore"):
            differences = x.numbers[current] - x.numbers[source]
        is_missing = (current == _NO_ROW) | (source == _NO_ROW)
        return _column_of_floats(lag.label, differences, is_missing)

    if x.kind == "number" and not x.low_precision_epsilon and not x.is_long_integer:
        return _column_of_floats(lag.label, x.numbers[source], source == _NO_ROW)

    # Labels, single precision and long integers keep their type. numpy's integers and truth values
    # cannot be missing, so they become pandas' own.
    series = x.series.convert_dtypes() if x.series.dtype.kind in "iub" else x.series
    lagged = series.take(source).reset_index(drop=True)
    return Column(lag.label, lagged.where(source != _NO_ROW))


def _evaluate_x(lag: Lag, rows: Rows, state: LearnedState) -> Column:
    x = evaluation.evaluate_unchecked(lag.x, rows, state)
    if isinstance(x, Column):
        return x

    if x.info.is_factor or len(x.data) != 1:
        raise HetregError(
            f"In {shorten(lag.label)}, {shorten(lag.x.label)} is a finished term. Put the lag "
            "inside it, as in factor(lag(g)) or poly(lag(x), 2)."
        )
    return Column(lag.label, pd.Series(x.data[0]))


def _column_of_floats(label: str, values: Array, is_missing: Mask) -> Column:
    """A column that is NaN just where `is_missing`. It overwrites `values`."""
    # A NaN that a transform made must be an error on a row that is used, as an infinity is. Left
    # as NaN, it would count as missing, and the row would be dropped quietly.
    values[np.isnan(values)] = np.inf
    values[is_missing] = np.nan
    return Column(label, pd.Series(values))
