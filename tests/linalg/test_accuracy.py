"""Offsets, near-collinearity and extreme sizes cost no more digits than they must."""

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
    warned,
)

import hetreg as hr
from hetreg.linalg import r_factor as factoring
from hetreg.linalg.blocks import RowBlocks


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
    close(np.abs(factoring._by_cholesky(columns).r), by_qr, atol=1e-11)
    first, rest = (
        factoring.r_factor_of(RowBlocks.of([v[s] for v in values], True)) for s in np.s_[:2, 2:]
    )
    close(np.abs((first + rest).r_at_shift(columns.shift)), by_qr, atol=1e-11)


def test_a_high_polynomial_keeps_every_column(d):
    d["u"] = -3 - d.x / 10
    raw, orthogonal = (hr.fit(f"y ~ poly(u, 10, raw={r})", d, vcov="HC3") for r in ("T", "F"))
    close(abs(raw.tvalues.iloc[-1]), abs(orthogonal.tvalues.iloc[-1]), 1e-5)
    close([raw.fvalue, raw.ssr], [orthogonal.fvalue, orthogonal.ssr], 1e-5)


def test_losing_most_digits_warns(d):
    with warned("near.*digits"):
        hr.fit("y ~ z + near", d.assign(near=d.z + 3e-12 * np.cos(d.t)))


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
