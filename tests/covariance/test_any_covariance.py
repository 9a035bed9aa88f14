"""What holds for every covariance."""

import numpy as np
import pytest
from helpers import (
    COVARIANCES,
    ESTIMATORS,
    F,
    close,
    refused,
    same,
)

import hetreg as hr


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
