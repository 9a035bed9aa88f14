"""Times count in whole steps."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, same, warned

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
    "quarter ends": lambda t: pd.period_range("1980Q1", periods=160).to_timestamp(how="end")[t],
    "date objects": lambda t: [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t],
    "arrow dates": lambda t: pd.array(
        [pd.Timestamp(1850 + int(y), 7, 1).date() for y in t], "date32[pyarrow]"
    ),
    "periods": lambda t: pd.period_range("1980-01", periods=160, freq="M")[t],
    "durations": lambda t: pd.to_timedelta(t, "D"),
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
