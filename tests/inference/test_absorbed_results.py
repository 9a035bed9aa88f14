"""Absorbed effects in predictions, tables and cautions."""

import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from helpers import F, close, dummies, movers, refused, sample, seeds, warned

import hetreg as hr


def panel(firms=30, years=12):
    d = sample(firms * years)
    return d.assign(firm=d.t // years, year=d.t % years)


def test_later_effects_start_at_0_in_each_connected_set():
    d = movers(0, workers=150)
    m = hr.fit(f"{F} | worker + firm + year", d)
    effects = m.fixed_effects
    kept = d.loc[m.resid.index]
    assert list(effects) == ["worker", "firm", "year"]
    assert all(effect.index.is_monotonic_increasing for effect in effects.values())
    links = dummies(kept.firm).T @ dummies(kept.worker)
    reach = np.linalg.matrix_power(links @ links.T, 12) > 0
    firsts = sorted(set(reach.argmax(axis=1)))
    assert [list(effects[e].index[effects[e] == 0]) for e in ("firm", "year")] == [firsts, [2001]]
    assert len(firsts) > 2
    close(
        kept[["x", "z"]] @ m.params + sum(kept[e].map(effects[e]) for e in effects), m.fittedvalues
    )
    for name, effect in hr.fit(f"{F} | worker + firm + year", d.sort_index()).fixed_effects.items():
        close(effect, effects[name], atol=1e-9)


def test_the_levels_of_a_combination_follow_each_factors_order(d):
    d["g"] = pd.Categorical(d.g, [*"cab"])
    effect = hr.fit("y ~ 1 | g^firm", d).fixed_effects["g^firm"]
    means = d.groupby(["g", "firm"], observed=True).y.agg(["mean", "size"]).query("size > 1")
    assert list(effect.index) == list(means.index) and effect.index.names == ["g", "firm"]
    close(effect, means["mean"])


def test_effects_that_are_not_unique_say_so():
    with warned("one solution of many"):
        assert len(hr.fit(f"{F} | worker + year + age", movers(0)).fixed_effects) == 3


@pytest.mark.parametrize("effects", ["worker + firm + year", "year + age + worker"])
@pytest.mark.parametrize("seed", seeds(3))
def test_a_prediction_is_nan_exactly_where_the_dummies_cannot_give_it(seed, effects):
    d = movers(seed)
    m = hr.fit(f"{F} | {effects}", d)
    kept = d.loc[m.resid.index]

    names = effects.split(" + ")
    rng = np.random.default_rng(seed)
    new = kept.assign(**{names[1]: rng.permutation(kept[names[1]].to_numpy())})
    old_x, new_x = (np.hstack([r[["x", "z"]], dummies(*r[names].T.values)]) for r in (kept, new))
    inverse = np.linalg.pinv(old_x, 1e-10)
    estimable = np.abs(new_x @ inverse @ old_x - new_x).max(axis=1) < 1e-8
    with warned("unconnected sets"):
        predicted = m.predict(new)
    assert list(predicted.notna()) == list(estimable) and estimable.any()
    close(predicted[estimable], (new_x @ inverse @ kept.y)[estimable])


def test_predictions_for_new_missing_and_restyled_labels():
    d = panel()
    m = pickle.loads(pickle.dumps(hr.fit("y ~ x | firm + g^year", d)))
    new = d.head(4).assign(firm=["0", "99", None, "0"], g=[*d.g[:3], "zz"])
    with warned("'firm' was not estimated for '99'"), warned(r"for 'zz' with 3.*row 3"):
        predicted = m.predict(new)
    assert list(predicted.isna()) == [False, True, True, True]
    close(predicted[0], m.fittedvalues[0])
    close(m.predict(dd.from_pandas(d.loc[m.resid.index], 2)).compute(), m.fittedvalues)
    with refused("no column 'firm'"):
        m.predict(d.drop(columns="firm"))
    with refused(r"predict_interval.*factor\("):
        m.predict_interval(d)


def test_a_new_value_of_an_absorbed_regressor_has_no_sure_prediction():
    d = panel().eval("size = firm ** 2")
    with warned("Absorbed"):
        m = hr.fit("y ~ x + size | firm", d)
    with warned("new row 0 break"):
        m.predict(d.head(1).assign(size=5))


def test_tables_list_the_effects():
    d = panel()
    plain, m = hr.fit(F, d), hr.fit(f"{F} | firm + year", d)
    text = str(m.summary())
    assert "Absorbed effects: firm (30 levels), year (12 levels)" in text
    assert f"within = {m.rsquared_within:.4f}" in text and "Uncentred" not in text
    assert m.glance().columns[-1] == "rsquared_within"
    lines = str(hr.compare([plain, m], stats="rsquared_within")).splitlines()
    rows = [" ".join(line.split()) for line in lines]
    assert "firm fixed effects No Yes" in rows
    assert f"Within R-squared NaN {m.rsquared_within:.3f}" in rows
    table = hr.anova(m).tidy().set_index("source")
    assert dict(table.df) == {"effects": 40, "model": 2, "residual": 317, "total": 359}
    close(table.sum_sq[:3].sum(), np.sum((d.y - d.y.mean()) ** 2))


def test_maketables_shows_the_effects():
    maketables = pytest.importorskip("maketables")
    d = panel()
    fits = [hr.fit(F, d), hr.fit(f"{F} | firm + year", d)]
    latex = maketables.ETable(fits, model_stats=["r2_within"]).make(type="tex")
    assert "firm & - & x" in latex and f"- & {fits[1].rsquared_within:.3f}" in latex


def test_effects_alone_are_the_null_model():
    d = panel()
    null = hr.fit("y ~ 1 | firm + year", d, vcov="HC1")
    m = hr.fit("y ~ x | firm + year", d, vcov="HC1")
    close(1 - m.ssr / null.ssr, m.rsquared_within)
    close(hr.anova(null, m).statistic, m.fvalue)
    close(null.resid, hr.fit("y ~ factor(firm) + factor(year)", d).resid, atol=1e-10)
    assert null.tidy().empty and "firm (30 levels)" in str(null.summary())


def test_anova_of_slopes_and_of_effects():
    d = panel()
    full = "y ~ x + z + factor(firm) + factor(year)"
    pairs = {
        ("y ~ I(x + z) | year + firm", "HC3"): "y ~ I(x + z) + factor(firm) + factor(year)",
        ("y ~ x | firm", "classical"): "y ~ x + factor(firm)",
        ("y ~ x + factor(year)", "classical"): "y ~ x + factor(year)",
    }
    large = hr.fit(f"{F} | firm + year", d, variance="~ x")
    for (small, vcov), small_with_dummies in pairs.items():
        absorbed = hr.anova(hr.fit(small, d, variance="~ x"), large, vcov)
        with_dummies = hr.anova(
            *(hr.fit(f, d, variance="~ x") for f in (small_with_dummies, full)), vcov
        )
        close(absorbed.tidy().iloc[:, :4], with_dummies.tidy().iloc[:, :4])
    with refused("only with vcov='classical'"):
        hr.anova(hr.fit("y ~ x | firm", d, variance="~ x"), large, "HC3")
    with refused("lacks the effects of g"):
        hr.anova(hr.fit("y ~ x | g", d, variance="~ x"), large)


@pytest.mark.parametrize(
    "vcov",
    [
        *(hr.Cluster("firm", kind) for kind in ("CR1", "CR2", "CR3")),
        hr.Cluster(["firm", "t % 25"]),
        hr.WildBootstrap(19, 1, "firm"),
    ],
)
@pytest.mark.parametrize("term", ["policy", "I(policy + 3 * x + year)"])
def test_one_treated_firm_is_named(vcov, term):
    d = panel().eval("policy = 1 * ((firm == 5) & (year > 5))")
    with warned("One cluster alone, of firm"):
        m = hr.fit(f"y ~ z + x + {term} | firm + year", d, vcov=vcov)
    named = next(text for text in m.cautions if "alone" in text).split("part of ")[1]
    assert named.startswith("policy, as" if term == "policy" else f"x, {term}, as")
    is_jackknife = m.cov_type == "CR3"
    assert list(m.bse.isna()) == [False, is_jackknife and term != "policy", is_jackknife]
    with warned("one row or cluster alone"):
        hr.wild_test(m.with_vcov("classical"), term, "firm", 99, 1)


def test_many_terms_that_each_rest_on_one_firm(monkeypatch):
    d = panel().eval("trend = year * (firm < 6)")
    for limit, named in ((6_000, 6), (1, 4)):  # by leverage, and past its limit by four refits
        monkeypatch.setattr("hetreg.linalg.absorb.projection.MAX_REDUCED_LEVELS", limit)
        with warned("One cluster alone"), warned("Absorbed"):
            m = hr.fit("y ~ x + trend:factor(firm) | firm + year", d, vcov=hr.Cluster("firm"))
        assert m.cautions[1].count("trend:") == named


def test_an_ordinary_panel_has_no_caution_and_two_treated_firms_have_one():
    d = panel().eval("policy = (firm < 2) & (year > 5)")
    for vcov in ("HC1", "HC3", hr.Cluster("firm"), hr.Cluster("firm", "CR2")):
        assert hr.fit(f"{F} | firm + year", d, vcov=vcov).cautions == ()
    assert (
        "covers about" in hr.fit("y ~ policy | firm + year", d, vcov=hr.Cluster("firm")).cautions[0]
    )


def test_leverage_1_matters_only_where_a_slope_rests_on_it():
    d = panel().eval("shop = year % 3 + 3 * (firm > 9)")
    d.loc[0, "shop"] = 5  # the one link between two sets of shops
    m = hr.fit("y ~ x | firm + shop", d, vcov="HC3")
    close(m.leverage[0], 1)
    assert m.cautions == () and m.bse.notna().all()
    for kind, outcome in (("HC1", "too small"), ("HC3", "NaN")):
        with warned(rf"on row 7: .*{outcome} for I\(t == 7\)\."):
            hr.fit("y ~ x + I(t == 7) | firm + shop", d, vcov=kind)


def test_what_takes_the_rows_as_independent_says_so():
    m = hr.fit("y ~ x | firm", panel(60, 4))
    for test in (hr.breusch_pagan, hr.white_test, hr.breusch_godfrey, hr.durbin_watson):
        with warned("ignores the fit's levels of firm"):
            test(m)
    with warned("ignores the fit's levels of firm"):
        hr.wild_test(m, "x", reps=99, seed=1)
    with warned("absorb the error that a cluster shares"):
        hr.coverage_study(m, hr.Cluster("firm"), reps=2)
    assert "one series" in m.with_vcov(hr.HAC()).cautions[0]
    assert "HC0 makes no allowance" in m.with_vcov("HC0").cautions[0]


def test_small_levels_bias_every_method_but_reml():
    d = panel(3_000, 3)
    rng = np.random.default_rng(0)
    d["y"] = d.x + np.exp(d.z / 2) * rng.normal(size=len(d))
    close(hr.fit("y ~ x | firm", d, variance="~ z", method="reml").variance_params["z"], 1, 0.06)
    for method in ("twostep", "iterated", "ml"):
        with warned(f"method='{method}' biases"):
            m = hr.fit("y ~ x | firm", d, variance="~ z", method=method)
        assert abs(m.variance_params["z"] - 1) > 0.2


def test_the_default_covariates_of_a_variance_are_the_slopes_in_refits_too():
    d = panel().eval("size = firm % 7")
    with warned("Absorbed"):
        m = hr.fit("y ~ x + size | firm", d, variance=hr.ExpVariance())
    named = hr.fit("y ~ x | firm", d, variance="~ x + size")
    vcov = hr.WildBootstrap(5, seed=1)
    close(m.variance_params, named.variance_params)
    close(m.with_vcov(vcov).draws["x"], named.with_vcov(vcov).draws["x"])


def test_plots_show_the_values_with_their_effects():
    m = hr.fit(f"{F} | firm + year", panel(), variance="~ x", vcov=hr.WildBootstrap(39, seed=1))
    close(
        hr.plot_residuals(m, kind="response").collections[0].get_offsets().T,
        [m.fittedvalues, m.resid],
    )
    close(hr.plot_influence(m).collections[0].get_offsets()[:, 0], m.leverage)
    for plot in (hr.plot_variance, hr.plot_coefficients, lambda m: hr.plot_draws(m, "x")):
        assert plot(m).has_data()
