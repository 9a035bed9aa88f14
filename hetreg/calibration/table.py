"""The printed table of a calibration, and its cautions, each of which names its readings."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Mask
from hetreg.calibration.curve import CalibrationCurve
from hetreg.calibration.readings import Readings
from hetreg.cautions import mention, warn
from hetreg.covariance.covariance import Covariance
from hetreg.data.rows import describe_rows
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.variable import Variable
from hetreg.inference import describe, naming
from hetreg.tables.layout import Layout, Number
from hetreg.tables.names import Heading, Name, Phrase, level_name, value_name
from hetreg.tables.numbers import degrees, estimate, interval_ends, level_names, number, value_text
from hetreg.tables.table import Table

# The significant digits that are printed, which are the default of a summary.
_DIGITS = 4


class Results(NamedTuple):
    """Each field has one value for each reading."""

    estimate: Array
    conf_low: Array
    conf_high: Array
    is_ambiguous: Mask
    """Whether the curve meets it more than once within the standards' range."""
    is_cut_short: Mask
    """Whether its interval ends where the curve or its variance stops being defined."""


# The cautions


def warn_of_readings(
    curve: CalibrationCurve, response: Variable, readings: Readings, results: Results
) -> None:
    """Say which readings have no estimate or interval, or one that is not to be taken as it is."""
    is_missing = np.isnan(readings.values)
    if is_missing.any():
        rows = describe_rows(list(readings.index[is_missing]), int(is_missing.sum()))
        mention("missing-reading", f"The reading is missing on {rows}, so its results are NaN.")

    _warn_of_estimates(curve, response, readings, results)
    _warn_of_intervals(curve.setting.variable, readings, results)

    estimates = results.estimate[~np.isnan(results.estimate)]
    if not curve.is_estimable(np.append(estimates, curve.standards)):
        warn(
            "not-estimable",
            f"The fit dropped collinear columns, and varying {curve.setting.variable} alone breaks "
            "that collinearity, so the results depend on which column was dropped. Fit without the "
            "redundant term.",
        )


def _warn_of_estimates(
    curve: CalibrationCurve, response: Variable, readings: Readings, results: Results
) -> None:
    standards = f"the standards' range ({curve.setting.variable} from {curve.setting.span})"
    scale_hint = "" if response.is_bare else f" A reading must be given as {response.label}."

    is_outside = curve.standards.distance_to(results.estimate) > 0
    if is_outside.any():
        warn(
            "outside-the-standards",
            f"The curve meets the {readings.describe(is_outside)} only outside {standards}, so the "
            f"estimate is an extrapolation. Add standards that reach so far.{scale_hint}",
        )

    is_unsolved = np.isnan(results.estimate) & ~np.isnan(readings.values) & ~results.is_ambiguous
    if is_unsolved.any():
        warn(
            "no-solution",
            f"The curve never meets the {readings.describe(is_unsolved)}, so the estimate is NaN. "
            f"Measure again within {standards}, or fit another curve.{scale_hint}",
        )

    if results.is_ambiguous.any():
        warn(
            "several-solutions",
            f"The curve meets the {readings.describe(results.is_ambiguous)} more than once within "
            f"{standards}, so the estimate is NaN. Use subset= to fit only where the curve rises, "
            "or only where it falls.",
        )


def _warn_of_intervals(variable: str, readings: Readings, results: Results) -> None:
    is_unbounded = np.isinf(results.conf_low) | np.isinf(results.conf_high)
    if is_unbounded.any():
        warn(
            "unbounded-interval",
            f"The interval does not close for the {readings.describe(is_unbounded)}: the curve is "
            f"too flat or too uncertain to pin {variable} down. Add standards, over a wider range.",
        )

    if results.is_cut_short.any():
        warn(
            "undefined-band",
            f"The interval for the {readings.describe(results.is_cut_short)} ends where the curve "
            f"or its variance stops being defined, and not because the data rule out values of "
            f"{variable} beyond that.",
        )

    has_no_band = ~np.isnan(results.estimate) & np.isnan(results.conf_low)
    if has_no_band.any():
        warn(
            "undefined-band",
            f"The interval for the {readings.describe(has_no_band)} is NaN, because the variance "
            f"of a reading or the curve's standard error is not defined at that {variable}.",
        )


# The table


def calibration_table(
    model: FittedModel,
    covariance: Covariance,
    curve: CalibrationCurve,
    readings: Readings,
    results: Results,
    alpha: float,
) -> Table:
    """A row for each reading, under its own label if it came in a Series."""
    numbers = {
        "estimate": results.estimate,
        "conf_low": results.conf_low,
        "conf_high": results.conf_high,
    }
    tidy = pd.DataFrame({"response": readings.values, **numbers}, index=readings.index)

    response = naming.response_name(model)
    variable = Name(curve.setting.variable)
    columns: list[tuple[str, Sequence[str]]] = []
    if readings.has_labels:
        name = readings.index.name
        heading = Heading("row") if name is None else Name(str(name))
        are_levels = not pd.api.types.is_numeric_dtype(readings.index)  # numbers only count them
        columns.append((heading, level_names(list(readings.index), heading, are_levels=are_levels)))
    columns.append((response, [_reading_cell(y) for y in readings.values.tolist()]))
    if _shared_replicates(readings) is None:
        columns.append(
            (Heading("replicates"), [degrees(count) for count in readings.replicates.tolist()])
        )

    # A quarter of an interval is about a standard error, which says how many digits are needed.
    errors = ((results.conf_high - results.conf_low) / 4).tolist()
    headings = [variable, *interval_ends(alpha)]
    for text, values in zip(headings, numbers.values(), strict=True):
        pairs = zip(values.tolist(), errors, strict=True)
        columns.append((text, [estimate(value, _DIGITS, error) for value, error in pairs]))

    layout = Layout(
        title=[
            Phrase.of("Calibration of ", variable, " from ", response),
            describe.headline(model),
            naming.covariance_line(covariance),
        ],
        header=[heading for heading, _ in columns],
        body=list(zip(*(cells for _, cells in columns), strict=True)),
        notes=_notes(model, covariance, curve, readings),
        vocabulary=naming.vocabulary(model),
    )
    return Table(layout, tidy)


def _reading_cell(reading: float) -> Number:
    """A reading as the user typed it, without the zeros that an estimate is padded with."""
    return number(reading) if np.isnan(reading) else Number(value_text(reading), reading)


def _shared_replicates(readings: Readings) -> int | None:
    """The number of replicates, if all the readings that are present have the same."""
    distinct = np.unique(readings.replicates[~np.isnan(readings.values)])
    return int(distinct[0]) if len(distinct) == 1 else None


def _setting_clause(model: FittedModel, column: str, value: Hashable) -> Phrase:
    """Where another column is held, as in "g = b"."""
    is_level = isinstance(value, str) or naming.has_levels(model, column)
    name_of = level_name if is_level else value_name
    return Phrase.of(Name(column), " = ", name_of(value, value_text(value), column))


def _notes(
    model: FittedModel, covariance: Covariance, curve: CalibrationCurve, readings: Readings
) -> list[str]:
    setting = curve.setting
    standards = Phrase.of(f" from {setting.span}, ", describe.rows(model))
    notes: list[str] = [Phrase.of("Standards: ", Name(setting.variable), standards)]
    notes += describe.weights(model)
    notes += describe.structure_headings(model).values()

    if setting.at:
        values = [_setting_clause(model, name, value) for name, value in setting.at.items()]
        notes.append(Phrase.of("At ", Phrase.joining(", ", values)))

    response = model.source.spec.response
    if not response.is_bare:
        notes.append(f"Readings are taken as values of {response.label}, and are not transformed")

    replicates = _shared_replicates(readings)
    if replicates == 1:
        notes.append("Each reading is a single measurement")
    elif replicates is not None:
        notes.append(f"Each reading is the mean of {replicates:,} independent measurements")

    if model.has_correlation:
        notes.append("Readings are taken as independent of the standards")
    if covariance.replicates is not None and covariance.replicates.uses_quantiles:
        notes.append("Intervals use the bootstrap's standard errors, and not its quantiles")
    return notes
