"""Permutation tests of one coefficient."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import mention, warn
from hetreg.checks import check_choice, check_flag
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.hc import hc_root_omega
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.hypotheses.null_distribution import NullDistribution, five_numbers
from hetreg.hypotheses.resampling import (
    Question,
    check_independence,
    conclude,
    question,
)
from hetreg.inference.outcome import HypothesisTest
from hetreg.limits import check_memory
from hetreg.linalg.blocks import intercept_column, norms
from hetreg.result import Fit, unpack_fit
from hetreg.tables.table import cautioned

_KIND = "HC2"


@cautioned
def permutation_test(
    m: Fit,
    term: Any,
    reps: int = 9999,
    seed: randomness.Seed = None,
    scheme: str = "freedman-lane",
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
    reps, seed, alpha, progress = randomness.check_run(reps, seed, alpha, progress)
    scheme = check_choice(scheme, "scheme", ["freedman-lane", "response"])
    studentize = check_flag(studentize, "studentize")
    asked = question(solution, term, "permutation_test")
    part, q, a = asked.part, asked.q, asked.direction @ asked.q
    _check_power(asked, a)
    check_independence(solution, covariance.dependence, None, "permutation_test")
    if covariance.is_robust and not studentize:
        mention(
            "ignored-covariance",
            f"With studentize=False the test assumes equal variances, which {covariance.name} "
            "does not.",
        )
    if studentize and np.abs(a[part.has_unit_leverage]).max(initial=0) > 1e-7:
        raise HetregError(
            f"This estimate rests on {part.design.rows.name(part.has_unit_leverage)}, of leverage 1, and cannot "
            "be studentized. Pass studentize=False."
        )
    shuffled = (asked.resid, a) if scheme == "freedman-lane" else _response(asked)
    h = np.nan_to_num(1 - part.one_minus_leverage) if studentize else 0 * a
    spread = a * hc_root_omega(_KIND, h, part.ls.n, part.ls.rank, 1.0)
    total, orders = _arrangements(part, reps)
    check_memory(10 * total, f"reps={reps:,}", "Use fewer.")
    rng, rows, numbers = np.random.default_rng(seed), np.arange(part.ls.n), []
    for some in randomness.batches(total, max(2**17 // len(rows), 1), progress, "permutations"):
        size = some.stop - some.start
        if orders is None:
            order = rng.permuted(np.tile(rows, (size, 1)), axis=1)
        else:
            order = np.array([*islice(orders, size)])
        drawn = [values[order] for values in shuffled]
        if studentize:
            scores = [part.residualize(values, q) * spread for values in drawn]
        else:
            scores = [np.ones((size, 1)), np.zeros((size, 1))]
        numbers.append(five_numbers((values @ a for values in drawn), scores))
    variance = float(np.sum((asked.resid * spread) ** 2)) if studentize else 1.0
    how = f"{total:,} shuffles, seed {seed}" if orders is None else f"all {total:,} arrangements"
    kind = f"studentized by {_KIND}" if studentize else "not studentized"
    return conclude(
        asked,
        NullDistribution(np.hstack(numbers), variance, exact=orders is not None),
        alpha,
        f"Permutation test ({scheme}, {kind}, {how})",
        *(("t", 1.0) if studentize else ("estimate - null", asked.unit)),
    )


def _check_power(asked: Question, weights: Array) -> None:
    """Shuffling keeps the residuals' mean, so it is blind to that part of an estimate."""
    part = asked.part
    constant = part.whitening.columns([intercept_column(part.ls.n)], False).dense()[0]
    inside = asked.q @ (constant / norms(constant))
    if asked.solution.intercept:
        is_level = asked.null.matrix[0, 0] != 0
    else:  # the dummies of a factor may still add up to one
        is_level = inside @ inside > 1 - 1e-10 and abs(asked.direction @ inside) > 1e-8
    if is_level:
        raise HetregError(
            "Shuffling rows cannot test a level, such as the intercept or a fitted mean: it leaves "
            "the mean of the residuals as it is. Use wild_test for it."
        )
    if weights.sum() ** 2 > len(weights) / 2:
        warn(
            "little-power",
            "This estimate is mostly the mean of the rows, which shuffling leaves as it is, so "
            "permutation_test has little power. Add an intercept, or use wild_test.",
        )


def _response(asked: Question) -> tuple[Array, Array]:
    """y less the term's part under the null, about its mean: its constant part and slope in d."""
    ls, row = asked.part.ls, asked.null.matrix[0]
    if np.count_nonzero(row) != 1:
        raise HetregError("scheme='response' tests one term. Use 'freedman-lane' for a contrast.")
    at, design = int(np.flatnonzero(row)[0]), asked.part.design
    given = [intercept_column(ls.n), design.x.columns[ls.kept[at]], design.y]
    constant, *both = asked.part.whitening.columns(given, asked.solution.has_constant).dense()
    constant = constant / norms(constant) * asked.solution.has_constant
    column, y = (values - constant * (constant @ values) for values in both)
    sigma = ls.resid_norm / math.sqrt(ls.n)
    return (y - ls.params[at] * column) / sigma, column * asked.unit / (sigma * row[at])


def _arrangements(part: FittedRows, reps: int) -> tuple[int, Iterator[Ints] | None]:
    """How many to use, and all of them if they are few. Equal rows of X are interchangeable."""
    n = part.ls.n
    if n > reps:
        return reps, None
    x, effects = part.columns.dense()[:-1], part.design.effects
    rows = np.vstack([x, *effects.factor_codes]) if effects else x
    kinds = np.unique(rows.T, axis=0, return_inverse=True)[1].ravel()
    sizes, total, left = np.bincount(kinds).tolist(), 1, n
    for size in sizes:
        total, left = total * math.comb(left, size), left - size
        if total > reps:
            return reps, None
    slots = np.argsort(np.argsort(kinds, kind="stable"))
    return total, (np.array(dealt)[slots] for dealt in _deals(range(n), sizes))


def _deals(cards: Sequence[int], sizes: list[int]) -> Iterator[list[int]]:
    if len(sizes) == 1:
        yield list(cards)
        return
    for hand in combinations(cards, sizes[0]):
        for rest in _deals(sorted(set(cards).difference(hand)), sizes[1:]):
            yield [*hand, *rest]
