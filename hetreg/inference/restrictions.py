"""Linear restrictions Rβ = q, from any of the ways in which a user may write a hypothesis.

β holds the k coefficients that were estimated, so it leaves out any collinear columns of X. Each
row of the matrix R, with its entry of the vector q, is one restriction.
"""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.checks import check_between, real_array, short_repr
from hetreg.data.alignment import is_default_index
from hetreg.data.convert import as_frame, as_series, is_foreign_column, is_foreign_table
from hetreg.errors import HetregError, count_of, listing, shorten
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference.algebra import CoefficientFunction, parse_equations
from hetreg.inference.patterns import with_patterns_expanded
from hetreg.inference.terms import MAX_LISTED_NAMES, term_columns, term_named, zero_restrictions
from hetreg.tables.names import Equations

# With the entries of R scaled to at most 1, a singular value this small is what rounding leaves of
# a row that follows from the others.
_RANK_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class Restrictions:
    """The hypothesis Rβ = q."""

    matrix: Array
    """R, with the shape (n_restrictions, k)."""
    values: Array
    """q, with the shape (n_restrictions,)."""
    text: str
    """The hypothesis as a table prints it."""


def parse_restrictions(hypotheses: object, model: FittedModel) -> Restrictions:
    """Read a hypothesis, and check that it can be tested.

    It may be a string such as ``"x1 = 2*x2"`` or a term's name, a compiled regular expression, a
    list of those, a dict from coefficients to values, a matrix R (for which q is 0), or a pair
    ``(R, q)``.
    """
    null = _from_any_form(hypotheses, model)
    text = shorten(null.text)

    if not (np.isfinite(null.matrix).all() and np.isfinite(null.values).all()):
        raise HetregError(f"The hypothesis {text!r} has a NaN or an infinity in it.")
    if not null.matrix.any(axis=1).all():
        raise HetregError(f"Part of the hypothesis {text!r} involves no coefficient.")
    if not _has_full_row_rank(null.matrix):
        raise HetregError(
            f"The restrictions in {text!r} are redundant or contradict each other: their matrix "
            "lacks rank. Remove the ones that follow from the rest."
        )
    return null


def _has_full_row_rank(matrix: Array) -> bool:
    """Each row and then each column is scaled to a largest entry of 1, so units do not matter."""
    scaled = matrix[:, matrix.any(axis=0)]
    scaled = scaled / np.abs(scaled).max(axis=1)[:, None]
    scaled = scaled / np.abs(scaled).max(axis=0)
    return bool(np.linalg.matrix_rank(scaled, tol=_RANK_TOLERANCE) == len(matrix))


def _from_any_form(hypotheses: Any, model: FittedModel) -> Restrictions:
    if isinstance(hypotheses, str | re.Pattern):
        return _from_texts_and_patterns([hypotheses], model)

    if isinstance(hypotheses, Mapping) and hypotheses:
        if any(isinstance(name, re.Pattern) for name in hypotheses):
            raise HetregError(
                "A pattern says that coefficients are 0, and cannot be a key of a dict. Pass it "
                "alone or in a list, or name each coefficient."
            )
        equations = [
            f"{name} = {check_between(value, f'The value for {name}')!r}"
            for name, value in hypotheses.items()
        ]
        return _from_texts_and_patterns(equations, model)

    if is_foreign_column(hypotheses):
        hypotheses = as_series(hypotheses).tolist()
    if isinstance(hypotheses, pd.DataFrame) or is_foreign_table(hypotheses):
        return _from_matrix(hypotheses, 0, model)

    items = list(hypotheses) if np.iterable(hypotheses) else []
    if not items:
        raise HetregError(
            "A hypothesis must be a string such as 'x1 = 2*x2', a compiled pattern, a list of "
            f"them, a matrix R, or a pair (R, q); got {short_repr(hypotheses)}."
        )
    if all(isinstance(item, str | re.Pattern) for item in items):
        return _from_texts_and_patterns(items, model)

    if isinstance(hypotheses, tuple | list) and len(items) == 2 and _are_matrix_and_values(*items):
        matrix, values = items
        return _from_matrix(matrix, 0 if values is None else values, model)
    return _from_matrix(hypotheses, 0, model)


def _are_matrix_and_values(first: object, second: object) -> bool:
    """Whether two items are R and q, and not the two rows, or the two entries, of R alone."""
    if hasattr(first, "columns"):
        return True

    n_dimensions = real_array(first, "R").ndim
    if n_dimensions == 1:
        return second is None or real_array(second, "q").size == 1
    return n_dimensions == 2


# From text


def _from_texts_and_patterns(
    items: Sequence[str | re.Pattern[str]], model: FittedModel
) -> Restrictions:
    """A pattern says that each coefficient in whose name it is found is 0.

    The fit already holds a collinear one at 0, so a pattern passes over it.
    """
    written = {item for item in items if isinstance(item, str)}
    texts = with_patterns_expanded(items, model.all_names, "the hypothesis")

    unnamed_collinear = set(model.all_names) - set(model.names) - written
    passed_over = [text for text in texts if text in unnamed_collinear]
    texts = [text for text in texts if text not in unnamed_collinear]
    if passed_over:
        names = listing(passed_over, MAX_LISTED_NAMES)
        if not texts:
            raise HetregError(
                f"The pattern is found only in what was dropped as collinear, and so has no "
                f"estimate: {names}."
            )
        mention("collinear-terms", f"The test leaves out what was dropped as collinear: {names}.")

    rows = []
    for text in texts:
        if text in written:
            rows += _augmented_rows(text, model)
        else:
            rows.append(_row_for_coefficient(text, model))

    augmented = np.array(rows)
    equations = Equations(", ".join(texts))
    return Restrictions(matrix=augmented[:, :-1], values=augmented[:, -1], text=equations)


def _row_for_coefficient(name: str, model: FittedModel) -> Array:
    """The row of [R | q] which says that it is 0. The name is not parsed, and may be any text."""
    row = np.zeros(model.ls.k + 1)
    row[model.names.index(name)] = 1.0
    return row


def _augmented_rows(text: str, model: FittedModel) -> list[Array]:
    """The rows of [R | q] that one string states. Each has the shape (k + 1,)."""
    names_a_coefficient = model.canonical_name(text.strip()) in model.all_names
    if not names_a_coefficient:
        term = term_named(model.design_info, text)
        if term is not None:
            return _rows_for_term(term, text, model)

    rows = []
    for sides in parse_equations(text, model, "hypothesis"):
        if not all(side.is_linear for side in sides):
            raise HetregError(
                f"The hypothesis {shorten(text)!r} is not linear in the coefficients. Use "
                "delta_method for it."
            )
        rows += _rows_for_equation(sides, model.ls.k)
    return rows


def _rows_for_term(term: int, text: str, model: FittedModel) -> list[Array]:
    """The rows of [R | q] which say that all of a term's coefficients are 0."""
    columns = term_columns(model.design_info)[term]
    matrix = zero_restrictions(model.ls, columns)
    if len(matrix) == 0:
        raise HetregError(f"{text!r} is collinear with other terms, so it cannot be tested.")
    return [np.append(row, 0.0) for row in matrix]


def _rows_for_equation(sides: Sequence[CoefficientFunction], k: int) -> list[Array]:
    """The rows of [R | q] for an equation between linear functions of β: one for each ``=``.

    A side a + c'β is 0 where c'β = −a, so on its own it gives the row [c | −a]. Two sides are equal
    where their difference is 0, so they give the difference of their rows.
    """
    origin = np.zeros((k, 1))
    side_rows = []
    for side in sides:
        c = side.gradients(origin, steps=np.ones(k))
        a = side(origin)
        side_rows.append(np.append(c, -a))

    if len(side_rows) == 1:
        return side_rows
    with np.errstate(all="ignore"):  # an infinity is refused later, by name
        return [left - right for left, right in pairwise(side_rows)]


# From a matrix


def _from_matrix(matrix_like: Any, values_like: Any, model: FittedModel) -> Restrictions:
    """R has a column for every column of X, collinear or not. q may be one number for all rows."""
    if is_foreign_table(matrix_like):
        matrix_like = as_frame(matrix_like)
    if isinstance(matrix_like, pd.Series):
        matrix_like = matrix_like.to_frame().T
    if isinstance(matrix_like, pd.DataFrame):
        values_like = _in_order_of_rows(values_like, matrix_like.index)
        matrix_like = _in_order_of_coefficients(matrix_like, model)

    matrix = np.atleast_2d(real_array(matrix_like, "R"))
    values = real_array(values_like, "q").ravel()
    _check_shapes(matrix, values, model.ls.n_columns)

    kept = model.ls.kept
    used_columns = np.flatnonzero(matrix.any(axis=0))
    if collinear := [model.all_names[j] for j in used_columns if j not in kept]:
        raise HetregError(f"{listing(collinear)} was dropped as collinear, so it has no estimate.")

    n_restrictions = len(matrix)
    return Restrictions(
        matrix=matrix[:, kept],
        values=np.broadcast_to(values, n_restrictions),
        text=f"R b = q ({count_of(n_restrictions, 'restriction')})",
    )


def _in_order_of_rows(values: object, row_labels: pd.Index) -> object:
    """q, matched to the rows of R by label if both have labels, and otherwise as it is."""
    if isinstance(values, pd.Series) and not is_default_index(row_labels):
        return values.reindex(row_labels) if values.index.is_unique else values
    return values


def _in_order_of_coefficients(matrix: pd.DataFrame, model: FittedModel) -> pd.DataFrame:
    """R, with any named columns put in the order of X, and zeros for those that it leaves out."""
    if is_default_index(matrix.columns):
        return matrix

    names = model.all_names
    matrix = matrix.rename(columns=model.canonical_name)
    if not (matrix.columns.is_unique and set(matrix.columns) <= set(names)):
        raise HetregError(
            "The columns of R are matched by name, and must be among "
            f"{listing(names, MAX_LISTED_NAMES)}; got "
            f"{listing(matrix.columns, MAX_LISTED_NAMES)}. Pass an array to go by position."
        )
    return matrix.reindex(columns=list(names), fill_value=0)


def _check_shapes(matrix: Array, values: Array, n_columns: int) -> None:
    n_restrictions = len(matrix)
    matrix_fits = n_restrictions > 0 and matrix.shape == (n_restrictions, n_columns)
    values_fit = len(values) in (1, n_restrictions)
    if not (matrix_fits and values_fit):
        raise HetregError(
            f"R needs one column for each of the {n_columns} terms, and q one value for each row "
            f"of R; got shapes {matrix.shape} and {values.shape}."
        )
