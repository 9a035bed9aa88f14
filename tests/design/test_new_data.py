"""New rows go through what the fit learned about its terms."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, same

import hetreg as hr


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
        "poly(x.clip(9), 2)",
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


@pytest.mark.parametrize(
    "term",
    [
        "x.rank()",
        "zscore(x)",
        "pd.qcut(x, 3, labels=False)",
        "I(x - x[100])",
        "0 + pd.get_dummies(g)",
    ],
)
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


def test_one_point(d):
    m = hr.fit("y ~ x + g", d)
    for point in ({"x": d.x[3], "g": d.g[3]}, d.iloc[3], {"x": [d.x[3]], "g": d.g[3]}):
        close([*m.predict(point), *m.predict_interval(point).fit], m.fittedvalues[3])
