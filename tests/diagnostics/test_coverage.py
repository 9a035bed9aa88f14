"""The coverage study against plain loops."""

import re

import numpy as np
import pytest
from helpers import ESTIMATORS, F, close, refused, sample, warned
from scipy import sparse, stats

import hetreg as hr


@pytest.mark.parametrize("estimator", ["ols", "wls", pytest.param("fgls", marks=pytest.mark.slow)])
def test_the_coverage_study_equals_a_plain_loop(estimator):
    d, arguments = sample(30), ESTIMATORS[estimator]
    choices = ["classical", "HC1", "HC5", hr.HC("HC2", "satterthwaite"), hr.Cluster("firm")]
    m = hr.fit(F, d, **arguments)
    study = hr.coverage_study(m, choices, sd="x", reps=30, seed=3, alpha=0.3, icc=0).tidy()
    noise = np.random.default_rng(np.random.SeedSequence(3).spawn(1)[0]).normal(size=(30, 30))
    fits = [hr.fit(F, d.assign(y=m.fittedvalues + d.x * row), **arguments) for row in noise]
    for vcov, (_, rows) in zip(choices, study.groupby("vcov", sort=False), strict=True):
        low, high = np.array([fit.conf_int(0.3, vcov) for fit in fits]).T
        truth = m.params.to_numpy()[:, None]
        close(rows.coverage, np.mean((low <= truth) & (truth <= high), axis=1))
        close(rows.width, np.mean(high - low, axis=1))


@pytest.mark.parametrize(
    ("arguments", "sd"),
    [
        ({}, 2),
        ({"weights": "w"}, "1/sqrt(w)"),
        ({"correlation": hr.AR1(0.8, "t + t // 7", "g"), "weights": "w"}, "1/sqrt(w)"),
        ({"correlation": hr.Exchangeable("g", 0.7), "weights": "w"}, "1/sqrt(w)"),
        ({"omega": np.kron(0.8 + 0.2 * np.eye(3), np.eye(10))}, 1),
        ({"omega": sparse.kron(0.8 + 0.2 * np.eye(3), sparse.identity(10))}, 1),
    ],
)
def test_classical_intervals_cover_when_omega_is_right(arguments, sd):
    m = hr.fit(F, sample(30), **arguments)
    study = hr.coverage_study(m, "classical", sd=sd, reps=20_000, seed=1).tidy()
    assert (abs(study.coverage - 0.95) < 3.5 * study.mc_error).all()


def test_the_study_takes_a_bootstrap_and_repeats(d):
    m = hr.fit(F, d)
    first, again = (
        hr.coverage_study(m, ["HC2", hr.WildBootstrap(199)], reps=50, seed=1) for _ in "ab"
    )
    assert str(first) == str(again)
    close(*(rows.width for _, rows in first.tidy().groupby("vcov")), 0.03)


def draws(reps, n, stream=0):
    return np.random.default_rng(np.random.SeedSequence(3).spawn(3)[stream]).normal(size=(reps, n))


@pytest.mark.parametrize(
    "structure", [hr.AR1(0.8), hr.AR1(time="t"), hr.ARMA(1, 0), hr.Spatial(["t"])], ids=repr
)
def test_the_study_draws_the_sd_and_correlation_and_estimates_them_anew(structure):
    d = sample(60, seed=1)
    m, choices = hr.fit(F, d, correlation=structure), ["classical", hr.HAC(3)]
    study = hr.coverage_study(m, choices, sd="sqrt(x)", reps=4, seed=3)
    [(name, value)] = m.correlation_params.items()
    apart = abs(d.t.values[:, None] - d.t.values)
    lower = np.linalg.cholesky(np.exp(-apart / value) if name == "range" else value**apart)
    responses = m.fittedvalues.values + np.sqrt(d.x.values) * (draws(4, 60) @ lower.T)
    fits = [hr.fit(F, d.assign(y=y), correlation=structure) for y in responses]
    for vcov, (_, rows) in zip(choices, study.tidy().groupby("vcov", sort=False), strict=True):
        close(rows.width, np.mean([np.diff(f.conf_int(vcov=vcov))[:, 0] for f in fits], 0), 1e-6)
    assert f"{name} = {value:.3f}"[:-1] in " ".join(str(study).split())


@pytest.mark.parametrize("icc", [None, 0.3])
def test_the_study_correlates_the_errors_within_clusters(d, icc):
    d["y"] += 6 * np.cos(d.firm)
    m = hr.fit(F, d, vcov=hr.Cluster("firm"))
    study = hr.coverage_study(m, "classical", sd=2, reps=5, seed=3, icc=icc)
    e = m.resid.to_numpy()
    together = (d.firm.values[:, None] == d.firm.values) ^ np.eye(160, dtype=bool)
    share = icc or np.outer(e, e)[together].mean() / np.mean(e**2)
    noise = np.sqrt(1 - share) * draws(5, 160) + np.sqrt(share) * draws(5, 20, 2)[:, d.firm]
    fits = [hr.fit(F, d.assign(y=m.fittedvalues + 2 * row)) for row in noise]
    close(study.tidy().width, np.mean([np.diff(fit.conf_int())[:, 0] for fit in fits], axis=0))
    assert f"icc {share:.3f} within 20 clusters of firm" in " ".join(str(study).split())


def test_each_way_of_clustering_gets_its_own_share():
    d, rng = sample(10_000).eval("a = t % 100").eval("b = t // 100"), np.random.default_rng(0)
    a, b = (stats.zscore(rng.normal(size=100)) for _ in "ab")
    d["y"] = np.sqrt(0.5) * a[d.a] + np.sqrt(0.2) * b[d.b] + np.sqrt(0.3) * rng.normal(size=10_000)
    study = hr.coverage_study(hr.fit(F, d), [hr.Cluster("a"), hr.Cluster(["b", "a"])], reps=2)
    close(re.findall(r"(\S+)\s+within", str(study)), [0.5, 0.2], atol=0.02)


def test_an_icc_that_cannot_be_used(d):
    m, clustered = hr.fit(F, d), hr.Cluster("firm")
    with refused("no covariance has clusters"):
        hr.coverage_study(m, "HC3", icc=0.2)
    with refused("correlation of its own"):
        hr.coverage_study(hr.fit(F, d, correlation=hr.AR1(0.5)), clustered, icc=0.2)
    with refused("below 1;"):
        hr.coverage_study(m, clustered, icc=1)


def test_the_study_says_what_it_does_not_draw(d):
    with warned("independent in time.*HAC"):
        hr.coverage_study(hr.fit(F, d, vcov=hr.HAC(3)), reps=2)
    with warned("fitted correlation alone.*clusters of g"):
        hr.coverage_study(hr.fit(F, d, correlation=hr.AR1(0.5), vcov=hr.Cluster("g")), reps=2)
    m = hr.fit(F, d, correlation=hr.Exchangeable("firm", 0.2), vcov=hr.Cluster("firm"))
    assert "Caution" not in str(hr.coverage_study(m, reps=2))


def test_a_study_needs_slopes_and_named_covariances(d):
    with refused("no slopes"):
        hr.coverage_study(hr.fit("y ~ 1 | firm", d))
    with refused("needs the covariances by name"):
        hr.coverage_study(hr.fit(F, d), ["HC1", None])


def test_a_replicate_whose_covariance_fails_is_left_out_of_that_one_alone(d):
    calls = []

    def fails_in_the_first_replicate(fit):
        calls.append(fit)  # the first call is on the real data
        return -np.eye(3) if len(calls) == 2 else fit.cov_params("HC1")

    choices = {"own": fails_in_the_first_replicate, "HC1": "HC1"}
    with warned("1 replicates failed under own.*negative variance"):
        study = hr.coverage_study(hr.fit(F, d), choices, reps=5, seed=1)
    assert study.tidy().reps.tolist() == [4, 5] * 3


def test_an_array_of_sds_is_the_same_as_its_column(d):
    m = hr.fit(F, d)
    by_array, by_name = (hr.coverage_study(m, "HC1", sd, 20, 1) for sd in (d.x.to_numpy(), "x"))
    assert by_array.tidy().equals(by_name.tidy()) and "sd as given" in str(by_array)


def test_the_iccs_of_all_the_ways_stay_below_one(d):
    with refused("below 0.5, because each of the 2 ways of clustering gets it"):
        hr.coverage_study(hr.fit(F, d), [hr.Cluster("firm"), hr.Cluster("t // 8")], icc=0.5)

    constant_within_firms = hr.fit("y ~ 1", d.assign(y=np.sin(d.firm)))
    study = hr.coverage_study(constant_within_firms, hr.Cluster("firm"), reps=2, seed=1)
    assert "icc 0.999 within" in " ".join(str(study).split())
