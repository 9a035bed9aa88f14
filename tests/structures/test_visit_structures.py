"""Toeplitz, and Unstructured by strata, against their dense matrices and their special cases."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, equals_dense_gls, refused, same, seeds, visits, warned
from scipy.linalg import toeplitz

import hetreg as hr
from hetreg.fit_parts import unpack_fit
from hetreg.linalg.levinson import acf_from_pacf, pacf_from_acf
from hetreg.structures.correlation.visit_correlation import BoundVisitCorrelation

BY_LAG = hr.Toeplitz("visit", "subject")
FREE = hr.Unstructured("visit", "subject")
BY_ARM = hr.Unstructured("visit", "subject", by="arm")


def trial(seed=0, subjects=60, times=4):
    d = visits(seed, subjects, times)
    return d.assign(arm=np.where(d.subject % 3 == 0, "placebo", "drug"))


def share_subject(d):
    return d.subject.to_numpy()[:, None] == d.subject.to_numpy()


@pytest.mark.parametrize("seed", seeds(2))
def test_partial_autocorrelations_are_the_last_coefficient_of_each_regression(seed):
    pacf = np.random.default_rng(seed).uniform(-0.9, 0.9, 6)
    acf = acf_from_pacf(pacf)
    last = [np.linalg.solve(toeplitz([1, *acf[: p - 1]]), acf[:p])[-1] for p in range(1, 7)]
    close(last, pacf, 1e-8)
    close(pacf_from_acf(acf), pacf, 1e-8)


def test_toeplitz_equals_dense_gls():
    d = trial(times=5)
    m = hr.fit(F, d, correlation=BY_LAG, method="ml")
    omega = toeplitz([1, *m.correlation_params])[np.ix_(d.visit, d.visit)] * share_subject(d)
    equals_dense_gls(m, d, omega, np.argsort(d.t.to_numpy()))
    assert list(m.correlation_params.index) == ["rho(1)", "rho(2)", "rho(3)", "rho(4)"]


def test_toeplitz_is_an_autoregression_of_full_order():
    d = trial()
    m = hr.fit(F, d, correlation=BY_LAG)
    same(m, hr.fit(F, d, correlation=hr.ARMA(3, 0, time="visit", groups="subject")), 1e-6)

    # A lag counts visits, whatever lies between them.
    same(m, hr.fit(F, d.assign(visit=d.visit**3), correlation=BY_LAG))


def test_toeplitz_doubts_only_an_order_that_the_labels_do_not_bear_out():
    d = trial()

    def fit_with(labels):
        return hr.fit(F, d.assign(visit=labels[d.visit]), correlation=BY_LAG)

    m = hr.fit(F, d, correlation=BY_LAG)
    same(m, fit_with(np.array(["V1", "V2", "V3", "V4"])))

    weeks = ["Week 2", "Week 4", "Week 8", "Week 12"]
    same(m, fit_with(pd.Categorical(weeks, weeks)))
    for labels in [weeks, ["spring", "summer", "autumn", "winter"], ["V1", "V2", "V3", "EOT"]]:
        with warned("alphabetical order"):
            fit_with(np.array(labels))


# With 150 subjects, the larger arm's complete pattern has a batch of its own.
@pytest.mark.parametrize("subjects", [60, 150])
def test_unstructured_by_arm_equals_dense_gls(subjects):
    d = trial(subjects=subjects, times=3)
    m = hr.fit(F, d, correlation=BY_ARM, method="ml")

    omega = np.eye(len(d))
    for i, j in np.argwhere(share_subject(d) & (omega == 0)):
        s, t = sorted(d.visit[[i, j]])
        omega[i, j] = m.correlation_params[f"rho({s}, {t})[{d.arm[i]}]"]
    equals_dense_gls(m, d, omega, np.argsort(d.t.to_numpy()))


def test_arms_that_share_nothing_are_separate_fits():
    d = trial()
    m = hr.fit("y ~ arm * x", d, correlation=BY_ARM, variance=hr.GroupVariance(["arm", "visit"]))
    arms = [
        hr.fit("y ~ x", rows, correlation=FREE, variance=hr.GroupVariance("visit"))
        for _, rows in d.groupby("arm")
    ]
    close(m.llf, arms[0].llf + arms[1].llf)
    close(m.correlation_params, np.concatenate([arm.correlation_params for arm in arms]), 1e-5)


@pytest.mark.parametrize("correlation", [BY_LAG, FREE])
def test_the_large_sample_scale_of_the_search_changes_no_result(correlation, monkeypatch):
    options = {"correlation": correlation, "variance": "~ x", "vcov": "kenward-roger"}
    m = hr.fit(F, trial(subjects=80), **options)
    assert unpack_fit(m)[0].whitener.correlation.free_information() is not None

    monkeypatch.setattr(BoundVisitCorrelation, "free_information", lambda self: None)
    measured = hr.fit(F, trial(subjects=80), **options)
    same(m, measured, 1e-6)
    close(m.tidy().df, measured.tidy().df, 1e-4)


def test_lists_of_columns_are_each_combination():
    d = trial()
    d = d.assign(number=d.groupby("arm").subject.rank("dense"), drug=d.arm == "drug")
    m = hr.fit(F, d, correlation=BY_ARM)
    same(m, hr.fit(F, d, correlation=hr.Unstructured("visit", ["arm", "number"], ["arm", "drug"])))
    same(
        hr.fit(F, d, correlation=BY_LAG),
        hr.fit(F, d, correlation=hr.Toeplitz("visit", ["arm", "number"])),
    )


def test_a_missing_arm_drops_its_row():
    d = trial()
    same(
        hr.fit(F, d.assign(arm=d.arm.mask(d.index < 3)), correlation=BY_ARM),
        hr.fit(F, d[3:], correlation=BY_ARM),
    )


def test_each_structure_nests_the_simpler_ones():
    d = trial()
    series = hr.AR1(time="visit", groups="subject")
    structures = [hr.Exchangeable("subject"), series, BY_LAG, FREE, BY_ARM]
    one, serial, by_lag, free, by_arm = (hr.fit(F, d, correlation=c) for c in structures)

    pairs = [(one, by_lag), (serial, by_lag), (by_lag, free), (free, by_arm), (by_lag, by_arm)]
    assert [hr.lr_test(small, large).df for small, large in pairs] == [2, 2, 3, 6, 9]


def test_what_is_not_a_special_case_is_not_confirmed():
    d = trial().eval("week = visit ** 2").eval("site = subject % 5 // 2")
    uneven = hr.AR1(time="week", groups="subject")
    by_site = hr.Unstructured("visit", "subject", by="site")
    for small, large in [(uneven, BY_LAG), (BY_ARM, by_site)]:
        with warned("cannot confirm"):
            hr.lr_test(hr.fit(F, d, correlation=small), hr.fit(F, d, correlation=large))


@pytest.mark.parametrize(
    ("correlation", "change", "match"),
    [
        (BY_LAG, "visit != 3 * (subject % 2)", r"rho\(3\): .*never seen.*AR1 or Exchangeable"),
        (BY_LAG, "visit == 0", "one row"),
        (FREE, "visit != 3 * (subject % 2)", "try Toeplitz"),
        (FREE, "subject < 4", "try Toeplitz"),
        (BY_ARM, "arm == 'drug' or visit < 3", r"rho\(0, 3\)\[placebo\].*without by="),
        (BY_ARM, "arm == 'drug' or subject < 9", "there are 3 where arm is 'placebo'"),
        (hr.Unstructured("visit", "subject", by="g"), "t >= 0", "g must be constant within"),
        (hr.Unstructured("t % 40", "t // 40", by="t // 40"), "t >= 0", "limit is 1,000"),
    ],
)
def test_a_structure_that_the_rows_cannot_support_is_refused(correlation, change, match):
    with refused(match):
        hr.fit(F, trial().query(change), correlation=correlation)


def test_toeplitz_refuses():
    with refused("Toeplitz needs a time and groups"):
        hr.Toeplitz("visit", None)
    with refused("Toeplitz has no moment estimate"):
        hr.fit(F, trial(), correlation=BY_LAG, method="twostep")
    with refused("Toeplitz runs to a singular one: the response does not vary"):
        hr.fit("y ~ 1", trial().eval("y = subject % 7"), correlation=BY_LAG)


def test_a_singular_matrix_names_its_arm_and_the_simpler_structure():
    subject, visit = np.divmod(np.arange(40 * 3), 3)
    y = np.random.default_rng(0).normal(size=(40, 3))
    y[::2, 2] = y[::2, 1]
    d = {"y": y.ravel(), "subject": subject, "visit": visit, "arm": subject % 2}
    with refused("singular one where arm is '0': among the times '1', '2'.*without by="):
        hr.fit("y ~ 1", d, correlation=BY_ARM)


@pytest.mark.parametrize(
    ("arguments", "simpler"),
    [
        ({"correlation": BY_ARM}, "Unstructured without by="),
        (
            {"correlation": FREE, "variance": hr.GroupVariance("visit")},
            "Toeplitz.*simpler variance",
        ),
        ({"correlation": BY_LAG}, "AR1 or Exchangeable"),
        ({"correlation": hr.ARMA(1, 1, time="t")}, "AR1"),
        ({"correlation": hr.Spatial("t", "gaussian", nugget=True)}, "Spatial with model="),
        ({"variance": "~ x + z", "method": "reml"}, "a variance model with fewer"),
    ],
)
def test_a_fit_that_does_not_converge_names_a_simpler_model(arguments, simpler):
    with warned(f"did not converge.*try {simpler}"):
        m = hr.fit(F, trial(), max_iter=1, **arguments)
    with refused(f"clear maximum.*try {simpler}"):
        m.with_vcov("kenward-roger")


def test_a_visit_that_shifts_the_lags_has_a_caution():
    d = trial(times=5)
    scheduled = d.assign(visit=pd.Categorical(d.visit)).query("visit != 2")
    unmeasured = d.assign(y=d.y.mask(d.visit == 2))
    for rows in [scheduled, unmeasured]:
        assert "No row is used at '2'" in hr.fit(F, rows, correlation=BY_LAG).cautions[0]

    stray = d.assign(visit=d.visit.astype(float).mask(d.t == d.t[d.visit == 1].min(), 1.5))
    assert "Few groups have a row at '1.5'" in hr.fit(F, stray, correlation=BY_LAG).cautions[0]

    # Neither a last visit with no rows nor heavy dropout changes any lag.
    for subset in ["visit < 4", "visit < 4 or subject < 4"]:
        m = hr.fit(F, d, correlation=BY_LAG, subset=subset)
        assert "shifted-lags" not in [caution.code for caution in m.cautions]


def test_a_row_that_is_left_out_needs_no_valid_visit():
    d = trial()
    m = hr.fit(F, d[d.t > 7], correlation=BY_LAG)
    for time in [d.visit[d.t > 7], d.visit.astype(float).mask(d.t <= 7, np.inf)]:
        same(m, hr.fit(F, d, correlation=hr.Toeplitz(time, "subject"), subset="t > 7"))


def test_the_advice_for_listed_groups_is_one_cluster_for_each():
    data = trial(subjects=15)
    data["number"] = data.groupby("arm").subject.rank("dense")
    m = hr.fit(F, data, correlation=hr.Unstructured("visit", ["arm", "number"]))

    advice = re.search(r"vcov=(Cluster.*) in case", m.cautions[0])[1]
    advised = eval(advice, {"Cluster": hr.Cluster, "data": data})
    same(m.with_vcov(advised), m.with_vcov(hr.Cluster("subject", "CR2")))
    assert any(advice in text for text in m.with_vcov("HC3").cautions)
