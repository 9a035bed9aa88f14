"""Variance models and correlation structures of the user's own."""

import numpy as np
import pytest
from helpers import F, close, refused, same, warned

import hetreg as hr


class Exponential:
    """Var(e) ∝ exp(γ·x), whose estimate is whatever it was given."""

    formula = "~ 0 + x"

    def __init__(self, start):
        self.start = start

    def estimate(self, data):
        return self.start

    def variance(self, params, data):
        return np.exp(params[0] * data.z[:, 0])


class Neighbours:
    """Rows that are one step of t apart are correlated, and no others."""

    columns = ("t",)

    def __init__(self, bounds=(-0.5, 0.5), rho=0.3):
        self.bounds = {"rho": bounds}
        self.rho = rho

    def estimate(self, resid, data):
        return [self.rho]

    def decorrelation(self, params, data):
        apart = abs(data["t"][:, None] - data["t"])
        lower = np.linalg.cholesky((apart == 0) + params[0] * (apart == 1))
        logdet = 2 * np.log(lower.diagonal()).sum()
        return hr.Decorrelation(lambda a: np.linalg.solve(lower, a.T).T, logdet)


@pytest.mark.parametrize(
    ("estimate", "match"),
    [
        ([0.1], "estimate must return a dict"),
        ({"x": np.nan}, "estimate must give finite numbers"),
        ({"x": [0.1, 0.2]}, "estimate must give finite numbers"),
    ],
)
def test_a_users_estimate_must_be_finite_numbers_by_name(d, estimate, match):
    with refused(match):
        hr.fit(F, d, variance=Exponential(estimate))


def test_a_users_variance_must_have_one_value_for_each_row(d):
    class Column(Exponential):
        def variance(self, params, data):
            return data.z

    with refused(r"one value for each of 160 rows; got shape \(160, 1\)"):
        hr.fit(F, d, variance=Column({"x": 0.1}))


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e9])
def test_a_search_from_zero_reaches_the_maximum_in_any_units(d, unit):
    expected = hr.fit(F, d, variance="~ x", method="ml")
    m = hr.fit(F, d.assign(x=d.x * unit), variance=Exponential({"x": 0.0}), method="ml")
    close(m.variance_params["x"] * unit, expected.variance_params["x"], 1e-5)
    close(m.llf, expected.llf)


def test_a_parameter_that_changes_no_variance_stays_where_it_started(d):
    expected = hr.fit(F, d, variance="~ x", method="ml")
    m = hr.fit(F, d, variance=Exponential({"x": 0.01, "unused": 3.0}), method="ml")
    close(m.variance_params, [expected.variance_params["x"], 3.0], 1e-5)


def test_a_users_model_may_hand_its_work_to_a_built_in_one(d):
    class Wrapper:
        formula = "~ x"
        estimate = hr.ExpVariance().estimate
        variance = hr.ExpVariance().variance

    same(hr.fit(F, d, variance=Wrapper()), hr.fit(F, d, variance="~ x"))


@pytest.mark.parametrize("bounds", [(0, np.inf), (0.5, -0.5)])
def test_a_users_bounds_must_be_a_finite_interval(d, bounds):
    with refused(r"bounds.*must be finite \(low, high\)"):
        hr.fit(F, d, correlation=Neighbours(bounds))


def test_a_users_moment_estimate_must_lie_within_its_bounds(d):
    with refused(r"moment estimate \[0.7\] is out of bounds"):
        hr.fit(F, d, correlation=Neighbours(rho=0.7), method="twostep")


def test_a_users_structure_is_nested_in_itself(d):
    structure = Neighbours()
    small = hr.fit("y ~ x", d, correlation=structure, method="ml")
    large = hr.fit(F, d, correlation=structure, method="ml")
    close(hr.lr_test(small, large).statistic, 2 * (large.llf - small.llf))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        (Neighbours(), hr.Unstructured("t % 8", "t // 8")),
        (hr.Exchangeable("firm"), hr.ARMA(2, 0, time="t")),
        (hr.AR1(time="t", groups="t // 40"), hr.ARMA(2, 0, time="t")),
        (hr.Spatial(["t"]), hr.Spatial(["t", "0 * t"], nugget=True)),
    ],
    ids=["unknown groups", "not serial", "other groups", "other axes"],
)
def test_a_structure_on_another_layout_is_not_taken_as_nested(d, small, large):
    fits = [hr.fit(F, d, correlation=structure) for structure in (small, large)]
    with warned("cannot confirm that the larger model can give the smaller one's correlation"):
        hr.lr_test(*fits)
