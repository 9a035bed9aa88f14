"""Contrasts of marginal means, and their rows of L.

If the means at the g levels of a variable are L_1·β, …, L_g·β, the contrast with the weights c is
(Σ c_a·L_a)·β. A difference has the weights −1 and 1. The g means that differ only in the variable's
level make a *family*. There is one for each combination of `by` and `at`, and every family has the
same contrasts.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.margins.averaging import Margins
from hetreg.margins.grid import Axis, check_table_size
from hetreg.margins.table import with_names_apart_from
from hetreg.tables.names import Name, Operand, Phrase
from hetreg.tables.numbers import level_names, value_text

# A sum under this share of the size of its terms is only their rounding, as in 0.1 + 0.2 − 0.3.
_CANCELLATION_TOLERANCE = 1e-12


class Contrast(NamedTuple):
    """Σ weight·mean over some levels. Those of weight 0 are left out, so their means may be NaN."""

    name: str
    levels: tuple[int, ...]
    """Positions on the variable's axis."""
    weights: tuple[float, ...]

    @property
    def total_weight(self) -> float:
        """Σ weight, which is exactly 0 if it is so but for rounding."""
        total = math.fsum(self.weights)
        if abs(total) <= _CANCELLATION_TOLERANCE * max(map(abs, self.weights)):
            return 0.0
        return total


class Scheme(Enum):
    """How the contrasts of a family were chosen."""

    ALL_PAIRS = auto()
    AGAINST_CONTROL = auto()
    AGAINST_PREVIOUS = auto()
    OWN_WEIGHTS = auto()


class Family(NamedTuple):
    """The contrasts that are taken among each set of g means."""

    scheme: Scheme
    axis: Axis
    """The variable's."""
    contrasts: list[Contrast]

    @classmethod
    def of_pairs(cls, scheme: Scheme, axis: Axis, pairs: Sequence[tuple[int, int]]) -> Family:
        """The difference b − a for each pair of positions (a, b)."""
        names = [Operand.of(name) for name in _level_names(axis)]
        contrasts = [
            Contrast(Phrase.of(names[b], " - ", names[a]), (a, b), (-1.0, 1.0)) for a, b in pairs
        ]
        return cls(scheme, axis, contrasts)

    @property
    def sums_to_zero(self) -> bool:
        """Whether the weights of every contrast do."""
        return all(contrast.total_weight == 0 for contrast in self.contrasts)


def _level_names(axis: Axis) -> list[Name]:
    return level_names(axis.labels, axis.name, are_levels=axis.has_levels)


def contrast_margins(means: Margins, family: Family) -> Margins:
    """Σ c_a·L_a for each contrast in each family, with the contrasts varying fastest.

    The variable varies fastest in `means`, so each g rows there are a family.
    """
    n_levels = len(family.axis.labels)
    n_means, n_columns = means.l_and_offset.shape
    n_families = n_means // n_levels
    check_table_size(n_families * len(family.contrasts))

    by_family = means.l_and_offset.reshape(n_families, n_levels, n_columns)
    by_contrast = [_weighted_sum(by_family, contrast) for contrast in family.contrasts]
    l_and_offset = np.stack(by_contrast, axis=1).reshape(-1, n_columns)

    family_labels = {
        name: [value for value in values[::n_levels] for _ in family.contrasts]
        for name, values in means.labels.items()
        if name != family.axis.name
    }
    labels = with_names_apart_from(family_labels, ["contrast"])
    labels["contrast"] = [contrast.name for _ in range(n_families) for contrast in family.contrasts]

    return Margins(labels, l_and_offset, means.notes)


def _weighted_sum(by_family: Array, contrast: Contrast) -> Array:
    """(n_families, p + 1): one contrast of the means in an (n_families, g, p + 1) array."""
    terms = by_family[:, list(contrast.levels)] * np.array(contrast.weights)[:, None]
    sums: Array = terms.sum(axis=1)

    # What cancels must be exactly 0, or the curvature of a straight line would get the t statistic
    # of its slope. Two terms that cancel do so exactly.
    if len(contrast.levels) > 2:
        sums[np.abs(sums) <= _CANCELLATION_TOLERANCE * np.abs(terms).max(axis=1)] = 0
    return sums


def labelled_as_ratios(
    labels: dict[str, list[Hashable]], family: Family
) -> dict[str, list[Hashable]]:
    """The labels of `contrast_margins`, with "b / a" for "b - a". The user's own names stay."""
    if family.scheme is Scheme.OWN_WEIGHTS:
        return labels

    names = [Operand.of(name) for name in _level_names(family.axis)]
    pairs = [contrast.levels for contrast in family.contrasts]
    ratios: list[Hashable] = [Phrase.of(names[b], " / ", names[a]) for a, b in pairs]

    n_families = len(labels["contrast"]) // len(ratios)
    return labels | {"contrast": ratios * n_families}


def weight_notes(family: Family) -> list[str]:
    """For the user's own contrasts, a line each that gives its weights by level."""
    if family.scheme is not Scheme.OWN_WEIGHTS:
        return []

    names = _level_names(family.axis)
    notes: list[str] = []
    for contrast in family.contrasts:
        weights = [
            Phrase.of(f"{value_text(weight)} on ", names[level])
            for level, weight in zip(contrast.levels, contrast.weights, strict=True)
        ]
        parts = ["Weights of ", Name(contrast.name), ", by ", Name(family.axis.name), ": "]
        parts.append(Phrase.joining(", ", weights))
        if contrast.total_weight != 0:
            parts.append(f". They sum to {value_text(contrast.total_weight)}, not 0")
        notes.append(Phrase.of(*parts))
    return notes
