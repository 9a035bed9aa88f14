"""The step of time is the one that most rows keep. Odd dates are placed on it, or shown."""

import warnings

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import F, close, refused, same, sample, warned

import hetreg as hr

LAG = "y ~ lag(x, time=when, groups=firm)"
JUNE_ROWS = [103, 104, 111]
"""Rows of the year 2005 in `annual`."""

PANEL_USES = {
    "lag": lambda d, time: hr.fit(f"y ~ lag(x, time={time}, groups=firm)", d).params,
    "diff": lambda d, time: hr.fit(f"diff(y, time={time}, groups=firm) ~ x", d).params,
    "AR1": lambda d, time: hr.fit(F, d, correlation=hr.AR1(0.5, time, "firm")).bse,
    "HAC": lambda d, time: hr.fit(F, d).with_vcov(hr.HAC(2, time=time, groups="firm")).bse,
    "wooldridge": lambda d, time: hr.wooldridge_test(hr.fit(F, d), "firm", time).statistic,
}


def annual():
    """20 firms over 12 years, in no order, dated by 31 December."""
    d = sample(240).eval("year = 2000 + t // 20").sample(frac=1, random_state=0)
    return d.assign(when=pd.to_datetime(d.year.astype(str) + "-12-31"))


def with_junes():
    d = annual()
    d.loc[JUNE_ROWS, "when"] = pd.Timestamp("2005-06-30")
    return d


def lagged_by_hand(d):
    return hr.fit("y ~ v", d.assign(v=d.sort_values("t").groupby("firm").x.shift()))


def changed(dates, changes):
    dates = pd.Series(dates)
    for row, date in changes.items():
        dates[row] = pd.Timestamp(date)
    return dates


@pytest.mark.parametrize("use", PANEL_USES)
def test_a_few_june_year_ends_are_placed_and_shown(use):
    d = with_junes()
    with warned(r"step of the time 'when' is 1 year.*2005-06-30 \(rows 1\d\d, 1\d\d, 1\d\d\)"):
        found = PANEL_USES[use](d, "when")
    close(found, PANEL_USES[use](d, "year"))


@pytest.mark.parametrize("convert", [pl.from_pandas, pa.Table.from_pandas])
def test_odd_dates_in_other_tables(convert):
    d = with_junes()
    with warned("2005-06-30"):
        m = hr.fit(LAG, convert(d))
    same(m, lagged_by_hand(d))
    assert [caution.code for caution in m.cautions] == ["odd-times"]


def test_odd_dates_among_ordered_categories_are_shown():
    as_categories = {"when": lambda d: pd.Categorical(d.when, ordered=True)}
    d = with_junes().assign(**as_categories)
    with warned("leave the others a gap: 2005-06-30"):
        hr.fit(LAG, d)
    with warned("leave the others a gap: 2005-06-30"):
        hr.fit(F, d, vcov=hr.DriscollKraay("when"))
    same(hr.fit(LAG, annual().assign(**as_categories)), lagged_by_hand(d))


def test_a_firm_that_moves_its_year_end():
    d = annual()
    d["when"] = d.when.mask((d.firm == 3) & (d.year > 2007), d.when - pd.offsets.MonthEnd(6))
    with warned("2008-06-30"):
        same(hr.fit(LAG, d), lagged_by_hand(d))


def test_year_ends_that_differ_by_firm_are_not_odd():
    d = annual()
    d["when"] = [
        when - pd.offsets.MonthEnd(firm % 12) for when, firm in zip(d.when, d.firm, strict=True)
    ]
    same(hr.fit(LAG, d), lagged_by_hand(d))


def test_a_row_between_two_years_is_shown_and_never_merged():
    d = annual()
    d.loc[999] = d.loc[105]
    d.loc[999, "when"] = pd.Timestamp("2005-06-30")
    with warned(r"Most keep to 1 year.*2005-06-30 \(row 999\)"):
        m = hr.fit(F, d, correlation=hr.AR1(0.5, "when", "firm"))

    with warned("Most keep to 2 steps"):
        half_years = hr.AR1(0.5, 2 * d.year - (d.index == 999), "firm")
        same(m, hr.fit(F, d, correlation=half_years))


MONTH_STARTS = pd.date_range("2000-01-01", periods=160, freq="MS")
MONTH_ENDS = MONTH_STARTS + pd.offsets.MonthEnd()
QUARTERS = pd.period_range("1980Q1", periods=160, freq="Q")
DAYS = pd.date_range("2020-01-01", periods=160)
T = np.arange(160)

OWN_PERIODS = {
    "mid-month": changed(MONTH_STARTS, {6: "2000-07-15", 30: "2002-07-29"}),
    "late in the last month": changed(MONTH_STARTS, {159: "2013-04-27"}),
    "early in the first month": changed(MONTH_ENDS, {0: "2000-01-04"}),
    "starts, then ends": MONTH_STARTS.where(T < 70, MONTH_ENDS),
    "ends, then starts": MONTH_ENDS.where(T < 70, MONTH_STARTS),
    "starts and ends in turn": MONTH_ENDS.where(T % 2 == 0, MONTH_STARTS),
    "quarter starts and ends": QUARTERS.start_time.where(T % 7 < 3, QUARTERS.end_time),
    "times of day": changed(DAYS, {4: "2020-01-05 13:00", 40: "2020-02-10 23:59:59.5"}),
    "a time of day in a zone": changed(DAYS, {4: "2020-01-05 13:00"}).dt.tz_localize("Asia/Tokyo"),
    "holiday weeks": pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * T - 2 * (T % 13 == 4), "D"),
}


@pytest.mark.parametrize("dates", OWN_PERIODS)
@pytest.mark.parametrize("vcov", [lambda t: hr.HAC(3, time=t), lambda t: hr.EWC(time=t)])
def test_a_date_counts_quietly_as_the_period_that_it_is_in(d, dates, vcov):
    d = d.assign(when=OWN_PERIODS[dates]).drop([50, 90, 91])
    same(hr.fit(F, d, vcov=vcov("when")), hr.fit(F, d, vcov=vcov("t")))


def test_an_odd_week_or_bar_is_placed_and_shown(d):
    weeks = changed(pd.date_range("2021-01-01", periods=160, freq="7D"), {2: "2021-01-11"})
    bars = changed(pd.date_range("2021-01-01", periods=160, freq="15min"), {2: "2021-01-01 00:37"})
    by_count = hr.fit(F, d, correlation=hr.ARMA(1, 0, time="t"))
    for when, shown in [(weeks, "1 week.*2021-01-11"), (bars, "15 minutes.*00:37")]:
        with warned(rf"{shown}.*\(row 2\)"):
            same(hr.fit(F, d, correlation=hr.ARMA(1, 0, time=when)), by_count)


def test_weekends_stay_gaps_beside_a_friday_evening_or_a_saturday(d):
    days = pd.bdate_range("2021-01-04", periods=160)
    for when in (changed(days, {4: "2021-01-08 21:00"}), changed(days, {4: "2021-01-09"})):
        count = (when.dt.normalize() - days[0]).dt.days
        same(hr.fit(F, d, vcov=hr.HAC(3, time=when)), hr.fit(F, d, vcov=hr.HAC(3, time=count)))


@pytest.mark.parametrize("freq", ["D", "MS"])
def test_londons_midnights_in_utc_are_not_strays(d, freq):
    local = pd.date_range("2021-01-01", periods=160, freq=freq, tz="Europe/London")
    d = d.assign(when=local.tz_convert(None)).query("t % 12 != 2")  # no March, nor 28 March
    for make in (lambda t: hr.HAC(3, time=t), lambda t: hr.DriscollKraay(t, 3)):
        same(hr.fit(F, d, vcov=make("when")), hr.fit(F, d, vcov=make("t")))


def test_a_schedule_with_many_odd_dates_keeps_its_own_step():
    d = sample(120).eval("wave = t // 20")
    d["quarter"] = np.array([0, 2, 4, 6, 8, 9])[d.wave]
    d["when"] = pd.period_range("2000Q1", periods=10, freq="Q").start_time[d.quarter]
    with warned("Most keep to 2 quarters"):
        m = hr.fit(F, d, correlation=hr.AR1(0.5, "when", "firm"))
    same(m, hr.fit(F, d, correlation=hr.AR1(0.5, "quarter", "firm")))


def test_many_odd_dates_are_shown():
    d = annual()
    d["when"] = d.when.mask((d.firm + d.year) % 5 == 0, d.when - pd.offsets.MonthEnd(6))
    with warned("Most keep to 1 year.*-06-30"):
        hr.fit(F, d, vcov=hr.HAC(1, time="when", groups="firm"))

    d = annual()
    d["when"] = d.when.mask(d.firm < 7, d.when - pd.offsets.MonthEnd(6))
    with warned("Most keep to 1 year.*-06-30"):
        hr.fit(F, d, vcov=hr.DriscollKraay("when"))


# Driscoll-Kraay, which knows no units


@pytest.mark.parametrize("on_dask", [False, True])
def test_odd_dates_join_a_period(on_dask):
    d = annual().sort_index()
    d["when"] = d.when.mask(d.firm == 3, d.when - pd.offsets.MonthEnd(3))
    table = dd.from_pandas(d, npartitions=3) if on_dask else d
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*periods", hr.HetregWarning)
        by_year = hr.fit(F, d, vcov=hr.DriscollKraay("year"))
        with warned("is 1 year.*2000-09-30"):
            same(hr.fit(F, table, vcov=hr.DriscollKraay("when")), by_year)


def test_units_that_date_a_month_by_either_end():
    d = sample(400).eval("month = t // 10").eval("unit = t % 10")
    d["when"] = MONTH_STARTS[d.month].where(d.unit < 5, MONTH_ENDS[d.month])
    with warned("is 1 month"):
        m = hr.fit(F, d, vcov=hr.DriscollKraay("when"))
    same(m, hr.fit(F, d, vcov=hr.DriscollKraay("month")))


def test_units_with_year_ends_of_their_own_are_not_in_shared_periods():
    d = sample(400).eval("year = t // 20")
    quarters = QUARTERS.start_time
    with warned("effect 'firm' shows units whose rows are mostly 4 steps apart"):
        hr.fit("y ~ x | firm", d, vcov=hr.DriscollKraay(quarters[4 * d.year + d.firm % 4].values))
    assert hr.fit("y ~ x | firm", d, vcov=hr.DriscollKraay(quarters[d.year].values)).cautions == ()


def test_units_that_are_known_from_a_lag_dummies_or_the_index():
    d = sample(400).eval("year = t // 20")
    d["when"] = QUARTERS.start_time[4 * d.year + 2 * (d.firm % 2)]
    for formula, table in [
        (LAG, d),
        ("y ~ x + factor(firm)", d),
        (F, d.set_index(["firm", "year"])),
    ]:
        with warned("units whose rows are mostly 2 steps apart"):
            hr.fit(formula, table, vcov=hr.DriscollKraay("when"))


def test_the_groups_of_a_nested_lag_may_be_missing_on_a_fitted_row():
    d = sample(800).eval("month = t // 20")
    d = d.assign(when=MONTH_STARTS[d.month], owner=d.firm.where(d.month != 5))
    formula = "y ~ lag(lag(x, groups=owner), groups=firm)"
    same(*(hr.fit(formula, d, vcov=hr.DriscollKraay(time)) for time in ("when", "month")))


def test_seasons_are_not_units_that_alternate():
    series = sample(160).assign(when=MONTH_STARTS, month=MONTH_STARTS.month)
    panel = sample(1600).eval("unit = t // 160")
    panel["when"] = MONTH_STARTS[panel.t % 160]
    panel["month"] = panel.when.dt.month

    for formula, d in [
        ("y ~ x | month", series),
        ("y ~ x + factor(month)", series),
        ("y ~ x | unit^month", panel),
    ]:
        assert hr.fit(formula, d, vcov=hr.DriscollKraay("when")).cautions == ()


# Schedules and short series


@pytest.mark.parametrize("weeks", [[0, 1, 2, 4, 8, 12, 16, 20], [1, 2, 4, 6, 8, 10, 12, 14]])
def test_a_trials_visits_may_be_dates_that_widen(d, weeks):
    d["week"] = np.array(weeks)[d.t // 20]
    d["when"] = pd.Timestamp("2021-01-04") + pd.to_timedelta(7 * d.week + d.firm, "D")
    close(PANEL_USES["AR1"](d, "when"), PANEL_USES["AR1"](d, "week"))


def test_a_survey_that_goes_from_every_year_to_every_other():
    years = np.array([1995, 1996, *range(1997, 2051, 2)])
    d = sample(20 * len(years)).assign(year=lambda d: years[d.t // 20])
    d = d.query("year != 1996 or firm < 12")
    d = d.assign(when=pd.to_datetime(d.year.astype(str)))

    m = hr.fit(F, d, vcov=hr.DriscollKraay("when", 2))
    same(m, hr.fit(F, d, vcov=hr.DriscollKraay("year", 2)))
    assert f"{len(years)} periods" in m.glance()["vcov"].item()


def test_a_short_series_whose_gaps_are_even_by_chance():
    years = np.array([2000, 2002, 2004, 2006, 2008, 2010, 2012, 2013])
    d = sample(8).assign(year=years, when=pd.to_datetime(years.astype(str)))
    inverse = np.linalg.inv(0.5 ** np.abs(years[:, None] - years))
    x = np.column_stack([np.ones(8), d.x])

    for time in ("year", "when"):
        m = hr.fit("y ~ x", d, correlation=hr.AR1(0.5, time))
        close(m.params, np.linalg.solve(x.T @ inverse @ x, x.T @ inverse @ d.y))


def test_no_day_is_blamed_in_a_series_of_mondays_wednesdays_and_fridays(d):
    d["when"] = pd.bdate_range("2021-01-04", periods=160, freq="C", weekmask="Mon Wed Fri")
    with warned("the closest are 2 steps apart"):
        m = hr.fit(F, d, vcov=hr.SmallSample(hr.HAC(3, time="when")))
    assert len(m.cautions) == 1


# Numbers


def test_an_odd_year_among_even_ones_is_shown():
    d = sample(600).eval("when = 1950 + 2 * (t // 20)")
    d.loc[45, "when"] = 1955
    for told in (hr.HAC(2, time="when", groups="firm"), hr.DriscollKraay("when")):
        with warned(r"Most keep to 2 steps.*1955 \(row 45\)"):
            hr.fit(F, d, vcov=told)


def test_a_trials_uneven_weeks_are_no_oddity_but_leave_a_lag_few_rows(d):
    d["when"] = np.array([0, 1, 2, 4, 6, 8, 10, 12])[d.t // 20]
    assert hr.fit(F, d, correlation=hr.AR1(0.5, "when", "firm")).cautions == ()
    assert hr.fit("y ~ lag(x, 2, time=when, groups=firm)", d).cautions == ()
    with warned("a value on only 40 of 160 rows"):
        hr.fit(LAG, d)


def test_a_stray_fraction_is_named():
    d = annual().eval("when = 1.0 * year")
    d.loc[105, "when"] = 2005.5
    with refused(r"holds 2005.5 \(row 105\). Round"):
        hr.fit(LAG, d)
    with refused("Divide it"):
        hr.fit(LAG, d.eval("when = year / 4"))


# Periods


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("freq", ["B", "2B", "5B", "2W", "2M", "3D"])
def test_periods_count_one_each(d, freq):
    d = d.assign(when=pd.period_range("2000-01-03", periods=160, freq=freq)).drop([7, 30])
    for make in (lambda t: hr.HAC(3, time=t), lambda t: hr.DriscollKraay(t, 3)):
        same(hr.fit(F, d, vcov=make("when")), hr.fit(F, d, vcov=make("t")))

    m = hr.fit("y ~ lag(x, time=when)", d)
    close(m.predict(d.tail(12)).iloc[1:], m.fittedvalues.tail(11))


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_business_days_in_continuous_time_and_at_month_ends(d):
    d["days"] = pd.period_range("2000-01-03", periods=160, freq="B")
    same(*(hr.fit(F, d, correlation=hr.AR1(0.5, t, continuous=True)) for t in ("days", "t")))

    d["ends"] = pd.date_range("2000-01-01", periods=160, freq=pd.offsets.BMonthEnd()).to_period("B")
    same(*(hr.fit(F, d, vcov=hr.HAC(3, time=t)) for t in ("ends", "t")))


# New data


def test_odd_dates_of_new_rows():
    d = annual()
    m = hr.fit(LAG, d)
    with warned(r"2005-06-30 \(rows"):
        pd.testing.assert_series_equal(m.predict(with_junes()), m.predict(d))

    dates = pd.to_datetime(["2020-12-31", "2021-06-30", "2021-12-31"])
    with refused("the fit's steps, because of 2021-06-30"):
        m.predict(pd.DataFrame({"x": 1.0, "firm": 0, "when": dates}))


def test_regular_new_rows_after_a_fit_with_odd_dates():
    with warned("2005-06-30"):
        m = hr.fit(LAG, with_junes())
    close(m.predict(annual()).dropna(), m.fittedvalues)
