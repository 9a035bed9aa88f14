"""Permutation tests of one coefficient, or of one contrast.

The test works on the whitened regression of n rows, where the estimate is a'y for a unit vector a.
The *gap* d is the estimate less its value under the null. A replicate shuffles a vector u, which
depends on the scheme:

    Freedman–Lane    u = e + d·a, the residuals of the fit under the null
    response         u = y less the tested term's part under the null, about its mean

With u* the shuffled vector, e* its residuals on the regressors, and h the leverages,

    estimate* = a'u*        t* = estimate* / √(Σ a_i²·e*_i² / (1 − h_i)),

where the denominator is the HC2 standard error. A test that is not studentized divides by 1. As u
is linear in d, its two parts are shuffled alike, and then give t* at every d.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import chain, combinations, islice
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_choice, check_flag
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.directions import NEGLIGIBLE_COMPONENT
from hetreg.covariance.hc import hc_root_omega
from hetreg.covariance.meat import hc_meat
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.fit_parts import unpack_fit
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
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.norms import norms
from hetreg.options import HCKind, Hypotheses, Seed
from hetreg.result import Fit
from hetreg.tables.table import cautioned

PermutationScheme: TypeAlias = Literal["freedman-lane", "response"]

_HC_KIND: HCKind = "HC2"

# These allow for rounding. The regressors span the constant if they miss less than this share of
# its squared length.
_SPAN_TOLERANCE = 1e-10
# The estimate involves the constant if the cosine between that and a is more than this.
_COMPONENT_TOLERANCE = 1e-8


@cautioned
def permutation_test(
    m: Fit,
    term: Hypotheses,
    reps: int = 9999,
    seed: Seed = None,
    scheme: PermutationScheme = "freedman-lane",
    studentize: bool = True,
    alpha: float = 0.05,
    progress: bool = True,
) -> HypothesisTest:
    """Compare a coefficient with its value when the rows are shuffled under the null.

    Parameters
    ----------
    term
        A term, whose null is 0, or one restriction such as ``"x = 2"``.
    reps
        The number of shuffles. If there are no more distinct arrangements, all are used.
    seed
        An int or a numpy Generator. By default one is drawn, and printed.
    scheme
        ``"freedman-lane"`` shuffles the residuals of the model without the term; ``"response"``
        shuffles y.
    studentize
        Compare the HC2 t, which stays valid in large samples under heteroskedasticity, and not
        the coefficient itself.
    alpha
        ``conf_int`` holds the values that are not rejected at this level.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.permutation_test(hr.fit("y ~ x", data=df), "x", reps=999, seed=1).p_value
    0.001
    """
    solution, covariance = unpack_fit(m)
    solution.weighting.require_single_rows(needed_by="permutation_test")
    solution.weighting.require_variance_model(
        needed_by="permutation_test", way_out="Use wild_test, which leaves each row in its place."
    )

    reps, seed, alpha, progress = randomness.check_run(reps, seed, alpha, progress)
    scheme = check_choice(scheme, "scheme", get_args(PermutationScheme))
    studentize = check_flag(studentize, "studentize")
    restriction = standardize_restriction(solution, term, "permutation_test")

    _check_not_a_level(restriction)
    check_independence(solution, covariance.dependence, None, "permutation_test")
    if studentize:
        _check_can_studentize(restriction)
    elif covariance.is_robust:
        mention(
            "ignored-covariance",
            f"With studentize=False the test assumes equal variances, which {covariance.name} "
            "does not.",
        )

    u = restriction.null_resid if scheme == "freedman-lane" else _null_response(restriction)
    root_omega = _root_omega(restriction.rows) if studentize else None

    shuffles = _choose_shuffles(restriction.rows, reps, seed)
    check_memory(FLOATS_PER_REPLICATE * shuffles.n_reps, f"reps={reps:,}", "Use fewer.")
    replicates = _replicates(restriction, u, root_omega, shuffles, progress)

    if root_omega is None:
        variance = 1.0
    else:
        variance = hc_meat(restriction.row_weights[None], restriction.resid, root_omega).item()
    return resampling_result(
        restriction,
        NullDistribution(replicates, variance, shuffles.is_enumerated),
        alpha,
        method=_method(scheme, studentize, shuffles),
        statistic_name="t" if studentize else "estimate - null",
        statistic_scale=1.0 if studentize else restriction.unit,
    )


# The replicates


def _replicates(
    restriction: StandardizedRestriction,
    u: LinearInGap,
    root_omega: Array | float | None,
    shuffles: _Shuffles,
    progress: bool,
) -> ReplicatePolynomials:
    """Each replicate's estimate and variance as polynomials in d, by the module's formulas.

    `u` has two parts of shape (n,). `root_omega` is 1/√(1 − h), or None not to studentize.
    """
    rows, q, a = restriction.rows, restriction.q, restriction.row_weights
    score_weights = None if root_omega is None else a * root_omega

    batches = []
    for orders in _batches_of_orders(shuffles, rows.ls.n, progress):
        shuffled = LinearInGap(u.constant[orders], u.slope[orders])
        estimates = LinearInGap(shuffled.constant @ a, shuffled.slope @ a)

        if score_weights is None:
            # A single score of 1 gives every replicate a variance of 1, at every gap.
            scores = LinearInGap(np.ones((len(orders), 1)), np.zeros((len(orders), 1)))
        else:
            scores = LinearInGap(
                constant=rows.residualize(shuffled.constant, q) * score_weights,
                slope=rows.residualize(shuffled.slope, q) * score_weights,
            )
        batches.append(ReplicatePolynomials.from_scores(estimates, scores))
    return ReplicatePolynomials.concatenate(batches)


def _root_omega(rows: FittedRows) -> Array | float:
    """HC2's 1/√(1 − h). It is 1 for a row of leverage 1, which has no weight in the estimate."""
    leverage = np.nan_to_num(1 - rows.one_minus_leverage)
    max_leverage = 1.0  # HC2 does not use it
    return hc_root_omega(_HC_KIND, leverage, rows.ls.n, rows.ls.rank, max_leverage)


def _null_response(restriction: StandardizedRestriction) -> LinearInGap:
    """u = y − x_j·β_j for the scheme "response", where the null gives β_j its value.

    The null is r_j·β_j = r₀, and so β_j = b_j − d·unit/r_j. Both x_j and y are whitened and, if the
    fit has a constant, taken about their means. u is divided by the residuals' root mean square.
    """
    r = restriction.null.matrix[0]
    if np.count_nonzero(r) != 1:
        raise HetregError("scheme='response' tests one term. Use 'freedman-lane' for a contrast.")
    j = int(np.flatnonzero(r)[0])

    rows = restriction.rows
    ls, design = rows.ls, rows.design
    has_constant = restriction.solution.has_constant
    columns = [intercept_column(ls.n), design.x.columns[ls.kept[j]], design.y]
    constant, x, y = rows.whitening.centred_columns(columns, has_constant).dense()
    if has_constant:
        constant = constant / norms(constant)
        x = x - constant * (constant @ x)
        y = y - constant * (constant @ y)

    rms_resid = ls.resid_norm / math.sqrt(ls.n)
    return LinearInGap(
        constant=(y - ls.params[j] * x) / rms_resid,
        slope=x * restriction.unit / (rms_resid * r[j]),
    )


# The shuffles


class _Shuffles(NamedTuple):
    """The orders of the rows that the test uses: one for each replicate."""

    n_reps: int
    seed: int
    row_kinds: Ints | None = None
    """(n,), if every distinct arrangement is used: a code that equal rows of X share."""

    @property
    def is_enumerated(self) -> bool:
        return self.row_kinds is not None


def _choose_shuffles(rows: FittedRows, reps: int, seed: int) -> _Shuffles:
    """Every distinct arrangement if there are no more than `reps`, and otherwise random orders.

    Swapping the values of two equal rows of X changes nothing. So with n_1, n_2, … rows of each
    kind, there are n!/(n_1!·n_2!·…) distinct arrangements.
    """
    random_shuffles = _Shuffles(reps, seed)
    if rows.ls.n > reps:  # two kinds of row already give n arrangements or more
        return random_shuffles

    x = rows.columns.dense()[:-1]  # the last is y
    if effects := rows.design.effects:
        x = np.vstack([x, *effects.factor_codes, *chain.from_iterable(effects.slope_variables)])
    _, row_kinds = np.unique(x.T, axis=0, return_inverse=True)
    row_kinds = row_kinds.ravel()

    n_arrangements = 1
    n_unplaced = rows.ls.n
    for count in np.bincount(row_kinds).tolist():
        n_arrangements *= math.comb(n_unplaced, count)
        n_unplaced -= count
        if n_arrangements > reps:
            return random_shuffles
    return _Shuffles(n_arrangements, seed, row_kinds)


def _batches_of_orders(shuffles: _Shuffles, n_rows: int, progress: bool) -> Iterator[Ints]:
    """Arrays of shape (n_batch, n_rows), with a permutation of the rows for each replicate."""
    rng = np.random.default_rng(shuffles.seed)
    arrangements = None if shuffles.row_kinds is None else _arrangements(shuffles.row_kinds)

    batch_size = max(BATCH_CELLS // n_rows, 1)
    for batch in randomness.batches(shuffles.n_reps, batch_size, progress, "permutations"):
        n_batch = batch.stop - batch.start
        if arrangements is None:
            yield rng.permuted(np.tile(np.arange(n_rows), (n_batch, 1)), axis=1)
        else:
            yield np.array(list(islice(arrangements, n_batch)))


def _arrangements(row_kinds: Ints) -> Iterator[Ints]:
    """One permutation for each way to share out the n values among the kinds of row."""
    counts = np.bincount(row_kinds).tolist()
    rank_by_kind = np.argsort(np.argsort(row_kinds, kind="stable"))
    for sorted_by_kind in _splits(range(len(row_kinds)), counts):
        yield np.array(sorted_by_kind)[rank_by_kind]


def _splits(items: Sequence[int], counts: list[int]) -> Iterator[list[int]]:
    """Each way to split the items into groups of these sizes, with the groups laid end to end."""
    if len(counts) == 1:
        yield list(items)
        return

    for first_group in combinations(items, counts[0]):
        remaining = sorted(set(items).difference(first_group))
        for other_groups in _splits(remaining, counts[1:]):
            yield [*first_group, *other_groups]


# What is refused, and what is said of the test


def _check_not_a_level(restriction: StandardizedRestriction) -> None:
    """Shuffling keeps the residuals' mean, so it cannot test that part of an estimate."""
    if _involves_the_constant(restriction):
        raise HetregError(
            "Shuffling rows cannot test a level, such as the intercept or a fitted mean: it leaves "
            "the mean of the residuals as it is. Use wild_test for it."
        )

    # (Σa)²/n is the share of the estimate's variance that comes from the mean of the rows.
    a = restriction.row_weights
    if a.sum() ** 2 > len(a) / 2:
        warn(
            "little-power",
            "This estimate is mostly the mean of the rows, which shuffling leaves as it is, so "
            "permutation_test has little power. Add an intercept, or use wild_test.",
        )


def _involves_the_constant(restriction: StandardizedRestriction) -> bool:
    """Whether the regressors span a constant, and adding one to y would move the estimate."""
    if restriction.solution.intercept:
        return bool(restriction.null.matrix[0, 0] != 0)

    # With no intercept, the dummies of a factor may still add up to one.
    rows = restriction.rows
    (constant,) = rows.whitening.whiten([intercept_column(rows.ls.n)])
    coordinates = restriction.q @ (constant / norms(constant))
    is_spanned = coordinates @ coordinates > 1 - _SPAN_TOLERANCE
    return bool(is_spanned and abs(restriction.direction @ coordinates) > _COMPONENT_TOLERANCE)


def _check_can_studentize(restriction: StandardizedRestriction) -> None:
    rows = restriction.rows
    weights_at_unit_leverage = restriction.row_weights[rows.has_unit_leverage]
    if np.abs(weights_at_unit_leverage).max(initial=0) > NEGLIGIBLE_COMPONENT:
        unit_rows = rows.design.rows.describe(rows.has_unit_leverage)
        raise HetregError(
            f"This estimate rests on {unit_rows}, of leverage 1, and cannot be studentized. "
            "Pass studentize=False."
        )


def _method(scheme: PermutationScheme, studentize: bool, shuffles: _Shuffles) -> str:
    statistic = f"studentized by {_HC_KIND}" if studentize else "not studentized"
    if shuffles.is_enumerated:
        replicates = f"all {shuffles.n_reps:,} arrangements"
    else:
        replicates = f"{shuffles.n_reps:,} shuffles, seed {shuffles.seed}"
    return f"Permutation test ({scheme}, {statistic}, {replicates})"
