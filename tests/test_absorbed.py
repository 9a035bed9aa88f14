"""Absorbing effects gives what their dummies give, on random unbalanced and unconnected designs."""

import random

import numpy as np
import pytest
from helpers import close, dummies, movers, sample, seeds, textbook

import hetreg as hr

# The dummies warn of each other: collinear ones, leverages of 1, clusters that identify them.
pytestmark = pytest.mark.filterwarnings("ignore::hetreg.HetregWarning")

EFFECTS = [
    "worker",
    "firm + year",
    "worker + year",
    "year + worker + firm",
    "firm + region^year",
    "worker + year + age",
    "region + firm + g + year",
    "worker[year]",
    "worker[year] + year",
    "worker + firm[w]",
    "firm[year, w] + region^year",
    "worker[age] + firm[year] + g",
]
ESTIMATORS = {
    "ols": {},
    "wls": {"weights": "w"},
    "known": {"variance": hr.PowerVariance("x", power=1)},
    "twostep": {"variance": "~ x", "weights": "w"},
    "mean": {"variance": hr.PowerVariance()},
    "iterated": {"variance": hr.GroupVariance("region"), "method": "iterated", "tol": 1e-11},
    "ml": {"variance": hr.GroupVariance("region"), "method": "ml"},
    "reml": {"variance": hr.PowerVariance("x"), "method": "reml", "weights": "w"},
}
FEASIBLE = [name for name, arguments in ESTIMATORS.items() if "variance" in arguments]
COVARIANCES = [
    *["classical", "HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"],
    hr.HC("HC2", df="satterthwaite"),
    *[hr.Cluster(by, kind) for by in ("worker", "firm", "t % 9") for kind in ("CR0", "CR2", "CR3")],
    hr.Cluster("t % 9"),
    hr.HAC(3, time="t", adjust=True),
    hr.HC("HC3", df="satterthwaite"),
    hr.Cluster("firm", "CR3", df="satterthwaite"),
    hr.HAC(2, time="t", groups="worker"),
    hr.DriscollKraay("t % 13"),
    hr.Conley(3, coords="t // 2"),
    hr.EWC(time="t"),
    hr.WildBootstrap(9, 1, inference="studentized"),
    hr.WildBootstrap(9, 1, "firm", inference="bca"),
    hr.WildBootstrap(9, 1, "worker", inference="studentized"),
    hr.PairsBootstrap(9, 1, inference="bca"),
    hr.PairsBootstrap(9, 1, "worker", inference="studentized"),
]
SLOPES = ["x", "z"]


def as_dummies(effect):
    factor, _, slopes = effect.removesuffix("]").partition("[")
    if not slopes:
        return f"factor({factor})"
    return f"factor({factor}) * ({slopes.replace(',', ' +')})"


def columns_of(d, effect):
    """The dummies of an effect, and those times each of its centred variables."""
    factor, _, slopes = effect.removesuffix("]").partition("[")
    variables = [d[name] - d[name].mean() for name in slopes.split(", ") if name]
    levels = dummies(d[factor])
    return np.hstack([levels, *(levels * x.to_numpy()[:, None] for x in variables)])


def both(seed, estimator):
    """The fit with effects absorbed, and the one with dummies on the same rows."""
    effects, d = EFFECTS[seed % len(EFFECTS)], movers(seed)
    m = hr.fit(f"y ~ x + z | {effects}", d, **ESTIMATORS[estimator])
    kept = d.loc[m.resid.index].eval("cell = 10_000 * region + year")
    terms = " + ".join(map(as_dummies, effects.replace("region^year", "cell").split(" + ")))
    return m, hr.fit(f"y ~ x + z + {terms}", kept, **ESTIMATORS[estimator]), kept


def agree(first, second, rtol, atol=1e-9):
    """NaN, as for a leverage of 1, must be NaN in both."""
    first, second = (np.asarray(values, dtype=float) for values in (first, second))
    np.testing.assert_allclose(first, second, rtol, atol)


def tolerance(estimator):
    return 1e-5 if estimator in ("ml", "reml") else 1e-7


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("seed", seeds(len(EFFECTS)))
def test_the_fit_and_its_rows(seed, estimator):
    m, full, kept = both(seed, estimator)
    rtol = tolerance(estimator)
    assert (m.nobs, m.df_resid, m.df_model, m.converged) == (
        len(kept),
        full.df_resid,
        2,
        full.converged,
    )
    close([*m.params, *m.bse], [*full.params[SLOPES], *full.bse[SLOPES]], rtol)
    names = ["scale", "ssr", "ess", "rsquared", "rsquared_adj", "rsquared_loo"]
    # Where effects overlap in a trend, REML's constant depends on which columns are left out.
    overlap = {"age", "firm[year]"} & set(m.fixed_effects) or m.formula.endswith("] + year")
    if estimator != "reml" or not overlap:
        names += ["llf", "aic", "bic"]
    agree(*([getattr(fit, name) for name in names] for fit in (m, full)), rtol)
    agree(m.variance_params, full.variance_params, 10 * rtol, rtol)
    agree(m.augment().iloc[:, -6:], full.augment().iloc[:, -6:], 10 * rtol, 10 * rtol)
    close(m.predict(kept), full.fittedvalues, rtol)
    close(m.fvalue, full.wald_test(SLOPES).statistic, rtol)


@pytest.mark.parametrize("estimator", ["ols", "wls", "feasible"])
@pytest.mark.parametrize("seed", seeds(len(EFFECTS), quick=2))
def test_every_covariance(seed, estimator):
    """The estimators of a variance take turns, since their bootstraps refit every replicate."""
    chosen = COVARIANCES
    if estimator == "feasible":
        estimator = FEASIBLE[seed % len(FEASIBLE)]
        chosen = random.Random(seed).sample(COVARIANCES, 8)

    m, full, _ = both(seed, estimator)
    for vcov in chosen:
        mine, theirs = m.with_vcov(vcov), full.with_vcov(vcov)
        if any(caution.code == "failed-replicates" for caution in mine.cautions):
            continue  # a resample's variances collapsed, which only dummies survive

        tables = (fit.tidy().set_index("term").loc[SLOPES] for fit in (mine, theirs))
        agree(*tables, 10 * tolerance(estimator))
        if mine.cov_type in ("HC3", "CR2", "HC2 (Satt.)", "CR3 (Satt.)", "EWC"):
            tests = (fit.wald_test(SLOPES) for fit in (mine, theirs))
            agree(*([t.statistic, t.df_denom] for t in tests), 10 * tolerance(estimator))


@pytest.mark.parametrize("estimator", ["ols", "wls", "twostep"])
@pytest.mark.parametrize("seed", seeds(len(EFFECTS), quick=2))
def test_every_test_and_study(seed, estimator):
    m, full, _ = both(seed, estimator)
    tests = [
        lambda fit: hr.wild_test(fit, "z = -1", reps=99, seed=1),
        lambda fit: hr.wild_test(fit, "x = 0.4", "t % 9", reps=99, seed=1),
        lambda fit: hr.permutation_test(fit, "z = -1", 99, 1),
        lambda fit: hr.permutation_test(fit, "z", 99, 1, "response", studentize=False),
        lambda fit: hr.breusch_pagan(fit, "~ x + g"),
        lambda fit: hr.breusch_godfrey(fit, 2, "t"),
        lambda fit: hr.durbin_watson(fit, "t"),
        lambda fit: hr.goldfeld_quandt(fit, "worker"),
    ]
    for test in tests:
        agree(*(test(fit).tidy().drop(columns="method") for fit in (m, full)), 1e-6)
    # The factor of CR1 differs by the effects nested in the clusters, and the p-value does not.
    mine, theirs = (hr.wild_test(fit, "z = -1", "firm", 99, 1) for fit in (m, full))
    close([mine.p_value, *mine.conf_int], [theirs.p_value, *theirs.conf_int], 1e-6)
    vcov = ["classical", "HC1", "HC4", hr.Cluster("t % 9", "CR2")]
    studies = (hr.coverage_study(fit, vcov, reps=3, seed=1).tidy() for fit in (m, full))
    agree(*(study.query("term in ['x', 'z']").iloc[:, 2:] for study in studies), 1e-6)


@pytest.mark.parametrize("seed", seeds(len(EFFECTS)))
def test_cr1_counts_the_effects_nested_in_clusters_as_one(seed):
    m, _, kept = both(seed, "ols")
    kept["region^year"] = kept.cell
    effects, n = EFFECTS[seed % len(EFFECTS)].split(" + "), len(kept)
    factors = [e.partition("[")[0] for e in effects]
    columns = [columns_of(kept, e) for e in effects]
    for ways in (["worker"], ["firm"], ["region"], ["worker", "year"]):
        nested = [
            its_columns
            for factor, its_columns in zip(factors, columns, strict=True)
            if any(kept.groupby(factor)[w].nunique().max() == 1 for w in ways)
        ]
        k = n - m.df_resid - (np.linalg.matrix_rank(np.hstack(nested)) - 1 if nested else 0)
        x = np.hstack([kept[SLOPES], *columns])
        _, resid, solver, _ = textbook(x, kept.y.to_numpy())
        matrix = 0
        for by in [ways] if len(ways) == 1 else [ways[:1], ways[1:], ways]:
            sums = (solver[:2] * resid) @ dummies(kept.groupby(by).ngroup())
            groups = sums.shape[1]
            matrix -= (-1) ** len(by) * groups / (groups - 1) * (n - 1) / (n - k) * sums @ sums.T
        values, vectors = np.linalg.eigh(matrix)
        repaired = vectors * np.maximum(values, 0) @ vectors.T
        if values[-1] > 0:
            close(m.cov_params(hr.Cluster(ways)), repaired, 1e-6)


@pytest.mark.parametrize("seed", seeds(len(EFFECTS)))
def test_the_order_of_the_rows_and_of_the_effects_changes_nothing(seed):
    effects, d = EFFECTS[seed % len(EFFECTS)].split(" + "), movers(seed)
    first, second = (
        hr.fit(
            "y ~ x + z | " + " + ".join(names), rows, weights="w", vcov=hr.Cluster("firm", "CR2")
        )
        for names, rows in ((effects, d), (effects[::-1], d.sort_values("t")))
    )
    close(first.tidy().iloc[:, 1:], second.tidy().iloc[:, 1:], 1e-7)


@pytest.mark.parametrize("method", ["twostep", "iterated", "ml", "reml"])
@pytest.mark.parametrize(
    "model", [hr.LinearVariance("~ x"), hr.RandomCoefficients("~ w"), hr.IndexVariance("~ x")]
)
def test_the_other_variance_models(model, method):
    d = sample(600).eval("y = firm + x + z * (9 + x) ** 0.5")
    m, full = (
        hr.fit(formula, d, variance=model, method=method, vcov="HC3")
        for formula in ("y ~ x | firm + g", "y ~ x + factor(firm) + g")
    )
    close([m.params["x"], m.bse["x"], m.llf], [full.params["x"], full.bse["x"], full.llf], 1e-6)


def test_what_uses_the_slopes_alone():
    m, full, kept = both(3, "ols")
    effects = dummies(kept.worker, kept.firm, kept.year)
    within = kept.assign(**{name: textbook(effects, kept[name].to_numpy())[1] for name in "xyz"})
    for vcov in (hr.HAC(time="t"), hr.HAC(kernel="parzen", time="t", prewhite=True)):
        close(m.cov_params(vcov), hr.fit("y ~ 0 + x + z", within).cov_params(vcov))
    close(m.scores, hr.fit("y ~ 0 + x + z", within).scores, atol=1e-9)
    close(hr.breusch_pagan(m).statistic, hr.breusch_pagan(full, "~ x + z").statistic)
    close(hr.white_test(m).statistic, hr.breusch_pagan(full, "~ x*z + I(x^2) + I(z^2)").statistic)
