"""`Table.styled`: titles, notes, rounding and cautions, on every kind of table."""

import pickle
import re

import pandas as pd
import pytest
from helpers import refused, sample

import hetreg as hr

D = sample()
M = hr.fit("y ~ x * g", D)
FGLS = hr.fit("y ~ x", D, variance="~ x")
DOUBTED = hr.fit("y ~ x + I(firm < 2)", D, vcov=hr.Cluster("firm"))

TABLES = {
    "summary": M.summary,
    "coeftest": M.coeftest,
    "compare": lambda: hr.compare([M, FGLS], below="conf_int"),
    "structure": FGLS.structure_table,
    "anova": lambda: hr.anova(M),
    "term tests": lambda: hr.term_tests(M),
    "means": lambda: hr.marginal_means(M, "g", at={"x": [2, 3]}),
    "contrasts": lambda: hr.marginal_contrasts(M, "g"),
    "slopes": lambda: hr.marginal_slopes(M, "x", by="g"),
    "calibration": lambda: hr.calibrate(hr.fit("y ~ x", D.eval("y = 2 * x + t % 2 / 9")), [5]),
    "coverage": lambda: hr.coverage_study(M, vcov=["HC1"], reps=100, seed=1),
}


def rows(table):
    return [list(row) for row in table._layout().rows]


@pytest.mark.parametrize("kind", TABLES)
def test_every_table_can_be_styled(kind):
    table = TABLES[kind]()
    before = table.to_text()
    styled = table.styled(title="Growth", notes="One note", labels={"x": "Dose"}, decimals=5)

    layout = styled._layout()
    assert (layout.caption, list(layout.title), list(layout.notes)) == ("Growth", [], ["One note"])
    assert any(re.search(r"\.\d{5}\b", cell) for row in rows(styled) for cell in row)
    assert "x" not in [*layout.header, *(cell for row in rows(styled) for cell in row)]

    assert type(styled) is type(table)
    assert table.to_text() == before == table.styled().to_text()
    pd.testing.assert_frame_equal(styled.tidy(), table.tidy())
    assert all(
        type(value) is str for value in table.tidy().to_numpy().flat if isinstance(value, str)
    )
    assert pickle.loads(pickle.dumps(styled)).to_text() == styled.to_text()


def test_decimals_are_of_the_unrounded_values_and_leave_the_tests():
    x = M.tidy().iloc[1]
    assert x.p_value < 0.001
    assert rows(M.summary(digits=1).styled(decimals=1).styled(decimals=3))[1] == [
        "x",
        f"{x.estimate:.3f}",
        f"{x.std_error:.3f}",
        f"{x.statistic:.2f}",
        "<0.001***",
        f"{x.conf_low:.3f}",
        f"{x.conf_high:.3f}",
    ]


@pytest.mark.parametrize("below", ["std_error", "conf_int", "p_value", "statistic"])
def test_digits_are_those_of_the_table_itself(below):
    options = {"below": below, "stats": ["nobs", "rsquared", "root_mse", "aic"]}
    styled = hr.compare(M, **options).styled(decimals=1).styled(digits=2)
    direct = hr.compare(M, digits=2, **options)
    assert [row for row in rows(styled) if row[0] != "Root MSE"] == [
        row for row in rows(direct) if row[0] != "Root MSE"
    ]


def test_marks_stay_and_so_does_the_foot():
    x = M.tidy().iloc[1]
    stats = ["nobs", "df_resid", "rsquared", "f_pvalue", "aic"]
    table = hr.compare(M, terms="x", below="conf_int", stats=stats, rows={"Mean": [2.345]})
    assert [row[1] for row in rows(table.styled(decimals=1))] == [
        f"{x.estimate:.1f}***",
        f"[{x.conf_low:.1f}, {x.conf_high:.1f}]",
        "Yes",  # the effects of g
        "Yes",  # and the slopes by g
        "2.3",
        "160",
        "154",
        f"{M.rsquared:.3f}",
        "<0.001",
        f"{M.aic:.2f}",
    ]


def test_a_standard_error_that_rounds_to_zero_is_a_caution():
    m = hr.fit("y ~ big", D.assign(big=-1e6 * D["x"]))
    table = m.coeftest().styled(labels={"big": "Size"}, decimals=2)
    assert rows(table)[1][:3] == ["Size", "0.00", "0.00"]
    assert "rounds the standard error to 0 for Size" in table.to_text()
    assert [caution.code for caution in table.cautions] == ["rounded-to-zero"]
    assert not table.styled(digits=2).cautions


def test_cautions_stay_until_they_are_hidden():
    table = DOUBTED.coeftest()
    assert "Caution" in table.styled(notes=[]).to_text()

    hidden = table.styled(cautions=False).styled(title="Later")
    assert "Caution" not in hidden.to_text()
    assert hidden.cautions == table.cautions != ()


def test_a_caution_keeps_its_advice_and_gains_a_key():
    [caution] = DOUBTED.coeftest().styled(labels={"I(firm < 2)": "Early"})._layout().cautions
    assert caution == f"{DOUBTED.cautions[0]} Here I(firm < 2) is “Early”."


def test_a_test_becomes_a_table():
    test = DOUBTED.wald_test("I(firm < 2) = 0")
    table = test.styled(title="Early firms", notes=[], labels={"p_value": "P"}, decimals=1)
    assert rows(table) == [[f"{test.statistic:.1f}", "1", "19", f"{test.p_value:.3f}"]]
    assert table.cautions == test.cautions
    assert test.styled().to_text() == test.to_text()
    assert table.to_text().count("Caution") == len(test.cautions) > 0


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"digits": 2, "decimals": 2}, "not both"),
        ({"digits": 0}, "digits must be"),
        ({"decimals": -1}, "decimals must be"),
        ({"decimals": True}, "decimals must be"),
        ({"decimals": 400}, "at most 17"),
        ({"title": ["a"]}, "title must be text"),
        ({"notes": False}, r"\[\] for none"),
        ({"notes": ["a", 1]}, "notes must be text"),
        ({"cautions": "no"}, "cautions"),
        ({"labels": ["Dose"]}, "labels must be a dict"),
        ({"labels": {"g": {"a": "Placebo"}}}, "its own entry"),
        ({"labels": {1: "One", "1": "Uno"}}, "two keys"),
        ({"labels": {"xx": "Dose", "v": "V"}}, "nor is any other key. Did you mean 'x'"),
    ],
)
def test_bad_arguments(options, match):
    with refused(match):
        M.coeftest().styled(**options)
