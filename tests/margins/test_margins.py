import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIANCES, ESTIMATORS, close, refused, sample, warned
from scipy import stats

import hetreg as hr

CURVED = "y ~ g * log(x) + poly(z, 2) * h + offset(x / 3)"
NUMBERS = ["estimate", "std_error", "statistic", "p_value", "conf_low", "conf_high", "df"]


@pytest.fixture
def d(d):
    return d.assign(h=np.where(d.t % 3, "u", "v"))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_margins_are_averages_of_predictions(d, estimator):
    m = hr.fit(CURVED, d, **ESTIMATORS[estimator])
    found = hr.marginal_means(m, "g", by="h", at={"x": [9, 3]}).tidy()
    assert list(found) == ["h", "x", "g", *NUMBERS]
    grid = [(h, x, g) for h in "uv" for x in (9, 3) for g in "abc"]
    assert [*zip(found.h, found.x, found.g, strict=True)] == grid
    close(found.estimate, [m.predict(d[d.h == h].assign(x=x, g=g)).mean() for h, x, g in grid])
    rise = m.predict(d.eval("x = x + 1e-5")) - m.predict(d.eval("x = x - 1e-5"))
    close(hr.marginal_slopes(m, "x", by="g").tidy().estimate, rise.groupby(d.g).mean() / 2e-5, 1e-7)


@pytest.mark.parametrize("name", COVARIANCES)
def test_a_margin_that_is_a_coefficient_has_its_inference(d, name):
    m = hr.fit("y ~ x + g", d, vcov=COVARIANCES[name])
    found = pd.concat(
        [hr.marginal_slopes(m, "x").tidy(), hr.marginal_contrasts(m, "g", against="a").tidy()]
    )
    close(found[NUMBERS], m.tidy()[NUMBERS][1:])


def test_a_bootstrap_interval_moves_with_the_offset(d):
    vcov = hr.PairsBootstrap(199, seed=1, inference="percentile")
    m = hr.fit("y ~ x + offset(w)", d, vcov=vcov)
    found = hr.marginal_means(m, "x", at={"x": 7}, alpha=0.1).tidy()
    draws = m.draws @ [1, 7] + d.w.mean()
    close(found[["conf_low", "conf_high"]], [np.quantile(draws, [0.05, 0.95], method="weibull")])


def test_a_balanced_mean_holds_numbers_at_their_means_before_any_transform(d):
    m = hr.fit("y ~ g * h + log(x) + I(z > 0.5) + factor(firm)", d.eval("firm = t % 7 // 3"))
    cells = pd.MultiIndex.from_product([[*"abc"], [*"uv"], range(3)], names=["g", "h", "firm"])
    cells = cells.to_frame(index=False).assign(x=d.x.mean(), z=d.z.mean())
    found = hr.marginal_means(m, "g", average="balanced")
    close(found.tidy().estimate, m.predict(cells).groupby(cells.g).mean())
    assert "levels of h, firm" in str(found) and "At the means: x" in str(found)


@pytest.mark.parametrize(
    ("term", "slope", "x"),
    [
        ("log(x)", lambda x: 1 / x, np.geomspace(1e-9, 1e6, 160)),
        ("I(x^2)", lambda x: 2 * x, np.geomspace(1e-14, 5, 160)),
        ("I((x - 1.7e9)^3)", lambda x: 3 * (x - 1.7e9) ** 2, 1.7e9 + np.arange(160)),
        ("sin(x)", np.cos, np.linspace(0, 1e5, 160)),
        ("I(pmax(x - 80, 0)^2)", lambda x: 2 * np.maximum(x - 80, 0), np.arange(160.0)),
    ],
)
def test_slopes_are_accurate_at_any_scale(d, term, slope, x):
    m = hr.fit(f"y ~ {term}", d.assign(x=x))
    found = hr.marginal_slopes(m, "x", by="t").tidy().estimate / m.params.iloc[1]
    close(found, slope(x), 1e-7, 1e-7 * np.abs(slope(x)).mean() * (term != "log(x)"))


def test_the_slope_of_a_spline_at_its_ends(d):
    m, at = hr.fit("y ~ bs(x, df=5)", d), np.array([d.x.min(), d.x.max()])
    steps = np.array([1e-6, -1e-6])
    expected = (m.predict({"x": at + steps}) - m.predict({"x": at})) / steps
    close(hr.marginal_slopes(m, "x", at={"x": at}).tidy().estimate, expected, 1e-5)


def test_contrasts_follow_the_order_of_the_levels(d):
    d["g"] = pd.Categorical(d.g, [*"cab"])
    m = hr.fit("y ~ g * x", d)
    c, a, b = hr.marginal_means(m, "g").tidy().estimate
    found = hr.marginal_contrasts(m, "g").tidy().set_index("contrast").estimate
    assert found.to_dict() == pytest.approx({"a - c": a - c, "b - c": b - c, "b - a": b - a})
    assert hr.marginal_contrasts(m, "g", against="a").tidy().contrast.tolist() == ["c - a", "b - a"]
    assert hr.marginal_contrasts(m, "x", at={"x": [1.5, 4]}).tidy().contrast.item() == "4 - 1.5"


def test_tukeys_adjustment_is_his_test(d):
    found = hr.marginal_contrasts(hr.fit("y ~ g", d), "g", adjust="tukey").tidy()
    expected, pairs = stats.tukey_hsd(*(d.y[d.g == g] for g in "abc")), ([1, 2, 2], [0, 0, 1])
    close(found.p_value, expected.pvalue[pairs])
    close(found.conf_low, expected.confidence_interval().low[pairs], 1e-7)
    far = hr.fit("y ~ g", d.eval("y = y + 500 * (g == 'c')"))
    plain, tukey = (hr.marginal_contrasts(far, "g", adjust=a).tidy() for a in (None, "tukey"))
    close(tukey.p_value[1:], 3 * plain.p_value[1:])


def test_an_empty_cell_is_nan_with_a_caution(d):
    with warned("collinear"):
        m = hr.fit("y ~ g * h + x", d, subset="g != 'a' | h != 'u'")
    table = hr.marginal_contrasts(m, "g", by="h", adjust="tukey")
    assert table.tidy().estimate.isna().tolist() == [True, True, False, False, False, False]
    assert "cannot estimate u, b - a" in str(table)
    plain = hr.marginal_contrasts(m, "g", by="h").tidy()
    close(table.tidy().p_value[2], plain.p_value[2])  # it is the only one of its family


def test_absorbed_effects_give_the_contrasts_and_slopes_of_dummies(d):
    a, b = (hr.fit(f"y ~ g * x {more}", d, vcov="HC2") for more in ("| firm", "+ factor(firm)"))
    for margin, name in ((hr.marginal_contrasts, "g"), (hr.marginal_slopes, "x")):
        close(margin(a, name).tidy()[NUMBERS], margin(b, name).tidy()[NUMBERS], 1e-8)
    with refused("absorbed effects"):
        hr.marginal_means(a, "g")
    with refused("'firm' is absorbed"):
        hr.marginal_contrasts(a, "firm")


def test_lags_and_arrays_of_other_terms_keep_their_values(d):
    outside = d.w.to_numpy()
    m = hr.fit("y ~ g * lag(x) + outside", d)
    plain = hr.fit("y ~ g * before + w", d.assign(before=d.x.shift(), w=outside))
    close(*(hr.marginal_means(fit, "g").tidy()[NUMBERS] for fit in (m, plain)))
    with refused("in a lag"):
        hr.marginal_slopes(m, "x")
    with refused("average='rows'"):
        hr.marginal_means(m, "g", average="balanced")


def test_columns_of_any_type_and_name(d):
    day = pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t % 2, "D")
    d = d.assign(df=d.x > 30, term=d.g, day=day, dose=(d.t % 3 / 10).astype("f4"), on=d.t // 80)
    m = hr.fit("y ~ df * z + factor(day) + factor(dose) + on", d)
    assert hr.marginal_means(m, "df").tidy().df_data.tolist() == [False, True]
    assert list(hr.marginal_slopes(m, "z", by="term").tidy())[:2] == ["term_data", "term"]
    for name, term, at in [("day", 3, None), ("dose", 4, {"dose": [0, 0.1]}), ("on", 6, None)]:
        close(hr.marginal_contrasts(m, name, at=at).tidy().estimate, m.params.iloc[term])


def test_a_margin_repeats_a_doubt_about_the_step_of_the_time(d):
    later = np.arange(len(d) - 1)
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, *(1 + 9 * later + later % 2)], "D")
    with warned("Few rows are one step apart"):
        m = hr.fit("y ~ x", d.assign(day=days), vcov=hr.HAC(2, time="day"))
    assert "Few rows are one step apart" in str(hr.marginal_slopes(m, "x"))


def test_cautions(d):
    m = hr.fit("y ~ x + I(x > 30) + z:I(g == 'a')", d)
    assert "jumps of I(x > 30)" in str(hr.marginal_slopes(m, "x"))
    assert "x = 100 lies outside" in str(hr.marginal_means(m, "x", at={"x": [5, 100]}))
    rare = hr.fit("y ~ x + rare", d.eval("rare = t < 3"), vcov="HC1")
    assert "interval for rare = True covers about" in str(hr.marginal_means(rare, "rare"))
    assert "Caution" not in str(hr.marginal_slopes(rare, "x"))
    flat = hr.marginal_slopes(hr.fit("y ~ pmax(x, 30.5)", d), "x", at={"x": 3})
    assert flat.tidy().p_value.isna().all() and "formula alone fixes" in str(flat)


@pytest.mark.parametrize(
    ("margin", "variable", "arguments", "match"),
    [
        ("means", "gg", {}, "Did you mean 'g'"),
        ("means", ["g"], {}, "name of a column"),
        ("means", "y", {}, "the formula uses"),
        ("means", "x", {}, "at=.*marginal_slopes"),
        ("means", "g", {"at": {"w": 1}}, "key of at"),
        ("means", "g", {"at": {"h": "uu"}}, "Did you mean 'u'"),
        ("means", "g", {"at": {"x": "mean"}}, "finite number"),
        ("means", "g", {"at": {"x": []}}, "no value"),
        ("means", "g", {"at": {"x": [2, 2.0]}}, "repeats"),
        ("means", "g", {"at": {"x": -1}}, "NaN or infinite"),
        ("means", "g", {"at": [1]}, "dict"),
        ("means", "g", {"by": "frim"}, "Did you mean 'firm'"),
        ("means", "g", {"by": "g"}, "twice"),
        ("means", "g", {"by": "h", "at": {"h": "u"}}, "both by"),
        ("means", "g", {"by": "firm", "average": "balanced"}, "the formula uses"),
        ("means", "g", {"at": {"x": range(1, 5000)}}, "limit"),
        ("means", "g", {"average": "all"}, "average"),
        ("contrasts", "g", {"against": "aa"}, "Did you mean 'a'"),
        ("contrasts", "g", {"against": "a", "adjust": "tukey"}, "all pairs"),
        ("contrasts", "g", {"adjust": "sidak"}, "adjust"),
        ("contrasts", "g", {"adjust": "tukey", "vcov": COVARIANCES["wild"]}, "needs t statistics"),
        ("contrasts", "x", {"at": {"x": 2}}, "two values"),
        ("slopes", "g", {}, "marginal_contrasts"),
        ("slopes", "t", {}, "no derivative at t = "),
    ],
)
def test_refusals(d, margin, variable, arguments, match):
    m = hr.fit(CURVED + " + floor(t / 10)", d)
    with refused(match):
        getattr(hr, f"marginal_{margin}")(m, variable, **arguments)


def test_memory_does_not_grow_with_the_grid():
    m, peaks = hr.fit("y ~ x * z", sample(20_000)), []
    for size in (2, 40):
        tracemalloc.start()
        hr.marginal_means(m, "x", at={"x": range(1, size + 1)})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def test_plot_coefficients_draws_the_tables(d):
    m = hr.fit("y ~ g * x", d)
    tables = {
        kind: hr.marginal_slopes(m, "x", by="g", vcov=kind, alpha=0.1) for kind in ("HC0", "HC3")
    }
    ax = hr.plot_coefficients(tables, labels={"a, x": "First"})
    assert [text.get_text() for text in ax.get_yticklabels()] == ["First", "b, x", "c, x"]
    drawn = np.array(ax.collections[1].get_segments())[:, :, 0]
    close(drawn, tables["HC3"].tidy()[["conf_low", "conf_high"]])
    assert "90%" in ax.get_xlabel()
    for models, arguments in [
        ([m, tables["HC0"]], {}),
        (m.summary(), {}),
        (tables, {"vcov": "HC1"}),
    ]:
        with refused("table"):
            hr.plot_coefficients(models, **arguments)


@pytest.fixture
def dated(d):
    """A fit in which a date enters as a number, and the same fit on the count of days."""
    d = d.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(d.t, "D"))
    return hr.fit("y ~ g + I(day.dt.day_of_year - 1)", d[:159]), hr.fit("y ~ g + t", d[:159])


def test_a_date_can_be_set(dated):
    by_date, by_count = dated
    means = hr.marginal_means(by_date, "day", at={"day": ["2020-01-11", "2020-12-31"]})
    expected = hr.marginal_means(by_count, "t", at={"t": [10, 365]})
    close(means.tidy()[NUMBERS], expected.tidy()[NUMBERS])
    assert [caution.code for caution in means.cautions] == ["outside-the-data"]

    with refused("The values of 'day' in at must be dates"):
        hr.marginal_means(by_date, "day", at={"day": "soon"})


def test_a_balanced_mean_holds_a_date_at_its_mean(dated):
    by_date, by_count = (hr.marginal_means(m, "g", average="balanced").tidy() for m in dated)
    close(by_date[NUMBERS], by_count[NUMBERS])


@pytest.mark.parametrize(
    "day", ["2020-03-01", pd.Timestamp("2020-03-01"), pd.Timestamp("2020-03-01").date()]
)
def test_at_takes_a_date_however_it_and_the_column_are_stored(d, day):
    days = pd.date_range("2020-01-01", periods=len(d))
    for stored in (days, days.date):
        m = hr.fit("y ~ x * I(day >= '2020-02-01')", d.assign(day=stored))
        slope = hr.marginal_slopes(m, "x", at={"day": day}).tidy()["estimate"]
        close(slope, np.polyfit(d.x[31:], d.y[31:], 1)[0], 1e-7)
