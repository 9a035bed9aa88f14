import math

import numpy as np
import pytest
from helpers import COVARIANCES, close, refused
from scipy.special import expit

import hetreg as hr
from hetreg.inference.coefficients import Estimates
from hetreg.margins.transform import Transform


def percent(x):
    return 100 * (np.exp(x) - 1)


def transformed(function, estimate, std_error, low, high):
    row = np.array([estimate, std_error, 1, 0.5, low, high, 9], dtype=float)
    return Transform(function).of_estimates(Estimates(*row[:, None]))


@pytest.mark.parametrize(
    ("function", "derivative", "x"),
    [
        (math.exp, np.exp, 600),
        (np.exp, np.exp, 1e-17),
        (np.log, np.reciprocal, 1e-60),
        (np.square, lambda x: 2 * x, 1e12),
        (percent, lambda x: 100 * np.exp(x), 1e-9),
        (expit, lambda x: expit(x) * expit(-x), 12),
        (lambda x: np.exp(1e8 * x), lambda x: 1e8 * np.exp(1e8 * x), 1e-8),
    ],
)
def test_the_delta_method_at_any_scale(function, derivative, x):
    found = transformed(function, x, x / 50, 0.96 * x, 1.04 * x)
    close(found.std_error, derivative(x) * x / 50, 1e-7)


def test_gaps_and_open_ends_pass_through():
    assert np.isnan(transformed(np.exp, *[np.nan] * 4).estimate)
    close(transformed(math.exp, 0, 1, -np.inf, np.inf)[4:6], [[0], [np.inf]])
    close(transformed(lambda x: x + np.sin(x) / 2, 0, 1, -1, np.inf).conf_high, np.inf)

    no_error = transformed(np.exp, 0, np.nan, np.nan, np.nan)
    assert no_error.estimate == 1 and np.isnan([no_error.std_error, no_error.conf_low]).all()
    assert transformed(np.sqrt, 0, 0, 0, 0).std_error == 0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        ("exp", "increasing function"),
        (np.negative, "decreases"),
        (np.square, "decreases"),
        (lambda x: -1 / x, "decreases"),
        (np.sqrt, "gives nan"),
        (math.sqrt, "fails at"),
        (lambda x: 1, "no positive slope"),
        (lambda x: np.exp(1000 * x), "infinite"),
        (lambda x: [x, x], "gives"),
    ],
)
def test_functions_that_are_refused(function, message):
    with refused(message):
        transformed(function, 2, 1, -0.001, 4)


@pytest.mark.parametrize("options", [{"adjust": "tukey"}, {"vcov": COVARIANCES["wild"]}])
def test_the_interval_is_transformed_last_and_the_test_stays(d, options):
    m = hr.fit("log(y) ~ g + x", d)
    plain = hr.marginal_contrasts(m, "g", **options).tidy()
    table = hr.marginal_contrasts(m, "g", transform=np.exp, **options)

    moved, kept = ["estimate", "conf_low", "conf_high"], ["contrast", "statistic", "p_value", "df"]
    close(table.tidy()[moved], np.exp(plain[moved]))
    assert table.tidy()[kept].equals(plain[kept])
    assert "b / a" in str(table)


@pytest.mark.parametrize(
    ("response", "function", "of_means", "of_contrasts"),
    [
        ("log(y)", math.exp, "Geometric means of y\n", "Ratios of geometric means of y by"),
        ("log10(y / w)", lambda x: 10**x, "Geometric means of y / w", "Ratios"),
        ("log(y)", percent, "Transformed", "Percentage differences in y"),
        ("log1p(y)", np.expm1, "Back-transformed means of y", "Transformed"),
        ("log10(y)", np.exp, "Transformed", "Transformed"),
        ("w", np.exp, "Transformed", "Transformed"),
    ],
)
def test_the_title_says_what_they_are(d, response, function, of_means, of_contrasts):
    m = hr.fit(f"{response} ~ g + offset(z / 9)", d)
    assert str(hr.marginal_means(m, "g", transform=function)).startswith(of_means)
    assert str(hr.marginal_contrasts(m, "g", transform=function)).startswith(of_contrasts)


def test_an_average_of_logs_is_not_a_ratio(d):
    m = hr.fit("log(y) ~ g", d)
    table = hr.marginal_contrasts(m, "g", against={"mid": [0.5, 0.5, 0]}, transform=np.exp)
    assert "ratio" not in str(table).lower()
