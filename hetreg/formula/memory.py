"""What an earlier fit's names were bound to, for `update` to bind them again."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from hetreg.data.dataset import Dataset
from hetreg.formula.expression import Reference, compile_expression
from hetreg.formula.lags import lags_in
from hetreg.formula.tokens import without_spacing
from hetreg.formula.variable import Input, Variable


class Memory(NamedTuple):
    """What the update does not write anew keeps its value. The rest is looked up first."""

    variables: dict[str, Variable]
    """By label."""
    values: dict[Reference, Any]
    written: str
    """All the text of the update."""

    def is_written(self, text: str) -> bool:
        return bool(re.search(rf"(?<![\w.]){re.escape(without_spacing(text))}(?!\w)", self.written))

    def variable(self, label: str, role: str, table: Dataset) -> Variable | None:
        if (found := self.variables.get(label)) is None or self.is_written(label):
            return None
        usable = all(_is_on(source, table) for source in found.inputs.values())
        return replace(found, role=role) if usable else None

    def knows(self, reference: Reference, table: Dataset) -> bool:
        if (key := _plain(reference)) not in self.values:
            return False
        return not isinstance(self.values[key], Input) or _is_on(self.values[key], table)

    def value(self, reference: Reference) -> Any:
        return self.values[_plain(reference)]


def _plain(reference: Reference) -> Reference:
    return reference._replace(as_labels=False)


def _is_on(source: Input, table: Dataset) -> bool:
    return source.name in table.labels if source.outside is None else source.home is table


def memory_of(variables: Sequence[Variable], texts: Iterable[str]) -> Memory:
    variables = [*variables, *(inner for lag in lags_in(variables) for inner in lag.variables)]
    values = dict[Reference, Any]()
    for variable in variables:
        if variable.text is None:
            values[Reference(variable.label)] = variable.inputs[""]
        else:
            references = compile_expression(variable.text, variable.role).references
            bound = variable.constants | variable.inputs
            values |= {_plain(reference): bound[key] for key, reference in references.items()}
    by_label = {variable.label: variable for variable in variables}
    return Memory(by_label, values, " ".join(map(without_spacing, texts)))
