"""Unstructured, continuous and grouped spatial correlations, against their dense matrices."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, equals_dense_gls, refused, same, seeds, visits, warned

import hetreg as hr
from hetreg.linalg.whitening import colouring

FREE = hr.Unstructured("visit", "subject")


def pairs(d, name):
    values = d[name].to_numpy()
    return values[:, None] - values


# With 300 subjects, the complete pattern has a batch of its own and the rarer ones are stacked.
@pytest.mark.parametrize(("subjects", "times"), [(30, 4), (300, 3)])
def test_unstructured_equals_dense_gls(subjects, times):
    d = visits(0, subjects, times)
    m, matrix = hr.fit(F, d, correlation=FREE, method="ml"), np.zeros((times, times))
    matrix[np.triu_indices(times, 1)] = m.correlation_params
    omega = (matrix + matrix.T + np.eye(times))[np.ix_(d.visit, d.visit)] * (
        pairs(d, "subject") == 0
    )
    equals_dense_gls(m, d, omega, np.argsort(d.t.to_numpy()))


def test_visits_are_labels_in_their_own_order():
    d, names = visits(), ["screening", "week 2", "week 10", "follow-up"]
    named = d.assign(visit=pd.Categorical.from_codes(d.visit, names))
    a, b = (hr.fit(F, rows, correlation=FREE, vcov=hr.HAC(1)) for rows in (d, named))
    same(a, b)
    assert b.correlation_params.index[[0, 2, 5]].tolist() == [
        "rho(screening, week 2)",
        "rho(screening, follow-up)",
        "rho(week 10, follow-up)",
    ]


def test_balanced_visits_give_the_sample_covariance():
    wide = np.random.default_rng(0).normal(size=(30, 5)).cumsum(axis=1)
    subject, visit = np.indices(wide.shape).reshape(2, -1)
    d = {"y": wide.ravel(), "subject": subject, "visit": visit}
    m = hr.fit("y ~ factor(visit)", d, correlation=FREE, variance=hr.GroupVariance("visit"))
    close(m.variance_params, wide.var(axis=0, ddof=1), 1e-6)
    close(m.correlation_params, np.corrcoef(wide.T)[np.triu_indices(5, 1)], 1e-6)
    close(m.tidy("satterthwaite").df, [29] * 5, 1e-4)


@pytest.mark.parametrize(
    ("change", "arguments", "match"),
    [
        (lambda d: d.eval("visit = visit // 2"), {}, "repeats within a group"),
        (
            lambda d: d.query("visit != 3 * (subject % 2)"),
            {},
            r"\(0, 3\): those times are never seen",
        ),
        (lambda d: d.query("subject < 4"), {}, "need more than 4 groups"),
        (lambda d: d.eval("visit = when"), {}, "scheduled visit"),
        (lambda d: d.eval("subject = t"), {}, "one row"),
        (
            lambda d: d.query("subject < 5"),
            {"formula": "y ~ poly(x, 6) + poly(z, 6)"},
            "residual df",
        ),
        (lambda d: d.eval("y = subject + x"), {}, "singular"),
        (lambda d: d, {"method": "twostep"}, "no moment estimate"),
    ],
)
def test_unstructured_refuses(change, arguments, match):
    with refused(match):
        hr.fit(**{"formula": F, "data": change(visits()), "correlation": FREE} | arguments)


@pytest.mark.parametrize("seed", seeds(2))
def test_a_likelihood_with_no_maximum_is_an_error(seed):
    # Two arms leave 4 df for the covariance of 5 visits, so its estimate is singular.
    subject, visit = np.divmod(np.arange(30), 5)
    d = {"y": np.random.default_rng(seed).normal(size=30), "subject": subject, "visit": visit}
    with warned("fewer than 10 rows"), refused("too many parameters"):
        hr.fit(
            "y ~ factor(visit) * I(subject < 3)",
            d,
            correlation=FREE,
            variance=hr.GroupVariance("visit"),
        )


def test_few_subjects_have_a_caution():
    assert "6 correlations from 15 groups" in hr.fit(F, visits(0, 15), correlation=FREE).cautions[0]
    assert not hr.fit(F, visits(), correlation=FREE, vcov="kenward-roger").cautions


def continuous(time, **others):
    return hr.AR1(time=time, groups="subject", continuous=True, **others)


def test_continuous_ar1_equals_dense_gls():
    d = visits()
    omega = 0.6 ** abs(pairs(d, "when")) * (pairs(d, "subject") == 0)
    m = hr.fit(F, d, correlation=continuous("when", rho=0.6))
    equals_dense_gls(m, d, omega, np.argsort(d.t.to_numpy()))


def test_the_unit_of_time_only_rescales_rho():
    d = visits().eval("days = 7 * when").eval("seconds = 604800 * when")
    d["date"] = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(d.days, "D")
    weekly = hr.fit(F, d, correlation=continuous("when"))
    for time, steps in {"days": 7, "date": 7, "seconds": 604_800, "when / 50": 0.02}.items():
        m = hr.fit(F, d, correlation=continuous(time))
        same(m, weekly, 1e-6)
        close(m.correlation_params**steps, weekly.correlation_params, 1e-5)
    same(hr.fit(F, d, correlation=hr.Spatial("when", groups="subject")), weekly, 1e-6)


def test_continuous_ar1_refuses():
    d = visits()
    for make, match in [
        (lambda: continuous("when", rho=-0.2), "above 0"),
        (lambda: continuous("visit // 2"), "repeats"),
        (lambda: continuous("g"), "numbers, dates"),
        (lambda: continuous("when / 1e5"), "unit near that spacing"),
        (lambda: continuous("when * 1e12"), "unit near that spacing"),
        (lambda: hr.AR1(time="when"), "continuous=True"),
    ]:
        with refused(match):
            hr.fit(F, d, correlation=make())
    with refused("no moment estimate"):
        hr.fit(F, d, correlation=continuous("when"), method="twostep")
    with warned("rho runs to 0"):
        hr.fit(F, d.eval("y = y + 30 * (-1) ** visit"), correlation=continuous("visit"))


# Groups of 4 are stacked, and groups of 80 are factored one by one.
@pytest.mark.parametrize("groups", ["subject", "t // 80"])
@pytest.mark.parametrize("model", ["exponential", "spherical"])
def test_spatial_in_groups_equals_dense_gls(groups, model):
    d = visits().assign(block=lambda d: d.eval(groups))
    m = hr.fit(F, d, correlation=hr.Spatial(["when", "w"], model, groups="block", range=1.5))
    u = np.hypot(pairs(d, "when"), pairs(d, "w")) / 1.5
    shape = np.exp(-u) if model == "exponential" else (1 - 1.5 * u + 0.5 * u**3) * (u < 1)
    equals_dense_gls(m, d, shape * (pairs(d, "block") == 0), np.argsort(d.when.to_numpy()))
    assert m.glance().estimator.item() == "GLS"


def test_a_known_range_leaves_the_nugget_to_estimate():
    d, spec = visits(), {"coords": "when", "nugget": True, "groups": "subject"}
    free = hr.fit(F, d, correlation=hr.Spatial(**spec))
    held = hr.fit(F, d, correlation=hr.Spatial(**spec, range=free.correlation_params["range"]))
    close(held.correlation_params, free.correlation_params, 1e-5)
    close(held.aic, free.aic - 2)


@pytest.mark.parametrize(
    ("make", "match"),
    [
        (lambda: hr.Spatial("when", range=0), "range"),
        (lambda: hr.Spatial("when", groups="t"), "one row"),
        (lambda: hr.Spatial("subject", groups="subject", nugget=True), "same coords"),
        (lambda: hr.Spatial("visit // 2", groups="subject"), "duplicate.*within a group"),
        (lambda: hr.Unstructured("visit", None), "needs a time and groups"),
    ],
)
def test_bad_structures(make, match):
    with refused(match):
        hr.fit(F, visits(), correlation=make())


@pytest.mark.parametrize(
    "structure",
    [FREE, continuous("when"), hr.Spatial("visit // 2", "exponential", True, "subject", 3)],
)
def test_a_study_draws_the_fitted_correlation_and_a_pickle_keeps_it(structure):
    m = hr.fit(F, visits(1, 30), correlation=structure)
    root = m._solution.decorrelation
    draws = np.random.default_rng(0).normal(size=(2, m.nobs))
    close(root(colouring(root, m.nobs)(draws)), draws, atol=1e-10)
    study = hr.coverage_study(m, "satterthwaite", reps=4, seed=1).tidy()
    assert study.reps.tolist() == [4] * 3
    assert pickle.loads(pickle.dumps(m)).tidy("satterthwaite").equals(m.tidy("satterthwaite"))
