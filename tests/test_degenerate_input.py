"""Small cases that random input found, each of which once let another library's error out."""

import warnings

import numpy as np
import pytest
from helpers import F, close, refused, sample, warned

import hetreg as hr


@pytest.mark.parametrize("model", [hr.ExpVariance(), hr.LinearVariance(), hr.RandomCoefficients()])
def test_refits_of_a_variance_model_after_a_collinear_column(d, model):
    d["y"], d["twice"] = d.x + (3 + d.w) * np.sign(d.z), 2 * d.w
    with warned("collinear"):
        m = hr.fit("y ~ w + twice", d, variance=model)
    clean, vcov = hr.fit("y ~ w", d, variance=model), hr.WildBootstrap(9, seed=1)
    close(m.with_vcov(vcov).draws.iloc[:, :2], clean.with_vcov(vcov).draws)
    studies = (hr.coverage_study(fit, "HC3", reps=5, seed=1).tidy() for fit in (m, clean))
    close(*(study.width for study in studies))


def test_a_likelihood_that_starts_at_a_variance_of_zero(d):
    d.loc[0, ["x", "z", "w"]] = 0
    with refused("LinearVariance.*zero, negative or infinite on row 0"):
        hr.fit("y ~ 1", d, variance=hr.LinearVariance("~ 0 + x + z + w"), method="ml")


def test_an_index_whose_search_reaches_where_h_has_no_value():
    d = sample(40).eval("y = z * (60 - x) ** 2")
    with refused("IndexVariance.*no finite θ"):
        hr.fit("y ~ 1", d, variance=hr.IndexVariance("~ x", lambda u: np.sqrt(1 + u)))


def test_a_variance_times_a_weight_that_overflows(d):
    known = hr.PowerVariance("1e-100 * x", power=2)
    with refused("zero, negative or infinite"):
        hr.fit(F, d, weights="1e200 * w", variance=known)


def test_a_resample_left_with_the_whitened_trace_of_a_rare_level(d):
    d["rare"] = d.t.isin([5, 50])
    m = hr.fit("y ~ x + rare", d, correlation=hr.AR1(1e-200))
    with warned("lost rank.*rare"):
        assert m.with_vcov(hr.PairsBootstrap(30, seed=1)).draws["rare"].abs().max() < 100


def test_a_bootstrap_whose_variance_overflows(d):
    m = hr.fit("y ~ 0 + x", d.assign(x=np.where(d.t == 0, 1e100, 1e-100 * d.x)))
    with refused("variance overflows"):
        m.with_vcov(hr.PairsBootstrap(30, seed=1))


@pytest.mark.parametrize(
    ("term", "match"),
    [
        ("(x$)", "needs a column's name"),
        ("relevel(g, c('a', 'b'))", "one level"),
        ("I(x * ())", "Cannot evaluate"),
        ("I(x %in% scale(()))", "one column of numbers"),
        ("I(x == ())", "Cannot evaluate"),
        ("cr(x %% 0, 3)", "NaN or infinite"),
        ("I(x.head(3) > 2 & z > 0)", "different numbers of rows"),
        ("I((x > 2).shift(1))", "is missing on row 0"),
    ],
)
def test_a_term_that_is_nonsense(d, term, match):
    with warnings.catch_warnings(), refused(match):
        warnings.simplefilter("error")
        hr.fit(f"y ~ {term}", d)


def test_a_membership_test_of_one_value_holds_for_every_row(d):
    close(hr.fit("y ~ I(z > 0 & 3 %in% firm)", d).params, hr.fit("y ~ I(z > 0)", d).params)


def test_a_gradient_that_overflows(d):
    with refused("not finite"):
        hr.delta_method(hr.fit(F, d.assign(y=1e-100 * d.y, x=1e45 * d.x)), "1e20 / x")


def test_a_variogram_whose_bins_are_all_far_inside_the_range():
    rows = {"y": [6.0, 5, 5.1, 3.6], "t": [1e-15, 3e-20, 2e-14, 1e20]}
    with refused("singular at range.*nugget=True"):
        hr.fit("y ~ 1", rows, correlation=hr.Spatial(["t"]))


def test_a_known_power_on_residuals_of_exactly_0():
    exact = {"x": [1.0, 2, 3, 4, 5, 6, 7], "y": [2.0, 4, 6, 8, 10, 12, 14]}
    with pytest.warns(hr.HetregWarning, match="perfect"):
        m = hr.fit("y ~ x", exact, variance=hr.PowerVariance("x", power=1))
    assert m.params.round(9).tolist() == [0, 2]
