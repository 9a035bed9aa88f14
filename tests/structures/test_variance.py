"""Variance models against GLS with their weights, and in simulation."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    F,
    arrays,
    close,
    equals_dense_gls,
    same,
    sample,
    textbook,
)

import hetreg as hr


class LinearSD:
    """A user's own model: the standard deviation is linear in z."""

    formula = "~ x"

    def estimate(self, data):
        delta = np.linalg.lstsq(data.z, np.abs(data.resid), rcond=None)[0]
        return dict(zip(data.names, delta, strict=True))

    def variance(self, params, data):
        return (data.z @ params) ** 2


VARIANCES = {
    "exp": (hr.ExpVariance("~ x"), lambda d: np.exp(0.5 * d.x)),
    "linear": (hr.LinearVariance("~ x"), lambda d: 2 + 3 * d.x),
    "random": (hr.RandomCoefficients("~ x"), lambda d: 2 + d.x + d.x**2),
    "power": (hr.PowerVariance("x"), lambda d: d.x**1.5),
    "mean": (hr.PowerVariance(), lambda d: (3 + 2 * d.x) ** 2),
    "groups": (hr.GroupVariance("g"), lambda d: d.g.map({"a": 1.0, "b": 4.0, "c": 25.0})),
    "index": (hr.IndexVariance("~ x", lambda u: (1 + u) ** 2), lambda d: (1 + 0.5 * d.x) ** 2),
    "own": (LinearSD(), lambda d: (1 + d.x) ** 2),
}


def heteroskedastic(truth, n):
    rng = np.random.default_rng(5)
    d = sample(n).assign(x=rng.uniform(1, 4, n), z=rng.uniform(size=n))
    return d.assign(y=3 + 2 * d.x + 0.3 * np.sqrt(truth(d)) * rng.normal(size=n))


@pytest.mark.parametrize("method", ["twostep", "iterated", "ml", "reml"])
@pytest.mark.parametrize("name", VARIANCES)
def test_a_variance_model_recovers_the_variances(name, method):
    model, truth = VARIANCES[name]
    d = heteroskedastic(truth, 30_000)
    m = hr.fit(F, d, variance=model, method=method)
    assert m.converged
    close(m.scale / m.weights, 0.09 * truth(d), rtol=0.1)
    band = m.predict_interval(d.head(), "prediction")
    close(band.std_error**2, m.scale / m.weights.head(), rtol=1e-3)


@pytest.mark.parametrize("name", VARIANCES)
def test_fgls_is_dense_gls_with_its_weights(name):
    d = heteroskedastic(VARIANCES[name][1], 300)
    m = hr.fit(F, d, variance=VARIANCES[name][0], weights="w")
    equals_dense_gls(m, d, np.diag(1 / m.weights), np.arange(300))


def test_the_two_step_is_the_regression_that_it_claims(d):
    x, y = arrays(d)
    root = np.sqrt(d.w.to_numpy())
    squares = textbook(x * root[:, None], y * root)[1] ** 2
    m = hr.fit(F, d, variance="~ x", weights="w")
    gamma = textbook(x[:, :2], np.log(squares))[0]
    close(m.variance_params, gamma)
    close(m.weights, d.w * np.exp(-x[:, :2] @ gamma))
    close(m.aic, 2 * 5 - 2 * m.llf)
    by_group = hr.fit(F, d, variance=hr.GroupVariance("g"), weights="w").variance_params
    close(by_group, pd.Series(textbook(x * root[:, None], y * root)[1]).groupby(d.g).var())


def test_one_model_spelled_three_ways_has_one_maximum(d):
    models = [hr.GroupVariance("g"), hr.LinearVariance("~ g"), hr.ExpVariance("~ g")]
    first, *others = (hr.fit(F, d, variance=model, method="reml") for model in models)
    for other in others:
        same(other, first, rtol=1e-6)
        close(other.aic, first.aic)


def test_a_users_model_reaches_the_maximum_in_any_units(d):
    index = hr.fit(F, d, variance=VARIANCES["index"][0], method="ml")
    own = hr.fit(F, d.assign(x=d.x * 1e9, y=d.y / 1e9), variance=LinearSD(), method="ml")
    close(own.tvalues, index.tvalues, 1e-6)
