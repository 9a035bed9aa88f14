"""The terms of a formula, each of which may have several columns, as hypotheses."""

from __future__ import annotations

from itertools import permutations

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design_info import DesignInfo
from hetreg.formula.tokens import without_spacing
from hetreg.linalg.blocks import norms
from hetreg.linalg.lstsq import LeastSquares


def term_names(recipe: DesignInfo) -> list[str]:
    variables = recipe.terms.variables
    return [":".join(variables[at].label for at in term) for term in recipe.terms.terms]


def term_columns(recipe: DesignInfo) -> list[list[int]]:
    columns: list[list[int]] = [[] for _ in recipe.terms.terms]
    for owner, span in zip(recipe.product_terms(), recipe.product_columns(), strict=True):
        columns[owner] += span
    return columns


def term_named(recipe: DesignInfo, text: str) -> int | None:
    """The term that `text` spells, with its variables in any order."""
    typed, variables = without_spacing(text).replace("`", ""), recipe.terms.variables
    for at, term in enumerate(recipe.terms.terms):
        labels = [without_spacing(variables[one].label).replace("`", "") for one in term]
        plausible = len(":".join(labels)) == len(typed) and all(label in typed for label in labels)
        if plausible and typed in map(":".join, permutations(labels)):
            return at
    return None


def all_zero(ls: LeastSquares, columns: list[int]) -> Array:
    """Restrictions on the kept coefficients, which hold where these columns are not needed.

    With collinear columns they are the combinations that can be estimated, and may be none.
    """
    rows = np.zeros((len(columns), ls.n_columns))
    rows[range(len(columns)), columns] = 1.0
    if ls.k < ls.n_columns and (null := ls.null_space()[columns]).any():
        from scipy.linalg import null_space

        sizes = np.where(
            ls.r_factor.column_norms[columns] > 0, ls.r_factor.column_norms[columns], 1.0
        )
        null = null[:, null.any(axis=0)] * sizes[:, None]
        rows = null_space((null / norms(null)).T, 1e-7).T * sizes @ rows
    return rows[:, ls.kept]
