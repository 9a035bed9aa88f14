"""Times count in whole steps."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, refused, same, warned

import hetreg as hr

CALENDARS = {
    "hours across summer time": lambda t: (
        pd.Timestamp("2021-03-27", tz="Europe/Paris") + pd.to_timedelta(t, "h")
    ),
    "days across summer time": lambda t: pd.date_range(
        "2021-03-01", periods=160, tz="Europe/Paris"
    )[t],
    "weeks": lambda t: pd.Timestamp("2001-02-03") + pd.to_timedelta(7 * t, "D"),
    "the 30th": lambda t: [pd.Timestamp("2001-01-30") + pd.DateOffset(months=int(m)) for m in t],
    "quarter ends": lambda t: pd.period_range("1980Q1", periods=160, freq="Q").to_timestamp(
        how="end"
    )[t],
    "date objects": lambda t: [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t],
    "arrow dates": lambda t: pd.array(
        [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t], "date32[pyarrow]"
    ),
    "periods": lambda t: pd.period_range("1980-01", periods=160, freq="M")[t],
    "durations": lambda t: pd.to_timedelta(t, "D"),
    **{
        name: lambda t, step=step: pd.date_range("1850-01-01", periods=160, freq=step)[t]
        for name, step in {
            "last trading days": pd.offsets.BMonthEnd(),
            "first trading days of quarters": pd.offsets.BQuarterBegin(),
            "last trading days of years": pd.offsets.BYearEnd(),
            "third Fridays": "WOM-3FRI",
            "quarter hours": "15min",
            "fortnights": "14D",
            "half years": "6MS",
            "tenths of a second": "100ms",
        }.items()
    },
    "local midnights in UTC": lambda t: pd.date_range(
        "2021-03-01", periods=160, tz="Europe/Paris"
    ).tz_convert(None)[t],
    "weeks with holidays": lambda t: (
        pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * t - (t % 9 == 4), "D")
    ),
    "quarters as yyyymm": lambda t: (1980 + t // 4) * 100 + 3 * (t % 4 + 1),
    "months as yyyymmdd": lambda t: (
        pd.date_range("1980-01-01", periods=160, freq=pd.offsets.MonthEnd())
        .strftime("%Y%m%d")
        .astype(int)[t]
    ),
}


@pytest.mark.parametrize("calendar", CALENDARS)
def test_dates_count_in_their_own_step(d, calendar):
    d = d.sample(frac=0.9, random_state=1)
    d["when"] = CALENDARS[calendar](d.t.to_numpy())
    same(
        *(
            hr.fit(F, d, correlation=hr.AR1(0.5, time), vcov=hr.HAC(3, time=time))
            for time in ("when", "t")
        )
    )


def test_position_is_the_time_and_a_dropped_row_leaves_a_gap(d):
    d.loc[[8, 9, 40], "y"] = np.nan
    by_position = hr.fit(F, d, correlation=hr.AR1(0.5, groups="firm"), vcov=hr.HAC(3))
    same(
        by_position,
        hr.fit(F, d, correlation=hr.AR1(0.5, "t // 20", "firm"), vcov=hr.HAC(3, time="t")),
    )
    with warned("5 steps apart"):
        hr.fit(F, d, vcov=hr.HAC(3, time="5 * t"))


@pytest.mark.parametrize(
    ("form", "spell"),
    [
        ("yyyymm", lambda t: (2000 + t // 12) * 100 + t % 12 + 1),
        ("yyyymmdd", lambda t: pd.to_datetime(t, unit="D").dt.strftime("%Y%m%d").astype(int)),
        ("yyyyq", lambda t: (1980 + t // 4) * 10 + t % 4 + 1),
        ("yyyyww", lambda t: (2000 + t // 52) * 100 + t % 52 + 1),
    ],
)
def test_dates_written_as_one_number(d, form, spell):
    for told in ({"vcov": hr.HAC(3, time=spell(d.t))}, {"correlation": hr.AR1(time=spell(d.t))}):
        with warned(f"written as {form}\\."):
            hr.fit(F, d, **told)
    for start in (1900, 20_001, 200_001, 20_000_101):
        assert hr.fit(F, d, vcov=hr.SmallSample(hr.HAC(3, time=start + d.t))).cautions == ()


def test_dates_with_no_evident_step(d):
    months = pd.Series(pd.date_range("2000-01-01", periods=160, freq="MS"))
    with warned("Few rows are one step apart"):
        hr.fit(F, d, vcov=hr.HAC(3, time=months.mask(d.t == 1, months[0] + pd.Timedelta(days=1))))
    days = np.cumsum(np.random.default_rng(0).integers(3, 40, 160))
    with warned("No two rows"):
        hr.fit(F, d, vcov=hr.HAC(3, time=pd.to_datetime(days, unit="D")))


def test_times_that_have_no_whole_steps_are_refused(d):
    uneven = pd.to_timedelta(np.cumsum(np.resize([2, 3], len(d))), "ms")
    with refused("fractions of a second"):
        hr.fit(F, d, vcov=hr.HAC(2, time=uneven))

    times_of_day = pd.date_range("2020-01-01", periods=len(d), freq="min").time
    with refused("Cannot read the time.* as dates"):
        hr.fit(F, d.assign(t=times_of_day), vcov=hr.HAC(2, time="t"))


def test_uneven_days_that_rounding_would_merge_stay_days(d):
    days = np.array([0, 2, 7, 9, 14, 16, 21, 23])  # each is within 2 days of a whole week
    d = d[:8].assign(t=days, day=pd.Timestamp("2020-01-06") + pd.to_timedelta(days, "D"))
    with warned("the closest are 2 steps apart"):
        same(hr.fit(F, d, vcov=hr.HAC(3, time="day")), hr.fit(F, d, vcov=hr.HAC(3, time="t")))


def test_integers_that_spell_no_real_dates_are_steps(d):
    d = d[:12].assign(t=[*range(20200220, 20200232, 2), *range(20200302, 20200314, 2)])
    with_30_february, shifted = (hr.HAC(3, time=time) for time in ("t", "t - 20200000"))
    with warned("the closest are 2 steps apart"):
        same(hr.fit(F, d, vcov=with_30_february), hr.fit(F, d, vcov=shifted))
