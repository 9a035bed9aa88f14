"""A compiled regular expression picks coefficients, wherever a list of them is taken."""

import re

import pytest
from helpers import close, refused, warned

import hetreg as hr

LEVELS = re.compile(r"^g\[")


@pytest.fixture(scope="module")
def d():
    return hr.example_data().eval("twice = 2 * x")


@pytest.fixture(scope="module")
def m(d):
    return hr.fit("y ~ x + g + t", d)


def test_a_pattern_tests_that_its_coefficients_are_zero(d, m):
    close(m.wald_test(LEVELS).statistic, hr.anova(hr.fit("y ~ x + t", d), m).statistic)

    expected = m.wald_test(["g", "x = 2"]).statistic
    close(m.wald_test([LEVELS, "x = 2"]).statistic, expected)
    close(m.wald_test([LEVELS, "g[T.b]", re.compile(r"T\.c"), "x = 2"]).statistic, expected)


def test_the_names_that_it_picks_are_not_parsed(d):
    m = hr.fit("y ~ `2020`", d.assign(**{"2020": d["x"]}))
    close(m.wald_test(re.compile("20")).statistic, m.fvalue)


def test_collinear_matches_are_left_out_and_named(d):
    with warned("collinear"):
        m = hr.fit("y ~ x + twice + t", d)

    test = m.wald_test(re.compile("x|twice"))
    close(test.statistic, hr.anova(hr.fit("y ~ t", d), m).statistic)
    assert any("leaves out" in caution and "twice" in caution for caution in test.cautions)

    with refused("found only in what was dropped"):
        m.wald_test(re.compile("twice"))
    with refused("'twice' was dropped"):
        m.wald_test([re.compile("x|twice"), "twice"])


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        (re.compile("199"), "'199' in the hypothesis is found in none"),
        ([LEVELS, re.compile("199")], "199"),
        (re.compile("g[T.b]"), "re.escape"),
        (re.compile(b"g"), "of bytes"),
        ({LEVELS: 1}, "key of a dict"),
    ],
)
def test_what_is_refused(m, hypothesis, message):
    with refused(message):
        m.wald_test(hypothesis)


@pytest.mark.parametrize("test", [hr.wild_test, hr.permutation_test])
def test_a_test_of_one_coefficient_needs_one_match(m, test):
    by_name = test(m, "g[T.b]", reps=99, seed=1)
    assert test(m, re.compile(r"T\.b"), reps=99, seed=1).p_value == by_name.p_value
    with refused("one restriction; got 2"):
        test(m, LEVELS)


def test_a_comparison_shows_the_matches_of_any_model_in_order(d, m):
    models = [hr.fit("y ~ x", d), m]
    table = hr.compare(models, terms=[re.compile("^[gx]"), "t", "x"])
    assert table.to_text() == hr.compare(models, terms=["g[T.b]", "g[T.c]", "t", "x"]).to_text()
    with refused("'199' in terms"):
        hr.compare(models, terms=re.compile("199"))


def test_a_plot_shows_the_matches(m):
    figure = pytest.importorskip("matplotlib.figure").Figure()
    ax = hr.plot_coefficients(m, terms=LEVELS, ax=figure.subplots())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["g[T.b]", "g[T.c]"]
