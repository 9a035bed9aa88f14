"""Formulas: agreement with formulaic, names, new data and limits."""

import formulaic
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, same, warned

import hetreg as hr


@pytest.mark.parametrize(
    "right",
    [
        "x + z",
        "x * z * w",
        "0 + g + h",
        "g:h",
        "g * h * x",
        "x:g + h:z",
        "g / h / x",
        "(g + h + x)**2",
        "C(firm) + np.log(x):g",
        "C(g, Treatment('b')) * x",
        "C(g, contr.treatment(base='c'))",
        "C(g, Sum) * C(h, contr.helmert)",
        "C(g, contr.poly) + C(h, levels=['v', 'u'])",
        "poly(x, 3):g + scale(z) + center(w)",
        "bs(x, df=5) + cr(z, df=3, constraints='center')",
        "I(x**2/3) + standardize(z)",
    ],
)
def test_columns_and_names_are_those_of_formulaic(d, right):
    """hetreg copies columns and multiplies them itself; formulaic's materialiser is the check."""
    d = d.assign(h=np.where(d.t % 3, "u", "v")).astype({"g": "category", "h": "category"})
    expected = formulaic.model_matrix(right, d)
    m = hr.fit(f"y ~ {right}", d)
    assert list(m.params.index) == list(expected.columns)
    close(m.params, np.linalg.lstsq(expected.to_numpy(float), d.y, rcond=None)[0], 1e-7)


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (". - g - firm - t - w", "x + z"),
        ("(. - g - firm - t - w)^9", "x * z"),
        ("-1 + x", "0 + x"),
        ("x + -1", "0 + x"),
        ("x - 0", "x"),
        ("0 + x + 1", "x"),
        ("x - (z - 1)", "x"),
        ("log (x)\n  + z", "log(x) + z"),
        ("{x^2}", "I(x * x)"),
        ("I((x + 1)^2) + I(x + 1^2)", "I((x + 1) * (x + 1)) + I(x + 1)"),
        ("I(2^z)", "exp(z * log(2))"),
        ("Q('x') + log(Q('w'))", "x + log(w)"),
        ("as.factor(g) + x.clip(lower=20)", "g + pmax(x, 20)"),
        ("C(g + g)", "g"),
        ("I(not x > 9 or z > 0)", "I(!(x > 9) | z > 0)"),
        ("relevel(factor(firm %% 3), ref='2')", "C(firm % 3, levels=[2, 0, 1])"),
    ],
)
def test_equivalent_spellings(d, typed, meant):
    same(hr.fit(f"y ~ {typed}", d), hr.fit(f"y ~ {meant}", d))


@pytest.mark.parametrize(
    "name",
    [
        "C",
        "I",
        "np",
        "T",
        "class",
        "in",
        "lambda",
        "None",
        "a.b.c",
        ".hidden",
        "x.mean",
        "_0",
        "_call",
        "v0",
        "größe",
        "वेतन",
    ],
)
def test_bare_names(d, name):
    renamed = d.rename(columns={"w": name})
    m = hr.fit(f"y ~ {name} + I({name}^2):C(g) + np.log(x)", renamed, weights=f"1/{name}")
    same(m, hr.fit("y ~ w + I(w^2):C(g) + log(x)", d, weights="1/w"))


@pytest.mark.parametrize(
    "name", ["net pay ($)", "a+b", "1", "x ~ z", "log(x)", "it's {0}", "a\\b", 2019]
)
def test_backticked_names(d, name):
    renamed = d.rename(columns={"w": name})
    m = hr.fit(f"y ~ `{name}` + log(`{name}`):g", renamed, weights=str(name))
    same(m, hr.fit("y ~ w + log(w):g", d, weights="w"))
    assert m.params.index[1] == str(name)


def test_names_and_levels_are_never_run(d, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    rows = pd.DataFrame({"y": d.y, code: d.x, "`" + code: d.g.replace("b", code)})
    m = hr.fit("y ~ .^2", rows, weights=code, variance="~ .", vcov=hr.Cluster(code))
    close(m.wald_test(code).statistic, m.tvalues[code] ** 2)
    close(m.predict(rows), m.fittedvalues)
    assert not (tmp_path / "ran").exists()


def test_the_callers_names(d):
    from math import log

    x, cut, extra = "not the column", 30, np.cos(d.t.to_numpy())

    def center(v):
        return np.maximum(v - cut, 0)

    d.loc[4, "y"] = np.nan
    fits = [hr.fit(f"y ~ log(x) + {term} + extra", d) for term in ("center(x)", "pmax(x - cut, 0)")]
    same(*fits)
    same(fits[0], hr.fit("y ~ log(x) + center(x) + e", d.assign(e=extra)))
    with refused("'extra' from outside"):
        fits[0].predict(d)
    assert (x, log(1)) == ("not the column", 0)


@pytest.mark.parametrize(
    "term",
    [
        "scale(x)",
        "poly(x, 3)",
        "bs(x, df=5)",
        "ns(log(x), 3)",
        "I(x - mean(x))",
        "I((x - x.mean()) / np.std(x))",
        "I(x > x.quantile(0.3))",
        "g * x",
        "C(g, Sum)",
        "offset(x - mean(x))",
    ],
)
def test_new_rows_reuse_what_was_learned(d, term):
    d.loc[:20, "z"] = np.nan
    m = hr.fit(f"y ~ z + {term}", d)
    same(m, hr.fit(f"y ~ z + {term}", d.dropna()))
    for rows in ([30], [40, 3, 33]):
        found = m.predict(d.loc[rows].drop(columns="y"))
        pd.testing.assert_series_equal(found, m.fittedvalues.reindex(rows), check_names=False)
    assert m.predict(d.head(3)).isna().all() and m.predict(d.head(0)).empty


@pytest.mark.parametrize("term", ["x.rank()", "zscore(x)", "pd.qcut(x, 3, labels=False)"])
def test_a_term_that_looks_at_other_rows_cannot_predict(d, term):
    def zscore(v):
        return (v - v.mean()) / v.std()

    with refused("looks at other rows"):
        hr.fit(f"y ~ {term}", d).predict(d.head())


@pytest.mark.parametrize(
    ("new", "match"),
    [
        ({"x": [1], "g": ["south"], "firm": [1]}, "never saw: 'south'"),
        ({"x": [1], "g": ["a"], "firm": [20]}, "never saw: 20"),
        ({"x": ["1"], "g": ["a"], "firm": [1]}, "'x' was numbers"),
        ({"x": [np.inf], "g": ["a"], "firm": [1]}, "infinite"),
        ({"x": [1], "g": ["a"]}, "no column 'firm'"),
    ],
)
def test_bad_new_data(d, new, match):
    with refused(match):
        hr.fit("y ~ x + g + C(firm)", d).predict(new)


def test_the_response_is_not_a_regressor(d):
    with warned("also a regressor"):
        same(hr.fit("y ~ x + y", d), hr.fit("y ~ x", d))


@pytest.mark.parametrize(
    ("formula", "match"),
    [
        ("y = x", "no '~'"),
        ("~ x", "no response"),
        (None, "must be a string"),
        ("y ~", "missing at its end"),
        ("y ~ 0", "no terms"),
        ("y ~ x z", "'z' is out of place"),
        ("y ~ 2 * x", r"I\(\)"),
        ("y ~ x^0.5", r"I\(x\^p\)"),
        ("y ~ x | firm", r"factor\(g\)"),
        ("y ~ log(x", r"'\)' is missing"),
        ("y ~ `x", "never closed"),
        ("y ~ . - frim", "Did you mean 'firm'"),
        ("y ~ lg(x)", "Unknown function 'lg'.*'log'"),
        ("y ~ I(2)", "uses no column"),
        ("y ~ mean(x)", "1 values for 160 rows"),
        ("y ~ offset(z):x", "term of its own"),
        ("y ~ I(g * 2)", "'g' must hold numbers"),
        ("y ~ I(x == '3')", "numbers with text"),
        ("y ~ I(g == 1)", "compared with a number"),
        ("y ~ I(1 < x < 9)", "not a valid expression"),
        ("y ~ poly(firm, 20)", "distinct values"),
        ("y ~ relevel(g, 'z')", "'z' is not among"),
        ("y ~ C(g, Treatment('z'))", "contrasts"),
        ("y ~ C(g, levels=['a', 'b'])", "leaves out 'c'"),
        ("y ~ I(x * 9^9^9)", "infinite"),
        ("y ~ " + "(" * 51 + "x" + ")" * 51, "50 brackets"),
        ("y ~ " + "*".join(f"I(x + {i})" for i in range(13)), "5,000 terms"),
        ("y ~ (" + "+".join(f"I(x + {i})" for i in range(900)) + ")^50", "5,000 terms"),
        ("y ~ " + ":".join(f"I(x > {i})" for i in range(30)), "too many factors"),
        ("y ~ x" + " + x" * 30_000, "longer than"),
        ("y ~ I(x" + " + x" * 3_000 + ")", "too long"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_bad_formulas(d, formula, match):
    with refused(match):
        hr.fit(formula, d)


def test_a_wide_formula_is_within_the_limits():
    values = np.random.default_rng(0).normal(size=(1500, 1201))
    m = hr.fit(
        "x0 ~ " + " + ".join(f"x{at}" for at in range(1, 1201)),
        pd.DataFrame(values).add_prefix("x"),
    )
    assert m.df_model == 1200
