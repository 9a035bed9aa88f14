"""Intervals at new rows, under counts, sampling weights and known variances."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, sample, warned
from scipy import stats

import hetreg as hr

D = sample(60).assign(n=np.arange(60) % 4)
REPEATED = D.loc[D.index.repeat(D.n)]
NEW = pd.DataFrame({"x": [5.0, 40.0]})


def design(table):
    return np.column_stack([np.ones(len(table)), table.x])


def variance_of_mean(weights):
    """x'(X'WX)⁻¹x on the new rows."""
    bread = np.linalg.inv(design(D).T @ (design(D) * np.asarray(weights)[:, None]))
    return np.diag(design(NEW) @ bread @ design(NEW).T)


@pytest.mark.parametrize("counts", ["n", D.n.to_numpy()], ids=["column", "array"])
@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"vcov": "HC3"},
        {"kind": "prediction"},
        {"kind": "prediction", "weights": 4},
        {"kind": "prediction", "weights": "1/x", "vcov": hr.Cluster("firm")},
    ],
)
def test_counts_equal_the_repeated_table(counts, arguments):
    counted = hr.fit("y ~ x", D, weights=hr.Frequency(counts))
    expected = hr.fit("y ~ x", REPEATED).predict_interval(NEW, **arguments)
    close(counted.predict_interval(NEW.assign(n=7), **arguments), expected)


def test_counts_say_nothing_of_unequal_variances():
    with warned("assumes equal variances"):
        hr.fit("y ~ x", D, weights=hr.Frequency("n"), vcov="HC1").predict_interval(
            NEW, "prediction"
        )


def test_sampling_weights_give_an_interval_for_the_mean_alone():
    m = hr.fit("y ~ x", D, weights=hr.Sampling("w"))
    close(
        m.predict_interval(NEW), hr.fit("y ~ x", D, weights="w", vcov="HC1").predict_interval(NEW)
    )

    for new, weights in [(NEW, None), (NEW, 1), (NEW * np.nan, None)]:
        with refused("Sampling.*kind='confidence'"):
            m.predict_interval(new, "prediction", weights=weights)


def test_a_known_scale_is_on_the_normal():
    m = hr.fit("y ~ x", D, weights="1/x", scale=1.5)
    found = m.predict_interval(NEW, "prediction", alpha=0.1)
    expected = np.sqrt(1.5 * (variance_of_mean(1 / D.x) + NEW.x))
    close(found.upper - found.fit, stats.norm.ppf(0.95) * expected)


@pytest.mark.parametrize("vcov, quantile", [(None, stats.norm), ("knapp-hartung", stats.t(58))])
def test_a_new_rows_noise_is_tau2_and_its_own_variance(vcov, quantile):
    m = hr.fit("y ~ x", D, variance=hr.AdditiveVariance("w"), vcov=vcov)
    tau2 = m.variance_params["tau2"]
    weights = 1 / (D.w + tau2)
    factor = 1 if vcov is None else np.sum(weights * m.resid**2) / 58

    found = m.predict_interval(NEW.assign(w=[0, 3]), "prediction")
    expected = np.sqrt(factor * variance_of_mean(weights) + tau2 + np.array([0, 3]))
    close(found.upper - found.fit, quantile.ppf(0.975) * expected)

    with refused("no column 'w'"):
        m.predict_interval(NEW, "prediction")


@pytest.mark.parametrize(
    "v, message",
    [(0, "infinite on new row 1.*kind='confidence'"), (-1, "negative on row 1")],
)
def test_a_variance_that_is_not_positive_names_its_row(v, message):
    m = hr.fit("y ~ x", D, weights="1/w", scale=30)
    with refused(message):
        m.predict_interval(NEW.assign(w=[1, v]), "prediction")
    with refused("0 on new row 1"):
        m.predict_interval(NEW, "prediction", weights=[1, 0])
