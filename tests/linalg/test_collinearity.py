"""Columns that repeat earlier ones."""

import pytest
from helpers import (
    ESTIMATORS,
    close,
    refused,
    warned,
)

import hetreg as hr


@pytest.mark.parametrize(
    "column",
    [
        "x + 0.1 * z",
        "0 * x",
        "0 * x + 7",
        "(x + 1e9) - 3 * z",
        "1e-30 * z",
        "(z > 0) * (0.1 + 0.2) + (z <= 0) * 0.3",
    ],
)
@pytest.mark.parametrize("estimator", ["ols", "fgls", "ar1", "huber"])
def test_a_collinear_column_is_dropped_by_name(d, estimator, column):
    d["extra"] = d.eval(column)
    with warned("collinear.*extra"):
        m = hr.fit("y ~ x + z + extra + t", d, vcov="HC3", **ESTIMATORS[estimator])
    clean = hr.fit("y ~ x + z + t", d, vcov="HC3", **ESTIMATORS[estimator])
    close(m.tidy().drop(3).iloc[:, 1:], clean.tidy().iloc[:, 1:], 1e-6)
    assert m.tidy().iloc[3, 1:].isna().all()
    assert "Dropped as collinear: extra" in str(m.summary())
    with refused("extra.*collinear"):
        m.wald_test("extra = 0")


def test_predicting_where_collinearity_breaks_warns(d):
    with warned("collinear"):
        m = hr.fit("y ~ x + twice", d.assign(twice=2 * d.x))
    close(m.predict({"x": [3], "twice": [6]}), hr.fit("y ~ x", d).predict({"x": [3]}))
    with warned("row 1 break"):
        m.predict({"x": [3, 3], "twice": [6, 7]})
