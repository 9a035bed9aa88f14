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
