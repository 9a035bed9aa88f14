"""OLS and WLS against dense formulas, and what must change no estimate."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COVARIANCES,
    ESTIMATORS,
    F,
    arrays,
    close,
    refused,
    same,
    sample,
)

import hetreg as hr
from hetreg.estimators.solving import least_squares, whiten_by_weights
from hetreg.fit_parts import unpack_fit


@pytest.mark.parametrize("n", [12, 25_000], ids=["one block", "many blocks"])
def test_against_the_textbook(n):
    d = sample(n)
    x, y = (a * np.sqrt(d["w"].to_numpy()).reshape(-1, *[1] * (a.ndim - 1)) for a in arrays(d))
    solver = np.linalg.pinv(x)
    e, h = y - x @ (solver @ y), np.einsum("ij,ji->i", x, solver)
    m = hr.fit(F, d, weights="w")
    close(m.params, solver @ y)
    close(m.cov_params(), e @ e / (n - 3) * solver @ solver.T)
    close(m.cov_params("HC3"), (solver * (e / (1 - h)) ** 2) @ solver.T)
    close(m.residuals("whitened"), e, atol=1e-10)
    close(m.sigma2("standardized"), np.mean(e**2 / (1 - h)))
    close(m.rsquared_loo, 1 - np.sum((e / (1 - h)) ** 2) / hr.fit("y ~ 1", d, weights="w").ssr)


@pytest.mark.parametrize("unit", [1e-60, 1e-7, 1e9, 1e60])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_units_change_nothing(d, estimator, unit):
    rescaled = d.assign(y=d.y * unit, z=d.z / unit, w=d.w / unit, x=d.x * 1000)
    a, b = (hr.fit(F, rows, vcov="HC3", **ESTIMATORS[estimator]) for rows in (d, rescaled))
    close([*b.tvalues, b.fvalue, b.rsquared], [*a.tvalues, a.fvalue, a.rsquared], 1e-5)


@pytest.mark.parametrize("vcov", [v for v in COVARIANCES if v != "spectral"])
def test_wls_is_ols_on_transformed_data(d, vcov):
    root = np.sqrt(d.w)
    scaled = d.assign(y=d.y * root, one=root, x=d.x * root, z=d.z * root)
    wls = hr.fit(F, d, weights="w", vcov=COVARIANCES[vcov])
    same(wls, hr.fit("y ~ 0 + one + x + z", scaled, vcov=COVARIANCES[vcov]))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_perfect_fit_warns(d, estimator):
    with pytest.warns(hr.HetregWarning) as caught:
        m = hr.fit(F, d.assign(y=1 + 2 * d.x - d.z), **ESTIMATORS[estimator])
    assert any("perfect" in str(warning.message) for warning in caught)
    close(m.params, [1, 2, -1])
    assert "perfect" in str(m.summary())


def test_the_solver_itself_refuses_a_correlation_with_absorbed_effects(d):
    absorbed, _ = unpack_fit(hr.fit("y ~ x | firm", d))
    correlated, _ = unpack_fit(hr.fit("y ~ x", d, correlation=hr.AR1(0.5)))
    whitener = partial(whiten_by_weights, decorrelation=correlated.decorrelation)

    # Each is fine without the other.
    close(least_squares(absorbed.source).ls.params, absorbed.ls.params)
    close(least_squares(correlated.source, whitener).ls.params, correlated.ls.params)

    with refused("Absorbed effects do not combine with correlated errors"):
        least_squares(absorbed.source, whitener)


def test_a_label_that_is_not_text_names_no_coefficient(d):
    with refused("7"):
        hr.fit(F, d).wald_test(pd.DataFrame([[1.0, 0.0]], columns=["x", 7]))
