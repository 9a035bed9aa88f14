"""`compare`: responses above their columns, shared rows, ``drop=``, ``rows=`` and the foot."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import refused, sample

import hetreg as hr

D = sample().eval("year = t % 3").eval("plant = firm")


def fits(*formulas, **options):
    return [hr.fit(formula, D, **options) for formula in formulas]


def rows(table):
    return [list(row) for row in table._layout().rows]


def test_responses_that_differ_head_their_columns():
    table = hr.compare(fits("y ~ x", "y ~ x + g", "z ~ x", "y ~ x"))
    assert table._layout().spanners == [("y", 1, 3), ("z", 3, 4), ("y", 4, 5)]
    assert table.styled(labels={"y": "Pay", "z": "Pay"})._layout().spanners == [("Pay", 1, 5)]


def test_what_the_columns_share_is_said_once():
    table = hr.compare(fits("y ~ x", "y ~ z", vcov=hr.Cluster("firm")), labels={"y": "Pay"})
    layout = table._layout()
    assert not layout.spanners and rows(table)[-1][0] == "R-squared"
    assert layout.notes[-1] == (
        "Response: Pay. Estimator: OLS. Covariance: CR1, 20 clusters of firm. Rows dropped: 0"
    )


def test_what_differs_is_said_of_each():
    gappy = D.assign(x=D["x"].where(D["t"] > 1))
    table = hr.compare([hr.fit("y ~ x", D), hr.fit("y ~ x", gappy, weights="w", vcov="HC1")])
    assert rows(table)[-2:] == [["Estimator", "OLS", "WLS"], ["Covariance", "classical", "HC1"]]
    assert "Rows dropped: 0 in (1); 2 in (2)" in table.to_text()


def test_terms_of_different_models_share_a_row_and_those_of_one_do_not():
    a, b, both = fits("y ~ x", "y ~ z", "y ~ x + z")
    table = hr.compare([a, b, both], drop="Intercept", stars=False, stats=[])
    styled = table.styled(labels={"x": "Dose", "z": "Dose"}, decimals=3)
    assert sorted(cell for row in rows(styled) for cell in row[1:] if cell) == sorted(
        text
        for m in (a, b, both)
        for term in m.params.index[1:]
        for text in (f"{m.params[term]:.3f}", f"({m.bse[term]:.3f})")
    )

    pair = hr.compare([a, b], drop="Intercept", stars=False, labels={"x": "Dose", "z": "Dose"})
    assert rows(pair.styled(decimals=2))[:3] == [
        ["Dose", f"{a.params['x']:.2f}", f"{b.params['z']:.2f}"],
        ["", f"({a.bse['x']:.2f})", f"({b.bse['z']:.2f})"],
        ["n", "160", "160"],
    ]
    assert pair._layout().sections[0].continues == [False, True]


def test_effects_statistics_and_models_take_labels():
    models = fits("y ~ x | firm", "y ~ x | plant + g^year", "y ~ x")
    labels = {
        "firm": "Firm",
        "plant": "Firm",
        "g": "Arm",
        "nobs": "N",
        "R-squared": "R²",
        "(1)": "A",
    }
    table = hr.compare(models, terms="x", labels=labels)

    assert table.to_text() == hr.compare(models, terms="x").styled(labels=labels).to_text()
    assert table._layout().header == ["", "A", "(2)", "(3)"]
    assert rows(table)[2:4] == [
        ["Firm fixed effects", "Yes", "Yes", "No"],
        ["Arm × year fixed effects", "No", "Yes", "No"],
    ]
    assert [row[0] for row in rows(table)[4:]] == ["N", "R²"]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"drop": ["Intercept", "year", "g", "g:x"]}, ["x"]),
        ({"drop": [re.compile(r"g\["), "factor(year)"]}, ["Intercept", "x"]),
        ({"terms": ["g", "x"]}, ["g[T.b]", "g[T.c]", "x"]),
        ({"terms": "g", "drop": "g[T.b]"}, ["g[T.c]"]),
    ],
)
def test_terms_and_drop(options, expected):
    table = hr.compare(fits("y ~ x * g + factor(year)"), below=None, **options)
    assert [row[0] for row in table._layout().body] == expected
    assert set(table.tidy()["term"]) == set(expected)


def test_dropped_dummies_are_an_effect_and_can_still_be_labelled():
    table = hr.compare(fits("y ~ x", "y ~ x + g"), drop="g", labels={"g[T.b]": "Drug"})
    assert ["g fixed effects", "No", "Yes"] in rows(table)


def test_own_rows():
    own = {
        "Controls": np.array([False, True]),
        "Sample": ("All", None),
        "Firms": pd.Series([20, np.nan]),
        "Test": [0.25, 0.00031],
    }
    table = hr.compare(fits("y ~ x", "y ~ z"), rows=own).styled(decimals=2)
    assert rows(table)[6:10] == [
        ["Controls", "No", "Yes"],
        ["Sample", "All", ""],
        ["Firms", "20", ""],
        ["Test", "0.25", "0.00031"],
    ]

    by_model = hr.compare(fits("y ~ x", "y ~ z"), ["HC0", "HC1"], rows={"Set": ["A", "B"]})
    assert ["Set", "A", "A", "B", "B"] in rows(by_model)


@pytest.mark.parametrize(
    ("options", "match"),
    [
        ({"drop": "xx"}, "drop names 'xx'.*Did you mean 'x'"),
        ({"drop": 1}, "drop names 1"),
        ({"drop": re.compile(".")}, "leaves no term"),
        ({"rows": ["No", "Yes"]}, "rows must be a dict"),
        ({"rows": {"Controls": "No"}}, "must be a list"),
        ({"rows": {"Controls": ["No"]}}, "1 value, and the table has 2 columns"),
        ({"rows": {"Range": [(1, 2), (3, 4)]}}, "one text, number or truth value"),
    ],
)
def test_bad_arguments(options, match):
    with refused(match):
        hr.compare(fits("y ~ x", "y ~ z"), **options)
