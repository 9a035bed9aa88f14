"""The terms of a formula as hypotheses.

A term is what stands between the plus signs of a formula, such as ``x``, ``factor(g)`` or ``x:g``.
It may have several columns of X, and so several coefficients.
"""

from __future__ import annotations

from itertools import permutations

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design_info import DesignInfo
from hetreg.formula.tokens import without_spacing
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.linalg.norms import norms

# Among dependencies scaled to unit length, a singular value below this share of the largest is
# taken for rounding: the dependencies themselves come from a solve, and have lost digits.
_RANK_TOLERANCE = 1e-7

# A message names at most this many coefficients, so that it stays readable.
MAX_LISTED_NAMES = 12


def term_names(design_info: DesignInfo) -> list[str]:
    """The name of each term: the labels of its variables, joined by colons."""
    variables = design_info.terms.variables
    return [":".join(variables[i].label for i in term) for term in design_info.terms.terms]


def term_columns(design_info: DesignInfo) -> list[list[int]]:
    """For each term, the positions of its columns in X."""
    columns_by_term: list[list[int]] = [[] for _ in design_info.terms.terms]

    # A term's columns come in one or more runs, each from one product of coded variables.
    runs = zip(design_info.product_terms(), design_info.product_columns(), strict=True)
    for term, columns in runs:
        columns_by_term[term].extend(columns)
    return columns_by_term


def term_named(design_info: DesignInfo, text: str) -> int | None:
    """The position of the term that `text` spells, with its variables in any order, or None."""
    typed = _plain_spelling(text)
    variables = design_info.terms.variables

    for position, term in enumerate(design_info.terms.terms):
        labels = [_plain_spelling(variables[i].label) for i in term]

        # The orders of a long interaction are many, so two quick tests come first.
        if len(":".join(labels)) != len(typed) or not all(label in typed for label in labels):
            continue
        if any(":".join(order) == typed for order in permutations(labels)):
            return position
    return None


def _plain_spelling(text: str) -> str:
    return without_spacing(text).replace("`", "")


def zero_restrictions(ls: FittedCoefficients, columns: list[int]) -> Array:
    """The matrix R for which Rβ = 0 says that these columns of X are not needed.

    The shape is (q, k), for q restrictions on the k coefficients that were estimated. Usually each
    row picks one coefficient. But where X has collinear columns, c'β can be estimated only if
    c'v = 0 for every dependency v, that is, every v with Xv = 0. The rows then span the
    combinations c of these columns' coefficients that can be estimated, and there may be none.
    """
    matrix = np.zeros((len(columns), ls.n_columns))
    matrix[range(len(columns)), columns] = 1.0

    if ls.k < ls.n_columns:
        dependencies = ls.dependencies[columns]
        if dependencies.any():
            column_norms = ls.column_norms[columns]
            matrix = _estimable_combinations(dependencies, column_norms) @ matrix
    return matrix[:, ls.kept]


def _estimable_combinations(dependencies: Array, column_norms: Array) -> Array:
    """As rows, a basis of the vectors c with c'v = 0 for each column v of `dependencies`.

    Parameters
    ----------
    dependencies : (m, n_collinear)
        The entries of each dependency at m columns of X.
    column_norms : (m,)
        The norms of those columns. The rank is judged as if each were 1, and so is free of units.
    """
    from scipy.linalg import null_space

    scales = np.where(column_norms > 0, column_norms, 1.0)
    involves_these_columns = dependencies.any(axis=0)
    scaled = dependencies[:, involves_these_columns] * scales[:, None]
    unit_dependencies = scaled / norms(scaled)

    basis = null_space(unit_dependencies.T, _RANK_TOLERANCE)
    return np.asarray(basis.T * scales)
