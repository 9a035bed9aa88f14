"""`SmallSample` as a user meets it. test_forms.py checks its a and K."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, refused, sample, warned
from scipy import stats
from scipy.signal import lfilter

import hetreg as hr

SANDWICHES = {
    "HC1": "HC1",
    "CR1": hr.Cluster("firm"),
    "CR3": hr.Cluster("firm", "CR3"),
    "HAC": hr.HAC(3, time="t"),
    "EWC": hr.EWC(time="t"),
    "Driscoll-Kraay": hr.DriscollKraay("t // 4"),
    "Conley": hr.Conley(4, coords="t"),
}
each_sandwich = pytest.mark.parametrize("vcov", SANDWICHES.values(), ids=SANDWICHES)


@each_sandwich
def test_a_contrast_is_corrected_as_it_is_when_it_is_a_coefficient(d, vcov):
    vcov = hr.SmallSample(vcov)
    coefficient = hr.fit("y ~ x + g", d, vcov=vcov).tidy().set_index("term").loc["g[T.b]"]
    m = hr.fit("y ~ 0 + g + x", d, vcov=vcov)

    margin = hr.marginal_contrasts(m, "g").tidy().iloc[0]
    close(margin[["std_error", "df"]], coefficient[["std_error", "df"]], 1e-7)
    close(hr.delta_method(m, "g[b] - g[a]").std_error, coefficient.std_error, 1e-7)

    test = m.wald_test("g[b] = g[a]")
    close([test.p_value, test.df_denom], coefficient[["p_value", "df"]], 1e-7)
    close(m.wald_test("g[b] = g[a]", "chi2").statistic, coefficient.statistic**2, 1e-7)


def test_a_prediction_is_corrected_as_an_intercept_is(d):
    vcov = hr.SmallSample(hr.Cluster("firm"))
    band = hr.fit(F, d).predict_interval({"x": [70], "z": [2]}, vcov=vcov)
    centred = hr.fit("y ~ I(x - 70) + I(z - 2)", d, vcov=vcov)
    close(band[["lower", "upper"]].iloc[0], centred.conf_int().iloc[0])


@each_sandwich
def test_the_matrix_and_joint_tests_are_rescaled_by_coefficient(d, vcov):
    m = hr.fit(F, d, vcov=hr.SmallSample(vcov))
    inflation = (m.bse / m.with_vcov(vcov).bse).to_numpy()
    close(m.cov_params(), m.cov_params(vcov) * np.outer(inflation, inflation))

    slopes = m.params.to_numpy()[1:]
    wald = slopes @ np.linalg.solve(m.cov_params().iloc[1:, 1:], slopes)
    close(m.wald_test("x = z = 0", "chi2").statistic, wald)

    test = m.wald_test("x = z = 0")
    close(test.statistic, wald / 2 * test.df_denom / (test.df_denom + 1))
    close(m.wald_test(["x + z = 0", "3 * z = 0"]).p_value, test.p_value, 1e-7)


def test_hotellings_df_come_from_the_mean_noise_on_the_sphere(d):
    m = hr.fit("y ~ x + exp(z)", d, vcov=hr.SmallSample("HC2"))
    root = np.linalg.cholesky(np.linalg.inv(m.cov_params("classical").iloc[1:, 1:]))
    angles = np.linspace(0, np.pi, 12, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)]) @ root.T

    noise = np.mean([1 / m.wald_test([[0, *contrast]]).df_denom for contrast in circle])
    close(m.wald_test("x = exp(z) = 0").df_denom, 1 / noise - 1)


def test_cr2_is_corrected_already(d):
    plain = hr.fit(F, d, vcov=hr.Cluster("firm", "CR2"))
    corrected = plain.with_vcov(hr.SmallSample(hr.Cluster("firm", "CR2")))
    close(corrected.conf_int(), plain.conf_int())
    close(corrected.f_pvalue, plain.f_pvalue)


def test_unequal_scales_do_not_undo_the_cancelling_of_collinear_terms():
    rng = np.random.default_rng(1)
    common = rng.normal(size=60)
    noise = {"a": rng.lognormal(size=60) ** 2, "b": rng.normal(size=60), "c": rng.normal(size=60)}
    d = pd.DataFrame({name: common + 0.001 * column for name, column in noise.items()})
    m = hr.fit("y ~ a + b + c", d.assign(y=rng.normal(size=60)), vcov=hr.SmallSample("HC1"))

    slopes = m.params.to_numpy()[1:]
    by_coefficient = slopes @ np.linalg.solve(m.cov_params().iloc[1:, 1:], slopes)
    uncorrected = m.wald_test("a = b = c = 0", "chi2", vcov="HC1").statistic
    assert m.wald_test("a = b = c = 0", "chi2").statistic < uncorrected < by_coefficient / 100


@pytest.mark.slow
def test_it_mends_intervals_and_joint_tests_on_few_treated_clusters():
    g = np.repeat(np.arange(30), 4)
    m = hr.fit("y ~ a + b", {"a": 1 * (g < 4), "b": 1 * (g > 24), "g": g, "y": np.cos(g)})
    rng = np.random.default_rng(0)

    rejections = []
    for _ in range(300):
        data = m.augment().assign(y=rng.normal(size=30)[g] + rng.normal(size=120))
        plain = m.update(data=data, vcov=hr.Cluster("g"))
        fits = (plain, plain.with_vcov(hr.SmallSample(hr.Cluster("g"))))
        rejections.append([[fit.pvalues["a"] < 0.05, fit.f_pvalue < 0.05] for fit in fits])

    before, after = np.mean(rejections, axis=0)
    assert (before > 0.1).all() and (after < 0.075).all()


def test_one_treated_cluster_keeps_its_warning(d):
    with warned("alone"):
        m = hr.fit("y ~ I((firm == 0) & (t > 80)) | firm + g", d, vcov=hr.Cluster("firm"))
        corrected = m.with_vcov(hr.SmallSample(hr.Cluster("firm")))
    assert [caution.code for caution in m.cautions] == ["lone-cluster"]
    assert corrected.cautions == m.cautions


def test_it_takes_the_arguments_of_its_sandwich(d):
    d.loc[:4, "firm"] = np.nan
    m = hr.fit(F, d, vcov=hr.SmallSample(hr.Cluster("firm")))
    assert m.nobs == 155 and "CR1, 20 clusters of firm, small-sample corrected" in str(m.summary())
    close(m.update("y ~ x").bse, hr.fit("y ~ x", d, vcov=hr.SmallSample(hr.Cluster("firm"))).bse)

    shuffled = hr.fit(F, d.sample(frac=1, random_state=0), correlation=hr.AR1(time="t"))
    bare, timed = (shuffled.tidy(hr.SmallSample(hr.HAC(3, time=time))) for time in (None, "t"))
    close(bare.df, timed.df)


@each_sandwich
def test_a_pickle_has_the_same_intervals(d, vcov):
    m = hr.fit(f"{F} | g", d, vcov=hr.SmallSample(vcov))
    close(m.conf_int(), pickle.loads(pickle.dumps(m)).conf_int())


@each_sandwich
@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_the_units_of_y_do_not_matter(d, vcov, unit):
    vcov = hr.SmallSample(vcov)
    close(
        hr.fit(F, d.assign(y=d.y * unit), vcov=vcov).pvalues, hr.fit(F, d, vcov=vcov).pvalues, 1e-7
    )


@pytest.mark.parametrize(
    ("vcov", "match"),
    [
        ("classical", "not a classical"),
        ("satterthwaite", "not a classical"),
        ("wild", "no correction for a bootstrap"),
        (hr.PairsBootstrap(), "no correction for a bootstrap"),
        (hr.SmallSample("HC1"), "corrected already"),
        (np.eye(3), "takes the covariance to correct"),
        (None, "takes the covariance to correct"),
        ("firm", "Unknown vcov 'firm'"),
        (hr.Cluster, "Call it"),
        (
            hr.Cluster(["t % 53", "t // 2"]),
            "no correction for CR1, 53 clusters of.*one way",
        ),
        (hr.HAC(prewhite=True), "no correction for HAC.*Leave out prewhite"),
    ],
)
def test_what_it_refuses(d, vcov, match):
    with refused(match):
        hr.fit(F, d, vcov=hr.SmallSample(vcov))


def test_too_many_places_are_refused_by_name_and_keep_the_rule_of_thumb():
    m = hr.fit("y ~ x + I(t < 3)", sample(3_001), vcov=hr.Conley(2, coords="t"))
    assert m.predicted_coverage().isna().all()
    assert [caution.code for caution in m.cautions] == ["few-rows"]
    with refused("SmallSample is out of reach.*places is 3,001"):
        m.with_vcov(hr.SmallSample(hr.Conley(2, coords="t")))


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_scattered_times_are_refused_before_any_matrix_is_formed():
    m = hr.fit("y ~ x", sample(8_000), vcov=hr.HAC(100, time="t * 70"))
    tracemalloc.start()
    assert m.summary() and m.predicted_coverage().isna().all()
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()

    assert peak < 8_000**2
    with refused("SmallSample is out of reach.*coarser time"):
        m.with_vcov(hr.SmallSample(hr.HAC(100)))


def test_a_long_series_needs_no_matrix_and_nears_the_limit_in_theory():
    """For the mean of an AR(1) series, a² tends to Σ K(j/b)·ρ^|j| over Σ ρ^|j|."""
    y = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=200_000))
    m = hr.fit("y ~ 1", {"y": y}, vcov=hr.HAC(4))
    lags = np.abs(np.arange(-4, 5))
    scale = np.sqrt((1 - lags / 5) @ 0.8**lags / 9)

    close(m.bse / m.with_vcov(hr.SmallSample(hr.HAC(4))).bse, scale, 0.01)
    assert f"covers about {2 * stats.norm.cdf(1.96 * scale) - 1:.0%}" in m.cautions[0]
