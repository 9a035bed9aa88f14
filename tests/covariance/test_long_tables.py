"""Tables of several blocks, where the covariances take their quick routes, against dense sums."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, sample, warned

import hetreg as hr
from hetreg.fit_parts import unpack_fit

N = 40_000


def scores_of(d):
    """Each row's share of the error in the coefficients, under the weights w."""
    x, y = (values.T * np.sqrt(d.w.to_numpy()) for values in arrays(d))
    q, r = np.linalg.qr(x.T)
    return np.linalg.solve(r, q.T * (y - q @ (q.T @ y))).T


def clustered(scores, *ways):
    sums = pd.DataFrame(scores).groupby([np.asarray(way) for way in ways]).sum().to_numpy()
    return sums.T @ sums


def same_matrix(found, expected):
    """Each entry on the scale of its two standard errors, since a covariance may be near 0."""
    errors = np.sqrt(expected.diagonal())
    close((found - expected) / np.outer(errors, errors), 0, atol=1e-10)


@pytest.fixture(scope="module", params=[True, False], ids=["tame", "nearly collinear"])
def long(request):
    d = sample(N)
    d = d if request.param else d.assign(z=d.x + d.z / 100)
    m = hr.fit(F, d, weights="w")
    assert unpack_fit(m)[0].ls.is_well_conditioned == request.param
    return d, m, scores_of(d)


def test_hc0_and_the_leave_one_out_fit(long):
    d, m, scores = long
    same_matrix(m.cov_params("HC0"), scores.T @ scores)
    alone, on_the_way = (hr.fit(F, d, weights="w", vcov=kind) for kind in ("HC1", "HC3"))
    close(alone.rsquared_loo, on_the_way.rsquared_loo, 1e-12)


@pytest.mark.parametrize("by", ["t % 50", "t // 700", "t * 7919 % 15013"])
def test_one_way(long, by):
    d, m, scores = long
    same_matrix(m.cov_params(hr.Cluster(by, "CR0")), clustered(scores, d.eval(by)))


@pytest.mark.parametrize("other", ["t // 3", "t // 60", "t // 3000"], ids=["none", "some", "all"])
def test_two_ways_by_the_rows_that_share_a_cell(long, other):
    d, m, scores = long
    ways = d.eval("t % 53"), d.eval(other)
    expected = sum(clustered(scores, way) for way in ways) - clustered(scores, *ways)
    same_matrix(m.cov_params(hr.Cluster(["t % 53", other], "CR0")), expected)


@pytest.mark.parametrize("lags", [2, 6, 20])
@pytest.mark.parametrize("gaps", [False, True])
def test_bartlett_by_windows(long, lags, gaps):
    d, m, scores = long
    time = "t + t // 5 + t // 1000 * 30" if gaps else "t"
    grid = np.zeros((d.eval(time).max() + 1, 3))
    grid[d.eval(time)] = scores
    lagged = sum((1 - j / (lags + 1)) * grid[j:].T @ grid[:-j] for j in range(1, lags + 1))
    same_matrix(m.cov_params(hr.HAC(lags, time=time)), grid.T @ grid + lagged + lagged.T)


def test_a_row_of_leverage_one_in_a_late_block():
    d = sample(N).assign(lone=lambda d: d.t == N - 7)
    with warned(f"Leverage is 1 on row {N - 7}.*HC1 standard error is too small for lone"):
        hr.fit(F + " + lone", d, vcov="HC1")


def test_more_terms_than_clusters_with_and_without_one_that_a_cluster_holds():
    d = sample(N).assign(firm=lambda d: d.t % 3, own=lambda d: d.z * (d.firm == 1))
    hr.fit(F + " + w", d, vcov=hr.Cluster("firm"))  # a warning would fail the test
    with warned("own"):
        hr.fit(F + " + own", d, vcov=hr.Cluster("firm"))
