"""The plot of an event study, against the fit's own table and a dense formula for its test."""

import sys

import dask.dataframe as dd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, repeated, warned
from scipy import stats

import hetreg as hr

FORMULA = "y ~ i(year, treated, ref=2013) | firm + year"
BY_FIRM = hr.Cluster("firm")


@pytest.fixture(autouse=True)
def quick_critical_values(monkeypatch):
    """Their accuracy is tested where they are made."""
    monkeypatch.setattr("hetreg.inference.max_t._MAX_POINTS", 2**10)


@pytest.fixture
def panel():
    d = pd.DataFrame({"firm": np.repeat(range(30), 6), "t": np.tile(range(6), 30)})
    d = d.assign(year=2010 + d.t, treated=d.firm < 15, n=1 + d.firm % 3)
    d["since"] = np.where(d.treated, d.t - 4, -1000)
    d["phase"] = np.select([~d.treated, d.since < 0], [-100, -1], default=0)
    d["y"] = np.random.default_rng(0).normal(size=len(d)) + (d.since >= 0)
    return d


def plot(formula, data, term=None, **options):
    return hr.plot_event_study(hr.fit(formula, data, **{"vcov": BY_FIRM} | options), term)


def points(ax, label):
    (line,) = [line for line in ax.lines if line.get_label() == label]
    return line.get_xydata()


def ends(ax, word):
    (bars,) = [bars for bars in ax.collections if word in bars.get_label()]
    return np.array(bars.get_segments())[:, :, 1]


def notes(ax):
    return " ".join(ax.texts[-1].get_text().split())


def test_the_points_intervals_band_and_test(panel):
    m = hr.fit(FORMULA, panel)
    given = plt.subplots()[1]
    ax = hr.plot_event_study(m, vcov=BY_FIRM, alpha=0.1, ax=given)
    assert ax is given and "90% band for all levels at once" in ax.get_legend_handles_labels()[1]

    m = m.with_vcov(BY_FIRM)
    b, v, se = m.params.to_numpy(), m.cov_params().to_numpy(), m.bse.to_numpy()
    close(points(ax, "Estimate"), np.column_stack([[2010, 2011, 2012, 2014, 2015], b]))
    close(points(ax, "Reference"), [[2013, 0]])
    close(ends(ax, "interval"), m.conf_int(alpha=0.1))

    errors = stats.multivariate_t(shape=v, df=29, seed=0).rvs(100_000)
    c = np.quantile(np.abs(errors / se).max(axis=1), 0.9)
    close(ends(ax, "band") - b[:, None], np.outer(se, [-c, c]), rtol=0.01)

    f = b[:3] @ np.linalg.solve(v[:3, :3], b[:3]) / 3
    assert notes(ax).startswith(
        f"F(3, 29) = {f:.2f}, p = {stats.f.sf(f, 3, 29):.4f} for no effect at the 3 levels before "
        "2013 (2010, 2011, 2012)"
    )


@pytest.mark.parametrize(
    ("formula", "references", "note"),
    [
        ("i(since, ref=[-1, -1000]) | firm + year", [-1], "before -1 (-4, -3, -2)"),
        ("i(since, ref=-1000) | year", [], "none is among them"),
        ("i(year) | firm", [2010], "No test of the levels before 2010"),
        ("i(year, treated, ref=2015) | firm + year", [2015], "5 levels before 2015"),
        ("i(year, treated, ref=[2010, 2013]) | firm[year] + year", [2010, 2013], "(2011, 2012)"),
        ("i(year, treated, ref=[2011, 2015]) | firm + year", [2011, 2015], "before 2011 (2010)"),
        ("i(phase, ref=[-1, -100]) | firm", [-1], "levels: -100"),
    ],
)
def test_which_references_are_drawn_and_which_levels_tested(panel, formula, references, note):
    ax = plot(f"y ~ {formula}", panel)
    drawn = [x for line in ax.lines if line.get_label() == "Reference" for x in line.get_xdata()]
    assert drawn == references and note in notes(ax)
    assert np.ptp(ax.get_xlim()) < 10


QUARTERS = pd.date_range("2020-01-01", periods=6, freq="QS")


@pytest.mark.parametrize(
    ("levels", "places"),
    [
        (QUARTERS.tz_localize("Asia/Tokyo"), QUARTERS.to_numpy()),
        (QUARTERS.to_period("Q"), QUARTERS.to_numpy()),
        (pd.to_timedelta(np.arange(6), "W"), 7 * np.arange(6)),
        (pd.Categorical([0.5, 1, 2, 4, 8, 16], [16, 8, 4, 2, 1, 0.5]), [0.5, 1, 2, 4, 8, 16]),
        (np.array(["-2", "-1", "0", "1", "2", "10"]), ["-2", "-1", "0", "1", "2", "10"]),
        (pd.Categorical.from_codes(range(6), ["$^$", *"edcba"]), [r"\$^\$", *"edcba"]),
    ],
)
def test_each_kind_of_level_has_its_place(panel, levels, places):
    m = hr.fit("y ~ 0 + i(factor(when))", panel.assign(when=levels[panel.t.to_numpy()]))
    ax = hr.plot_event_study(m)
    (line,) = [line for line in ax.lines if line.get_label() == "Estimate"]
    close(line.get_xydata()[:, 0], ax.convert_xunits(np.asarray(places)))
    assert (np.diff(line.get_xydata()[:, 0]) > 0).all()
    close(line.get_ydata(), panel.groupby("t").y.mean())


@pytest.mark.parametrize(
    "label", [lambda t: f"week {2 * t}", lambda t: f"{'lead' if t < 3 else 'lag'}{t}"]
)
def test_labels_in_the_order_of_the_alphabet_are_doubted(panel, label):
    m = hr.fit("y ~ 0 + i(visit, t + 1)", panel.assign(visit=panel.t.map(label)))
    with warned("alphabetical order"):
        assert "alphabetical order" in notes(hr.plot_event_study(m))


def test_a_collinear_level_is_left_out_and_named(panel):
    with warned(r"year\[2010\]"):
        ax = plot(FORMULA, panel[~panel.treated | (panel.year > 2010)])
    assert len(ends(ax, "band")) == 4 and ax.get_xlim()[0] < 2010
    assert "(2011, 2012)" in notes(ax) and "without rows: 2010" in notes(ax)
    assert "Caution" in notes(ax)


def test_a_covariance_that_cannot_test_or_has_no_standard_errors(panel):
    assert "has rank 1 for these 3" in notes(plot(FORMULA, panel, vcov=hr.Cluster("firm % 2")))

    with warned("Leverage is 1"):
        ax = plot(FORMULA, panel.assign(treated=panel.firm == 0), vcov="HC3")
    assert len(points(ax, "Estimate")) == 5 and not ax.collections
    assert notes(ax).startswith("No test of the 3 levels") and "No standard error" in notes(ax)


def test_the_band_is_on_the_least_df(panel):
    unbalanced = panel[(panel.firm > 8) | (panel.year > 2010)]
    m = hr.fit(FORMULA, unbalanced, vcov=hr.Cluster("firm", "CR2"))
    ax = hr.plot_event_study(m)
    close(ends(ax, "interval"), m.conf_int())
    assert f"least df of any level, {m.tidy().df.min():.1f}" in notes(ax)


def test_a_bootstraps_own_intervals_are_drawn(panel):
    m = hr.fit(FORMULA, panel, vcov=hr.WildBootstrap(reps=99, seed=1, inference="percentile"))
    ax = hr.plot_event_study(m)
    close(ends(ax, "interval"), m.conf_int())
    assert "not its quantiles" in notes(ax)


@pytest.mark.slow
def test_counts_and_dask_give_the_plot_of_the_plain_table(panel):
    formula = "y ~ treated + factor(year) + i(year, treated, ref=2013)"
    table = repeated(panel).reset_index(drop=True)
    expected = ends(plot(formula, table), "band")

    counted = plot(formula, panel, weights=hr.Frequency("n"))
    close(ends(counted, "band"), expected)
    assert "frequency counts" in notes(counted)
    close(ends(plot(formula, dd.from_pandas(table, npartitions=2)), "band"), expected)


def test_panels_that_share_an_axis_show_both_studies(panel):
    left, right = plt.subplots(1, 2, sharey=True)[1]
    hr.plot_event_study(hr.fit(FORMULA, panel), ax=left)
    hr.plot_event_study(hr.fit(FORMULA, panel.eval("y = 10 * y")), ax=right)
    low, high = left.get_ylim()
    assert low < ends(right, "band").min() and ends(right, "band").max() < high


def test_choosing_the_term(panel):
    m = hr.fit("y ~ i(n) + i(year, treated, ref=2013) + i(year, ref=2013)", panel)
    assert hr.plot_event_study(m, "n").get_title() == "i(n)"
    chosen = hr.plot_event_study(m, "i(year,ref = 2013)")
    close(points(chosen, "Estimate")[:, 1], m.params[-5:])

    for term, match in [
        (None, r"one of 'i\(n\)', 'i\(year, treated"),
        ("year", r"one of 'i\(year, treated, ref=2013\)', 'i\(year, ref=2013\)'\."),
        ("firm", r"neither .* has 'i\(n\)'"),
    ]:
        with refused(match):
            hr.plot_event_study(m, term)


def test_what_cannot_be_drawn(panel, monkeypatch):
    with refused("this fit has none"):
        plot("y ~ factor(year)", panel)
    with warned("year"), refused("No level of i"):
        plot("y ~ i(year) + n:t | year", panel)

    m = hr.fit(FORMULA, panel)
    with refused("alpha"):
        hr.plot_event_study(m, alpha=95)
    with monkeypatch.context() as patch, refused("'plot' extra"):
        patch.setitem(sys.modules, "matplotlib.pyplot", None)
        hr.plot_event_study(m)
