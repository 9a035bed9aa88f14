"""What a Dask worker does in one pass over the data.

It builds the `Design` of one partition, just as for a table in memory, applies a function to it,
and sends back a `Report`. Reports then merge.

That gives the in-memory answer only if every variable is *row-wise*, which means that its value on
a row does not depend on other rows. ``log(x)`` is row-wise, and ``x - x.mean()`` is not. So the
first pass to meet a variable checks that, and refuses it otherwise.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from hetreg.cautions import Caution, muted
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design import Design, LearnedTerms, assemble_design
from hetreg.design.design_info import DesignInfo, Evaluated, evaluate
from hetreg.design.learning import checked_products, learn_design_info
from hetreg.design.model_spec import ModelSpec
from hetreg.design.selection import RowCounts
from hetreg.distributed.fingerprint import Fingerprint, fingerprint_of
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.changed_functions import samples_of
from hetreg.formula.probes import is_row_wise
from hetreg.formula.regressor import RegressorInfo
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Sample, Variable

T = TypeVar("T")

# Each partition may word a caution with figures of its own, and thousands would help nobody.
_MAX_CAUTIONS = 8


@dataclass(frozen=True, eq=False)
class Report:
    """All that leaves a worker, about one partition or several."""

    row_counts: RowCounts
    regressor_infos: Mapping[MatrixRole, list[RegressorInfo]] = field(default_factory=dict)
    """For each matrix that is new in this pass, the kind and the levels of each variable."""
    result: Any = None
    """That of the pass's function. None if there were no rows, or if levels must be found first."""
    sample_row: pd.DataFrame | None = None
    """One row, if a variable that is not yet checked runs the user's code.

    A column may be constant in each partition. Only rows of different partitions, put together,
    then show that the code looks at other rows.
    """
    samples: Mapping[str, Sample] = field(default_factory=dict)
    """In the first pass, what the user's functions gave on a few rows, by variable."""
    fingerprint: Fingerprint | None = None
    """None if there were no rows."""
    cautions: tuple[Caution, ...] = ()
    """No user is there to see a worker's warning, so it travels to the client."""


class _EvaluatedTermSets(NamedTuple):
    learned: dict[MatrixRole, LearnedTerms]
    """The matrices that can be built now. One that waits for the levels of a factor is absent."""
    regressor_infos: dict[MatrixRole, list[RegressorInfo]]
    """The kinds and levels of the variables, for each matrix that is new in this pass."""


class _PreparedPartition(NamedTuple):
    report: Report
    """It has no result yet."""
    design: Design | None
    """None if there are no rows, or if levels must be found first."""


@dataclass(frozen=True, eq=False)
class Pass:
    """The description of one reading of the data, which every worker gets."""

    spec: ModelSpec
    term_sets: tuple[Terms, ...]
    """The terms of each matrix to build: those of the spec, and any that the function needs."""
    design_infos: Mapping[MatrixRole, DesignInfo]
    """How to build those that an earlier pass has learned. It is empty in the first pass."""
    unchecked_arguments: tuple[Variable, ...]
    """Variables outside the matrices that are not yet known to be row-wise."""
    function: Callable[[Design], Any]
    merge: Callable[[Any, Any], Any] | None = None
    """Of two results of the function. None if it gives a value for each row."""

    @property
    def new_term_sets(self) -> list[Terms]:
        """The terms that no earlier pass has learned."""
        return [terms for terms in self.term_sets if terms.role not in self.design_infos]

    def read(self, partition: pd.DataFrame) -> Report:
        """Apply the function to one partition."""
        with muted() as collector:
            report, design = self._prepare(partition)
            result = None if design is None else self.function(design)

        samples = {} if self.design_infos else samples_of(self.spec.all_variables)
        return replace(report, result=result, samples=samples, cautions=collector.cautions)

    def per_row(self, name: str, partition: pd.DataFrame) -> pd.Series:
        """The function's value for each kept row of one partition."""
        with muted():  # the fit has already warned
            design = self._prepare(partition).design

        if design is None:
            return pd.Series(np.zeros(0), partition.index[:0], name=name)
        return pd.Series(self.function(design), design.rows.index, name=name)

    def combine(self, reports: Sequence[Report]) -> Report:
        """One report for all the rows of these."""
        assert self.merge is not None
        regressor_infos = self._merge_regressor_infos(reports)
        result = _merge_present(self.merge, [report.result for report in reports])

        sample_rows = [report.sample_row for report in reports if report.sample_row is not None]
        if sample_rows:
            rows = Rows(Dataset(pd.concat(sample_rows)))
            for variable in self._unchecked_user_code:
                _require_row_wise(variable, rows, {})

        cautions = {caution: caution for report in reports for caution in report.cautions}
        return Report(
            row_counts=sum((report.row_counts for report in reports), RowCounts()),
            regressor_infos=regressor_infos,
            result=result,
            sample_row=sample_rows[0] if sample_rows else None,
            samples={
                label: sample for report in reports for label, sample in report.samples.items()
            },
            fingerprint=_merge_present(add, [report.fingerprint for report in reports]),
            cautions=tuple(cautions.values())[:_MAX_CAUTIONS],
        )

    @property
    def _unchecked_user_code(self) -> list[Variable]:
        """The variables that are not yet known to be row-wise, and run the user's own code."""
        variables = list(self.unchecked_arguments)
        for terms in self.new_term_sets:
            variables += terms.all_variables
        return [variable for variable in variables if variable.runs_user_code]

    def _prepare(self, partition: pd.DataFrame) -> _PreparedPartition:
        """Select the partition's rows, check any new variables, and build its design."""
        table = Dataset(partition)
        selection = self.spec.select(table)
        rows = selection.rows

        is_first_pass = not self.design_infos
        if is_first_pass and self.spec.subset is not None:
            _require_row_wise_subset(self.spec.subset, table)
        if rows.n == 0:
            return _PreparedPartition(Report(selection.row_counts), design=None)
        for argument in self.unchecked_arguments:
            _require_row_wise_argument(argument, rows)

        learned, regressor_infos = self._evaluate_term_sets(rows)
        report = Report(
            row_counts=selection.row_counts,
            regressor_infos=regressor_infos,
            sample_row=partition.take(rows.indices[:1]) if self._unchecked_user_code else None,
            fingerprint=fingerprint_of(self.spec, rows),
        )
        if len(learned) < len(self.term_sets):
            return _PreparedPartition(report, design=None)

        response = evaluation.numbers(self.spec.response, rows)
        return _PreparedPartition(report, assemble_design(self.spec, selection, response, learned))

    def _evaluate_term_sets(self, rows: Rows) -> _EvaluatedTermSets:
        """Evaluate the variables of every matrix, and learn any new matrix that has no factor."""
        learned = {}
        regressor_infos = {}
        for terms in self.term_sets:
            design_info = self.design_infos.get(terms.role)
            evaluated = evaluate(terms, rows, design_info)

            if design_info is None:
                regressor_infos[terms.role] = [value.info for value in evaluated.values]
                design_info = _learn_from_partition(terms, evaluated, rows)
            if design_info is not None:
                learned[terms.role] = LearnedTerms(design_info, evaluated)
        return _EvaluatedTermSets(learned, regressor_infos)

    def _merge_regressor_infos(
        self, reports: Sequence[Report]
    ) -> dict[MatrixRole, list[RegressorInfo]]:
        """For each variable of each new matrix, the levels that any of the reports has."""
        merged: dict[MatrixRole, list[RegressorInfo]] = {}
        for report in reports:
            for terms in self.term_sets:
                if terms.role not in report.regressor_infos:
                    continue

                infos = report.regressor_infos[terms.role]
                infos_so_far = merged.get(terms.role, infos)
                merged[terms.role] = [
                    so_far.merge(info, variable.label)
                    for so_far, info, variable in zip(
                        infos_so_far, infos, terms.variables, strict=True
                    )
                ]
        return merged


def needs_levels(infos: Iterable[RegressorInfo]) -> bool:
    """Whether the columns depend on levels that another partition may have.

    Those of a logical variable do not, because its levels are always False and True.
    """
    return any(info.has_levels and info.kind != "logical" for info in infos)


def _learn_from_partition(terms: Terms, evaluated: Evaluated, rows: Rows) -> DesignInfo | None:
    """How to build a new matrix, if one partition is enough to tell. With a factor it is not."""
    for variable, state in zip(terms.all_variables, evaluated.states, strict=True):
        _require_row_wise(variable, rows, state)

    infos = [value.info for value in evaluated.values]
    if needs_levels(infos):
        # An identifier that is taken for a factor is refused here, before its levels travel.
        checked_products(terms, infos, n_rows=None, n_rows_in_memory=rows.n)
        return None
    return learn_design_info(terms, infos, evaluated.states, n_rows=None, n_rows_in_memory=rows.n)


def _merge_present(merge: Callable[[T, T], T], values: Iterable[T | None]) -> T | None:
    """Merge, in order, the values that are not None. None if there are none."""
    present = [value for value in values if value is not None]
    return reduce(merge, present) if present else None


def _require_row_wise_subset(subset: Variable, table: Dataset) -> None:
    """Check the subset on all the rows that have its inputs, and not only on those it selects."""
    rows = evaluation.complete_rows([subset], table)
    if rows.n > 0:
        state: LearnedState = {}
        evaluation.evaluate_unchecked(subset, rows, state)
        _require_row_wise(subset, rows, state)


def _require_row_wise_argument(argument: Variable, rows: Rows) -> None:
    state: LearnedState = {}
    if not argument.is_bare:  # an expression may learn something as it is evaluated
        evaluation.column(argument, rows, state)
    _require_row_wise(argument, rows, state)


def _require_row_wise(variable: Variable, rows: Rows, state: LearnedState) -> None:
    """Refuse a variable that learned from these rows, or that looks at other rows when tried.

    `state` is what it learned when it was evaluated on them, such as a mean.
    """
    if state or not is_row_wise(variable, rows, state):
        raise HetregError(
            f"The {variable.title} learns from the data, and on Dask it would learn from one "
            "partition at a time. Compute it as a column first, or give its constants: "
            "poly(x, 2, raw=TRUE), scale(x, 5, 2), or a spline with knots= and Boundary.knots=."
        )
