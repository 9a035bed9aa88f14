"""Tests of heteroskedasticity and autocorrelation, beyond what R checks."""

import pandas as pd
import pytest
from helpers import F, arrays, close, refused, sample, textbook, warned
from scipy import stats

import hetreg as hr


def test_after_wls_the_tests_ask_what_is_left():
    d = sample(2000)
    assert hr.breusch_pagan(hr.fit(F, d)).p_value < 1e-10
    m = hr.fit(F, d, weights="1/x")
    squares = m.residuals("whitened").to_numpy() ** 2
    unexplained = textbook(arrays(d)[0], squares)[1]
    share = 1 - unexplained.var() / squares.var()
    close(hr.breusch_pagan(m).statistic, 2000 * share, 1e-7)
    close(hr.breusch_pagan(m, test="F").statistic, share / 2 / ((1 - share) / 1997), 1e-7)
    assert hr.white_test(m).p_value > 0.01


def test_white_drops_duplicates_and_ignores_offsets(d):
    far = hr.white_test(hr.fit("y ~ x + g", d.assign(x=d.x + 1.7e9)))
    close(far.statistic, hr.breusch_pagan(hr.fit("y ~ x + g", d), "~ x * g + I(x^2)").statistic)
    assert far.df == 6


def test_a_test_of_what_was_fitted_warns(d):
    m = hr.fit(F, d, variance="~ log(x)")
    for test in (hr.breusch_pagan, hr.white_test, lambda m: hr.goldfeld_quandt(m, "x")):
        with warned("no longer holds"):
            test(m)
    assert hr.breusch_pagan(m, "~ g").df == 2
    with warned("no longer holds"):
        hr.durbin_watson(hr.fit(F, d, correlation=hr.AR1()))


def test_goldfeld_quandt_for_two_groups(d):
    low, high = (hr.fit(F, rows) for _, rows in d.groupby(d.x > 20))
    test = hr.goldfeld_quandt(hr.fit(F, d), groups="x > 20", alternative="less")
    close(test.p_value, stats.f.cdf(high.scale / low.scale, high.df_resid, low.df_resid))


@pytest.mark.parametrize(
    "timed", [{"correlation": hr.AR1(0.2, "t")}, {"vcov": hr.HAC(2, time="t")}]
)
def test_autocorrelation_tests_follow_the_fits_time(d, timed):
    fits = [hr.fit(F, rows, **timed) for rows in (d, d.sample(frac=1, random_state=0))]
    for test in (hr.breusch_godfrey, hr.durbin_watson):
        close(*(test(m).statistic for m in fits))


@pytest.mark.parametrize(
    ("call", "match"),
    [
        (lambda m: hr.breusch_pagan(m, "~ 1"), "no variable"),
        (lambda m: hr.breusch_pagan(m, "y ~ x"), "no response"),
        (lambda m: hr.breusch_pagan(m, "~ half"), "'half' is missing"),
        (lambda m: hr.breusch_pagan(m, studentize=False, test="F"), "no effect"),
        (lambda m: hr.goldfeld_quandt(m, drop=20), "fraction"),
        (lambda m: hr.goldfeld_quandt(m, drop=0.98), "more than 3 rows"),
        (lambda m: hr.goldfeld_quandt(m, groups="g"), "two values"),
        (lambda m: hr.breusch_godfrey(m, order=0), "order"),
        (lambda m: hr.white_test(m.params), "result of hetreg.fit"),
        (lambda m: m.residuals("pearson"), "'studentized'"),
        (lambda m: m.conf_int(95), "0.05 for a 95%"),
        (lambda m: m.draws, "Only a bootstrap"),
        (lambda m: hr.coverage_study(m, sd="z"), "negative"),
    ],
)
def test_bad_arguments(d, call, match):
    with refused(match):
        call(hr.fit(F, d.assign(half=d.z[:80])))


def test_goldfeld_quandt_takes_groups_or_an_order_but_not_both(d):
    for arguments in ({"order_by": "x"}, {"drop": 0.2}):
        with refused("Leave out order_by and drop"):
            hr.goldfeld_quandt(hr.fit(F, d), groups="x > 30", **arguments)


def test_residuals_of_one_size_leave_nothing_to_explain(d):
    m = hr.fit("y ~ x", d.assign(x=d.t // 2, y=(-1.0) ** d.t))
    with refused("all of one size"):
        hr.breusch_pagan(m)


def test_dates_order_the_rows_as_their_numbers_do(d):
    d["day"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, unit="D")
    shuffled = hr.fit(F, d.sample(frac=1, random_state=0))
    close(hr.durbin_watson(shuffled, "day").statistic, hr.durbin_watson(hr.fit(F, d)).statistic)
