"""Linear restrictions Rβ = q, from strings or from a matrix."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.checks import check_between, real_array, short_repr
from hetreg.data.alignment import is_default_index
from hetreg.data.convert import as_frame, as_series, is_foreign_column, is_foreign_table
from hetreg.errors import HetregError, count_of, listing, shorten
from hetreg.estimators.solution import Solution
from hetreg.inference.algebra import read
from hetreg.inference.terms import all_zero, term_columns, term_named


@dataclass(frozen=True, eq=False)
class Restrictions:
    matrix: Array
    """Over the coefficients that were estimated."""
    values: Array
    text: str


def restrictions(hypotheses: Any, solution: Solution) -> Restrictions:
    found = _read(hypotheses, solution)
    if not (np.isfinite(found.matrix).all() and np.isfinite(found.values).all()):
        raise HetregError(f"The hypothesis {shorten(found.text)!r} has a NaN or an infinity in it.")
    if not found.matrix.any(axis=1).all():
        raise HetregError(
            f"Part of the hypothesis {shorten(found.text)!r} involves no coefficient."
        )
    used = found.matrix[:, found.matrix.any(axis=0)]
    used = used / np.abs(used).max(axis=1)[:, None]
    if np.linalg.matrix_rank(used / np.abs(used).max(axis=0), tol=1e-12) < len(used):
        raise HetregError(
            f"The restrictions in {shorten(found.text)!r} are redundant or contradict each other: "
            "their matrix lacks rank. Remove the ones that follow from the rest."
        )
    return found


def _read(given: Any, solution: Solution) -> Restrictions:
    if isinstance(given, Mapping) and given:
        given = [
            f"{name} = {check_between(value, f'The value for {name}')!r}"
            for name, value in given.items()
        ]
    if is_foreign_column(given):
        given = as_series(given).tolist()
    if isinstance(given, pd.DataFrame) or is_foreign_table(given):
        return _from_matrix(given, 0, solution)
    items = [given] if isinstance(given, str) else list(given) if np.iterable(given) else []
    if not items:
        raise HetregError(
            "A hypothesis must be a string such as 'x1 = 2*x2', a list of them, a matrix R, or a "
            f"pair (R, q); got {short_repr(given)}."
        )
    if all(isinstance(text, str) for text in items):
        rows = np.array([row for text in items for row in _rows(text, solution)])
        return Restrictions(rows[:, :-1], rows[:, -1], ", ".join(items))
    if isinstance(given, (tuple, list)) and len(items) == 2 and _is_pair(*items):
        return _from_matrix(items[0], 0 if items[1] is None else items[1], solution)
    return _from_matrix(given, 0, solution)


def _is_pair(first: Any, second: Any) -> bool:
    """Whether two items are R and q, and not the two rows, or the two entries, of R alone."""
    if hasattr(first, "columns"):
        return True
    shape = real_array(first, "R").shape
    return len(shape) == 2 or (
        len(shape) == 1 and (second is None or real_array(second, "q").size == 1)
    )


def _rows(text: str, solution: Solution) -> list[Array]:
    """Each row is R's and then q. A side on its own equals 0."""
    k, rows, recipe = solution.ls.k, list[Array](), solution.design_info
    if (
        solution.canonical_name(text.strip()) not in solution.all_names
        and (term := term_named(recipe, text)) is not None
    ):
        if not len(matrix := all_zero(solution.ls, term_columns(recipe)[term])):
            raise HetregError(f"{text!r} is collinear with other terms, so it cannot be tested.")
        return list(np.pad(matrix, ((0, 0), (0, 1))))
    for sides in read(text, solution, "hypothesis"):
        if not all(side.is_linear for side in sides):
            raise HetregError(
                f"The hypothesis {shorten(text)!r} is not linear in the coefficients. Use "
                "delta_method for it."
            )
        origin = np.zeros((k, 1))
        parts = [np.append(side.gradients(origin, np.ones(k)), -side(origin)) for side in sides]
        with np.errstate(all="ignore"):
            rows += [left - right for left, right in pairwise(parts)] or parts
    return rows


def _from_matrix(given: Any, values: Any, solution: Solution) -> Restrictions:
    ls, names = solution.ls, solution.all_names
    given = as_frame(given) if is_foreign_table(given) else given
    given = given.to_frame().T if isinstance(given, pd.Series) else given
    if isinstance(given, pd.DataFrame):
        if isinstance(values, pd.Series) and not is_default_index(given.index):
            values = values.reindex(given.index) if values.index.is_unique else values
        if not is_default_index(given.columns):
            given = given.rename(columns=solution.canonical_name)
            if not (given.columns.is_unique and set(given.columns) <= set(names)):
                raise HetregError(
                    f"The columns of R are matched by name, and must be among "
                    f"{listing(names, 12)}; got {listing(given.columns, 12)}. Pass an array to go "
                    "by position."
                )
            given = given.reindex(columns=list(names), fill_value=0)
    matrix, values = np.atleast_2d(real_array(given, "R")), real_array(values, "q").ravel()
    if (
        matrix.shape[1:] != (ls.n_columns,)
        or len(values) not in (1, len(matrix))
        or not len(matrix)
    ):
        raise HetregError(
            f"R needs one column for each of the {ls.n_columns} terms, and q one value for each row of "
            f"R; got shapes {matrix.shape} and {values.shape}."
        )
    if lost := [names[at] for at in np.flatnonzero(matrix.any(axis=0)) if at not in ls.kept]:
        raise HetregError(f"{listing(lost)} was dropped as collinear, so it has no estimate.")
    text = f"R b = q ({count_of(len(matrix), 'restriction')})"
    return Restrictions(matrix[:, ls.kept], np.broadcast_to(values, len(matrix)), text)
