"""A doubt about a number is in `cautions`, and under every table and test that it bears on."""

import html
import pickle
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import COVARIANCES, ESTIMATORS, F, arrays, close, sample, seeds, textbook, warned
from scipy import sparse, stats

import hetreg as hr
from hetreg.inference import coverage_cautions


def panel(firms, years, seed=0):
    d = pd.DataFrame({"firm": np.repeat(range(firms), years), "year": np.tile(range(years), firms)})
    x, y = np.random.default_rng(seed).normal(size=(2, len(d)))
    return d.assign(x=x, y=y)


def flat(text):
    return " ".join(str(text).split())


def says(m, pattern):
    """Whether a caution matches. If so, it must be under the table too."""
    matching = [text for text in m.cautions if re.search(pattern, text)]
    assert all(f"Caution: {text}" in flat(m.coeftest()) for text in matching)
    return bool(matching)


@pytest.mark.parametrize("estimator", ["ols", "wls", "diagonal", "fgls", "iterated", "huber"])
def test_an_ordinary_fit_has_none(estimator):
    d = sample(640)
    d["y"] = d.x + np.sqrt(d.x) * np.random.default_rng(1).normal(size=len(d))
    m = hr.fit(F, d, **ESTIMATORS[estimator])
    for name, vcov in COVARIANCES.items():
        assert m.with_vcov(vcov).cautions == (), name
        assert "Caution" not in str(m.summary(vcov))


def test_quiet_cautions_are_not_worked_out_for_standard_errors(d, monkeypatch):
    monkeypatch.setattr(coverage_cautions, "coverage_for_cautions", None)
    m = hr.fit(F, d, vcov="HC3")
    assert m.tidy().std_error.equals(m.bse.reset_index(drop=True))
    with pytest.raises(TypeError):
        m.coeftest()


WARNED = {
    "collinear": ("y ~ x + I(2 * x)", {}),
    "levels": ("y ~ x + h", {}),
    "converge": (F, {"loss": "huber", "max_iter": 1}),
    "variance collinear": (F, {"variance": "~ x + I(2 * x)"}),
    "leverage": ("y ~ x + I(t == 0)", {"vcov": "HC1"}),
    "time": (F, {"vcov": hr.HAC(2, time="5 * t")}),
    "repair": ("y ~ x + z + w", {"vcov": hr.Cluster(["g", "t % 2"])}),
    "lost rank": ("y ~ x + I(t < 2)", {"vcov": hr.PairsBootstrap(49, 1)}),
    "few replicates": (F, {"vcov": hr.PairsBootstrap(9, 1, inference="percentile")}),
}


@pytest.mark.parametrize("case", WARNED)
def test_every_warning_is_a_caution_even_when_filtered(d, case):
    d["h"] = d.g.replace("b", "A")
    formula, arguments = WARNED[case]
    with warned(".") as caught:
        hr.fit(formula, d, **arguments).tidy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        m = pickle.loads(pickle.dumps(hr.fit(formula, d, **arguments)))
        for text in {str(warning.message) for warning in caught}:
            assert text in m.cautions
            assert all(text in flat(t) for t in (m.summary(), m.coeftest(), hr.compare(m)))


def test_every_table_and_test_prints_them_in_every_format(d):
    with warned("fewer than 10 rows"):
        m, small = (hr.fit(f, d, variance=hr.GroupVariance("firm")) for f in (F, "y ~ x"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hr.HetregWarning)
        tests = [hr.breusch_pagan, hr.white_test, hr.goldfeld_quandt, hr.breusch_godfrey]
        shown = [
            *(make(m) for make in (*tests, hr.durbin_watson, hr.anova, hr.compare, hr.Fit.summary)),
            *(test(m, "z", reps=99) for test in (hr.wild_test, hr.permutation_test)),
            m.wald_test("z"),
            hr.anova(small, m),
            hr.coverage_study(m, "HC3", reps=2),
        ]
    for table in shown:
        for text in (table.to_text(), table.to_markdown(), table.to_html(), table.to_latex()):
            assert flat(text).count("estimates 20 variances from fewer than 10 rows each") == 1
    assert m.cautions[0] in html.unescape(m._repr_html_())
    assert "fewer than 10 rows" in flat(hr.plot_coefficients(m).texts[0].get_text())


def test_a_new_covariance_drops_the_cautions_of_the_old_one_alone(d):
    with warned("collinear"), warned("Leverage"):
        m = hr.fit("y ~ x + I(2 * x) + I(t == 0)", d, vcov="HC1")
    assert len(m.cautions) == 2 and m.with_vcov("classical").cautions == m.cautions[:1]


@pytest.mark.parametrize("seed", seeds(12))
@pytest.mark.parametrize("by", ["t", "unit"])
def test_the_effective_number_against_its_dense_formula(by, seed):
    rng, d = np.random.default_rng(seed), sample(60, seed)
    d = d.assign(x=rng.lognormal(size=60), unit=rng.integers(12, size=60))
    a = textbook(arrays(d)[0] * np.sqrt(d.w.to_numpy())[:, None], d.y)[2]
    gamma = pd.DataFrame(a.T**2).groupby(d[by]).sum()
    effective = gamma.sum() ** 2 / (gamma**2).sum()
    df = 57 if by == "t" else len(gamma) - 1
    expected = stats.t.ppf(0.975, effective - 1) > 1.3 * stats.t.ppf(0.975, df)
    m = hr.fit(F, d, weights="w", vcov=hr.WildBootstrap(9, 1, None if by == "t" else by))
    assert [says(m, rf"weight for .*\b{t}\b.*, so") for t in m.params.index] == list(expected)


@pytest.mark.parametrize(
    "vcov",
    [
        hr.Cluster("firm"),
        hr.Cluster("firm", "CR3"),
        hr.Cluster(["year", "firm"]),
        hr.WildBootstrap(99, 1, "firm"),
    ],
)
def test_two_treated_clusters(vcov):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The multiway")
        m = hr.fit("y ~ x + treated", panel(40, 20).eval("treated = firm < 2"), vcov=vcov)
    has_prediction = m.predicted_coverage().notna().all()
    few = "interval for treated covers about" if has_prediction else "carry the weight for treated"
    assert says(m, few)
    assert not m.with_vcov(hr.Cluster("firm", "CR2")).cautions
    assert few in str(m.wald_test("treated")) and few not in str(m.wald_test("x"))
    assert few in str(hr.compare(m)) and few not in str(hr.compare(m, terms="x"))
    assert "For CR1: The 95%" in str(hr.compare(m, ["classical", hr.Cluster("firm")]))
    assert "Few clusters carry" in str(
        hr.wild_test(m.with_vcov("HC3"), "treated", "firm", reps=99, seed=1)
    )


def test_a_contrast_can_rest_on_few_rows_when_no_term_does(d):
    m = hr.fit("y ~ a + b", d.assign(a=d.z, b=d.x / 17), vcov="HC3")
    assert "Caution" not in str(m.wald_test("a = b"))
    d["a"], d["b"] = d.z + 30 * (d.t < 2), d.x / 17 + 30 * (d.t < 2)
    m = hr.fit("y ~ a + b", d, vcov="HC3")
    assert not m.cautions and "for this contrast" in flat(m.wald_test("a + b = 0"))


@pytest.mark.parametrize(
    "vcov",
    [
        *(hr.Cluster("firm", kind) for kind in ("CR0", "CR1", "CR2", "CR3")),
        hr.Cluster(["year", "firm"]),
        hr.WildBootstrap(49, 1, "firm"),
        hr.PairsBootstrap(49, 1, "firm"),
    ],
)
@pytest.mark.parametrize("dummies", ["factor(firm) + factor(year)", "."])
def test_one_treated_firm_is_named_ahead_of_the_dummies(dummies, vcov):
    d = panel(30, 6).eval("policy = firm == 5 and year >= 3")
    d = pd.concat([pd.get_dummies(d.firm, prefix="f", drop_first=True), d], axis=1)
    with warned("."):
        m = hr.fit(f"y ~ {dummies} - firm + policy", d, vcov=vcov)
    assert says(m, "One cluster alone, of firm, identifies part of policy, as when")


def test_a_standard_error_of_zero_is_nan():
    d = panel(2, 100).eval("post = year % 2")
    for vcov in (hr.Cluster("firm"), hr.Cluster("firm", "CR2"), hr.WildBootstrap(49, 1, "firm")):
        with warned("One cluster alone"), warned("0 to rounding"):
            m = hr.fit("y ~ firm * post", d, vcov=vcov)
        assert m.tidy().iloc[:, 2:-1].isna().all(axis=None) and np.isnan(m.fvalue)
    with warned(r"HC3 standard error of C\(firm\)\[0\] is 0"):
        m = hr.fit("y ~ 0 + C(firm)", d.eval("y = 3.3 + y * firm"), vcov="HC3")
    close(m.bse.fillna(-1), [-1, d.y[100:].std() / np.sqrt(99)])


def test_a_negative_variance_that_the_repair_makes_zero_is_nan():
    d = panel(4, 4).eval("y = (-1) ** (firm + year)")
    with warned("semidefinite"), warned("0 to rounding"):
        assert hr.fit("y ~ 1", d, vcov=hr.Cluster(["firm", "year"])).bse.isna().all()


def test_two_way_dummies_under_two_way_clusters():
    with warned("One cluster alone"), warned("Dummies for the clusters cause this.*[|]"):
        hr.fit("y ~ x + C(firm) + C(year)", panel(12, 12), vcov=hr.Cluster(["firm", "year"]))


BLOCKS = sparse.kron(0.3 + 0.7 * np.eye(8), sparse.identity(20))  # the firms of `sample`
BY_ROW, BY_FIRM = hr.WildBootstrap(49, 1), hr.PairsBootstrap(49, 1, "firm")
FIRM, COARSER, ACROSS = (hr.Cluster(by) for by in ("firm", "firm // 2", "t // 7"))


@pytest.mark.parametrize(
    ("arguments", "trusting", "safe", "advice"),
    [
        ({"correlation": hr.AR1(0.5)}, ["HC3", BY_ROW, ACROSS], [hr.HAC(3)], "use EWC"),
        ({"correlation": hr.AR1(0.0)}, [], ["HC3"], ""),
        (
            {"correlation": hr.AR1(0.5, groups="firm")},
            [hr.HAC(3)],
            [FIRM],
            r'Cluster\("firm", kind="CR2"',
        ),
        (
            {"correlation": hr.Exchangeable("firm", 0.3)},
            ["HC1", "pairs", ACROSS, hr.HAC(3)],
            [FIRM, COARSER, BY_FIRM, hr.Cluster(["t // 2", "firm"])],
            r'Cluster\("firm", kind="CR2"',
        ),
        ({"omega": BLOCKS}, ["HC3", ACROSS], [FIRM, COARSER], "Cluster.*EWC"),
        ({"omega": BLOCKS.toarray()}, ["HC3", ACROSS], [FIRM, COARSER], "Cluster.*EWC"),
        ({"omega": np.eye(160)}, [], ["HC3"], ""),
        ({"correlation": hr.Spatial(["t", "w"])}, ["HC3", FIRM, hr.HAC(3)], [], "Cluster"),
    ],
)
def test_what_trusts_the_correlation_model_says_so(d, arguments, trusting, safe, advice):
    m = hr.fit(F, d, **arguments)
    for vcov in trusting:
        assert says(m.with_vcov(vcov), f"only if the correlation model is right.*{advice}"), vcov
    for vcov in ["classical", *safe]:
        assert not m.with_vcov(vcov).cautions, vcov


MODELLED = {
    "grouped": hr.Exchangeable("firm", 0.3),
    "serial": hr.AR1(0.5, time="year", groups="firm"),
    "spatial": hr.Spatial(["firm", "year"]),
}
ALLOWED = {
    "clusters of the groups": hr.Cluster("firm"),
    "clusters across them": hr.Cluster("year"),
    "HAC by the groups": hr.HAC(1, time="year", groups="firm"),
    "HAC across them": hr.HAC(1, time="firm", groups="year"),
    "periods": hr.DriscollKraay("year"),
    "places": hr.Conley(2, coords=["firm", "year"]),
}
GUARDS_AGAINST_A_WRONG_MODEL = {
    "grouped": {"clusters of the groups"},
    "serial": {"clusters of the groups", "HAC by the groups", "periods"},
    "spatial": {"places"},
}


@pytest.mark.parametrize("modelled", MODELLED)
def test_which_covariances_guard_against_a_wrong_correlation(modelled):
    d = panel(12, 12).eval("y = y + 2 * sin(firm / 2) + cos(year / 2)")
    m = hr.fit("y ~ x", d, correlation=MODELLED[modelled])

    guarding = set()
    for name, vcov in ALLOWED.items():
        codes = [caution.code for caution in m.with_vcov(vcov).cautions]
        if "relies-on-correlation-model" not in codes:
            guarding.add(name)
    assert guarding == GUARDS_AGAINST_A_WRONG_MODEL[modelled]


INDEPENDENT = [
    lambda m: hr.permutation_test(m, "z", reps=99),
    lambda m: hr.wild_test(m, "z", "t % 7 + 7 * (t % 3)", reps=99),
    hr.breusch_pagan,
    hr.white_test,
    hr.goldfeld_quandt,
]


@pytest.mark.parametrize(
    ("arguments", "ignored"),
    [
        ({"vcov": FIRM}, "clusters of firm"),
        ({"vcov": BY_FIRM}, "clusters of firm"),
        ({"correlation": hr.Exchangeable("firm", 0.2)}, "groups of firm"),
        ({"correlation": hr.AR1(0.2, groups="firm")}, "groups of firm"),
        ({"vcov": hr.HAC(3)}, "HAC"),
    ],
)
def test_a_test_says_what_it_ignores(d, arguments, ignored):
    m = hr.fit(F, d, **arguments)
    tests = list(INDEPENDENT)
    if ignored != "HAC":  # which allows for just what these two look for
        tests += [hr.breusch_godfrey, hr.durbin_watson]

    for test in tests:
        with warned(f"ignores the fit's {ignored}"):
            result = test(m)
        assert f"ignores the fit's {ignored}" in flat(result)

    wide_enough = "t // 16" if ignored == "HAC" else "firm // 2"
    assert "Caution" not in str(hr.wild_test(m, "z", wide_enough, reps=99))


def test_resampling_rows_of_a_series(d):
    with warned("rows as independent.*HAC"):
        hr.wild_test(hr.fit(F, d, vcov=hr.HAC(3)), "z", reps=99)
    test = hr.wild_test(hr.fit(F, d, correlation=hr.AR1()), "z", reps=99)
    assert "only if the correlation model is right" in flat(test)


def test_anova_does_not_drop_the_smaller_fits_clusters_silently(d):
    small, large = hr.fit("y ~ x", d, vcov=FIRM), hr.fit(F, d)
    with warned("smaller fit's clusters of firm"):
        hr.anova(small, large)
    assert "Caution" not in str(hr.anova(small, large, FIRM))


@pytest.mark.parametrize("test", [hr.breusch_godfrey, hr.durbin_watson])
def test_autocorrelation_on_a_panel(test):
    d = panel(30, 5).eval("w = 1 + x ** 2").assign(t=range(150))
    with warned("order_by repeats"):
        test(hr.fit("y ~ x", d), order_by="year")
    for dummies in ("factor(firm)", "C(firm, Sum)", "0 + factor(firm)"):
        with warned("dummies for 30 groups"):
            test(hr.fit(f"y ~ x + {dummies}", d[::-1], weights="w"), order_by="t")
    assert "Caution" not in str(test(hr.fit("y ~ x + t + factor(year) + I(t > 70)", d)))


def test_variances_from_too_few_rows():
    d = panel(100, 3)
    for model in (hr.GroupVariance("firm"), "~ factor(firm)"):
        with warned("100 (variances|parameters).*intervals are too short") as caught:
            hr.fit("y ~ x", d, variance=model, vcov=hr.WildBootstrap(3, 1))
        assert len(caught) == 1
    d["group"] = np.minimum(d.firm, 10)  # exactly a tenth of the rows are in small groups
    m = hr.fit("y ~ x", d, variance=hr.GroupVariance("group"))  # so there is no warning
    assert [caution.code for caution in m.cautions] == ["noisy-weights"]


def test_compare_fits_whose_likelihoods_are_not_comparable(d):
    ols, ml, reml, twostep = (
        hr.fit(F, d, **({"variance": "~ x", "method": method} if method else {}))
        for method in (None, "ml", "reml", "twostep")
    )
    unlike = {
        "some are REML": [ols, reml],
        "two-step": [ml, twostep],
        "different regressors": [reml, hr.fit("y ~ x", d, variance="~ x", method="reml")],
        "responses or rows": [ols, hr.fit("log(y) ~ x + z", d)],
    }
    for cause, fits in unlike.items():
        with warned(cause):
            assert cause in flat(hr.compare(fits, stats=["bic"]))
        assert "Caution" not in str(hr.compare(fits, stats=["nobs"]))
    for fits in ([ols, ml], [reml, hr.fit(F, d, correlation=hr.AR1())]):
        assert "Caution" not in str(hr.compare(fits, stats=["aic"]))
        assert "does not rank them" in flat(hr.compare(fits))
    weighted = [hr.fit(F, d, weights="w"), hr.fit("y ~ x", d, weights=2 * d.w)]
    for fits in (weighted, [ols, hr.fit(F, d[9:])], [twostep]):
        assert "Caution" not in str(hr.compare(fits, ["classical", "HC3"]))


def test_other_quiet_cautions(d):
    m = hr.fit("y ~ x + z + w + I(z^2) + I(z^3)", d, vcov=hr.Cluster("t % 8"))
    for table in (m.summary(), hr.anova(m), hr.compare(m, stats="fvalue")):
        assert "5 restrictions on 8 clusters" in flat(table)
    assert "restrictions" not in str(m.coeftest())
    assert "only 2 df" in flat(hr.fit(F, d).wald_test("z", "chi2", hr.Cluster("g")))
    assert says(hr.fit(F, d, vcov=hr.HAC(80)), "covers about [67]")
    assert says(hr.fit(F, d, correlation=hr.Exchangeable("t // 40")), "from 4 groups")
    assert "tie in order_by" in flat(hr.goldfeld_quandt(hr.fit(F, d), "t % 3"))
    assert "shrunk the large" in flat(hr.white_test(hr.fit(F, d, loss="huber")))
    unstudentized = hr.permutation_test(hr.fit(F, d, vcov="HC3"), "z", 99, studentize=False)
    assert "assumes equal variances" in flat(unstudentized)


def test_clusters_that_cut_a_period_apart_do_not_stand_in_for_driscoll_kraay(d):
    m = hr.fit(F, d.assign(year=d.t // 4), vcov=hr.DriscollKraay("year"))
    with warned("ignores the fit's Driscoll-Kraay covariance"):
        hr.wild_test(m, "x", cluster="firm", reps=99, seed=0)


@pytest.mark.parametrize("n_restrictions, is_cautioned", [(9, False), (29, True)])
def test_many_leads_on_80_clusters(n_restrictions, is_cautioned):
    """Under the null, a 5% test of these rejects about 8% and 45% of the time."""
    d = sample(80 * 31).eval("firm = t // 31").eval("year = t % 31").eval("treated = firm < 40")
    m = hr.fit("y ~ i(year, treated, ref=30) | firm + year", d, vcov=hr.Cluster("firm"))
    test = m.wald_test(list(m.params.index[:n_restrictions]))
    assert ("many-restrictions" in {caution.code for caution in test.cautions}) == is_cautioned
