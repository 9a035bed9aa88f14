"""Wald tests, and the spellings of a hypothesis."""

import numpy as np
import pandas as pd
import pytest
from helpers import F, close, refused, warned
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


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [("x (z) = 0", "write it with"), (" + ".join(["x"] * 301), "it is too long")],
    ids=["call", "long"],
)
def test_text_that_is_not_short_arithmetic_is_refused(d, hypothesis, message):
    with refused(message):
        hr.fit(F, d).wald_test(hypothesis)


def test_a_number_that_names_a_column_must_be_told_apart(d):
    m = hr.fit("y ~ x + `2020`", d.rename(columns={"z": "2020"}))
    with refused("2020 is a number and a term"):
        m.wald_test("x = 2020")
    close(m.wald_test("x = 2020e0").statistic, ((m.params["x"] - 2020) / m.bse["x"]) ** 2)


def test_hypotheses_may_be_a_column_of_another_library(d):
    pa = pytest.importorskip("pyarrow")
    m = hr.fit(F, d)
    close(m.wald_test(pa.array(["x = 0", "z = 0"])).statistic, m.fvalue)


def test_a_labelled_q_is_matched_to_the_rows_of_r(d):
    m = hr.fit(F, d)
    matrix = pd.DataFrame([[0, 1, 0], [0, 0, 1]], index=["first", "second"])
    values = pd.Series({"second": -1.0, "first": 0.5})
    close(m.wald_test((matrix, values)).statistic, m.wald_test("x = 0.5, z = -1").statistic)


def test_what_was_dropped_as_collinear_cannot_be_tested(d):
    with warned("collinear"):
        m = hr.fit("y ~ g + h", d.assign(h=d.g))
    with refused("'h' is collinear with other terms"):
        m.wald_test("h")
    with refused("was dropped as collinear"):
        m.wald_test([[0, 0, 0, 1, 0]])


def test_a_term_is_not_named_by_the_same_letters_in_another_arrangement(d):
    with refused("Unknown term"):
        hr.fit("y ~ x * g", d).wald_test("xg:")


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
def test_satterthwaite_df_can_be_too_few_for_a_joint_test(d):
    d = d.assign(state=np.maximum(d.t // 4 - 34, 0))  # one large cluster, and five of four rows
    m = hr.fit("y ~ x + z + w + t + firm", d, vcov=hr.Cluster("state", "CR2"))
    with refused("too few effective clusters or rows to test 5 restrictions"):
        m.wald_test(["x", "z", "w", "t", "firm"])
