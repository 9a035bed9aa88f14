"""The argument `against`, checked, as the contrasts that it asks for."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from itertools import combinations, pairwise
from typing import TypeAlias, cast

import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import mention, warn
from hetreg.checks import check_between, short_repr
from hetreg.data.labels import positions_among
from hetreg.data.time_labels import ORDER_ADVICE, order_is_contradicted, order_is_doubtful
from hetreg.errors import HetregError, count_of, listing
from hetreg.margins.contrasts import Contrast, Family, Scheme
from hetreg.margins.grid import MAX_LISTED, Axis, check_table_size, level_position
from hetreg.tables.numbers import value_text

ContrastWeights: TypeAlias = Sequence[float] | Array | Mapping[Hashable, float] | pd.Series
"""The weights of one contrast: by position, or in a dict or a Series by level."""

# A weight is squared in a variance, which must still fit in a float.
_MAX_WEIGHT = 1e100

_OWN_EXAMPLE = "against={'name': weights}, where the weights are a list, or a dict by level"


def family_of(axis: Axis, against: object) -> Family:
    """The contrasts among the levels of the variable, whose axis this is."""
    if isinstance(against, Mapping):
        return _own_family(axis, against)

    n_levels = len(axis.labels)
    if n_levels < 2:
        raise HetregError(f"A contrast needs two values of {axis.name!r}. Give at= another.")

    if isinstance(against, str) and against == "all":
        check_table_size(n_levels * (n_levels - 1) // 2)
        return Family.of_pairs(Scheme.ALL_PAIRS, axis, list(combinations(range(n_levels), 2)))

    if not _is_level(axis, against):
        if isinstance(against, str) and against == "previous":
            if not axis.is_given and order_is_doubtful(axis.labels):
                warn("alphabetical-order", _doubt_of_order(axis, "against='previous' takes"))
            return Family.of_pairs(Scheme.AGAINST_PREVIOUS, axis, list(pairwise(range(n_levels))))

        if pd.api.types.is_list_like(against):
            raise HetregError(
                f"against must be 'all', 'previous', one level or a dict; got "
                f"{short_repr(against)}. For a contrast of your own, write {_OWN_EXAMPLE}."
            )

    others = "against may also be 'all', 'previous', or a dict of your own contrasts."
    control = level_position(axis.name, axis.labels, against, advice=others)
    pairs = [(control, level) for level in range(n_levels) if level != control]
    return Family.of_pairs(Scheme.AGAINST_CONTROL, axis, pairs)


def check_effects_cancel(family: Family) -> None:
    """After absorbed effects, refuse a contrast that they would not cancel from."""
    for contrast in family.contrasts:
        if contrast.total_weight != 0:
            raise HetregError(
                f"The weights of the contrast {contrast.name!r} sum to "
                f"{value_text(contrast.total_weight)}, so it needs the variance of the absorbed "
                "effects, which is not estimated. Make them sum to 0, or enter the effects as "
                "factor()."
            )


def _is_level(axis: Axis, value: object) -> bool:
    if not pd.api.types.is_hashable(value):
        return False
    return positions_among(axis.labels, [value])[0] >= 0


def _own_family(axis: Axis, weights_by_name: Mapping[object, object]) -> Family:
    if not weights_by_name:
        raise HetregError(f"against is an empty dict, with no contrast. Write {_OWN_EXAMPLE}.")

    contrasts = [
        _own_contrast(axis, str(name), weights) for name, weights in weights_by_name.items()
    ]
    if len({contrast.name for contrast in contrasts}) < len(contrasts):
        raise HetregError("Two contrasts in against have the same name as text. Rename one.")
    return Family(Scheme.OWN_WEIGHTS, axis, contrasts)


def _own_contrast(axis: Axis, name: str, given: object) -> Contrast:
    if isinstance(given, Mapping | pd.Series):
        by_position = _weights_by_level(axis, name, given.items())
    elif pd.api.types.is_list_like(given) and not isinstance(given, Set | pd.DataFrame):
        by_position = _weights_by_position(axis, name, list(cast(Iterable[object], given)))
    else:
        raise HetregError(
            f"The contrast {name!r} must have a weight for each level; got {short_repr(given)}. "
            f"Give each contrast a name, as in {_OWN_EXAMPLE}."
        )

    role = f"Each weight of the contrast {name!r}"
    weights = {position: check_between(weight, role) for position, weight in by_position.items()}
    for weight in weights.values():
        check_between(weight, role, -_MAX_WEIGHT, _MAX_WEIGHT)

    levels = tuple(position for position in sorted(weights) if weights[position] != 0)
    if not levels:
        raise HetregError(f"The contrast {name!r} has no weight but 0. Give some level a weight.")
    return Contrast(name, levels, tuple(weights[position] for position in levels))


def _weights_by_level(
    axis: Axis, name: str, levels_and_weights: Iterable[tuple[object, object]]
) -> dict[int, object]:
    advice = f"Name those in the contrast {name!r}, or give its weights by position in a list."

    by_position = {}
    for level, weight in levels_and_weights:
        position = level_position(axis.name, axis.labels, level, advice=advice)
        if position in by_position:
            raise HetregError(
                f"The contrast {name!r} has two weights for the level {axis.labels[position]!r}. "
                "Give it one."
            )
        by_position[position] = weight
    return by_position


def _weights_by_position(axis: Axis, name: str, weights: Sequence[object]) -> dict[int, object]:
    if len(weights) != len(axis.labels):
        raise HetregError(
            f"The contrast {name!r} has {count_of(len(weights), 'weight')}, and {axis.name!r} has "
            f"{count_of(len(axis.labels), 'level')}: {_levels_text(axis)}. Give one for each, in "
            "that order, or a dict by level."
        )

    if not axis.is_given and order_is_doubtful(axis.labels):
        doubt = _doubt_of_order(axis, "Weights in a list take")
        if order_is_contradicted(axis.labels):
            warn("alphabetical-order", doubt)
        else:  # labels with no order of their own suit many contrasts
            mention("alphabetical-order", doubt)
    return dict(enumerate(weights))


def _doubt_of_order(axis: Axis, subject: str) -> str:
    return (
        f"{subject} the levels of {axis.name!r} in alphabetical order, which may not be their own: "
        f"{_levels_text(axis)}. Give the order in at={{{axis.name!r}: [...]}}, or {ORDER_ADVICE}."
    )


def _levels_text(axis: Axis) -> str:
    return listing([repr(level) for level in axis.labels], MAX_LISTED)
