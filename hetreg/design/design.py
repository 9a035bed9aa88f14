"""The arrays of a regression in memory, and the interface that they share with Dask."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.cautions import warn_of
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design_info import INTERCEPT, DesignInfo, Evaluated, evaluate, learn_design_info
from hetreg.design.model_spec import ModelSpec, RowCounts, Selection
from hetreg.formula import evaluation
from hetreg.formula.probes import check_dropped_rows
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import State
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.low_precision import LowPrecision

T = TypeVar("T")
ExtraInput = Variable | Terms


class Source(Protocol):
    """The rows of a regression, wherever they are.

    Statistics are written as a function of one `Design` whose results merge. In memory the
    function runs once; on Dask it runs on each partition.
    """

    @property
    def spec(self) -> ModelSpec: ...
    @property
    def table(self) -> Dataset:
        """What names are bound against. On Dask it has no rows."""

    @property
    def design_infos(self) -> Mapping[MatrixRole, DesignInfo]: ...
    @property
    def row_counts(self) -> RowCounts: ...

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        """Apply `function` to all the rows. `needs` is what it reads beyond the plan."""

    def per_row(self, function: Callable[[Design], Array], name: str) -> pd.Series:
        """One value for each kept row."""

    def in_memory(self, what: str) -> Design:
        """All the rows at once, or an error that says `what` is not supported."""


@dataclass(frozen=True, eq=False)
class ModelMatrix(Caching):
    names: tuple[str, ...]
    columns: Sequence[Array]
    intercept: bool
    low_precision: Sequence[LowPrecision]

    @cached_property
    def dense(self) -> Array:
        """n×p, in float64."""
        return np.array(self.columns, dtype=float).T

    def with_intercept(self, n: int) -> ModelMatrix:
        if self.intercept:
            return self
        return ModelMatrix(
            (INTERCEPT, *self.names),
            [intercept_column(n), *self.columns],
            True,
            [{}, *self.low_precision],
        )

    def only(self, kept: Ints) -> ModelMatrix:
        """Some of the columns, the first among them if it is the intercept."""
        names, columns = tuple(self.names[at] for at in kept), [self.columns[at] for at in kept]
        return ModelMatrix(names, columns, self.intercept, [self.low_precision[at] for at in kept])

    def take(self, rows: Ints) -> ModelMatrix:
        return replace(self, columns=[column[rows] for column in self.columns])


@dataclass(frozen=True, eq=False)
class Design(Caching):
    spec: ModelSpec
    rows: Rows
    row_counts: RowCounts
    design_infos: Mapping[MatrixRole, DesignInfo]
    matrices: Mapping[MatrixRole, ModelMatrix]
    """By the role of their terms."""
    y: Array
    """The response less any offset."""
    offset: Array | None
    weights: Array | None
    weight_state: State
    effects: Effects | None = None

    @property
    def table(self) -> Dataset:
        return self.rows.table

    @property
    def x(self) -> ModelMatrix:
        return self.matrices[MatrixRole.REGRESSORS]

    @property
    def response(self) -> Array:
        return self.y if self.offset is None else self.y + self.offset

    @property
    def low_precision(self) -> list[LowPrecision]:
        """For each column of ``[X | y]``."""
        return [
            *self.x.low_precision,
            evaluation.low_precision_inputs(self.spec.response, self.table),
        ]

    @cached_property
    def variance_matrix(self) -> ModelMatrix:
        """The covariates of the variance model."""
        return variance_matrix_from(self.spec, self.matrices, self.rows.n)

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        extra = {need.role: _learn(need, self.rows) for need in needs if isinstance(need, Terms)}
        if not extra:
            return function(self)
        for variable in (v for recipe, _ in extra.values() for v in recipe.terms.all_variables):
            check_dropped_rows(variable, self.rows)
        made = {
            role: model_matrix(recipe, found, self.rows) for role, (recipe, found) in extra.items()
        }
        return function(replace(self, matrices={**self.matrices, **made}))

    def per_row(self, function: Callable[[Design], Array], name: str) -> pd.Series:
        return pd.Series(function(self), index=self.rows.index, name=name, copy=True)

    def in_memory(self, what: str) -> Design:
        return self

    def take(self, rows: Ints) -> Design:
        """A resample."""

        def pick(values: Any) -> Any:
            return None if values is None else values[rows]

        return replace(
            self,
            rows=self.rows.subset(rows),
            matrices={role: whole.take(rows) for role, whole in self.matrices.items()},
            y=self.y[rows],
            offset=pick(self.offset),
            weights=pick(self.weights),
            effects=self.effects and self.effects.take(rows),
        )


def build_design(plan: ModelSpec, table: Dataset) -> Design:
    """The design for a table in memory."""
    selection = plan.select(table)
    selection.row_counts.require_rows()
    y = evaluation.numbers(plan.response, selection.rows)
    learned = {terms.role: _learn(terms, selection.rows) for terms in plan.term_sets}
    return assemble(plan, selection, y, learned)


def assemble(
    plan: ModelSpec,
    selection: Selection,
    y: Array,
    learned: Mapping[MatrixRole, tuple[DesignInfo, Evaluated]],
) -> Design:
    rows, offset = selection.rows, learned[MatrixRole.REGRESSORS][1].offset
    for variable in plan.variables:
        check_dropped_rows(variable, rows)
    return Design(
        spec=plan,
        rows=rows,
        row_counts=selection.row_counts,
        design_infos={role: recipe for role, (recipe, _) in learned.items()},
        matrices={
            role: model_matrix(recipe, found, rows) for role, (recipe, found) in learned.items()
        },
        y=y if offset is None else y - offset,
        offset=offset,
        weights=selection.weights,
        weight_state=selection.weight_state,
        effects=selection.effects,
    )


def model_matrix(recipe: DesignInfo, evaluated: Evaluated, rows: Rows) -> ModelMatrix:
    columns = recipe.columns(evaluated.values, rows.n)
    return ModelMatrix(
        recipe.names, columns, recipe.terms.intercept, recipe.low_precision(rows.table)
    )


def variance_matrix_from(
    plan: ModelSpec, matrices: Mapping[MatrixRole, ModelMatrix], n: int
) -> ModelMatrix:
    if plan.variance_terms is None:
        return matrices[MatrixRole.REGRESSORS].with_intercept(n)
    return matrices[plan.variance_terms.role]


def variance_column_names(source: Source) -> tuple[str, ...]:
    if source.spec.variance_terms is not None:
        return source.design_infos[source.spec.variance_terms.role].names
    return (INTERCEPT,) * (not source.spec.regressors.intercept) + source.design_infos[
        MatrixRole.REGRESSORS
    ].names


def _learn(terms: Terms, rows: Rows) -> tuple[DesignInfo, Evaluated]:
    evaluated = evaluate(terms, rows)
    shapes = [value.info for value in evaluated.values]
    recipe = learn_design_info(terms, shapes, evaluated.states, rows.n, rows.n)
    warn_of(recipe.cautions())
    return recipe, evaluated
