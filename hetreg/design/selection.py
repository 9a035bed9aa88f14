"""The steps that decide which rows a fit uses, and the count of those that it leaves out.

`ModelSpec.select` takes the steps in this order. It leaves out

1. rows outside the subset, and rows with a missing value in anything that the fit names;
2. rows of weight zero;
3. singletons: rows that are alone in a level of an absorbed effect, which would fit them exactly,
   and any others that a level's slopes fit exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.weighting import WeightKind
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.effects import Effect
from hetreg.formula.regressor import Regressor
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.absorb.singletons import rows_fitted_exactly

# Past this, a float cannot hold every whole number, so a count or a sum of counts is not exact.
_MAX_TOTAL_COUNT = 2**53

# A count that was worked out, as share × total is, may miss its whole number by some roundings.
_COUNT_ROUNDING = 1e-14


class _Meaning(NamedTuple):
    """For messages about one kind of weight."""

    definition: str
    cause_of_infinity: str


_MEANINGS = {
    WeightKind.PRECISION: _Meaning(
        "Weights are precisions, proportional to 1 / variance", "a variance of 0"
    ),
    WeightKind.FREQUENCY: _Meaning("Frequency weights are counts of rows", "a division by 0"),
    WeightKind.SAMPLING: _Meaning(
        "Sampling weights are 1 over the chance of being sampled", "a chance of 0"
    ),
}


@dataclass(frozen=True)
class RowCounts:
    """What became of a table's rows. Each row is counted once, and counts of partitions add up."""

    kept: int = 0
    missing: int = 0
    """Rows dropped for a missing value."""
    zero_weight: int = 0
    incomplete: frozenset[str] = frozenset()
    """The names of the inputs that had missing values."""
    singletons: int = 0
    """Rows dropped because a level of an absorbed effect would fit them exactly."""
    excluded: int = 0
    """Rows outside the subset, which do not count as dropped."""
    repeats: int = 0
    """Under frequency weights, the copies of the kept rows beyond the first of each."""

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            kept=self.kept + other.kept,
            missing=self.missing + other.missing,
            zero_weight=self.zero_weight + other.zero_weight,
            incomplete=self.incomplete | other.incomplete,
            singletons=self.singletons + other.singletons,
            excluded=self.excluded + other.excluded,
            repeats=self.repeats + other.repeats,
        )

    @property
    def nobs(self) -> int:
        """The observations that the kept rows hold."""
        return self.kept + self.repeats

    @property
    def dropped(self) -> int:
        return self.missing + self.zero_weight + self.singletons

    def require_rows(self) -> None:
        """Raise an error that says why, if no row was kept."""
        if self.kept:
            return

        causes = []
        if self.missing:
            inputs = listing(sorted(self.incomplete))
            causes.append(f"{self.missing:,} have missing values in {inputs}")
        if self.zero_weight:
            causes.append("the weights are all zero")
        if self.excluded:
            causes.append(f"{self.excluded:,} are outside the subset")
        if not causes:
            causes.append("data is empty")
        raise HetregError(f"No rows are left to fit: {' and '.join(causes)}.")


@dataclass(frozen=True, eq=False)
class Selection:
    """The rows that a fit uses, with the values that had to be worked out to choose them."""

    rows: Rows
    row_counts: RowCounts
    weights: Array | None = None
    """One positive number for each of `rows`."""
    weight_state: LearnedState = field(default_factory=dict)
    """What the weights' expression learned from the data, such as the mean in w / mean(w)."""
    effects: Effects | None = None


# Step 1: the subset and missing values


def select_complete_rows(
    table: Dataset, variables: Sequence[Variable], subset: Variable | None, drop_missing: bool
) -> Selection:
    """The rows in the subset on which no input of the variables is missing.

    Unless `drop_missing` is true, a missing value inside the subset is an error.
    """
    missing_by_input = evaluation.missing_rows_by_input(variables, table)

    if subset is None:
        n_excluded = 0
        rows = evaluation.rows_without(missing_by_input.values(), table)
    else:
        is_outside, missing_for_subset = _evaluate_subset(subset, table)
        n_excluded = int(is_outside.sum())
        missing_by_input = _within_subset(missing_for_subset | missing_by_input, is_outside)
        rows = evaluation.rows_without([is_outside, *missing_by_input.values()], table)

    if missing_by_input and not drop_missing:
        name, is_missing = next(iter(missing_by_input.items()))
        raise HetregError(
            f"{name} is missing on {Rows(table).describe(is_missing)}. Fill it in, or pass "
            "missing='drop'."
        )

    row_counts = RowCounts(
        kept=rows.n,
        missing=table.n - n_excluded - rows.n,
        incomplete=frozenset(missing_by_input),
        excluded=n_excluded,
    )
    return Selection(rows, row_counts)


class _SubsetMasks(NamedTuple):
    """Masks over all the rows of the table."""

    is_outside: Mask
    """Where the subset is false."""
    missing_by_input: dict[str, Mask]
    """Where it is neither true nor false, by the name of what is missing there."""


def _evaluate_subset(subset: Variable, table: Dataset) -> _SubsetMasks:
    """The subset in three-valued logic. A row may have an answer though it lacks an input."""
    evaluation.require_matched(subset.inputs.values(), Rows(table))
    missing_by_input = evaluation.missing_rows_by_input([subset], table)

    # The user's code sees all the rows at once, and a method such as notna() has its own answer
    # for a missing value. Otherwise the complete rows go first, so that a summary such as median(x)
    # is of those.
    first_rows = Rows(table)
    if not subset.runs_user_code:
        first_rows = evaluation.rows_without(missing_by_input.values(), table)

    state: LearnedState = {}
    answers = np.full(table.n, np.nan)
    if first_rows.n > 0:
        condition = evaluation.evaluate_unchecked(subset, first_rows, state)
        where = slice(None) if first_rows.positions is None else first_rows.positions
        answers[where] = _truth_values(condition, subset)

    if first_rows.n < table.n and not subset.is_bare:
        with muted():
            condition = evaluation.evaluate_unchecked(subset, Rows(table), state)
        if isinstance(condition, Column) and condition.is_numeric:
            answers = condition.numbers

    causes = _causes_of(np.isnan(answers), missing_by_input, subset, table)
    return _SubsetMasks(answers == 0, causes)


def _truth_values(condition: Column | Regressor, subset: Variable) -> Array:
    """1 for true, 0 for false, and NaN for missing."""
    if not (isinstance(condition, Column) and condition.kind == "logical"):
        raise HetregError(
            f"The {subset.title} must be true or false for each row, as \"sex == 'Male'\" is. "
            "For a column of 0 and 1, compare it with 1; for labels, use data.index.isin()."
        )
    return condition.numbers


def _causes_of(
    has_no_answer: Mask, missing_by_input: dict[str, Mask], subset: Variable, table: Dataset
) -> dict[str, Mask]:
    """The rows on which the subset has no answer, by the name of what is missing there."""
    causes = {name: is_missing & has_no_answer for name, is_missing in missing_by_input.items()}

    is_unexplained = has_no_answer.copy()
    for is_missing in missing_by_input.values():
        is_unexplained &= ~is_missing
    if not is_unexplained.any():
        return causes

    if subset.runs_user_code:  # which may say that it has no answer
        return causes | {subset.title: is_unexplained}
    raise HetregError(
        f"The {subset.title} tests a value that is NaN on {Rows(table).describe(is_unexplained)}, "
        "where its inputs are present. Leave those rows out first, as in 'x > 0 & log(x) < 2'."
    )


def _within_subset(missing_by_input: dict[str, Mask], is_outside: Mask) -> dict[str, Mask]:
    """The same masks without the rows outside the subset, where a missing value is no fault."""
    masks = {name: is_missing & ~is_outside for name, is_missing in missing_by_input.items()}
    return {name: is_missing for name, is_missing in masks.items() if is_missing.any()}


# Step 2: weights


def with_weights(selection: Selection, variable: Variable, kind: WeightKind) -> Selection:
    """The selection with its weights, and without the rows whose weight is zero."""
    rows = selection.rows
    state: LearnedState = {}
    weights = checked_weights(variable, rows, state, kind)

    if kind is WeightKind.FREQUENCY:
        weights = _whole_counts(weights, variable, rows)
        rows = replace(rows, counts=weights)

    if weights.min() == 0:
        positive = np.flatnonzero(weights)
        rows = rows.subset(positive)
        weights = weights[positive]

    n_zero_weight = selection.rows.n - rows.n
    row_counts = replace(
        selection.row_counts, kept=rows.n, zero_weight=n_zero_weight, repeats=rows.repeats
    )
    return Selection(rows, row_counts, weights, state)


def checked_weights(
    variable: Variable, rows: Rows, state: LearnedState, kind: WeightKind = WeightKind.PRECISION
) -> Array:
    """The weights on these rows, which must be finite and not negative."""
    weights = evaluation.numbers_or_infinities(variable, rows, state)
    definition, cause_of_infinity = _MEANINGS[kind]

    if weights.min() < 0:
        raise HetregError(
            f"The {variable.title} are negative on {rows.describe(weights < 0)}. "
            f"{definition}, and must be zero or more."
        )
    if not variable.is_bare and weights.max() == np.inf:  # a bare column has been checked
        raise HetregError(
            f"The {variable.title} are infinite on {rows.describe(weights == np.inf)}, as from "
            f"{cause_of_infinity}. {definition}, and must be finite. Correct those rows, or leave "
            "them out with subset=."
        )
    return weights


def _whole_counts(weights: Array, variable: Variable, rows: Rows) -> Array:
    """The weights as exact whole numbers. It is an error if they are not that, to rounding."""
    counts = np.rint(weights)
    if np.array_equal(counts, weights):
        counts = weights  # which may be a view of the table, and so saves memory
    else:
        is_fraction = np.abs(weights - counts) > _COUNT_ROUNDING * counts
        if is_fraction.any():
            raise HetregError(
                f"The {variable.title} are not whole numbers on {rows.describe(is_fraction)}, so "
                "they cannot be counts. If each is how many of a population its row stands for, "
                "use Sampling in place of Frequency."
            )

    if counts.max() > _MAX_TOTAL_COUNT or counts.sum() > _MAX_TOTAL_COUNT:
        raise HetregError(
            f"The {variable.title} sum to over {_MAX_TOTAL_COUNT:.0e}, which is too many to count "
            "exactly. If they are not counts of rows, use Sampling in place of Frequency."
        )
    return counts


# Step 3: absorbed effects


def with_effects(selection: Selection, named_effects: Sequence[Effect]) -> Selection:
    """The selection with the levels of its absorbed effects, and without the singletons."""
    rows = selection.rows
    weights = selection.weights
    names = [repr(effect.name) for effect in named_effects]
    effects = Effects(
        tuple(effect.codes(rows) for effect in named_effects),
        tuple(effect.slope_values(rows) for effect in named_effects),
    )

    nobs = selection.row_counts.nobs
    if nobs in effects.level_counts:
        name = names[effects.level_counts.index(nobs)]
        raise HetregError(
            f"The effect {name} has as many levels as there are rows ({nobs:,}), so it would "
            "fit every row exactly. Use a coarser grouping, or remove it."
        )

    is_repeated = None if rows.counts is None else rows.counts > 1
    is_singleton = rows_fitted_exactly(effects, is_repeated)
    if is_singleton.all():
        fault = "fitted exactly by" if effects.has_slopes else "alone in"
        raise HetregError(
            f"No rows are left to fit: each is {fault} a level of {listing(names)}, or comes to "
            "be as such rows are dropped. Absorb fewer or coarser effects."
        )
    if is_singleton.any():
        kept = np.flatnonzero(~is_singleton)
        rows = rows.subset(kept)
        effects = effects.take(kept)
        weights = None if weights is None else weights[kept]

    if 1 in effects.level_counts:
        effect = named_effects[effects.level_counts.index(1)]
        way_out = "Put its slopes before the '|'" if effect.slopes else "Remove it from the formula"
        raise HetregError(
            f"The effect {effect.factor_name!r} has one level on the rows used, so it is only an "
            f"intercept. {way_out}."
        )

    _warn_of_idle_slopes(named_effects, effects)
    row_counts = replace(selection.row_counts, kept=rows.n, singletons=selection.rows.n - rows.n)
    return Selection(rows, row_counts, weights, selection.weight_state, effects)


def _warn_of_idle_slopes(named_effects: Sequence[Effect], effects: Effects) -> None:
    """Warn of a variable after the bar that adds nothing to any level."""
    if not effects.has_slopes:
        return

    for effect, basis in zip(named_effects, effects.slope_bases, strict=True):
        for variable, is_estimable in zip(effect.slopes, basis.is_estimable, strict=True):
            if not is_estimable.any():
                warn(
                    "missing-slopes",
                    f"No level of {effect.factor_name!r} has a slope on {variable.label}, which is "
                    "constant within each, or follows from its other slopes. Remove it.",
                )
