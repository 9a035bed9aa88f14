"""The wild bootstrap test of one restriction, with the null imposed.

The test works on the whitened regression, of n rows and k columns, with Q an orthonormal basis of
those columns. The estimate is a'y, where a = Qc for a unit vector c. With e the residuals and d the
*gap*, which is the estimate less its null value, the fit under the null has residuals u = e + d·a.

A *unit* g is a cluster, or a row if there are no clusters. A replicate multiplies each unit's part
of u by a random v_g, adds that to the fitted values under the null, and fits again. No refit is
needed, because with S_g = Q_g'u_g:

    δ = Σ_g v_g·S_g                          the change in the coefficients of Q
    estimate* = c'δ                          the replicate's estimate, less the null value
    score*_g = v_g·c'S_g − (Q_g'a_g)'δ       a_g' times the replicate's residuals in unit g
    t* = estimate* / √(Σ_g score*_g²)

Absorbed effects take a further part of each score. All of these are linear in u, so they are worked
out once for e and once for a, and then give t* at every d.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_choice
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.schemes import bind_one_way_cluster
from hetreg.covariance.cluster import cr1_factor, cr1_parameters
from hetreg.covariance.cluster_sums import cluster_codes, describe_clusters
from hetreg.covariance.directions import NEGLIGIBLE_COMPONENT
from hetreg.covariance.effective_df import too_few_df
from hetreg.covariance.lone_clusters import lone_directions
from hetreg.design.dependence import Dependence
from hetreg.design.lag_checks import check_lags_beside
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.fit_parts import unpack_fit
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.hypotheses.null_distribution import LinearInGap, NullDistribution, ReplicatePolynomials
from hetreg.hypotheses.resampling import (
    BATCH_CELLS,
    FLOATS_PER_REPLICATE,
    StandardizedRestriction,
    check_independence,
    resampling_result,
    standardize_restriction,
)
from hetreg.inference.outcome import HypothesisTest
from hetreg.limits import check_memory
from hetreg.linalg.groups import group_sums
from hetreg.options import Hypotheses, PerRow, Seed
from hetreg.result import Fit
from hetreg.tables.table import cautioned

WildTestDistribution: TypeAlias = Literal["rademacher", "webb"]

# Patterns of multipliers are numbered in 64-bit integers, so those of more units are never listed.
_MAX_UNITS_TO_ENUMERATE = 61

# With many units, a batch that fits in cache is too small for an efficient matrix product. It then
# has this many replicates, if memory allows: each takes about four floats for each unit.
_MIN_BATCH_REPS = 16
_BYTES_PER_MULTIPLIER = 32


@cautioned
def wild_test(
    m: Fit,
    hypothesis: Hypotheses,
    cluster: PerRow | None = None,
    reps: int = 9999,
    seed: Seed = None,
    alpha: float = 0.05,
    progress: bool = True,
    distribution: WildTestDistribution = "rademacher",
) -> HypothesisTest:
    """Compare the CR1 |t| with its value when signs of the null-imposed residuals are flipped.

    Parameters
    ----------
    hypothesis
        One linear restriction, such as ``"x = 0"``.
    cluster
        Flip these groups of rows together. By default the clusters of the fit's covariance, and
        otherwise each row on its own. Frequency weights need clusters.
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
    distribution = check_choice(distribution, "distribution", get_args(WildTestDistribution))
    restriction = standardize_restriction(solution, hypothesis, "wild_test")
    rows, c = restriction.rows, restriction.direction

    way = _way_of_clustering(cluster, rows, covariance.dependence)
    if way is None:
        solution.weighting.require_single_rows(needed_by="wild_test without cluster=")

    codes = None if way is None else cluster_codes(rows, way)
    units = covariance.dependence.score_units if cluster is None else "clusters"
    unit_sums = _unit_sums(restriction, codes)
    n_units = len(unit_sums.constant)
    rests_on_one = _rests_on_one_unit(restriction, codes)

    check_independence(solution, covariance.dependence, codes, "wild_test")
    if way is not None and cluster is not None:
        check_lags_beside(rows.design, way, solution.cautions)
    if rests_on_one:
        warn(
            "lone-cluster",
            "Part of this estimate rests on one row or cluster alone, whose variance cannot be "
            "estimated. The p-value of wild_test is not reliable.",
        )
    else:
        _mention_if_few_units(unit_sums.slope @ c, is_clustered=way is not None)
    if distribution == "rademacher":
        _mention_if_few_signs(n_units, alpha)

    patterns = _choose_patterns(distribution, n_units, reps, seed)
    check_memory(FLOATS_PER_REPLICATE * patterns.n_reps, f"reps={patterns.n_reps:,}", "Use fewer.")
    replicates = _replicates(restriction, unit_sums, codes, patterns, progress)

    # Every variance so far is CR0. CR1's factor is common to them all, so it only scales t.
    cr0_variance = float(np.sum((unit_sums.constant @ c) ** 2))
    cr1_scale = cr1_factor(n_units, rows.ls.nobs, cr1_parameters(rows.ls, codes)) ** -0.5
    return resampling_result(
        restriction,
        NullDistribution(replicates, cr0_variance, patterns.is_enumerated),
        alpha,
        method=_method(patterns, way, units),
        statistic_name="t",
        statistic_scale=cr1_scale,
    )


def _way_of_clustering(
    cluster: PerRow | None, rows: FittedRows, dependence: Dependence
) -> Variable | None:
    """The variable that `cluster` names, or else that of the fit's covariance, if it has one."""
    ways = (
        bind_one_way_cluster(cluster, Scope(rows.design.table), "wild_test") or dependence.clusters
    )
    if len(ways) > 1:
        raise HetregError("The fit has multiway clusters. Choose one for wild_test with cluster=.")
    return ways[0] if ways else None


# The multipliers


class _Patterns(NamedTuple):
    """The patterns of multipliers v that the test uses: one for each replicate."""

    distribution: WildTestDistribution
    n_units: int
    n_reps: int
    is_enumerated: bool
    """Whether they are all the possible patterns, and not random ones."""
    seed: int

    def multipliers(self, batch: slice, rng: np.random.Generator) -> Array:
        """v for a batch of the replicates, of shape (n_batch, n_units)."""
        if not self.is_enumerated:
            n_batch = batch.stop - batch.start
            drawn = randomness.wild_multipliers(rng, self.distribution, n_batch, self.n_units)
            return drawn.astype(float, copy=False)

        # Write the replicate's number in base 2, or 6 for Webb's. Digit g picks the value of v_g.
        values = randomness.EQUALLY_LIKELY_POINTS[self.distribution]
        base = len(values)
        pattern_numbers = np.arange(batch.start, batch.stop)[:, None]
        digits = pattern_numbers // base ** np.arange(self.n_units) % base
        return np.asarray(values[digits])


def _choose_patterns(
    distribution: WildTestDistribution, n_units: int, reps: int, seed: int
) -> _Patterns:
    """Every pattern if there are no more than `reps`, and otherwise `reps` random ones."""
    if n_units <= _MAX_UNITS_TO_ENUMERATE:
        n_possible = len(randomness.EQUALLY_LIKELY_POINTS[distribution]) ** n_units
        if n_possible <= reps:
            return _Patterns(distribution, n_units, n_possible, is_enumerated=True, seed=seed)
    return _Patterns(distribution, n_units, reps, is_enumerated=False, seed=seed)


# The replicates


def _unit_sums(restriction: StandardizedRestriction, codes: Ints | None) -> LinearInGap:
    """S_g = Q_g'e_g + d·Q_g'a_g for each unit. Each of the two parts is (n_units, k)."""

    def sum_by_unit(values: Array) -> Array:
        by_row: Array = (restriction.q * values).T
        if codes is None:
            return by_row
        return group_sums(by_row, codes, int(codes.max()) + 1)

    return LinearInGap(sum_by_unit(restriction.resid), sum_by_unit(restriction.row_weights))


def _replicates(
    restriction: StandardizedRestriction,
    unit_sums: LinearInGap,
    codes: Ints | None,
    patterns: _Patterns,
    progress: bool,
) -> ReplicatePolynomials:
    """Each replicate's estimate and variance as polynomials in d, by the module's formulas."""
    c = restriction.direction
    weight_sums = unit_sums.slope  # Q_g'a_g
    effects_of_e = _scores_taken_by_effects(restriction, restriction.resid, codes)
    effects_of_a = _scores_taken_by_effects(restriction, restriction.row_weights, codes)

    batch_size = max(
        BATCH_CELLS // patterns.n_units,
        min(_MIN_BATCH_REPS, randomness.batch_size(_BYTES_PER_MULTIPLIER * patterns.n_units)),
    )
    rng = np.random.default_rng(patterns.seed)

    def replicate_batch(v: Array) -> ReplicatePolynomials:
        delta_of_e = v @ unit_sums.constant
        delta_of_a = v @ unit_sums.slope
        estimates = LinearInGap(constant=delta_of_e @ c, slope=delta_of_a @ c)
        scores = LinearInGap(
            constant=v * (unit_sums.constant @ c) - delta_of_e @ weight_sums.T - effects_of_e(v),
            slope=v * (unit_sums.slope @ c) - delta_of_a @ weight_sums.T - effects_of_a(v),
        )
        return ReplicatePolynomials.from_scores(estimates, scores)

    batches = []
    for batch in randomness.batches(patterns.n_reps, batch_size, progress, "wild test"):
        v = patterns.multipliers(batch, rng)
        batches.append(replicate_batch(v))
    return ReplicatePolynomials.concatenate(batches)


def _scores_taken_by_effects(
    restriction: StandardizedRestriction, u: Array, codes: Ints | None
) -> Callable[[Array], Array | float]:
    """The function from v to what a refit's absorbed effects take from each unit's score.

    That is a_g'(P·(v∘u))_g, where P projects on the effects' dummies and v∘u is u times the
    multiplier of each row's unit. `u` is (n,), and both v and the result are (n_batch, n_units).
    """
    rows = restriction.rows
    absorbed, effects = rows.ls.absorbed, rows.design.effects
    if absorbed is None or effects is None:
        return _nothing_taken

    # u is orthogonal to the dummies. So is v∘u, if v is constant within each level.
    if codes is not None and effects.are_nested_in(codes):
        return _nothing_taken

    unit_codes = np.arange(rows.ls.n) if codes is None else codes
    return absorbed.absorber.projection_between_groups(restriction.row_weights, u, unit_codes)


def _nothing_taken(v: Array) -> float:
    return 0.0


# What is said of the test


def _rests_on_one_unit(restriction: StandardizedRestriction, codes: Ints | None) -> bool:
    """Whether c has a part along a direction on which only one row or cluster has information."""
    rows = restriction.rows
    directions = restriction.q[:, rows.has_unit_leverage]
    if codes is not None:
        of_lone_clusters = lone_directions(rows, codes)
        if of_lone_clusters is not None:
            directions = of_lone_clusters

    return bool(np.abs(restriction.direction @ directions).max(initial=0) > NEGLIGIBLE_COMPONENT)


def _mention_if_few_units(shares: Array, is_clustered: bool) -> None:
    """`shares` is γ_g = a_g'a_g for each unit. They sum to 1, and count as 1/Σγ² equal units."""
    effective_units = 1 / np.sum(shares**2)
    if too_few_df(effective_units - 1, len(shares) - 1):
        units = "clusters" if is_clustered else "rows"
        mention(
            "few-clusters" if is_clustered else "few-rows",
            f"Few {units} carry the weight for this estimate, as when few are treated. wild_test "
            "may then reject too seldom, or too often if they are the noisy ones. Compare a Wald "
            'test with df="satterthwaite".',
        )


def _mention_if_few_signs(n_units: int, alpha: float) -> None:
    # Two of the patterns always give the observed |t|: all signs kept, and all flipped.
    least_p_value = 2 * 0.5**n_units
    if least_p_value > alpha:
        mention(
            "few-signs",
            f"With {n_units} signs no p-value is below {least_p_value:.3g}. "
            'Use a Wald test with CR3 or HC3 and df="satterthwaite". With distribution="webb" '
            "this test can reject, but does so too often if the variances differ.",
        )


def _method(patterns: _Patterns, way: Variable | None, units: str) -> str:
    """The title of the test. `units` is what it calls the clusters of `way`."""
    details = []
    if patterns.distribution == "webb":
        details.append("Webb's weights")

    if not patterns.is_enumerated:
        details.append(f"{patterns.n_reps:,} replicates, seed {patterns.seed}")
    elif patterns.distribution == "rademacher":
        details.append(f"all {patterns.n_reps:,} sign patterns")
    else:
        details.append(f"all {patterns.n_reps:,} patterns")

    if way is not None:
        details.append(describe_clusters(way, patterns.n_units, units))
    return f"Wild bootstrap test ({', '.join(details)})"
