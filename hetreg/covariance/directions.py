"""Directions in the orthonormal basis of a regression, and the coefficients that depend on them.

With the whitened regressors X = QR, the coefficients are R⁻¹·Q'y. A *direction* is a k-vector u,
which stands for the estimate u'Q'y. Coefficient j *rests on* u if row j of R⁻¹ is not orthogonal to
it. Where the data say nothing about the variance along u, they say nothing about that of any
coefficient that rests on u.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.estimators.solution import Solution
from hetreg.linalg.norms import norms

NEGLIGIBLE_COMPONENT = 1e-7
"""A component of a unit vector up to this size is taken for rounding, and so for 0."""

# The same for a singular value of several unit vectors, whose rounding errors add up.
_NEGLIGIBLE_SINGULAR_VALUE = 1e-6

# The level in the name of a dummy, such as the "[T.b]" of "g[T.b]".
_LEVEL_IN_BRACKETS = re.compile(r"\[.*?\]")


class UnitRows(NamedTuple):
    """A (q, k) matrix, written as ``lengths[:, None] * directions``."""

    directions: Array
    """(q, k): each row has norm 1, unless it is all 0."""
    lengths: Array
    """(q,)."""


def unit_rows(rows: Array) -> UnitRows:
    """Each row of a matrix as a unit vector and a length."""
    lengths = norms(rows, axis=1)
    divisors = np.where(lengths > 0, lengths, 1.0)
    return UnitRows(rows / divisors[:, None], lengths)


def has_component_along(unit_vectors: Array, directions: Array) -> Mask:
    """Which rows of `unit_vectors` (q, k) are not orthogonal to the `directions` (k, m)."""
    cosines = unit_vectors @ (directions / norms(directions))
    return np.asarray(norms(cosines, axis=1) > NEGLIGIBLE_COMPONENT)


def terms_resting_on(solution: Solution, directions: Array) -> list[str]:
    """The names of the coefficients that rest on any column of `directions` (k, m)."""
    coefficient_directions = unit_rows(solution.ls.basis).directions
    return names_rare_terms_first(solution, has_component_along(coefficient_directions, directions))


def names_rare_terms_first(solution: Solution, chosen: Mask) -> list[str]:
    """The names of the chosen coefficients, with those of terms that have few of them first.

    A message shows only the first few names, and a factor's many dummies must not hide the rest.
    """
    names = [solution.names[j] for j in np.flatnonzero(chosen)]
    return sorted(names, key=term_sizes(names).__getitem__)


def term_sizes(names: Sequence[str]) -> dict[str, int]:
    """For each of these coefficients, how many of them belong to its term."""
    term_of = {name: _LEVEL_IN_BRACKETS.sub("", name) for name in names}
    n_in_term = Counter(term_of.values())
    return {name: n_in_term[term] for name, term in term_of.items()}


def column_space(directions: Array) -> Array | None:
    """An orthonormal basis (k, r) of the columns of a (k, m) array, or None if they are all 0.

    The columns are the slopes' parts of orthonormal vectors, whose other parts belong to absorbed
    effects. So no singular value is above 1, and the tolerance is absolute.
    """
    if directions.size == 0:
        return None

    vectors, singular_values, _ = np.linalg.svd(directions, full_matrices=False)
    is_kept = singular_values > _NEGLIGIBLE_SINGULAR_VALUE
    return vectors[:, is_kept] if is_kept.any() else None
