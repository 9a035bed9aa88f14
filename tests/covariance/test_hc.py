"""HC covariances on rows of leverage 1. test_against_r.py has their values."""

import numpy as np
import pytest
from helpers import (
    COVARIANCES,
    F,
    close,
    refused,
    same,
    sample,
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


def test_a_kind_means_the_same_as_a_name_or_as_a_value(d):
    same(hr.fit(F, d, vcov=hr.HC("HC4")), hr.fit(F, d, vcov="HC4"))


def test_hc5_says_so_when_its_power_of_the_leverage_overflows():
    d = sample(2000)
    d.loc[0, "x"] = 1e5
    with refused("HC5 overflows on a row of very high leverage"):
        hr.fit("y ~ x", d, vcov="HC5")


def test_a_term_whose_rows_are_all_outliers_has_no_sandwich_error(d):
    d.loc[[0, 1], "y"] += [1000, -1000]
    with warned("The loss is flat in pair"):
        m = hr.fit("y ~ x + pair", d.assign(pair=1.0 * (d.t < 2)), loss="huber", vcov="HC0")
    assert m.bse.isna().tolist() == [False, False, True]
