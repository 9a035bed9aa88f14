"""Sampling weights and a known scale, and how a fit keeps the kind of its weights."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from helpers import WEIGHT_KINDS, F, arrays, close, refused, same, warned
from scipy import stats

import hetreg as hr

# Sampling weights


def test_sampling_weights_give_the_survey_sandwich(d):
    m = hr.fit(F, d, weights=hr.Sampling("w"))
    x, y = arrays(d)
    solver = np.linalg.solve(x.T * d.w.to_numpy() @ x, x.T * d.w.to_numpy())
    e = y - x @ solver @ y

    close(m.params, solver @ y)
    close(m.cov_params(), 160 / 157 * (solver * e**2) @ solver.T)
    close(m.scale, 160 / 157 * np.average(e**2, weights=d.w))
    assert m.cov_type == "HC1" and np.isnan([m.llf, m.aic, m.bic]).all()


@pytest.mark.parametrize("formula", [F, "y ~ x | firm"])
@pytest.mark.parametrize("factor", [1e-300, 1e307])
def test_nothing_depends_on_the_units_of_sampling_weights(d, formula, factor):
    a, b = (hr.fit(formula, d.assign(w=w), weights=hr.Sampling("w")) for w in (d.w, factor * d.w))
    assert str(a.summary()) == str(b.summary())
    close([a.ssr, a.ess, a.sigma2()], [b.ssr, b.ess, b.sigma2()])
    close(a.augment().iloc[:, -6:], b.augment().iloc[:, -6:])
    close(a.scores, b.scores)


@pytest.mark.parametrize(
    "arguments",
    [
        {"vcov": "classical"},
        {"variance": "~ x"},
        {"correlation": hr.AR1(0.5)},
        {"loss": "huber"},
        {"scale": 1},
    ],
    ids=str,
)
def test_what_takes_weights_for_precisions_refuses_sampling_weights(d, arguments):
    with refused("Sampling weights say nothing"):
        hr.fit(F, d, weights=hr.Sampling("w"), **arguments)


def test_a_function_for_vcov_is_given_the_default_of_the_weights(d):
    m = hr.fit(F, d, weights=hr.Sampling("w"), vcov=lambda m: 4 * m.cov_params())
    close(m.bse, 2 * m.with_vcov("HC1").bse)


# A known scale


@pytest.mark.parametrize("how", ["weights", "omega", "structure", "neither"])
def test_a_known_scale_against_dense_formulas(d, how):
    series = 0.4 ** np.abs(np.subtract.outer(d.t.to_numpy(), d.t.to_numpy()))
    arguments, omega = {
        "weights": ({"weights": "1 / x"}, np.diag(d.x)),
        "omega": ({"omega": series}, series),
        "structure": ({"correlation": hr.AR1(0.4)}, series),
        "neither": ({}, np.eye(160)),
    }[how]
    m = hr.fit(F, d, scale=2.5, **arguments)

    x, y = arrays(d)
    cov = 2.5 * np.linalg.inv(x.T @ np.linalg.solve(omega, x))
    close(m.cov_params(), cov)
    close(m.pvalues, 2 * stats.norm.sf(np.abs(m.params) / np.sqrt(np.diag(cov))), 1e-7)
    close(m.conf_int().conf_high, m.params + stats.norm.isf(0.025) * m.bse)

    slopes = m.params[1:].to_numpy()
    close(m.f_pvalue, stats.chi2.sf(slopes @ np.linalg.solve(cov[1:, 1:], slopes), 2), 1e-7)

    llf = stats.multivariate_normal.logpdf(y, x @ m.params, 2.5 * omega)
    close([m.llf, m.aic, m.bic, m.scale], [llf, 6 - 2 * llf, 3 * np.log(160) - 2 * llf, 2.5])
    close(m.predicted_coverage(), 0.95)


def test_residuals_are_standardized_by_the_known_scale(d):
    m = hr.fit(F, d, weights="1 / x", scale=4)
    right = m.resid / np.sqrt(4 * d.x * (1 - m.leverage))
    close(m.residuals("standardized"), right)
    close(m.residuals("studentized"), right)
    close(m.augment().cooks_distance, right**2 * m.leverage / (1 - m.leverage) / 3)


def test_a_known_scale_with_absorbed_effects_is_the_dummy_fit(d):
    absorbed, dummies = (hr.fit(f, d, scale=30) for f in ("y ~ x | g", "y ~ x + g"))
    close([absorbed.bse["x"], absorbed.aic], [dummies.bse["x"], dummies.aic])


def test_a_known_scale_needs_no_residuals():
    points = {"x": [1.0, 3.0], "y": [2.0, 8.0], "se": [0.6, 0.8]}
    m = hr.fit("y ~ x", points, weights="1/se^2", scale=1)
    close(m.bse["x"], 0.5)
    assert m.cautions == () and "chi-squared(1) for the slopes = 36.00" in str(m.summary())
    assert m.glance()[["rsquared_adj", "root_mse"]].isna().all(axis=None)

    with refused("needs residuals"):
        m.with_vcov("HC1")
    with refused("no residual df"):
        m.sigma2()
    with refused("as many rows as columns"):
        m.update("y ~ x + se")
    with refused("more rows than columns"):
        m.update(scale=None)


def test_only_an_estimated_scale_makes_a_perfect_fit_doubtful(d):
    d["y"] = 1 + d.x
    assert (hr.fit(F, d, scale=1).bse > 0).all()
    with warned("perfect"):
        hr.fit(F, d)


@pytest.mark.parametrize(
    "arguments, match",
    [
        ({"scale": 0}, "scale"),
        ({"scale": np.nan}, "scale"),
        ({"scale": True}, "scale"),
        ({"scale": "x"}, "scale"),
        ({"scale": 1, "variance": "~ x"}, "variance= estimates"),
        ({"scale": 1, "correlation": hr.AR1()}, "correlation= estimates"),
        ({"scale": 1, "loss": "huber"}, "loss= estimates"),
        ({"scale": 1, "weights": "1 / t"}, "infinite on row 0, as from a variance of 0"),
        ({"weights": hr.Sampling("1 / t")}, "infinite on row 0, as from a chance of 0"),
        ({"weights": hr.Sampling("t - 2")}, "negative on rows 0, 1. Sampling"),
        ({"weights": "Frequency(t)"}, "outside the quotes"),
        ({"weights": hr.AdditiveVariance("x")}, "as variance="),
        ({"variance": np.ones(160)}, "with scale=1"),
        ({"weights": hr.Frequency("t"), "vcov": "knapp-hartung"}, "needs a fit with variance="),
        ({"weights": hr.Frequency}, r"Frequency\('w'\)"),
    ],
)
def test_bad_arguments(d, arguments, match):
    with refused(match):
        hr.fit(F, d, **arguments)


@pytest.mark.parametrize("kind", [hr.Frequency, hr.Sampling])
def test_a_kind_takes_a_column(kind):
    for values in (None, hr.Sampling("w")):
        with refused("takes a column"):
            kind(values)


# Every kind


@pytest.mark.parametrize(
    "arguments, line",
    [
        ({"weights": "w"}, "Weights: w (precisions; scale estimated)"),
        ({"weights": "w", "scale": 30}, "Weights: w (precisions; scale known to be 30)"),
        ({"weights": hr.Sampling(np.ones(160))}, "Weights: as supplied (sampling weights)"),
        ({"variance": hr.AdditiveVariance("x")}, "Error variances: known, plus an estimated tau2"),
        ({"omega": "x"}, "Error variances: scale estimated"),
        ({"scale": 30}, "Error variances: scale known to be 30"),
    ],
)
def test_every_table_names_the_kind(d, arguments, line):
    m = hr.fit(F, d, **arguments)
    for table in (m.summary(), m.coeftest(), m.wald_test("x"), hr.term_tests(m)):
        assert line in str(table).splitlines()


def test_a_default_covariance_follows_the_weights_and_a_chosen_one_stays(d):
    survey = {"weights": hr.Sampling("w")}
    m = hr.fit(F, d)
    assert m.update(**survey).cov_type == "HC1"
    assert m.update(**survey).update(weights="w").cov_type == "classical"
    assert m.with_vcov("HC3").update(**survey).cov_type == "HC3"
    assert m.update(vcov="HC1", **survey).update(weights=None).cov_type == "HC1"
    assert m.with_vcov("HC3").update(vcov=None).cov_type == "classical"
    with refused("Sampling"):
        m.with_vcov("classical").update(**survey)


@pytest.mark.parametrize("kind", ["frequency", "sampling", "known scale"])
def test_each_kind_on_dask(d, kind):
    d.loc[5:44, "y"] = np.nan
    with dask.config.set(scheduler="synchronous"):
        lazy = hr.fit("y ~ x + g", dd.from_pandas(d, npartitions=5), **WEIGHT_KINDS[kind])
        right = hr.fit("y ~ x + g", d, **WEIGHT_KINDS[kind])

        assert str(lazy.summary()) == str(right.summary())
        for vcov in (hr.SmallSample("HC3"), hr.Cluster("firm"), hr.DriscollKraay("t // 4")):
            same(lazy.with_vcov(vcov), right.with_vcov(vcov))
        close(lazy.weights.compute(), right.weights)
        close(lazy.residuals("studentized").compute(), right.residuals("studentized"))
        close([lazy.ssr, lazy.sigma2("standardized")], [right.ssr, right.sigma2("standardized")])
