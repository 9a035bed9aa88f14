"""A regression whose rows are the partitions of a Dask DataFrame.

Each statistic takes one *pass*: workers read every partition and send a small report, and the
reports merge as a tree. This file is the client's side of that, and tasks.py is the workers'.

Reading the data is the main cost, so no pass is spent on preparation that can be avoided. The
first pass of the fit also counts the rows and finds out what kind each variable is. Only if it
meets a factor, whose columns depend on the levels of all partitions, does it report those levels
in place of a result. It is then run again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar, cast

import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import Caution, warn_of
from hetreg.data.dataset import Dataset
from hetreg.design.design import Design, ExtraInput
from hetreg.design.design_info import DesignInfo
from hetreg.design.learning import learn_design_info
from hetreg.design.model_spec import ModelSpec
from hetreg.design.selection import RowCounts
from hetreg.design.weighting import Weighting
from hetreg.distributed.fingerprint import Fingerprint
from hetreg.distributed.lazy import (
    DaskFrame,
    DaskSeries,
    LazyDataset,
    map_partitions,
    unsupported_error,
)
from hetreg.distributed.tasks import Pass, Report, needs_levels
from hetreg.errors import HetregError
from hetreg.formula.changed_functions import adopt_samples
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.internals.of_dask import message_without_traceback

T = TypeVar("T")

# Reports merge this many at a time. The tree is then shallow, and no task holds many reports.
_FAN_IN = 8


@dataclass(frozen=True, eq=False)
class _FirstPass:
    """What the first pass found out about the data. Every later pass must find the same rows."""

    row_counts: RowCounts
    fingerprint: Fingerprint
    design_infos: Mapping[MatrixRole, DesignInfo]


class Partitions:
    """The `Source` for a Dask DataFrame.

    Two attributes change after it is made. Each is replaced whole and never added to, so one thread
    can pickle a fit while another runs a pass.

    Attributes
    ----------
    _first_pass : _FirstPass or None
        It is set once, by the first call to `reduce`, which is before `fit` returns.
    _issued_cautions : frozenset of str
        Every pass evaluates the same terms, and so raises the same cautions. These are the ones
        that the user has had.
    """

    def __init__(self, spec: ModelSpec, table: Dataset) -> None:
        assert isinstance(table, LazyDataset)
        self.spec = spec
        self.table = table
        self._first_pass: _FirstPass | None = None
        self._issued_cautions: frozenset[str] = frozenset()

    @property
    def design_infos(self) -> Mapping[MatrixRole, DesignInfo]:
        return {} if self._first_pass is None else self._first_pass.design_infos

    @property
    def row_counts(self) -> RowCounts:
        return RowCounts() if self._first_pass is None else self._first_pass.row_counts

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        """The merged result of `function` on each partition. It takes one pass, or two for levels.

        `needs` is what the function reads beyond the spec.
        """
        extra_term_sets = [need for need in needs if isinstance(need, Terms)]
        extra_variables = [need for need in needs if isinstance(need, Variable)]
        frame = self._columns_to_read(extra_variables, extra_term_sets)

        work = Pass(
            spec=self.spec,
            term_sets=(*self.spec.term_sets, *extra_term_sets),
            design_infos=self.design_infos,
            unchecked_arguments=self._unchecked_arguments(extra_variables),
            function=function,
            merge=merge,
        )
        report = self._run(work, frame)

        new_infos = _learn_from_report(work.new_term_sets, report, self.spec.weighting)
        design_infos = {**work.design_infos, **new_infos}
        if self._first_pass is None:
            self._record_first_pass(report, design_infos)

        if any(needs_levels(infos) for infos in report.regressor_infos.values()):
            work = replace(work, design_infos=design_infos, unchecked_arguments=())
            report = self._run(work, frame)
        return cast(T, report.result)

    def per_row(self, function: Callable[[Design], Array], name: str) -> DaskSeries:
        """The function's value for each kept row, as a lazy Series."""
        work = Pass(
            spec=self.spec,
            term_sets=self.spec.term_sets,
            design_infos=self.design_infos,
            unchecked_arguments=(),
            function=function,
        )
        series_of_partition = partial(work.per_row, name)
        return map_partitions(self.table, self.spec.all_variables, series_of_partition, name)

    def require_in_memory(self, *, needed_by: str) -> Design:
        raise unsupported_error(needed_by)

    def _columns_to_read(
        self, extra_variables: Sequence[Variable], extra_term_sets: Sequence[Terms]
    ) -> DaskFrame:
        variables = [*self.spec.all_variables, *extra_variables]
        for terms in extra_term_sets:
            variables += terms.all_variables
        return self.table.select(variables)

    def _unchecked_arguments(self, extra_variables: Sequence[Variable]) -> tuple[Variable, ...]:
        """The per-row arguments that no earlier pass has shown to be row-wise."""
        arguments = list(extra_variables)
        if self._first_pass is None:
            arguments.append(self.spec.response)
            if self.spec.weights is not None:
                arguments.append(self.spec.weights)
            arguments += self.spec.row_arguments
        return tuple(arguments)

    def _record_first_pass(
        self, report: Report, design_infos: Mapping[MatrixRole, DesignInfo]
    ) -> None:
        assert report.fingerprint is not None  # it has one if there were any rows
        adopt_samples(self.spec.all_variables, report.samples)
        self._first_pass = _FirstPass(
            report.row_counts,
            report.fingerprint,
            design_infos={terms.role: design_infos[terms.role] for terms in self.spec.term_sets},
        )

    def _run(self, work: Pass, frame: DaskFrame) -> Report:
        """Make one pass, check that it read the fit's rows, and warn of what the workers found."""
        report = _compute_as_tree(work, frame)

        report.row_counts.require_rows()
        if self._first_pass is not None:
            _require_same_rows(self._first_pass, report)

        for caution in report.cautions:
            self._warn_once(caution)
        return report

    def _warn_once(self, caution: Caution) -> None:
        if caution not in self._issued_cautions:
            self._issued_cautions = self._issued_cautions | {caution}
            warn_of([caution])


def _learn_from_report(
    term_sets: Iterable[Terms], report: Report, weighting: Weighting
) -> dict[MatrixRole, DesignInfo]:
    """How to make each of these matrices, from the kinds and levels that all partitions had."""
    design_infos = {}
    for terms in term_sets:
        # The workers refused any variable that learns from the data, so there is nothing to keep.
        states: list[LearnedState] = [{} for _ in terms.all_variables]
        design_info = learn_design_info(
            terms,
            report.regressor_infos[terms.role],
            states,
            n_rows=report.row_counts.nobs,
            n_rows_in_memory=0,
            min_df_resid=weighting.min_df_resid,
        )
        warn_of(design_info.cautions())
        design_infos[terms.role] = design_info
    return design_infos


def _require_same_rows(first_pass: _FirstPass, report: Report) -> None:
    n_rows = first_pass.row_counts.kept
    if report.row_counts != first_pass.row_counts:
        raise HetregError(
            f"The data changed between passes: {n_rows:,} usable rows became "
            f"{report.row_counts.kept:,}. Fit again, on files that stay as they are."
        )

    assert report.fingerprint is not None
    if first_pass.fingerprint.differs_from(report.fingerprint, n_rows):
        raise HetregError(
            "The data changed between passes: the same number of rows came back with other "
            "values. If the graph samples or draws at random, fix its seed or call persist(); "
            "and keep the files as they are."
        )


# The Dask graph


def _compute_as_tree(work: Pass, frame: DaskFrame) -> Report:
    """Read each partition on a worker, and merge the reports until one is left."""
    from dask import delayed

    # One node holds the description of the work, so that it is sent to each worker once.
    shared = delayed(_Opaque(work), traverse=False)

    reports = [delayed(_read)(shared, partition) for partition in frame.to_delayed()]
    while len(reports) > 1:
        batches = [reports[start : start + _FAN_IN] for start in range(0, len(reports), _FAN_IN)]
        reports = [delayed(_combine)(shared, *batch) for batch in batches]

    try:
        report: Report = reports[0].compute()
    except HetregError as error:
        raise HetregError(message_without_traceback(error)) from None
    return report


class _Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, work: Pass) -> None:
        self.work = work


def _read(shared: _Opaque, partition: pd.DataFrame) -> Report:
    return shared.work.read(partition)


def _combine(shared: _Opaque, *reports: Report) -> Report:
    return shared.work.combine(reports)
