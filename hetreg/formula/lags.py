"""lag() and diff(). They see every row of a table, and a row with no neighbour is missing."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.data.times import as_times, whole_steps
from hetreg.errors import HetregError, count_of, shorten
from hetreg.formula import evaluation
from hetreg.formula.probes import require_row_wise
from hetreg.formula.running import State
from hetreg.formula.timeline import steps_of, timeline_from_steps
from hetreg.formula.variable import Input, Variable, column_names


@dataclass(frozen=True, eq=False)
class Lag:
    """One call, with its arguments bound."""

    label: str
    x: Variable
    steps: int
    time: Variable | None
    groups: Variable | None
    difference: bool
    state: State = field(default_factory=dict)
    """What x learned from the fitted table."""

    @property
    def variables(self) -> list[Variable]:
        return [self.x, *self.place]

    @property
    def place(self) -> list[Variable]:
        return list(filter(None, [self.time, self.groups]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Lagged(Input):
    """The values of a lag: `outside` on the fitted table, and worked out anew on any other."""

    lag: Lag

    @property
    def column_names(self) -> list[str]:
        return column_names(self.lag.variables)

    @property
    def from_columns(self) -> bool:
        return all(variable.from_columns for variable in self.lag.variables)

    def columns(self, table: Dataset) -> tuple[Column, ...]:
        assert self.outside is not None and self.home is not None
        if table is self.home:
            return self.outside
        lag = self.lag
        require_row_wise(lag.x, evaluation.complete_rows([lag.x], self.home), lag.state)
        with muted():  # a few new rows say nothing of the spacing of the times
            earlier = neighbours(lag, table, self.home)
        return (_values(lag, table, earlier, copy.deepcopy(lag.state)),)


def lagged(lag: Lag, table: Dataset) -> Lagged:
    for variable in lag.variables:
        evaluation.require_matched(variable.inputs.values(), Rows(table))
    earlier = neighbours(lag, table)
    if table.n and earlier.max() < 0:
        raise HetregError(
            f"In {shorten(lag.label)}, no row has another {count_of(abs(lag.steps), 'step')} away"
            f"{' in its group' * bool(lag.groups)}. Use a shorter lag, or check time= and groups=."
        )
    return Lagged(lag.label, (_values(lag, table, earlier, lag.state),), home=table, lag=lag)


def neighbours(lag: Lag, table: Dataset, fitted: Dataset | None = None) -> Ints:
    """For each row, the position of the one that its lag comes from, or −1."""
    table.require_all_rows(shorten(lag.label))
    rows, found = evaluation.complete_rows(lag.place, table), np.full(table.n, -1)
    if rows.n:
        codes, steps = steps_of(rows, lag.time, lag.groups)
        if fitted is not None and lag.time is not None:
            steps = _in_fitted_steps(lag.time, lag.groups, fitted, rows, codes)
        line = timeline_from_steps(rows, lag.time, lag.groups, codes, steps)
        ends = [rows.indices[line.order[end]] for end in line.pairs(abs(lag.steps))]
        source, target = ends if lag.steps > 0 else ends[::-1]
        found[target] = source
    return found


def _in_fitted_steps(
    time: Variable, groups: Variable | None, fitted: Dataset, rows: Rows, codes: Ints
) -> Ints:
    """New dates alone could suggest another step, as two of them a week apart do."""
    old = evaluation.complete_rows(filter(None, [time, groups]), fitted)
    old_codes, old_steps = steps_of(old, time, groups)
    columns = [evaluation.column(time, some) for some in (old, rows)]
    if columns[0].kind == columns[1].kind:
        dated = columns[0].kind == "date"
        parts = (pd.Series(as_times(c.series, time.title) if dated else c.numbers) for c in columns)
        both = Column(time.title, pd.concat(parts, ignore_index=True))
        steps = whole_steps(both, np.append(old_codes, codes + old_codes.max() + 1), time.title)
        first = np.unique(old_codes, return_index=True)[1][old_codes]
        if np.array_equal(steps[: old.n] - steps[first], old_steps - old_steps[first]):
            return steps[old.n :]
    raise HetregError(
        f"The {time.title} of the new rows does not count in the fit's steps, so a lag would mean "
        "something else. Give it the type and the spacing that it had in the fit."
    )


def _values(lag: Lag, table: Dataset, earlier: Ints, state: State) -> Column:
    rows = evaluation.complete_rows([lag.x], table)
    if not rows.n:
        return Column(lag.label, pd.Series(np.full(table.n, np.nan)))
    x = evaluation.evaluate_unchecked(lag.x, rows, state)
    if not isinstance(x, Column):
        if x.info.is_factor or len(x.data) != 1:
            raise HetregError(
                f"In {shorten(lag.label)}, {shorten(lag.x.label)} is a finished term. Put the lag "
                "inside it, as in factor(lag(g)) or poly(lag(x), 2)."
            )
        x = Column(lag.label, pd.Series(x.data[0]))
    place = np.full(table.n + 1, -1)  # the last stands for no row
    place[rows.indices] = np.arange(rows.n)
    own, other = place[:-1], place[earlier]
    if lag.difference and not x.is_numeric:
        raise HetregError(f"{shorten(lag.label)} needs numbers. {x.why_not_numbers()}")
    if lag.difference or (x.kind == "number" and not (x.rounding or x.is_long_integer)):
        with np.errstate(all="ignore"):
            values = x.numbers[own] - x.numbers[other] if lag.difference else x.numbers[other]
        # A NaN that a transform made is an error on a row that is used, as an infinity is.
        values[np.isnan(values)] = np.inf
        values[(other < 0) | ((own < 0) & lag.difference)] = np.nan
        return Column(lag.label, pd.Series(values))
    series = x.series.convert_dtypes() if x.series.dtype.kind in "iub" else x.series
    return Column(lag.label, series.take(other).reset_index(drop=True).where(other >= 0))


def lags_in(variables: Iterable[Variable]) -> Iterator[Lag]:
    for source in (source for variable in variables for source in variable.inputs.values()):
        if isinstance(source, Lagged):
            yield source.lag
            yield from lags_in(source.lag.variables)


def check_against_time(lag: Lag, rows: Rows, time: Variable, groups: Variable | None) -> None:
    """Warn if a lag that goes by position takes other rows than the fit's own time would."""
    timed = Lag(lag.label, lag.x, lag.steps, time, lag.groups or groups, lag.difference)
    try:
        with muted():
            same = np.array_equal(*(rows.take(neighbours(way, rows.table)) for way in (lag, timed)))
    except HetregError:  # the time repeats
        same = False
    if not same:
        warn(
            "lag-without-time",
            f"{shorten(lag.label)} goes by the order of the data, which is not that of the fit's "
            f"{time.title}. Give it time=, and in a panel groups=.",
        )
