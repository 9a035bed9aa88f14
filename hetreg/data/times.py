"""Put rows on a timeline of whole steps, within groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.column import Column
from hetreg.data.dataset import Rows
from hetreg.errors import HetregError, warn
from hetreg.formula import evaluation
from hetreg.formula.binding import Variable
from hetreg.linalg.groups import positions_within

_SECONDS = (7 * 86_400, 86_400, 3_600, 60, 1)


@dataclass(frozen=True, eq=False)
class Timeline:
    order: Ints
    """The rows, sorted by group and then by time."""
    gaps: Ints
    """In that order, the steps since the row before; 0 for the first row of a group."""

    @property
    def permutation(self) -> Ints | None:
        """`order`, or None if the rows are in order already."""
        return None if (np.diff(self.order) == 1).all() else self.order

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Positions in `order` of the earlier and later rows of each pair `lag` steps apart."""
        clock = np.cumsum(np.where(self.gaps == 0, lag + 1, np.minimum(self.gaps, lag + 1)))
        later = np.minimum(np.searchsorted(clock, clock + lag), len(clock) - 1)
        earlier = np.flatnonzero(clock[later] == clock + lag)
        return earlier, later[earlier]


def timeline(rows: Rows, time: Variable | None, groups: Variable | None = None) -> Timeline:
    codes = np.zeros(rows.n, dtype=int) if groups is None else evaluation.labels(groups, rows)[0]
    if time is None:
        steps = _positions(rows, groups)
    else:
        steps = _steps(evaluation.column(time, rows), codes, time.title)
    order = np.lexsort((steps, codes))
    within = np.append(False, np.diff(codes[order]) == 0)
    gaps = np.diff(steps[order], prepend=0) * within
    if time is not None:
        repeated = np.zeros(rows.n, dtype=bool)
        repeated[order] = within & (gaps == 0)
        if repeated.any():
            raise HetregError(
                f"The {time.title} repeats{' within a group' * (groups is not None)} on "
                f"{rows.name(repeated)}. Each row needs a time of its own: for a panel, give "
                "groups= to a correlation structure, or use Cluster()."
            )
        if within.any() and not (gaps == 1).any():
            warn(
                f"No two rows are one step apart in the {time.title}: the closest are "
                f"{gaps[within].min():,} steps apart. Divide the times by their spacing if "
                "neighbours should count as one step apart."
            )
    return Timeline(order, gaps)


def _positions(rows: Rows, groups: Variable | None) -> Ints:
    """Position in the data, within the group, so that a dropped row leaves a gap."""
    if groups is None:
        return rows.where
    labelled = evaluation.complete_rows([groups], rows.table)
    for source in groups.inputs.values():
        if source.unmatched is not None:
            labelled = labelled.subset(~labelled.take(source.unmatched))
    codes = evaluation.labels(groups, labelled)[0]
    order = np.argsort(codes, kind="stable")
    positions = np.zeros(rows.table.n, dtype=int)
    positions[labelled.where[order]] = positions_within(codes[order])
    return positions[rows.where]


def _steps(column: Column, codes: Ints, title: str) -> Ints:
    if column.kind == "date":
        return _calendar_steps(column.series, codes, title)
    if column.kind != "number":
        raise HetregError(
            f"The {title} must be whole numbers, dates or periods, but holds {column.kind} values "
            f"such as {column.series.iloc[0]!r}. Convert it with pd.to_datetime or pd.to_numeric."
        )
    values = column.numbers
    steps = np.round(values)
    fractional = np.abs(values - steps) > 1e-8
    if fractional.any() or np.abs(steps).max() >= 2**53:
        raise HetregError(
            f"The {title} must count whole steps, but holds {values[fractional.argmax()]:.10g}. "
            "Divide it by the length of one step, or give dates."
        )
    return steps.astype(np.int64)


def _calendar_steps(series: pd.Series, codes: Ints, title: str) -> Ints:
    """Dates counted in the largest calendar step that separates all those of a group."""
    try:
        times = pd.Index(series.to_numpy(dtype=object) if _is_boxed(series) else series)
        if isinstance(times, pd.PeriodIndex):
            times = times.to_timestamp()
        elif isinstance(times, pd.TimedeltaIndex):
            return _fixed_steps(times.to_numpy(), codes, _SECONDS, title)
        times = pd.DatetimeIndex(times)
    except (TypeError, ValueError) as error:
        raise HetregError(f"Cannot read the {title} as dates ({error}). Use whole steps.") from None
    # Days and months follow the wall clock; hours run on through a change to summer time.
    wall = times.tz_localize(None)
    first = np.unique(codes, return_index=True)[1][codes]
    time_of_day = np.asarray(wall - wall.normalize())
    if (time_of_day != time_of_day[first]).any():
        instants = wall if times.tz is None else times.tz_convert(None)
        return _fixed_steps(instants.to_numpy(), codes, _SECONDS[2:], title)
    day = np.asarray(wall.day)
    latest = np.zeros(codes.max() + 1, dtype=day.dtype)
    np.maximum.at(latest, codes, day)
    if (day != np.minimum(latest[codes], wall.days_in_month)).any():
        return _fixed_steps(wall.to_numpy(), codes, _SECONDS[:2], title)
    months = np.asarray(12 * wall.year + wall.month, dtype=np.int64)
    months = months - months[first]
    return next(months // size for size in (12, 3, 1) if not (months % size).any())


def _is_boxed(series: pd.Series) -> bool:
    return isinstance(series.dtype, pd.ArrowDtype) or series.dtype == object


def _fixed_steps(times: Ints, codes: Ints, sizes: tuple[int, ...], title: str) -> Ints:
    elapsed = times - times[np.unique(codes, return_index=True)[1][codes]]
    for size in sizes:
        step = np.timedelta64(size, "s")
        if not (elapsed % step).any():
            return np.asarray(elapsed // step)
    raise HetregError(f"The {title} has fractions of a second. Give whole numbers of steps.")
