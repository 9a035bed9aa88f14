"""Wild and permutation tests against full enumeration, and in simulation."""

from itertools import permutations, product

import numpy as np
import pytest
from helpers import ESTIMATORS, F, arrays, close, cluster_errors, refused, sample, textbook, warned
from scipy import stats

import hetreg as hr


def null_residuals(x, y, value):
    return textbook(x[:, [0, 2]], y - value * x[:, 1])[1]


@pytest.mark.parametrize(
    ("n", "by", "distribution"),
    [
        (9, "t", "rademacher"),
        (160, "t % 8", "rademacher"),
        pytest.param(40, "t % 4", "webb", marks=pytest.mark.slow),
    ],
)
def test_the_wild_test_against_all_sign_patterns(n, by, distribution):
    d = sample(n)
    root, labels = np.sqrt(d.w.to_numpy()), d.eval(by).to_numpy()
    x, y = arrays(d)[0] * root[:, None], d.y.to_numpy() * root

    def t(y):
        return abs(textbook(x, y)[0][1] - 0.42) / cluster_errors(x, y, labels)[1]

    e = null_residuals(x, y, 0.42)
    sizes = np.sqrt([0.5, 1, 1.5] if distribution == "webb" else [1])
    patterns = product([*sizes, *-sizes], repeat=labels.max() + 1)
    stars = [t(y - e + e * np.array(v)[labels]) for v in patterns]
    m = hr.fit(F, d, weights="w", vcov=hr.Cluster(by))
    test = hr.wild_test(m, "x = 0.42", distribution=distribution)
    close(test.p_value, np.mean(stars >= t(y) * (1 - 1e-9)))
    close(test.statistic, (m.params["x"] - 0.42) / m.bse["x"])


def test_webbs_weights_can_reject_with_five_clusters(d):
    m = hr.fit(F, d, vcov=hr.Cluster("t % 5"))
    with warned("unbounded"):
        signs = hr.wild_test(m, "x")
    assert signs.p_value == 1 / 16 and 'distribution="webb"' in str(signs)
    full, drawn = (
        hr.wild_test(m, "x = 0.45", reps=reps, seed=1, distribution="webb") for reps in (9999, 4999)
    )
    assert "all 7,776" in full.method and len(drawn.draws) == 4999 and full.conf_int[0] > 0
    close(drawn.p_value, full.p_value, atol=0.03)
    with refused("distribution"):
        hr.wild_test(m, "x", distribution="normal")


@pytest.mark.parametrize("studentize", [True, False])
@pytest.mark.parametrize("scheme", ["freedman-lane", "response"])
def test_the_permutation_test_against_all_orders(scheme, studentize):
    d = sample(6)
    x, y = arrays(d)
    _, _, solver, hat = textbook(x, y)

    def statistic(y):
        e = (y - hat @ y) / np.sqrt(1 - hat.diagonal())
        return abs(solver[1] @ y) / (np.linalg.norm(solver[1] * e) if studentize else 1)

    e = y - 0.3 * x[:, 1] if scheme == "response" else null_residuals(x, y, 0.3)
    stars = [statistic(np.array(order)) for order in permutations(e)]
    test = hr.permutation_test(
        hr.fit(F, d), "x = 0.3", scheme=scheme, studentize=studentize, alpha=0.3
    )
    close(test.p_value, np.mean(stars >= statistic(e) * (1 - 1e-9)))
    close(np.sort(np.abs(test.draws)), np.sort(stars), atol=1e-9)


def test_two_groups_are_enumerated_as_splits():
    d = sample(12).eval("treated = t % 3 == 0")
    test = hr.permutation_test(hr.fit("y ~ treated", d), "treated", studentize=False)
    groups = d.y[d.treated], d.y[~d.treated]
    exact = stats.permutation_test(
        groups, lambda a, b: abs(a.mean() - b.mean()), alternative="greater"
    )
    assert "all 495 arrangements" in test.method
    close(test.p_value, exact.pvalue)


@pytest.mark.parametrize("estimator", ["ols", "wls", "fgls", "ar1", "bisquare"])
@pytest.mark.parametrize("run", [hr.wild_test, hr.permutation_test])
def test_the_interval_inverts_the_test(d, run, estimator):
    m = hr.fit(F, d, vcov="HC3", **ESTIMATORS[estimator])
    low, high = run(m, "x = 0", reps=999, seed=1).conf_int
    for end, outward in ((low, -1e-7), (high, 1e-7)):
        inside, outside = (run(m, f"x = {end + s * outward}", reps=999, seed=1) for s in (-1, 1))
        assert outside.p_value <= 0.05 < inside.p_value
    close([low, high], m.conf_int().loc["x"], atol=0.6 * m.bse["x"])


def test_too_few_clusters_give_an_unbounded_interval(d):
    with warned("unbounded"):
        assert hr.wild_test(hr.fit(F, d), "x = 0", cluster="g").conf_int == (-np.inf, np.inf)


def test_what_resampling_cannot_test(d):
    m = hr.fit(F, d)
    with refused("one restriction"):
        hr.wild_test(m, "x = z = 0")
    with refused("intercept"):
        hr.permutation_test(m, "Intercept")
    with warned("ignores the fit's clusters"):
        hr.permutation_test(m.with_vcov(hr.Cluster("firm")), "x", reps=99)
    with warned("one row or cluster"):
        hr.wild_test(hr.fit("y ~ I(firm == 0)", d), "I(firm == 0)", cluster="firm", reps=99)


@pytest.mark.slow
@pytest.mark.monte_carlo
def test_rejection_rates_with_few_noisy_treated_rows():
    """10 of 40 rows are treated and three times as noisy. Monte Carlo error is about 0.006."""
    rng = np.random.default_rng(1)
    treated = (np.arange(40) < 10).astype(float)

    rejected = []
    for seed in range(1500):
        m = hr.fit("y ~ d", {"y": rng.normal(size=40) * (1 + 2 * treated), "d": treated})
        tests = [
            hr.wild_test(m, "d = 0", reps=199, seed=seed),
            m.wald_test("d = 0", vcov=hr.HC("HC2", df="satterthwaite")),
            hr.permutation_test(m, "d", reps=199, seed=seed),
            m.wald_test("d = 0"),
        ]
        rejected.append([test.p_value <= 0.05 for test in tests])
    wild, satterthwaite, permutation, classical = np.mean(rejected, axis=0)
    close([wild, satterthwaite, permutation], [0.055, 0.055, 0.07], atol=0.015)
    assert classical > 0.18


@pytest.mark.parametrize(
    ("formula", "null"), [(F, "Intercept + 0.1*x = 30"), ("y ~ 0 + g", "g[a] = 40")]
)
def test_shuffling_cannot_test_a_level(d, formula, null):
    with refused("cannot test a level"):
        hr.permutation_test(hr.fit(formula, d, weights="w"), null)


def test_shuffling_without_an_intercept(d):
    with_one, without = hr.fit("y ~ g", d), hr.fit("y ~ 0 + g", d)
    tests = [(with_one, "g[T.b] = 0"), (without, "g[b] = g[a]")]
    close(*(hr.permutation_test(m, null, reps=99, seed=1).p_value for m, null in tests))
    with warned("little power"):
        hr.permutation_test(hr.fit("y ~ 0 + w", d), "w", reps=99, seed=1)


def test_shuffling_the_response_cannot_test_a_contrast(d):
    with refused("scheme='response' tests one term"):
        hr.permutation_test(hr.fit(F, d), "x = z", scheme="response")


def test_with_no_intercept_the_response_is_shuffled_as_it_is():
    d = sample(6).assign(z=[-3.0, -2, -1, 1, 2, 4])
    z, y = d.z.to_numpy(), d.y.to_numpy()
    slopes = np.array(list(permutations(y))) @ z / (z @ z)
    m = hr.fit("y ~ 0 + z", d)
    test = hr.permutation_test(m, "z", scheme="response", studentize=False, alpha=0.2)
    close(np.sort(test.draws), np.sort(slopes), atol=1e-9)


def test_rows_of_different_absorbed_levels_are_not_interchangeable():
    d = sample(6).assign(x=[0.0, 0, 1, 0, 0, 1], firm=[0, 0, 0, 1, 1, 1])
    with warned("ignores the fit's levels of firm"):
        absorbed = hr.permutation_test(hr.fit("y ~ x | firm", d), "x", alpha=0.5)
    dummies = hr.permutation_test(hr.fit("y ~ x + factor(firm)", d), "x", alpha=0.5)
    assert "all 180 arrangements" in absorbed.method  # 6!/(2!·2!)
    close(absorbed.p_value, dummies.p_value)


def test_effects_within_clusters_give_the_wild_test_of_the_demeaned_data(d):
    columns = d[["y", "x", "z"]]
    demeaned = (columns - columns.groupby(d.firm).transform("mean")).assign(firm=d.firm)
    absorbed, by_hand = (
        hr.wild_test(m, "z = -1", "firm", reps=199, seed=1)
        for m in (hr.fit("y ~ x + z | firm", d), hr.fit("y ~ 0 + x + z", demeaned))
    )
    close([absorbed.p_value, *absorbed.conf_int], [by_hand.p_value, *by_hand.conf_int], 1e-7)


@pytest.mark.parametrize(
    ("vcov", "advice", "cluster"),
    [
        (hr.Cluster("firm"), "whole groups", "firm"),
        (hr.HAC(1, time="year", groups="firm"), "whole groups", "firm"),
        (hr.HAC(time="t"), "stretches of time", "t // 16"),
        (hr.DriscollKraay("year"), "stretches of time", "year // 4"),
    ],
)
def test_the_advice_on_ignored_dependence_ends_its_warning(vcov, advice, cluster):
    d = sample(160).eval("firm = t // 40").eval("year = t % 40")
    m = hr.fit(F, d, vcov=vcov)
    with warned(f"too often. Use wild_test with cluster= for [^.]*{advice}.$"):
        hr.wild_test(m, "x = 0", cluster="t", reps=99, seed=1)

    test = hr.wild_test(m, "x = 0", cluster=cluster, reps=99, seed=1, distribution="webb")
    assert "ignored-dependence" not in [caution.code for caution in test.cautions]


def test_no_one_way_is_advised_for_multiway_clusters(d):
    m = hr.fit(F, d, vcov=hr.Cluster(["firm", "t % 11"]))
    with warned("too often. Use wald_test, which"):
        hr.wild_test(m, "x = 0", cluster="firm", reps=99, seed=1)
