"""A float32 column is exact to 7 digits: in the rank test, at a cut point, and as a label."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import close, refused, same, sample, seeds, warned

import hetreg as hr


def pay(seed=0, n=500):
    rng = np.random.default_rng(seed)
    d = sample(n, seed).assign(pay=rng.uniform(2e4, 9e4, n), bonus=rng.uniform(0, 2e4, n))
    return d.eval("total = pay + bonus")


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("narrow", [["pay", "bonus", "total"], ["total"], ["pay"]])
@pytest.mark.parametrize("form", ["{}", "I({} / 1000)", "{}:z"])
def test_a_total_beside_its_parts_is_dropped(form, narrow, seed):
    d = pay(seed).astype(dict.fromkeys(narrow, "float32"))
    terms = [form.format(name) for name in ("pay", "bonus", "total")]
    with warned("collinear.*total"):
        m = hr.fit("y ~ " + " + ".join(terms), d, weights="w", vcov="HC3")
    clean = hr.fit("y ~ " + " + ".join(terms[:2]), d, weights="w", vcov="HC3")
    close(m.tidy().iloc[:3, 1:], clean.tidy().iloc[:, 1:], 1e-7)
    close(m.predict(d), clean.fittedvalues)


@pytest.mark.parametrize(
    "store",
    [
        lambda d: d.astype("Float32"),
        lambda d: d.astype("float[pyarrow]"),
        lambda d: pl.from_pandas(d.astype("float32")),
    ],
)
def test_every_regression_knows(store):
    d, parts = store(pay().drop(columns="g")), "pay + bonus"
    with warned("collinear.*total"):
        m = hr.fit(f"y ~ {parts} + total", d, variance=hr.ExpVariance())
    close(m.bse[:3], hr.fit(f"y ~ {parts}", d, variance=hr.ExpVariance()).bse, 1e-6)
    assert hr.breusch_pagan(hr.fit("y ~ x", d), f"~ {parts} + total").df == 2
    with warned("perfect"):
        hr.fit(f"total ~ {parts}", d)


@pytest.mark.parametrize("seed", seeds(2))
@pytest.mark.parametrize(
    "terms", ["poly(year, 3, raw=T) + x", "lat * lon + I(lat^2) + I(lon^2)", "year * g", "z + near"]
)
def test_columns_that_are_only_nearly_collinear_are_kept(terms, seed):
    rng, d = np.random.default_rng(seed), sample(60, seed)
    places = {"year": (2010, 6), "lat": (40.7, 0.05), "lon": (-74, 0.05), "near": (d.z, 1e-5)}
    d = d.assign(**{name: rng.normal(*about, 60) for name, about in places.items()})
    narrow = d.astype(dict.fromkeys([*places, "z"], "float32"))
    same(hr.fit(f"y ~ {terms}", narrow), hr.fit(f"y ~ {terms}", narrow.astype(d.dtypes)), 1e-6)


def high(dose):
    return dose > 0.2


@pytest.mark.parametrize("storage", ["float32", "Float32", "float[pyarrow]"])
@pytest.mark.parametrize(
    "term",
    [
        "I(dose > 0.2)",
        "I(0.2 < dose)",
        "I(dose - 0.2 > 0)",
        "I(!(abs(dose) <= 0.2))",
        "I(dose %in% c(0.3, 0.7))",
        "I(dose == 0.3 | dose == 0.7)",
        "ifelse(dose > 0.2, 1, 0)",
        "dose.gt(0.2)",
        "dose.between(0.3, 0.7)",
        "high(dose)",
        "pd.cut(dose, np.float32(c(0, 0.2, 1)))",
        "I(floor(dose * 10) %in% c(3, 7))",
    ],
)
def test_a_cut_point_falls_where_pandas_puts_it(d, term, storage):
    d["dose"] = pd.Series(np.array([0.1, 0.2, 0.3, 0.7], "float32")[d.t % 4]).astype(storage)
    same(hr.fit(f"y ~ {term}", d), hr.fit("y ~ I(t % 4 > 1)", d))


def test_a_float32_level_has_its_short_name(d):
    m = hr.fit("y ~ C(dose, levels=[0.2, 0.1])", d.assign(dose=np.float32((d.t % 2 + 1) / 10)))
    assert m.params.index[1].endswith("[T.0.1]")
    close(m.predict({"dose": [0.1, 0.2]}), m.fittedvalues[:2])


def test_a_time_too_large_for_float32(d):
    with refused("float32, which cannot hold every step"):
        hr.fit("y ~ x", d, vcov=hr.HAC(2, time=np.float32(1e8 + 16 * d.t)))
