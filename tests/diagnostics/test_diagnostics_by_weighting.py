"""Every diagnostic, crossed with counts, sampling weights and known variances."""

import warnings
from functools import partial

import dask.dataframe as dd
import numpy as np
import pytest
from helpers import F, arrays, close, refused, sample, textbook, warned
from scipy import stats

import hetreg as hr
from hetreg.diagnostics.normality import shape_within_bands

ROWS = sample(60).assign(n=np.arange(60) * 7 % 5, v=lambda d: d.x * d.w, year=lambda d: d.t // 20)
REPEATED = ROWS.loc[ROWS.index.repeat(ROWS.n)]
KNOWN = {"weights": "4/v", "scale": 4}

ALLOW_COUNTS = {
    "Koenker": hr.breusch_pagan,
    "formula": partial(hr.breusch_pagan, formula="~ log(x) + g"),
    "score": partial(hr.breusch_pagan, studentize=False),
    "F": partial(hr.breusch_pagan, test="F"),
    "White": hr.white_test,
}
NEED_ROWS = {
    "Goldfeld-Quandt": partial(hr.goldfeld_quandt, order_by="t"),
    "Goldfeld-Quandt, groups": partial(hr.goldfeld_quandt, groups="z > 0"),
    "Breusch-Godfrey": hr.breusch_godfrey,
    "Durbin-Watson": hr.durbin_watson,
    "Wooldridge": partial(hr.wooldridge_test, groups="firm", time="year"),
}
TESTS = ALLOW_COUNTS | NEED_ROWS


def same_test(actual, expected):
    close([actual.statistic, actual.p_value], [expected.statistic, expected.p_value], 1e-8)
    assert (actual.df, actual.df_denom) == (expected.df, expected.df_denom)
    assert actual.cautions == expected.cautions


def draws(seed, reps):
    """The standard normal errors of a coverage study of `ROWS`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed).spawn(1)[0])
    return rng.normal(size=(reps, len(ROWS)))


def equals_a_plain_loop(study, arguments, sd, vcovs):
    """The study has 12 replicates of 60% intervals, from the seed 3."""
    m = hr.fit(F, ROWS, **arguments)
    truth = m.params.to_numpy()[:, None]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        tables = [ROWS.assign(y=m.fittedvalues + sd * z) for z in draws(3, 12)]
        fits = [hr.fit(F, table, **arguments) for table in tables]

    for vcov, (_, rows) in zip(vcovs, study.tidy().groupby("vcov", sort=False), strict=True):
        low, high = np.array([fit.conf_int(0.4, vcov) for fit in fits]).T
        close(rows.coverage, np.mean((low <= truth) & (truth <= high), axis=1))
        close(rows.width, np.mean(high - low, axis=1), 1e-7)


short_study = partial(hr.coverage_study, reps=12, seed=3, alpha=0.4)


# Frequency weights


@pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")
@pytest.mark.parametrize("formula", [F, "y ~ 0 + x", "y ~ x + z | firm"])
@pytest.mark.parametrize("name", ALLOW_COUNTS)
def test_counts_give_the_result_of_the_repeated_table(name, formula):
    counted = hr.fit(formula, ROWS, weights=hr.Frequency("n"))
    same_test(TESTS[name](counted), TESTS[name](hr.fit(formula, REPEATED)))


def test_counts_give_the_same_on_dask():
    table = ROWS.assign(n=ROWS.n * (ROWS.t >= 20))  # so the first partition keeps no rows
    lazy = dd.from_pandas(table.drop(columns="g"), npartitions=3)

    counted = hr.fit(F, lazy, weights=hr.Frequency("n"))
    repeated = hr.fit(F, table.loc[table.index.repeat(table.n)])
    for test in (partial(hr.breusch_pagan, formula="~ w", test="F"), hr.white_test):
        same_test(test(counted), test(repeated))


def test_a_test_may_have_more_variables_than_there_are_distinct_rows():
    cells = ROWS.head(5).assign(n=[9, 3, 4, 7, 2])
    counted = hr.fit(F, cells, weights=hr.Frequency("n"))
    repeated = hr.fit(F, cells.loc[cells.index.repeat(cells.n)])
    same_test(hr.white_test(counted), hr.white_test(repeated))


@pytest.mark.parametrize("name", ["Koenker", "score", "White"])
def test_a_multiple_of_the_counts_multiplies_the_statistic(name):
    many = TESTS[name](hr.fit(F, ROWS, weights=hr.Frequency(ROWS.n * 10**13)))
    close(many.statistic, 1e13 * TESTS[name](hr.fit(F, REPEATED)).statistic, 1e-12)


@pytest.mark.parametrize("count_of_outliers", [1, 60])
def test_the_caution_about_tails_counts_the_copies(count_of_outliers):
    is_outlier = ROWS.t % 10 == 0
    table = ROWS.assign(y=ROWS.y + 60 * is_outlier, n=np.where(is_outlier, count_of_outliers, 6))
    counted = TESTS["score"](hr.fit("y ~ z", table, weights=hr.Frequency("n")))
    same_test(counted, TESTS["score"](hr.fit("y ~ z", table.loc[table.index.repeat(table.n)])))
    assert bool(counted.cautions) == (count_of_outliers == 1)


@pytest.mark.parametrize("max_count", [1, 4, 500])
def test_bands_of_counted_rows_are_those_of_the_repeated_rows(max_count):
    rng = np.random.default_rng(max_count)
    resid, keys = rng.normal(size=400), rng.integers(150, size=400)
    counts = rng.integers(1, max_count + 1, 400)
    repeated = shape_within_bands(resid.repeat(counts), keys.repeat(counts))
    close(shape_within_bands(resid, keys, counts.astype(float)), repeated)


@pytest.mark.parametrize("diagnostic", [*NEED_ROWS.values(), hr.coverage_study])
def test_counts_are_refused_where_each_observation_needs_a_row(diagnostic):
    with refused(r"Frequency.*df\.index\.repeat"):
        diagnostic(hr.fit(F, ROWS, weights=hr.Frequency("n")))


# Sampling weights


@pytest.mark.parametrize("name", TESTS)
def test_sampling_weights_are_not_taken_for_precisions(name):
    with refused(r"Sampling.*(m\.augment\(\)|weights=None)") as error:
        TESTS[name](hr.fit(F, ROWS, weights=hr.Sampling("w")))
    assert "classical" not in str(error.value)


def test_the_ways_out_from_sampling_weights_work():
    m = hr.fit(F, ROWS, weights=hr.Sampling("w"))
    same_test(hr.durbin_watson(m.update(weights=None)), hr.durbin_watson(hr.fit(F, ROWS)))
    assert hr.fit("I(resid^2) ~ x", m.augment(), weights=hr.Sampling("w")).pvalues["x"] < 0.05


def test_a_study_of_a_survey_draws_errors_like_its_residuals():
    x, y = arrays(ROWS)
    root = np.sqrt(ROWS.w.to_numpy())
    _, whitened_resid, _, hat = textbook(x * root[:, None], y * root)
    sd = np.abs(whitened_resid / root) / np.sqrt(1 - hat.diagonal())

    m = hr.fit(F, ROWS, weights=hr.Sampling("1e6 * w"))
    equals_a_plain_loop(short_study(m), {"weights": "w"}, sd, ["HC0", "HC1", "HC2", "HC3"])
    with refused("Sampling"):
        short_study(m, ["classical", "HC1"])


def test_the_icc_of_a_survey_is_that_of_its_plain_residuals():
    table = ROWS.assign(y=ROWS.y + 20 * np.sin(ROWS.firm))
    m = hr.fit(F, table, weights=hr.Sampling("w^4"))
    e = m.resid.to_numpy()
    is_pair = (table.firm.to_numpy()[:, None] == table.firm.to_numpy()) & ~np.eye(60, dtype=bool)
    icc = np.outer(e, e)[is_pair].mean() / np.mean(e**2)
    assert f"icc {icc:.3f}" in short_study(m, hr.Cluster("firm")).to_text()


# A known scale


@pytest.mark.parametrize("name", TESTS)
def test_the_pattern_of_the_residuals_does_not_depend_on_the_scale(name):
    known, estimated = hr.fit(F, ROWS, **KNOWN), hr.fit(F, ROWS, weights="1/v")
    same_test(TESTS[name](known), TESTS[name](estimated))


@pytest.mark.parametrize("name", TESTS)
def test_residual_tests_need_residual_df(name):
    with refused("as many parameters as rows"):
        TESTS[name](hr.fit(F, ROWS.head(3), **KNOWN))


@pytest.mark.parametrize(("sd", "true_sd"), [(None, np.sqrt(ROWS.v)), (20, 20)])
def test_a_study_judges_the_intervals_of_a_known_scale(sd, true_sd):
    vcovs = ["classical", "HC3", hr.Cluster("t")]
    study = short_study(hr.fit(F, ROWS, **KNOWN), vcovs, sd, icc=0)
    equals_a_plain_loop(study, KNOWN, true_sd, vcovs)


def test_a_study_of_a_known_scale_needs_no_residuals():
    m = hr.fit("y ~ x", {"x": [0, 1], "y": [1, 2], "v": [0.09, 0.16]}, **KNOWN)
    study = hr.coverage_study(m, reps=20_000, seed=1).tidy()
    assert study.vcov.tolist() == ["classical"] * 2
    close(study.width, 2 * stats.norm.ppf(0.975) * np.array([0.3, 0.5]))
    close(study.coverage, 0.95, 0.005)


# A variance that adds to known ones

ADDITIVE = {"variance": hr.AdditiveVariance("v / 4")}


@pytest.mark.parametrize("name", TESTS)
def test_residual_tests_take_the_fitted_variances(name):
    m = hr.fit(F, ROWS, **ADDITIVE)
    wls = hr.fit(F, ROWS, weights=1 / (ROWS.v / 4 + m.variance_params["tau2"]))
    same_test(TESTS[name](m), TESTS[name](wls))


def test_a_test_on_the_known_variances_says_that_they_were_fitted():
    with warned("variance model was fitted"):
        hr.breusch_pagan(hr.fit(F, ROWS, **ADDITIVE), "~ log(v)")


def test_a_study_estimates_tau2_in_each_replicate():
    arguments = {**ADDITIVE, "method": "twostep"}
    m = hr.fit(F, ROWS, **arguments)
    assert m.variance_params["tau2"] > 0

    sd = np.sqrt(ROWS.v / 4 + m.variance_params["tau2"])
    vcovs = ["classical", "HC0", "HC1", "HC2", "HC3", "knapp-hartung"]
    equals_a_plain_loop(short_study(m), arguments, sd, vcovs)
