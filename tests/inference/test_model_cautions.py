"""The cautions that the residuals give about the model, each beside its quiet neighbour."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats
from scipy.signal import lfilter

import hetreg as hr
from hetreg.diagnostics.normality import shape_within_bands
from hetreg.inference import persistent_shocks


def found(result, code):
    """The caution with this code, or None."""
    return next((caution for caution in result.cautions if caution.code == code), None)


def figure(caution, before):
    return float(re.search(rf"{before} ([\d.]+)", caution)[1])


def quantiles(distribution, n, seed=0):
    """A sample with no chance in its shape."""
    return np.random.default_rng(seed).permutation(distribution.ppf((np.arange(n) + 0.5) / n))


def rows(n, sd=lambda x: 1.0, errors=stats.norm):
    d = pd.DataFrame({name: quantiles(stats.norm, n, seed) for seed, name in enumerate("xab", 1)})
    return d.assign(y=sd(d.x) * quantiles(errors, n), g=np.arange(n) // 5)


def rising(x):
    return np.exp(x / 2)


def u_shaped(x):
    return np.sqrt(0.3 + x**2)


# A variance model


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ x", {}, 'SmallSample("HC3")'),
        ("y ~ x", {"method": "reml", "vcov": "satterthwaite"}, 'SmallSample("HC3")'),
        ("y ~ x | g", {"method": "reml"}, '"HC2"'),
        ("y ~ x", {"correlation": hr.Exchangeable("g")}, 'Cluster("g", kind="CR2")'),
    ],
)
def test_a_wrong_variance_model(formula, options, advice):
    m = hr.fit(formula, rows(500, u_shaped), variance="~ x", **options)
    caution = found(m, "wrong-variance-model")
    assert caution.terms == ("x",) and advice in caution
    close(figure(caution, "up to"), m.with_vcov("HC2").bse["x"] / m.bse["x"], 0.01)

    assert not found(m.with_vcov("HC2"), "wrong-variance-model")
    assert hr.fit(formula, rows(500, rising), variance="~ x", **options).cautions == ()


def test_only_a_variance_model_is_called_wrong():
    d = rows(500, u_shaped)
    assert hr.fit("y ~ x", d).cautions == ()
    known = hr.PowerVariance("exp(x / 9)", power=1)
    assert found(hr.fit("y ~ x", d, variance=known), "wrong-variance-model")


def test_heavy_tails_alone_do_not_make_a_variance_model_wrong():
    assert hr.fit("y ~ x + a", rows(600, rising, stats.t(3)), variance="~ x").cautions == ()


@pytest.mark.parametrize(("method", "few", "enough"), [("twostep", 100, 300), ("reml", 40, 150)])
def test_few_rows_for_a_variance_model(method, few, enough):
    m, ample = (
        hr.fit("y ~ x + a + b", rows(n, rising), variance="~ x + a + b", method=method)
        for n in (few, enough)
    )
    assert "x" in found(m, "noisy-weights").terms
    assert not found(m.with_vcov("HC3"), "noisy-weights")
    assert not found(ample, "noisy-weights")


def test_weights_that_cannot_move_a_term_cost_it_only_df():
    """The difference of two means is Welch's, on 28 df if they are balanced and about 10 if not."""
    for n_treated, n, is_short in [(15, 30, False), (10, 100, True)]:
        d = rows(n).assign(treated=np.arange(n) < n_treated)
        m = hr.fit("y ~ treated", d, variance=hr.GroupVariance("treated"))
        assert bool(found(m, "noisy-weights")) == is_short


# A robust loss


def robust(errors, sd, **options):
    x = quantiles(stats.uniform(0, 2), 400, seed=1)
    d = pd.DataFrame({"x": x, "a": quantiles(stats.norm, 400, seed=2), "g": np.arange(400) // 4})
    d["y"] = sd(x) * (quantiles(errors, 400) - errors.mean())
    return hr.fit("y ~ x + a", d, **{"loss": "huber", "vcov": "HC3", **options})


@pytest.mark.parametrize("options", [{}, {"loss": "bisquare"}, {"vcov": hr.Cluster("g")}])
def test_a_loss_on_skewed_errors(options):
    m = robust(stats.lognorm(1), lambda x: 0.5 + x, **options)
    assert m.conf_int().loc["x"].max() < 0  # the slope of the mean is 0
    assert found(m, "skewed-errors").terms == ("Intercept", "x")
    assert found(m.wald_test("x"), "skewed-errors") and not m.wald_test("a").cautions

    assert not found(robust(stats.t(3), lambda x: 0.5 + x, **options), "skewed-errors")


def test_a_skew_that_is_the_same_on_every_row_moves_only_the_intercept():
    d = pd.DataFrame(
        {"x": np.repeat(range(4), 100), "y": np.tile(quantiles(stats.expon(), 100), 4)}
    )
    assert found(hr.fit("y ~ x", d, loss="huber"), "skewed-errors").terms == ("Intercept",)


def test_normal_errors_are_not_called_skewed():
    assert hr.fit("y ~ x", hr.example_data(), loss="huber").cautions == ()


def test_skews_that_cancel_in_the_mean_still_move_a_slope():
    assert "x" in found(robust(stats.expon(), lambda x: x - 1), "skewed-errors").terms


# A lagged response

LAG = "lag(y, time=t, groups=unit)"


def dynamic(n_units, n_periods, rho=0.5, slope=0.0, steps=1):
    x, errors = np.random.default_rng(0).normal(size=(2, n_units, n_periods + 50))
    y = lfilter([1], [1, *[0] * (steps - 1), -rho], slope * x + errors)
    unit, t = np.divmod(np.arange(n_units * n_periods), n_periods)
    return pd.DataFrame({"y": y[:, 50:].ravel(), "x": x[:, 50:].ravel(), "unit": unit, "t": t})


@pytest.mark.parametrize(
    ("formula", "steps"),
    [
        (f"y ~ {LAG} | unit", 1),
        (f"y ~ {LAG} | unit + t", 1),
        (f"y ~ {LAG} + factor(unit)", 1),
        (f"y ~ 0 + {LAG} + factor(unit)", 1),
        (f"y ~ I({LAG} / 100) | unit", 1),
        (f"diff(y, time=t, groups=unit) ~ {LAG} | unit", 1),
        (f"I(100 * (y - {LAG})) ~ {LAG} | unit", 1),
        ("y ~ lag(y, 3, time=t, groups=unit) | unit", 3),
    ],
)
def test_the_bias_of_a_lagged_response_is_nickells(formula, steps):
    d = dynamic(60, 60 + steps, steps=steps)
    std_error = np.sqrt((1 - 0.5**2) / 3600)
    caution = found(hr.fit(formula, d), "nickell-bias")
    close(figure(caution, "about"), (1 + 0.5) / 60 / std_error, 0.2)
    assert found(hr.fit(formula, d.sample(frac=1, random_state=0)), "nickell-bias") == caution


def test_dummies_made_by_hand_and_a_response_that_leads():
    d = dynamic(20, 12)
    by_hand = d.join(pd.get_dummies(d.unit, prefix="u", drop_first=True))
    assert found(hr.fit(f"y ~ {LAG} + {' + '.join(by_hand.columns[4:])}", by_hand), "nickell-bias")
    assert found(hr.fit(f"lag(y, -2, time=t, groups=unit) ~ {LAG} | unit", d), "nickell-bias")
    assert found(hr.fit(f"y ~ {LAG} | unit", dynamic(50, 3)), "nickell-bias")


def test_a_lagged_response_whose_bias_is_small():
    assert hr.fit(f"y ~ {LAG} | unit", dynamic(3, 200)).cautions == ()
    assert hr.fit(f"y ~ {LAG} | t", dynamic(100, 10)).cautions == ()
    assert hr.fit(f"y ~ {LAG} + x | unit", dynamic(20, 30, slope=10)).cautions == ()


def test_a_lagged_response_in_one_series():
    assert hr.fit("y ~ lag(y) + factor(t % 12)", dynamic(1, 120)).cautions == ()
    assert found(hr.fit("y ~ lag(y) + t", dynamic(1, 60, rho=0.95)), "nickell-bias")
    assert found(hr.fit("y ~ lag(y, time=t) + factor(t // 12)", dynamic(1, 360)), "nickell-bias")


# Two-way clusters


def shocked(shared, own=0.0):
    """30 firms over 60 years. The shocks that they share, and their own, are each an AR(1)."""
    rng = np.random.default_rng(1)
    loadings = rng.normal(size=(30, 1))
    firm, year = np.divmod(np.arange(1800), 60)

    d = pd.DataFrame({"firm": firm, "year": 1950 + year})
    for name in "xy":
        common = lfilter([1], [1, -shared], rng.normal(size=60))
        d[name] = (loadings * common + lfilter([1], [1, -own], rng.normal(size=(30, 60)))).ravel()
    return d


def two_way(d, time="year"):
    m = hr.fit(f"y ~ x | firm + {time}", d, vcov=hr.Cluster(["firm", time]))
    return found(m, "persistent-shocks")


def test_shared_shocks_that_persist(monkeypatch):
    d = shocked(0.8)
    caution = two_way(d)
    assert caution.terms == ("x",) and 'SmallSample(DriscollKraay("year"))' in caution
    assert two_way(d.sample(frac=1, random_state=0)) == caution

    dated = d.assign(when=pd.to_datetime(d.year.astype(str)))
    assert "Include" in two_way(dated, "when")
    assert "If it is a time" in two_way(d.assign(k=d.year - 1950), "k")
    assert two_way(d.assign(k="k" + d.year.astype(str)), "k") is None

    monkeypatch.setattr(persistent_shocks, "_MIN_DENSITY", 2)
    monkeypatch.setattr(persistent_shocks, "_MAX_ROWS_TO_TRY_EVERY_TERM", 0)
    assert two_way(d) == caution


@pytest.mark.parametrize("own", [0.0, 0.9])
def test_what_two_way_clusters_allow_for(own):
    assert two_way(shocked(0.0, own)) is None


# The likelihood ratio


def trial(n_subjects):
    subject, visit = np.divmod(np.arange(4 * n_subjects), 4)
    d = rows(4 * n_subjects).assign(subject=subject, visit=visit, arm=subject % 2)
    return d.assign(y=d.y + quantiles(stats.norm, n_subjects, seed=5)[subject])


@pytest.mark.parametrize(
    ("n_subjects", "term", "is_few"), [(10, "arm", True), (10, "x", False), (60, "arm", False)]
)
def test_lr_test_of_a_term_on_few_groups(n_subjects, term, is_few):
    """Between G subjects, the statistic is G·log(1 + F/(G − 2)), for an exact F(1, G − 2)."""
    options = {"correlation": hr.Exchangeable("subject"), "method": "ml"}
    fits = [hr.fit(f"y ~ {terms}", trial(n_subjects), **options) for terms in ("1", term)]
    assert bool(found(hr.lr_test(*fits), "few-groups")) == is_few

    if term == "arm":
        critical_f = (n_subjects - 2) * np.expm1(stats.chi2.isf(0.05, 1) / n_subjects)
        assert (stats.f.sf(critical_f, 1, n_subjects - 2) > 0.07) == is_few


@pytest.mark.parametrize(("n_subjects", "is_few"), [(20, True), (100, False)])
def test_lr_test_of_a_free_correlation_on_few_groups(n_subjects, is_few):
    structures = (hr.Exchangeable("subject"), hr.Unstructured("visit", "subject"))
    fits = [hr.fit("y ~ arm", trial(n_subjects), correlation=each) for each in structures]
    assert bool(found(hr.lr_test(*fits), "few-groups")) == is_few


def test_lr_test_along_a_few_long_series():
    d = rows(300).assign(series=np.arange(300) // 100)
    fits = hr.fit("y ~ x", d), hr.fit("y ~ x", d, correlation=hr.AR1(groups="series"))
    assert not found(hr.lr_test(*fits), "few-groups")


# Tests of heteroskedasticity

NEED_NORMAL = {
    "score": lambda m: hr.breusch_pagan(m, studentize=False),
    "score of a formula": lambda m: hr.breusch_pagan(m, "~ x", studentize=False),
    "ordered": lambda m: hr.goldfeld_quandt(m, "x"),
    "grouped": lambda m: hr.goldfeld_quandt(m, groups="x > 0"),
}


@pytest.mark.parametrize("name", NEED_NORMAL)
def test_a_test_that_needs_normal_errors(name):
    test = NEED_NORMAL[name]
    for errors, word in [(stats.expon(), "skewed"), (stats.laplace(), "heavy-tailed")]:
        m = hr.fit("y ~ x", rows(400, errors=errors))
        assert word in found(test(m), "heavy-tails")
        assert hr.breusch_pagan(m).cautions == ()

    for errors in (stats.norm, stats.uniform):
        assert test(hr.fit("y ~ x", rows(400, errors=errors))).cautions == ()

    unequal = rows(400, (lambda x: 1 + 4 * (x > 0)) if name == "grouped" else rising)
    assert stats.kurtosis(unequal.y) > 1
    assert test(hr.fit("y ~ x", unequal)).cautions == ()


def test_the_moments_of_a_band_against_simulation():
    draws = np.random.default_rng(0).normal(size=(100_000, 12))
    u = draws / np.sqrt(np.mean(draws**2, axis=1, keepdims=True))
    cubes = np.sum(u * (u * u - 3 * 12 / 14), axis=1)
    fourth_powers = np.sum((u * u) ** 2, axis=1)

    shape = shape_within_bands(draws[0], np.zeros(12))
    close([shape.cubes, shape.fourth_powers], [cubes[0], fourth_powers[0]])
    close(shape.variance_of_cubes, cubes.var(), 0.03)
    close(shape.mean_of_fourth_powers, fourth_powers.mean(), 0.03)
    close(shape.variance_of_fourth_powers, fourth_powers.var(), 0.03)
