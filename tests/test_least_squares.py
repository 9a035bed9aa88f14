"""OLS and WLS against dense formulas, their invariances, and hard numerics."""

from fractions import Fraction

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
    textbook,
    warned,
)

import hetreg as hr
from hetreg.linalg import triangle as factoring
from hetreg.linalg.blocks import RowBlocks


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


def test_leave_one_out_residuals_are_what_they_say(d):
    m = hr.fit(F, d, weights="w")
    for row in (0, 17):
        without = hr.fit(F, d.drop(row), weights="w").predict(d.loc[[row]])
        close(m.residuals("loo")[row], d.loc[row, "y"] - without[row])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "estimator", [e for e in ESTIMATORS if e not in ("exchangeable", "spatial")]
)
def test_row_order_changes_nothing(d, estimator, seed):
    shuffled = d.sample(frac=1, random_state=seed)
    a, b = (hr.fit(F, rows, vcov="HC3", **ESTIMATORS[estimator]) for rows in (d, shuffled))
    same(a, b, rtol=1e-6)
    close(b.resid.sort_index(), a.resid, atol=1e-5)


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


@pytest.mark.parametrize("vcov", [v for v in COVARIANCES if v != "spectral"])
def test_an_offset_in_a_regressor_changes_no_slope(d, vcov):
    near, far = (hr.fit(F, d.assign(x=d.x + at), vcov=COVARIANCES[vcov]) for at in (0, 1.7e12))
    close(far.tidy().iloc[1:, 1:3], near.tidy().iloc[1:, 1:3])


@pytest.mark.parametrize("estimator", ["fgls", "ar1", "huber"])
def test_an_offset_does_not_stall_an_iteration(d, estimator):
    arguments = ESTIMATORS[estimator] | ({"method": "ml"} if estimator == "fgls" else {})
    near, far = (hr.fit(F, d.assign(x=d.x + at), **arguments) for at in (0, 1.7e9))
    assert far.converged
    close(far.tvalues[1:], near.tvalues[1:], 1e-6)


def exact_solution(x, y):
    """The normal equations in rational arithmetic."""
    z = np.vectorize(Fraction, otypes=[object])(np.column_stack([x, y]))
    rows = (z.T @ z)[:-1]
    for at in range(len(rows)):
        rows[at] /= rows[at, at]
        for other in set(range(len(rows))) - {at}:
            rows[other] -= rows[other, at] * rows[at]
    return rows[:, -1].astype(float)


@pytest.mark.parametrize("noise", [1, 1e-7])
@pytest.mark.parametrize("gap", [1, 0.4, 0.15, 0.05, 2e-3, 1e-3, 1e-6, 1e-9])
def test_accuracy_is_that_of_householder_on_either_route(gap, noise):
    ours, theirs = [], []
    for seed in range(6):
        a, b, e = np.random.default_rng(seed).normal(size=(3, 60))
        d = pd.DataFrame({"x": a + 3, "z": a + gap * b})
        d["y"] = 1 + d.x - 2 * d.z + noise * e
        x, y = arrays(d)
        exact, (q, r) = exact_solution(x, y), np.linalg.qr(x)
        ours.append(np.abs(hr.fit(F, d).params / exact - 1).max())
        theirs.append(np.abs(np.linalg.solve(r, q.T @ y) / exact - 1).max())
    assert np.median(ours) <= 4 * np.median(theirs)


def test_both_routes_give_one_factor_and_factors_add(d):
    values = [*arrays(d)[0].T, d.y.to_numpy()]
    columns = RowBlocks.of(values, True)
    by_qr = np.abs(factoring._by_householder(columns))
    close(np.abs(factoring._by_cholesky(columns)), by_qr, atol=1e-11)
    first, rest = (
        factoring.triangle(RowBlocks.of([v[s] for v in values], True)) for s in np.s_[:2, 2:]
    )
    close(np.abs((first + rest).about(columns.shift)), by_qr, atol=1e-11)


def test_a_high_polynomial_keeps_every_column(d):
    d["u"] = -3 - d.x / 10
    raw, orthogonal = (hr.fit(f"y ~ poly(u, 10, raw={r})", d, vcov="HC3") for r in ("T", "F"))
    close(abs(raw.tvalues.iloc[-1]), abs(orthogonal.tvalues.iloc[-1]), 1e-5)
    close([raw.fvalue, raw.ssr], [orthogonal.fvalue, orthogonal.ssr], 1e-5)


@pytest.mark.parametrize(
    "column",
    [
        "x + 0.1 * z",
        "0 * x",
        "0 * x + 7",
        "(x + 1e9) - 3 * z",
        "1e-30 * z",
        "(z > 0) * (0.1 + 0.2) + (z <= 0) * 0.3",
    ],
)
@pytest.mark.parametrize("estimator", ["ols", "fgls", "ar1", "huber"])
def test_a_collinear_column_is_dropped_by_name(d, estimator, column):
    d["extra"] = d.eval(column)
    with warned("collinear.*extra"):
        m = hr.fit("y ~ x + z + extra + t", d, vcov="HC3", **ESTIMATORS[estimator])
    clean = hr.fit("y ~ x + z + t", d, vcov="HC3", **ESTIMATORS[estimator])
    close(m.tidy().drop(3).iloc[:, 1:], clean.tidy().iloc[:, 1:], 1e-6)
    assert m.tidy().iloc[3, 1:].isna().all()
    assert "Dropped as collinear: extra" in str(m.summary())
    with refused("extra.*collinear"):
        m.wald_test("extra = 0")


def test_predicting_where_collinearity_breaks_warns(d):
    with warned("collinear"):
        m = hr.fit("y ~ x + twice", d.assign(twice=2 * d.x))
    close(m.predict({"x": [3], "twice": [6]}), hr.fit("y ~ x", d).predict({"x": [3]}))
    with warned("row 1 break"):
        m.predict({"x": [3, 3], "twice": [6, 7]})


def test_losing_most_digits_warns(d):
    with warned("near.*digits"):
        hr.fit("y ~ z + near", d.assign(near=d.z + 3e-12 * np.cos(d.t)))


@pytest.mark.parametrize(
    "vcov", ["HC2", "HC3", "HC4", COVARIANCES["satterthwaite"], hr.WildBootstrap(seed=1)]
)
def test_leverage_one_gives_nan_only_where_it_must(d, vcov):
    d.index = "r" + d.t.astype(str)
    with warned("row r5.*lone"):
        m = hr.fit("y ~ x + z + lone", d.assign(lone=d.t == 5), vcov=vcov)
    assert m.bse.isna().tolist() == [False, False, False, True]
    assert np.isnan(m.fvalue) and np.isfinite(m.wald_test("x = 0").p_value)
    if vcov in ("HC2", "HC3", COVARIANCES["satterthwaite"]):
        close(m.tidy().std_error[:3], hr.fit(F, d.drop("r5"), vcov=vcov).bse)


@pytest.mark.parametrize("vcov", ["HC0", "HC1", hr.HAC(2)])
def test_leverage_one_warns_under_uncorrected_sandwiches(d, vcov):
    with warned("row 5.*too small for lone"):
        hr.fit("y ~ x + lone", d.assign(lone=d.t == 5), vcov=vcov)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_a_perfect_fit_warns(d, estimator):
    with pytest.warns(hr.HetregWarning) as caught:
        m = hr.fit(F, d.assign(y=1 + 2 * d.x - d.z), **ESTIMATORS[estimator])
    assert any("perfect" in str(warning.message) for warning in caught)
    close(m.params, [1, 2, -1])
    assert "perfect" in str(m.summary())


def test_one_huge_weight_pins_the_fit_to_its_row(d):
    d.loc[9, "w"] = 1e24
    pinned = hr.fit(
        "y ~ 0 + x + z", (d[["y", "x", "z"]] - d.loc[9, ["y", "x", "z"]].astype(float)), weights=d.w
    )
    close(hr.fit(F, d, weights="w").params[1:], pinned.params)


def test_sizes_whose_squares_overflow(d):
    for unit in (1e200, 1e-200):
        with refused("'y'.*Rescale"):
            hr.fit(F, d.assign(y=d.y * unit))
        with warned("variance of z does not fit"):
            m = hr.fit(F, d.assign(z=d.z * unit), vcov="HC3", weights=d.w * unit)
        close(m.tvalues, hr.fit(F, d, vcov="HC3", weights="w").tvalues)


def test_a_large_offset_in_a_variance_covariate(d):
    far = d.assign(x=d.x + 1.7e9)
    fits = [hr.fit(F, rows, variance="~ x", correlation=hr.AR1()) for rows in (d, far)]
    close(*(m.tvalues[1:] for m in fits), 1e-6)
    with refused("x is so far from 0"):
        hr.fit(F, far, variance=hr.RandomCoefficients())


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
        ({"a": 1}, "real numbers"),
    ],
)
def test_a_bad_matrix_is_refused(d, matrix, match):
    with refused(match):
        hr.fit(F, d, vcov=matrix)
