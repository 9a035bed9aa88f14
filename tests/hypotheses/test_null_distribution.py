"""The search for an interval's ends, which skips most replicates, against a count of them all."""

import numpy as np
import pytest
from helpers import close, seeds

from hetreg.hypotheses.inversion import narrowed, outermost_accepted_gap
from hetreg.hypotheses.null_distribution import LinearInGap, NullDistribution, ReplicatePolynomials


def replicates(seed, reps=6_000):
    """Few units of uneven weight, so that the p-value need not fall steadily. Some tie."""
    rng = np.random.default_rng(seed)
    units = rng.integers(4, 14)
    # A share of almost 0 would make near ties, whose crossing rounding alone decides.
    shares = 0.99 * rng.dirichlet(np.full(units, rng.choice([0.3, 5]))) + 0.01 / units
    scores = rng.normal(size=units) * shares
    scores -= shares * scores.sum()
    signs = rng.choice([-1, 1] if seed % 2 else [-1.3, -1, -0.6, 0.6, 1, 1.3], (reps, units))
    estimates = LinearInGap(signs @ scores, signs @ shares)
    refitted_scores = LinearInGap(
        constant=signs * scores - np.outer(estimates.constant, shares),
        slope=signs * shares - np.outer(estimates.slope, shares),
    )
    polynomials = ReplicatePolynomials.from_scores(estimates, refitted_scores)
    return NullDistribution(polynomials, scores @ scores, is_enumerated=False)


def p_value(null, gap):
    constant, slope, square, cross, quadratic = null.replicates
    variances = square + 2 * gap * cross + gap**2 * quadratic
    bar = abs(gap) * np.sqrt(np.maximum(variances, 0) / null.observed_variance)
    extreme = np.abs(constant + gap * slope) >= bar * (1 - 1e-9) - 1e-12
    return (1 + extreme.sum()) / (1 + len(extreme))


@pytest.mark.parametrize("seed", seeds(6))
@pytest.mark.parametrize("side", [-1, 1])
def test_a_narrowed_distribution_has_the_same_p_values(seed, side):
    null = replicates(seed)
    for ends in [(0, 0.1), (0.5, 0.6), (1.5, 1e4), (2.2, 2.201)]:
        gaps = side * null.observed_variance**0.5 * np.linspace(*ends, 9)
        near = narrowed(null, gaps[0], gaps[-1])
        close(near.p_values(gaps), [p_value(null, gap) for gap in gaps], 0)
    assert near.replicates.n_reps < null.replicates.n_reps / 3


@pytest.mark.parametrize("seed", seeds(6))
@pytest.mark.parametrize("alpha", [0.01, 0.1, 0.6])
@pytest.mark.parametrize("ordered", [False, True])
def test_a_limit_is_the_last_crossing(seed, alpha, ordered):
    null, side = replicates(seed), (-1) ** (seed // 2)
    if ordered:  # the first replicates then mislead, as those of an enumeration may
        order = np.argsort(-np.abs(null.replicates.estimate_constant))
        null = NullDistribution(
            null.replicates.take(order), null.observed_variance, is_enumerated=False
        )
    limit = outermost_accepted_gap(null, side, alpha)
    scan = side * null.observed_variance**0.5 * 2 ** np.arange(-4, 16.1, 0.25)
    if np.isinf(limit):
        assert p_value(null, scan[-1]) > alpha
    else:
        assert p_value(null, limit * (1 - 1e-9)) > alpha >= p_value(null, limit * (1 + 1e-9))
        assert all(p_value(null, gap) <= alpha for gap in scan[np.abs(scan) > abs(limit)])


def test_a_distribution_with_no_undecided_replicate_can_be_narrowed_again():
    null = replicates(0, reps=50)
    gap = 1.3 * null.observed_variance**0.5
    decided = narrowed(null, gap, gap * (1 + 1e-9))
    assert decided.replicates.n_reps == 0
    close(narrowed(decided, gap, gap).p_values(np.array([gap])), p_value(null, gap))
