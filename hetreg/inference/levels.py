"""The levels of absorbed effects: their labels, and where new rows stand among them.

An *effect* is a factor after the bar of a formula, such as ``firm``, or a combination of factors,
such as ``firm^year``. The solver knows its levels only by their *codes*, 0, 1, 2 and so on.

Absorbing regresses each column of [X | y] on the effects' dummies. Those coefficients are kept, so
the effects' part of any row's prediction is a sum over that row's levels. With several effects the
coefficients are not unique. Their sum is unique on the rows of the fit, but on a new combination of
levels it is so only if rows of the fit connect those levels.

An effect such as ``firm[year]`` also has s slopes in each level. Its coefficients are then on 1 and
on each variable less the level's *origin*, a value that it has there, so that no digits are lost.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import muted, warn
from hetreg.data.labels import positions_among
from hetreg.data.rows import Rows
from hetreg.errors import listing
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.effects import Effect
from hetreg.formula.regressor import Regressor, factor_of
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import example_rows

# The drift of connected levels sums to 0 but for rounding. That of unconnected levels sums to a
# random number of order 1, which is almost never this small.
_DRIFT_TOLERANCE = 1e-7

_MAX_LISTED_LEVELS = 6


@dataclass(frozen=True, eq=False)
class LevelLabels:
    """The labels of one effect's levels. Each list has an item for each factor of the effect."""

    effect: Effect
    factor_labels: list[list[Hashable]]
    """The factor's own labels, in its order of levels."""
    label_positions: list[Ints]
    """By the code of each level of the effect, the position of its label in `factor_labels`."""

    @property
    def sorted_codes(self) -> Ints:
        """The codes in the order of their labels: by the first factor, then by the second."""
        return np.lexsort(self.label_positions[::-1])

    def index(self) -> pd.Index:
        """The label of each code. A combination of factors has a MultiIndex."""
        names = [variable.label for variable in self.effect.variables]
        levels = [pd.Index(labels, tupleize_cols=False) for labels in self.factor_labels]
        if len(levels) > 1:
            return pd.MultiIndex(levels, self.label_positions, names=names)
        return levels[0].take(self.label_positions[0]).rename(names[0])

    def codes_of(self, new_rows: Rows) -> Ints:
        """The code of each new row's level. It is −1, with a warning, if the fit lacks it."""
        factors = [_as_factor(variable, new_rows) for variable in self.effect.variables]
        new_positions = [
            _positions_of_labels(factor, labels)[factor.data]
            for factor, labels in zip(factors, self.factor_labels, strict=True)
        ]

        fitted_levels = pd.MultiIndex.from_arrays(self.label_positions)
        codes: Ints = fitted_levels.get_indexer(pd.MultiIndex.from_arrays(new_positions))

        is_unseen = codes < 0
        if is_unseen.any():
            warn(
                "unseen-level",
                f"The effect {self.effect.name!r} was not estimated for "
                f"{_list_levels(factors, is_unseen)}: the fit had no such rows, or dropped them. "
                f"The prediction is NaN on new {new_rows.describe(is_unseen)}.",
            )
        return codes


class EffectsOnRows(NamedTuple):
    rows: Rows
    """The new rows on which the sum of the effects can be estimated."""
    fitted_columns: Array
    """(n_rows, n_columns + 1): what the effects alone predict there for each column of [X | y]."""


@dataclass(frozen=True, eq=False)
class AbsorbedLevels:
    """All the absorbed effects of a fit. Each list has an item for each, in the formula's order."""

    labels: list[LevelLabels]
    coefficients: list[Array]
    """(s + 1, n_levels, n_columns + 1): those of each column of [X | y], on 1 and any slopes."""
    origins: list[Array]
    """(s, n_levels)."""
    drift: list[Array]
    """(s + 1, n_levels, 1): random values whose sum is 0 on every row of the fit.

    They could be added to the coefficients without changing the fit. So the sum of the effects on a
    new combination of levels can be estimated only if the drift sums to 0 there too.
    """

    def on_new_rows(self, new_rows: Rows) -> EffectsOnRows:
        """Sum the effects on each new row, and leave out with a warning those where that fails."""
        codes = np.array([labels.codes_of(new_rows) for labels in self.labels])
        is_seen = np.asarray((codes >= 0).all(axis=0))
        seen_rows = new_rows.subset(is_seen)
        if seen_rows.n == 0:
            return EffectsOnRows(seen_rows, np.zeros((0, self.coefficients[0].shape[2])))

        codes = codes[:, is_seen]
        distances = [
            np.reshape(labels.effect.slope_values(seen_rows), (-1, seen_rows.n)) - origins[:, at]
            for labels, origins, at in zip(self.labels, self.origins, codes, strict=True)
        ]

        is_estimable = np.abs(_sum_by_row(self.drift, codes, distances)[:, 0]) <= _DRIFT_TOLERANCE
        if not is_estimable.all():
            self._warn_of_unknown_sum(seen_rows.describe(~is_estimable))

        fitted_columns = _sum_by_row(self.coefficients, codes, distances)
        return EffectsOnRows(seen_rows.subset(is_estimable), fitted_columns[is_estimable])

    def _warn_of_unknown_sum(self, rows: str) -> None:
        cause = "are from unconnected sets: no rows of the fit link them"
        if any(labels.effect.slopes for labels in self.labels):
            cause = "need a slope, or a link between levels, that the fit's rows do not show"
        warn(
            "unconnected-levels",
            f"The levels on new {rows} {cause}, so the sum of their effects is unknown. The "
            "prediction is NaN.",
        )


def absorbed_levels(solution: Solution) -> AbsorbedLevels | None:
    """The labelled levels of the fit's absorbed effects, or None if it has none."""
    absorbed = solution.ls.absorbed
    if absorbed is None:
        return None

    effects = absorbed.absorber.effects
    rows = solution.all_rows(needed_by="Absorbing").design.rows
    with muted():  # the fit has already warned of anything odd in these labels
        labels = [
            _level_labels(effect, codes, rows)
            for effect, codes in zip(solution.effects, effects.factor_codes, strict=True)
        ]

    # The solver has its own order of the effects, and the null vector was found without weights.
    coefficients = absorbed.absorber.columns.coefficients_by_factor(absorbed.level_values)
    null_vector = np.concatenate(effects.redundancy.null_vector)[:, None]
    drift = effects.columns().coefficients_by_factor(null_vector)

    origins = [basis.origins for basis in effects.slope_bases]
    return AbsorbedLevels(
        labels, effects.in_given_order(coefficients), origins, effects.in_given_order(drift)
    )


def _level_labels(effect: Effect, codes: Ints, rows: Rows) -> LevelLabels:
    """Read each level's labels from one of its rows. `codes` has the level of each row."""
    row_of_level = example_rows(codes)

    factor_labels = []
    label_positions = []
    for variable in effect.variables:
        factor = _as_factor(variable, rows)
        labels = factor.info.levels(variable.label)
        factor_labels.append(labels)
        label_positions.append(_positions_of_labels(factor, labels)[factor.data[row_of_level]])
    return LevelLabels(effect, factor_labels, label_positions)


def _as_factor(variable: Variable, rows: Rows) -> Regressor:
    return factor_of(evaluation.column(variable, rows))


def _positions_of_labels(factor: Regressor, labels: list[Hashable]) -> Ints:
    """For each of the factor's own codes, the position of its label among `labels`."""
    return np.array(positions_among(labels, factor.info.labels))


def _sum_by_row(coefficients: Sequence[Array], codes: Ints, distances: Sequence[Array]) -> Array:
    """(n, p): for each row, the sum over the effects of its level's intercept and slopes.

    Each effect has (s + 1, n_levels, p) coefficients, (n,) codes, and the (s, n) distances of the
    slopes' variables from their origins.
    """
    total = np.zeros((codes.shape[1], coefficients[0].shape[2]))
    for (intercepts, *slopes), levels, from_origins in zip(
        coefficients, codes, distances, strict=True
    ):
        total += intercepts[levels]
        for slope, distance in zip(slopes, from_origins, strict=True):
            total += slope[levels] * distance[:, None]
    return total


def _list_levels(factors: Sequence[Regressor], chosen_rows: Mask) -> str:
    """The distinct levels on the chosen rows, as in "'a' with 2001, 'b' with 2003"."""
    combinations = np.unique([factor.data[chosen_rows] for factor in factors], axis=1).T

    names = []
    for combination in combinations[:_MAX_LISTED_LEVELS]:
        labels = [
            repr(factor.info.labels[code])
            for factor, code in zip(factors, combination, strict=True)
        ]
        names.append(" with ".join(labels))
    return listing(names, _MAX_LISTED_LEVELS, total=len(combinations))
