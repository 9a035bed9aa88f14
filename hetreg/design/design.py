"""The arrays of a regression in memory, and the interface that they share with Dask.

A `Design` holds y, X, the weights and any absorbed effects on the n rows that a fit keeps, before
any whitening. It may hold other matrices too, such as the covariates of a variance model; a
`MatrixRole` says which is which.

Estimators and covariances are written for a `Source`. In memory that is the `Design` itself. On
Dask it is `distributed.partitions.Partitions`, which builds a `Design` for each partition.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.cautions import warn_of
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design_info import INTERCEPT, DesignInfo, Evaluated, evaluate
from hetreg.design.learning import learn_design_info
from hetreg.design.model_spec import ModelSpec
from hetreg.design.selection import RowCounts, Selection
from hetreg.design.weighting import Weighting
from hetreg.formula import evaluation
from hetreg.formula.other_rows import review_use_of_rows
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.linalg.absorb.effects import Effects
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.low_precision import LowPrecision

T = TypeVar("T")

ExtraInput = Variable | Terms
"""What a statistic reads beyond what the fit named: a cluster, say, or the terms of a test."""


class SourceInfo(Protocol):
    """What is known of a regression's rows without reading them. A saved fit has no more."""

    @property
    def spec(self) -> ModelSpec: ...

    @property
    def table(self) -> Dataset:
        """What names are bound against. On Dask and in a saved fit it has no rows."""

    @property
    def design_infos(self) -> Mapping[MatrixRole, DesignInfo]:
        """How each matrix of the spec is made. On Dask it is known after the first `reduce`."""

    @property
    def row_counts(self) -> RowCounts:
        """How many rows were kept and dropped. On Dask it is known after the first `reduce`."""


class Source(SourceInfo, Protocol):
    """The rows of a regression, wherever they are.

    A statistic is written as a function of one `Design`, whose results for different rows merge.
    In memory the function runs once. On Dask it runs on each partition.
    """

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        """The result of `function` on all the rows.

        `merge` turns the results for two sets of rows into that for both. `needs` is what the
        function reads beyond the spec. It finds any terms among them in ``design.matrices``.
        """

    def per_row(self, function: Callable[[Design], Array], name: str) -> pd.Series:
        """The function's value for each kept row, as a Series. On Dask it is a lazy one."""

    def require_in_memory(self, *, needed_by: str) -> Design:
        """All the rows at once, or on Dask an error that says `needed_by` is not supported."""


@dataclass(frozen=True, eq=False)
class ModelMatrix(Caching):
    """An n×p matrix held as a list of its columns, so that the user's numbers are not copied."""

    names: tuple[str, ...]
    columns: Sequence[Array]
    """Each is (n,). Dummies are booleans."""
    intercept: bool
    """Whether the first column is the intercept."""
    low_precision: Sequence[LowPrecision]
    """For each column, its inputs that were stored in single or half precision."""
    reference_names: frozenset[str] = frozenset()
    """The columns that stand for a reference level that the user chose."""

    @property
    def reference_positions(self) -> tuple[int, ...]:
        return tuple(j for j, name in enumerate(self.names) if name in self.reference_names)

    @cached_property
    def dense(self) -> Array:
        """The whole matrix, (n, p) in float64."""
        return np.array(self.columns, dtype=float).T

    def with_intercept(self, n: int) -> ModelMatrix:
        """The same matrix of n rows, with an intercept in front if it has none."""
        if self.intercept:
            return self
        return replace(
            self,
            names=(INTERCEPT, *self.names),
            columns=[intercept_column(n), *self.columns],
            intercept=True,
            low_precision=[{}, *self.low_precision],
        )

    def select_columns(self, kept: Ints) -> ModelMatrix:
        """The columns at these positions, which must begin with any intercept."""
        return replace(
            self,
            names=tuple(self.names[j] for j in kept),
            columns=[self.columns[j] for j in kept],
            low_precision=[self.low_precision[j] for j in kept],
        )

    def take(self, positions: Ints) -> ModelMatrix:
        """The rows at these positions."""
        return replace(self, columns=[column[positions] for column in self.columns])


@dataclass(frozen=True, eq=False)
class Design(Caching):
    """A regression's arrays on its n kept rows. It is the `Source` for a table in memory."""

    spec: ModelSpec
    rows: Rows
    row_counts: RowCounts
    design_infos: Mapping[MatrixRole, DesignInfo]
    matrices: Mapping[MatrixRole, ModelMatrix]
    y: Array
    """The response less any offset, (n,)."""
    offset: Array | None
    weights: Array | None
    """The user's weights, (n,) and all positive. ``spec.weighting`` says what they mean."""
    weight_state: LearnedState
    """What the weights' expression learned from the data, for use on new rows."""
    effects: Effects | None = None
    """Each row's level of each absorbed effect."""

    @property
    def table(self) -> Dataset:
        return self.rows.table

    @property
    def x(self) -> ModelMatrix:
        return self.matrices[MatrixRole.REGRESSORS]

    @property
    def counts(self) -> Array | None:
        """(n,): how many identical observations each row is. None means one each."""
        return self.rows.counts

    @property
    def response(self) -> Array:
        """The left side of the formula, with no offset taken from it."""
        return self.y if self.offset is None else self.y + self.offset

    @property
    def low_precision(self) -> list[LowPrecision]:
        """For each column of ``[X | y]``, its inputs that are in single or half precision."""
        inputs_of_y = evaluation.low_precision_inputs(self.spec.response, self.table)
        return [*self.x.low_precision, inputs_of_y]

    @cached_property
    def variance_matrix(self) -> ModelMatrix:
        """The covariates of the variance model."""
        return variance_matrix_from(self.spec, self.matrices, self.rows.n)

    def take(self, positions: Ints) -> Design:
        """A resample: the rows at these positions, which count among the kept rows."""
        return replace(
            self,
            rows=self.rows.subset(positions),
            matrices={role: matrix.take(positions) for role, matrix in self.matrices.items()},
            y=self.y[positions],
            offset=None if self.offset is None else self.offset[positions],
            weights=None if self.weights is None else self.weights[positions],
            effects=None if self.effects is None else self.effects.take(positions),
        )

    # The methods of a Source

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        # There is nothing to merge, and the function can read any variable from the table itself.
        extra_term_sets = [need for need in needs if isinstance(need, Terms)]
        if extra_term_sets:
            return function(self._with_matrices(extra_term_sets))
        return function(self)

    def per_row(self, function: Callable[[Design], Array], name: str) -> pd.Series:
        return pd.Series(function(self), index=self.rows.index, name=name, copy=True)

    def require_in_memory(self, *, needed_by: str) -> Design:
        return self

    def _with_matrices(self, term_sets: Sequence[Terms]) -> Design:
        learned = {
            terms.role: _learn_terms(terms, self.rows, self.row_counts, self.spec.weighting)
            for terms in term_sets
        }
        for terms in term_sets:
            for variable in terms.all_variables:
                review_use_of_rows(variable, self.rows)

        return replace(self, matrices={**self.matrices, **_model_matrices(learned, self.rows)})


class LearnedTerms(NamedTuple):
    """All that one matrix is made from: how its variables are coded, and their values."""

    design_info: DesignInfo
    evaluated: Evaluated


def build_design(spec: ModelSpec, table: Dataset) -> Design:
    """The design for a table in memory."""
    selection = spec.select(table)
    selection.row_counts.require_rows()

    response = evaluation.numbers(spec.response, selection.rows)
    learned = {
        terms.role: _learn_terms(terms, selection.rows, selection.row_counts, spec.weighting)
        for terms in spec.term_sets
    }
    return assemble_design(spec, selection, response, learned)


def assemble_design(
    spec: ModelSpec,
    selection: Selection,
    response: Array,
    learned: Mapping[MatrixRole, LearnedTerms],
) -> Design:
    """The design of a table or of one partition, from its variables on the selected rows."""
    rows = selection.rows
    for variable in spec.variables:
        review_use_of_rows(variable, rows)

    offset = learned[MatrixRole.REGRESSORS].evaluated.offset
    return Design(
        spec=spec,
        rows=rows,
        row_counts=selection.row_counts,
        design_infos={role: terms.design_info for role, terms in learned.items()},
        matrices=_model_matrices(learned, rows),
        y=response if offset is None else response - offset,
        offset=offset,
        weights=selection.weights,
        weight_state=selection.weight_state,
        effects=selection.effects,
    )


def model_matrix(design_info: DesignInfo, evaluated: Evaluated, rows: Rows) -> ModelMatrix:
    """The matrix for variables that were evaluated on these rows, which may be new ones."""
    return ModelMatrix(
        names=design_info.names,
        columns=design_info.columns(evaluated.values, rows.n),
        intercept=design_info.terms.intercept,
        low_precision=design_info.low_precision(rows.table),
        reference_names=design_info.reference_names,
    )


def variance_matrix_from(
    spec: ModelSpec, matrices: Mapping[MatrixRole, ModelMatrix], n: int
) -> ModelMatrix:
    """The covariates of the variance model on n rows: its own, or else X with an intercept."""
    if spec.variance_terms is not None:
        return matrices[spec.variance_terms.role]
    return matrices[MatrixRole.REGRESSORS].with_intercept(n)


def variance_column_names(source: Source) -> tuple[str, ...]:
    """The names in `variance_matrix_from`, found without reading a row."""
    spec = source.spec
    if spec.variance_terms is not None:
        return source.design_infos[spec.variance_terms.role].names

    names = source.design_infos[MatrixRole.REGRESSORS].names
    return names if spec.regressors.intercept else (INTERCEPT, *names)


def _learn_terms(
    terms: Terms, rows: Rows, row_counts: RowCounts, weighting: Weighting
) -> LearnedTerms:
    evaluated = evaluate(terms, rows)
    infos = [value.info for value in evaluated.values]

    design_info = learn_design_info(
        terms,
        infos,
        evaluated.states,
        n_rows=row_counts.nobs,
        n_rows_in_memory=rows.n,
        min_df_resid=weighting.min_df_resid,
    )
    warn_of(design_info.cautions())
    return LearnedTerms(design_info, evaluated)


def _model_matrices(
    learned: Mapping[MatrixRole, LearnedTerms], rows: Rows
) -> dict[MatrixRole, ModelMatrix]:
    return {
        role: model_matrix(design_info, evaluated, rows)
        for role, (design_info, evaluated) in learned.items()
    }
