"""The bootstraps against plain loops of refits."""

import io
import sys
import time

import numpy as np
import pandas as pd
import pytest
from helpers import (
    ESTIMATORS,
    F,
    arrays,
    close,
    sample,
    seeds,
    textbook,
    warned,
    whiten,
)
from scipy import linalg, stats

import hetreg as hr
from hetreg.covariance.bootstrap import randomness


def pairs_loop(d, arguments, by, reps):
    """A fit of each resample, in which every copy of a unit is a cluster of its own."""
    units = d[by].to_numpy()
    counts = randomness.resample_counts(np.random.default_rng(4), reps, d[by].nunique())
    for row in counts:
        copies = [np.flatnonzero(units == unit) for unit in np.repeat(pd.unique(units), row)]
        copy_numbers = np.repeat(np.arange(len(copies)), [len(rows) for rows in copies])
        resample = d.iloc[np.concatenate(copies)].assign(copy=copy_numbers)
        yield hr.fit(F, resample, vcov=hr.Cluster("copy", "CR0"), **arguments)


def wild_loop(d, arguments, by, reps, distribution="rademacher"):
    """A fit of each y* = ŷ + v·(I − H_gg)^−½·e, from the dense hat matrix."""
    m = hr.fit(F, d, **arguments)
    x, weights = arrays(d)[0], m.weights.to_numpy()
    hat = x @ np.linalg.solve(x.T * weights @ x, x.T * weights)
    blocks = d[by].to_numpy()[:, None] == d[by].to_numpy()
    adjusted = np.linalg.solve(linalg.sqrtm((np.eye(len(d)) - hat) * blocks).real, m.resid)
    for v in randomness.wild_multipliers(
        np.random.default_rng(4), distribution, reps, d[by].nunique()
    ):
        y = m.fittedvalues + v[d[by]] * adjusted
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
    v = randomness.wild_multipliers(np.random.default_rng(0), distribution, 400, 1000).astype(float)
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


def test_the_wild_cluster_bootstrap_tends_to_cr2():
    d = sample(120).eval("pair = t // 2")
    with warned("dummies for the clusters"):
        wild, cr2 = (
            hr.fit("y ~ x + factor(pair)", d, vcov=vcov).bse["x"]
            for vcov in (hr.WildBootstrap(9999, 1, "pair"), hr.Cluster("pair", "CR2"))
        )
    close(wild, cr2, 0.025)


def test_a_row_that_the_loss_rejects_keeps_its_adjusted_residual():
    d, arguments = sample(60), {"loss": "bisquare"}
    d.loc[7, "y"] += 500
    m = hr.fit(F, d, vcov=hr.WildBootstrap(5, 4, "firm"), **arguments)
    assert m.weights[7] == 0
    close(m.draws, [fit.params for fit in wild_loop(d, arguments, "firm", 5)], 1e-6)


@pytest.mark.parametrize("seed", seeds(8))
def test_a_bca_p_value_keeps_falling_past_the_last_draw(seed):
    rng = np.random.default_rng(seed)
    x = rng.lognormal(size=50)
    rows = {"x": x, "y": 50 * x + x * rng.normal(size=50)}
    m = hr.fit("y ~ x", rows, vcov=hr.PairsBootstrap(seed=1, inference="bca"))
    for side, end in ((-1, m.draws.x.min()), (1, m.draws.x.max())):
        p = [m.wald_test(f"x = {end + side * far * m.bse.x}").p_value for far in (0, 1, 5, 180)]
        assert p == sorted(p, reverse=True) and p[-1] == 2 / 1000


@pytest.mark.parametrize(
    ("kind", "estimator", "slopes"),
    [
        (hr.PairsBootstrap, "fgls", [0.48825559, 0.50341006, 0.49742948]),
        (hr.PairsBootstrap, "huber", [0.53012513, 0.51965179, 0.50695769]),
        (hr.WildBootstrap, "fgls", [0.46778326, 0.4704988, 0.48881823]),
        (hr.WildBootstrap, "huber", [0.46808079, 0.47386753, 0.51119208]),
    ],
)
def test_a_published_seed_keeps_its_draws(d, kind, estimator, slopes):
    """The values are from one refit for each replicate."""
    m = hr.fit(F, d, vcov=kind(499, seed=7), **ESTIMATORS[estimator])
    close(m.draws["x"].iloc[[0, 250, -1]], slopes, 1e-7)


def test_the_wild_bootstrap_adds_up_several_blocks_of_rows():
    d = sample(1100)
    beta, e, solver, hat = textbook(*arrays(d))
    v = randomness.wild_multipliers(np.random.default_rng(4), "rademacher", 99, len(d))
    expected = beta + (v * e / np.sqrt(1 - hat.diagonal())) @ solver.T
    close(hr.fit(F, d, vcov=hr.WildBootstrap(99, seed=4)).draws, expected)
