"""What a worker does with one partition."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import Caution, muted
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.design import Design, assemble
from hetreg.design.design_info import DesignInfo, checked_layout, evaluate, learn_design_info
from hetreg.design.model_spec import ModelSpec, RowCounts
from hetreg.distributed.fingerprint import fingerprint
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.probes import is_row_wise
from hetreg.formula.regressor import RegressorInfo
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import State
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable

_MOST_CAUTIONS = 8


@dataclass(frozen=True, eq=False)
class Report:
    """All that leaves a worker. Reports merge, as a tree."""

    row_counts: RowCounts
    shapes: Mapping[MatrixRole, list[RegressorInfo]] = field(default_factory=dict)
    """For each matrix that has no recipe yet."""
    result: Any = None
    """None if there were no rows, or if levels must be found first."""
    witness: pd.DataFrame | None = None
    """One row, if a term runs the user's code. A column may be constant in each partition, and
    only rows of different partitions then show that the code looks at other rows."""
    fingerprint: Any = 0.0
    cautions: tuple[Caution, ...] = ()
    """No user is there to see a worker's warning, so it travels to the client."""


@dataclass(frozen=True, eq=False)
class Pass:
    """One reading of the data."""

    spec: ModelSpec
    matrices: tuple[Terms, ...]
    design_infos: Mapping[MatrixRole, DesignInfo]
    arguments: tuple[Variable, ...]
    """Per-row arguments not yet checked for looking at other rows."""
    function: Callable[[Design], Any]
    merge: Callable[[Any, Any], Any] | None = None

    def __call__(self, frame: pd.DataFrame) -> Report:
        with muted() as listener:
            report, design = self._design(frame)
            result = None if design is None else self.function(design)
        return replace(report, result=result, cautions=listener.cautions)

    def per_row(self, name: str, frame: pd.DataFrame) -> pd.Series:
        with muted():  # the fit has said it
            design = self._design(frame)[1]
        if design is None:
            return pd.Series(np.zeros(0), frame.index[:0], name=name)
        values: Array = self.function(design)
        return pd.Series(values, design.rows.index, name=name)

    def combine(self, *reports: Report) -> Report:
        assert self.merge is not None
        census, shapes, result = RowCounts(), dict[MatrixRole, list[RegressorInfo]](), None
        for report in reports:
            census += report.row_counts
            for terms in (t for t in self.matrices if t.role in report.shapes):
                theirs = report.shapes[terms.role]
                triples = zip(shapes.get(terms.role, theirs), theirs, terms.variables, strict=True)
                shapes[terms.role] = [a.merge(b, variable.label) for a, b, variable in triples]
            if report.result is not None:
                result = report.result if result is None else self.merge(result, report.result)
        witnesses = [report.witness for report in reports if report.witness is not None]
        for variable in self._suspects if witnesses else ():
            _require_row_wise(variable, Rows(Dataset(pd.concat(witnesses))), {})
        heard = {caution: caution for report in reports for caution in report.cautions}
        with np.errstate(all="ignore"):
            total = sum(report.fingerprint for report in reports)
        witness = next(iter(witnesses), None)
        return Report(
            census, shapes, result, witness, total, tuple(heard.values())[:_MOST_CAUTIONS]
        )

    @property
    def _suspects(self) -> list[Variable]:
        new = (terms for terms in self.matrices if terms.role not in self.design_infos)
        variables = [*self.arguments, *(v for terms in new for v in terms.all_variables)]
        return [variable for variable in variables if variable.runs_user_code]

    def _design(self, frame: pd.DataFrame) -> tuple[Report, Design | None]:
        selection = self.spec.select(table := Dataset(frame))
        rows, subset = selection.rows, self.spec.subset
        if (
            subset
            and not self.design_infos
            and (seen := evaluation.complete_rows([subset], table)).n
        ):
            learned_state: State = {}
            evaluation.evaluate_unchecked(subset, seen, learned_state)
            _require_row_wise(subset, seen, learned_state)
        if rows.n == 0:
            return Report(selection.row_counts), None
        for variable in self.arguments:
            state: State = {}
            if variable.text is not None:
                evaluation.column(variable, rows, state)
            _require_row_wise(variable, rows, state)
        shapes, learned = {}, {}
        for terms in self.matrices:
            recipe = self.design_infos.get(terms.role)
            found = evaluate(terms, rows, recipe)
            if recipe is None:
                for variable, state in zip(terms.all_variables, found.states, strict=True):
                    _require_row_wise(variable, rows, state)
                shapes[terms.role] = [value.info for value in found.values]
                if needs_levels(shapes[terms.role]):
                    # An identifier is refused here, before its levels travel.
                    checked_layout(terms, shapes[terms.role], None, rows.n)
                    continue
                recipe = learn_design_info(terms, shapes[terms.role], found.states, None, rows.n)
            learned[terms.role] = recipe, found
        witness = frame.take(rows.indices[:1]) if self._suspects else None
        report = Report(selection.row_counts, shapes, None, witness, fingerprint(self.spec, rows))
        if len(learned) < len(self.matrices):
            return report, None
        y = evaluation.numbers(self.spec.response, rows)
        return report, assemble(self.spec, selection, y, learned)


def needs_levels(shapes: list[RegressorInfo]) -> bool:
    return any(shape.kind in ("text", "factor") for shape in shapes)


def _require_row_wise(variable: Variable, rows: Rows, state: State) -> None:
    if state or not is_row_wise(variable, rows, state):
        raise HetregError(
            f"The {variable.title} learns from the data, and on Dask it would learn from one "
            "partition at a time. Compute it as a column first, or give its constants: "
            "poly(x, 2, raw=TRUE), scale(x, 5, 2), or a spline with knots= and Boundary.knots=."
        )
