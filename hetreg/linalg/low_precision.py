"""How much of a combination of columns single-precision storage could account for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.blocks import norms

LowPrecision = Mapping[str, float]
"""The single- or half-precision inputs that a column was computed from, with their epsilons."""

# A sum made in single precision, or 7 digits in a file, is off by more than one rounding.
_ROUNDINGS = 2


def largest_errors(coarse: Sequence[LowPrecision], raw_sizes: Array) -> Array:
    """The most that each column can be off."""
    steps = [max(inputs.values(), default=0.0) for inputs in coarse]
    return np.asarray(_ROUNDINGS * np.array(steps) * raw_sizes)


def stored_error(
    coarse: Sequence[LowPrecision],
    r: Array,
    raw_sizes: Array,
    columns: Sequence[int],
    weights: Array,
) -> float:
    """By how much rounding of the inputs can move ``r[:, columns] @ weights``.

    Columns that share an input share its errors. In a polynomial those cancel as the columns do,
    so such a set moves only by the input's error, relative to its spread, times their net spread.
    """
    errors, total = largest_errors(coarse, raw_sizes), 0.0
    for members in _sharing([coarse[at] for at in columns]):
        at, own = np.asarray(columns)[members], weights[members]
        relative = errors[at] / norms(r[1:, at])
        net = relative.max() * norms(r[1:, at] @ own)
        total += float(np.fmin(errors[at] @ np.abs(own), net))
    return total


def _sharing(coarse: Sequence[LowPrecision]) -> list[list[int]]:
    """The positions that have coarse inputs, in sets that are linked by a shared one."""
    sets: list[tuple[set[str], list[int]]] = []
    for at, inputs in enumerate(coarse):
        if inputs:
            linked = [one for one in sets if not one[0].isdisjoint(inputs)]
            sets = [one for one in sets if one[0].isdisjoint(inputs)]
            names = set(inputs).union(*(names for names, _ in linked))
            sets.append((names, [at, *(other for _, members in linked for other in members)]))
    return [members for _, members in sets]
