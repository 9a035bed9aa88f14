"""Each plot is right for each kind of weight, or is refused."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, sample
from scipy import stats

import hetreg as hr
from hetreg.report.plots.normal_quantiles import order_statistic_band

FORMULA = "y ~ x + z + g"


@pytest.fixture(scope="module")
def table():
    d = sample(50)
    return d.assign(n=1 + d.t % 3 + 6 * (d.g == d.g.value_counts().idxmin()))


@pytest.fixture(scope="module")
def counted(table):
    return hr.fit(FORMULA, table, weights=hr.Frequency("n"))


@pytest.fixture(scope="module")
def expanded(table):
    return hr.fit(FORMULA, table.loc[table.index.repeat(table.n)].reset_index(drop=True))


@pytest.fixture(scope="module")
def survey(table):
    return hr.fit(FORMULA, table, weights=hr.Sampling("n / 7"))


def points(ax):
    return np.asarray(ax.collections[0].get_offsets())


def areas(ax):
    return ax.collections[0].get_sizes()


def key(ax):
    return ax.get_legend().get_title().get_text()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label).get_xydata()


def band(ax):
    return ax.collections[-1].get_paths()[0].vertices


# Counts


@pytest.mark.parametrize(
    "plot",
    [
        lambda m: hr.plot_fit(m, "x", band="prediction"),
        hr.plot_residuals,
        hr.plot_variance,
        hr.plot_influence,
    ],
)
def test_counts_draw_the_repeated_table_with_a_point_for_each_row(table, counted, expanded, plot):
    ax, expected = plot(counted), plot(expanded)
    close(np.repeat(points(ax), table.n, axis=0), points(expected))
    assert "count, 1 to 9" in key(ax) and "count" not in key(expected)

    for drawn, wanted in zip(ax.lines, expected.lines, strict=True):
        ends, wanted_ends = drawn.get_xydata()[[0, -1]], wanted.get_xydata()[[0, -1]]
        if drawn.get_label() == "Twice the mean leverage":  # its top depends on the key's height
            ends, wanted_ends = ends[:, 0], wanted_ends[:, 0]
        close(ends, wanted_ends, 1e-7)
    close(band(ax), band(expected))


def test_counts_weight_the_smoothers_and_size_the_points(table, counted, expanded):
    ax, expected = hr.plot_residuals(counted, "z"), hr.plot_residuals(expanded, "z")
    for label in ("Mean", "± 1 sd"):
        close(line(ax, label), line(expected, label), 1e-7)
    close(areas(ax) / areas(ax).min(), table.n)


def test_a_row_spans_the_normal_quantiles_of_its_copies(counted, expanded):
    ax, expected = hr.plot_qq(counted), hr.plot_qq(expanded)
    close(line(ax, "Through the quartiles"), line(expected, "Through the quartiles"))
    close(band(ax), band(expected))

    quantiles, resid = points(expected).T
    spans = pd.Series(quantiles).groupby(resid.round(9)).agg(["min", "max"])
    close([bar[:, 0] for bar in ax.collections[1].get_segments()], spans, atol=1e-12)


def test_huge_counts_are_not_expanded(table):
    ax = hr.plot_qq(hr.fit(FORMULA, table, weights=hr.Frequency("n * 1e9")))
    assert len(points(ax)) == len(table)
    close(ax.lines[0].get_xdata()[1], stats.norm.isf(0.5e-9 / table.n.sum()))


def test_the_band_is_that_of_order_statistics_in_both_halves():
    n = 1001
    quantiles, lower, upper = order_statistic_band(n)
    i = np.rint(stats.norm.cdf(quantiles) * n + 0.5)
    close([lower, upper], stats.norm.ppf(stats.beta.ppf([[0.025], [0.975]], i, n + 1 - i)), 0, 1e-6)


def test_counts_have_no_order_in_time(counted):
    with refused("plot_acf does not work with Frequency.*repeat"):
        hr.plot_acf(counted)


# Sampling weights


def test_a_survey_is_drawn_as_the_population_that_it_stands_for(survey, expanded):
    for plot, label in [(hr.plot_residuals, "± 1 sd"), (hr.plot_variance, "Smoother")]:
        close(line(plot(survey, "z"), label), line(plot(expanded, "z"), label), 1e-7)

    drawn, expected = hr.plot_fit(survey, "x"), hr.plot_fit(expanded, "x")
    close(line(drawn, "Fitted mean"), line(expected, "Fitted mean"))
    assert "sampling weight" in key(drawn)


def test_sampling_weights_never_scale_a_residual(table, survey):
    resid = survey.resid
    close(points(hr.plot_residuals(survey))[:, 1], resid)

    variance = np.average(resid**2, weights=table.n) * survey.nobs / survey.df_resid
    close(line(hr.plot_variance(survey), "Weighted mean square")[:, 1], variance)

    standardized = resid / np.sqrt(variance * (1 - survey.augment().leverage))
    close(points(hr.plot_influence(survey))[:, 1], standardized)

    centred = resid - resid.mean()
    lag_one = (centred * centred.shift()).sum() / (centred**2).sum()
    close(hr.plot_acf(survey).lines[0].get_ydata()[0], lag_one)


def test_a_survey_has_weighted_quantiles_and_no_band(table, survey):
    ax = hr.plot_qq(survey, "response")
    shares = table.n[survey.resid.sort_values().index] / table.n.sum()
    close(points(ax)[:, 0], stats.norm.ppf(shares.cumsum() - shares / 2), atol=1e-12)
    assert len(ax.collections) == 1


def test_a_survey_has_no_prediction_band(survey):
    with refused("prediction band.*band='confidence'"):
        hr.plot_fit(survey, "x", band="prediction")


# Precisions and known variances


def test_area_is_in_proportion_to_precision_or_else_to_its_logarithm(table):
    ax = hr.plot_fit(hr.fit("y ~ x", table, weights="w"), "x")
    close(areas(ax) / areas(ax).max(), table.w / table.w.max())
    assert key(ax).startswith("Area: precision") and not ax.containers

    ax = hr.plot_fit(hr.fit("y ~ x", table, weights="x^-4"), "x")
    close(np.corrcoef(areas(ax), np.log(table.x))[0, 1], -1)
    assert areas(ax).min() > 4 and "log scale" in key(ax)


@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"scale": 30}, "30 + 0 * x"),
        ({"scale": 2, "weights": "1 / x"}, "2 * x"),
        ({"scale": 2, "omega": "x"}, "2 * x"),
        ({"scale": 30, "weights": hr.Frequency("n")}, "30 + 0 * x"),
        ({"variance": hr.AdditiveVariance("w")}, "w"),
    ],
)
def test_known_variances_have_error_bars(table, options, variance):
    (bars,) = hr.plot_fit(hr.fit("y ~ x", table, **options), "x").containers
    ends = np.array(bars.lines[2][0].get_segments())[:, :, 1]
    sd = np.sqrt(table.eval(variance))
    close(ends, np.column_stack([table.y - sd, table.y + sd]))


def test_error_bars_stand_on_levels_and_dates(table):
    dated = table.assign(day=pd.date_range("2020-01-01", periods=len(table)))
    m = hr.fit("y ~ g + I(day.dt.day_of_year)", dated, scale=30)
    for x in ("g", "day"):
        ax = hr.plot_fit(m, x)
        close([bar[0, 0] for bar in ax.collections[1].get_segments()], points(ax)[:, 0])


def test_a_known_scale_is_the_reference(table):
    m = hr.fit("y ~ x", table, weights="1 / x", scale=4)
    for kind, sd in {"standardized": 1, "whitened": 2}.items():
        quantiles, expected = line(hr.plot_qq(m, kind), "The known scale").T
        close(expected, sd * quantiles)

    close(line(hr.plot_residuals(m), "± 1 sd at the known scale")[:, 1], 2)
    x, variance = line(hr.plot_variance(m), "Known variance").T
    close(variance, 4 * x)

    # These residuals have a different sd on each row.
    assert hr.plot_qq(m, "response").lines[0].get_label() == "Through the quartiles"
