"""What stands for the response on new rows, where a weight or a variance is made from it.

``weights="1/y^2"`` says that the variance grows with the level of the response. A new row's own y
is what is being predicted, so its level is the fitted value ŷ. If the left side of the formula is a
transform f(y), it is the y that solves f(y) = ŷ. Any y in the new rows is ignored.

The *outcome* is that column y. Where the left side reads several columns, it is the first that no
regressor reads. The others are known beforehand, as is pop in ``I(deaths / pop)``.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.design.column_ranges import Range
from hetreg.design.model_spec import ModelSpec
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula import evaluation
from hetreg.formula.lags import LaggedInput, lags_in
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Input, Variable, column_names
from hetreg.inference.columns import repeat_to_frame
from hetreg.inference.inversion import solve_monotone
from hetreg.inference.prediction import Prediction, check_row_wise


def outcome_read_by(spec: ModelSpec, variables: Iterable[Variable]) -> str | None:
    """The outcome, if any of these variables reads a row's own value of it."""
    unknown_columns = _unknown_columns(spec)
    if not unknown_columns:
        return None

    outcome = unknown_columns[0]
    is_in_table = outcome in spec.response.column_names
    return outcome if is_in_table and outcome in _own_row_columns(variables) else None


@contextmanager
def rows_at_fitted_outcome(
    model: FittedModel, prediction: Prediction, variables: Sequence[Variable]
) -> Iterator[Rows]:
    """The predicted rows as these variables are to read them, with the outcome at its fitted level.

    If they read the outcome, an error inside the ``with`` block says what stood for it.
    """
    spec = model.source.spec
    outcome = outcome_read_by(spec, variables)
    if outcome is None:
        yield prediction.rows
        return

    try:
        fitted_outcome = FittedOutcome.of(model, outcome, variables)
        values = fitted_outcome.solve(prediction)

        is_unsolved = np.isnan(values)
        if is_unsolved.any():
            raise HetregError(
                f"No one value of {outcome} gives the {spec.response.title} its fitted value on "
                f"new {prediction.rows.describe(is_unsolved)}."
            )
        yield fitted_outcome.put_into(prediction.rows, values)
    except HetregError as error:
        reader = next(variable for variable in variables if outcome_read_by(spec, [variable]))
        way_out = "pass weights= to predict_interval, or " if reader is spec.weights else ""
        raise HetregError(
            f"A new row's variance needs {outcome}, for the {reader.title}, and takes it from the "
            f"fitted value. {error} Otherwise, {way_out}fit with variance=PowerVariance(), which "
            "follows the fitted mean."
        ) from None


@dataclass(frozen=True, eq=False)
class FittedOutcome:
    """How to get the outcome y from ŷ on new rows. It holds none of the fitted rows."""

    name: str
    response: Variable
    """f, the left side of the formula."""
    readers: Sequence[Variable]
    """The weights or the variance's covariates, for which y is wanted."""
    state: LearnedState
    """What f learnt from the fitted rows, such as the mean in ``scale(y)``."""
    fitted_range: Range | None
    """The least and the greatest y of the fit. None if f is y itself, with nothing to solve."""

    @classmethod
    def of(cls, model: FittedModel, name: str, readers: Sequence[Variable]) -> FittedOutcome:
        """It is an error if a fitted value cannot stand for the outcome."""
        spec = model.source.spec
        response = spec.response
        if any(name in lag.x.column_names for lag in lags_in([response, *readers])):
            raise HetregError(f"That does not say what {name} is on other rows, which a lag needs.")
        if others := _unknown_columns(spec)[1:]:
            raise HetregError(
                f"That of the {response.title} does not tell {name} from {others[0]}."
            )
        if not model.source.table.column(name).is_numeric:
            raise HetregError(f"{name} is not a column of numbers, as a fitted value is.")
        if model.has_two_values(name):
            raise HetregError(f"But {name} has only two values, and a fitted value is neither.")

        if response.is_bare:
            return cls(name, response, readers, state={}, fitted_range=None)

        fitted_range = model.column_ranges([name])[name]
        state = model.learned_state(response)
        check_row_wise(model, response, state)
        return cls(name, response, readers, state, fitted_range)

    def solve(self, prediction: Prediction) -> Array:
        """(n,): the y with f(y) = ŷ on each predicted row, and NaN where no one value has that."""
        if self.fitted_range is None:
            return prediction.values

        transform = partial(self.transform, known_columns=self._known_columns(prediction.rows))
        return solve_monotone(transform, prediction.values, *self.fitted_range)

    def put_into(self, rows: Rows, values: Array) -> Rows:
        """The rows with only the columns that the readers need, and these values as the outcome."""
        table = rows.table
        outcome = np.full(table.n, np.nan)
        outcome[rows.indices] = values

        columns = {
            name: Input(name).columns(table)[0].series
            for name in column_names(self.readers)
            if name != self.name
        }
        columns[self.name] = pd.Series(outcome)
        return Rows(_table_of(columns, table.index, table.has_index), rows.positions)

    def transform(self, values: Array, known_columns: Mapping[str, pd.Series]) -> Array:
        """f at these values of the outcome, beside any other columns that f reads."""
        table = _table_of(
            {**known_columns, self.name: pd.Series(values)}, pd.RangeIndex(len(values))
        )
        result = evaluation.evaluate_unchecked(self.response, Rows(table), dict(self.state))
        return result.numbers if isinstance(result, Column) else np.ravel(result.data)

    def _known_columns(self, rows: Rows) -> dict[str, pd.Series]:
        return {
            name: rows.take(rows.table.column(name).series)
            for name in column_names([self.response])
            if name != self.name
        }


def _unknown_columns(spec: ModelSpec) -> list[str]:
    """The columns that the response reads on a row, and the regressors do not, in order."""
    known = _own_row_columns(spec.regressors.all_variables)
    return [name for name in _own_row_columns([spec.response]) if name not in known]


def _own_row_columns(variables: Iterable[Variable]) -> list[str]:
    """The columns whose values on a row itself go into the variables: y in diff(y), not lag(y)."""
    names: list[str] = []
    for variable in variables:
        for source in variable.inputs.values():
            if not isinstance(source, LaggedInput):
                names.append(source.name)
            elif source.lag.is_difference:
                names += _own_row_columns([source.lag.x])
    return list(dict.fromkeys(names))


def _table_of(columns: Mapping[str, pd.Series], index: pd.Index, has_index: bool = True) -> Dataset:
    """These columns, taken by position, under that index."""
    frame = repeat_to_frame(columns, len(index)).set_axis(index)
    return Dataset(frame, has_index)
