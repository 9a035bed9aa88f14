"""A lag with no groups warns wherever the fit shows units, and is quiet in one series."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, same, sample, warned

import hetreg as hr

NO_GROUPS = "has no groups="


@pytest.fixture
def firms():
    """20 firms over 30 years, sorted by firm."""
    return sample(600).eval("firm = t // 30").eval("year = 1990 + t % 30")


@pytest.fixture
def months():
    return sample(360).eval("month = t % 12").eval("year = 1990 + t // 12").eval("era = t // 120")


def codes(result):
    return [caution.code for caution in result.cautions]


COVARIANCES = {
    "cluster": hr.Cluster("firm"),
    "second way": hr.Cluster(["t", "firm"]),
    "pairs": hr.PairsBootstrap(39, seed=1, cluster="firm"),
    "wild": hr.WildBootstrap(39, seed=1, cluster="firm"),
    "HAC": hr.HAC(2, time="year", groups="firm"),
    "Driscoll-Kraay": hr.DriscollKraay("year"),
    "Conley": hr.Conley(0.5, coords=["firm"]),
}


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize("name", COVARIANCES)
def test_a_covariance_that_names_units_whenever_it_comes(firms, name):
    vcov, plain = COVARIANCES[name], hr.fit("y ~ lag(x)", firms)
    assert plain.cautions == ()

    at_once = hr.fit("y ~ lag(x)", firms, vcov=vcov)
    later = [plain.with_vcov(vcov), plain.summary(vcov=vcov), plain.update(vcov=vcov)]
    for result in [at_once, at_once.with_vcov(hr.Cluster("year")), *later]:
        assert codes(result).count("lag-without-groups") == 1


@pytest.mark.parametrize(
    ("formula", "arguments"),
    [
        ("diff(y) ~ x", {}),
        ("y ~ x", {"weights": "lag(w)"}),
        ("y ~ x", {"subset": "diff(x) > -50"}),
        ("y ~ x", {"variance": "~ lag(z)"}),
        ("y ~ lag(diff(x), time=year, groups=firm)", {}),
    ],
)
def test_a_lag_in_any_role(firms, formula, arguments):
    with warned(NO_GROUPS):
        hr.fit(formula, firms, vcov=hr.Cluster("firm"), **arguments)


def test_a_test_that_names_units(firms):
    m = hr.fit("y ~ lag(x)", firms)
    with warned(NO_GROUPS):
        hr.wild_test(m, "lag(x) = 0", cluster="firm", reps=99, seed=1)
    with warned(NO_GROUPS):
        hr.wooldridge_test(m, "firm", "year")
    with warned(NO_GROUPS):
        m.with_vcov(hr.Cluster("firm + 0 * lag(t, 0)"))


def test_another_lag_names_units_or_a_time(firms, months):
    with warned(r"lag\(x\) has no groups=.*'firm' in lag\(z"):
        hr.fit("y ~ lag(x) + lag(z, groups=firm)", firms)

    formula = "y ~ lag(x) + lag(z, time=t)"
    with warned("order of the data, which is not"):
        hr.fit(formula, months.sample(frac=1, random_state=0))
    assert hr.fit(formula, months).cautions == ()


@pytest.mark.parametrize("order", ["firm", "year"])
def test_factors_and_an_index_that_lie_as_units(firms, order):
    firms = firms.sort_values(order, kind="stable")
    with warned("'factor.firm.', whose levels look like units"):
        hr.fit("y ~ lag(x) + factor(firm)", firms)
    with warned("variance groups 'firm'"):
        hr.fit("y ~ lag(x)", firms, variance=hr.GroupVariance("firm"))
    with warned("index level 'firm'"):
        hr.fit("y ~ lag(x)", firms.set_index(["firm", "year"]))


def test_dummies_for_the_units_of_an_unbalanced_panel_sorted_by_time(firms):
    firms = firms.sample(frac=0.7, random_state=0).sort_values(["year", "firm"])
    with warned("whose levels look like units"):
        hr.fit("y ~ lag(x) + factor(firm)", firms)


@pytest.mark.parametrize("label", [lambda i: pd.Interval(i, i + 1), lambda i: b"%d" % i, str])
def test_units_with_labels_of_any_type(firms, label):
    with warned("whose levels look like units"):
        hr.fit("y ~ lag(x) + factor(firm)", firms.assign(firm=firms.firm.map(label)))


def test_dummies_for_years_that_come_round_again(firms, months):
    with warned("'factor.year.', whose times come round again"):
        hr.fit("y ~ lag(x) + factor(year)", firms)
    assert hr.fit("y ~ lag(x) + factor(year)", months.astype({"year": str})).cautions == ()


def test_the_seasons_and_regimes_of_one_series_are_no_units(months):
    months["kind"] = np.random.default_rng(0).integers(20, size=len(months))
    for formula in ("factor(month) + factor(year)", "factor(era) + g", "factor(kind)"):
        assert hr.fit(f"y ~ lag(x) + {formula}", months).cautions == ()
    assert hr.fit("y ~ lag(x)", months, variance=hr.GroupVariance("era")).cautions == ()
    assert hr.fit("y ~ lag(x)", months.set_index(["year", "month"])).cautions == ()

    dated = months.set_index(pd.date_range("1990-01-01", periods=360, freq="MS"))
    assert hr.fit("y ~ lag(x) + factor(t // 36)", dated).cautions == ()


def test_a_covariance_with_one_row_to_a_unit_names_none(months):
    for vcov in (hr.DriscollKraay("t"), hr.Cluster("t")):
        assert hr.fit("y ~ lag(x)", months, vcov=vcov).cautions == ()


def test_a_lag_whose_own_time_shows_one_series(months):
    m = hr.fit("y ~ lag(x, time=t) | month", months, vcov=hr.Cluster("year"))
    same(m, hr.fit("y ~ v | month", months.assign(v=months.x.shift()), vcov=hr.Cluster("year")))
    assert m.cautions == m.with_vcov(hr.Cluster("t // 6")).cautions == ()


def test_lags_with_groups_under_any_covariance(firms):
    m = hr.fit("y ~ lag(x, groups=firm)", firms).with_vcov(hr.Cluster("firm"))
    close(m.params, hr.fit("y ~ v", firms.assign(v=firms.groupby("firm").x.shift())).params)
    assert m.cautions == ()
