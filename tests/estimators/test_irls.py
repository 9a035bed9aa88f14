"""M-estimation."""

import numpy as np
import pytest
from helpers import F, arrays, close, warned

import hetreg as hr


@pytest.mark.parametrize("loss", [hr.Huber(), hr.Bisquare()])
def test_irls_solves_its_equations_and_has_the_sandwich(d, loss):
    d.loc[:7, "y"] += 1e9
    m = hr.fit(F, d, loss=loss, tol=1e-12)
    x, _ = arrays(d)
    scale = np.median(m.resid.abs()) / 0.6745
    u = m.resid.to_numpy() / scale

    def psi(u):
        return (
            np.clip(u, -1.345, 1.345)
            if loss == hr.Huber()
            else u * np.maximum(1 - (u / 4.685) ** 2, 0) ** 2
        )

    close(x.T @ psi(u), 0, atol=1e-6)
    bread = np.linalg.inv((x.T * (psi(u + 1e-6) - psi(u - 1e-6)) / 2e-6) @ x) * scale
    close(m.cov_params("HC0"), bread @ (x.T * psi(u) ** 2) @ x @ bread, 1e-6)
    assert abs(m.params["x"] - 0.5) < 3 * m.bse["x"] and np.isnan(m.llf)


@pytest.mark.parametrize("level", [0, 1, 1e9])
@pytest.mark.parametrize("every", [20, 5])
@pytest.mark.parametrize("loss", ["huber", "bisquare"])
def test_most_rows_exactly_on_a_plane(d, loss, every, level):
    d["y"] = level + 2 * d.x - d.firm + 30 * (d.t % every == 1) * (1 + d.w)
    with warned("scale is 0"), warned("perfect"):
        m = hr.fit("y ~ x + firm", d, loss=loss, weights="w")
    close(m.params, [level, 2, -1], rtol=1e-12, atol=1e-6)
    assert m.converged and (m.weights == 0).equals(d.t % every == 1)
    assert "scale is 0" in str(m.summary())


def test_a_response_that_is_mostly_zero(d):
    d["y"] = d.y * (d.t % 10 >= 9)
    with warned("scale is 0"), warned("perfect"):
        close(hr.fit("y ~ g", d, loss="huber").params, 0, atol=1e-12)


def test_a_level_with_no_row_on_the_plane(d):
    d["y"] = d.y * (d.t < 10)
    with warned("scale is 0"):
        m = hr.fit("y ~ I(t < 10)", d, loss="huber")
    assert abs(m.params.iloc[0]) < 1e-9 and d.y[:10].min() < m.params.iloc[1] < d.y.max()
