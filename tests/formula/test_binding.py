"""What a name in a formula refers to."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, same

import hetreg as hr


@pytest.mark.parametrize(
    "name",
    [
        "C",
        "I",
        "np",
        "T",
        "class",
        "in",
        "lambda",
        "None",
        "a.b.c",
        ".hidden",
        "x.mean",
        "_0",
        "_call",
        "v0",
        "größe",
        "वेतन",
    ],
)
def test_bare_names(d, name):
    renamed = d.rename(columns={"w": name})
    m = hr.fit(f"y ~ {name} + I({name}^2):C(g) + np.log(x)", renamed, weights=f"1/{name}")
    same(m, hr.fit("y ~ w + I(w^2):C(g) + log(x)", d, weights="1/w"))


@pytest.mark.parametrize(
    "name", ["net pay ($)", "a+b", "1", "x ~ z", "log(x)", "it's {0}", "a\\b", 2019]
)
def test_backticked_names(d, name):
    renamed = d.rename(columns={"w": name})
    m = hr.fit(f"y ~ `{name}` + log(`{name}`):g", renamed, weights=str(name))
    same(m, hr.fit("y ~ w + log(w):g", d, weights="w"))
    assert m.params.index[1] == str(name)


def test_names_and_levels_are_never_run(d, tmp_path):
    code = f"open({str(tmp_path / 'ran')!r}, 'w')"
    rows = pd.DataFrame({"y": d.y, code: d.x, "`" + code: d.g.replace("b", code)})
    m = hr.fit("y ~ .^2", rows, weights=code, variance="~ .", vcov=hr.Cluster(code))
    close(m.wald_test(code).statistic, m.tvalues[code] ** 2)
    close(m.predict(rows), m.fittedvalues)
    assert not (tmp_path / "ran").exists()


def test_the_callers_names(d):
    from math import log

    x, cut, extra = "not the column", 30, np.cos(d.t.to_numpy())

    def center(v):
        return np.maximum(v - cut, 0)

    d.loc[4, "y"] = np.nan
    fits = [hr.fit(f"y ~ log(x) + {term} + extra", d) for term in ("center(x)", "pmax(x - cut, 0)")]
    same(*fits)
    same(fits[0], hr.fit("y ~ log(x) + center(x) + e", d.assign(e=extra)))
    with refused("'extra' from outside"):
        fits[0].predict(d)
    assert (x, log(1)) == ("not the column", 0)
