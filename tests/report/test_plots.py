"""The plots draw what the fit holds."""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import F, close, refused, visits, warned
from scipy import stats

import hetreg as hr


def test_the_residual_plot_shows_the_residuals_and_their_trend(d):
    m = hr.fit("y ~ x", d.assign(y=(d.x - 30) ** 2 + d.z))
    given = plt.subplots()[1]
    assert hr.plot_residuals(m, "x", "response", ax=given) is given
    close(given.collections[0].get_offsets(), np.column_stack([d.x, m.resid]))
    x, y = next(line for line in given.lines if line.get_label() == "Mean").get_data()
    assert np.corrcoef(y, (x - 30) ** 2)[0, 1] > 0.97


def test_the_other_plots_draw_what_the_fit_holds(d):
    m = hr.fit(F, d, variance="~ x", vcov=hr.PairsBootstrap(99, seed=1))
    close(hr.plot_variance(m).lines[-1].get_ydata(), (m.scale / m.weights).groupby(d.x).first())
    close(hr.plot_influence(m).collections[0].get_offsets(), m.augment()[["leverage", "std_resid"]])
    for panel in hr.plot_residual_kinds(m):
        close(panel.collections[0].get_offsets()[:, 1], m.residuals(panel.get_title()))
    bars = hr.plot_coefficients(m).collections[0].get_segments()
    close([bar[:, 0] for bar in bars], m.conf_int().iloc[1:])
    assert sum(bar.get_height() for bar in hr.plot_draws(m, "x").patches) == 99
    test = hr.permutation_test(m, "z", reps=99, seed=1)
    close(hr.plot_draws(test).lines[0].get_xdata(), test.statistic)


def test_the_variogram(d):
    m = hr.fit(F, d, correlation=hr.Spatial(["t"]))
    ax = hr.plot_variogram(m)
    x, y = ax.lines[0].get_data()
    close(y, m.scale * (1 - np.exp(-x / m.correlation_params["range"])))
    nearest = np.concatenate([m.resid.diff(lag).dropna() for lag in range(1, 6)])
    close(ax.collections[0].get_offsets()[0, 1], np.mean(nearest**2) / 2)
    with refused("Spatial"):
        hr.plot_variogram(hr.fit(F, d))


def test_plots_render_awkward_names_and_columns(d):
    d = d.assign(g=d.g.replace("b", r"$\oops$"), when=np.datetime64("2020-01-01") + d.t.to_numpy())
    m = hr.fit("y ~ x + g", d, variance=hr.GroupVariance("g"))
    models = {"_$a^$": m, "b": m}
    plots = hr.plot_coefficients(models), hr.plot_variance(m), hr.plot_residuals(m, "when")
    for ax in plots:
        ax.figure.canvas.draw()
    assert plots[0].get_legend().get_texts()[0].get_text().startswith("_")
    assert any("oops" in label.get_text() for label in plots[1].get_xticklabels())


@pytest.mark.parametrize("plot", [hr.plot_residuals, hr.plot_variance])
def test_a_factor_is_drawn_in_its_own_order(d, plot):
    for levels, column in {"abc": d.g, "cab": pd.Categorical(d.g, [*"cab"])}.items():
        ax = plot(hr.fit(F, d.assign(g=column)), "g")
        assert "".join(label.get_text() for label in ax.get_xticklabels()) == levels
        close(ax.collections[0].get_offsets()[:, 0], [*map(levels.index, d.g)])


def test_dates_of_any_storage_type_are_drawn_as_dates(d):
    days = pd.to_datetime(d.t, unit="D")
    stored = [days.dt.date, days.dt.to_period("D"), days - days[0], days.dt.tz_localize("UTC")]
    stored += [days.astype(kind) for kind in ("date32[pyarrow]", "timestamp[us][pyarrow]")]
    for column in stored:
        close(hr.plot_residuals(hr.fit(F, d), column).collections[0].get_offsets()[:, 0], d.t)


def band_of(ax):
    """The lower and upper edge at each x, in order."""
    edges = pd.DataFrame(ax.collections[-1].get_paths()[0].vertices).groupby(0)[1]
    return edges.agg(["min", "max"])


@pytest.mark.parametrize("band", ["confidence", "prediction"])
def test_plot_fit_draws_the_data_and_the_interval(d, band):
    m = hr.fit("y ~ log(x) + z + g", d, variance="~ x", weights="w")
    ax = hr.plot_fit(m, "x", band, alpha=0.1, vcov="HC3")
    close(ax.collections[0].get_offsets(), d[["x", "y"]])
    x, line = ax.lines[0].get_data()
    new = pd.DataFrame({"x": x, "z": d.z.mean(), "g": d.g.mode()[0], "w": d.w.mean()})
    expected = m.predict_interval(new, band, 0.1, vcov="HC3")
    close(line, expected.fit)
    close(band_of(ax), expected[["lower", "upper"]])
    assert f"g = {d.g.mode()[0]}" in ax.texts[0].get_text()


def test_plot_fit_with_weights_from_outside_uses_each_rows_own(d):
    m, named = (hr.fit("y ~ t", d, weights=w) for w in (d.w.to_numpy(), "w"))
    close(
        band_of(hr.plot_fit(m, "t", "prediction")),
        named.predict_interval(d, "prediction").iloc[:, 2:],
    )


@pytest.mark.parametrize("x", ["g", "firm"])
def test_plot_fit_of_a_factor_shows_each_level(d, x):
    ax = hr.plot_fit(hr.fit(f"y ~ factor({x})", d), x)
    close(ax.lines[0].get_ydata(), d.groupby(x).y.mean())


def test_plot_fit_refuses(d):
    m, absorbed = hr.fit("y ~ x", d), hr.fit("y ~ x | firm", d)
    for call, match in [
        (lambda: hr.plot_fit(m, "z"), r"column that the fit uses \(x\)"),
        (lambda: hr.plot_fit(m, d.x), "column that the fit uses"),
        (lambda: hr.plot_fit(m, "x", "both"), "band"),
        (lambda: hr.plot_fit(hr.fit("y ~ lag(x)", d), "x"), "lag a column"),
        (lambda: hr.plot_fit(absorbed, "x"), "band=None"),
    ]:
        with refused(match):
            call()
    x, line = hr.plot_fit(absorbed, "x", None).lines[0].get_data()
    close(np.diff(line) / np.diff(x), absorbed.params["x"])


def test_plot_qq(d):
    m = hr.fit("y ~ x", d, weights="1/x")
    normal = stats.norm.ppf((np.arange(len(d)) + 0.5) / len(d))
    expected = np.column_stack([normal, np.sort(m.residuals("standardized"))])
    close(hr.plot_qq(m).collections[0].get_offsets(), expected)


def test_plot_acf_of_one_series_is_the_usual_one(d):
    m = hr.fit("y ~ x", d.sample(frac=1, random_state=0), vcov=hr.HAC(time="t"))
    e = m.resid.sort_index().to_numpy()
    close(hr.plot_acf(m, 5).lines[0].get_ydata(), [e[j:] @ e[:-j] / (e @ e) for j in range(1, 6)])


def test_plot_acf_stays_within_the_fits_groups():
    d = visits(0, 200)
    m = hr.fit("y ~ x", d, correlation=hr.Unstructured("10 * visit", "subject"))
    wide = (
        d.assign(e=m.resid - m.resid.mean())
        .pivot(index="subject", columns="visit", values="e")
        .to_numpy()
    )
    means = [np.nanmean(wide[:, j:] * wide[:, :-j]) / np.nanmean(wide**2) for j in (1, 2, 3)]
    close(hr.plot_acf(m, kind="response").lines[0].get_ydata(), means, 0.01)
    assert np.abs(hr.plot_acf(m).lines[0].get_ydata()).max() < 0.1 < min(means)
    with refused("at most 3"):
        hr.plot_acf(m, 4)


def test_plot_acf_takes_a_time_and_groups_of_its_own(d):
    m = hr.fit(F, d.sample(frac=1, random_state=0))
    ax = hr.plot_acf(m, 1, time="t // 20", groups="firm")
    assert ax.get_xlabel() == "Lag, in steps of t // 20, within firm"

    e = m.resid.sort_index().to_numpy()
    close(ax.lines[0].get_ydata(), np.mean(e[20:] * e[:-20]) / np.mean(e**2), 0.01)
    with refused("Every group has one row"):
        hr.plot_acf(m, groups="t")


@pytest.mark.parametrize(
    "told", [{"correlation": hr.Exchangeable("firm", 0.2)}, {"vcov": hr.Cluster("firm")}]
)
def test_plot_acf_stays_within_groups_that_have_no_time(d, told):
    assert hr.plot_acf(hr.fit(F, d, **told)).get_xlabel() == "Lag, in rows, within firm"


def test_plot_acf_warns_of_absorbed_effects(d):
    with warned("negatively correlated"):
        ax = hr.plot_acf(hr.fit("y ~ x | firm", d))
    assert ax.texts[0].get_text().startswith("Caution: Absorbed effects")


def test_plot_variance_is_against_the_weights_column_or_else_the_fitted_values(d):
    m = hr.fit(F, d, weights="w")
    assert hr.plot_variance(m).get_xlabel() == "w"
    assert hr.plot_variance(hr.fit(F, d)).get_xlabel() == "Fitted value"

    crosses = hr.plot_variance(m, "x").collections[-1].get_offsets()
    close(crosses, np.column_stack([d.x, m.scale / d.w]))


def test_residual_kinds_leave_the_users_title_and_a_factors_ticks(d):
    figure, panels = plt.subplots(1, 2)
    hr.plot_residual_kinds(hr.fit(F, d), "g", ["response", "loo"], panels)
    assert not figure.texts
    assert [label.get_text() for label in panels[1].get_xticklabels()] == [*"abc"]


def test_marginal_means_have_no_line_at_zero(d):
    m = hr.fit("y ~ g", d)
    (means,) = hr.plot_coefficients(hr.marginal_means(m, "g")).lines
    close(means.get_xdata(), d.groupby("g").y.mean())


def test_the_other_plots_refuse(d):
    m = hr.fit(F, d, vcov=hr.WildBootstrap(19, seed=1))
    commas = d.assign(u=np.where(d.t % 2, "a", "a, b"), v=np.where(d.t % 3, "b, c", "c"))
    read_alike = hr.marginal_means(hr.fit("y ~ u + v", commas), "v", by="u")
    for call, match in [
        (lambda: hr.plot_qq(m, ax="left"), "ax must be 1 matplotlib Axes"),
        (lambda: hr.plot_residual_kinds(m, kinds=[]), "kinds is empty"),
        (lambda: hr.plot_draws(m), "term must name one of Intercept, x, z"),
        (lambda: hr.plot_draws(m.wald_test("x")), "Pass the result of wild_test"),
        (lambda: hr.plot_coefficients(read_alike), "same label"),
        (lambda: hr.plot_qq(hr.fit(F, d[:4]), "studentized"), "too few studentized"),
    ]:
        with refused(match):
            call()


def test_a_plot_without_matplotlib_names_the_extra(d, monkeypatch):
    with monkeypatch.context() as patch, refused("'plot' extra"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        hr.plot_qq(hr.fit(F, d))
