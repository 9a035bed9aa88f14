"""M-estimation."""

import numpy as np
import pytest
from helpers import F, arrays, close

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
