"""Type 2 and Type 3 tests against Wald tests and nested models."""

import numpy as np
import pytest
from helpers import COVARIANCES, close, refused, warned

import hetreg as hr


@pytest.fixture
def d(d):
    return d.eval("h = t % 2 == 0").eval("k = t % 7 // 2")


def results(m, kind=2):
    return hr.term_tests(m, kind).tidy().set_index("term")


@pytest.mark.parametrize("vcov", COVARIANCES.values(), ids=COVARIANCES)
def test_a_term_that_nothing_contains_is_the_test_of_leaving_it_out(d, vcov):
    m = hr.fit("y ~ x + g + poly(z, 2)", d, vcov=vcov)
    for term, row in results(m).iterrows():
        for test in (m.wald_test(term), hr.anova(m.update(f". ~ . - {term}", vcov="classical"), m)):
            close(row, [test.df, test.df_denom, test.statistic, test.p_value], 1e-8)


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ {g} * {k} * x",
        "y ~ {g} / x + {k}",
        "y ~ 0 + {g} * {k}",
        "y ~ {g} + {g}:{k} + poly(x, 2) * {k}",
    ],
)
def test_type_3_is_the_test_of_sum_coded_columns_under_any_coding(d, formula):
    summed = hr.fit(formula.format(g="C(g, contr.sum)", k="C(k, contr.sum)"), d, vcov="HC1")
    expected = [summed.wald_test(term).statistic for term in results(summed).index]
    for g, k in [("g", "factor(k)"), ("relevel(g, ref='c')", "C(k, contr.helmert)")]:
        close(results(hr.fit(formula.format(g=g, k=k), d, vcov="HC1"), 3).statistic, expected, 1e-7)


def test_type_3_takes_a_truth_value_for_a_factor(d):
    close(*(results(hr.fit(f"y ~ g * {h}", d), 3) for h in ("h", "C(h, contr.sum)")))


def test_type_2_is_free_of_coding_and_of_offsets(d):
    a, b = (hr.fit(f, d, vcov="HC3") for f in ("y ~ g * x", "y ~ C(g, contr.sum) * I(x + 1e4)"))
    close(results(a), results(b), 1e-6)


def test_a_power_does_not_contain_its_base(d):
    m = hr.fit("y ~ x + I(x^2)", d)
    close(results(m).statistic, m.tvalues[1:] ** 2)


def test_absorbed_effects_are_as_dummies(d):
    a, b = (
        results(hr.fit(f"y ~ g * x {more}", d, vcov="HC1")) for more in ("| firm", "+ factor(firm)")
    )
    close(a, b.loc[a.index])


def test_terms_that_cannot_be_tested_do_not_stop_the_rest(d):
    with warned("collinear"):
        m = hr.fit("y ~ x + I(2 * x) + g", d)
    assert results(m).df.tolist() == [0, 0, 2] and "no test of x" in str(hr.term_tests(m))
    with refused("cell is empty"):
        hr.term_tests(m, 3)
    few = hr.fit("y ~ x + factor(t % 7)", d, vcov=hr.Cluster("t // 40"))
    assert results(few).statistic.isna().tolist() == [False, True]
    assert "rank 3" in " ".join(str(hr.term_tests(few)).split())


@pytest.mark.parametrize(
    ("formula", "inference", "is_said"),
    [("y ~ x + g", "percentile", True), ("y ~ x + z", "percentile", False), ("y ~ g", "t", False)],
)
def test_a_joint_test_says_that_it_cannot_use_a_bootstraps_quantiles(
    d, formula, inference, is_said
):
    m = hr.fit(formula, d, vcov=hr.WildBootstrap(199, seed=1, inference=inference))
    assert ("not its quantiles" in " ".join(str(hr.term_tests(m)).split())) == is_said


def test_a_term_by_name(d):
    m = hr.fit("y ~ g * x + poly(z, 2)", d)
    expected = m.wald_test(np.eye(8)[4:]).statistic
    close(m.wald_test(["x : g", "poly(z,2)"]).statistic, expected)
    with refused("pass it alone"):
        m.wald_test("g = 1")


@pytest.mark.parametrize(
    ("formula", "kind", "match"),
    [("y ~ x", 1, "2 or 3"), ("y ~ x", "II", "2 or 3"), ("y ~ 1", 2, "no term")],
)
def test_refusals(d, formula, kind, match):
    with refused(match):
        hr.term_tests(hr.fit(formula, d), kind)


def test_type_3_of_a_factor_with_fewer_contrasts_than_its_levels_allow(d):
    trend = hr.fit("y ~ x + C(k, [[0], [1], [2], [3]])", d)
    row = results(trend, 3).iloc[-1]
    assert row.df == 1
    close(row.statistic, hr.fit("y ~ x + k", d).tvalues["k"] ** 2)
