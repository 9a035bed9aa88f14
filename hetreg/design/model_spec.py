"""Everything that a call to fit names, and the one mask of rows that follows from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from hetreg.arrays import Array, Mask
from hetreg.cautions import Caution
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.effects import Effect
from hetreg.formula.lags import Lag, lags_in
from hetreg.formula.running import State
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable, column_names
from hetreg.linalg.absorb.effects import Effects, singletons


@dataclass(frozen=True)
class RowCounts:
    """What became of the rows. Counts from partitions add up."""

    kept: int = 0
    missing: int = 0
    zero_weight: int = 0
    incomplete: frozenset[str] = frozenset()
    """The inputs that had missing values."""
    singletons: int = 0
    """Rows alone in a level of an absorbed effect."""
    excluded: int = 0
    """Rows outside the subset, which do not count as dropped."""

    def __add__(self, other: RowCounts) -> RowCounts:
        return RowCounts(
            self.kept + other.kept,
            self.missing + other.missing,
            self.zero_weight + other.zero_weight,
            self.incomplete | other.incomplete,
            self.singletons + other.singletons,
            self.excluded + other.excluded,
        )

    @property
    def dropped(self) -> int:
        return self.missing + self.zero_weight + self.singletons

    def require_rows(self) -> None:
        if self.kept:
            return
        causes = [f"{self.missing:,} have missing values in {listing(sorted(self.incomplete))}"]
        causes = causes * bool(self.missing) + ["the weights are all zero"] * bool(self.zero_weight)
        causes += [f"{self.excluded:,} are outside the subset"] * bool(self.excluded)
        raise HetregError(f"No rows are left to fit: {' and '.join(causes) or 'data is empty'}.")


@dataclass(frozen=True, eq=False)
class Selection:
    rows: Rows
    weights: Array | None
    weight_state: State
    row_counts: RowCounts
    effects: Effects | None = None


@dataclass(frozen=True, eq=False)
class ModelSpec:
    formula: str
    response: Variable
    regressors: Terms
    weights: Variable | None = None
    variance_terms: Terms | None = None
    """The covariates of the variance model, unless it uses the regressors."""
    row_arguments: tuple[Variable, ...] = ()
    """Clusters, times and the like: a missing value in one of them drops the row too."""
    drop_missing: bool = True
    subset: Variable | None = None

    @property
    def term_sets(self) -> tuple[Terms, ...]:
        return (
            (self.regressors,)
            if self.variance_terms is None
            else (self.regressors, self.variance_terms)
        )

    @property
    def all_variables(self) -> list[Variable]:
        """Everything that is read from the table."""
        return self.variables + ([self.subset] if self.subset else [])

    @property
    def variables(self) -> list[Variable]:
        """What is evaluated on the kept rows."""
        terms = [variable for matrix in self.term_sets for variable in matrix.all_variables]
        terms += self.regressors.effect_variables
        return [
            self.response,
            *terms,
            *([self.weights] if self.weights else []),
            *self.row_arguments,
        ]

    @property
    def lags_of_response(self) -> list[Lag]:
        """The regressors that are earlier values of the response, or are made from them."""
        if not (lags := list(lags_in(self.regressors.variables))):
            return []
        inner = [lag.x for lag in lags_in([self.response])] or [self.response]
        own = set(inner[-1].column_names)
        return [
            lag for lag in lags if not lag.difference and set() < own <= set(lag.x.column_names)
        ]

    def select(self, table: Dataset) -> Selection:
        """Drop rows with a missing value in anything named, or of weight zero; then singletons."""
        missing = evaluation.missing_rows(self.variables, table)
        left_out, excluded = list(missing.values()), 0
        if self.subset:
            outside, unknown = _outside_subset(self.subset, table)
            missing = {
                n: kept
                for n, mask in (missing | unknown).items()
                if (kept := mask & ~outside).any()
            }
            left_out, excluded = [outside, *missing.values()], int(outside.sum())
        rows = evaluation.rows_without(left_out, table)
        if missing and not self.drop_missing:
            name, mask = next(iter(missing.items()))
            raise HetregError(
                f"{name} is missing on {Rows(table).name(mask)}. Fill it in, or pass "
                "missing='drop'."
            )
        complete, weights = rows.n, None
        state: State = {}
        if self.weights is not None and complete:
            weights = precision_weights(self.weights, rows, state)
            if weights.min() == 0:
                positive = np.flatnonzero(weights)
                rows, weights = rows.subset(positive), weights[positive]
        lacking = table.n - excluded - complete
        census = RowCounts(rows.n, lacking, complete - rows.n, frozenset(missing), 0, excluded)
        selection = Selection(rows, weights, state, census)
        effects = self.regressors.effects
        return _with_effects(selection, effects) if effects and rows.n else selection

    def cautions(self, table: Dataset) -> list[Caution]:
        """Warnings for used columns whose header the file seems to have had twice."""
        used = column_names(self.all_variables)
        return [
            Caution(
                "repeated-header",
                f"data has columns {name!r} and '{name}.1', as pandas names a repeated header, and "
                "the fit uses only the first. Rename or drop the one you do not mean.",
            )
            for name in used
            if f"{name}.1" in table.labels and f"{name}.1" not in used
        ]


def _outside_subset(subset: Variable, table: Dataset) -> tuple[Mask, dict[str, Mask]]:
    """The rows where it is false; and by input, those where it has no value."""
    evaluation.require_matched(subset.inputs.values(), Rows(table))
    # A method such as notna() has its own answer for a missing value. A comparison has none.
    unknown = {} if subset.runs_user_code else evaluation.missing_rows([subset], table)
    rows = evaluation.rows_without(unknown.values(), table)
    outside = np.zeros(table.n, dtype=bool)
    if rows.n:
        found = evaluation.evaluate_unchecked(subset, rows, {})
        if not (isinstance(found, Column) and found.kind == "logical"):
            raise HetregError(
                f"The {subset.title} must be true or false for each row, as \"sex == 'Male'\" is. "
                "For a column of 0 and 1, compare it with 1; for labels, use data.index.isin()."
            )
        outside[rows.indices] = found.numbers == 0
        if found.missing is not None:
            unknown[subset.title] = np.isin(np.arange(table.n), rows.indices[found.missing])
    return outside, unknown


def _with_effects(selection: Selection, named: Sequence[Effect]) -> Selection:
    rows, weights = selection.rows, selection.weights
    effects = Effects(tuple(effect.codes(rows) for effect in named))
    if rows.n in effects.level_counts:
        raise HetregError(
            f"The effect {named[effects.level_counts.index(rows.n)].name!r} has as many levels as "
            f"there are rows ({rows.n:,}), so it would fit every row exactly. Use a coarser "
            "grouping, or remove it."
        )
    if (alone := singletons(effects.factor_codes)).all():
        raise HetregError(
            "No rows are left to fit: each is alone in a level of "
            f"{listing([repr(effect.name) for effect in named])}, or comes to be as such rows are "
            "dropped. Absorb fewer or coarser effects."
        )
    if alone.any():
        kept = np.flatnonzero(~alone)
        rows, effects = rows.subset(kept), effects.take(kept)
        weights = None if weights is None else weights[kept]
    if 1 in effects.level_counts:
        raise HetregError(
            f"The effect {named[effects.level_counts.index(1)].name!r} has one level on the rows "
            "used, so it is only an intercept. Remove it from the formula."
        )
    census = replace(selection.row_counts, kept=rows.n, singletons=len(alone) - rows.n)
    return Selection(rows, weights, selection.weight_state, census, effects)


def precision_weights(variable: Variable, rows: Rows, state: State) -> Array:
    weights = evaluation.numbers(variable, rows, state)
    if weights.min() < 0:
        raise HetregError(
            f"The {variable.title} are negative on {rows.name(weights < 0)}. Weights are "
            "precisions, proportional to 1 / variance, and must be zero or more."
        )
    return weights
