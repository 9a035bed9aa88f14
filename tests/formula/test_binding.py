"""What a name in a formula refers to."""

import numpy as np
import pandas as pd
import polars as pl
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


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("z$w", "w"),
        ("I(x - other.w.mean())", "I(x - mean(w))"),
        ("I(x / other.shape[0])", "I(x / 160)"),
        ("bs(x, knots=knots)", "bs(x, knots=[20, 40])"),
        ("transforms[0](x)", "log(x)"),
    ],
)
def test_a_path_into_a_value_of_the_callers(d, typed, meant):
    z = other = d[["w"]]  # noqa: F841
    knots = pl.Series([20, 40])  # noqa: F841
    transforms = [np.log]  # noqa: F841
    same(hr.fit(f"y ~ {typed}", d), hr.fit(f"y ~ {meant}", d))


def test_a_lambda_does_not_see_the_names_of_the_library_that_calls_it(d):
    with refused("Unknown name 'func'"):
        d.pipe(lambda rows: hr.fit("y ~ I(x * func)", rows))


def test_new_rows_may_have_a_column_for_what_came_from_outside(d):
    extra = d.z.to_numpy()
    m = hr.fit("y ~ extra", d)
    close(m.predict(d.assign(extra=extra).head()), m.fittedvalues.head())


def test_an_update_on_other_data_looks_up_outside_values_again(d):
    extra = d.z.to_numpy()
    m = hr.fit("y ~ extra", d)
    extra = extra[:50]
    same(m.update(data=d.head(50)), hr.fit("y ~ z", d.head(50)))


@pytest.mark.parametrize(
    ("model", "column", "role"),
    [(hr.PowerVariance, "x", "variance covariate"), (hr.GroupVariance, "g", "variance groups")],
)
def test_an_array_in_a_variance_model_is_named_by_its_role(d, model, column, role):
    m = hr.fit("y ~ x", d, variance=model(d[column].to_numpy()))
    with refused(f"The fit got '{role}' from outside"):
        m.predict_interval(d.head(), kind="prediction")


def test_coordinates_may_be_a_matrix_or_a_list_of_points(d):
    m = hr.fit("y ~ x", d, vcov=hr.Conley(4, coords=["t", "z"]))
    points = d[["t", "z"]].to_numpy()
    for coords in (points, points.tolist()):
        same(hr.fit("y ~ x", d, vcov=hr.Conley(4, coords=coords)), m)


def test_a_series_of_groups_needs_no_label_for_a_dropped_row(d):
    d.loc[159, "y"] = np.nan
    m = hr.fit("y ~ x", d, correlation=hr.AR1(0.5, groups=d.firm.drop(159)))
    same(m, hr.fit("y ~ x", d, correlation=hr.AR1(0.5, groups="firm")))
