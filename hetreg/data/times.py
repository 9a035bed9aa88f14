"""Count numbers, dates, periods and durations in whole steps."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.column import Column
from hetreg.errors import HetregError

_SECONDS = (7 * 86_400, 86_400, 3_600, 60, 1)


def whole_steps(column: Column, codes: Ints, title: str) -> Ints:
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
