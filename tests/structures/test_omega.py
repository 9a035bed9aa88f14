"""A known Ω."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    F,
    equals_dense_gls,
    refused,
    same,
    sample,
)
from scipy import sparse

import hetreg as hr


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, sparse.coo_array, pd.DataFrame])
@pytest.mark.parametrize("pattern", ["banded", "interleaved blocks", "diagonal"])
def test_a_known_omega_in_any_form(d, pattern, form):
    apart, firm = np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()), d.firm.to_numpy()
    extra = {"banded": 0.4 * (apart == 1), "interleaved blocks": 0.5 * (firm[:, None] == firm)}
    omega = (np.eye(len(d)) + extra.get(pattern, 0)) * np.sqrt(np.outer(d.x, d.x))
    d.loc[[4, 50], "y"] = np.nan
    kept = np.flatnonzero(d.y.notna())
    m = hr.fit(F, d, omega=form(omega))
    equals_dense_gls(m, d.dropna(), omega[np.ix_(kept, kept)], np.arange(len(kept)))


def test_a_sparse_omega_stays_sparse():
    d = sample(60_000)
    omega = sparse.kron(0.3 + 0.7 * np.eye(3), sparse.identity(20_000))
    same(hr.fit(F, d, omega=omega), hr.fit(F, d, correlation=hr.Exchangeable("t % 20000", 0.3)))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize(
    ("omega", "match"),
    [
        (np.eye(159), "shape"),
        (np.eye(160) + np.eye(160, k=1) / 2, "symmetric"),
        (np.ones((160, 160)), "positive definite"),
        (np.diag(np.arange(160.0)), "positive definite.*row 0"),
        (np.eye(160) * np.nan, "missing"),
    ],
)
def test_a_bad_omega(d, omega, match, form):
    with refused(f"omega.*{match}"):
        hr.fit(F, d, omega=form(omega))


def test_a_labelled_omega_is_never_taken_by_position(d):
    names, matrix = "s" + d.t.astype(str), 0.7 ** abs(d.t.values[:, None] - d.t.values)
    omega, rows = pd.DataFrame(matrix, names, names), d.set_axis(names).sample(150, random_state=0)
    expected = hr.fit(F, rows, correlation=hr.AR1(0.7, "t"))
    for given in (
        omega,
        omega.iloc[::-1],
        omega.reset_index(drop=True),
        omega.set_axis(d.index, axis=1),
    ):
        same(hr.fit(F, rows, omega=given), expected)
    from_csv = pd.DataFrame(matrix, d.t + 1, (d.t + 1).astype(str))
    same(hr.fit(F, rows.set_axis(rows.t + 1), omega=from_csv), expected)
    with refused("none for row s 77.*Did you mean 's77'"):
        hr.fit(F, d.set_axis(names).rename(index={"s77": "s 77"}), omega=omega)
    with refused("none for rows 0, 1"):
        hr.fit(F, d, omega=omega)
    same(hr.fit(F, d.set_axis(names), omega=pd.DataFrame(matrix)), hr.fit(F, d, omega=matrix))


def test_omega_may_be_a_list_of_rows_or_of_variances(d):
    matrix = 0.7 ** abs(d.t.values[:, None] - d.t.values)
    same(hr.fit(F, d, omega=matrix.tolist()), hr.fit(F, d, correlation=hr.AR1(0.7, "t")))
    same(hr.fit(F, d, omega=d.x.tolist()), hr.fit(F, d, weights=1 / d.x))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_single_precision_excuses_more_asymmetry_than_double(d, form):
    omega = np.eye(160) + 0.3 * np.eye(160, k=-1) + (0.3 + 1e-6) * np.eye(160, k=1)
    expected = hr.fit(F, d, omega=(omega + omega.T) / 2)
    same(hr.fit(F, d, omega=form(omega.astype(np.float32))), expected, rtol=1e-4)
    with refused("not symmetric"):
        hr.fit(F, d, omega=form(omega))


def test_a_sparse_omega_with_too_wide_a_band_is_refused():
    n = 16_000
    ring = sparse.diags([0.2, 0.2, 1, 0.2, 0.2], [1 - n, -1, 0, 1, n - 1], shape=(n, n))
    with refused("band is 16,000 rows wide"):
        hr.fit(F, sample(n), omega=ring)
