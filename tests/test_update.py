"""subset=, and fitting again with changes."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import ESTIMATORS, F, close, refused, same, warned

import hetreg as hr


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_subset_is_a_fit_of_those_rows(d, name):
    m = hr.fit(F, d, subset="x > 5", **ESTIMATORS[name])
    same(m, hr.fit(F, d[d.x > 5], **ESTIMATORS[name]))
    assert m.glance().n_dropped.item() == 0 and "in the subset x > 5" in str(m.coeftest())
    same(m.update(subset=None), hr.fit(F, d, **ESTIMATORS[name]))


def test_rows_outside_the_subset_keep_their_place(d):
    keep, gone = (d.t % 5 > 0), d.assign(y=d.y.where(d.t % 5 > 0))
    arguments = {"formula": "y ~ lag(x)", "weights": d.w.to_numpy(), "correlation": hr.AR1()}
    for subset in (keep, keep[::-1], keep.to_numpy(), keep.tolist(), keep.astype("boolean")):
        same(hr.fit(data=d, subset=subset, **arguments), hr.fit(data=gone, **arguments))


def test_only_rows_of_the_subset_can_be_missing_or_invalid(d):
    d.loc[:9, "z"], d.loc[3, "x"], d.loc[[20, 21], "w"] = np.nan, -1, np.nan
    assert hr.fit("y ~ log(x) + z", d, subset="t > 9", missing="raise").nobs == 150
    for subset, counts in {
        "t > 7": [150, 2],
        "w != 1 & t > 9": [148, 2],
        "w.notna() & t > 9": [148, 0],
        "w.isna() | t > 99": [62, 0],
    }.items():
        assert hr.fit(F, d, subset=subset).glance()[["nobs", "n_dropped"]].values.tolist() == [
            counts
        ]


@pytest.mark.parametrize(
    ("subset", "match"),
    [
        ("t", "true or false"),
        (np.arange(160), "true or false"),
        ([True] * 9, "9 values"),
        (pd.Series([True] * 9), "no label"),
        ("t < 0", "160 are outside the subset"),
    ],
)
def test_bad_subsets(d, subset, match):
    with refused(match):
        hr.fit(F, d, subset=subset)


def test_subset_and_update_on_dask(d):
    lazy = dd.from_pandas(d, npartitions=3)
    m = hr.fit("y ~ x", lazy, weights=1 / lazy.x, subset="t > 60", vcov="HC3").update(". ~ . + g")
    same(m, hr.fit("y ~ x + g", d[d.t > 60], weights="1/x", vcov="HC3"))
    assert len(m.resid.compute()) == m.nobs and hr.term_tests(m).tidy().df.tolist() == [1, 2]
    with refused("learns from the data"):
        m.update(subset="x > mean(x)")
    with refused("Dask"):
        hr.marginal_means(m, "g")


@pytest.mark.parametrize(
    ("old", "change", "new"),
    [
        ("y ~ x + z", ". ~ . + g", "y ~ x + z + g"),
        ("y ~ x * z", "~ . - z:x", "y ~ x + z"),
        ("y ~ x + z", "log(.) ~ .^2", "log(y) ~ x + z + x:z"),
        ("y + 1 ~ x", "2 * . ~ z", "2 * (y + 1) ~ z"),
        ("y ~ 0 + x + offset(w)", ".~.*z", "y ~ 0 + offset(w) + x + z + x:z"),
        ("y ~ x - 1 + offset(w)", ". ~ . + 1 - offset(w)", "y ~ x"),
        ("y ~ 1", ". ~ . + x", "y ~ x"),
        ("y ~ x", ". ~ . - x", "y ~ 1"),
        ("y ~ {x + z} + `a b` + factor(g)", ". ~ . - 1", "y ~ 0 + {x + z} + `a b` + factor(g)"),
        ("y ~ . - t - firm - w", "t ~ . - g", "t ~ x + z + `a b`"),
        ("y ~ x | firm", ". ~ . + z", "y ~ x + z | firm"),
        ("y ~ x | firm", ". ~ . | g", "y ~ x | g"),
        ("y ~ x | firm + g", ". ~ . | . - firm", "y ~ x | g"),
        ("y ~ x | firm", ". ~ . | 0", "y ~ x"),
    ],
)
def test_formulas(d, old, change, new):
    d["a b"] = np.cos(d.t)
    m = hr.fit(old, d)
    assert m.formula == old == m.update().formula and m.update(change).formula == new
    same(m.update(change), hr.fit(new, d))


def test_the_callers_names_outlive_their_scope(d):
    def make(power, steps, extra, pay):
        def bend(values):
            return values**power

        return hr.fit("pay ~ bend(x) + I(w^power) + lag(z, steps) + extra", d, weights="x^-power")

    m = make(2, 3, np.sin(d.t.to_numpy()), d.y)
    power, pay = 5, d.z  # other variables of those names, which only new terms see
    full = d.assign(extra=np.sin(d.t), high=pay**power)
    plain = "log(y) ~ I(x^2) + I(w^2) + lag(z, 3) + extra + high"
    same(m.update("log(.) ~ . + I(z^power)"), hr.fit(plain, full, weights="x^-2"))
    same(m.update("pay ~ I(w^power)"), hr.fit("z ~ I(w^5)", d, weights="x^-2"))
    same(m.update("y ~ bend(x)", data=d[:99]), hr.fit("y ~ I(x^2)", d[:99], weights="x^-2"))


def test_later_edits_do_not_reach_an_update(d):
    weights, firms = d.w.to_numpy(copy=True), d.firm.copy()
    m = hr.fit(F, d, weights=weights, vcov=hr.Cluster(firms))
    weights[:9], firms[:9], d["y"] = 50, 0, 0.0
    same(m.update(), m)
    same(pickle.loads(pickle.dumps(m)).update(), m)


def test_an_update_keeps_the_covariance_in_force(d):
    m = hr.fit(F, d.sample(frac=1, random_state=0), vcov=hr.HAC(time="t")).with_vcov(hr.EWC())
    same(m.update(), m)
    own = m.with_vcov(lambda fit: 4 * fit.cov_params("HC1"))
    close(own.update(". ~ x").bse, 2 * hr.fit("y ~ x", d, vcov="HC1").bse)
    for lost in (m.with_vcov(np.eye(3)), pickle.loads(pickle.dumps(own))):
        with refused("Pass vcov="):
            lost.update()
        assert lost.update(vcov="HC3").cov_type == "HC3"


def test_a_method_goes_with_its_structure(d):
    m = hr.fit(F, d, variance="~ x", method="ml", tol=1e-9)
    same(m.update(variance=None), hr.fit(F, d))
    same(m.update(method="twostep"), hr.fit(F, d, variance="~ x"))
    with refused("no effect"):
        m.update(variance=None, method="reml")


def test_mistakes(d):
    m = hr.fit(F, d)
    for idle in (". ~ . - zz", ". ~ . + x^2"):
        with warned("here it has no effect"):
            m.update(idle)
    for formula, changes, match in [
        (None, {"wieghts": "w"}, "Did you mean 'weights'"),
        (". + g", {}, "no '~'"),
        (d, {}, "string"),
        (". ~ . + gg", {}, "Did you mean 'g'"),
        (". ~ . +", {}, "missing"),
        (". ~ . | . - g", {}, "does not absorb"),
    ]:
        with refused(match):
            m.update(formula, **changes)


def test_a_fit_with_vcov_none_is_classical_and_can_be_updated(d):
    m = hr.fit(F, d, vcov=None)
    same(m.update(), hr.fit(F, d))
    same(hr.fit(F, d, vcov="HC3").update(vcov=None).update(), hr.fit(F, d))
    assert m.update().cov_type == "classical"


def test_an_expression_in_a_list_is_read_anew_by_an_update(d):
    width = 2
    m = hr.fit(F, d, vcov=hr.Cluster(["firm // width"]))
    width = 4
    same(m.update(), hr.fit(F, d, vcov=hr.Cluster(d.firm // 2)))
    anew = m.update(vcov=hr.Cluster(["firm // width"]))
    same(anew, hr.fit(F, d, vcov=hr.Cluster(d.firm // width)))


def test_a_fit_with_a_lag_takes_a_matrix_for_its_covariance(d):
    close(hr.fit("y ~ lag(x)", d, vcov=np.diag([4.0, 9.0])).bse, [2, 3])


@pytest.mark.parametrize("name", ["weights", "variance", "vcov"])
def test_an_old_array_is_not_matched_with_reordered_rows(d, name):
    make = {"weights": hr.Frequency, "variance": hr.AdditiveVariance, "vcov": hr.Cluster}[name]
    values, shuffled = d.firm + 1, d.sort_values("x")

    by_label = hr.fit(F, d, **{name: make(values)})
    same(by_label.update(data=shuffled), by_label, 1e-6)

    by_position = hr.fit(F, d, **{name: make(values.to_numpy())})
    same(by_position.update(data=d.copy()), by_label)
    with refused(f"{name}= holds an array"):
        by_position.update(data=shuffled)
