"""Differences between marginal means: which pairs, their rows of L, and their adjustment.

If the means at the levels a and b of a variable are L_a·β and L_b·β, their contrast is
(L_b − L_a)·β. The g means that differ only in the variable's level are a *family*. There is one for
each combination of `by` and `at`, and every family has the same pairs.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from hetreg.covariance.covariance import Covariance
from hetreg.errors import HetregError
from hetreg.inference.coefficients import Estimates
from hetreg.margins.adjustment import holm, tukey
from hetreg.margins.averaging import Margins
from hetreg.margins.grid import Axis, check_table_size, level_position
from hetreg.margins.table import with_names_apart_from
from hetreg.tables.numbers import value_texts

Adjustment: TypeAlias = Literal["holm", "tukey"]
"""How to allow for the number of contrasts in a family."""


class Pair(NamedTuple):
    """The contrast `level` − `base`. Each is a position on the variable's axis."""

    base: int
    level: int


def pairs_to_compare(axis: Axis, against: Hashable, adjust: Adjustment | None) -> list[Pair]:
    """Each later level less each earlier, or else every other level less the level `against`."""
    n_levels = len(axis.labels)
    if n_levels < 2:
        raise HetregError(f"A contrast needs two values of {axis.name!r}. Give at= another.")

    if isinstance(against, str) and against == "all":
        check_table_size(n_levels * (n_levels - 1) // 2)
        return [Pair(base, level) for base, level in combinations(range(n_levels), 2)]

    base = level_position(axis.name, axis.labels, against)
    if adjust == "tukey":
        raise HetregError("adjust='tukey' is for all pairs. Use against='all', or adjust='holm'.")
    return [Pair(base, level) for level in range(n_levels) if level != base]


def contrast_margins(means: Margins, axis: Axis, pairs: Sequence[Pair]) -> Margins:
    """L_b − L_a for each pair in each family, with the pairs varying fastest.

    `axis` is the variable's. It varies fastest in `means`, so each g rows there are a family.
    """
    n_levels = len(axis.labels)
    n_means, n_columns = means.l_and_offset.shape
    n_families = n_means // n_levels
    check_table_size(n_families * len(pairs))

    by_family = means.l_and_offset.reshape(n_families, n_levels, n_columns)
    l_b = by_family[:, [pair.level for pair in pairs]]
    l_a = by_family[:, [pair.base for pair in pairs]]
    differences = (l_b - l_a).reshape(-1, n_columns)

    family_labels = {
        name: [value for value in values[::n_levels] for _ in pairs]
        for name, values in means.labels.items()
        if name != axis.name
    }
    labels = with_names_apart_from(family_labels, ["contrast"])

    level_texts = value_texts(axis.labels)
    pair_texts: list[Hashable] = [
        f"{level_texts[pair.level]} - {level_texts[pair.base]}" for pair in pairs
    ]
    labels["contrast"] = pair_texts * n_families

    return Margins(labels, differences, means.notes)


def check_tukey_applies(covariance: Covariance) -> None:
    replicates = covariance.replicates
    if replicates is not None and replicates.uses_quantiles:
        raise HetregError(
            "Tukey's adjustment needs t statistics, and would ignore the bootstrap's "
            f"{replicates.inference} intervals. Use adjust='holm', or inference='t'."
        )


def adjust_within_families(
    contrasts: Estimates, pairs: Sequence[Pair], adjust: Adjustment, alpha: float
) -> Estimates:
    """The contrasts with Holm's p-values, or with Tukey's p-values and intervals."""
    p_by_family = contrasts.p_value.reshape(-1, len(pairs))
    if adjust == "holm":
        adjusted = [holm(p_values) for p_values in p_by_family]
        return contrasts._replace(p_value=np.concatenate(adjusted))

    # Tukey's g counts only the means that are in some contrast with a test.
    levels_of_pairs = np.array(pairs)  # (n_pairs, 2)
    n_means = [len(np.unique(levels_of_pairs[has_test])) for has_test in ~np.isnan(p_by_family)]
    return tukey(contrasts, np.repeat(n_means, len(pairs)), alpha)


def adjustment_notes(adjust: Adjustment | None, n_levels: int, n_pairs: int) -> list[str]:
    if adjust == "holm":
        return [f"Holm's adjustment of the p-values alone, for {n_pairs} contrasts"]
    if adjust == "tukey":
        return [f"Tukey's adjustment of the p-values and intervals, for {n_levels} means"]
    if n_pairs > 1:
        return ["No adjustment for the number of contrasts"]
    return []
