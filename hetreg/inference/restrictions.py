"""Linear restrictions Rβ = q, from strings or from a matrix."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import real_array, shown
from hetreg.errors import HetregError, count, listing, shorten
from hetreg.estimators.solution import Solution
from hetreg.inference.algebra import read


@dataclass(frozen=True, eq=False)
class Restrictions:
    matrix: Array
    """Over the coefficients that were estimated."""
    values: Array
    text: str


def restrictions(hypotheses: Any, solution: Solution) -> Restrictions:
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if np.iterable(texts) and len(texts := list(texts)) and all(isinstance(t, str) for t in texts):
        rows = np.array([row for text in texts for row in _rows(text, solution)])
        found = Restrictions(rows[:, :-1], rows[:, -1], ", ".join(texts))
    elif isinstance(hypotheses, (tuple, list)) and len(hypotheses) == 2:
        found = _from_matrix(hypotheses[0], hypotheses[1], solution)
    else:
        raise HetregError(
            "A hypothesis must be a string such as 'x1 = 2*x2', a list of them, or a pair (R, q); "
            f"got {shown(hypotheses)}."
        )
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


def _rows(text: str, solution: Solution) -> list[Array]:
    """Each row is R's and then q. A side on its own equals 0."""
    k, rows = solution.ls.k, list[Array]()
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
    if hasattr(given, "columns") and set(given.columns) <= set(names):
        given = given.reindex(columns=list(names), fill_value=0)
    matrix, values = np.atleast_2d(real_array(given, "R")), real_array(values, "q").ravel()
    if matrix.shape[1:] != (ls.width,) or len(values) not in (1, len(matrix)) or not len(matrix):
        raise HetregError(
            f"R needs one column for each of the {ls.width} terms, and q one value for each row of "
            f"R; got shapes {matrix.shape} and {values.shape}."
        )
    if lost := [names[at] for at in np.flatnonzero(matrix.any(axis=0)) if at not in ls.kept]:
        raise HetregError(f"{listing(lost)} was dropped as collinear, so it has no estimate.")
    text = f"R b = q ({count(len(matrix), 'restriction')})"
    return Restrictions(matrix[:, ls.kept], np.broadcast_to(values, len(matrix)), text)
