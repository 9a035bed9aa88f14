"""The levels of absorbed effects: their estimates, and where new rows stand among them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import muted, warn
from hetreg.data.labels import positions_among
from hetreg.data.rows import Rows
from hetreg.errors import listing
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.effects import Effect
from hetreg.formula.regressor import Regressor, factor_of
from hetreg.formula.variable import Variable
from hetreg.linalg.absorb.effects import widest_sets


@dataclass(frozen=True, eq=False)
class _Labelled:
    """One effect's levels, in the order of their codes."""

    effect: Effect
    labels: list[list[Hashable]]
    """For each of its columns, the labels in a factor's order."""
    places: list[Ints]
    """For each of its columns, every level's position among those labels."""

    @property
    def order(self) -> Ints:
        return np.lexsort(self.places[::-1])

    def index(self) -> pd.Index:
        names = [variable.label for variable in self.effect.variables]
        levels = [pd.Index(labels, tupleize_cols=False) for labels in self.labels]
        if len(levels) > 1:
            return pd.MultiIndex(levels, self.places, names=names)
        return levels[0].take(self.places[0]).rename(names[0])

    def find(self, rows: Rows) -> Ints:
        """The level of each new row, and −1 with a warning where the fit has none."""
        found = [_factor(variable, rows) for variable in self.effect.variables]
        places = [
            np.array(positions_among(labels, factor.info.labels))[factor.data]
            for labels, factor in zip(self.labels, found, strict=True)
        ]
        known, asked = (pd.MultiIndex.from_arrays(arrays) for arrays in (self.places, places))
        codes: Ints = known.get_indexer(asked)
        if (lost := codes < 0).any():
            cells = np.unique([factor.data[lost] for factor in found], axis=1).T
            spelt = [
                " with ".join(repr(f.info.labels[at]) for f, at in zip(found, cell, strict=True))
                for cell in cells[:6]
            ]
            warn(
                "unseen-level",
                f"The effect {self.effect.name!r} was not estimated for "
                f"{listing(spelt, total=len(cells))}: the fit had no such rows, or dropped them. "
                f"The prediction is NaN on new {rows.name(lost)}.",
            )
        return codes


@dataclass(frozen=True, eq=False)
class Levels:
    labelled: list[_Labelled]
    values: list[Array]
    """For each effect and level: its part in each column of ``[X | y]``, and then its drift."""

    def on_new_rows(self, rows: Rows) -> tuple[Rows, Array]:
        """The rows whose effects are known, and the effects' part in each column there."""
        codes = np.array([one.find(rows) for one in self.labelled])
        known = (codes >= 0).all(axis=0)
        total = sum(values[at] for values, at in zip(self.values, codes, strict=True))
        assert isinstance(total, np.ndarray)
        if (apart := known & (np.abs(total[:, -1]) > 1e-7)).any():
            warn(
                "unconnected-levels",
                f"The levels on new {rows.name(apart)} are from unconnected sets: no rows of the "
                "fit link them, so the sum of their effects is unknown. The prediction is NaN.",
            )
        return rows.subset(known & ~apart), total[known & ~apart, :-1]


def levels_of(solution: Solution) -> Levels | None:
    if (absorbed := solution.ls.absorbed) is None:
        return None
    effects, rows = absorbed.absorber.effects, solution.all_rows("Absorbing").design.rows
    pairs = zip(solution.effects, effects.factor_codes, strict=True)
    with muted():  # the fit has said what it had to about these labels
        labelled = [_labelled(effect, codes, rows) for effect, codes in pairs]
    values = np.column_stack([absorbed.levels, np.concatenate(effects.redundancy.drift)])
    return Levels(labelled, effects.as_given(values))


def _labelled(effect: Effect, codes: Ints, rows: Rows) -> _Labelled:
    sample = np.empty(codes.max() + 1, dtype=int)
    sample[codes] = np.arange(len(codes))
    found = [(variable, _factor(variable, rows)) for variable in effect.variables]
    labels = [factor.info.levels(variable.label) for variable, factor in found]
    places = [
        np.array(positions_among(ordered, factor.info.labels))[factor.data[sample]]
        for ordered, (_, factor) in zip(labels, found, strict=True)
    ]
    return _Labelled(effect, labels, places)


def _factor(variable: Variable, rows: Rows) -> Regressor:
    return factor_of(evaluation.column(variable, rows))


def fixed_effects(solution: Solution, levels: Levels) -> dict[str, pd.Series]:
    """Each later effect is 0 at its first level in each set, and an earlier one takes the rest."""
    assert solution.ls.absorbed is not None
    effects = solution.ls.absorbed.absorber.effects
    codes, free = effects.factor_codes, sum(effects.sorted_level_counts)
    values = [part[:, :-1] @ solution.ls.to_residual for part in levels.values]
    for at in range(len(codes) - 1, 0, -1):
        earlier, sets = widest_sets(codes[:at], codes[at])
        order = levels.labelled[at].order
        shift = values[at][order[np.unique(sets[order], return_index=True)[1]]][sets]
        moved = np.empty(len(values[earlier]))
        moved[codes[earlier]] = shift[codes[at]]
        values[at], values[earlier] = values[at] - shift, values[earlier] + moved
        free -= sets.max() + 1
    if free > effects.rank or not effects.redundancy.exact:
        warn(
            "overlapping-effects",
            "The effects may overlap in more than their connected sets, as age, period and cohort "
            "do. These values are one solution of many; their sum on each row is unique.",
        )
    return {
        one.effect.name: pd.Series(found, one.index(), name=one.effect.name).iloc[one.order]
        for one, found in zip(levels.labelled, values, strict=True)
    }
