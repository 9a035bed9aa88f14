"""The levels of absorbed effects: their labels, and where new rows stand among them.

An *effect* is a factor after the bar of a formula, such as ``firm``, or a combination of factors,
such as ``firm^year``. The solver knows its levels only by their *codes*, 0, 1, 2 and so on.

The effects are the coefficients of y − Xβ on their dummies, so their part of any row's prediction
is a sum over that row's levels. With several effects the coefficients are not unique. Their sum is
unique on the rows of the fit, but on a new combination of levels it is so only if rows of the fit
connect those levels.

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


@dataclass(frozen=True, eq=False)
class EffectEstimates:
    """One absorbed effect, with L levels and s slopes."""

    labels: LevelLabels
    values: Array
    """(s + 1, L): its coefficients on 1, and on each slope's variable less the origin."""
    origins: Array
    """(s, L)."""
    has_slope: Mask
    """(s, L): whether the level's rows show that slope. If not, it is 0."""
    drift: Array
    """(s + 1, L): random values, whose sum over the effects is 0 on every row of the fit.

    They could be added to `values` without changing the fit. So the sum of the effects on a new
    combination of levels can be estimated only if the drift sums to 0 there too.
    """
    collinear_parts: Array
    """(s + 1, L, d): as `values`, for each of d combinations of X that the effects fit exactly.

    Those are XN, for N the null space that the fit's collinear columns leave.
    """


class EffectsOnRows(NamedTuple):
    """The absorbed effects on the m new rows where their sum can be estimated."""

    rows: Rows
    values: Array
    """(m,)."""
    collinear_parts: Array
    """(m, d)."""
    magnitudes: Array
    """That of `AbsorbedLevels`."""


@dataclass(frozen=True, eq=False)
class AbsorbedLevels:
    """All the absorbed effects of a fit, in the formula's order."""

    effects: Sequence[EffectEstimates]
    magnitudes: Array
    """(p,): the usual size of what they take out of each column of X. It bounds the rounding."""
    is_identified: bool = False
    """Whether no other values fit alike and obey the rule of `fixed_effects.py`."""

    def on_new_rows(self, new_rows: Rows) -> EffectsOnRows:
        """Sum the effects on each new row, and leave out with a warning those where that fails."""
        codes = np.array([effect.labels.codes_of(new_rows) for effect in self.effects])
        is_seen = np.asarray((codes >= 0).all(axis=0))
        rows = new_rows.subset(is_seen)

        values, drift = np.zeros((2, rows.n))
        collinear_parts = np.zeros((rows.n, self.effects[0].collinear_parts.shape[2]))
        if rows.n == 0:
            return EffectsOnRows(rows, values, collinear_parts, self.magnitudes)

        for effect, at in zip(self.effects, codes[:, is_seen], strict=True):
            slope_values = np.reshape(effect.labels.effect.slope_values(rows), (-1, rows.n))
            multipliers = np.vstack([np.ones(rows.n), slope_values - effect.origins[:, at]])

            values += (multipliers * effect.values[:, at]).sum(axis=0)
            drift += (multipliers * effect.drift[:, at]).sum(axis=0)
            collinear_parts += (multipliers[..., None] * effect.collinear_parts[:, at]).sum(axis=0)

        is_known = np.abs(drift) <= _DRIFT_TOLERANCE
        if not is_known.all():
            self._warn_of_unknown_sum(rows.describe(~is_known))
        return EffectsOnRows(
            rows.subset(is_known), values[is_known], collinear_parts[is_known], self.magnitudes
        )

    def _warn_of_unknown_sum(self, rows: str) -> None:
        cause = "are from unconnected sets: no rows of the fit link them"
        if any(estimates.labels.effect.slopes for estimates in self.effects):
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

    # Regression is linear, so the coefficients of y − Xβ and of XN follow from those of [X | y].
    ls = solution.ls
    estimates = [
        EffectEstimates(
            labels=its_labels,
            values=of_columns @ ls.to_residual,
            origins=slopes.origins,
            has_slope=slopes.is_estimable,
            drift=its_drift[..., 0],
            collinear_parts=of_columns[..., :-1] @ ls.dependencies,
        )
        for its_labels, of_columns, slopes, its_drift in zip(
            labels,
            effects.in_given_order(coefficients),
            effects.slope_bases,
            effects.in_given_order(drift),
            strict=True,
        )
    ]
    return AbsorbedLevels(estimates, magnitudes=np.abs(absorbed.level_values[:, :-1]).mean(axis=0))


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
