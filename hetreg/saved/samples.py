"""An expression's values on a few made-up rows, to show that it means the same after loading.

The user passes their own functions to `load`, and may pass another than the fit had. A later
library may read what a transform learnt in another way. Either would change the predictions without
a word. So each run of a loaded expression first tries this sample, as a fit does its own in
`formula/changed_functions.py`. The rows are spread over the range of each column, and none of them
is a row of the data.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.design.column_ranges import Range
from hetreg.formula.changed_functions import sample_on
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Input, Sample, Variable, Witness
from hetreg.saved.fields import Document, Fields, write_array

_N_ROWS = 7

# Another machine may round a value of 0 to 1e-17. This share of the largest value allows for that.
_TOLERANCE = 1e-10


def write_sample(
    variable: Variable, state: LearnedState, ranges: Mapping[str, Range]
) -> Document | None:
    """None if the expression cannot change, or has anything but numbers for inputs or values."""
    can_change = variable.witness is not None or bool(state)
    reads_numbers = all(
        type(one) is Input and one.name in ranges for one in variable.inputs.values()
    )
    if not (can_change and reads_numbers):
        return None

    # Each column starts at another place, so that no two are in step.
    columns = {
        name: np.roll(np.linspace(*ranges[name], _N_ROWS), j)
        for j, name in enumerate(dict.fromkeys(variable.column_names))
    }
    values = sample_on(_as_inputs(columns, variable), variable, state).values
    if values is None or values.dtype.kind != "f":
        return None

    return {
        "columns": {name: write_array(column) for name, column in columns.items()},
        "is_matrix": values.ndim == 2,
        "values": write_array(values),
    }


def read_sample(fields: Fields, variable: Variable, state: LearnedState) -> Witness:
    listed = fields.part("columns")
    names = dict.fromkeys(source.name for source in variable.inputs.values())
    columns = {name: listed.array(name, [_N_ROWS]) for name in names}

    shape = [None, _N_ROWS] if fields.flag("is_matrix") else [_N_ROWS]
    values = fields.array("values", shape, is_finite=False)
    largest = np.abs(values[np.isfinite(values)]).max(initial=0)

    return Witness(Sample(_as_inputs(columns, variable), state, values, _TOLERANCE * largest))


def _as_inputs(columns: Mapping[str, Array], variable: Variable) -> dict[str, list[Column]]:
    return {
        placeholder: [Column(repr(source.name), pd.Series(columns[source.name]))]
        for placeholder, source in variable.inputs.items()
    }
