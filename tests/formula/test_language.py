"""Operators and functions: agreement with formulaic, and what is refused."""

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
