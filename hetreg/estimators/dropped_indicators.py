"""Explain why columns of an ``i()`` were dropped, and what its other coefficients then mean.

A fit holds a dropped column's coefficient at 0, just as it holds a reference's. If that column is
collinear with others of its term, its level has become a reference that the user did not choose,
and every coefficient of the term has moved. An event study can then have the wrong sign.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.indicator_terms import IndicatorTerm, indicator_terms_of
from hetreg.errors import count_of, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.indicators import MAX_LISTED_LEVELS, level_list

# The entries of a dependency come from a solve, and count as equal within this relative distance.
_SAME_ENTRY = 1e-6


class _Cause(Enum):
    ALL_ZEROS = auto()
    ABSORBED = auto()
    """The effects absorb the column by itself, though not the whole term."""
    NO_CONTROL_GROUP = auto()
    """At that level, the column repeats those of other i() terms, as when all units have one."""
    TOO_FEW_REFERENCES = auto()
    TRENDS = auto()
    """There are too few references, and absorbed slopes take up one of those that are needed."""


class _Finding(NamedTuple):
    """Levels of one i() that were dropped for one cause."""

    call: str
    factor: str
    cause: _Cause
    levels: tuple[Hashable, ...]
    references: tuple[Hashable, ...]


def warn_of_dropped_indicators(
    solution: Solution, effect_by_dropped: Mapping[int, str | None]
) -> set[int]:
    """Warn of the dropped columns of each i(), and return those that the warnings explain.

    `effect_by_dropped` has each dropped column of X, with the effect that absorbs it, if any does.
    """
    terms = indicator_terms_of(solution.design_info)
    if not terms:
        return set()
    dependencies = dict(zip(sorted(effect_by_dropped), solution.ls.null_space().T, strict=True))
    all_columns = [j for term in terms for j in term.level_by_column]

    # An i() that is crossed with a factor often loses the same levels in each of its terms.
    columns_by_finding: dict[_Finding, list[int]] = {}
    for term in terms:
        causes = _causes(solution, term, all_columns, effect_by_dropped, dependencies)
        for cause, columns in causes.items():
            levels = tuple(term.level_by_column[j] for j in columns)
            finding = _Finding(term.call, term.factor, cause, levels, tuple(term.references))
            columns_by_finding.setdefault(finding, []).extend(columns)

    for finding, columns in columns_by_finding.items():
        names = listing([solution.all_names[j] for j in columns], MAX_LISTED_LEVELS)
        warn("collinear-terms", f"Dropped as collinear: {names}. {_explain(solution, finding)}")

    of_other_terms = {j: v for j, v in dependencies.items() if j not in all_columns}
    for term in terms:
        _warn_of_hidden_reference(solution, term, of_other_terms)
    return {j for columns in columns_by_finding.values() for j in columns}


def _warn_of_hidden_reference(
    solution: Solution, term: IndicatorTerm, dependencies: Mapping[int, Array]
) -> None:
    """Warn if a later term's column went in place of one of this term's, as a unit's dummy may."""
    own_columns = list(term.level_by_column)
    dropped = [solution.all_names[j] for j, v in dependencies.items() if v[own_columns].any()]
    if dropped:
        warn(
            "collinear-terms",
            f"{term.call} is collinear with later terms, so its coefficients depend on which "
            f"column was dropped, here {listing(dropped)}. Give it one more reference with ref=, "
            "or remove the term that repeats it.",
            [solution.all_names[j] for j in own_columns],
        )


def _causes(
    solution: Solution,
    term: IndicatorTerm,
    all_columns: list[int],
    effect_by_dropped: Mapping[int, str | None],
    dependencies: Mapping[int, Array],
) -> dict[_Cause, list[int]]:
    """The dropped columns of a term by cause, but for those that an ordinary warning suits.

    `all_columns` are those of every i(). `dependencies` has for each dropped column j the v with
    v_j = 1 and Xv = 0, net of any effects.
    """
    r_factor = solution.ls.r_factor
    own_columns = list(term.level_by_column)
    is_wholly_absorbed = all(effect_by_dropped.get(j) is not None for j in own_columns)

    columns_by_cause: dict[_Cause, list[int]] = {}
    redundant = []
    for j in own_columns:
        if j not in effect_by_dropped:
            continue
        if r_factor.raw_column_norms[j] == 0:
            columns_by_cause.setdefault(_Cause.ALL_ZEROS, []).append(j)
        elif is_wholly_absorbed or j in r_factor.references:
            continue
        elif effect_by_dropped[j] is not None:
            columns_by_cause.setdefault(_Cause.ABSORBED, []).append(j)
        elif np.count_nonzero(dependencies[j][own_columns]) > 1:
            redundant.append(j)
        elif np.count_nonzero(dependencies[j][all_columns]) > 1:
            columns_by_cause.setdefault(_Cause.NO_CONTROL_GROUP, []).append(j)

    if redundant:
        has_slopes = any(effect.slopes for effect in solution.effects)
        is_tilted = any(_is_uneven(dependencies[j][own_columns]) for j in redundant)
        cause = _Cause.TRENDS if has_slopes and is_tilted else _Cause.TOO_FEW_REFERENCES
        columns_by_cause[cause] = redundant
    return columns_by_cause


def _is_uneven(dependency: Array) -> bool:
    """Whether it weights the levels unequally. A plain effect takes up only their sum."""
    return not np.allclose(dependency[dependency != 0], 1, rtol=_SAME_ENTRY, atol=0)


def _explain(solution: Solution, finding: _Finding) -> str:
    """The sentences that follow the names of the dropped columns."""
    where = f"{finding.factor} = {level_list(finding.levels)}"
    if finding.cause is _Cause.ALL_ZEROS:
        return (
            f"{finding.call} is 0 on every row with {where}, so there is nothing to estimate "
            "there, and no other coefficient changes. It can stay as it is."
        )
    if finding.cause is _Cause.ABSORBED:
        return (
            f"The effects absorb {finding.call} at {where}, and no other coefficient changes. To "
            "have no such column, add its level to ref=."
        )
    if finding.cause is _Cause.NO_CONTROL_GROUP:
        return (
            "They repeat other columns of i() terms, together with any effects, and those are then "
            "measured against them. Leave a control group without a term, as i(year, treated) "
            "does. Where there is none, add the levels that have no controls to ref=."
        )

    n_lacking = len(finding.levels)
    lacking = count_of(n_lacking, "more reference" if finding.references else "reference")
    beside = "the effects and other terms" if solution.effects else "the other terms"
    need = f"Beside {beside}, {finding.call} needs {lacking}"
    if finding.cause is _Cause.TRENDS:
        trends = listing([effect.name for effect in solution.effects if effect.slopes])
        need += f", because the trends in {trends} make one more of its columns redundant"

    held_at_zero = level_list([*finding.references, *finding.levels])
    if finding.references or n_lacking > 1:
        baseline = f"{finding.factor} = {held_at_zero} together, each held at 0"
    else:
        baseline = where

    choice = "it" if n_lacking == 1 else "them"
    return (
        f"{need}. As it stands, its other coefficients are measured against {baseline}. Choose "
        f"{choice} yourself with ref=, which takes a level or a list. A level counts as one only "
        "if the term would not be 0 on all its rows, as in a year with no treated units."
    )
