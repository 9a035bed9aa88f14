"""A covariance that the user computed."""

import numpy as np
import pytest
from helpers import (
    F,
    arrays,
    close,
    refused,
    same,
    textbook,
)

import hetreg as hr


def test_a_matrix_or_a_callable_as_the_covariance(d):
    m = hr.fit(F, d)
    _, e, solver, _ = textbook(*arrays(d))
    hc0 = m.with_vcov("hc0")
    same(m.with_vcov((solver * e**2) @ solver.T), hc0)
    same(hr.fit(F, d, vcov=lambda fit: fit.cov_params("HC0")), hc0)
    same(m.with_vcov(hc0.cov_params().iloc[::-1, ::-1]), hc0)
    close(m.with_vcov(hc0.cov_params()).fvalue, hc0.fvalue)


@pytest.mark.parametrize(
    ("matrix", "match"),
    [
        (np.eye(2), "3 x 3"),
        (-np.eye(3), "negative"),
        (np.triu(np.ones((3, 3))), "symmetric"),
        (2 - np.eye(3), "semidefinite"),
        (np.full((3, 3), np.nan), "missing"),
        (hr.Cluster, "Call it"),
        ({"CRV1": "g"}, r"Cluster\('g'\)"),
        (["firm", "g"], r"Cluster\(\["),
        (object(), "real numbers"),
    ],
)
def test_a_bad_matrix_is_refused(d, matrix, match):
    with refused(match):
        hr.fit(F, d, vcov=matrix)


def test_a_labelled_matrix_must_have_the_fits_terms(d):
    m = hr.fit(F, d)
    with refused("labels of vcov must be the fit's terms"):
        m.with_vcov(hr.fit("y ~ x + w", d).cov_params())
