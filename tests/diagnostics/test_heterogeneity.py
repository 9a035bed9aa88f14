"""Cochran's Q under a known scale: the test, the summary's line and the caution."""

import numpy as np
import pandas as pd
import pytest
from helpers import close
from scipy import stats

import hetreg as hr

N = 30
CODE = "excess-heterogeneity"


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, v = rng.normal(size=N), rng.uniform(0.5, 2, N)
    y = x + rng.normal(size=N) * np.sqrt(v)
    return pd.DataFrame({"y": y, "x": x, "v": v, "n": rng.integers(1, 4, N), "g": np.arange(N) % 5})


def dense_q(data, covariance):
    x, y = np.column_stack([np.ones(len(data)), data.x]), data.y.to_numpy()
    precision = np.linalg.inv(covariance)
    resid = y - x @ np.linalg.solve(x.T @ precision @ x, x.T @ precision @ y)
    return resid @ precision @ resid


def codes(result):
    return [caution.code for caution in result.cautions]


def test_q_is_the_dense_quadratic_form(data):
    ar1 = 0.5 ** np.abs(np.arange(N)[:, None] - np.arange(N))
    cases = [
        ({}, np.eye(N)),
        ({"weights": "1/v"}, np.diag(data.v)),
        ({"omega": "v"}, np.diag(data.v)),
        ({"omega": ar1}, ar1),
    ]
    for options, omega in cases:
        test = hr.heterogeneity_test(hr.fit("y ~ x", data, scale=0.7, **options))
        q = dense_q(data, 0.7 * omega)
        close([test.statistic, test.df, test.p_value], [q, N - 2, stats.chi2.sf(q, N - 2)])
        assert f"= {max(1 - (N - 2) / q, 0):.1%}" in test.notes[0]


def test_counts_give_the_q_of_the_repeated_table(data):
    repeated = data.loc[data.index.repeat(data.n)]
    test = hr.heterogeneity_test(hr.fit("y ~ x", data, weights=hr.Frequency("n"), scale=2))
    q = dense_q(repeated, 2 * np.eye(len(repeated)))
    close([test.statistic, test.df], [q, len(repeated) - 2])


def test_q_on_dask(data):
    dd = pytest.importorskip("dask.dataframe")
    m = hr.fit("y ~ x", dd.from_pandas(data, npartitions=2), weights="1/v", scale=0.2)
    close(hr.heterogeneity_test(m).statistic, dense_q(data, np.diag(0.2 * data.v)))
    assert CODE in codes(m)


def test_equal_effects_have_a_q_of_zero(data):
    test = hr.heterogeneity_test(hr.fit("y ~ 1", data.assign(y=0.3), weights="1/v", scale=1))
    assert (test.statistic, test.p_value) == (0, 1) and "0.0%" in test.notes[0]


def test_the_test_needs_known_variances_and_a_residual(data):
    with pytest.raises(hr.HetregError, match="scale=1"):
        hr.heterogeneity_test(hr.fit("y ~ x", data, weights="1/v"))
    with pytest.raises(hr.HetregError, match="Sampling"):
        hr.heterogeneity_test(hr.fit("y ~ x", data, weights=hr.Sampling("v")))
    with pytest.raises(hr.HetregError, match="more rows than coefficients"):
        hr.heterogeneity_test(hr.fit("y ~ x", data[:2], scale=1))


def test_the_test_says_that_it_ignores_clusters(data):
    with pytest.warns(hr.HetregWarning, match="clusters"):
        hr.heterogeneity_test(hr.fit("y ~ x", data, scale=1, vcov=hr.Cluster("g")))


def test_the_summary_has_a_line_only_where_there_is_a_q(data):
    def lines(table, **options):
        summary = hr.fit("y ~ x", table, **options).summary().to_text()
        return [line for line in summary.splitlines() if line.startswith("Heterogeneity")]

    q = dense_q(data, np.diag(data.v))
    (line,) = lines(data, weights="1/v", scale=1)
    assert f"Q = {q:.2f} on 28 df" in line and f"Q/df = {q / 28:#.4g}" in line
    assert lines(data, variance=hr.AdditiveVariance("v")) == [line]
    assert lines(data, weights="1/v") == lines(data[:2], scale=1) == []


def test_the_caution_starts_at_one_percent(data):
    borderline = dense_q(data, np.eye(N)) / stats.chi2.isf(0.01, N - 2)
    assert codes(hr.fit("y ~ x", data, scale=1.001 * borderline)) == []

    m = hr.fit("y ~ x", data, scale=0.999 * borderline)
    assert "AdditiveVariance" in m.cautions[0]
    for result in (m, m.summary(), m.wald_test("x = 1"), hr.marginal_slopes(m, "x")):
        assert codes(result) == [CODE]


def test_a_sandwich_does_not_trust_the_scale(data):
    m = hr.fit("y ~ x", data, scale=0.1, vcov="HC3")
    assert CODE in codes(m) and "standard errors" not in m.cautions[0]
    assert CODE not in codes(m.wald_test("x = 1")) + codes(hr.marginal_slopes(m, "x"))
