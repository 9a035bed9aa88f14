"""One Wald test for each term of the formula."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import chain, combinations
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import carry_over, mention
from hetreg.checks import short_repr
from hetreg.covariance.core import Covariance, unit_rows
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.contrasts import Product
from hetreg.inference import describe
from hetreg.inference.restrictions import Restrictions
from hetreg.inference.terms import all_zero, term_columns, term_names
from hetreg.inference.wald import wald
from hetreg.result import Fit, cautions_of, unpack_fit, wald_with_cautions
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.table import Table, cautioned

_MEANINGS = {
    2: "Each term is tested after all those that do not contain it",
    3: "Each term is tested after all others, at equal weights for levels and at 0 for numbers",
}


@cautioned
def term_tests(m: Fit, type: int = 2, vcov: Any = None) -> Table:
    """A Wald F for each term but the intercept, as R's ``car::Anova``.

    Parameters
    ----------
    type
        2 tests a term after all that do not contain it. 3 tests it after all the others, under
        sum-to-zero contrasts, whatever coding the fit used.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.term_tests(hr.fit("y ~ x * g", data=df), vcov="HC3").tidy()["df"].tolist()
    [1, 2, 2]
    """
    unpack_fit(m)
    solution, covariance = unpack_fit(m := m.with_vcov(vcov))
    if not (isinstance(type, (int, np.integer)) and type in _MEANINGS):
        raise HetregError(
            f"type must be 2 or 3; got {short_repr(type)}. To test terms in turn, use anova."
        )
    if not (names := term_names(solution.design_info)):
        raise HetregError("The formula has no term to test. Add one, or use summary().")
    carry_over(cautions_of(m), ())
    makers = _type_two(solution, covariance) if type == 2 else _type_three(solution)
    frame = pd.DataFrame(
        [(name, *_test(m, name, make)) for name, make in zip(names, makers, strict=True)],
        columns=["term", "df", "df_denom", "statistic", "p_value"],
    )
    body = [
        [
            term,
            numbers.statistic(f),
            *map(numbers.degrees, (df, denom)),
            numbers.p_value(p),
            numbers.stars(p),
        ]
        for term, df, denom, f, p in frame.itertuples(index=False)
    ]
    title = [describe.headline(solution), f"Type {type} tests; covariance: {covariance.label}"]
    notes = [
        _MEANINGS[type],
        *describe.effects(solution),
        describe.rows(solution),
        numbers.stars_note(),
    ]
    return Table(Layout(title, ["term", "F", "df", "denom. df", "p", ""], body, notes=notes), frame)


def _test(m: Fit, name: str, make: Callable[[], Array]) -> tuple[int, float, float, float]:
    """One term that cannot be tested does not stop the others."""
    size = 0
    try:
        matrix = make()
        if not (size := len(matrix)):
            raise HetregError("It is collinear with other terms.")
        found = wald_with_cautions(m, Restrictions(matrix, np.zeros(size), name), "F")
    except HetregError as error:
        mention("untestable-term", f"There is no test of {name}. {error}")
        return size, math.nan, math.nan, math.nan
    for note in found.notes[1 + len(describe.fit_notes(unpack_fit(m)[0])) :]:
        mention("bootstrap-joint-test", f"{note}.")
    return size, float(found.df_denom or math.nan), found.statistic, found.p_value


def _type_two(solution: Solution, covariance: Covariance) -> Iterator[Callable[[], Array]]:
    recipe = solution.design_info
    terms, columns = [*map(set, recipe.terms.terms)], term_columns(recipe)
    for term, own in zip(terms, columns, strict=True):
        above = [
            at for other, some in zip(terms, columns, strict=True) if term < other for at in some
        ]
        yield partial(_given_relatives, solution, covariance, own, above)


def _given_relatives(
    solution: Solution, covariance: Covariance, own: list[int], above: list[int]
) -> Array:
    """The part of a term's estimates that is uncorrelated with the terms that contain it."""
    ls = solution.ls
    relatives, rows = all_zero(ls, above), all_zero(ls, own + above)
    if not len(relatives):
        return rows
    rows = rows[: len(own)] if ls.k == ls.n_columns else _beyond(rows, relatives, ls.basis)
    # This refuses relatives whose covariance is unknown or singular.
    wald(solution, covariance, Restrictions(relatives, np.zeros(len(relatives)), ""), "chi2")
    directions, lengths = covariance.directions(relatives)
    frame, triangle = np.linalg.qr(directions.T)
    shared = frame.T @ covariance.middle
    slopes = np.linalg.solve(
        triangle, np.linalg.solve(shared @ frame, shared @ (rows @ covariance.basis).T)
    )
    return np.asarray(rows - slopes.T / lengths @ relatives)


def _beyond(rows: Array, inside: Array, basis: Array) -> Array:
    """Combinations of the `rows` that complete those `inside` their span to a basis of it."""
    (directions, lengths), frame = (
        unit_rows(rows @ basis),
        np.linalg.qr(unit_rows(inside @ basis)[0].T)[0],
    )
    left = np.linalg.svd(directions - directions @ frame @ frame.T, full_matrices=False)[0]
    return np.asarray(left[:, : len(rows) - len(inside)].T / lengths @ rows)


def _type_three(solution: Solution) -> Iterator[Callable[[], Array]]:
    estimated = set(solution.names)
    if lost := [name for name in solution.all_names if name not in estimated]:
        raise HetregError(
            f"Type 3 tests need every coefficient, and {listing(lost)} has none: its cell is "
            "empty, or it is collinear. Use type=2, or merge levels."
        )
    recipe = solution.design_info
    owned: list[list[Product]] = [[] for _ in recipe.terms.terms]
    for owner, factors in zip(recipe.product_terms(), recipe.products, strict=True):
        owned[owner].append(factors)
    return (partial(_sum_coded, recipe, products) for products in owned)


def _sum_coded(recipe: DesignInfo, products: list[Product]) -> Array:
    """What these products' coefficients would measure, were every factor coded to sum to zero.

    The fitted function splits into one component for each set of variables: a contrast in each
    factor of the set, and a mean over the levels of every other. A factor that keeps all its
    levels in a product brings it the components both with and without that factor.
    """
    blocks = []
    for factors in products:
        whole = [at for at, reduced in factors if at in recipe.levels and not reduced]
        for left_out in chain.from_iterable(
            combinations(whole, size) for size in range(len(whole) + 1)
        ):
            blocks.append(_component(recipe, {at for at, _ in factors} - set(left_out)))
    matrix = np.vstack(blocks)
    if len(matrix) > (rank := np.linalg.matrix_rank(matrix)):  # the user's contrasts are fewer
        return np.asarray(np.linalg.svd(matrix, full_matrices=False)[2][:rank])
    return matrix


def _component(recipe: DesignInfo, variables: set[int]) -> Array:
    blocks = {}
    for factors, span in zip(recipe.products, recipe.product_columns(), strict=True):
        own = [at for at, _ in factors[::-1]]  # the first varies fastest among the columns
        if variables <= set(own) and set(own) - variables <= set(recipe.levels):
            parts = [_measure(recipe, key, key[0] in variables) for key in factors[::-1]]
            block = reduce(np.kron, parts).reshape(*map(len, parts), len(span))
            blocks[span] = block.transpose(*np.argsort(own), -1).reshape(-1, len(span))
    rows = np.zeros((len(next(iter(blocks.values()))), len(recipe.names)))
    for span, block in blocks.items():
        rows[:, span] = block
    return rows


def _measure(recipe: DesignInfo, key: tuple[int, bool], in_component: bool) -> Array:
    """From a variable's columns to its contrasts, or to their mean over its levels."""
    if (coding := recipe.codings.get(key)) is None:
        return np.eye(len(recipe.labels[key]))
    by_level = (
        np.eye(len(recipe.levels[key[0]]))[:, coding] if isinstance(coding, list) else coding.T
    )
    mean = by_level.mean(axis=0, keepdims=True)
    return np.asarray((by_level - mean)[:-1] if in_component else mean)
