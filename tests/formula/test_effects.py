"""What may follow the bar, and which rows and terms it leaves."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import F, close, refused, same, sample, warned

import hetreg as hr


@pytest.mark.parametrize(
    "effects", ["t5 + firm^g", "firm:g + t5 + g:firm", "factor(t5) + C(firm):`g`", "cell + day"]
)
def test_spellings_and_label_types(effects):
    d = sample(400).eval("t5 = t % 7")
    d["cell"], d["day"] = d.firm.astype(str) + d.g, pd.to_datetime(d.t5, unit="D")
    m = hr.fit(f"{F} | {effects}", d)
    same(m, hr.fit(f"{F} | cell + t5", pl.from_pandas(d.astype({"cell": "category"}))))
    assert len(m.fixed_effects) == 2
    close(m.predict(d), m.fittedvalues)


def test_the_effects_hold_the_intercept(d):
    fits = [hr.fit(f"y ~ {terms} | firm", d) for terms in ("x + g", "0 + x + g", "x + g - 1")]
    assert all(list(m.params.index) == ["x", "g[T.b]", "g[T.c]"] for m in fits)
    assert list(hr.fit("y ~ . | firm + g", d[["y", "x", "firm", "g"]]).params.index) == ["x"]
    same(hr.fit("y ~ x + offset(z) | firm", d), hr.fit("y - z ~ x | firm", d))


def test_a_bar_inside_brackets_or_before_the_tilde_is_or(d):
    m = hr.fit("(y > 50) | (z > 1) ~ I(x > 30 | z > 0)", d)
    assert m.fixed_effects == {} and np.isnan(m.rsquared_within) and m.df_model == 1


@pytest.mark.parametrize(
    ("effects", "match"),
    [
        ("firm | g", r"second '\|'"),
        ("firm + z ~ w", "instruments"),
        ("firm[[x]]", "slopes without intercepts"),
        ("firm[g]", "varying slope 'g' must be numbers"),
        ("firm[log(z)]", "Make anything else a column"),
        ("firm[factor(t)]", r"not a factor.*firm\^year"),
        ("firm[]", "write firm.year."),
        ("firm[z]^g", "names of columns"),
        ("firm[zz]", "Did you mean 'z'"),
        ("firm * g", "names of columns"),
        ("I(t // 5)", "a column first"),
        ("", "names of columns"),
        ("frim", "Did you mean 'firm'"),
        ("firm + one", "'one' has one level"),
        ("firm + t", "'t' has as many levels as there are rows"),
        ("left + right", "No rows are left.*'left', 'right'"),
        ("left + ring", "Too few rows: 160.*160 parameters"),
    ],
)
def test_bad_effects(d, effects, match):
    d = d.assign(one="a", left=d.t // 2, right=(d.t + 1) // 2, ring=(d.t + 1) // 2 % 80)
    with refused(match):
        hr.fit(f"y ~ x + z | {effects}", d)


@pytest.mark.parametrize("told", [{"omega": "x"}, {"loss": "huber"}, {"correlation": hr.AR1()}, {}])
def test_what_effects_do_not_combine_with(d, told):
    with refused(rf"{next(iter(told), 'Dask')}.*factor\("):
        hr.fit("y ~ x | firm", d if told else dd.from_pandas(d, 2), **told)


def test_rows_go_for_a_missing_label_then_for_no_weight_then_for_being_alone(d):
    d["unit"] = (d.t // 2).mask(d.t == 0)
    m = hr.fit("y ~ scale(x) | unit", d, weights=1.0 * (d.t != 2))
    same(m, hr.fit("y ~ scale(x) | unit", d.iloc[4:]))
    assert m.glance().n_dropped.item() == 4
    assert "1 row of weight zero and 2 rows alone in a level" in str(m.coeftest())
    with refused("'unit' is missing"):
        hr.fit("y ~ x | unit", d, missing="raise")


@pytest.mark.parametrize(
    ("column", "match"),
    [
        ("1e9 + 0.1 * firm", "effects of firm, and so NaN: s"),
        ("0.37 * firm + 0.011 * t7", r"effects of t7 \+ firm, and so NaN: s"),
        ("x + 0.1 * firm", "collinear: s"),
    ],
)
@pytest.mark.parametrize("storage", ["float64", "float32"])
def test_a_regressor_that_the_effects_absorb(d, column, match, storage):
    d = d.eval("t7 = t % 7")
    d["s"] = d.eval(column).astype(storage)
    with warned(match.replace("firm,", ".*,") if storage == "float32" else match):
        m = hr.fit("y ~ x + s + z | t7 + firm", d, vcov="HC3")
    clean = hr.fit("y ~ x + z | t7 + firm", d, vcov="HC3")
    assert np.isnan(m.params["s"]) and m.df_resid == clean.df_resid
    close(m.bse.dropna(), clean.bse)
    close(m.predict(d), clean.fittedvalues)


def test_a_factor_of_many_levels_points_to_the_bar():
    d = sample(6_000)
    with refused(r"5,500 levels. Absorb it.*\|"):
        hr.fit("y ~ factor(t % 5500)", d)
    with warned(r"500 levels.*\|"):
        assert hr.fit("y ~ x + factor(t % 500)", d).cautions == ()
