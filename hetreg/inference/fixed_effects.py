"""The estimates of absorbed effects, level by level.

The effects are the coefficients of y − Xβ on their dummies. With several effects those are not
unique. Call two levels *connected* if a chain of rows links them, as workers who move link firms.
Within a connected set, a constant can be taken from one effect and given to another without
changing any fitted value. So a rule picks one solution: each effect after the first is 0 at its
first level in each connected set.

``firm[year]`` gives two estimates for each firm: its slope under "firm[year]", and under "firm" its
intercept, which is its line's value at year 0.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.errors import count_of
from hetreg.estimators.solution import Solution
from hetreg.inference.levels import AbsorbedLevels
from hetreg.linalg.absorb.columns import nonzero_columns
from hetreg.linalg.absorb.effects import finest_components


def identified_levels(solution: Solution, levels: AbsorbedLevels) -> AbsorbedLevels:
    """The same effects, with each after the first at 0 in the first level of each connected set."""
    absorbed = solution.ls.absorbed
    assert absorbed is not None
    effects = absorbed.absorber.effects
    codes = effects.factor_codes

    # Each has an intercept in its first row, at the origin of any slopes.
    values = [estimates.values.copy() for estimates in levels.effects]
    n_free_values = int(nonzero_columns(absorbed.absorber.columns.blocks).sum())

    # From the last effect back, since a shift changes an earlier effect.
    for later in range(len(codes) - 1, 0, -1):
        estimates = levels.effects[later]
        intercepts = _intercepts_at_zero(values[later], estimates.origins)

        # Of the earlier effects, take the one that leaves this one in the most connected sets.
        earlier, set_of_level = finest_components(codes[:later], codes[later])
        shift = _first_in_set(intercepts, set_of_level, estimates.labels.sorted_codes)

        # Each level of the earlier effect lies in one set, so any of its rows gives its shift.
        earlier_shift = np.empty(values[earlier].shape[1])
        earlier_shift[codes[earlier]] = shift[codes[later]]

        values[later][0] -= shift
        values[earlier][0] += earlier_shift
        n_sets = set_of_level.max() + 1
        n_free_values -= n_sets

    shifted = [replace(old, values=new) for old, new in zip(levels.effects, values, strict=True)]
    is_identified = bool(n_free_values <= effects.rank and effects.redundancy.is_exact)
    return replace(levels, effects=shifted, is_identified=is_identified)


def fixed_effects(levels: AbsorbedLevels | None) -> dict[str, pd.Series]:
    """By name, each effect of `identified_levels`, with its levels in their order."""
    if levels is None:
        return {}

    if not levels.is_identified:
        has_slopes = any(estimates.labels.effect.slopes for estimates in levels.effects)
        example = "trends and periods" if has_slopes else "age, period and cohort"
        warn(
            "overlapping-effects",
            f"The effects may overlap in more than their connected sets, as {example} do. These "
            "values are one solution of many; their sum on each row is unique.",
        )

    series_by_name = {}
    for estimates in levels.effects:
        labels = estimates.labels
        effect = labels.effect
        by_name = {effect.factor_name: _intercepts_at_zero(estimates.values, estimates.origins)}

        slopes = zip(effect.slopes, estimates.values[1:], estimates.has_slope, strict=True)
        for variable, slope, has_one in slopes:
            name = f"{effect.factor_name}[{variable.label}]"
            by_name[name] = np.where(has_one, slope, np.nan)
            if not has_one.all():
                _warn_of_missing_slopes(name, variable.label, int((~has_one).sum()))

        for name, by_code in by_name.items():
            series = pd.Series(by_code, labels.index(), name=name)
            series_by_name[name] = series.iloc[labels.sorted_codes]
    return series_by_name


def _intercepts_at_zero(values: Array, origins: Array) -> Array:
    """(L,): each level's line where its slopes' variables are 0. See `EffectEstimates`."""
    return np.asarray(values[0] - (values[1:] * origins).sum(axis=0))


def _warn_of_missing_slopes(name: str, variable: str, n_levels: int) -> None:
    warn(
        "missing-slopes",
        f"{name} is NaN for {count_of(n_levels, 'level')}, in which {variable} is constant or "
        "follows from the level's other slopes. Their other estimates take that slope as 0.",
    )


def _first_in_set(values: Array, set_of_level: Ints, sorted_codes: Ints) -> Array:
    """For each level, the value at the first level of its connected set.

    All three arrays have the shape (n_levels,). `sorted_codes` lists the levels from first to last.
    """
    _, first_positions = np.unique(set_of_level[sorted_codes], return_index=True)
    first_level_of_set = sorted_codes[first_positions]
    return np.asarray(values[first_level_of_set][set_of_level])
