"""Diagnostics, prediction intervals and the coverage study, beyond what R checks."""

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, F, arrays, close, refused, sample, textbook, warned
from scipy import stats

import hetreg as hr


def test_after_wls_the_tests_ask_what_is_left():
    d = sample(2000)
    assert hr.breusch_pagan(hr.fit(F, d)).p_value < 1e-10
    m = hr.fit(F, d, weights="1/x")
    squares = m.residuals("whitened").to_numpy() ** 2
    left = textbook(arrays(d)[0], squares)[1]
    share = 1 - left.var() / squares.var()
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


def test_cooks_distance_is_the_move_without_the_row(d):
    m = hr.fit(F, d, weights="w")
    move = m.params - hr.fit(F, d.drop(7), weights="w").params
    close(m.augment().cooks_distance[7], move @ np.linalg.solve(m.cov_params(), move) / 3)


def test_augment_keeps_a_column_of_the_same_name(d):
    with warned("weight_data"):
        rows = hr.fit(F, d.assign(weight=d.t).query("t > 3")).augment()
    assert rows.weight_data.equals(d.t[4:]) and (rows.weight == 1).all()


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_prediction_interval_has_the_rows_own_variance(d, estimator):
    arguments = ESTIMATORS[estimator]
    m = hr.fit(F, d, vcov="HC3", **arguments)
    given = 1 / d.x if estimator == "diagonal" else None
    band = m.predict_interval(d, "prediction", alpha=0.2, weights=given)
    weights = (d.w if "weights" in arguments else 1) if "loss" in arguments else m.weights
    x = arrays(d)[0]
    variance = np.einsum("ij,jk,ik->i", x, m.cov_params(), x) + m.scale / weights
    close(band.upper, m.fittedvalues + stats.t.ppf(0.9, 157) * np.sqrt(variance))


def test_new_rows_need_weights_unless_they_can_be_computed(d):
    new = d.head(3).assign(w=[1, np.nan, 2], z=[0, 0, np.nan])
    band = hr.fit(F, d, weights="w").predict_interval(new, "prediction")
    assert band.notna().sum(axis=1).tolist() == [4, 1, 0]
    m = hr.fit(F, d, weights=d.w)
    pd.testing.assert_frame_equal(m.predict_interval(new, "prediction", weights=new.w), band)
    with refused("Pass weights="):
        m.predict_interval(new, "prediction")
    with refused("no effect"):
        m.predict_interval(new, weights=1)


@pytest.mark.parametrize("estimator", ["ols", "wls", "fgls"])
def test_the_coverage_study_equals_a_plain_loop(estimator):
    d, arguments = sample(30), ESTIMATORS[estimator]
    choices = ["classical", "HC1", "HC5", hr.HC("HC2", "satterthwaite"), hr.Cluster("firm")]
    m = hr.fit(F, d, **arguments)
    study = hr.coverage_study(m, choices, sd="x", reps=30, seed=3, alpha=0.3).tidy()
    noise = np.random.default_rng(np.random.SeedSequence(3).spawn(1)[0]).normal(size=(30, 30))
    fits = [hr.fit(F, d.assign(y=m.fittedvalues + d.x * row), **arguments) for row in noise]
    for vcov, (_, rows) in zip(choices, study.groupby("vcov", sort=False), strict=True):
        low, high = np.array([fit.conf_int(0.3, vcov) for fit in fits]).T
        truth = m.params.to_numpy()[:, None]
        close(rows.coverage, np.mean((low <= truth) & (truth <= high), axis=1))
        close(rows.width, np.mean(high - low, axis=1))


@pytest.mark.parametrize(("estimator", "sd"), [("ols", 2), ("wls", "1/sqrt(w)"), ("ar1", 1)])
def test_classical_intervals_cover_when_omega_is_right(estimator, sd):
    m = hr.fit(F, sample(30), **ESTIMATORS[estimator])
    study = hr.coverage_study(m, "classical", sd=sd, reps=20_000, seed=1).tidy()
    assert (abs(study.coverage - 0.95) < 3.5 * study.mc_error).all()


def test_the_study_takes_a_bootstrap_and_repeats(d):
    m = hr.fit(F, d)
    first, again = (
        hr.coverage_study(m, ["HC2", hr.WildBootstrap(199)], reps=50, seed=1) for _ in "ab"
    )
    assert str(first) == str(again)
    close(*(rows.width for _, rows in first.tidy().groupby("vcov")), 0.03)
