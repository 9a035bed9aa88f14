"""An expression's values on a few made-up rows, to show that it means the same after loading.

The user passes their own functions to `load`, and may pass another than the fit had. A later
library may read what a transform learnt in another way. Either would change the predictions without
a word. So a saved fit tries its samples before it predicts.

The rows are spread over the range of each column of numbers. An expression that also reads labels
or dates has no such rows, and then each call of a user's function in it is tried alone.
"""

from __future__ import annotations

from collections.abc import Collection, Mapping
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.design.column_ranges import Range
from hetreg.errors import HetregError
from hetreg.formula.calls import extract_calls
from hetreg.formula.changed_functions import values_on
from hetreg.formula.expression import compile_expression
from hetreg.formula.running import LearnedState
from hetreg.formula.sameness import are_same
from hetreg.formula.tokens import tokenize
from hetreg.formula.variable import Input, Sample, Variable
from hetreg.saved.fields import Document, Fields, write_array
from hetreg.saved.values import read_value, write_value

_N_ROWS = 7

# Another machine may round a value of 0 to 1e-17. This share of the largest value allows for that.
_TOLERANCE = 1e-10


class SavedSample(NamedTuple):
    variable: Variable
    state: LearnedState
    inputs: Array
    """(n_inputs, n_rows), in the order in which the expression first names them."""
    values: Array

    def check(self) -> None:
        tolerance = 0.0
        if self.values.dtype.kind == "f":
            tolerance = _TOLERANCE * np.abs(self.values[np.isfinite(self.values)]).max(initial=0)

        values = _evaluate(self.variable, self.state, self.inputs)
        if values is None or not are_same(values, self.values, tolerance):
            raise HetregError(
                f"The {self.variable.title} no longer gives the values that it gave when the fit "
                "was saved. Pass load the same functions, and restore whatever they read."
            )


def write_samples(
    variable: Variable, state: LearnedState, own_names: Collection[str], ranges: Mapping[str, Range]
) -> list[Document]:
    """`own_names` are the user's functions that it calls. It may have none that can be checked."""
    if not (own_names or state):
        return []
    if whole := _write_sample(variable, state, ranges):
        return [{"call": None, **whole}]

    assert variable.text is not None
    _, calls = extract_calls(tokenize(variable.text, variable.role), own_names)
    texts = dict.fromkeys(call.text for call in calls.values())
    samples = {text: _write_sample(_part_of(variable, text), {}, ranges) for text in texts}
    return [{"call": text, **sample} for text, sample in samples.items() if sample]


def read_sample(fields: Fields, variable: Variable, state: LearnedState) -> SavedSample:
    call = fields.optional("call", fields.text)
    if call is not None:
        # So it can do nothing that the whole expression, which has been checked, may not.
        assert variable.text is not None
        tokens = tokenize(variable.text, variable.role)
        _, calls = extract_calls(tokens, [call.partition("(")[0]])
        if call not in [one.text for one in calls.values()]:
            raise fields.error("call", "must be a call in the expression")
        variable, state = _part_of(variable, call), {}

    values = read_value(fields, "values")
    if not isinstance(values, np.ndarray) or not variable.inputs:
        raise fields.error("values", "must be an array, which some column gives")
    inputs = fields.array("inputs", [len(variable.inputs), _N_ROWS])
    return SavedSample(variable, state, inputs, values)


def _part_of(variable: Variable, text: str) -> Variable:
    """A part of its expression, in which each name means the same."""
    placeholder_of = {
        reference: placeholder for placeholder, reference in variable.expression.references.items()
    }

    inputs, constants = {}, {}
    for placeholder, reference in compile_expression(text, variable.role).references.items():
        in_whole = placeholder_of[reference]
        if in_whole in variable.inputs:
            inputs[placeholder] = variable.inputs[in_whole]
        else:
            constants[placeholder] = variable.constants[in_whole]
    return Variable(variable.label, variable.role, inputs, text, constants)


def _write_sample(
    variable: Variable, state: LearnedState, ranges: Mapping[str, Range]
) -> Document | None:
    """None if it reads anything but numbers, fails on made-up rows, or is random."""
    spans = [span for source in variable.inputs.values() if (span := _range_of(source, ranges))]
    if not spans or len(spans) < len(variable.inputs):
        return None

    # Each column starts at another place, so that no two are in step.
    spread = np.array([np.roll(np.linspace(*span, _N_ROWS), j) for j, span in enumerate(spans)])

    # A function that looks its argument up may take only whole numbers, or only those of the data.
    at_ends = np.array([np.resize(span, _N_ROWS) for span in spans])
    for inputs in (spread, spread.round(), at_ends):
        values, again = _evaluate(variable, state, inputs), _evaluate(variable, state, inputs)
        if values is not None and again is not None and are_same(values, again):
            return {"inputs": write_array(inputs), "values": write_value(values)}
    return None


def _range_of(source: Input, ranges: Mapping[str, Range]) -> Range | None:
    """That of the column which an input is, or is a lag of."""
    return ranges.get(source.column_names[0]) if source.column_names else None


def _evaluate(variable: Variable, state: LearnedState, inputs: Array) -> Array | None:
    columns = {
        placeholder: [Column(repr(source.name), pd.Series(values))]
        for (placeholder, source), values in zip(variable.inputs.items(), inputs, strict=True)
    }
    values = values_on(Sample(columns, state, values=None), variable)

    # Those of an i() come as objects, which would be compared with no allowance for rounding.
    if values is not None and all(isinstance(value, Real) for value in values.flat):
        return values.astype(float)
    return values
