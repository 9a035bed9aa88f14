"""Every test of a hypothesis, crossed with counts, sampling weights and known variances."""

import math
import warnings
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, cluster_errors, dummies, refused, sample, textbook
from scipy import stats

import hetreg as hr

ROWS = sample(60).assign(n=np.arange(60) * 7 % 5, site=np.arange(60) % 11, v=lambda d: d.x * d.w)
REPEATED = ROWS.loc[ROWS.index.repeat(ROWS.n)]
BY_SITE = hr.Cluster("site")


def fitter(data, **arguments):
    return partial(hr.fit, data=data, **arguments)


def numbers_of(result):
    frame = result if isinstance(result, pd.DataFrame) else result.tidy()
    return frame.select_dtypes("number").fillna(-1)


def same_result(actual, expected):
    close(numbers_of(actual), numbers_of(expected), 1e-8)
    if not isinstance(actual, pd.DataFrame):
        assert actual.cautions == expected.cautions


def wild(m, **arguments):
    return hr.wild_test(m, "z = 0.5", reps=199, seed=1, **arguments)


# Each takes a function that fits a formula.
ANY_WEIGHTS = {
    "table": lambda fit: hr.anova(fit(F)),
    "table, effects": lambda fit: hr.anova(fit("y ~ x + z | g")),
    "table, no intercept": lambda fit: hr.anova(fit("y ~ 0 + x")),
    "anova": lambda fit: hr.anova(fit("y ~ x"), fit("y ~ x + z + g")),
    "anova, by span": lambda fit: hr.anova(fit("y ~ I(x + z)"), fit(F)),
    "anova, clusters": lambda fit: hr.anova(fit("y ~ x | g"), fit("y ~ x + z | g"), BY_SITE),
    "type 2": lambda fit: hr.term_tests(fit("y ~ x * g")),
    "type 3": lambda fit: hr.term_tests(fit("y ~ x * g"), 3, "HC3"),
    "delta": lambda fit: hr.delta_method(fit(F), "x / z"),
    "delta, HC2": lambda fit: hr.delta_method(fit(F), "x / z", "HC2"),
    "wild": lambda fit: wild(fit(F), cluster="site"),
    "wild, effects": lambda fit: wild(fit("y ~ x + z | g", vcov=BY_SITE)),
    "wild, few clusters": lambda fit: wild(fit(F), cluster="site % 6", alpha=0.2),
}
MODELS_VARIANCE = {
    "anova of effects": lambda fit: hr.anova(fit("y ~ x"), fit("y ~ x + z | g")),
    "lr": lambda fit: hr.lr_test(fit("y ~ x"), fit(F)),
    "lr, effects": lambda fit: hr.lr_test(fit("y ~ x"), fit("y ~ x | site")),
    "lr, many terms": lambda fit: hr.lr_test(fit("y ~ x"), fit("y ~ x + factor(t % 23)")),
}
BY_ROW = {
    "wild by row": lambda fit: wild(fit(F)),
    "permutation": lambda fit: hr.permutation_test(fit(F), "z", reps=99, seed=1),
}
TESTS = ANY_WEIGHTS | MODELS_VARIANCE | BY_ROW


# Frequency weights


@pytest.mark.parametrize("name", [*ANY_WEIGHTS, *MODELS_VARIANCE])
def test_counts_give_the_result_of_the_repeated_table(name):
    counted = TESTS[name](fitter(ROWS, weights=hr.Frequency("n")))
    same_result(counted, TESTS[name](fitter(REPEATED)))


@pytest.mark.parametrize("name", ["table", "anova", "anova of effects", "lr"])
def test_counts_combine_with_a_known_scale(name):
    counted = TESTS[name](fitter(ROWS, weights=hr.Frequency("n"), scale=40))
    same_result(counted, TESTS[name](fitter(REPEATED, scale=40)))


@pytest.mark.parametrize("name", BY_ROW)
def test_counts_cannot_be_resampled_one_by_one(name):
    with refused(r"Frequency.*df\.index\.repeat"):
        TESTS[name](fitter(ROWS, weights=hr.Frequency("n")))


def test_huge_counts_lose_no_digits_of_a_small_statistic():
    # Two groups whose means differ by `gap`, with residuals of ±1.
    gap, nobs = 2.0**-16, 4 * 10**10
    cells = pd.DataFrame(product([0, 1], [0, 1], [-1, 1]), columns=["g", "x", "e"])
    fit = fitter(cells.assign(y=gap * cells.g + cells.e), weights=hr.Frequency([nobs // 8] * 8))
    share = gap**2 / 4

    close(hr.lr_test(fit("y ~ x"), fit("y ~ x + g")).statistic, nobs * math.log1p(share))
    for large in ("y ~ x + g", "y ~ x | g"):
        test = hr.anova(fit("y ~ x"), fit(large))
        close([test.statistic, test.df_denom], [(nobs - 3) * share, nobs - 3])
        close(test.p_value, stats.chi2.sf(nobs * share, 1), 1e-7)


def test_a_wild_test_by_clusters_hardly_depends_on_a_multiple_of_the_counts():
    few, many = (
        wild(hr.fit(F, ROWS, weights=hr.Frequency(counts)), cluster="site")
        for counts in ("n", ROWS.n * 10**9)
    )
    close([many.p_value, *many.conf_int], [few.p_value, *few.conf_int])
    close(many.statistic, few.statistic * math.sqrt(119 / 117))


# Sampling weights


@pytest.mark.parametrize("name", [*ANY_WEIGHTS, "wild by row"])
def test_sampling_weights_of_any_size_give_the_sandwich_of_wls(name):
    def wls(formula, vcov="HC1"):
        return hr.fit(formula, ROWS, weights=ROWS.w / ROWS.w.mean(), vcov=vcov)

    sampled = TESTS[name](fitter(ROWS, weights=hr.Sampling("1e6 * w")))
    close(numbers_of(sampled), numbers_of(TESTS[name](wls)), 1e-8)
    assert "classical" not in str(sampled)


def test_the_table_of_a_survey_has_the_wald_test_of_its_sandwich():
    x, y = arrays(ROWS)
    root = np.sqrt(ROWS.w.to_numpy())
    (error,) = cluster_errors(x[:, :2] * root[:, None], y * root, ROWS.t)[1:]
    slope = textbook(x[:, :2] * root[:, None], y * root)[0][1]

    table = hr.anova(hr.fit("y ~ x", ROWS, weights=hr.Sampling("w")))
    close(table.tidy().statistic[0], (slope / error) ** 2 * 58 / 60)
    assert "not the ratio of mean squares" in table.to_text()
    assert "whitened" not in table.to_text()


@pytest.mark.parametrize(
    ("name", "way_out"),
    [("anova of effects", r"factor\(\)"), ("lr", "anova"), ("permutation", "wild_test")],
)
def test_sampling_weights_are_not_taken_for_precisions(name, way_out):
    with refused(f"Sampling.*{way_out}") as error:
        TESTS[name](fitter(ROWS, weights=hr.Sampling("w")))
    assert "classical" not in str(error.value)


def test_two_surveys_may_have_weights_in_different_units():
    small = hr.fit("y ~ x", ROWS, weights=hr.Sampling("w / 3"))
    large = hr.fit(F, ROWS, weights=hr.Sampling("w"))
    close(hr.anova(small, large).statistic, large.tvalues["z"] ** 2)


# Two fits that are not alike

COUNTS = {"weights": hr.Frequency("n + 1")}
KNOWN = {"weights": "1/v", "scale": 1}


@pytest.mark.parametrize("test", [hr.anova, hr.lr_test])
@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({}, COUNTS, "no weights, and the second frequency"),
        (COUNTS, {"weights": "n + 1"}, "frequency weights, and the second precision"),
        ({"weights": hr.Frequency("2 * n + 2")}, COUNTS, "frequency weights differ"),
        ({"weights": hr.Frequency("1e9 + n")}, {"weights": hr.Frequency("1e9 + 0 * n")}, "differ"),
        ({"weights": "w"}, {"weights": hr.Sampling("w")}, "(?i)sampling"),
        ({"weights": hr.Sampling("v")}, {"weights": hr.Sampling("w")}, "(?i)sampling"),
        ({"weights": "1/v"}, KNOWN, "second model takes.*heterogeneity_test"),
        (KNOWN, {"weights": "1/v"}, "first model takes.*heterogeneity_test"),
        ({"weights": "1/v", "scale": 2}, KNOWN, "not nested.*variances"),
        ({"weights": "2/v", "scale": 1}, KNOWN, "not nested.*variances"),
    ],
)
def test_fits_must_have_the_same_weights_and_scale(test, small, large, message):
    with refused(message):
        test(hr.fit("y ~ x", ROWS, **small), hr.fit(F, ROWS, **large))


# A known scale


def chi2_of(columns):
    """Σe²/v, of the weighted fit of y on these columns."""
    root = np.sqrt(ROWS.v.to_numpy())
    resid = textbook(columns / root[:, None], ROWS.y.to_numpy() / root)[1]
    return resid @ resid


@pytest.mark.parametrize(
    ("large", "known"),
    [
        ("y ~ x + factor(site)", KNOWN),
        ("y ~ x + factor(site)", {"omega": "2 * v", "scale": 0.5}),
        ("y ~ x | site", {"weights": "4/v", "scale": 4}),
    ],
)
def test_known_variances_give_an_exact_chi_squared(large, known):
    x = arrays(ROWS)[0][:, :2]
    fall = chi2_of(x) - chi2_of(np.hstack([x, dummies(ROWS.site)]))
    small, large = hr.fit("y ~ x", ROWS, **KNOWN), hr.fit(large, ROWS, **known)

    ratio, wald = hr.lr_test(small, large), hr.anova(small, large)
    close([ratio.statistic, ratio.df, 2 * (large.llf - small.llf)], [fall, 10, fall])
    close([wald.statistic, wald.df, wald.df_denom], [fall / 10, 10, math.inf])
    close([ratio.p_value, wald.p_value], [stats.chi2.sf(fall, 10)] * 2)
    assert not ratio.cautions


def test_tables_divide_by_the_known_scale():
    x = arrays(ROWS)[0]
    m = hr.fit(F, ROWS, weights="4/v", scale=4)

    falls = np.array([chi2_of(x[:, [0, 2]]), chi2_of(x[:, :2])]) - chi2_of(x)
    terms = hr.term_tests(m).tidy()
    close([terms.statistic, terms.p_value], [falls, stats.chi2.sf(falls, 1)])
    close(terms.df_denom, math.inf)

    fall = chi2_of(x[:, :1]) - chi2_of(x)
    table = hr.anova(m)
    close(table.tidy().loc[0, ["statistic", "p_value"]], [fall / 2, stats.chi2.sf(fall, 2)])
    assert "known scale of 4" in table.to_text()


@pytest.mark.parametrize("name", BY_ROW)
def test_resampling_says_that_it_does_without_the_known_scale(name):
    known = TESTS[name](fitter(ROWS, **KNOWN))
    close(numbers_of(known), numbers_of(TESTS[name](fitter(ROWS, weights="1/v"))))
    assert "not the known variances" in known.to_text()


def test_a_known_scale_needs_no_residuals():
    fit = fitter({"x": [0, 1], "y": [1, 2], "v": [0.09, 0.16]}, **KNOWN)
    small, saturated = fit("y ~ 1"), fit("y ~ x")

    # The slope is 1, with a variance of 0.25.
    expected = [4, stats.chi2.sf(4, 1)]
    for result in (
        hr.lr_test(small, saturated),
        hr.anova(small, saturated),
        hr.anova(saturated),
        hr.term_tests(saturated),
    ):
        close(result.tidy().loc[0, ["statistic", "p_value"]], expected)
        assert not result.cautions
    assert math.isnan(hr.anova(saturated).tidy().mean_sq[1])

    row = hr.delta_method(saturated, "exp(x)").iloc[0]
    close([row.std_error, row.conf_high], [math.e / 2, math.e * (1 + stats.norm.ppf(0.975) / 2)])

    for resampling_test in (hr.wild_test, hr.permutation_test):
        with refused("no residuals"):
            resampling_test(saturated, "x")


# A variance that adds to known ones. The expected numbers are those of R's metafor.

STUDIES = {
    "y": [0.12, 0.95, 0.41, -0.23, 0.68, 0.3, 1.21, -0.05, 0.77, 0.52, -0.41, 0.88, 0.19, 1.05],
    "se": [0.2, 0.31, 0.12, 0.22, 0.25, 0.15, 0.35, 0.18, 0.28, 0.1, 0.3, 0.16, 0.24, 0.21],
    "dose": [1, 4, 3, 2, 2, 5, 6, 3, 7, 4, 1, 3, 6, 5],
    "g": list("abcabcabcabcab"),
}
EQUAL_EFFECTS = {"weights": "1/se^2", "scale": 1}
REML = {"variance": hr.AdditiveVariance("se^2")}
ML = {**REML, "method": "ml"}


def meta(formula, **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)  # equal effects do not fit these studies
        return hr.fit(formula, STUDIES, **arguments)


@pytest.mark.parametrize(
    ("small", "formula", "large", "expected", "is_on_boundary"),
    [
        (ML, "y ~ dose + g", ML, [0.8192806899065, 2, 0.6638889782254], False),
        (EQUAL_EFFECTS, "y ~ dose", ML, [13.40720647702, 1, 2.506594319797e-04], True),
        (EQUAL_EFFECTS, "y ~ dose", REML, [16.01894793106, 1, 6.271171214663e-05], True),
        (
            {"weights": "4 / (se^2 + 0.05)", "scale": 4},
            "y ~ dose",
            REML,
            [1.8371829555011, 1, 0.1752814812882],
            False,
        ),
        (EQUAL_EFFECTS, "y ~ dose + g", EQUAL_EFFECTS, [1.38331927981, 2, 0.500744323795], False),
    ],
)
def test_likelihood_ratios_of_meta_regressions(small, formula, large, expected, is_on_boundary):
    test = hr.lr_test(meta("y ~ dose", **small), meta(formula, **large))
    close([test.statistic, test.df, test.p_value], expected, 1e-8)
    assert ("boundary-null" in [caution.code for caution in test.cautions]) == is_on_boundary


def test_a_likelihood_ratio_says_that_it_does_without_knapp_hartung():
    test = hr.lr_test(meta("y ~ 1", **ML), meta("y ~ dose", **ML, vcov="knapp-hartung"))
    assert "ignored-covariance" in [caution.code for caution in test.cautions]


def test_a_tau2_of_zero_gives_a_likelihood_ratio_of_zero():
    small = meta("y ~ dose", weights="1 / (9 * se^2)", scale=1)
    test = hr.lr_test(small, meta("y ~ dose", variance=hr.AdditiveVariance("9 * se^2")))
    close([test.statistic, test.p_value], [0, 1], atol=1e-6)


@pytest.mark.parametrize("large", ["y ~ dose + g", "y ~ dose | g"])
@pytest.mark.parametrize(
    ("vcov", "expected"),
    [
        ("classical", [0.5926582416651 / 2, math.inf, 0.7435426723619]),
        ("knapp-hartung", [0.2885054747358, 10, 0.7554143496172]),
    ],
)
def test_a_moderator_is_tested_at_the_larger_fits_tau2(large, vcov, expected):
    columns = ["statistic", "df_denom", "p_value"]
    test = hr.anova(meta("y ~ dose", **REML), meta(large, **REML), vcov)
    close(test.tidy().loc[0, columns], expected, 1e-7)

    terms = hr.term_tests(meta("y ~ dose + g", **REML), vcov=vcov)
    close(terms.tidy().loc[1, columns], expected, 1e-7)


@pytest.mark.parametrize(
    ("vcov", "expected"),
    [
        ("classical", [5.0626973359736 / 3, 0.1672632865345]),
        ("knapp-hartung", [1.6430108682927, 0.2413632401683]),
    ],
)
def test_the_table_of_a_meta_regression_tests_all_the_moderators(vcov, expected):
    table = hr.anova(meta("y ~ dose + g", **REML), vcov=vcov)
    close(table.tidy().loc[0, ["statistic", "p_value"]], expected, 1e-7)
    assert "not the ratio" not in table.to_text()


@pytest.mark.parametrize("test", [hr.anova, hr.lr_test])
@pytest.mark.parametrize(
    ("small", "large", "message"),
    [
        ({"weights": "1/se^2"}, ML, "second model takes"),
        (ML, {"variance": "~ se", "method": "ml"}, "first model takes"),
        ({"weights": "1/se", "scale": 1}, ML, "not nested"),
        ({"weights": "1 / (se^2 - 0.005)", "scale": 1}, ML, "not nested"),
        ({"variance": hr.AdditiveVariance("2 * se^2"), "method": "ml"}, ML, "not nested"),
        (ML, EQUAL_EFFECTS, "not nested"),
    ],
)
def test_meta_regressions_must_have_the_same_known_variances(test, small, large, message):
    with refused(message):
        test(meta("y ~ dose", **small), meta("y ~ dose + g", **large))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [(REML, "method='ml'"), ({**REML, "method": "twostep"}, "does not maximise")],
)
def test_only_ml_has_a_likelihood_ratio_for_moderators(arguments, message):
    with refused(message):
        hr.lr_test(meta("y ~ 1", **arguments), meta("y ~ dose", **arguments))


@pytest.mark.parametrize("test", [hr.wild_test, hr.permutation_test])
def test_resampling_holds_tau2_at_its_estimate(test):
    m = meta("y ~ dose", **REML)
    wls = meta("y ~ dose", weights=1 / (np.square(STUDIES["se"]) + m.variance_params["tau2"]))
    result = test(m, "dose", reps=199, seed=1)
    close(numbers_of(result), numbers_of(test(wls, "dose", reps=199, seed=1)))
    assert "Omega is held at its estimate" in result.notes
