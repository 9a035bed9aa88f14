"""What holds for every covariance."""

import numpy as np
import pytest
from helpers import (
    COUNTS,
    COVARIANCES,
    ESTIMATORS,
    WEIGHT_KINDS,
    F,
    close,
    refused,
    repeated,
    same,
)

import hetreg as hr

# By kind of weight: the words of the refusal, and the covariances that get it.
REFUSALS = {
    "frequency": ("repeat", ["HAC", "spectral", "panel HAC", "Conley", "EWC", "pairs"]),
    "sampling": ("Sampling", ["classical"]),
}


@pytest.mark.parametrize("estimator", ESTIMATORS | WEIGHT_KINDS)
def test_every_estimator_takes_every_covariance(d, estimator):
    m = hr.fit(F, d, **(ESTIMATORS | WEIGHT_KINDS)[estimator])
    way_out, refused_names = REFUSALS.get(estimator, ("", []))
    for name, vcov in COVARIANCES.items():
        if name in refused_names:
            with refused(way_out):
                m.with_vcov(vcov)
            continue

        under = m.with_vcov(vcov)
        assert (under.bse / m.bse).between(0.4, 2.5).all(), name
        assert under.params.equals(m.params)
        close(under.bse**2, np.diag(under.cov_params()))
        assert under.tidy().notna().all(axis=None) and np.isfinite(under.fvalue)
        assert under.glance().vcov.item()[:20] in str(under.summary())


@pytest.mark.parametrize("name", [n for n in COVARIANCES if n not in REFUSALS["frequency"][1]])
@pytest.mark.parametrize("formula", [F, "y ~ x + z | g + block"])
@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_counts_give_the_covariance_of_the_repeated_table(d, formula, name):
    d["block"] = d.t // 16
    counted = hr.fit(formula, d, weights=hr.Frequency(COUNTS), vcov=COVARIANCES[name])
    right = hr.fit(formula, repeated(d, COUNTS), vcov=COVARIANCES[name])

    close(counted.cov_params(), right.cov_params(), 1e-8)
    close(counted.tidy().iloc[:, 1:], right.tidy().iloc[:, 1:], 1e-7)
    close([counted.fvalue, counted.f_pvalue], [right.fvalue, right.f_pvalue], 1e-7)
    np.testing.assert_allclose(counted.predicted_coverage(), right.predicted_coverage(), 1e-8)
    assert counted.cautions == right.cautions


@pytest.mark.parametrize("name", [name for name in COVARIANCES if name != "classical"])
def test_sampling_weights_and_a_known_scale_leave_the_sandwiches_of_wls(d, name):
    wls = hr.fit(F, d, weights="w", vcov=COVARIANCES[name])
    for change in ({"weights": hr.Sampling("1e6 * w")}, {"scale": 30}):
        close(wls.update(**change).tidy().iloc[:, 1:], wls.tidy().iloc[:, 1:], 1e-8)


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
        (lambda: hr.HC("HC1", df="satterthwaite"), "'HC2' and 'HC3'"),
        (lambda: hr.Cluster("firm", df="satterthwaite"), "'CR2' and 'CR3'"),
        (lambda: hr.Cluster("firm", "CR3", df=9), "df"),
        (lambda: hr.HAC(lags=-1), "lags"),
        (lambda: hr.HAC(lags=500), "longer than the series"),
        (lambda: hr.HAC(time="firm"), r"repeats.*HAC\(groups=\).*DriscollKraay"),
        (lambda: hr.HAC(time="t // 40", groups="firm"), "repeats within a group"),
        (lambda: hr.HAC(groups="t"), "one row"),
        (lambda: hr.HAC(groups="firm + t"), "not a formula"),
        (lambda: hr.DriscollKraay("0 * t"), "at least 2 periods"),
        (lambda: hr.DriscollKraay("t // 4", 40), "longer than the series"),
        (lambda: hr.DriscollKraay("t / 4"), "whole steps"),
        (lambda: hr.DriscollKraay("g"), "dates"),
        (lambda: hr.EWC(0), "nu"),
        (lambda: hr.EWC(160), "fewer cosines than rows"),
        (lambda: hr.EWC(time="t * t"), "longer steps"),
        (lambda: hr.EWC(time="firm"), "repeats.*DriscollKraay"),
        (lambda: hr.Conley(0, coords="x"), "cutoff"),
        (lambda: hr.Conley(1), "either"),
        (lambda: hr.Conley(1, lat="x"), "either"),
        (lambda: hr.Conley(1, lat="x", lon="z", coords="x"), "either"),
        (lambda: hr.Conley(1, lat="t", lon="z"), "lat 't' is outside -90 to 90.*swapped"),
        (lambda: hr.Conley(1, lat="z", lon="9 * t"), "lon.*outside"),
        (lambda: hr.Conley(1, coords="x + z"), "not a formula"),
        (lambda: hr.Conley(1, coords="g"), "numbers"),
        (lambda: hr.Conley(1, coords="0 * x"), "one place"),
        (lambda: hr.Conley(1, coords="1e200 * x"), "Rescale"),
        (lambda: hr.Conley(1e5, lat="x", lon="z", kernel="uniform"), "every pair"),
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


def test_a_list_of_covariances_must_not_be_empty(d):
    with refused("vcov is empty"):
        hr.compare(hr.fit(F, d), vcov=[])
