"""A source of rows whose passes run on each partition of a Dask DataFrame and merge as a tree."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from hetreg.arrays import Array
from hetreg.cautions import warn_of
from hetreg.data.dataset import Dataset
from hetreg.design.design import Design, ExtraInput
from hetreg.design.design_info import DesignInfo, learn_design_info
from hetreg.design.model_spec import ModelSpec, RowCounts
from hetreg.distributed.fingerprint import differ
from hetreg.distributed.lazy import LazyDataset, map_partitions, unsupported
from hetreg.distributed.tasks import Pass, Report, needs_levels
from hetreg.errors import HetregError
from hetreg.formula.roles import MatrixRole
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable

T = TypeVar("T")
_FAN_IN = 8


class Partitions:
    """The first pass also learns the counts and the recipes, which so cost no pass of their own.

    If it meets a factor it reports the levels instead of a result, and is then run again.
    """

    def __init__(self, plan: ModelSpec, table: Dataset) -> None:
        assert isinstance(table, LazyDataset)
        self.spec, self.table = plan, table
        self.design_infos: dict[MatrixRole, DesignInfo] = {}
        self.row_counts = RowCounts()
        self.fingerprint: Any = None
        self.said: set[str] = set()

    def reduce(
        self,
        function: Callable[[Design], T],
        merge: Callable[[T, T], T],
        needs: Sequence[ExtraInput] = (),
    ) -> T:
        plan, recipes = self.spec, dict(self.design_infos)
        matrices = (*plan.term_sets, *(need for need in needs if isinstance(need, Terms)))
        arguments = [need for need in needs if isinstance(need, Variable)]
        variables = [
            *plan.all_variables,
            *arguments,
            *(v for t in matrices for v in t.all_variables),
        ]
        if not recipes:
            arguments += filter(None, [plan.response, plan.weights, *plan.row_arguments])
        frame = self.table.select(variables)
        report = self._run(
            frame, Pass(plan, matrices, dict(recipes), tuple(arguments), function, merge)
        )
        for terms in (terms for terms in matrices if terms.role not in recipes):
            states: list[Any] = [{} for _ in terms.all_variables]
            recipes[terms.role] = learn_design_info(
                terms, report.shapes[terms.role], states, self.row_counts.kept, 0
            )
            warn_of(recipes[terms.role].cautions())
        self.design_infos = {terms.role: recipes[terms.role] for terms in plan.term_sets}
        if any(map(needs_levels, report.shapes.values())):
            report = self._run(frame, Pass(plan, matrices, recipes, (), function, merge))
        result: T = report.result
        return result

    def per_row(self, function: Callable[[Design], Array], name: str) -> Any:
        work = Pass(self.spec, self.spec.term_sets, self.design_infos, (), function)
        return map_partitions(
            self.table, self.spec.all_variables, partial(work.per_row, name), name
        )

    def in_memory(self, what: str) -> Design:
        raise unsupported(what)

    def _run(self, frame: Any, work: Pass) -> Report:
        from dask import delayed

        # One node holds the description of the work, so that it is sent to each worker once.
        shared = delayed(_Opaque(work), traverse=False)
        level = [delayed(_read)(shared, partition) for partition in frame.to_delayed()]
        while len(level) > 1:
            groups = (level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN))
            level = [delayed(_combine)(shared, *group) for group in groups]
        try:
            report: Report = level[0].compute()
        except HetregError as error:  # without the worker's traceback
            raise HetregError(str(error).partition("\n\nTraceback")[0]) from None
        report.row_counts.require_rows()
        if self.row_counts.kept and report.row_counts != self.row_counts:
            raise HetregError(
                f"The data changed between passes: {self.row_counts.kept:,} usable rows became "
                f"{report.row_counts.kept:,}. Fit again, on files that stay as they are."
            )
        if self.row_counts.kept and differ(
            self.fingerprint, report.fingerprint, self.row_counts.kept
        ):
            raise HetregError(
                "The data changed between passes: the same number of rows came back with other "
                "values. If the graph samples or draws at random, fix its seed or call persist(); "
                "and keep the files as they are."
            )
        self.row_counts, self.fingerprint = report.row_counts, report.fingerprint
        for caution in report.cautions:
            if caution not in self.said:  # every pass evaluates the same terms
                self.said.add(caution)
                warn_of([caution])
        return report


class _Opaque:
    """Keeps Dask from taking a dataclass apart in search of tasks."""

    def __init__(self, work: Pass) -> None:
        self.work = work


def _read(shared: _Opaque, partition: Any) -> Report:
    return shared.work(partition)


def _combine(shared: _Opaque, *reports: Report) -> Report:
    return shared.work.combine(*reports)
