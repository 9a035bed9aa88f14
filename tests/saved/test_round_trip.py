"""A saved fit answers as the fit did, whose own answers other tests hold to R."""

import copy
import datetime as dt
import pickle
import random
import warnings
from decimal import Decimal
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from helpers import (
    COVARIANCES,
    ESTIMATORS,
    WEIGHT_KINDS,
    close,
    movers,
    refused,
    reloaded,
    sample,
    seeds,
    visits,
    warned,
)
from pandas.testing import assert_frame_equal, assert_series_equal
from scipy import stats

import hetreg as hr

pytestmark = pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")

STATISTICS = [
    "nobs",
    "df_resid",
    "df_model",
    "scale",
    "ssr",
    "ess",
    "rsquared",
    "rsquared_adj",
    "rsquared_within",
    "llf",
    "aic",
    "bic",
    "fvalue",
    "f_pvalue",
    "converged",
    "n_iter",
    "formula",
    "cov_type",
    "endog_names",
]


def outcome(ask, m):
    """The answer and its warnings, or else the refusal."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", hr.HetregWarning)
        try:
            answer = ask(m)
            messages = [str(warning.message) for warning in caught]
            return answer, [text for text in messages if not text.startswith("A saved fit gives")]
        except hr.HetregError as error:
            return str(error), None


def agree(ask, m, saved):
    (expected, expected_warnings), (actual, actual_warnings) = outcome(ask, m), outcome(ask, saved)
    assert actual_warnings == expected_warnings, (actual, expected)
    if isinstance(expected, str):
        assert actual == expected
    else:
        assert_frame_equal(pd.DataFrame(actual), pd.DataFrame(expected), rtol=1e-11, atol=1e-11)


def answers_alike(m, saved, new):
    for name in ("params", "bse", "tvalues", "variance_params", "correlation_params"):
        assert_series_equal(getattr(saved, name), getattr(m, name), check_exact=True)
    np.testing.assert_equal(*([getattr(one, name) for name in STATISTICS] for one in (saved, m)))
    assert_frame_equal(saved.glance(), m.glance(), check_exact=True)
    assert_frame_equal(saved.cov_params(), m.cov_params(), check_exact=True)
    assert [(c.code, c, c.terms) for c in saved.cautions] == [
        (c.code, c, c.terms) for c in m.cautions
    ]
    assert repr(saved) == repr(m).replace("<Fit", "<SavedFit")

    # The df of a contrast may be another, and so are left out of an interval that rests on them.
    has_one_df = not m._covariance.has_own_dfs
    parts = slice(None) if has_one_df else slice(0, 1 if m._covariance.is_corrected else 2)
    questions = [
        lambda one: one.summary().to_text(),
        lambda one: one.summary(alpha=0.1, digits=7).to_text(),
        lambda one: one.structure_table(alpha=0.01).to_text(),
        lambda one: one.tidy(alpha=0.3),
        lambda one: one.predict(new),
        lambda one: one.predict_interval(new).iloc[:, parts],
        lambda one: one.predict_interval(new, "prediction", alpha=0.2).iloc[:, parts],
        lambda one: pd.DataFrame([one.wald_test({one.params.index[-1]: 1}).p_value]),
        lambda one: hr.compare([one], stats=["aic", "root_mse", "fvalue"]).to_text(),
    ]
    if has_one_df:
        questions.append(lambda one: one.wald_test(list(one.params.dropna().index[-2:])).tidy())
    for ask in questions[: None if len(m.params) else -3]:
        agree(ask, m, saved)


FITS = ESTIMATORS | WEIGHT_KINDS
VARIANCES = {
    "the regressors": hr.ExpVariance(),
    "linear": hr.LinearVariance("~ 0 + x"),
    "mean": hr.PowerVariance(),
    "known power": hr.PowerVariance("x", power=1),
    "index": hr.IndexVariance("~ log(x) + g"),
    "random": hr.RandomCoefficients("~ sqrt(x)"),
    "combined": hr.GroupVariance(["g", "t % 2"]),
    "redundant": hr.ExpVariance("~ x + I(2 * x) + scale(z)"),
}
FITS |= {name: {"variance": model} for name, model in VARIANCES.items()}
FITS |= {
    "learnt weights": {"weights": "mean(x) / x", "subset": "g.isin(['a', 'b'])"},
    "array of weights": {"weights": np.linspace(1, 2, 160)},
    "weights of the response": {"weights": "1 / y^2"},
    "reml": {"variance": "~ x", "method": "reml"},
}
VCOVS = COVARIANCES | {
    "percentile": hr.PairsBootstrap(39, seed=1, inference="percentile"),
    "bca": hr.PairsBootstrap(99, seed=1, inference="bca"),
    "bca on few": hr.PairsBootstrap(99, seed=1, cluster="firm % 4", inference="bca"),
    "corrected": hr.SmallSample(hr.Cluster("firm")),
    "few clusters": hr.Cluster("firm % 3"),
    "supplied": lambda m: 2 * m.cov_params(),
}


@pytest.mark.parametrize("name", FITS)
def test_each_estimator(d, tmp_path, name):
    m = hr.fit("y ~ x + z", d, **FITS[name])
    answers_alike(m, reloaded(m, tmp_path), sample(9, seed=5))


@pytest.mark.parametrize("name", VCOVS)
def test_each_covariance(d, tmp_path, name):
    m = hr.fit("y ~ x + z + g", d, vcov=VCOVS[name])
    answers_alike(m, reloaded(m, tmp_path), sample(9, seed=5))


@pytest.mark.parametrize("vcov", ["satterthwaite", "kenward-roger", "knapp-hartung"])
def test_an_allowance_for_omega(tmp_path, vcov):
    d = visits(subjects=12)
    model = {"correlation": hr.Toeplitz("visit", "subject"), "method": "reml"}
    if vcov == "knapp-hartung":
        model = {"variance": hr.AdditiveVariance("x")}
    m = hr.fit("y ~ x + g", d, vcov=vcov, **model)
    answers_alike(m, reloaded(m, tmp_path), d[:7])


knots, cut_off, kept_levels, steps = np.array([20.0, 40.0]), np.float32(0.25), ("a", "c"), 2
settings = {"centre": 3}
outside = np.cos(np.arange(160.0))
FORMULAS = [
    "log(y) ~ poly(x, 3) + bs(z, df=4) + ns(w, df=2) + offset(w / 9)",
    "y ~ cr(x, df=3, constraints='center') + cc(t, df=3, constraints='center') + scale(z):g",
    "y ~ bs(x, knots=knots) + I(z > cut_off) + I(g %in% kept_levels) + I(w - settings['centre'])",
    "y ~ C(g, contr.sum) * x + C(firm %% 4, contr.poly) + C(t %% 3, Helmert)",
    "y ~ 0 + relevel(g, 'b'):z + C(t %% 3, [[1], [0], [-1]]) + I(1 < w < 1.5)",
    "y ~ i(g, x, ref='b') + i(firm %/% 5) + i(t %% 3, ref=1:2)",
    "y ~ x + i(g, None) + i(t %% 3, x=None, ref=1)",
    "y ~ np.where(z > 0, np.sqrt(x), pi) + pmax(z, 0) + I(x - median(x)) + ifelse(g == 'a', 1, 0)",
    "y ~ x + z + I(x - 2 * z) + I(t == 3)",
    "y ~ lag(scale(x), steps) + diff(z, time=t %/% 20, groups=firm)",
    "y ~ . - t",
    "y ~ 1",
    "y ~ x + outside",
    "I(2 * x) ~ x",
    "y ~ 1 | firm",
    "y ~ x + I(firm %% 3) | firm + g",
    "y ~ z | firm[x] + g^firm",
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_each_kind_of_term(d, tmp_path, formula):
    d.loc[3, "z"] = np.nan
    m = hr.fit(formula, d, vcov="HC3" if "|" not in formula else None)
    answers_alike(m, reloaded(m, tmp_path), sample(70, seed=5))


@pytest.mark.parametrize("seed", seeds(6, quick=2))
def test_random_fits(tmp_path, seed):
    pick = random.Random(seed).choice
    d = sample(160, seed)
    for _ in range(3):
        formula, arguments, vcov = pick(FORMULAS), pick([*FITS.values()]), pick([*VCOVS.values()])
        try:
            m = hr.fit(formula, d, vcov=vcov, **arguments)
        except hr.HetregError:
            continue
        answers_alike(m, reloaded(m, tmp_path), sample(50, seed + 1))


@pytest.mark.parametrize("effects", ["worker + firm", "worker[year] + firm^region + year"])
def test_absorbed_effects(tmp_path, effects):
    d = movers(1)
    m = hr.fit(f"y ~ x + z | {effects}", d, weights="w", vcov=hr.Cluster("worker"))
    saved = reloaded(m, tmp_path)

    # Some of these are unconnected, and some were never seen.
    new = pd.concat([d[:30], d.assign(firm=np.roll(d.firm, 1), worker=d.worker + 1)])
    answers_alike(m, saved, new)
    assert 0 < saved.predict(new).isna().sum() < len(new)

    assert list(saved.fixed_effects) == list(m.fixed_effects)
    for name, values in m.fixed_effects.items():
        assert_series_equal(saved.fixed_effects[name], values, check_exact=True)
    assert (
        outcome(lambda one: one.fixed_effects, saved)[1]
        == (outcome(lambda one: one.fixed_effects, m)[1])
    )


DAYS = pd.date_range("2024-03-30", periods=3)
LEVELS = {
    "text": ["naïve", 'a "b"\n', "😀"],
    "numbers": [0.1, -3.0, 2.0**70],
    "long integers": np.array([2**62, 2**62 + 1, 7]),
    "single precision": np.array([0.1, 0.2, 0.3], dtype=np.float32),
    "decimals": [Decimal("0.1"), Decimal(2), Decimal("2.5")],
    "uuids": [UUID(int=j) for j in range(3)],
    "bytes": [b"a", b"\xff", b""],
    "tuples": [(1, "a"), (1, "b"), (2, "a")],
    "timestamps": DAYS + pd.Timedelta(1, "ns"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "offset": DAYS.tz_localize(dt.timezone(dt.timedelta(hours=-3))),
    "days": DAYS.date,
    "times": [dt.time(9), dt.time(10, 30), dt.time(23, 59, 1, 5)],
    "durations": pd.to_timedelta([1, 2, 3], unit="h"),
    "years": pd.period_range("2020", periods=3, freq="Y"),
    "hours": pd.period_range("2020", periods=3, freq="h"),
    "intervals": pd.Categorical(pd.IntervalIndex.from_breaks([-np.inf, 0, 1.5, np.inf])),
}


@pytest.mark.parametrize("name", LEVELS)
def test_levels_of_any_type(d, tmp_path, name):
    dtype = object if isinstance(LEVELS[name], list) else None
    d["f"] = pd.Series(LEVELS[name], dtype=dtype).take(d.t % 3).set_axis(d.index)
    for formula in ("y ~ x * factor(f)", "y ~ x | f"):
        m = hr.fit(formula, d)
        saved = reloaded(m, tmp_path)
        close(saved.predict(d), m.fittedvalues)
    assert list(saved.fixed_effects["f"].index) == list(m.fixed_effects["f"].index)


MONTHS = pd.date_range("2010-01-01", periods=80, freq="MS")

# It comes back as a zone of the library that pandas prefers, which was pytz before pandas 3.
OTHER_ZONE = ZoneInfo("Europe/Paris") if pd.__version__ < "3" else "dateutil/Europe/Paris"
TIMES = {
    "months": MONTHS,
    "periods": MONTHS.to_period("M"),
    "whole numbers": range(80),
    "quarters as codes": [200003 + 100 * (j // 4) + 3 * (j % 4) for j in range(80)],
    "days across summer time": pd.date_range("2024-03-01", periods=80, tz="Europe/Paris"),
    "another library's zone": pd.date_range("2024-03-01", periods=80, tz=OTHER_ZONE),
    "years": pd.period_range("1940", periods=80, freq="Y"),
    "categories": pd.Categorical.from_codes(range(80), [f"v{j}" for j in range(80)], ordered=True),
}


@pytest.mark.parametrize("name", TIMES)
def test_a_lag_counts_new_rows_in_the_steps_of_the_fit(d, tmp_path, name):
    d["when"] = pd.Series(TIMES[name]).take(d.t // 2).set_axis(d.index)
    m = hr.fit("y ~ lag(x, 3, time=when, groups=t %% 2)", d)
    saved = reloaded(m, tmp_path)

    # These are three steps apart, and alone they would look like one.
    new = d[132::6]
    expected = m.params.iloc[0] + m.params.iloc[1] * new.x.shift()
    assert_series_equal(saved.predict(new), expected, check_names=False)


# Where a contrast needed the rows


def test_a_contrast_takes_the_least_df_of_its_coefficients(d, tmp_path):
    m = hr.fit("y ~ x + z + I(firm < 3)", d, vcov=hr.Cluster("firm", "CR2"))
    saved = reloaded(m, tmp_path)
    df = m.tidy().set_index("term")["df"]
    assert df.idxmin() == "I(firm < 3)"

    single = saved.wald_test("x = z")
    close(single.statistic, m.wald_test("x = z").statistic)
    assert single.df_denom == df[["x", "z"]].min()
    assert [caution.code for caution in single.cautions] == ["saved-df"]
    assert saved.wald_test("x").cautions == ()

    # A joint test is Hotelling's on the harmonic mean of the df, and has no more than their least.
    joint, mean = saved.wald_test(["x", "z"]), stats.hmean(df[["x", "z"]])
    chi2 = m.wald_test(["x", "z"], "chi2").statistic
    close(joint.p_value, stats.f.sf(chi2 / 2 * (mean - 1) / mean, 2, single.df_denom))
    assert single.df_denom < mean - 1

    band = saved.predict_interval({"x": [9], "z": [0], "firm": [7]}).iloc[0]
    close((band.upper - band.fit) / band.std_error, stats.t.ppf(0.975, df[:2].min()))


def test_on_few_df_an_interval_that_may_be_too_short_warns(d, tmp_path):
    m = hr.fit("y ~ I(firm < 3)", d[d.firm < 10], vcov=hr.Cluster("firm", "CR2"))
    saved, treated = reloaded(m, tmp_path), {"firm": [0]}
    with warned("as few as 3.8.? df, an interval or a p-value may be far"):
        short = saved.predict_interval(treated)

    # The mean of three equal clusters has 2 df.
    right = m.predict_interval(treated)
    close((right.upper - right.fit) / right.std_error, stats.t.ppf(0.975, 2))
    assert 0.6 < ((short.upper - short.fit) / (right.upper - right.fit)).item() < 0.7

    ample = reloaded(hr.fit("y ~ x", d, vcov=hr.HC("HC2", df="satterthwaite")), tmp_path)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ample.predict_interval(d)
        assert [caution.code for caution in ample.wald_test("x = Intercept").cautions] == [
            "saved-df"
        ]


def test_a_joint_test_that_its_df_cannot_bear_names_the_cause(d, tmp_path):
    m = hr.fit("y ~ x + g + I(firm < 2)", d[d.firm < 7], vcov=hr.Cluster("firm", "CR2"))
    with refused("A saved fit has only the df of each coefficient.*use the fit itself"):
        reloaded(m, tmp_path).wald_test(list(m.params.index))


def test_a_corrected_contrast_takes_the_least_scale(d, tmp_path):
    plain = hr.fit("y ~ x + z", d, vcov=hr.Cluster("firm % 6"))
    corrected = plain.with_vcov(hr.SmallSample(hr.Cluster("firm % 6")))
    least_scale = (plain.bse / corrected.bse)[["x", "z"]].min()

    test = reloaded(corrected, tmp_path).wald_test("x = z")
    close(test.statistic, plain.wald_test("x = z").statistic * least_scale**2)


def test_the_interval_of_tau2_is_kept_at_the_usual_levels(d, tmp_path):
    saved = reloaded(hr.fit("y ~ x", d, variance=hr.AdditiveVariance("x")), tmp_path)
    with refused("tau2 at alpha=0.03 needs the rows.* alpha=0.2, 0.1, 0.05, 0.01"):
        saved.summary(alpha=0.03)


# With other functions


@pytest.mark.parametrize(
    "formula, arguments",
    [
        ("y ~ poly(x, 2) + g", {"weights": "1 / x"}),
        ("log(y) ~ log(x) + g", {"weights": "y"}),
        ("y ~ x + g", {"variance": hr.PowerVariance(), "method": "ml"}),
    ],
)
def test_calibrate(d, tmp_path, formula, arguments):
    m = hr.fit(formula, d, **arguments)
    readings = [*m.fittedvalues[:3], 1e3]
    agree(
        lambda one: hr.calibrate(one, readings, "x", at={"g": "b"}, replicates=50).to_text(),
        m,
        reloaded(m, tmp_path),
    )
    assert "Standards: x from 1 to 59" in str(hr.calibrate(m, readings, "x", at={"g": "b"}))


def test_saved_fits_stand_beside_others(d, tmp_path):
    d["post"] = (d.t > 80).astype(int)
    formulas = ["y ~ x | firm", "log(y) ~ x + factor(firm)", "y ~ x | g[post]", "y ~ x | g^post"]
    fits = [hr.fit(formula, d, weights="w", vcov=hr.Cluster("firm")) for formula in formulas]
    mixed = [m if m is fits[1] else reloaded(m, tmp_path) for m in fits]

    options = {
        "terms": ["x"],
        "labels": {"firm": "Firm", "x": "Dose"},
        "stats": ["aic", "rsquared"],
    }
    assert str(hr.compare(mixed, **options)) == str(hr.compare(fits, **options))

    drawn = [hr.plot_coefficients(models, terms=["x"]) for models in (mixed, fits)]
    points = [[line.get_xydata().tolist() for line in ax.lines] for ax in drawn]
    assert points[0] == points[1] and len(points[0]) >= 3


def test_saved_fits_with_other_arrays_of_weights_do_not_rank(d, tmp_path):
    def caution_codes(*weights):
        fits = [reloaded(hr.fit("y ~ x", d, weights=w), tmp_path) for w in weights]
        return [caution.code for caution in hr.compare(fits).cautions]

    assert caution_codes(d.w, 3 * d.w) == []
    assert caution_codes(d.w, d.w**2) == ["incomparable-r-squared"]


def test_on_dask(d, tmp_path):
    dd = pytest.importorskip("dask.dataframe")
    lazy = dd.from_pandas(d, npartitions=3)
    m = hr.fit("y ~ log(x) + g", lazy, variance="~ x", vcov=hr.Cluster("firm"))
    saved = reloaded(m, tmp_path)

    assert saved.summary().to_text() == m.summary().to_text()
    close(saved.predict(lazy).compute(), m.predict(d))


def test_copies(d, tmp_path):
    m = hr.fit("y ~ sqrt(x) + C(g, contr.sum)", d, weights="1 / x")
    saved = reloaded(pickle.loads(pickle.dumps(m)), tmp_path)

    saved.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_bytes() == (tmp_path / "fit.json").read_bytes()
    for twin in (copy.deepcopy(saved), pickle.loads(pickle.dumps(saved))):
        agree(lambda one: one.predict_interval(d, "prediction"), m, twin)


# The user's own code


def hinge(x, knot=30):
    return np.maximum(x - knot, 0)


def rank(x):
    return x.rank()


def test_a_function_of_your_own_is_passed_to_load_and_checked(d, tmp_path):
    m = hr.fit("y ~ x + hinge(x)", d)
    close(reloaded(m, tmp_path, {"hinge": hinge, "unused": rank}).predict(d), m.fittedvalues)

    with refused("calls hinge.*functions={'hinge': hinge}"):
        hr.load(tmp_path / "fit.json")
    with refused("hinge.*no longer gives the values"):
        hr.load(tmp_path / "fit.json", {"hinge": lambda x: hinge(x, 31)}).predict(d)


def looked_up(x):
    return np.array([{j: j % 7 for j in range(60)}[value] for value in x])


@pytest.mark.parametrize(
    "term, function",
    [
        ("i(g, f(x))", hinge),
        ("i(t %% 2, f(x))", hinge),
        ("lag(f(x))", hinge),
        ("f(lag(x))", hinge),
        ("I(f(x - mean(x), 3) * (g == 'a'))", hinge),
        ("f(x)", looked_up),
        ("f(x)", lambda x: np.where(x > 30, "high", "low")),
    ],
)
def test_a_wrong_function_is_found_wherever_it_is_called(d, tmp_path, term, function):
    f = function
    m = hr.fit(f"y ~ {term}", d)
    agree(lambda one: one.predict(d), m, reloaded(m, tmp_path, {"f": f}))

    with refused("no longer gives the values that it gave when the fit was saved"):
        hr.load(tmp_path / "fit.json", {"f": lambda x, *more: f(60 - x, *more)}).predict(d)


def test_your_own_function_is_not_taken_for_one_of_hetregs(d, tmp_path):
    def scale(x):
        return x / 7

    m = hr.fit("y ~ scale(x)", d)
    with refused("calls scale"):
        reloaded(m, tmp_path)
    close(reloaded(m, tmp_path, {"scale": scale}).predict(d[:3]), m.fittedvalues[:3])


@pytest.mark.parametrize("term", ["rank(x)", "lag(rank(x))"])
def test_a_term_that_reads_other_rows_still_predicts_nothing(d, tmp_path, term):
    saved = reloaded(hr.fit(f"y ~ {term}", d), tmp_path, {"rank": rank})
    with refused("looks at other rows"):
        saved.predict(d)


def test_the_function_of_an_index_variance(d, tmp_path):
    m = hr.fit("y ~ x", d, variance=hr.IndexVariance("~ x", lambda u: (1 + u) ** 2))
    saved = reloaded(m, tmp_path, {"h": lambda u: (1 + u) ** 2})
    agree(lambda one: one.predict_interval(d, "prediction"), m, saved)

    with refused("h of its IndexVariance gives other values"):
        hr.load(tmp_path / "fit.json", {"h": np.exp})


def test_a_variance_model_of_your_own_is_left_out(d, tmp_path):
    class Proportional:
        formula = "~ x"

        def estimate(self, data):
            return {"slope": 1.0}

        def variance(self, params, data):
            return data.z[:, 1]

    m = hr.fit("y ~ x", d, variance=Proportional())
    with warned("cannot hold the code of your own variance model"):
        saved = reloaded(m, tmp_path)

    assert saved.summary().to_text() == m.summary().to_text()
    agree(lambda one: one.predict_interval(d), m, saved)
    for ask in (lambda: saved.predict_interval(d, "prediction"), lambda: hr.calibrate(saved, 40)):
        with refused("your own variance model"):
            ask()


# What needs the rows


def test_what_needs_the_rows_says_so(d, tmp_path):
    m = hr.fit("y ~ x + g", d, vcov="HC3")
    saved = reloaded(m, tmp_path)

    only_on_fit = [name for name in set(dir(hr.Fit)) - set(dir(hr.SavedFit)) if name[0] != "_"]
    assert {"resid", "update", "augment", "draws"} < set(only_on_fit)
    for name in only_on_fit:
        assert not hasattr(saved, name)
        with refused(f"{name} needs the rows"):
            getattr(saved, name)

    for ask in (
        saved.predict,
        lambda: saved.summary(vcov="HC1"),
        lambda: hr.compare([m, saved], vcov=hr.Cluster("firm")),
        lambda: hr.marginal_means(saved, "g"),
        lambda: hr.anova(saved, m),
        lambda: hr.lr_test(m, saved),
        lambda: hr.wild_test(saved, "x"),
        lambda: hr.breusch_pagan(saved),
        lambda: hr.coverage_study(saved),
        lambda: hr.plot_residuals(saved),
        lambda: hr.plot_draws(saved, "x"),
    ):
        with refused("saved fit has none"):
            ask()
    assert saved.with_vcov("HC3") is saved


def test_the_file_holds_nothing_of_the_other_columns_or_of_single_rows(tmp_path):
    def file_of(n):
        d = (
            sample(n)
            .assign(patient=[f"Name {j}" for j in range(n)])
            .set_index("patient", drop=False)
        )
        vcov = hr.PairsBootstrap(39, seed=1, cluster="patient", inference="bca")
        hr.fit("y ~ z + g", d, weights=d.w, vcov=vcov).save(tmp_path / "fit.json")
        return (tmp_path / "fit.json").read_text(), d

    (small, _), (large, d) = file_of(200), file_of(4000)
    assert len(large) < 1.1 * len(small)
    assert "Name" not in large and "firm" not in large

    # Only the ends of a regressor's range are values of the data.
    found = [value for value in [*d.y, *d.z, *d.w] if repr(value) in large]
    assert sorted(found) == [d.z.min(), d.z.max()]
