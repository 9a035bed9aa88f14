"""Margins average the rows by counts, by sampling weights or by weights=, and say which."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, sample
from scipy import stats

import hetreg as hr

FORMULA = "y ~ log(x) * g + I(z^2) + offset(sqrt(x))"
NUMBERS = ["estimate", "std_error", "p_value", "conf_low", "conf_high", "df"]

MARGINS = {
    "means": lambda m, **more: hr.marginal_means(m, "g", **more),
    "by and at": lambda m, **more: hr.marginal_means(m, "g", by="h", at={"z": [0, 1]}, **more),
    "balanced": lambda m, **more: hr.marginal_means(m, "g", average="balanced", **more),
    "tukey": lambda m, **more: hr.marginal_contrasts(m, "g", adjust="tukey", by="h", **more),
    "slopes": lambda m, **more: hr.marginal_slopes(m, "x", by="g", **more),
    "balanced slope": lambda m, **more: hr.marginal_slopes(m, "x", average="balanced", **more),
}


@pytest.fixture(scope="module")
def table():
    d = sample(80)
    return d.assign(n=(d.x // 10 + d.t % 2).astype(int), h=d.t % 3 == 0, p=d.x * d.w)


def repeated(table):
    return table.loc[table.index.repeat(table.n)].reset_index(drop=True)


def same_numbers(first, second):
    close(first.tidy()[NUMBERS], second.tidy()[NUMBERS], 1e-7)


@pytest.mark.parametrize("margin", MARGINS.values(), ids=MARGINS)
def test_counts_give_the_margins_of_the_repeated_table(table, margin):
    assert (table.n == 0).any()
    counted = margin(hr.fit(FORMULA, table, weights=hr.Frequency("n")))
    same_numbers(counted, margin(hr.fit(FORMULA, repeated(table))))
    assert "weighted by the fit's frequency weights" in str(counted)


def test_counts_beside_absorbed_effects_and_clusters(table):
    formula, vcov = "y ~ log(x) * g | firm", hr.Cluster("firm")
    counted = hr.fit(formula, table, weights=hr.Frequency("n"), vcov=vcov)
    expanded = hr.fit(formula, repeated(table), vcov=vcov)
    for margin in (MARGINS["tukey"], MARGINS["slopes"]):
        same_numbers(margin(counted), margin(expanded))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_date_is_held_at_its_weighted_mean(table, zone):
    dated = table.assign(day=pd.date_range("2020-01-01", periods=len(table), tz=zone))
    formula = "y ~ g + I(day.dt.day_of_year)"
    same_numbers(
        MARGINS["balanced"](hr.fit(formula, dated, weights=hr.Frequency("n"))),
        MARGINS["balanced"](hr.fit(formula, repeated(dated))),
    )


def test_sampling_weights_average_the_rows_of_the_design(table):
    m = hr.fit("y ~ x * h", table, weights=hr.Sampling("p"))
    means = hr.marginal_means(m, "h")

    mean_x = np.average(table.x, weights=table.p)
    l_matrix = np.array([[1, mean_x, 0, 0], [1, mean_x, 1, mean_x]])
    close(means.tidy().estimate, l_matrix @ m.params)
    close(means.tidy().std_error ** 2, np.diag(l_matrix @ m.cov_params().to_numpy() @ l_matrix.T))
    assert "by the fit's sampling weights" in str(means) and "regressors as fixed" in str(means)


@pytest.mark.parametrize("name", ["by and at", "balanced", "slopes"])
def test_nothing_depends_on_the_units_of_the_weights(table, name):
    m = hr.fit(FORMULA, table, weights=hr.Sampling("p"))
    expected = MARGINS[name](m)
    same_numbers(MARGINS[name](m.update(weights=hr.Sampling("1e-200 * p"))), expected)
    same_numbers(MARGINS[name](m, weights="1e306 * p"), expected)


def test_a_bootstrap_interval_is_that_of_the_weighted_contrast(table):
    vcov = hr.PairsBootstrap(39, seed=1, inference="percentile")
    m = hr.fit("y ~ x + I(x^2)", table, weights=hr.Sampling("p"), vcov=vcov)
    twice_mean = float(2 * np.average(table.x, weights=table.p))

    centred = m.update(f"y ~ x + I(x^2 - {twice_mean!r} * x)")
    slope = hr.marginal_slopes(m, "x").tidy()
    close(slope[["conf_low", "conf_high"]].iloc[0], centred.conf_int().loc["x"], 1e-6)


def test_given_weights_line_up_with_the_data(table):
    gappy = table.assign(y=table.y.mask(table.t % 9 == 0), p=table.p.mask(table.t == 9))
    m = hr.fit(FORMULA, gappy, weights="w")
    kept = gappy.dropna()
    expected = [np.average(m.predict(kept.assign(g=g)), weights=kept.p) for g in "abc"]

    for weights in ("p", "x * w", gappy.p[::-1], kept.p, gappy.p.to_numpy()):
        close(hr.marginal_means(m, "g", weights=weights).tidy().estimate, expected)
    assert "Rows are weighted by x * w when" in str(hr.marginal_means(m, "g", weights="x * w"))


def test_given_weights_take_the_place_of_counts(table):
    m = hr.fit(FORMULA, table, weights=hr.Frequency("n"))
    same_numbers(hr.marginal_means(m, "g", weights="n"), hr.marginal_means(m, "g"))

    for_each_copy = hr.marginal_means(m, "g", weights="n * w")
    expanded = hr.fit(FORMULA, repeated(table))
    same_numbers(for_each_copy, hr.marginal_means(expanded, "g", weights="w"))
    assert "in place of the fit's frequency weights" in str(for_each_copy)


def test_a_row_of_weight_zero_needs_no_slope(table):
    m = hr.fit("y ~ sqrt(x - 1)", table.assign(x=table.x.mask(table.t == 0, 1)))
    with refused("no derivative"):
        hr.marginal_slopes(m, "x")

    x = table.x[(table.t > 0) & (table.x > 1)]
    slope = hr.marginal_slopes(m, "x", weights="x > 1").tidy().estimate
    close(slope, m.params.iloc[1] * np.mean(0.5 / np.sqrt(x - 1)), 1e-7)


@pytest.mark.parametrize("adjust", [None, "holm", "tukey"])
def test_a_group_without_weight_is_nan_with_a_caution(table, adjust):
    m = hr.fit(FORMULA, table)
    contrasts = hr.marginal_contrasts(m, "g", by="h", weights="h", adjust=adjust)
    assert contrasts.tidy()[NUMBERS][:3].isna().all(axis=None)

    unweighted = hr.marginal_contrasts(m, "g", by="h", adjust=adjust)
    close(contrasts.tidy()[NUMBERS][3:], unweighted.tidy()[NUMBERS][3:])
    (caution,) = contrasts.cautions
    assert caution.code == "not-estimable" and "0 on every row with h = False" in caution


def test_a_balanced_average_with_no_means_uses_no_weights(table):
    m = hr.fit("y ~ g * h", table, weights=hr.Frequency("n"))
    assert "Rows are weighted" not in str(MARGINS["balanced"](m))
    with refused("would have no effect"):
        MARGINS["balanced"](m, weights="p")


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ("t - 2", "negative on rows 0, 1"),
        ("0 * t", "0 on every row"),
        ("gappy", "missing on row 5"),
        ("1 / t", "infinite on row 0"),
        ("g", "must be numbers"),
        (np.ones(3), "80"),
        (hr.Sampling("p"), "in place of Sampling"),
    ],
)
def test_bad_weights_are_refused(table, weights, message):
    m = hr.fit("y ~ x + g", table.assign(gappy=table.p.mask(table.t == 5)))
    with refused(message):
        hr.marginal_means(m, "g", weights=weights)


def test_a_known_scale_puts_tukey_on_infinite_df(table):
    contrasts = hr.marginal_contrasts(hr.fit("y ~ x + g", table, scale=40), "g", adjust="tukey")
    tidy = contrasts.tidy()
    close(tidy.p_value, stats.studentized_range.sf(2**0.5 * tidy.statistic.abs(), 3, np.inf), 1e-7)

    q = 3.314493  # R: qtukey(0.95, 3, Inf)
    close(tidy.conf_high - tidy.estimate, tidy.std_error * q / 2**0.5, 1e-6)
    assert "z tests" in str(contrasts)


def test_a_meta_regression_averages_its_studies_equally(table):
    m = hr.fit("y ~ x + g", table, variance=hr.AdditiveVariance("x / 2"))
    means = hr.marginal_means(m, "g")
    close(means.tidy().estimate, [m.predict(table.assign(g=g)).mean() for g in "abc"])
    assert "Rows are weighted equally" in str(means)
