"""Count numbers, dates, periods and durations in whole steps."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.column import Column
from hetreg.errors import HetregError

_DAY = 86_400
_SECONDS = (7 * _DAY, _DAY, 3_600, 60, 1)
_YEAR = 365.2425 * _DAY
_NOMINAL = (_YEAR, _YEAR / 4, _YEAR / 12, *_SECONDS)
# How far a stamp may lie off its step. A week's last trading day can be a Wednesday.
_JITTER = 0.3
# Dates that are written as one number: the digits after the year, and their largest value.
_CODES = {
    "yyyymm": (2, 12),
    "yyyymmdd": (4, 1231),
    "yyyyq": (1, 4),
    "yyyyww": (2, 53),
    "yyyyddd": (3, 366),
}
_FORMATS = {"yyyymm": "%Y%m", "yyyymmdd": "%Y%m%d"}


def whole_steps(column: Column, codes: Ints, title: str) -> Ints:
    """Only the differences within a group, which `codes` marks, have a meaning."""
    if column.kind == "date":
        return _date_steps(as_times(column.series, title), codes, title)
    _require_numbers(column, title, "whole numbers")
    values = column.numbers
    steps = np.round(values)
    fractional = np.abs(values - steps) > 1e-8
    if fractional.any() or np.abs(steps).max() >= 2**53:
        raise HetregError(
            f"The {title} must count whole steps, but holds {values[fractional.argmax()]:.10g}. "
            "Divide it by the length of one step, or give dates. For uneven times, there is "
            "AR1(continuous=True)."
        )
    if column.rounding * np.abs(steps).max() > 2:
        raise HetregError(
            f"The {title} is stored as {column.series.dtype}, which cannot hold every step up to "
            f"{np.abs(steps).max():.0f}. Read it again as integers or as dates."
        )
    return _decoded(steps.astype(np.int64), codes, title)


def real_times(column: Column, title: str) -> Array:
    """Numbers as they are, and dates and durations in days from the earliest."""
    if column.kind == "date":
        times = as_times(column.series, title)
        return np.asarray((times - times.min()) / pd.Timedelta(days=1))
    _require_numbers(column, title, "numbers")
    return column.numbers


def _require_numbers(column: Column, title: str, wanted: str) -> None:
    if column.kind != "number":
        raise HetregError(
            f"The {title} must be {wanted}, dates or periods, but holds {column.kind} values "
            f"such as {column.series.iloc[0]!r}. Convert it with pd.to_datetime or pd.to_numeric."
        )


def as_times(series: pd.Series, title: str) -> pd.Index:
    """Dates or periods of any storage type as a DatetimeIndex; durations as a TimedeltaIndex."""
    boxed = isinstance(series.dtype, pd.ArrowDtype) or series.dtype == object
    try:
        times = pd.Index(series.to_numpy(dtype=object).tolist() if boxed else series)
        if isinstance(times, pd.PeriodIndex):
            return times.to_timestamp()
        return times if isinstance(times, pd.TimedeltaIndex) else pd.DatetimeIndex(times)
    except (TypeError, ValueError) as error:
        raise HetregError(f"Cannot read the {title} as dates ({error}). Use whole steps.") from None


def _gaps(steps: Array, codes: Ints) -> Array:
    """Between neighbours within a group. Times that repeat are left out."""
    order = np.lexsort((steps, codes))
    gaps = np.diff(steps[order])[np.diff(codes[order]) == 0]
    return np.asarray(gaps[gaps > 0])


def _decoded(steps: Ints, codes: Ints, title: str) -> Ints:
    """Integers as they are, unless they spell dates of which no two are 1 apart."""
    form = next((form for form, code in _CODES.items() if _spells(steps, *code)), None)
    if form is None:
        return steps
    as_dates = f"pd.to_datetime(..., format='{_FORMATS.get(form)}')"
    if form in _FORMATS and 1 not in _gaps(steps, codes):
        distinct, where = np.unique(steps, return_inverse=True)
        dates = pd.to_datetime(distinct.astype(str), format=_FORMATS[form], errors="coerce")
        return steps if dates.hasnans else _date_steps(dates.take(where), codes, title)
    warn(
        "coded-dates",
        f"The {title} looks like dates written as {form}. As plain numbers, the ends of its "
        f"{'months' if form == 'yyyymmdd' else 'years'} leave gaps that are not there. Convert it "
        + (f"with {as_dates}." if form in _FORMATS else "to dates, or to a count of periods."),
    )
    return steps


def _spells(steps: Ints, digits: int, largest: int) -> bool:
    low, high = steps.min() // 10**digits, steps.max() // 10**digits
    if not 1600 <= low <= high <= 2200:
        return False
    part = steps % 10**digits
    if digits == 4:  # a month and a day
        low, high, day = steps.min() // 100, steps.max() // 100, part % 100
        if part.min() < 101 or day.min() < 1 or day.max() > 31:
            return False
    return bool(low < high and part.min() >= 1 and part.max() <= largest)


def _date_steps(times: pd.Index, codes: Ints, title: str) -> Ints:
    """In the largest calendar step that divides all the intervals, or else in the evident one."""
    first = np.unique(codes, return_index=True)[1][codes]
    instants = (times.tz_convert(None) if getattr(times, "tz", None) else times).to_numpy()
    elapsed = instants - instants[first]
    if isinstance(times, pd.TimedeltaIndex):
        steps = _fixed_steps(elapsed, _SECONDS)
    else:
        steps = _calendar_steps(times.tz_localize(None), elapsed, codes, first)
    if steps is not None and (1 in (gaps := _gaps(steps, codes)) or not len(gaps)):
        if np.count_nonzero(gaps < 5) < len(gaps) / 10:
            warn(
                "sparse-time",
                f"Few rows are one step apart in the {title}: most are about "
                f"{np.median(gaps):,.0f} apart, so little correlation is left between them. Round "
                "the times to their real step, as with .dt.to_period('M').",
            )
        return steps
    seconds = elapsed / np.timedelta64(1, "s")
    exact = elapsed.astype(np.int64) if steps is None else steps
    for rounded in chain([exact], _near_steps(seconds)):
        gaps = _gaps(rounded, codes)
        # Rounding must not put two rows at one time.
        if len(gaps) == len(_gaps(exact, codes)) and (step := np.gcd.reduce(gaps)) in gaps:
            return np.asarray(rounded // step)
    if steps is None:
        raise HetregError(f"The {title} has fractions of a second. Give whole numbers of steps.")
    return steps


def _calendar_steps(wall: pd.Index, elapsed: Array, codes: Ints, first: Ints) -> Ints | None:
    # Days and months follow the wall clock; hours run on through a change to summer time.
    time_of_day = np.asarray(wall - wall.normalize())
    if (time_of_day != time_of_day[first]).any():
        return _fixed_steps(elapsed, _SECONDS[2:])
    day = np.asarray(wall.day)
    latest = np.zeros(codes.max() + 1, dtype=day.dtype)
    np.maximum.at(latest, codes, day)
    if (day != np.minimum(latest[codes], wall.days_in_month)).any():
        return _fixed_steps(wall.to_numpy() - wall.to_numpy()[first], _SECONDS[:2])
    months = np.asarray(12 * wall.year + wall.month, dtype=np.int64)
    months = months - months[first]
    return next(months // size for size in (12, 3, 1) if not (months % size).any())


def _fixed_steps(elapsed: Array, sizes: tuple[int, ...]) -> Ints | None:
    steps = (np.timedelta64(size, "s") for size in sizes)
    return next((elapsed // step for step in steps if not (elapsed % step).any()), None)


def _near_steps(seconds: Array) -> Iterator[Ints]:
    """The times in each calendar step that they all lie near to, from years down to seconds."""
    for size in _NOMINAL:
        rounded = np.round(seconds / size)
        if np.abs(seconds / size - rounded).max() <= _JITTER:
            yield rounded.astype(np.int64)
