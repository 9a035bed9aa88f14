"""The plain meats against their formulas."""

import numpy as np
from numpy.testing import assert_allclose

from hetreg.covariance.meat import cluster_meat, hc_meat


def test_hc_meat_is_its_formula_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    q = rng.normal(size=(3, 40))
    resid = rng.normal(size=(5, 40))
    omega = rng.uniform(1, 2, size=(5, 40))
    expected = np.einsum("ri,ai,bi->rab", omega * resid**2, q, q)

    assert_allclose(hc_meat(q, resid, np.sqrt(omega)), expected)
    assert_allclose(hc_meat(q, resid[0], np.sqrt(omega[0])), expected[0])
    assert_allclose(hc_meat(q, resid[0], np.sqrt(omega[0]), out=q), expected[0])


def test_cluster_meat_is_its_formula_alone_and_in_a_batch():
    rng = np.random.default_rng(0)
    q = rng.normal(size=(3, 40))
    resid = rng.normal(size=(5, 40))
    codes = np.arange(40) % 7
    omega = rng.uniform(1, 2, size=(5, 7))
    scores = np.einsum("ai,ri,ig->rag", q, resid, np.eye(7)[codes])
    expected = np.einsum("rg,rag,rbg->rab", omega, scores, scores)

    assert_allclose(cluster_meat(q, resid, codes, np.sqrt(omega)), expected)
    assert_allclose(cluster_meat(q, resid[0], codes, np.sqrt(omega[0])), expected[0])
    assert_allclose(cluster_meat(q, resid[0], codes), scores[0] @ scores[0].T)
