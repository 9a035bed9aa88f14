"""Prediction intervals."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, F, arrays, close, refused, warned
from scipy import stats

import hetreg as hr


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_prediction_interval_has_the_rows_own_variance(d, estimator):
    arguments = ESTIMATORS[estimator]
    m = hr.fit(F, d, vcov="HC3", **arguments)
    new_weights = 1 / d.x if estimator == "diagonal" else None
    modelled = {"weights", "variance", "omega"} & set(arguments)
    with contextlib.nullcontext() if modelled else warned("assumes equal variances"):
        band = m.predict_interval(d, "prediction", alpha=0.2, weights=new_weights)

    weights = m.weights
    if "loss" in arguments:  # robustness weights are not precisions
        weights = d.w if "weights" in arguments else 1
    x, _ = arrays(d)
    variance = np.einsum("ij,jk,ik->i", x, m.cov_params(), x) + m.scale / weights
    close(band.upper, m.fittedvalues + stats.t.ppf(0.9, 157) * np.sqrt(variance))


def test_new_rows_need_weights_unless_they_can_be_computed(d):
    new = d.head(3).assign(w=[1, np.nan, 2], z=[0, 0, np.nan])
    band = hr.fit(F, d, weights="w").predict_interval(new, "prediction")
    assert band.notna().sum(axis=1).tolist() == [4, 1, 0]
    m = hr.fit(F, d, weights=d.w)
    pd.testing.assert_frame_equal(m.predict_interval(new, "prediction", weights=new.w), band)
    with refused("Pass weights="):
        m.predict_interval(new, "prediction")
    with refused("no effect"):
        m.predict_interval(new, weights=1)


def test_the_noise_has_its_own_df_whatever_the_covariance(d):
    m = hr.fit(F, d, weights="w", vcov=hr.Cluster("g"))
    new = d.head()
    band, mean = (m.predict_interval(new, kind) for kind in ("prediction", "confidence"))
    noise = stats.t.ppf(0.975, 157) * np.sqrt(m.scale / new.w)
    close(band.upper - band.fit, np.hypot(stats.t.ppf(0.975, 2) * mean.std_error, noise))


def test_with_no_new_rows_the_predictions_are_the_fitted_values(d):
    x, y = arrays(d)
    close(hr.fit(F, d).predict(), x @ np.linalg.lstsq(x, y, rcond=None)[0])


def test_a_prediction_that_overflows_is_refused(d):
    with refused("The prediction overflows on new row"):
        hr.fit("I(y * 1e100) ~ x", d).predict({"x": [1.0, 1e250]})


def test_an_interval_is_nan_where_every_row_lacks_an_input(d):
    m = hr.fit("y ~ x", d, weights="w")
    assert m.predict_interval({"x": [np.nan]}).isna().all(axis=None)

    no_weight = m.predict_interval({"x": [2.0], "w": [np.nan]}, kind="prediction")
    assert no_weight.isna().iloc[0].tolist() == [False, True, True, True]


def test_one_number_is_the_weight_of_every_new_row(d):
    m = hr.fit(F, d, weights="w")
    of_mean = m.predict_interval(d[:3]).std_error
    of_response = m.predict_interval(d[:3], kind="prediction", weights=4).std_error
    close(of_response**2, of_mean**2 + m.scale / 4)
