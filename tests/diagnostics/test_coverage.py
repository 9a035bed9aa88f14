"""The coverage study against plain loops."""

import numpy as np
import pytest
from helpers import ESTIMATORS, F, close, sample

import hetreg as hr


@pytest.mark.parametrize("estimator", ["ols", "wls", "fgls"])
def test_the_coverage_study_equals_a_plain_loop(estimator):
    d, arguments = sample(30), ESTIMATORS[estimator]
    choices = ["classical", "HC1", "HC5", hr.HC("HC2", "satterthwaite"), hr.Cluster("firm")]
    m = hr.fit(F, d, **arguments)
    study = hr.coverage_study(m, choices, sd="x", reps=30, seed=3, alpha=0.3).tidy()
    noise = np.random.default_rng(np.random.SeedSequence(3).spawn(1)[0]).normal(size=(30, 30))
    fits = [hr.fit(F, d.assign(y=m.fittedvalues + d.x * row), **arguments) for row in noise]
    for vcov, (_, rows) in zip(choices, study.groupby("vcov", sort=False), strict=True):
        low, high = np.array([fit.conf_int(0.3, vcov) for fit in fits]).T
        truth = m.params.to_numpy()[:, None]
        close(rows.coverage, np.mean((low <= truth) & (truth <= high), axis=1))
        close(rows.width, np.mean(high - low, axis=1))


@pytest.mark.parametrize(("estimator", "sd"), [("ols", 2), ("wls", "1/sqrt(w)"), ("ar1", 1)])
def test_classical_intervals_cover_when_omega_is_right(estimator, sd):
    m = hr.fit(F, sample(30), **ESTIMATORS[estimator])
    study = hr.coverage_study(m, "classical", sd=sd, reps=20_000, seed=1).tidy()
    assert (abs(study.coverage - 0.95) < 3.5 * study.mc_error).all()


def test_the_study_takes_a_bootstrap_and_repeats(d):
    m = hr.fit(F, d)
    first, again = (
        hr.coverage_study(m, ["HC2", hr.WildBootstrap(199)], reps=50, seed=1) for _ in "ab"
    )
    assert str(first) == str(again)
    close(*(rows.width for _, rows in first.tidy().groupby("vcov")), 0.03)
