"""Work out what one step of a series of dates is, and count the dates in such steps.

Monthly dates are 28 to 31 days apart, and must count as 0, 1, 2. The rule has two stages.

1. Take the longest calendar unit that divides every interval exactly: a year, quarter, month,
   week, day, hour, minute or second. If some two rows are one such unit apart, it is the step.
2. Otherwise look for a step that is evident all the same. It may be a multiple of the unit, as
   15 minutes is. Or the dates may lie only near to a unit, as the last trading days of months do.

Throughout, `codes` is (n,) and numbers the group of each row from 0; each group is a series of its
own. A gap is the number of steps from one time of a group to its next. `elapsed` is (n,), and is
each row's time less that of its group's first row, as a numpy timedelta.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.errors import HetregError

# Lengths in seconds. Each list of units runs from the longest to the shortest.
_MINUTE = 60
_HOUR = 60 * _MINUTE
_DAY = 24 * _HOUR
_WEEK = 7 * _DAY
_MEAN_YEAR = 365.2425 * _DAY

_UNITS_OF_WHOLE_DAYS = (_WEEK, _DAY)
_UNITS_WITHIN_A_DAY = (_HOUR, _MINUTE, 1)
_FIXED_UNITS = (*_UNITS_OF_WHOLE_DAYS, *_UNITS_WITHIN_A_DAY)
_MEAN_UNITS = (_MEAN_YEAR, _MEAN_YEAR / 4, _MEAN_YEAR / 12, *_FIXED_UNITS)

_MONTHS_IN_YEAR = 12
_MONTHS_IN_QUARTER = 3

# How far a date may lie off its step, as a share of the step. A week's last trading day can be a
# Wednesday, which is 2/7 of a week early.
_MAX_OFFSET_FROM_STEP = 0.3

# One stray date can make the step a day in a monthly series. The sign of that is that less than
# this share of the gaps are shorter than this many steps.
_MIN_SHARE_OF_SHORT_GAPS = 0.1
_SHORT_GAP = 5


def date_steps(times: pd.Index, codes: Ints, title: str) -> Ints:
    """For each row, the number of steps from the first row of its group.

    `times` is a DatetimeIndex or a TimedeltaIndex, and `title` is what messages call it.
    """
    _, first_row_of_group = np.unique(codes, return_index=True)
    first_row = first_row_of_group[codes]

    has_zone = getattr(times, "tz", None) is not None
    instants = times.tz_convert(None).to_numpy() if has_zone else times.to_numpy()
    elapsed = instants - instants[first_row]

    if isinstance(times, pd.TimedeltaIndex):
        unit_counts = _count_in_longest_unit(elapsed, _FIXED_UNITS)
    else:
        wall_clock = times.tz_localize(None)
        unit_counts = _count_in_calendar_unit(wall_clock, elapsed, codes, first_row)

    if unit_counts is not None:
        gaps = gaps_within_groups(unit_counts, codes)
        if len(gaps) == 0 or 1 in gaps:
            _warn_if_mostly_far_apart(gaps, title)
            return unit_counts

    # With fractions of a second, the only exact unit is the tick that the times are stored in.
    exact_counts = elapsed.astype(np.int64) if unit_counts is None else unit_counts
    evident_steps = _count_in_evident_step(exact_counts, elapsed, codes)
    if evident_steps is not None:
        return evident_steps

    if unit_counts is None:
        raise HetregError(f"The {title} has fractions of a second. Give whole numbers of steps.")
    return unit_counts


def gaps_within_groups(steps: Ints, codes: Ints) -> Ints:
    """The differences between successive distinct times of each group, all in one array."""
    order = np.lexsort((steps, codes))
    is_same_group = np.diff(codes[order]) == 0
    gaps = np.diff(steps[order])[is_same_group]
    return np.asarray(gaps[gaps > 0])


# Stage 1: a unit that divides every interval


def _count_in_calendar_unit(
    wall_clock: pd.DatetimeIndex, elapsed: Array, codes: Ints, first_row: Ints
) -> Ints | None:
    """The times in the longest calendar unit that fits exactly. None if not even seconds do.

    Days and months follow the wall clock, which is the local time with no zone. Hours follow
    `elapsed`, and so run on through a change to summer time. `first_row` is, for each row, the
    position of its group's first.
    """
    time_of_day = np.asarray(wall_clock - wall_clock.normalize())
    if (time_of_day != time_of_day[first_row]).any():
        return _count_in_longest_unit(elapsed, _UNITS_WITHIN_A_DAY)

    if not _keeps_its_day_of_month(wall_clock, codes):
        dates = wall_clock.to_numpy()
        return _count_in_longest_unit(dates - dates[first_row], _UNITS_OF_WHOLE_DAYS)

    months = np.asarray(_MONTHS_IN_YEAR * wall_clock.year + wall_clock.month, dtype=np.int64)
    elapsed_months: Ints = months - months[first_row]
    for unit in (_MONTHS_IN_YEAR, _MONTHS_IN_QUARTER):
        if not (elapsed_months % unit).any():
            return elapsed_months // unit
    return elapsed_months


def _keeps_its_day_of_month(wall_clock: pd.DatetimeIndex, codes: Ints) -> bool:
    """Whether each group's dates all fall on one day of the month, or on a shorter month's last."""
    day = np.asarray(wall_clock.day)
    latest_day_of_group = np.zeros(codes.max() + 1, dtype=day.dtype)
    np.maximum.at(latest_day_of_group, codes, day)

    expected_day = np.minimum(latest_day_of_group[codes], wall_clock.days_in_month)
    return bool((day == expected_day).all())


def _count_in_longest_unit(elapsed: Array, units_in_seconds: tuple[int, ...]) -> Ints | None:
    """The times in the first of these units that divides them all. None if none does."""
    for seconds in units_in_seconds:
        unit = np.timedelta64(seconds, "s")
        if not (elapsed % unit).any():
            return np.asarray(elapsed // unit)
    return None


def _warn_if_mostly_far_apart(gaps: Ints, title: str) -> None:
    n_short_gaps = np.count_nonzero(gaps < _SHORT_GAP)
    if len(gaps) > 0 and n_short_gaps / len(gaps) < _MIN_SHARE_OF_SHORT_GAPS:
        warn(
            "sparse-time",
            f"Few rows are one step apart in the {title}: most are about "
            f"{np.median(gaps):,.0f} apart, so little correlation is left between them. Round "
            "the times to their real step, as with .dt.to_period('M').",
        )


# Stage 2: a multiple of a unit, or a unit that the dates lie near to


def _count_in_evident_step(exact_counts: Ints, elapsed: Array, codes: Ints) -> Ints | None:
    """The times in a step that divides every gap and is itself a gap. None if there is none.

    `exact_counts` is the times in a unit that divides them exactly.
    """
    n_gaps = len(gaps_within_groups(exact_counts, codes))

    for counts in _candidate_counts(exact_counts, elapsed):
        gaps = gaps_within_groups(counts, codes)
        if len(gaps) != n_gaps:  # rounding put two rows at one time
            continue

        step = np.gcd.reduce(gaps)
        if step in gaps:
            return np.asarray(counts // step)
    return None


def _candidate_counts(exact_counts: Ints, elapsed: Array) -> Iterator[Ints]:
    """The exact counts, and then the times rounded to each unit that they all lie near to."""
    yield exact_counts

    seconds = elapsed / np.timedelta64(1, "s")
    for unit in _MEAN_UNITS:
        in_units = seconds / unit
        rounded = np.round(in_units)
        if np.abs(in_units - rounded).max() <= _MAX_OFFSET_FROM_STEP:
            yield rounded.astype(np.int64)
