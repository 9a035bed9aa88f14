"""Wald tests, and the spellings of a hypothesis."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, refused
from scipy import stats

import hetreg as hr


@pytest.mark.parametrize(
    "hypotheses",
    [
        ["x = 2*z + 1", "Intercept = 30"],
        "x - 2*z == 1, (Intercept) = 3e1",
        ("(x - 1)/2 = z", "`Intercept` - 30"),
        ([[0, 1, -2], [1, 0, 0]], [1, 30]),
        (pd.DataFrame({"z": [-2, 0], "x": [1, 0], "Intercept": [0, 1]}), [1, 30]),
    ],
)
def test_spellings_of_one_hypothesis(d, hypotheses):
    m, r = hr.fit(F, d, vcov="HC3"), np.array([[0, 1, -2], [1, 0, 0]])
    gap = r @ m.params - [1, 30]
    wald = gap @ np.linalg.solve(r @ m.cov_params().to_numpy() @ r.T, gap)
    f, chi2 = m.wald_test(hypotheses), m.wald_test(hypotheses, test="chi2")
    close([f.statistic, f.p_value], [wald / 2, stats.f.sf(wald / 2, 2, 157)])
    close([chi2.statistic, chi2.p_value], [wald, stats.chi2.sf(wald, 2)])


def test_every_term_can_be_named(d):
    d["g"] = d.g.map({"a": "a", "b": "b = 1, c", "c": "x-2*(y]"})
    m = hr.fit("y ~ g * x + I(x^2) + poly(z, 2) + `net pay` + log(w)", d.assign(**{"net pay": d.t}))
    for term, t in m.tvalues.items():
        close(m.wald_test(f"{term} = 0").statistic, t**2)
    close(
        m.wald_test("I(x^2) = poly(z,2)[1]").statistic,
        m.wald_test("I(x ^ 2) - poly(z, 2)[1]").statistic,
    )


@pytest.mark.parametrize(
    ("hypotheses", "match"),
    [
        ("xx = 0", "Unknown term 'xx'.*Did you mean 'x'"),
        ("x:z = 0", "Unknown term 'x:z'"),
        ("x * z = 0", "not linear"),
        ("1 / x = 2", "not linear"),
        ("x > 0", "equalities"),
        ("x = ", "Cannot read"),
        ("2 x = 0", "Cannot read"),
        ("1 = 1", "no coefficient"),
        ("x / 0 = 1", "NaN or an infinity"),
        (["x = 0", "2*x = 1"], "redundant"),
        ("__import__('os').getcwd()", "Unknown term"),
        ((np.eye(2), [0, 0]), "3 terms"),
        ([], "hypothesis must"),
        (3, "hypothesis must"),
    ],
)
def test_bad_hypotheses(d, hypotheses, match):
    with refused(match):
        hr.fit(F, d).wald_test(hypotheses)


@pytest.mark.parametrize(
    "vcov", [*(hr.Cluster("g", k) for k in ("CR1", "CR2", "CR3")), hr.WildBootstrap(cluster="g")]
)
def test_more_restrictions_than_the_covariance_has_rank(d, vcov):
    m = hr.fit("y ~ x + z + t", d, vcov=vcov)
    assert np.isnan(m.fvalue) and "no F test" in str(m.summary())
    with refused("rank 2"):
        m.wald_test("x = z = t = 0")


@pytest.mark.parametrize(
    "null",
    [
        "(x = 0), (z = 0)",
        "((x) = 0, z)",
        np.eye(3)[1:],
        [[0, 1, 0], [0, 0, 1]],
        (np.eye(3)[1:], None),
        {"x": 0, "z": 0},
        pd.DataFrame({"z": [0, 1], "x": [1, 0]}),
    ],
)
def test_hypotheses_as_statsmodels_takes_them(d, null):
    m = hr.fit(F, d)
    close(m.wald_test(null).statistic, m.fvalue)


def test_labels_in_a_hypothesis_are_never_ignored(d):
    m = hr.fit(F, d)
    same_as = {
        "x = 2": [{"x": 2}, ([0, 1, 0], 2)],
        "x = z": [[0, 1, -1], pd.Series({"z": -1, "x": 1}), pd.DataFrame({"z": [-1], "x": [1]})],
    }
    for text, forms in same_as.items():
        close([m.wald_test(form).statistic for form in forms], m.wald_test(text).statistic)
    with refused("matched by name"):
        m.wald_test((pd.DataFrame([[0, 1, 0]], columns=["const", "z", "x"]), [0]))


def test_an_interaction_in_another_order(d):
    m = hr.fit("y ~ x * z * g + I(w^2):t", d)
    for typed, name in {"z:x": "x:z", "g[T.b]:x:z": "x:z:g[T.b]", "t:I(w^2)": "I(w ^ 2):t"}.items():
        close(m.wald_test(f"{typed} = 0").statistic, m.tvalues[name] ** 2)
        close(hr.delta_method(m, f"2 * {typed}").estimate, 2 * m.params[name])
