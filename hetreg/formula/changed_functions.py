"""Tell whether the meaning of a user's function has changed since the fit.

A fit holds the user's functions, but not what they read: a global that a loop moves on, or a model
that is trained again. Predictions would then mix old coefficients with a new regressor. So when
such an expression is first run, its inputs and values on a few rows are kept as a *sample*, in the
variable's `Witness`. Each later run tries the sample first. That is a check and not a proof: a
change that touches none of those rows goes unseen.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import muted, warn
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula.regressor import Regressor
from hetreg.formula.running import LearnedState, run_expression
from hetreg.formula.sameness import are_same, comparable_array
from hetreg.formula.variable import Sample, Variable, Witness

# So many rows show a change that touches a few in a hundred, and cost little to run again.
_SAMPLE_ROWS = 100


def run_as_fitted(
    variable: Variable, inputs: dict[str, list[Column]], rows: Rows, state: LearnedState
) -> Column | Regressor:
    """`run_expression`, which is refused if the variable no longer means what it first did."""
    if _has_changed(variable):
        raise HetregError(
            f"The {variable.title} no longer gives the values that it gave at the fit: something "
            "that its function reads has changed. Restore that, or fit again. To fix a constant at "
            "the fit, pass it in the formula, as in f(x, knot)."
        )

    result = run_expression(variable, inputs, rows, state)
    if variable.witness is not None and variable.witness.sample is None and rows.n > 0:
        variable.witness.sample = _take_sample(variable, inputs, rows.n, state)
    return result


def with_todays_functions(variable: Variable) -> Variable:
    """An earlier fit's variable for use in an update, with a warning if its meaning has changed."""
    if not _has_changed(variable):
        return variable

    warn(
        "changed-function",
        f"The {variable.title} gives other values than in the earlier fit, because something that "
        "its function reads has changed. This fit uses the new values.",
    )
    return replace(variable, witness=Witness())


def samples_of(variables: Iterable[Variable]) -> dict[str, Sample]:
    """The samples that these variables have, by label. A Dask worker sends them to the client."""
    return {
        variable.label: variable.witness.sample
        for variable in variables
        if variable.witness is not None and variable.witness.sample is not None
    }


def adopt_samples(variables: Iterable[Variable], samples: Mapping[str, Sample]) -> None:
    """Give the variables the samples that copies of them took in another process."""
    for variable in variables:
        if variable.witness is not None and variable.witness.sample is None:
            variable.witness.sample = samples.get(variable.label)


def _has_changed(variable: Variable) -> bool:
    sample = None if variable.witness is None else variable.witness.sample
    if sample is None or sample.values is None:
        return False

    values = values_on(sample, variable)
    return values is None or not are_same(values, sample.values)


def _take_sample(
    variable: Variable, inputs: dict[str, list[Column]], n_rows: int, state: LearnedState
) -> Sample:
    positions = _sample_positions(inputs, n_rows)
    few_inputs = {
        placeholder: [Column(column.name, column.series.take(positions)) for column in columns]
        for placeholder, columns in inputs.items()
    }
    sample = Sample(few_inputs, copy.deepcopy(state), values=None)

    values = values_on(sample, variable)
    values_again = values_on(sample, variable)
    if values is None or values_again is None or not are_same(values, values_again):
        return sample
    return sample._replace(values=values.copy())


def values_on(sample: Sample, variable: Variable) -> Array | None:
    """What the variable gives now on the rows of the sample, or None if it fails there."""
    first_column = next(iter(sample.inputs.values()))[0]
    rows = Rows(Dataset(pd.DataFrame(index=range(len(first_column.series)))))
    try:
        with muted():
            result = run_expression(variable, sample.inputs, rows, copy.deepcopy(sample.state))
    except (HetregError, Warning):
        return None
    return comparable_array(result)


def _sample_positions(inputs: dict[str, list[Column]], n_rows: int) -> Ints:
    """Evenly spaced rows, and those where each number is least and greatest, in order."""
    positions = np.linspace(0, n_rows - 1, min(n_rows, _SAMPLE_ROWS)).round().tolist()
    for columns in inputs.values():
        for column in columns:
            if column.is_numeric and column.missing is None:
                positions += [column.numbers.argmin(), column.numbers.argmax()]
    return np.unique(np.array(positions, dtype=np.intp))
