"""Ordered categories are steps of time, and the alphabet's order is never silently one."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import F, close, refused, same, sample, warned

import hetreg as hr

WEEKS = ["Week 2", "Week 6", "Week 10", "Week 14", "Week 18"]
FREE = hr.Unstructured("visit", "subject")

USES = {
    "lag": lambda d, time: hr.fit(f"y ~ lag(x, time={time}, groups=subject)", d).params,
    "AR1": lambda d, time: hr.fit(F, d, correlation=hr.AR1(0.5, time, "subject")).bse,
    "continuous": lambda d, time: hr.fit(F, d, correlation=hr.AR1(0.5, time, "subject", True)).bse,
    "HAC": lambda d, time: hr.fit(F, d, vcov=hr.HAC(1, time=time, groups="subject")).bse,
    "wooldridge": lambda d, time: hr.wooldridge_test(hr.fit(F, d), "subject", time).statistic,
}


def trial(labels=WEEKS, ordered=True):
    d = sample(40 * len(labels)).eval("subject = t % 40").eval("number = t // 40")
    return d.assign(visit=pd.Categorical.from_codes(d.number, labels, ordered=ordered))


@pytest.mark.parametrize("use", USES)
def test_ordered_categories_are_steps_and_an_unused_one_is_a_gap(use):
    d = trial().query("number != 3").sample(frac=1, random_state=0)
    close(USES[use](d, "visit"), USES[use](d, "number"))


def test_a_polars_enum_and_an_ordered_arrow_dictionary():
    d = trial().query("number != 3")
    as_text = pl.from_pandas(d.astype({"visit": str}))
    as_enum = as_text.with_columns(pl.col("visit").cast(pl.Enum(WEEKS)))
    for table in (as_enum, pa.Table.from_pandas(d)):
        close(USES["AR1"](table, "visit"), USES["AR1"](d, "number"))


@pytest.mark.parametrize("on_dask", [False, True])
def test_ordered_periods_of_driscoll_kraay(on_dask):
    d = trial([f"wave {i}" for i in range(30)]).query("number != 7")
    table = dd.from_pandas(d, npartitions=3) if on_dask else d
    same(*(hr.fit(F, table, vcov=hr.DriscollKraay(time)) for time in ("visit", "number")))


def test_categories_that_are_numbers_or_dates():
    weeks = trial([0, 2, 4, 8, 12])
    close(USES["AR1"](weeks, "visit"), USES["AR1"](weeks, "number"))

    trading_days = trial(pd.bdate_range("2021-01-06", periods=7))
    close(USES["lag"](trading_days, "visit"), USES["lag"](trading_days, "number"))

    years = [2001, 2002, 2003, 2005, 2006]
    with warned("although their values skip some"):
        close(USES["lag"](trial(years), "visit"), USES["lag"](trial(years), "number"))

    unordered = trial(years, ordered=False).assign(year=lambda d: np.array(years)[d.number])
    close(USES["lag"](unordered, "visit"), USES["lag"](unordered, "year"))


def test_driscoll_kraay_keeps_the_gaps_of_years_that_are_categories():
    years = np.delete(np.arange(1980, 2011), 9)
    d = trial(years).assign(year=lambda d: years[d.number])
    same(*(hr.fit(F, d, vcov=hr.DriscollKraay(time)) for time in ("visit", "year")))


def test_new_rows_count_in_the_fits_categories():
    d = trial()
    m = hr.fit("y ~ lag(x, time=visit, groups=subject)", d)
    new = d.query("number in (1, 2, 4)")
    expected = m.fittedvalues[d.number[d.number == 2].index]
    for visit in (new.visit.astype(str), new.visit.cat.remove_unused_categories()):
        close(m.predict(new.assign(visit=visit)).dropna(), expected)

    later = pd.DataFrame({"x": [1.0, 2.0], "subject": 0, "visit": ["Week 18", "Week 22"]})
    with refused("Week 22, which the fit's categories lack"):
        m.predict(later)
    later["visit"] = pd.Categorical(later.visit, [*WEEKS, "Week 22"], ordered=True)
    close(m.predict(later).iloc[1], m.params.sum())


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("dtype", [str, "category"])
def test_text_and_unordered_categories_are_refused_as_a_time(use, dtype):
    with refused("ordered=True"):
        USES[use](trial().astype({"visit": str}).astype({"visit": dtype}), "visit")


@pytest.mark.parametrize(
    "labels",
    [
        WEEKS,
        ["Jan", "Feb", "Mar"],
        ["Monday", "Tuesday", "Friday"],
        ["Q3 2020", "Q4 2020", "Q1 2021"],
        ["Day -7", "Day -1", "Day 3"],
        ["Day 1", "Week 2", "Month 3"],
        ["30min", "1h", "2h"],
        ["pre", "post", "follow-up"],
        ["Screening", "Baseline", "Week 1"],
        ["one", "two", "three"],
        ["Spring", "Summer", "Autumn"],
    ],
)
def test_ordered_categories_that_pandas_sorted(labels):
    d = trial(labels)
    USES["AR1"](d, "visit")
    with warned("alphabetical order"):
        USES["AR1"](d.assign(visit=pd.Categorical(d.visit.astype(str), ordered=True)), "visit")


@pytest.mark.parametrize(
    "labels",
    [
        ["A", "B", "C"],
        ["Baseline", "Week 2", "Week 4"],
        ["2020-11", "2020-12", "2021-01"],
        ["baseline", "mid", "post"],
        ["first", "second", "third"],
        ["Wave I", "Wave II", "Wave III"],
    ],
)
def test_ordered_categories_that_are_rightly_alphabetical(labels):
    d = trial(labels)
    close(USES["AR1"](d, "visit"), USES["AR1"](d, "number"))


@pytest.mark.parametrize("dtype", [str, "category"])
def test_what_inherits_the_visits_of_unstructured_warns_of_their_order(dtype):
    d = trial(WEEKS[:3]).astype({"visit": str}).astype({"visit": dtype})
    m = hr.fit(F, d, correlation=FREE, vcov=hr.Cluster("subject"))
    assert m.cautions == ()

    for use in (lambda m: m.with_vcov(hr.HAC(1)), hr.wooldridge_test, hr.plot_acf):
        with warned("alphabetical order.*'Week 10', 'Week 2', 'Week 6'"):
            use(m)
    with pytest.warns(hr.HetregWarning):
        assert "alphabetical-order" in [caution.code for caution in hr.durbin_watson(m).cautions]


def test_visits_that_tell_their_order_are_not_doubted_later():
    d = trial(["V01", "V02", "V03"]).astype({"visit": str})
    m = hr.fit(F, d, correlation=hr.Toeplitz("visit", "subject"))
    assert m.with_vcov(hr.HAC(1)).cautions == m.cautions == ()
    assert not any("Caution" in text.get_text() for text in hr.plot_acf(m).texts)


def test_order_by_labels(d):
    d["label"] = "row " + d.t.astype(str)
    m = hr.fit(F, d)
    with refused("no order but the alphabet's"):
        hr.durbin_watson(m, "label")
    for test in (hr.breusch_godfrey, hr.goldfeld_quandt):
        with warned("alphabetical order"):
            test(m, order_by=d.label.astype("category"))

    listed = pd.Categorical(d.label, d.label)
    close(hr.durbin_watson(m, listed).statistic, hr.durbin_watson(m).statistic)
