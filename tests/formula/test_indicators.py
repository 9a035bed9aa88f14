"""i(): its columns, its references, and what is said when it has too few."""

import datetime as dt
import pickle
import re

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import close, refused, same, warned

import hetreg as hr
from hetreg.design.indicator_terms import indicator_terms_of
from hetreg.fit_parts import unpack_fit

YEARS = list(range(2010, 2020))
STUDY = "y ~ x + i(year, treated, ref=2014) | firm + year"


@pytest.fixture(scope="module")
def d():
    d = hr.example_data().eval("year = 2010 + t // 20")
    cohort = np.select([d["firm"] < 4, d["firm"] < 8], [2014, 2016], 0)
    return d.assign(
        cohort=cohort,
        treated=1 * (cohort > 0),
        is_treated=cohort > 0,
        since=np.where(cohort > 0, d["year"] - cohort, -1000),
        day=pd.to_datetime(d["year"].astype(str)),
    )


def names(formula, d):
    return list(hr.fit(formula, d).params.index)


def with_dummies(d, multiplier, years):
    """The table with a column for each year, and the sum of those columns as terms."""
    columns = {f"d{year}": (d["year"] == year) * multiplier * 1.0 for year in years}
    return d.assign(**columns), " + ".join(columns)


# Columns and names


# Estimates and standard errors of fixest 0.14.2, from feols(..., vcov = ~firm).
@pytest.mark.parametrize(
    ("terms", "name", "expected"),
    [
        ("x + i(year, treated, 2014)", "year[2010]:treated", [0.0933841671916, 1.83808500149]),
        ("i(since, ref=c(-1, -1000))", "since[-2]", [0.805534469884, 2.29669576642]),
        (
            "i(year, cohort == 2014, ref=2013) + i(year, cohort == 2016, ref=2015)",
            "year[2016]:cohort == 2016",
            [-1.21712302547, 4.90091092014],
        ),
    ],
)
def test_it_agrees_with_fixest(d, terms, name, expected):
    m = hr.fit(f"y ~ {terms} | firm + year", d, vcov=hr.Cluster("firm"))
    close([m.params[name], m.bse[name]], expected)


def test_two_references_beside_trends_agree_with_fixest(d):
    m = hr.fit("y ~ i(year, treated, ref=[2010, 2014]) | firm[year] + year", d)
    close(m.params["year[2011]:treated"], 6.7261812110364)


@pytest.mark.parametrize("weights", [None, "x", hr.Frequency("1 + t % 3"), hr.Sampling("x")])
def test_it_is_the_fit_with_its_columns_made_by_hand(d, weights):
    by_hand, terms = with_dummies(d, np.log(d["x"]), YEARS[2:])
    m = hr.fit("y ~ i(year, log(x), ref=2010:2011)", d, weights=weights, vcov="HC1")
    expected = hr.fit(f"y ~ {terms}", by_hand, weights=weights, vcov="HC1")
    close(m.params, expected.params)
    close(m.bse, expected.bse)


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("i(g)", "Intercept g[b] g[c]"),
        ("0 + i(g)", "g[a] g[b] g[c]"),
        ("i(g) | year", "g[b] g[c]"),
        ("0 + i(g, ref='b')", "g[a] g[c]"),
        ("i(g, x)", "Intercept g[a]:x g[b]:x g[c]:x"),
        ("i(g):x", "Intercept g[a]:x g[b]:x g[c]:x"),
        ("i(g) * x", "Intercept g[b] g[c] x g[b]:x g[c]:x"),
        ("i(g) + i(g):x", "Intercept g[b] g[c] g[a]:x g[b]:x g[c]:x"),
        ("x:i(g, ref='c')", "Intercept x:g[a] x:g[b]"),
        ("i(ref='a', x=is_treated, f=g)", "Intercept g[b]:is_treated g[c]:is_treated"),
        ("i(is_treated, ref=TRUE)", "Intercept is_treated[False]"),
        ("i(g, NULL, 'b')", "Intercept g[a] g[c]"),
    ],
)
def test_which_levels_get_a_column(d, right, expected):
    assert names(f"y ~ {right}", d) == expected.split()


@pytest.mark.parametrize(
    "ref",
    ["[2010, 2011]", "c(2011, 2010)", "2010:2011", "range(2010, 2012)", "['2010', 2011.0]", "base"],
)
def test_ways_to_write_references(d, ref):
    base = np.array([2010, 2011])  # noqa: F841
    m = hr.fit(f"y ~ 0 + i(year, ref={ref})", d.astype({"year": float}))
    assert list(m.params.index) == [f"year[{year}]" for year in YEARS[2:]]
    close(m.params, d.groupby("year")["y"].mean().iloc[2:])


@pytest.mark.parametrize("base", ["2014-01-01", dt.date(2014, 1, 1), pd.Timestamp("2014")])
@pytest.mark.parametrize("zone", [None, "UTC"])
def test_dates_are_levels(d, base, zone):
    m = hr.fit("y ~ i(day, ref=base)", d.assign(day=d["day"].dt.tz_localize(zone)))
    close(m.params, hr.fit("y ~ i(year, ref=2014)", d).params)
    assert m.params.index[1].startswith("day[2010-01-01")


def test_levels_keep_their_order_and_precision(d):
    ordered = d.assign(g=pd.Categorical(d["g"], list("czab"), ordered=True))
    assert names("y ~ i(g)", ordered) == ["Intercept", "g[a]", "g[b]"]

    doses = d.assign(dose=(d["t"] % 3 / 10).astype("float32"))
    assert names("y ~ i(dose, ref=0.1)", doses) == ["Intercept", "dose[0]", "dose[0.2]"]


def test_its_arguments_may_be_lags(d):
    lagged = d.assign(before=d.groupby("firm")["x"].shift())
    m = hr.fit("y ~ i(g, lag(x, time=year, groups=firm))", d)
    close(m.params, hr.fit("y ~ g:before", lagged).params)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("i(year, treated, ref=[2014, 2041])", "ref has 2041, which is not among"),
        ("i(treated, ref=TRUE)", "ref has True"),
        ("i(year, 2014)", "needs its keyword"),
        ("i(year, c(2013, 2014))", "needs its keyword"),
        ("i(year, ref=year)", "not a value for each row"),
        ("i(g, ref=['a', 'b', 'c'])", "has no columns"),
        ("i(year, g)", "x must be numbers"),
        ("i(year, factor(treated))", "x must be numbers"),
        ("i(year, poly(x, 2))", "x must be one column"),
        ("i('g', x)", "first argument must be one column"),
        ("i(C(g, Sum))", "takes no coding"),
        ("i(g, log(x - 5))", "NaN or infinite"),
        ("i(ifelse(x > 5, year, np.nan), x)", "is missing"),
        ("i(x, treated)", "order of the arguments"),
        ("i(g, keep='a')", "Write i"),
        ("log(i(g))", "must be a term"),
    ],
)
def test_what_is_refused(d, right, message):
    with refused(message):
        hr.fit(f"y ~ {right}", d)


def test_it_is_no_per_row_argument(d):
    for options in [{"weights": "i(g, x)"}, {"variance": hr.GroupVariance("i(g, x)")}]:
        with refused("must be a term"):
            hr.fit("y ~ x", d, **options)


def test_only_a_function_called_i_takes_its_place(d):
    for i in range(2):  # noqa: B007
        m = hr.fit("y ~ i(g, i)", d.assign(i=d["x"]))
        assert m.params.index[1] == "g[a]:i"

    def fit_with_own_function():
        i = np.sqrt  # noqa: F841
        return hr.fit("y ~ i(x)", d)

    updated = fit_with_own_function().update(". ~ . + i(t)")
    close(updated.params, hr.fit("y ~ sqrt(x) + sqrt(t)", d).params)


# Redundant columns


def test_without_a_reference_the_warning_says_which_level_is_the_base(d):
    with warned("collinear.* needs 1 reference.* against year = 2019.* ref="):
        m = hr.fit("y ~ i(year, treated) | firm + year", d)
    close(m.params.dropna(), hr.fit("y ~ i(year, treated, ref=2019) | firm + year", d).params)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (
            "i(year, treated, ref=2014) | firm[year] + year",
            r"1 more reference, because the trends in firm\[year\].* year = 2014, 2019",
        ),
        ("i(year, treated) | firm[year] + year", "2 references, because the trends"),
        ("i(year, treated) | firm + year[x]", r"needs 1 reference\. "),
        ("treated + i(year, treated)", "needs 1 reference"),
        ("i(year):treated | firm + year", "needs 1 reference"),
        ("i(since, ref=-1) | firm + year", "collinear.* absorb .* since = -1000.* ref="),
        ("i(since, treated, ref=-1) | firm + year", "0 on every row with since = -1000"),
        ("i(year, ref=2014):is_treated | firm + year", "control group"),
        ("i(year, ref=2014) | firm + year", "Absorbed by the effects of year"),
        ("i(g, ref='a') + i(g == 'b', ref=FALSE)", "repeat other columns"),
        ("treated:factor(year) | firm + year", r"write the term as in i\(year"),
    ],
)
def test_each_cause_has_one_warning(d, right, message):
    with warned(message) as caught:
        hr.fit(f"y ~ {right}", d)
    assert len(caught) == 1


@pytest.mark.parametrize(
    "term",
    [
        "treated:relevel(factor(year), 2014)",
        "C(year, Treatment(2014)):treated",
        "i(relevel(year, 2014), treated)",
    ],
)
def test_a_chosen_reference_is_the_column_that_goes(d, term):
    with warned("chosen reference"):
        m = hr.fit(f"y ~ x + {term} | firm + year", d)
    close(m.params.dropna(), hr.fit(STUDY, d).params)


# After the fit


def test_predictions(d):
    m = pickle.loads(pickle.dumps(hr.fit("y ~ i(year, x, ref=2014)", d)))
    b = m.params
    close(m.predict({"year": 2012, "x": 3}), b["Intercept"] + 3 * b["year[2012]:x"])
    close(m.predict({"year": 2014.0, "x": 3}), b["Intercept"])
    assert m.predict({"year": [None, 2012], "x": [1, None]}).isna().all()
    with refused("never saw: 2030"):
        m.predict({"year": 2030, "x": 3})


def test_updates_keep_the_references_of_the_fit(d):
    base = 2014
    m = hr.fit("y ~ x | firm + year", d).update(". ~ . + i(year, treated, ref=base)")
    base = 2011  # noqa: F841

    close(m.update(". ~ . - x").update(". ~ x + .").params, hr.fit(STUDY, d).params)
    assert m.update(". ~ . - i(year,treated,ref=base)").formula == "y ~ x | firm + year"


def test_tests_of_the_term(d):
    m = hr.fit(STUDY, d)
    expected = hr.anova(hr.fit("y ~ x | firm + year", d), m).statistic
    close(m.wald_test("i(year,treated,ref=2014)").statistic, expected)
    for test_type in (2, 3):
        close(hr.term_tests(m, type=test_type).tidy()["statistic"].iloc[1], expected)

    assert "depend on its ref" not in hr.term_tests(m).to_text()
    assert "depend on its ref" in hr.term_tests(hr.fit("y ~ x + i(g, x, ref='a')", d)).to_text()


def test_names_in_hypotheses(d):
    m = hr.fit("y ~ i(since, ref=[-1, -1000]) + i(g, x) | firm + year", d)
    difference = hr.delta_method(m, "since[-2]-since[2]")
    close(difference["estimate"], m.params["since[-2]"] - m.params["since[2]"])
    close(m.wald_test("since[-2] = since[2]").p_value, difference["p_value"])
    close(m.wald_test("x:g[a] = 0").p_value, m.pvalues["g[a]:x"])

    by_name = hr.wild_test(m, "since[-2]", "firm", reps=99, seed=1)
    by_pattern = hr.wild_test(m, re.compile("-2"), "firm", reps=99, seed=1)
    assert by_name.p_value == by_pattern.p_value


def test_margins_are_those_of_the_same_model_with_factors(d):
    m = hr.fit("y ~ i(year, ref=2014) + i(g, log(x))", d)
    expected = hr.fit("y ~ factor(year) + g:log(x)", d)
    for margin in [
        lambda m: hr.marginal_slopes(m, "x", by="g"),
        lambda m: hr.marginal_means(m, "g", at={"year": 2014}),
    ]:
        columns = ["estimate", "std_error"]
        close(margin(m).tidy()[columns], margin(expected).tidy()[columns])

    with refused("no slope"):
        hr.marginal_slopes(m, "year")


def test_dask_partitions_may_lack_any_level(d):
    formula = "y ~ i(year) + i(year, is_treated, ref=[2010, 2014]) + i(g, x)"
    lazy = dd.from_pandas(d, npartitions=4)
    same(hr.fit(formula, lazy, vcov="HC1"), hr.fit(formula, d, vcov="HC1"))
    with refused("2041"):
        hr.fit("y ~ i(year, ref=2041)", lazy)


def test_the_terms_of_a_fit_give_the_column_of_each_level(d):
    m = hr.fit("y ~ i(g) + is_treated:i(year, x, ref=[2010, 2014])", d)
    plain, untreated, treated = indicator_terms_of(unpack_fit(m)[0].design_info)

    assert (plain.label, plain.levels, plain.columns) == ("i(g)", ("a", "b", "c"), (None, 1, 2))
    assert treated.label == "is_treated[True]:i(year, x, ref=[2010, 2014])"
    assert untreated.references == [2010, 2014]
    for j, year in treated.level_by_column.items():
        assert m.params.index[j] == f"is_treated[True]:year[{year}]:x"


def test_its_factor_has_levels_in_margins(d):
    means = hr.marginal_means(hr.fit("y ~ i(year, x)", d), "year")
    expected = hr.marginal_means(hr.fit("y ~ factor(year):x", d), "year")
    close(means.tidy()["estimate"], expected.tidy()["estimate"])


def test_dummies_with_one_reference_are_effects_in_a_comparison(d):
    formulas = ["y ~ x + i(year, ref=2014)", "y ~ x + i(year, ref=2010:2014)", "y ~ x | year"]
    table = hr.compare([hr.fit(formula, d) for formula in formulas], terms="x")
    assert re.search(r"year fixed effects +Yes +No +Yes", table.to_text())


def test_coefficients_that_hang_on_a_dropped_dummy_are_doubted(d):
    """Dummies for the trends come after the i(), so it is one of those that is dropped."""
    formula = "y ~ i(year, treated, ref={}) + factor(firm) * year + factor(year)"
    with warned("collinear"):
        too_few, enough = (hr.fit(formula.format(ref), d) for ref in (2014, [2010, 2014]))
    assert any("depend on which column" in caution for caution in too_few.cautions)
    assert not any("depend on which column" in caution for caution in enough.cautions)
