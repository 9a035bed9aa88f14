"""`predicted_coverage`, and the cautions that quote it."""

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIANCES, F, close, refused, sample, seeds, warned
from scipy import stats
from scipy.signal import lfilter

import hetreg as hr
from hetreg.inference import predicted_coverage


def codes(result):
    return [caution.code for caution in result.cautions]


@pytest.mark.parametrize("alpha", [0.05, 0.2])
def test_a_mean_under_hc0_is_a_case_with_an_exact_answer(alpha):
    """HC0 is (n − 1)/n times the classical variance, which has n − 1 df."""
    m = hr.fit("y ~ 1", sample(6), vcov="HC0")
    exact = 2 * stats.t.cdf(np.sqrt(5 / 6) * stats.t.ppf(1 - alpha / 2, 5), 5) - 1
    close(m.predicted_coverage(alpha=alpha), exact)


def test_it_is_what_a_simulation_finds():
    d = sample(40).eval("x = exp(z)").eval("z = t < 5")
    m = hr.fit(F, d)
    study = hr.coverage_study(m, "HC1", sd=np.ones(40), reps=20_000, seed=0).tidy()
    close(m.predicted_coverage("HC1"), study.coverage, 0, atol=0.012)
    assert study.coverage.min() < 0.92


def test_classical_intervals():
    d = sample(60).eval("school = t // 10").eval("treated = school % 2")
    d["y"] += 20 * np.sin(d.school)
    for known in ({}, {"weights": "w"}, {"correlation": hr.Exchangeable("school", 0.3)}):
        close(hr.fit(F, d, **known).predicted_coverage(alpha=0.1), 0.9)
    assert hr.fit(F, d, variance="~ x", method="twostep").predicted_coverage().isna().all()

    # In a balanced design, a comparison of 6 schools has 4 df.
    m = hr.fit("y ~ treated", d, correlation=hr.Exchangeable("school"), method="reml")
    close(m.predicted_coverage(), 2 * stats.t.cdf(stats.t.ppf(0.975, 58), 4) - 1, 1e-4)
    assert 'covers about 88%, and for treated 88%. Use vcov="kenward-roger".' in " ".join(
        m.cautions
    )
    close(m.predicted_coverage("satterthwaite"), 0.95)
    assert "low-coverage" not in codes(m.with_vcov("satterthwaite"))


@pytest.mark.parametrize("name", COVARIANCES)
def test_it_is_nan_just_where_there_is_no_prediction(d, name):
    coverage = hr.fit(F, d).predicted_coverage(COVARIANCES[name])
    assert list(coverage.index) == ["Intercept", "x", "z"]
    if name in ("two-way", "spectral", "pairs", "wild"):
        assert coverage.isna().all()
    else:
        assert coverage.between(0.85, 0.98).all()


def test_terms_with_no_interval_have_no_coverage(d):
    with warned("collinear"), warned("Leverage"):
        m = hr.fit("y ~ x + I(2 * x) + I(t == 0)", d, vcov="HC3")
    assert m.predicted_coverage().isna().tolist() == [False, False, True, True]
    assert m.predicted_coverage(np.eye(4)).isna().all()
    with refused("alpha"):
        m.predicted_coverage(alpha=95)


@pytest.mark.parametrize("seed", seeds(4))
@pytest.mark.parametrize("screened", [False, True])
@pytest.mark.parametrize(
    "vcov",
    [
        "HC1",
        hr.Cluster("t // 4"),
        hr.Cluster("firm", "CR3"),
        hr.HAC(time="t"),
        hr.DriscollKraay("t // 2"),
    ],
)
def test_the_caution_names_just_the_terms_under_93_percent(vcov, screened, seed, monkeypatch):
    if screened:
        monkeypatch.setattr(predicted_coverage, "_SMALL_WORK", 0)
    m = hr.fit("y ~ x + exp(z) + I(t % 50 == 0) | g", sample(420, seed), vcov=vcov)
    coverage = m.predicted_coverage()

    named = [term for c in m.cautions if c.code == "low-coverage" for term in c.terms]
    assert named == list(coverage.index[coverage < 0.93])


@pytest.mark.parametrize(
    ("vcov", "spelling"),
    [
        ("hc1", '"HC1"'),
        (hr.Cluster("firm", "CR0"), 'Cluster("firm", kind="CR0")'),
        (hr.HAC(4, adjust=True), "HAC(lags=4, adjust=True)"),
        (hr.DriscollKraay("t // 4"), 'DriscollKraay("t // 4")'),
        (hr.Conley(3, coords=["t", "firm"]), 'Conley(3, coords=["t", "firm"])'),
    ],
)
def test_the_advice_can_be_typed_and_ends_the_caution(d, vcov, spelling):
    m = hr.fit("y ~ x + early", d.eval("early = (firm < 2) & (t < 50)"), vcov=vcov)
    (caution,) = m.cautions
    assert f"{m.predicted_coverage()['early']:.0%}" in caution
    assert caution.endswith(f"Use SmallSample({spelling}).")

    corrected = m.with_vcov(eval(f"SmallSample({spelling})", vars(hr)))
    assert corrected.cautions == ()
    close(corrected.predicted_coverage(), 0.95)


def test_many_dummies_do_not_hide_a_term_that_matters(d):
    m = hr.fit("y ~ factor(t // 4) + rare", d.eval("rare = t % 50 == 1"), vcov="HC0")
    assert m.cautions[0].terms[:2] == ("Intercept", "rare") and ", for rare " in m.cautions[0]
    assert "and for 37 more as little as" in m.cautions[0]


def test_terms_past_the_budget_keep_a_caution(d, monkeypatch):
    for name in ("_SMALL_WORK", "_BUDGET", "_BUDGET_PER_ROW"):
        monkeypatch.setattr(predicted_coverage, name, 0)
    m = hr.fit("y ~ factor(t // 8) + I(firm < 2)", d, vcov="HC1")
    assert codes(m) == ["low-coverage"] and len(m.cautions[0].terms) > 12

    by_firm = {c.code: c.terms for c in m.with_vcov(hr.Cluster("firm")).cautions}
    assert "I(firm < 2)" in by_firm["low-coverage"] and len(by_firm["unchecked-coverage"]) == 19


def test_a_contrast_is_judged_by_itself_and_not_by_its_coefficients(d):
    d["g"] = d.g.where(d.t > 2, "A rare one")
    m = hr.fit("y ~ g", d, vcov="HC1")
    assert codes(m) == codes(m.wald_test("g[T.a]")) == codes(m.wald_test("g")) == ["low-coverage"]
    assert codes(m.wald_test("g[T.a] = g[T.b]")) == []

    (caution,) = hr.marginal_means(m, "g").cautions
    figure = f"{m.predicted_coverage()['Intercept']:.0%}"
    assert caution.startswith(f"The 95% interval for A rare one covers about {figure}. Use")


def walks(rho, n=150):
    x, y = lfilter([1], [1, -rho], np.random.default_rng(0).normal(size=(2, n)))
    return pd.DataFrame({"x": x, "y": y, "t": np.arange(n)})


@pytest.mark.parametrize(
    "vcov",
    [hr.HAC(), hr.HAC(prewhite=True), hr.EWC(), hr.SmallSample(hr.EWC()), hr.DriscollKraay("t")],
)
def test_near_a_unit_root(vcov):
    (caution,) = (c for c in hr.fit("y ~ x", walks(1), vcov=vcov).cautions if "random walk" in c)
    assert caution.code == "near-unit-root" and "diff()" in caution and "HAC" not in caution

    assert "near-unit-root" not in codes(hr.fit("y ~ x", walks(0.7), vcov=vcov))
    assert "near-unit-root" not in codes(hr.fit("diff(y) ~ diff(x)", walks(1), vcov=vcov))
    modelled = hr.fit("y ~ x", walks(1), correlation=hr.AR1(0.99), vcov=vcov)
    assert "near-unit-root" not in codes(modelled)


def test_satterthwaite_df_under_1():
    m = hr.fit("y ~ x", walks(0.7, 20), correlation=hr.AR1(), vcov="satterthwaite")
    assert m.tidy().df[0] < 1 < m.tidy().df[1]
    assert [(c.code, c.terms) for c in m.cautions] == [
        ("noisy-correlation", ("x",)),
        ("collapsed-df", ("Intercept",)),
    ]
