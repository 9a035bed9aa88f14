"""Cluster, HAC and bootstrap covariances against dense formulas and plain refit loops."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COVARIANCES,
    ESTIMATORS,
    F,
    arrays,
    close,
    cluster_errors,
    refused,
    same,
    sample,
    textbook,
    warned,
    whiten,
)
from scipy import stats

import hetreg as hr
from hetreg.covariance.bootstrap import randomness


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_takes_every_covariance(d, estimator):
    m = hr.fit(F, d, **ESTIMATORS[estimator])
    for name, vcov in COVARIANCES.items():
        under = m.with_vcov(vcov)
        assert (under.bse / m.bse).between(0.4, 2.5).all(), name
        assert under.params.equals(m.params)
        close(under.bse**2, np.diag(under.cov_params()))
        assert under.tidy().notna().all(axis=None) and np.isfinite(under.fvalue)
        assert under.glance().vcov.item()[:20] in str(under.summary())


def test_cr2_and_its_df_against_dense_matrices(d):
    d["unit"] = np.random.default_rng(3).geometric(0.1, len(d))
    d.loc[0, "x"] = 3000  # one cluster of very high leverage
    x, y = arrays(d)
    _, e, solver, hat = textbook(x, y)
    blocks = d.unit.to_numpy()[:, None] == d.unit.to_numpy()
    values, vectors = np.linalg.eigh((np.eye(len(d)) - hat) * blocks)
    tidy = hr.fit(F, d).tidy(hr.Cluster("unit", "CR2"))
    for at, row in enumerate(solver @ (vectors / np.sqrt(values) @ vectors.T)):
        spread = pd.get_dummies(d.unit).to_numpy() * row[:, None]
        inner = spread.T @ (np.eye(len(d)) - hat) @ spread
        close(tidy.std_error[at], np.linalg.norm(e @ spread))
        close(tidy.df[at], np.trace(inner) ** 2 / np.sum(inner**2))


def test_cr3_is_the_jackknife(d):
    m = hr.fit(F, d, weights="w")
    moves = np.array([hr.fit(F, d[d.firm != g], weights="w").params - m.params for g in range(20)])
    close(m.cov_params(hr.Cluster("firm", "CR3")), moves.T @ moves)


@pytest.mark.parametrize("kind", ["CR0", "CR1", "CR2", "CR3"])
def test_dummies_for_the_clusters_are_named(d, kind):
    with warned(r"One cluster alone.*g\[T.b\]"):
        m = hr.fit("y ~ x + g", d, vcov=hr.Cluster("g", kind))
    assert np.isfinite(m.bse["x"]) and np.isnan(m.bse["g[T.b]"]) == (kind == "CR3")


def test_cluster_labels_of_any_type(d):
    m = hr.fit(F, d)
    expected = cluster_errors(*arrays(d), d.firm)
    spellings = [
        [(g // 5, g % 5) for g in d.firm],
        [str(g) if g % 2 else g for g in d.firm],
        d.firm + 2**62,
        pd.to_datetime(d.firm, unit="D"),
        pd.Categorical(d.firm, range(30)),
        d[["firm"]],
        ["firm"],
        "t %% 20",
    ]
    for labels in spellings:
        close(m.with_vcov(hr.Cluster(labels, "CR0")).bse, expected)


@pytest.mark.parametrize("lags", [0, 2, 30])
@pytest.mark.parametrize("spacing", [1, 50])
def test_hac_counts_gaps(d, lags, spacing):
    d = d.assign(t=np.where(d.t < 100, d.t, spacing * d.t)).sample(frac=0.8, random_state=0)
    _, e, solver, _ = textbook(*arrays(d))
    u = np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()) / (lags + 1)
    expected = (solver * e) @ np.maximum(1 - u, 0) @ (solver * e).T
    close(hr.fit(F, d).cov_params(hr.HAC(lags, time="t")), expected)


def pairs_loop(d, arguments, by, reps):
    counts = randomness.resample_counts(np.random.default_rng(4), reps, d[by].nunique())
    for row in counts:
        copies = [d[d[by] == unit] for unit in np.repeat(d[by].unique(), row)]
        resample = pd.concat(copies, keys=range(len(copies)), names=["copy"]).reset_index("copy")
        yield hr.fit(F, resample, vcov=hr.Cluster("copy", "CR0"), **arguments)


def wild_loop(d, arguments, by, reps, distribution="rademacher"):
    m = hr.fit(F, d, **arguments)
    for v in randomness.multipliers(np.random.default_rng(4), distribution, reps, d[by].nunique()):
        y = m.fittedvalues + v[d[by]] * m.resid / np.sqrt(1 - m.leverage)
        yield hr.fit(F, d.assign(y=y), vcov=hr.Cluster(by, "CR0"), **arguments)


@pytest.mark.parametrize("by", ["t", "firm"])
@pytest.mark.parametrize("estimator", ["ols", "wls", "fgls", "huber"])
@pytest.mark.parametrize(
    ("kind", "loop"), [(hr.PairsBootstrap, pairs_loop), (hr.WildBootstrap, wild_loop)]
)
def test_a_bootstrap_equals_a_refit_loop(kind, loop, estimator, by):
    d, arguments = sample(60), ESTIMATORS[estimator]
    fits = list(loop(d, arguments, by, 19))
    vcov = kind(19, seed=4, cluster=None if by == "t" else by, inference="studentized")
    m = hr.fit(F, d, vcov=vcov, **arguments)
    draws = np.array([fit.params for fit in fits])
    close(m.draws, draws, 1e-6)
    close(m.cov_params(), np.cov(draws.T), 1e-6)
    t = np.sort([(fit.params - m.params) / fit.bse for fit in fits], axis=0)
    own = m.with_vcov(hr.Cluster(by, "CR0")).bse.to_numpy()
    close(m.conf_int(alpha=0.2).T, m.params.to_numpy() - own * t[[17, 1]], 1e-5)


@pytest.mark.parametrize("distribution", randomness.DISTRIBUTIONS)
def test_wild_distributions(d, distribution):
    v = randomness.multipliers(np.random.default_rng(0), distribution, 400, 1000).astype(float)
    moments = {"rademacher": (0, 1), "mammen": (1, 2), "webb": (0, 7 / 6), "normal": (0, 3)}
    close([np.mean(v**p) for p in (1, 2, 3, 4)], [0, 1, *moments[distribution]], atol=0.03)
    m = hr.fit(F, d, vcov=hr.WildBootstrap(5, seed=4, distribution=distribution))
    close(m.draws, [fit.params for fit in wild_loop(d, {}, "t", 5, distribution)])


@pytest.mark.parametrize("kind", [hr.PairsBootstrap, hr.WildBootstrap])
def test_under_a_correlation_the_whitened_rows_are_resampled(d, kind):
    x, y = whiten(*arrays(d), 0.5 ** np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()))
    plain = hr.fit("y ~ 0 + x", {"y": y}, vcov=kind(50, seed=2))
    m = hr.fit(F, d, correlation=hr.AR1(0.5), vcov=kind(50, seed=2))
    close(m.draws, plain.draws)
    close(m.params, textbook(x, y)[0])
    assert "Omega held fixed" in m.glance().vcov.item()


@pytest.mark.parametrize(
    "vcov",
    [
        hr.PairsBootstrap(41, 3),
        *(hr.WildBootstrap(41, 3, None, v) for v in randomness.DISTRIBUTIONS),
    ],
)
def test_the_batch_size_changes_no_draw(vcov, monkeypatch):
    m = hr.fit(F, sample(77))
    whole = m.with_vcov(vcov).draws
    for size in (1, 7):
        monkeypatch.setattr(randomness, "batch_size", lambda *_, size=size: size)
        close(m.with_vcov(vcov).draws, whole, 1e-12)


@pytest.mark.parametrize("size", [50, 40_000])
def test_a_resample_draws_each_unit_alike(size):
    counts = randomness.resample_counts(np.random.default_rng(0), 4_000_000 // size, size)
    assert (counts.sum(axis=1) == size).all()
    close([np.mean(counts == c) for c in range(4)], stats.binom.pmf(range(4), size, 1 / size), 0.01)
    halves = counts[:, : size // 2].sum(axis=1)
    close([halves.mean(), halves.std()], [size / 2, np.sqrt(size) / 2], 0.2)


def test_seeds(d):
    m, state = hr.fit(F, d), np.random.get_state()[1].copy()
    for seed in (None, np.random.default_rng(0)):
        first = m.with_vcov(hr.PairsBootstrap(30, seed))
        printed = int(first.glance().vcov.item().split("seed ")[1])
        assert m.with_vcov(hr.PairsBootstrap(30, printed)).draws.equals(first.draws)
        assert not m.with_vcov(hr.PairsBootstrap(30, seed)).draws.equals(first.draws)
    assert np.array_equal(np.random.get_state()[1], state)


def test_percentile_and_bca_intervals(d):
    m = hr.fit(F, d, vcov=hr.PairsBootstrap(1999, seed=1, inference="percentile"))
    close(m.conf_int().T, np.sort(m.draws, axis=0)[[49, 1949]])
    jackknife = np.array([hr.fit(F, d.drop(row)).params for row in d.index])
    skew = -stats.skew(jackknife) / (6 * np.sqrt(len(d)))
    bias = stats.norm.ppf(((m.draws < m.params).sum() + 0.5) / 2000)
    z = bias + stats.norm.ppf([[0.025], [0.975]])
    ranks = 2000 * stats.norm.cdf(bias + z / (1 - skew * z))
    expected = [
        np.interp(r, np.arange(1, 2000), np.sort(m.draws[t]))
        for r, t in zip(ranks.T, m.draws, strict=True)
    ]
    close(m.conf_int(vcov=hr.PairsBootstrap(1999, seed=1, inference="bca")), expected)


@pytest.mark.parametrize("inference", ["t", "percentile", "bca", "studentized"])
def test_p_values_and_intervals_agree(d, inference):
    m = hr.fit(F, d, vcov=hr.PairsBootstrap(1999, seed=1, inference=inference))
    for end in m.conf_int(alpha=0.1).loc["x"]:
        close(m.wald_test(f"x = {end}").p_value, 0.1, atol=0.003)
    close(m.wald_test("z").p_value, m.pvalues["z"])
    close(hr.delta_method(m, "z").iloc[0, 1:], m.tidy().iloc[2, 1:])


@pytest.mark.parametrize("estimator", ["ols", "fgls"])
@pytest.mark.parametrize(
    ("rare", "lost"), [("a", ["Intercept", "g[T.b]", "g[T.c]"]), ("d", ["g[T.d]"])]
)
def test_a_resample_without_a_rare_level(d, estimator, rare, lost):
    d["g"] = np.where(d.t < 2, rare, np.where(d.z > 0, "b", "c"))
    absent = (
        randomness.resample_counts(np.random.default_rng(1), 99, len(d))[:, :2].sum(axis=1) == 0
    )
    with warned(f"{absent.sum()} of 99 resamples lost rank"):
        m = hr.fit("y ~ x + g", d, vcov=hr.PairsBootstrap(99, seed=1), **ESTIMATORS[estimator])
    assert m.draws.isna().equals(pd.DataFrame({term: absent & (term in lost) for term in m.draws}))
    close(m.bse, m.draws.std())


def test_failed_replicates_are_counted(d):
    d["g"] = d.t < 3
    with warned(r"\d+ of 60 bootstrap replicates failed.*one row"):
        m = hr.fit(F, d, variance=hr.GroupVariance("g"), vcov=hr.PairsBootstrap(60, seed=1))
    assert 0 < m.draws.x.isna().sum() < 40


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_the_progress_bar(d, monkeypatch, terminal, progress):
    screen, clock = io.StringIO(), iter(range(0, 10**6, 2))
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))
    hr.fit(F, d, vcov=hr.WildBootstrap(progress=progress))
    assert ("wild bootstrap" in screen.getvalue()) == (terminal and progress)


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: hr.Cluster("0 * t"), "at least 2 clusters"),
        (lambda: hr.PairsBootstrap(cluster="0 * t"), "at least 2 clusters"),
        (lambda: hr.Cluster(["firm", "g"], "CR2"), "Multiway"),
        (lambda: hr.Cluster("frim"), "Did you mean 'firm'"),
        (lambda: hr.Cluster("~ firm"), "not a formula"),
        (lambda: hr.Cluster("firm + t"), "not a formula.*multiway"),
        (lambda: hr.Cluster(None), "cluster must be"),
        (lambda: hr.WildBootstrap(cluster=["firm", "g"]), "one cluster variable"),
        (lambda: hr.WildBootstrap(seed=1.5), "seed"),
        (lambda: hr.PairsBootstrap(reps=1), "reps"),
        (lambda: hr.PairsBootstrap(reps=10**13), "memory"),
        (lambda: hr.HC("HC3", df="satterthwaite"), "HC2"),
        (lambda: hr.HAC(lags=-1), "lags"),
        (lambda: hr.HAC(lags=500), "longer than the series"),
        (lambda: hr.HAC(time="firm"), "repeats"),
        (lambda: hr.HAC(time="g"), "dates"),
    ],
)
def test_bad_covariances(d, make, match):
    with refused(match):
        hr.fit(F, d).with_vcov(make())


def test_a_missing_label_drops_the_row_only_when_fit_is_told(d):
    d.loc[3, "firm"] = np.nan
    same(*(hr.fit(F, rows, vcov=hr.Cluster("firm")) for rows in (d, d.dropna())))
    with refused("cluster 'firm' is missing on row 3"):
        hr.fit(F, d).tidy(hr.Cluster("firm"))
