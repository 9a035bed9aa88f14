"""HAC by groups, Driscoll-Kraay, Conley and EWC against their dense formulas."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, F, close, refused, same, sample, seeds, warned
from scipy.spatial.distance import cdist

import hetreg as hr
from hetreg.linalg import neighbours


def apart(values):
    return np.abs(np.subtract.outer(*[np.asarray(values, dtype=float)] * 2))


def great_circles(lat, lon):
    lat, lon = np.radians(np.asarray(lat)), np.radians(np.asarray(lon))
    inner = np.sin(apart(lat) / 2) ** 2 + np.outer(*[np.cos(lat)] * 2) * np.sin(apart(lon) / 2) ** 2
    return 2 * 6371.0088 * np.arcsin(np.sqrt(np.minimum(inner, 1)))


def triangle(u):
    return np.maximum(1 - u, 0)


def cosines(time, nu):
    t = np.asarray(time) - time.min() + 1
    basis = np.sqrt(2 / t.max()) * np.cos(np.pi * np.outer(t - 0.5, range(1, nu + 1)) / t.max())
    return t.max() / nu * basis @ basis.T


def dense(m, kernel):
    """B·S'KS·B. Least squares has B = (X'X)⁻¹, and an M-estimator the B behind its HC0."""
    scores = m.scores.to_numpy()
    if m.glance().estimator.item().startswith("IRLS"):
        values, vectors = np.linalg.eigh(scores.T @ scores)
        root, inverse = (vectors * values**power @ vectors.T for power in (0.5, -0.5))
        values, vectors = np.linalg.eigh(root @ m.cov_params("HC0").to_numpy() @ root)
        bread = inverse @ (vectors * np.sqrt(values) @ vectors.T) @ inverse
    else:
        bread = m.cov_params("classical").to_numpy() / m.scale
    return bread @ scores.T @ kernel @ scores @ bread


def unbalanced(seed):
    """In no order, with gaps in every unit and years that no unit has."""
    d = sample(240, seed).eval("unit = t // 30").eval("year = t % 30").query("year not in [7, 8]")
    d = d.sample(frac=0.8, random_state=seed)
    return d.assign(lat=40 + d.t % 16, lon=d.t // 32 + 0.1 * (d.t % 3))


def kernels(d, k):
    n, years = len(d), d.year.nunique()
    by_periods, by_rows = years / (years - 1) * (n - 1) / (n - k), n / (n - k)
    u = apart(d.year) / 5
    parzen = np.where(u <= 0.5, 1 - 6 * u**2 + 6 * u**3, 2 * triangle(u) ** 3)
    within, plane = apart(d.unit) == 0, cdist(*[d[["lat", "lon"]]] * 2)
    earth = great_circles(d.lat, d.lon)
    return [
        (hr.HAC(time="year", groups="unit"), triangle(apart(d.year) / 3) * within, n - k),
        (hr.HAC(4, "parzen", "year", False, True, "unit"), parzen * within * by_rows, n - k),
        (hr.DriscollKraay("year"), triangle(apart(d.year) / 3) * by_periods, years - 1),
        (hr.DriscollKraay("year", 4, "parzen"), parzen * by_periods, years - 1),
        (hr.Conley(250, lat="lat", lon="lon"), triangle(earth / 250) * by_rows, n - k),
        (hr.Conley(2.5, coords=["lat", "lon"]), triangle(plane / 2.5) * by_rows, n - k),
        (hr.Conley(0.5, coords=["lat", "lon"], kernel="uniform"), (plane < 0.5) * by_rows, n - k),
        (hr.EWC(time="t"), cosines(d.t, 15), 15),
        (hr.EWC(4, "t"), cosines(d.t, 4), 4),
    ]


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("estimator", [*ESTIMATORS, "absorbed"])
def test_each_equals_its_dense_formula_after_every_estimator(estimator, seed):
    d = unbalanced(seed)
    if estimator == "absorbed":
        m = hr.fit(f"{F} | unit + year", d, variance="~ x", method="reml")
    else:
        m = hr.fit(F, d, **ESTIMATORS[estimator])
    for vcov, kernel, df in kernels(d.loc[m.resid.index], m.nobs - m.df_resid):
        close(m.cov_params(vcov), dense(m, kernel), 1e-6)
        assert set(m.tidy(vcov)["df"]) == {df}


def test_the_units_of_a_panel_need_no_time_and_are_remembered(d):
    d.loc[45, "y"] = np.nan
    m = hr.fit(F, d, vcov=hr.HAC(2, time="t // 20", groups="firm"))
    same(m, hr.fit(F, d, vcov=hr.HAC(2, groups="firm")))
    same(m, m.with_vcov("HC3").with_vcov(hr.HAC(2)))
    same(m.with_vcov(hr.HAC(2, time="t")), hr.fit(F, d, vcov=hr.HAC(2, time="t")))


def test_the_spectral_kernel_stops_at_the_end_of_a_unit():
    d = unbalanced(0)
    angle = np.maximum(1.2 * np.pi * apart(d.year) / 3, 1e-4)
    kernel = 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2 * (apart(d.unit) == 0)
    m = hr.fit(F, d, vcov=hr.HAC(2, "quadratic-spectral", "year", groups="unit"))
    close(m.cov_params(), dense(m, kernel), 1e-6)


def test_periods_of_any_type():
    d = unbalanced(0)
    m, months = hr.fit(F, d), pd.period_range("2001-01", periods=30, freq="M")[d.year]
    for time in (months, months.to_timestamp(how="end").normalize(), 1.0 * d.year - 99):
        same(*(m.with_vcov(hr.DriscollKraay(given)) for given in (time, "year")))


@pytest.mark.parametrize(("periods", "nu"), [(10, 1), (124, 9), (125, 10), (999, 39), (1000, 40)])
def test_the_default_number_of_cosines_is_exact(periods, nu):
    assert hr.fit("y ~ 1", sample(periods), vcov=hr.EWC()).tidy()["df"].item() == nu


def test_cosines_by_transform_and_across_a_vast_gap():
    d = sample(400).sample(frac=0.9, random_state=0)
    close((m := hr.fit(F, d)).cov_params(hr.EWC(60, "t")), dense(m, cosines(d.t, 60)))
    far = d.t + 10**12 * (d.t > 200)
    close(m.cov_params(hr.EWC(20, far)), dense(m, cosines(far, 20)), 1e-6)
    assert "covers about 71%" in m.with_vcov(hr.EWC(20, far)).cautions[0]


def test_a_joint_test_under_cosines_is_hotellings(d):
    m = hr.fit(F, d, vcov=hr.EWC(6))
    slopes, test = m.params.to_numpy()[1:], m.wald_test("x = z = 0")
    wald = slopes @ np.linalg.solve(m.cov_params().iloc[1:, 1:], slopes)
    close([test.statistic, test.df_denom, m.fvalue], [wald / 2 * 5 / 6, 5, wald / 2 * 5 / 6])
    with refused("rank 1.*raise nu"):
        m.wald_test("x = z = 0", vcov=hr.EWC(1))


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize("kernel", ["bartlett", "uniform"])
def test_places_across_the_date_line_and_the_poles(seed, kernel, monkeypatch):
    monkeypatch.setattr(neighbours, "_BLOCK", 40)
    rng, d = np.random.default_rng(seed), sample(600, seed)
    d["lat"] = np.where(d.t < 200, rng.choice([-1, 1], 600) * rng.uniform(75, 90, 600), 9 * d.z)
    d["lon"] = np.where(d.t < 200, rng.uniform(-180, 360, 600), rng.normal(180, 9, 600))
    d.loc[:5, "lat"], d.loc[500:, ["lat", "lon"]] = 90, d.loc[300:399, ["lat", "lon"]].to_numpy()
    d["lon"] -= 360 * ((d.lon > 180) & (d.t % 2 == 0))
    m, u = hr.fit(F, d), great_circles(d.lat, d.lon) / 200
    expected = dense(m, triangle(u) if kernel == "bartlett" else u <= 1) * 600 / 597
    close(m.cov_params(hr.Conley(200, lat="lat", lon="lon", kernel=kernel)), expected, 1e-8)


def test_pairs_just_at_the_cutoff_count_whatever_the_rounding(d):
    m = hr.fit(F, d)
    for coords, cutoff in (("t", 3), ("0.1 * t", 0.3), ("1e6 + 0.1 * t", 0.3)):
        found = m.cov_params(hr.Conley(cutoff, coords=coords, kernel="uniform"))
        close(found, dense(m, apart(d.t) <= 3) * 160 / 157)


def test_conley_is_repaired_as_multiway_clusters_are(d):
    m = hr.fit("y ~ poly(x, 6) + z", d)
    values, vectors = np.linalg.eigh(dense(m, apart(d.t) <= 30) * 160 / 152)
    with warned("Conley covariance was not positive semidefinite.*bartlett"):
        found = m.with_vcov(hr.Conley(30, coords="t", kernel="uniform"))
    close(found.cov_params(), vectors * np.maximum(values, 0) @ vectors.T, 1e-7, 1e-9)
    assert values[0] < 0 and "repaired" in found.glance().vcov.item()


def test_conley_never_holds_all_its_pairs(monkeypatch):
    monkeypatch.setattr(neighbours, "_BLOCK", 256)
    m = hr.fit(F, sample(4_000))
    tracemalloc.start()
    m.with_vcov(hr.Conley(400, coords="t"))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * 4_000 * 400
    with refused("pairs of places.*round the coordinates"):
        hr.fit(F, sample(120_000), vcov=hr.Conley(1e6, coords="t"))


@pytest.mark.parametrize(
    ("formula", "vcov", "match"),
    [
        (F, hr.DriscollKraay("t // 20"), "many periods, and there are 8"),
        ("y ~ x + I(t < 2)", hr.DriscollKraay("t // 4"), r"One period alone.*I\(t < 2\)"),
        ("y ~ x + I(t < 2) | firm", hr.DriscollKraay("t // 4"), r"One period alone.*I\(t < 2\)"),
        ("y ~ x + factor(firm)", hr.DriscollKraay("firm"), "dummies for the periods"),
        ("y ~ x + I(t < 2)", hr.Conley(2, coords="t // 4"), r"One place alone.*I\(t < 2\)"),
        ("y ~ x + I(t < 1)", hr.Conley(2, coords="t"), "Leverage is 1"),
        ("y ~ x + I(t < 1)", hr.EWC(), "Leverage is 1"),
        (F, hr.Conley(0.5, coords="t"), "No two places.*HC1"),
        (F, hr.Conley(0.5, lat="firm", lon="firm"), "No two places.*clustering by place.*km"),
        (F, hr.Conley(150, coords="t"), "100% of the pairs"),
    ],
)
def test_a_doubt_warns_and_is_printed(d, formula, vcov, match):
    with warned(match):
        m = hr.fit(formula, d, vcov=vcov)
    assert "Caution" in str(m.coeftest())


@pytest.mark.parametrize(
    ("formula", "arguments", "text"),
    [
        (F, {"vcov": hr.DriscollKraay("t // 4", 30)}, "covers about"),
        ("y ~ x + I(t < 8)", {"vcov": hr.DriscollKraay("t // 4")}, "for I(t < 8) "),
        ("y ~ x", {"vcov": hr.Conley(22, coords="t", kernel="uniform")}, "covers about"),
        ("y ~ x | firm", {"vcov": hr.EWC()}, "EWC takes the rows as one series"),
        *[
            (F, {"correlation": hr.Exchangeable("firm", 0.2), "vcov": vcov}, "only if the correl")
            for vcov in (
                hr.HAC(groups="firm"),
                hr.DriscollKraay("t // 4"),
                hr.Conley(2, coords="t"),
                hr.EWC(),
            )
        ],
    ],
)
def test_a_quiet_doubt(d, formula, arguments, text):
    assert text in " ".join(hr.fit(formula, d, **arguments).cautions)


def test_ordinary_uses_have_no_caution_but_of_their_coverage():
    d = unbalanced(0)
    serial, by_place = hr.AR1(0.3, "year", "unit"), hr.Conley(1.5, coords="unit + 0 * t")
    for formula, correlation, vcov in [
        (f"{F} | unit + year", None, hr.DriscollKraay("year")),
        (f"{F} | unit + year", None, hr.HAC(time="year", groups="unit")),
        (F, serial, hr.DriscollKraay("year")),
        (F, serial, hr.HAC(groups="unit")),
        (F, serial, by_place),
        (F, hr.AR1(0.3, "t"), hr.EWC()),
        (F, hr.Spatial(["t"]), hr.Conley(9, coords="t")),
    ]:
        m = hr.fit(formula, d, correlation=correlation, vcov=vcov)
        assert {caution.code for caution in m.cautions} <= {"low-coverage"}
        assert m.with_vcov(hr.SmallSample(vcov)).cautions == ()


@pytest.mark.parametrize(
    ("vcov", "text"),
    [
        (hr.HAC(1_500, prewhite=True), "large a share of the series"),
        (hr.EWC(20, "t + 1e12 * (t > 99)"), "gaps are so large"),
        (hr.DriscollKraay("t * 99 + t % 2", 200_000), "large a share of the periods"),
        (hr.Conley(450, coords="t", kernel="uniform"), "large a share of the pairs"),
    ],
)
@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_a_long_bandwidth_where_coverage_has_no_prediction(vcov, text):
    m = hr.fit("y ~ 1", sample(3_001), vcov=vcov)
    assert m.predicted_coverage().isna().all() and text in " ".join(m.cautions)


def test_tests_say_what_they_leave_unused():
    m = hr.fit(F, unbalanced(0))
    for vcov, name, enough in [
        (hr.DriscollKraay("year"), "Driscoll-Kraay", "year // 4"),
        (hr.HAC(time="year", groups="unit"), "HAC", "unit"),
        (hr.EWC(time="t"), "EWC", "t // 20"),
        (hr.Conley(3, coords="t"), "Conley", None),
    ]:
        under = m.with_vcov(vcov)
        for test in (hr.breusch_pagan, lambda m: hr.wild_test(m, "z", reps=99)):
            with warned(f"ignores the fit's {name}"):
                test(under)
        with warned(f"ignores the fit's {name}"):
            hr.coverage_study(under, reps=2)
        if enough:
            assert "Caution" not in str(hr.wild_test(under, "z", enough, reps=99))
        if name != "EWC":
            with warned("wooldridge_test"):
                hr.breusch_godfrey(under)


def test_a_repaired_bartlett_conley_does_not_advise_bartlett():
    # On a chessboard of errors, each place's four neighbours outweigh its own square.
    east, north = np.divmod(np.arange(400), 20)
    d = pd.DataFrame({"y": (-1.0) ** (east + north), "east": east, "north": north})
    with pytest.warns(hr.HetregWarning) as caught:
        hr.fit("y ~ 1", d, vcov=hr.Conley(1.41, coords=["east", "north"]))
    assert "reach so far, and absorb" in str(caught[0].message)


def test_the_units_of_driscoll_kraay_are_called_periods(d):
    d = d.eval("year = t // 4")
    vcov = hr.DriscollKraay("year")
    m = hr.fit(F, d, vcov=vcov)
    for cluster, units in [(None, "40 periods of year"), ("year", "40 clusters of year")]:
        with warned("ignores the fit's Driscoll-Kraay"):
            assert units in hr.wild_test(m, "x", cluster, reps=99, seed=1).method

    study = str(hr.coverage_study(hr.fit(F, d), [vcov, hr.Cluster("firm")], reps=2, seed=1))
    assert "within 40 periods of year and " in " ".join(study.split())
    assert "within 20 clusters of firm" in " ".join(study.split())

    with warned("One period alone, of year, identifies"):
        hr.fit("y ~ x + shock", d.assign(shock=d.z * (d.year == 3)), vcov=vcov)
    with refused("at least 2 periods"):
        hr.fit(F, d, vcov=hr.DriscollKraay("0 * t"))


def test_stretches_shorter_than_a_bandwidth_do_not_stand_in_for_a_kernel(d):
    m = hr.fit(F, d, vcov=hr.HAC(time="t"))
    assert "ignores" not in str(hr.wild_test(m, "z", "t // 4", reps=99, seed=0))
    with warned("ignores the fit's HAC"):
        hr.wild_test(m, "z", "t // 2", reps=99, seed=0)


def test_equal_correlations_do_not_model_what_a_kernel_allows_for(d):
    def likelihood_ratio(correlation):
        vcov = hr.HAC(time="t // 20", groups="firm")
        small = hr.fit(F, d, correlation=correlation, vcov=vcov)
        return hr.lr_test(small, small.update(variance="~ x"))

    assert "ignores" not in str(likelihood_ratio(hr.AR1(time="t // 20", groups="firm")))
    with warned("ignores the fit's HAC"):
        likelihood_ratio(hr.Exchangeable("firm"))
