"""lag() and diff() against a join of the table with itself."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, same, sample, seeds, warned

import hetreg as hr
from hetreg.formula.timeline import Timeline

PANEL = "time=year, groups=firm"


def panel(seed=0):
    d = sample(240, seed).eval("year = 2000 + t // 20").sample(frac=0.85, random_state=seed)
    rng = np.random.default_rng(seed)
    return d.assign(**{name: d[name].mask(rng.random(len(d)) < 0.05) for name in "xyg"})


def back(d, name, k=1):
    later = d.assign(year=d.year + k)[["firm", "year", name]]
    return d[["firm", "year"]].merge(later, how="left")[name].set_axis(d.index)


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("lag(x, {})", lambda d: back(d, "x")),
        ("lag(x, 3, {})", lambda d: back(d, "x", 3)),
        ("lag(x, k=-2, {})", lambda d: back(d, "x", -2)),
        ("lag(x, 0, {})", lambda d: d.x),
        ("lag(x, 1, year, firm)", lambda d: back(d, "x")),
        ("lag(x, time='year', groups='firm')", lambda d: back(d, "x")),
        ("diff(x, 2, {})", lambda d: d.x - back(d, "x", 2)),
        ("diff(log(x), {})", lambda d: np.log(d.x / back(d, "x"))),
        ("log(lag(x, {}))", lambda d: np.log(back(d, "x"))),
        ("I(z * lag(y, {}))", lambda d: d.z * back(d, "y")),
        ("lag(diff(x, {0}), {0})", lambda d: back(d, "x") - back(d, "x", 2)),
        ("lag(g, {})", lambda d: back(d, "g")),
        ("lag(z > 0, {})", lambda d: (back(d, "z") > 0).where(back(d, "z").notna())),
        ("factor(lag(t % 3, {}))", lambda d: (back(d, "t") % 3).astype("category")),
    ],
)
def test_a_lag_sees_every_row_and_needs_no_value_of_its_own(term, column, seed):
    d = panel(seed)
    m, made = hr.fit(f"y ~ {term.format(PANEL)}", d), hr.fit("y ~ v", d.assign(v=column(d)))
    same(m, made)
    pd.testing.assert_series_equal(m.predict(d), made.predict(d.assign(v=column(d))))
    assert m.glance().n_dropped.item() == len(d) - m.nobs and m.cautions == ()


def test_without_a_time_a_step_is_one_position(d):
    d.loc[9, "y"], k = np.nan, 2
    with warned("no groups="):
        m = hr.fit("diff(y) ~ lag(x, k) + lag(z, groups=firm)", d, weights="lag(w, -k)")
    made = d.assign(y=d.y.diff(), x=d.x.shift(k), z=d.z.shift(20), w=d.w.shift(-k))
    same(m, hr.fit("y ~ x + z", made, weights="w"))
    assert m.wald_test("lag(x, k) = 0").df == 1
    same(pickle.loads(pickle.dumps(m)).with_vcov("HC3"), m.with_vcov("HC3"))


def test_new_rows_lag_among_themselves_in_the_fits_steps(d):
    d["day"] = pd.date_range("2020-01-01", periods=len(d))
    m = hr.fit("y ~ lag(scale(x), time=day)", d)
    found = m.predict(d.iloc[[15, 0, 7, 14]])
    assert found.isna().tolist() == [False, True, True, True]
    close(found.iloc[0], m.fittedvalues[15])
    assert m.predict(d.iloc[[0, 7, 14]]).isna().all()
    for day in (pd.date_range("2020-01-01", periods=3, freq="60min"), [1, 2, 3]):
        with refused("the fit's steps"):
            m.predict(d.head(3).assign(day=day))
    with refused("looks at other rows"):
        hr.fit("y ~ lag(x.rank())", d).predict(d)


def test_a_function_of_the_callers_wins(d):
    def lag(values):
        return 2 * values

    close(hr.fit("y ~ lag(x)", d).params.iloc[1], hr.fit("y ~ x", d).params["x"] / 2)
    from numpy import square as diff  # noqa: F401

    same(hr.fit("y ~ diff(x)", d), hr.fit("y ~ I(x^2)", d))


def test_a_column_or_a_number_of_the_same_name_does_not(d):
    diff = 2  # noqa: F841
    m = hr.fit("y ~ lag + lag(lag, diff)", d.assign(lag=d.x))
    same(m, hr.fit("y ~ x + v", d.assign(v=d.x.shift(2))))


@pytest.mark.parametrize(
    ("term", "match"),
    [
        ("lag()", "Write lag"),
        ("lag(x, n=2)", "Write lag"),
        ("diff(x, 1, k=2)", "Write diff"),
        ("lag(x, 1:3)", "one whole number"),
        ("lag(x, 1.5)", "one whole number"),
        ("lag(x, t)", "time=year"),
        ("lag(x, 160)", "no row has another 160 steps"),
        ("lag(x, 1e300)", "no row has another"),
        ("lag(x, time=firm)", "repeats.*groups="),
        ("lag(x, time=yaer)", "Unknown name 'yaer'"),
        ("lag(x, groups=firm + t)", "not a formula"),
        ("lag(factor(g))", "Put the lag inside"),
        ("diff(g)", "needs numbers"),
        ("lag(log(z))", "infinite"),
        ("I(lag(x) +)", r"I\(lag\(x\) \+"),
    ],
)
def test_bad_lags(d, term, match):
    with refused(match):
        hr.fit(f"y ~ {term}", d)


def test_dask_is_refused(d):
    lazy = dd.from_pandas(d, npartitions=2)
    with refused("another partition"):
        hr.fit("y ~ lag(x)", lazy)
    with refused("another partition"):
        hr.fit("y ~ lag(x)", d).predict(lazy)


@pytest.mark.parametrize(
    ("formula", "arguments", "match"),
    [
        ("y ~ lag(x) | firm", {}, "no groups=.*absorbed"),
        ("diff(y) ~ x", {"correlation": hr.Exchangeable("firm")}, "no groups=.*'firm'"),
        ("y ~ lag(x)", {"vcov": hr.HAC(2, time="t")}, "order of the data.*time 't'"),
        ("y ~ lag(x)", {"vcov": hr.DriscollKraay("year")}, "order of the data"),
        ("y ~ lag(x, groups=firm)", {"correlation": hr.AR1(0.2, "year", "firm")}, "order of the"),
    ],
)
def test_a_lag_that_ignores_what_the_fit_knows(formula, arguments, match):
    with warned(match):
        assert hr.fit(formula, panel(), **arguments).cautions


def test_a_lag_of_the_response(d):
    m = hr.fit("y ~ lag(y) + x", d, vcov=hr.SmallSample(hr.HAC(2, time="t")))
    assert m.cautions == () and "Caution" not in str(hr.breusch_godfrey(m))
    with warned("drawn towards 2"):
        hr.durbin_watson(m)
    with warned("lags of the response fixed"):
        hr.coverage_study(hr.fit("y ~ lag(y)", d), reps=2)
    assert "biased" in hr.fit(f"y ~ lag(y, {PANEL}) | firm", panel()).cautions[0]
    for formula in (f"y ~ lag(y, {PANEL}) | year", f"y ~ lag(x, {PANEL}) | firm"):
        assert hr.fit(formula, panel()).cautions == ()


def test_a_long_panel_has_no_bias_to_mention(d):
    assert hr.fit("y ~ lag(y, groups=g) | g", d).cautions == ()  # each has about 50 rows


def test_a_column_named_none_is_not_the_time_or_the_groups(d):
    m = hr.fit("y ~ lag(x)", d.assign(**{"None": d.firm}))
    same(m, hr.fit("y ~ v", d.assign(v=d.x.shift())))


def test_a_name_that_only_holds_the_word_is_no_lag(d):
    same(hr.fit("y ~ log(flag)", d.assign(flag=d.x)), hr.fit("y ~ log(x)", d))


def test_a_lag_with_nothing_to_go_on(d):
    with refused(r"160 have missing values in lag\(z\)"):
        hr.fit("y ~ lag(z)", d.assign(z=np.nan))
    with refused("no row has another 1 step"):
        hr.fit("y ~ lag(z, time=t)", d.assign(t=np.nan))


def test_an_autocorrelation_with_no_pairs_is_nan():
    every_other_step = Timeline(order=np.arange(3), gaps=np.array([0, 2, 2]))
    estimate, n_pairs = every_other_step.autocorrelation(np.array([1.0, -2.0, 1.0]), lag=1)
    assert np.isnan(estimate) and n_pairs == 0


def test_the_groups_of_plot_acf_show_units_to_a_lag(d):
    m = hr.fit("y ~ lag(x)", d.sort_values(["firm", "t"]))
    with warned("has no groups="):
        hr.plot_acf(m, groups="firm")


@pytest.mark.parametrize("k", [1, 2, 6])
def test_series_with_no_gaps_pair_as_those_with_one_do(d, k):
    """The first are paired by position, and the second by a search."""
    d = d.assign(unit=d.t // 7 + d.t // 11)
    stray = d[-1:].assign(t=999)
    formula = f"y ~ lag(x, {k}, time=t, groups=unit)"
    same(hr.fit(formula, d), hr.fit(formula, pd.concat([d, stray], ignore_index=True)))
