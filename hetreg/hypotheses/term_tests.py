"""One Wald test for each term of the formula, as in R's ``car::Anova``.

A term, such as a factor or an interaction, may have several coefficients. Its test is of Rβ = 0,
where R depends on the type:

- Type 2 takes the term's coefficients, less their regression on those of the terms that contain it.
  Those are its *relatives*: ``a:b`` is a relative of ``a``.
- Type 3 takes what the term's coefficients would be if every factor were coded to sum to zero.
  `hetreg.hypotheses.sum_coding` works that out.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import carry_over, mention
from hetreg.checks import short_repr
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import unit_rows
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import cautions_of, unpack_fit, wald_with_cautions
from hetreg.formula.variable import column_names
from hetreg.hypotheses.sum_coding import products_by_term, sum_coded_restrictions
from hetreg.inference import describe, naming
from hetreg.inference.restrictions import Restrictions
from hetreg.inference.terms import term_columns, term_names, zero_restrictions
from hetreg.inference.wald import JOINT_BOOTSTRAP_NOTE, ignores_bootstrap_quantiles, wald
from hetreg.result import Fit, Vcov
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout
from hetreg.tables.names import Phrase
from hetreg.tables.table import Table, cautioned

TermTestType: TypeAlias = Literal[2, 3]

_MEANINGS = {
    2: "Each term is tested after all those that do not contain it",
    3: "Each term is tested after all others, at equal weights for levels and at 0 for numbers",
}

_MatrixMaker: TypeAlias = Callable[[], Array]
"""It gives one term's R. That may fail, so it is called as part of that term's test."""


@cautioned
def term_tests(m: Fit, type: TermTestType = 2, vcov: Vcov | None = None) -> Table:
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
    solution, _ = unpack_fit(m)
    m = m.with_vcov(vcov)
    _, covariance = unpack_fit(m)
    if not (isinstance(type, int | np.integer) and type in _MEANINGS):
        raise HetregError(
            f"type must be 2 or 3; got {short_repr(type)}. To test terms in turn, use anova."
        )
    names = term_names(solution.design_info)
    if not names:
        raise HetregError("The formula has no term to test. Add one, or use summary().")

    # These are the cautions that bear on every coefficient. Each test adds those of its own.
    carry_over(cautions_of(m), terms=())

    makers = _type_2_makers(solution, covariance) if type == 2 else _type_3_makers(solution)
    tests = [_test_term(m, name, maker) for name, maker in zip(names, makers, strict=True)]
    return _table(solution, covariance, type, tests)


class _TermTest(NamedTuple):
    """One row of the tidy table."""

    term: str
    df: int
    df_denom: float = math.nan
    statistic: float = math.nan
    p_value: float = math.nan


def _test_term(m: Fit, name: str, make_matrix: _MatrixMaker) -> _TermTest:
    """The term's F test. One that cannot be made is NaN, and does not stop the others."""
    n_restrictions = 0
    try:
        matrix = make_matrix()
        n_restrictions = len(matrix)
        if n_restrictions == 0:
            raise HetregError("It is collinear with other terms.")
        test = wald_with_cautions(m, Restrictions(matrix, np.zeros(n_restrictions), name), "F")
    except HetregError as error:
        mention("untestable-term", f"There is no test of {name}. {error}")
        return _TermTest(name, n_restrictions)

    _, covariance = unpack_fit(m)
    if ignores_bootstrap_quantiles(covariance, n_restrictions):
        mention("bootstrap-joint-test", f"{JOINT_BOOTSTRAP_NOTE}.")

    assert test.df_denom is not None  # an F test has them
    return _TermTest(name, n_restrictions, float(test.df_denom), test.statistic, test.p_value)


def _type_2_makers(solution: Solution, covariance: Covariance) -> list[_MatrixMaker]:
    design_info = solution.design_info
    term_variables = [set(term) for term in design_info.terms.terms]
    terms = list(zip(term_variables, term_columns(design_info), strict=True))

    makers: list[_MatrixMaker] = []
    for variables, columns in terms:
        relative_columns = []
        for other_variables, other_columns in terms:
            if variables < other_variables:
                relative_columns += other_columns
        makers.append(partial(_type_2_matrix, solution, covariance, columns, relative_columns))
    return makers


def _type_2_matrix(
    solution: Solution, covariance: Covariance, columns: list[int], relative_columns: list[int]
) -> Array:
    """R for the part of a term's estimates that is uncorrelated with those of its relatives.

    Let Tb be the term's estimates and Lb its relatives', with V the covariance of b. Then

        R = T − (T V L')(L V L')⁻¹·L.

    `columns` and `relative_columns` are positions in X. R is (n_restrictions, k).
    """
    ls = solution.ls
    relatives = zero_restrictions(ls, relative_columns)
    term_and_relatives = zero_restrictions(ls, columns + relative_columns)
    if len(relatives) == 0:
        return term_and_relatives

    if ls.k == ls.n_columns:
        term = term_and_relatives[: len(columns)]
    else:
        # Some columns are collinear, so the rows are combinations that mix the term and relatives.
        term = _complement(term_and_relatives, relatives, ls.basis)

    # This refuses relatives whose covariance is unknown or singular.
    wald(solution, covariance, Restrictions(relatives, np.zeros(len(relatives)), ""), "chi2")

    # V is basis·middle·basis'. For accuracy, Tb is regressed on an orthonormal frame for the rows
    # of L·basis, which is diag(lengths)·triangle'·frame'. The slopes are then taken back to Lb.
    directions, lengths = covariance.directions(relatives)
    frame, triangle = np.linalg.qr(directions.T)
    frame_middle = frame.T @ covariance.middle
    frame_covariance = frame_middle @ frame
    cross_covariance = frame_middle @ (term @ covariance.basis).T
    slopes_on_frame = np.linalg.solve(frame_covariance, cross_covariance)
    slopes = np.linalg.solve(triangle, slopes_on_frame).T / lengths
    return np.asarray(term - slopes @ relatives)


def _complement(contrasts: Array, contained: Array, basis: Array) -> Array:
    """Combinations of the `contrasts` which, together with those `contained`, span them all.

    Parameters
    ----------
    contrasts : (m, k)
    contained : (p, k)
        These lie in the span of `contrasts`. The result is (m − p, k).
    basis : (k, k)
        It takes a contrast to the fit's orthonormal basis, where lengths are free of units.
    """
    directions, lengths = unit_rows(contrasts @ basis)
    contained_directions, _ = unit_rows(contained @ basis)
    frame, _ = np.linalg.qr(contained_directions.T)

    # What lies outside the frame has rank m − p, so its first m − p singular vectors span it.
    outside = directions - directions @ frame @ frame.T
    singular_vectors, _, _ = np.linalg.svd(outside, full_matrices=False)
    combinations = singular_vectors[:, : len(contrasts) - len(contained)].T
    return np.asarray(combinations / lengths @ contrasts)


def _type_3_makers(solution: Solution) -> list[_MatrixMaker]:
    estimated = set(solution.names)
    missing = [name for name in solution.all_names if name not in estimated]
    if missing:
        raise HetregError(
            f"Type 3 tests need every coefficient, and {listing(missing)} has none: its cell is "
            "empty, or it is collinear. Use type=2, or merge levels."
        )

    design_info = solution.design_info
    return [
        partial(sum_coded_restrictions, design_info, products)
        for products in products_by_term(design_info)
    ]


def _table(
    solution: Solution, covariance: Covariance, test_type: TermTestType, tests: list[_TermTest]
) -> Table:
    method = Phrase.of(
        f"Type {test_type} tests; covariance: ", naming.covariance_phrase(covariance)
    )
    title = [describe.headline(solution), method]
    header = [
        headings.TERM,
        headings.statistic("F"),
        headings.DF,
        headings.DF_DENOM,
        headings.P_VALUE,
        "",
    ]
    body = [
        [
            term,
            numbers.statistic(test.statistic),
            numbers.degrees(test.df),
            numbers.degrees(test.df_denom),
            numbers.p_value(test.p_value),
            numbers.stars(test.p_value),
        ]
        for term, test in zip(naming.named_terms(solution.design_info), tests, strict=True)
    ]
    notes = [
        _MEANINGS[test_type],
        *_note_on_indicators(solution),
        *naming.effects_notes(solution),
        describe.rows(solution),
        *describe.weights(solution),
        numbers.stars_note(),
    ]
    layout = Layout(title, header, body, notes=notes, vocabulary=naming.vocabulary(solution))
    return Table(layout, pd.DataFrame(tests))


def _note_on_indicators(solution: Solution) -> list[str]:
    """A note if other terms read what an i() does, since their tests depend on its references."""
    design_info = solution.design_info
    variables = design_info.terms.variables
    terms = design_info.terms.terms
    columns_by_term = [set(column_names(variables[j] for j in term)) for term in terms]

    for term, columns in zip(terms, columns_by_term, strict=True):
        has_indicators = any(j in design_info.indicators for j in term)
        if has_indicators and any(other < columns for other in columns_by_term):
            return ["An i() with x or ref contains no other term, so their tests depend on its ref"]
    return []
