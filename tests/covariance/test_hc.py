"""HC covariances on rows of leverage 1. test_against_r.py has their values."""

import numpy as np
import pytest
from helpers import (
    COVARIANCES,
    F,
    close,
    warned,
)

import hetreg as hr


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
