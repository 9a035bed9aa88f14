"""The likelihood-ratio test: its value, what it takes as nested, and its cautions."""

import numpy as np
import pytest
from helpers import F, close, refused, visits, warned
from scipy.stats import chi2

import hetreg as hr

D = visits(0, 30)
ALIKE, FREE = hr.Exchangeable("subject"), hr.Unstructured("visit", "subject")
SERIAL = {"time": "visit", "groups": "subject"}
CONTINUOUS = hr.AR1(time="when", groups="subject", continuous=True)


def pair(small, large):
    """Two fits, each from a dict of arguments or from a correlation structure alone."""
    fits = []
    for arguments in (small, large):
        arguments = arguments if isinstance(arguments, dict) else {"correlation": arguments}
        fits.append(hr.fit(**{"formula": F, "data": D} | arguments))
    return fits


def by(method, variance, **others):
    return {"method": method, "variance": variance, **others}


@pytest.mark.parametrize(
    ("small", "large", "df"),
    [
        ({"formula": "y ~ x"}, {}, 1),
        ({}, by("ml", "~ x"), 1),
        ({"formula": "y ~ x"}, by("ml", hr.GroupVariance("g")), 3),
        ({"weights": "1/x"}, by("ml", hr.PowerVariance("x")), 1),
        ({"weights": "w"}, by("ml", hr.PowerVariance(), weights="w"), 1),
        (by("reml", hr.PowerVariance("x")), by("reml", "~ log(x) + z"), 1),
        (by("ml", "~ visit"), by("ml", hr.GroupVariance("visit")), 2),
        ({}, by("ml", hr.IndexVariance("~ x")), 1),
        (ALIKE, FREE, 5),
        (hr.AR1(**SERIAL), FREE, 5),
        (hr.AR1(**SERIAL), hr.ARMA(2, 0, **SERIAL), 1),
        (hr.AR1(0.2, **SERIAL), {"correlation": hr.AR1(**SERIAL), "method": "ml"}, 1),
        (FREE, {"correlation": FREE, "variance": hr.GroupVariance("visit")}, 3),
    ],
)
def test_nested_models(small, large, df):
    small, large = pair(small, large)
    test, ratio = hr.lr_test(small, large), 2 * (large.llf - small.llf)
    close([test.statistic, test.df, test.p_value], [ratio, df, chi2.sf(ratio, df)])
    assert "Caution" not in str(test)


def test_reml_does_not_depend_on_how_the_regressors_are_coded():
    plain, coded, absorbed = (
        hr.lr_test(*pair({"formula": formula}, by("reml", "~ x", formula=f"{F} + g"))).statistic
        for formula in (f"{F} + g", "y ~ I(1000 * x) + z + C(g, contr.sum)", f"{F} | g")
    )
    close([coded, absorbed], [plain, plain])


@pytest.mark.parametrize(
    ("small", "large", "match"),
    [
        ({}, {"variance": "~ x"}, "two-step.*does not maximise"),
        ({"loss": "huber"}, ALIKE, "IRLS"),
        (by("ml", "~ x"), by("reml", "~ x + z"), "same method"),
        ({"data": D[1:]}, ALIKE, "same rows"),
        ({"formula": "log(y) ~ x + z"}, ALIKE, "responses"),
        ({"formula": "y ~ x"}, ALIKE, "REML.*different regressors"),
        ({"formula": "y ~ x + w"}, ALIKE, "lacks w"),
        ({"formula": "y ~ w"}, by("ml", "~ x"), "lacks w"),
        (ALIKE, hr.AR1(**SERIAL), "Both models have 5 parameters"),
        (FREE, ALIKE, "smaller one first"),
        (by("ml", "~ w"), by("ml", "~ x + z"), "cannot give the variances"),
        (by("ml", "~ w"), by("ml", hr.GroupVariance("g")), "cannot give the variances"),
        ({"weights": "w"}, ALIKE, "cannot give the variances"),
        (ALIKE, by("reml", "~ x + z"), "cannot give the correlation"),
        ({}, by("ml", "~ x", correlation=hr.AR1(0.2)), "cannot give the correlation"),
        (hr.AR1(0.1), by("ml", "~ x", correlation=hr.AR1(0.2)), "cannot give the correlation"),
    ],
)
def test_refusals(small, large, match):
    with refused(match):
        hr.lr_test(*pair(small, large))


@pytest.mark.parametrize("small", [hr.Exchangeable("firm"), CONTINUOUS])
def test_nesting_that_cannot_be_confirmed_warns(small):
    with warned("cannot confirm"):
        hr.lr_test(*pair(small, {"correlation": FREE, "variance": "~ x"}))


def test_a_larger_model_that_fits_worse_is_refused():
    with warned("cannot confirm"), refused("lower likelihood"):
        hr.lr_test(*pair(ALIKE, hr.Unstructured("t // 40", "t % 40")))


@pytest.mark.parametrize(
    ("small", "large"),
    [
        ({}, CONTINUOUS),
        (CONTINUOUS, hr.Spatial("when", nugget=True, groups="subject")),
        (hr.Spatial("when", groups="subject"), hr.Spatial("when", nugget=True, groups="subject")),
    ],
)
def test_a_null_on_the_boundary_has_a_caution(small, large):
    assert "boundary" in str(hr.lr_test(*pair(small, large)))


def test_what_the_likelihood_ignores():
    with warned("ignores the fit's clusters of subject"):
        hr.lr_test(*pair({"vcov": hr.Cluster("subject")}, by("ml", "~ x")))
    assert "does not use HC3" in str(hr.lr_test(*pair({"formula": "y ~ x"}, {"vcov": "HC3"})))
    assert "10 rows" in str(hr.lr_test(*pair({}, {"formula": f"{F} + factor(firm)"})))
    heavy = {"data": D.assign(y=np.random.default_rng(0).standard_t(2, len(D)))}
    assert "kurtosis" in str(hr.lr_test(*pair(heavy, by("ml", "~ x", **heavy))))


def test_the_scale_of_a_users_model_is_not_counted():
    class Line:
        formula = "~ x"

        def estimate(self, data):
            return {"a": 1.0, "b": 0.01}

        def variance(self, params, data):
            return data.z @ params

    users, built_in = pair(by("ml", Line()), by("ml", hr.LinearVariance("~ x")))
    assert hr.lr_test(hr.fit(F, D), users).df == 1
    close(users.aic, built_in.aic)


def test_fits_with_a_given_omega_are_nested_only_if_it_is_the_same():
    lags = np.abs(np.subtract.outer(np.arange(len(D)), np.arange(len(D))))
    small, large = pair({"formula": "y ~ x", "omega": 0.5**lags}, {"omega": 0.5**lags})
    close(hr.lr_test(small, large).statistic, len(D) * np.log(small.ssr / large.ssr))
    with refused("cannot give the correlation"):
        hr.lr_test(small, hr.fit(F, D, omega=0.4**lags))


@pytest.mark.parametrize(
    "errors",
    [
        {"correlation": hr.AR1(0.4, **SERIAL)},
        by("ml", hr.PowerVariance()),
        by("ml", hr.IndexVariance("~ x")),
    ],
    ids=["fixed correlation", "power of the mean", "index"],
)
def test_an_error_model_contains_itself_under_more_regressors(errors):
    d = D.assign(y=D.y - 3 * D.z)
    small, large = hr.fit("y ~ x", d, **errors), hr.fit(F, d, **errors)
    test = hr.lr_test(small, large)
    assert test.df == 1
    close(test.statistic, 2 * (large.llf - small.llf))
