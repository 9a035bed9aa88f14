"""The largest of correlated t statistics, against the cases that reduce to simpler integrals."""

import numpy as np
import pytest
from helpers import close
from scipy import stats
from scipy.special import ndtr

import hetreg as hr
from hetreg.fit_parts import unpack_fit
from hetreg.inference.max_t import MaxT

LOADINGS = np.array([0.3, -0.7, 0.95, 0.6, 0.7])


def one_factor(loadings):
    correlation = np.outer(loadings, loadings)
    np.fill_diagonal(correlation, 1)
    return correlation


def dunnett_tail(t, loadings, df):
    """Given the factor and the standard deviation, the statistics are independent."""
    s, s_weights = np.ones(1), np.ones(1)
    if np.isfinite(df):
        s = np.exp(np.linspace(-25, 3, 401))
        s_weights = s * stats.chi.pdf(s * np.sqrt(df), df)
    factor = np.linspace(-12, 12, 161)

    log_all_inside = 0
    for loading, count in zip(*np.unique(loadings, return_counts=True), strict=True):
        sd, mean, limit = np.sqrt(1 - loading**2), loading * factor, t * s[:, None]
        outside = ndtr((mean - limit) / sd) + ndtr((-mean - limit) / sd)
        log_all_inside += count * np.log1p(-np.minimum(outside, 1 - 1e-16))

    given_s = np.average(-np.expm1(log_all_inside), axis=1, weights=stats.norm.pdf(factor))
    return np.average(given_s, weights=s_weights)


@pytest.mark.parametrize("df", [0.7, 3.5, 20, np.inf])
def test_dunnetts_integral(df):
    family = MaxT(one_factor(LOADINGS), df)
    t = np.array([0.4, -1.5, 2.5, 4, 9])
    close(family.p_values(t), [dunnett_tail(abs(each), LOADINGS, df) for each in t], rtol=1e-3)
    close(dunnett_tail(family.critical_value(0.05), LOADINGS, df), 0.05, rtol=1e-3)


def test_sixty_estimates():
    loadings = np.full(60, np.sqrt(0.5))
    critical_value = MaxT(one_factor(loadings), 12).critical_value(0.05)
    close(dunnett_tail(critical_value, loadings, 12), 0.05, rtol=5e-3)


def test_all_pairs_are_the_studentized_range():
    first, second = np.triu_indices(4, 1)
    pairs = np.eye(4)[first] - np.eye(4)[second]
    family = MaxT(pairs @ pairs.T / 2, 9)

    c = family.critical_value(0.1)
    close(stats.studentized_range.sf(c * np.sqrt(2), 4, 9), 0.1, rtol=2e-3)
    close(family.p_values(np.full(6, c)), 0.1)


def test_independent_normals_reach_sidaks_bound():
    close(
        MaxT(np.eye(3), np.inf).critical_value(0.05),
        stats.norm.isf((1 - 0.95 ** (1 / 3)) / 2),
        1e-5,
    )


@pytest.mark.parametrize("signs", [[1.0], [1.0, -1.0, 1.0]])
def test_one_estimate_or_its_copies_is_the_t_test(signs):
    family = MaxT(np.outer(signs, signs), 4.5)
    close(family.critical_value(0.05), stats.t.isf(0.025, 4.5), rtol=1e-14)
    close(family.p_values(3 * np.array(signs)), 2 * stats.t.sf(3, 4.5), rtol=1e-14)


def test_near_copies_are_near_the_t_test():
    family = MaxT(one_factor(np.full(4, 1 - 1e-7)), 10)
    close(family.critical_value(0.05), stats.t.isf(0.025, 10), rtol=1e-3)


def test_a_nan_estimate_is_not_counted_and_the_least_df_is_used():
    correlation = one_factor(LOADINGS[:4])
    correlation[1], correlation[:, 1] = np.nan, np.nan
    family = MaxT(correlation, np.array([30, 1, 8, np.inf]))
    without = MaxT(one_factor(LOADINGS[[0, 2, 3]]), 8)

    assert family.critical_value(0.05) == without.critical_value(0.05)
    assert np.isnan(family.p_values(np.ones(4))).tolist() == [False, True, False, False]

    nothing = MaxT(np.full((2, 2), np.nan), 5)
    assert np.isnan([nothing.critical_value(0.05), *nothing.p_values(np.ones(2))]).all()


@pytest.mark.parametrize("df", [0.05, 2, 300, 1e30, np.inf])
def test_every_value_is_between_the_pointwise_and_bonferronis(df):
    family = MaxT(one_factor(LOADINGS[:2]), df)
    t = [0, 1e-300, 0.01, 1, 6, 30, 1e3, 1e100, np.inf]
    p_values = np.array([family.p_values(np.array([each, np.nan]))[0] for each in t])

    pointwise = 2 * stats.t.sf(t, df)
    assert (pointwise <= p_values).all() and (p_values <= np.minimum(2 * pointwise, 1)).all()
    assert (np.diff(p_values) <= 0).all()
    for alpha in (1e-12, 0.05, 0.999):
        low, high = -stats.t.ppf([alpha / 2, alpha / 4], df)
        assert low <= family.critical_value(alpha) <= high


def test_it_repeats_and_leaves_the_global_generator_alone():
    before = np.random.get_state()
    first, again = (MaxT(one_factor(LOADINGS), 7).critical_value(0.05) for _ in range(2))
    np.testing.assert_equal(np.random.get_state(), before)

    assert first == again
    close(MaxT(one_factor(LOADINGS[::-1]), 7).critical_value(0.05), first, rtol=2e-4)


def test_rounding_in_a_balanced_design_moves_nothing():
    correlation = one_factor(np.full(4, np.sqrt(0.5)))
    noise = np.random.default_rng(0).normal(size=(4, 4)) * 1e-15
    exact, rounded = (MaxT(r, 7) for r in (correlation, correlation + noise + noise.T))
    close(rounded.critical_value(0.05), exact.critical_value(0.05), rtol=1e-9)


def test_a_negative_eigenvalue_is_taken_as_zero():
    """Three contrasts of three means have correlations of −0.5, and none can be lower."""
    lowest, impossible = (MaxT((1 - r) * np.eye(3) + r, 7) for r in (-0.5, -0.6))
    close(impossible.critical_value(0.05), lowest.critical_value(0.05))


def test_treatments_against_a_control():
    sizes = np.array([6, 3, 4, 9])
    arm = np.repeat(list("abcd"), sizes)
    m = hr.fit("y ~ arm", {"arm": arm, "y": np.random.default_rng(0).normal(size=len(arm))})
    family = MaxT.of_contrasts(unpack_fit(m)[1], np.eye(4)[1:])

    loadings = np.sqrt(sizes[1:] / (sizes[1:] + sizes[0]))
    close(dunnett_tail(family.critical_value(0.05), loadings, 18), 0.05, rtol=2e-4)
