"""The column that a curve runs along, its range among the standards, and the other columns' values.

The *standards* are the rows that the fit kept. Everything here checks `variable` and `at`.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.checks import check_between, short_repr
from hetreg.data.dataset import Dataset
from hetreg.data.labels import positions_among
from hetreg.data.rows import Rows
from hetreg.design.column_ranges import Range
from hetreg.errors import HetregError, did_you_mean, listing
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula import evaluation
from hetreg.formula.lags import lags_in
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable, column_names
from hetreg.inference.fitted_response import outcome_read_by
from hetreg.tables.numbers import value_text

# Shares of the range at which no standard is likely to lie, as they are irrational.
_BETWEEN_STANDARDS = np.sqrt([0.02, 0.2, 0.7])


@dataclass(frozen=True, eq=False)
class Setting:
    """New rows in which one column varies, and every other has a single value."""

    variable: str
    standards: Range
    at: Mapping[str, object]

    @property
    def span(self) -> str:
        """The standards' range in words, as in "1 to 50"."""
        low, high = self.standards
        return f"{value_text(low)} to {value_text(high)}"

    def rows(self, x: Array) -> Rows:
        """A row for each value of the variable."""
        return Rows(Dataset(pd.DataFrame({self.variable: x, **self.at})))


class _Factor(NamedTuple):
    """A variable of the formula or of the variance model that has levels."""

    variable: Variable
    state: LearnedState
    levels: list[Hashable]

    def unseen_labels(self, rows: Rows) -> list[Hashable]:
        """Its values on these rows that no standard had."""
        factor = evaluation.regressor(self.variable, rows, dict(self.state), as_factor=True)
        labels = factor.info.labels
        codes = positions_among(self.levels, labels)
        return [label for label, code in zip(labels, codes, strict=True) if code < 0]


def make_setting(model: FittedModel, variable: object, at: object) -> Setting:
    """The user's `variable` and `at`, checked against the fit."""
    if at is None:
        at = {}
    if not isinstance(at, Mapping):
        raise HetregError(f"at must be a dict, as in {{'batch': 'a'}}; got {short_repr(at)}.")

    _require_plain_columns(model)
    name = _chosen_variable(model, variable, at)
    _check_names_in_at(model, name, at)
    values = {other: _one_value(model, other, value) for other, value in at.items()}

    numeric = [other for other in values if _is_quantity(model, other)]
    ranges = model.column_ranges([name, *numeric])
    if ranges[name].width == 0:
        raise HetregError(
            f"Every standard has {name} = {value_text(ranges[name].low)}, so there is no curve. "
            "Fit standards at two values or more."
        )

    setting = Setting(name, ranges[name], values)
    _check_factors(model, setting)

    regressors = column_names(model.design_info.terms.variables)
    for other in numeric:
        if other in regressors and ranges[other].distance_to(np.array(values[other])) > 0:
            mention("outside-the-data", f"{other} = {value_text(at[other])} lies outside the data.")
    return setting


def _require_plain_columns(model: FittedModel) -> None:
    """Refuse whatever has no value on a row that is made up."""
    for variable in [*model.design_info.terms.all_variables, *model.source.spec.noise_variables]:
        if any(lags_in([variable])):
            raise HetregError(
                f"The {variable.title} has a lag() or diff(), which a lone reading lacks. Make it "
                "a column, fit again, and set it with at=."
            )
        if not variable.reads_only_columns:
            raise HetregError(
                f"The fit took values for the {variable.title} from outside its data, so a reading "
                "has none. Make them a column, fit again, and set it with at=."
            )


# The variable


def _chosen_variable(model: FittedModel, variable: object, at: Mapping[object, object]) -> str:
    """The column to solve for. If none is named, it is the one regressor that `at` does not set."""
    terms = model.design_info.terms
    columns = column_names(terms.all_variables)
    if not columns:
        raise HetregError("The formula has no regressor to solve for. Fit one such as 'y ~ x'.")

    if variable is None:
        regressors = column_names(terms.variables) or columns
        unset = [name for name in regressors if name not in at] or regressors
        if len(unset) > 1:
            raise HetregError(
                f"The formula uses {listing(regressors)}. Name the one to solve for, as in "
                f"variable={unset[0]!r}, and set the others with at=."
            )
        variable = unset[0]

    if not isinstance(variable, str) or variable not in columns:
        raise HetregError(
            f"variable must be a column that the regressors use; got {short_repr(variable)}."
            f"{did_you_mean(str(variable), columns)} They use {listing(columns)}."
        )

    factors = [factor.variable for factor in _factors(model)]
    readers = [reader for reader in terms.all_variables if variable in reader.column_names]
    kind = model.source.table.column(variable).kind
    if kind != "number" or all(reader in factors for reader in readers):
        what = "holds dates" if kind == "date" else "is a factor"
        raise HetregError(
            f"{variable!r} {what}, and calibrate solves for a number. Enter it as numbers, or name "
            "another variable and set this one with at=."
        )
    return variable


# The other columns


def _check_names_in_at(model: FittedModel, variable: str, at: Mapping[object, object]) -> None:
    """`at` must set every other column that the curve or its variance reads, and no more."""
    spec = model.source.spec
    of_noise = spec.noise_variables
    outcome = outcome_read_by(spec, of_noise)
    of_curve = column_names(spec.regressors.all_variables)
    needed = [
        name
        for name in dict.fromkeys([*of_curve, *column_names(of_noise)])
        if name not in (variable, outcome)
    ]

    if variable in at:
        raise HetregError(f"{variable!r} is what is solved for, so at cannot set it. Leave it out.")
    for name in at:
        if name not in needed:
            way_out = f"It may set {listing(needed)}." if needed else "Leave at out."
            raise HetregError(
                f"at sets {short_repr(name)}, which is not a column that the curve or its variance "
                f"needs.{did_you_mean(str(name), needed)} {way_out}"
            )

    missing = [name for name in needed if name not in at]
    if not missing:
        return

    example = "at={" + ", ".join(f"{name!r}: ..." for name in needed) + "}"
    weights = spec.precision_weights
    of_weights = [name for name in missing if weights is not None and name in weights.column_names]
    if of_weights and set(missing).isdisjoint(of_curve):
        raise HetregError(
            f"The weights are made from the column {listing(of_weights)}, so the variance of a "
            f"reading at a new {variable} is unknown. Fit with weights that are an expression, "
            f"such as weights='1/{variable}^2', or with variance=. Or give the readings' own "
            f"value, with {example}."
        )
    raise HetregError(
        f"The curve or its variance also depends on {listing(missing)}. Give the readings' own "
        f"value, with {example}."
    )


def _one_value(model: FittedModel, name: str, value: object) -> object:
    """What `at` has for a column, in a type that the formula can evaluate."""
    if pd.api.types.is_list_like(value):
        values = list(cast(Iterable[object], value))
        if len(values) != 1:
            raise HetregError(
                f"at must give {name!r} one value; got {len(values):,}. Call calibrate once for "
                "each value, with its readings."
            )
        (value,) = values

    if not pd.api.types.is_scalar(value) or pd.isna(value):
        raise HetregError(f"at must give {name!r} a value; got {short_repr(value)}.")

    column = model.source.table.column(name)
    if column.kind == "date":
        try:
            return pd.Series([value]).astype(column.series.dtype).iloc[0]
        except (TypeError, ValueError):
            raise HetregError(f"at must give {name!r} a date; got {short_repr(value)}.") from None

    if _is_quantity(model, name):
        return check_between(value, f"The value of {name!r} in at")
    return value


def _is_quantity(model: FittedModel, name: str) -> bool:
    """Whether a column holds numbers that are not the labels of a factor."""
    is_label = any(name in factor.variable.column_names for factor in _factors(model))
    return model.source.table.column(name).kind == "number" and not is_label


def _factors(model: FittedModel) -> list[_Factor]:
    return [
        _Factor(info.terms.variables[position], info.states[position], levels)
        for info in model.source.design_infos.values()
        for position, levels in info.levels.items()
    ]


def _check_factors(model: FittedModel, setting: Setting) -> None:
    """Refuse a level that no standard had, whether `at` gives it or the variable runs into it."""
    rows = setting.rows(setting.standards.low + setting.standards.width * _BETWEEN_STANDARDS)

    for factor in _factors(model):
        names = factor.variable.column_names
        if not set(names).issubset(rows.table.column_positions):  # it reads the response
            continue
        unseen = factor.unseen_labels(rows)
        if not unseen:
            continue

        if setting.variable in names:
            raise HetregError(
                f"The {factor.variable.title} has levels only where there are standards, and none "
                f"between them. Fit a smooth function of {setting.variable}, such as "
                f"poly({setting.variable}, 2) for the curve or PowerVariance({setting.variable!r}) "
                "for its variance."
            )
        levels = factor.levels
        raise HetregError(
            f"at gives the {factor.variable.title} the level {unseen[0]!r}, which no standard has."
            f"{did_you_mean(str(unseen[0]), map(str, levels))} Its levels are "
            f"{listing([repr(level) for level in levels])}."
        )
