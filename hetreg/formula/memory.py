"""What an earlier fit's names were bound to, so that `Fit.update` can keep them.

A formula may name the caller's variables, as in ``bs(x, knots=knots)``. By the time of an update,
`knots` may have changed or gone. So a name that the update does not write anew keeps the value that
it had. One that the update does write is looked up afresh, and keeps its old value only if that
finds nothing.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from hetreg.data.dataset import Dataset
from hetreg.formula.expression import Reference
from hetreg.formula.lags import lags_in
from hetreg.formula.tokens import without_spacing
from hetreg.formula.variable import Input, Variable


class EarlierBindings(NamedTuple):
    """The bindings of an earlier fit, and the text of the update that may override them."""

    variables: dict[str, Variable]
    """The earlier fit's variables, by label."""
    values: dict[Reference, object]
    """What each name in them stood for: an `Input`, a constant or a function."""
    update_text: str
    """All the text that the update was given, without its spacing."""

    def is_rewritten(self, text: str) -> bool:
        """Whether the update has this name or expression, other than within a longer name."""
        pattern = rf"(?<![\w.]){re.escape(without_spacing(text))}(?!\w)"
        return re.search(pattern, self.update_text) is not None

    def variable(self, label: str, role: str, table: Dataset) -> Variable | None:
        """The earlier variable of this label in a new role, or None if it must be bound anew."""
        earlier = self.variables.get(label)
        if earlier is None or self.is_rewritten(label):
            return None
        if not all(source.can_be_reused_in(table) for source in earlier.inputs.values()):
            return None
        return replace(earlier, role=role)

    def knows(self, reference: Reference, table: Dataset) -> bool:
        """Whether the name had a value that still serves for this table."""
        if _key_of(reference) not in self.values:
            return False
        value = self.value(reference)
        return not isinstance(value, Input) or value.can_be_reused_in(table)

    def value(self, reference: Reference) -> object:
        return self.values[_key_of(reference)]


def bindings_of(variables: Sequence[Variable], texts: Iterable[str]) -> EarlierBindings:
    """The memory of a fit with these variables, for an update whose arguments hold `texts`."""
    all_variables = list(variables)
    for lag in lags_in(variables):
        all_variables += lag.variables

    values: dict[Reference, object] = {}
    for variable in all_variables:
        values |= _values_of_names(variable)

    by_label = {variable.label: variable for variable in all_variables}
    update_text = " ".join(without_spacing(text) for text in texts)
    return EarlierBindings(by_label, values, update_text)


def _values_of_names(variable: Variable) -> dict[Reference, object]:
    if variable.is_bare:
        return {Reference(variable.label): variable.bare_input}

    by_placeholder = variable.constants | variable.inputs
    return {
        _key_of(reference): by_placeholder[placeholder]
        for placeholder, reference in variable.expression.references.items()
    }


def _key_of(reference: Reference) -> Reference:
    """A name stands for the same thing inside factor() as outside it."""
    return reference._replace(as_labels=False)
