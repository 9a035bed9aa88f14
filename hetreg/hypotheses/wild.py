"""The wild bootstrap test with the null imposed."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_choice
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.schemes import one_way
from hetreg.covariance.cluster import cr1_factor, cr1_parameters
from hetreg.covariance.cluster_sums import cluster_codes, describe_clusters
from hetreg.covariance.cluster_support import lone_directions
from hetreg.covariance.effective import too_few_df
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.formula.scope import Scope
from hetreg.hypotheses.null_distribution import NullDistribution, five_numbers
from hetreg.hypotheses.resampling import (
    check_independence,
    conclude,
    question,
)
from hetreg.inference.outcome import HypothesisTest
from hetreg.limits import check_memory
from hetreg.linalg.groups import group_sums
from hetreg.result import Fit, unpack_fit
from hetreg.tables.table import cautioned


@cautioned
def wild_test(
    m: Fit,
    hypothesis: Any,
    cluster: Any = None,
    reps: int = 9999,
    seed: randomness.Seed = None,
    alpha: float = 0.05,
    progress: bool = True,
    distribution: str = "rademacher",
) -> HypothesisTest:
    """Compare the CR1 |t| with its value when signs of the null-imposed residuals are flipped.

    Parameters
    ----------
    hypothesis
        One linear restriction, such as ``"x = 0"``.
    cluster
        Flip these groups of rows together. By default the clusters of the fit's covariance, and
        otherwise each row on its own.
    reps
        The number of sign patterns. If there are no more than this, all are used.
    seed
        An int or a numpy Generator. By default one is drawn, and printed.
    alpha
        ``conf_int`` holds the values that are not rejected at this level.
    distribution
        ``"rademacher"`` for the signs ±1, or for few clusters ``"webb"``: ±√½, ±1 and ±√1½.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df)
    >>> low, high = hr.wild_test(m, "x = 0", cluster="firm", seed=1).conf_int
    >>> low < float(m.params["x"]) < high
    True
    """
    solution, covariance = unpack_fit(m)
    reps, seed, alpha, progress = randomness.check_run(reps, seed, alpha, progress)
    distribution = check_choice(distribution, "distribution", randomness.EQUALLY_LIKELY)
    asked = question(solution, hypothesis, "wild_test")
    part, c = asked.part, asked.direction
    ways = one_way(cluster, Scope(part.design.table), "wild_test") or covariance.dependence.clusters
    if len(ways) > 1:
        raise HetregError("The fit has multiway clusters. Choose one for wild_test with cluster=.")
    flipped = asked.resid, c @ asked.q
    scores = [(asked.q * values).T for values in flipped]
    lone, codes = asked.q[:, part.has_unit_leverage], None
    if ways:
        codes = cluster_codes(part, ways[0])
        scores = [group_sums(rows, codes, int(codes.max()) + 1) for rows in scores]
        found = lone_directions(part, codes)
        lone = lone if found is None else found
    check_independence(solution, covariance.dependence, codes, "wild_test")
    units = len(scores[0])
    if np.abs(c @ lone).max(initial=0) > 1e-7:
        warn(
            "lone-cluster",
            "Part of this estimate rests on one row or cluster alone, whose variance cannot be "
            "estimated. The p-value of wild_test is not reliable.",
        )
    elif too_few_df(1 / np.sum((scores[1] @ c) ** 2) - 1, units - 1):
        mention(
            "few-clusters" if ways else "few-rows",
            f"Few {'clusters' if ways else 'rows'} carry the weight for this estimate, as when few "
            "are treated. wild_test may then reject too seldom, or too often if they are the noisy "
            'ones. Compare a Wald test with df="satterthwaite".',
        )
    points = randomness.EQUALLY_LIKELY[distribution]
    exact = units < 62 and len(points) ** units <= reps
    reps = len(points) ** units if exact else reps
    if distribution == "rademacher" and 2 * 0.5**units > alpha:
        mention(
            "few-signs",
            f'With {units} signs no p-value is below {2 * 0.5**units:.3g}. Use distribution="webb".',
        )
    check_memory(10 * reps, f"reps={reps:,}", "Use fewer.")
    of_effects = [_effects_part(part, flipped[1], values, codes) for values in flipped]
    rng, numbers = np.random.default_rng(seed), []
    size = max(2**17 // units, min(randomness.batch_size(32 * units), 16))
    for some in randomness.batches(reps, size, progress, "wild test"):
        if exact:
            places = len(points) ** np.arange(units)
            signs = points[np.arange(some.start, some.stop)[:, None] // places % len(points)]
        else:
            signs = randomness.multipliers(rng, distribution, some.stop - some.start, units)
            signs = signs.astype(float, copy=False)
        moves = [signs @ rows for rows in scores]
        left = (
            signs * (rows @ c) - move @ scores[1].T - absorbed(signs)
            for rows, move, absorbed in zip(scores, moves, of_effects, strict=True)
        )
        numbers.append(five_numbers((move @ c for move in moves), left))
    reference = NullDistribution(np.hstack(numbers), float(np.sum((scores[0] @ c) ** 2)), exact)
    patterns = "sign patterns" if distribution == "rademacher" else "patterns"
    how = ["Webb's weights"] * (distribution == "webb")
    how += [f"all {reps:,} {patterns}" if exact else f"{reps:,} replicates, seed {seed}"]
    how += [describe_clusters(way, units) for way in ways]
    scale = cr1_factor(units, part.ls.n, cr1_parameters(part.ls, codes)) ** -0.5
    return conclude(asked, reference, alpha, f"Wild bootstrap test ({', '.join(how)})", "t", scale)


def _effects_part(
    part: FittedRows, weights: Array, values: Array, codes: Ints | None
) -> Callable[[Array], Array | float]:
    """What a refit's absorbed effects take from each unit's score, as a function of the signs."""
    absorbed, effects = part.ls.absorbed, part.design.effects
    if not (absorbed and effects) or (codes is not None and effects.are_nested_in(codes)):
        return lambda signs: 0.0
    units = np.arange(part.ls.n) if codes is None else codes
    return absorbed.absorber.between_groups(weights, values, units)
