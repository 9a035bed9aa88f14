"""How a table of margins is laid out: which column runs along x, and which rows make each line."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Ints
from hetreg.cautions import warn
from hetreg.data.labels import as_text
from hetreg.data.time_labels import ORDER_ADVICE, order_is_contradicted
from hetreg.errors import listing
from hetreg.limits import MAX_PLOTTED_LINES, check_count
from hetreg.report.plots.level_axis import LevelAxis, Levels, axis_by_value, evenly_spaced
from hetreg.tables.labels import Labels
from hetreg.tables.names import Name, level_name, value_name
from hetreg.tables.numbers import value_texts
from hetreg.tables.table import ColumnRole, LabelColumn

# A number that is set to more values than this is meant as a curve, and not as so many lines.
_MAX_SETTINGS_AS_LINES = 5


class Line(NamedTuple):
    name: str
    rows: Ints
    """Its rows of the table, from left to right."""
    places: Ints
    """For each of those, the position of its level along the x axis."""


def column_along_x(columns: Sequence[LabelColumn]) -> LabelColumn:
    """The variable if it has several values, and otherwise the column that is most like a time."""
    varying = [column for column in columns if len(column.levels) > 1]
    variable = next((column for column in varying if column.role is ColumnRole.VARIABLE), None)
    curves = [
        column
        for column in varying
        if column.role is ColumnRole.NUMBER and len(column.levels) > _MAX_SETTINGS_AS_LINES
    ]

    if variable is not None:
        longer_curves = [curve for curve in curves if len(curve.levels) > len(variable.levels)]
        return max(longer_curves, key=_n_levels, default=variable)

    # Of two with as many levels, the later varies faster, and so is the inner one.
    of_data = [column for column in reversed(varying) if column.role is not ColumnRole.NAME]
    return max(of_data, key=_n_levels, default=columns[-1])


def _n_levels(column: LabelColumn) -> int:
    return len(column.levels)


def axis_of_column(column: LabelColumn, labels: Labels) -> LevelAxis:
    """The places of its levels. Labels that seem to be out of order get a warning."""
    levels = column.levels
    named = Levels(column.name, levels, level_names(column))
    if column.role is not ColumnRole.NAME:
        if by_value := axis_by_value(named, np.ones(len(levels), dtype=bool), labels):
            return by_value

        if order_is_contradicted(levels):
            warn(
                "alphabetical-order",
                f"The levels of {column.name!r} are drawn in alphabetical order, which may not be "
                f"their own: {listing([repr(level) for level in levels])}. Before the fit, "
                f"{ORDER_ADVICE}.",
            )
    return evenly_spaced(named, np.arange(len(levels)), labels)


def split_into_lines(
    x_column: LabelColumn, x_order: Ints, line_columns: Sequence[LabelColumn], labels: Labels
) -> list[Line]:
    """A line for each combination of the `line_columns` that the table has, in level order."""
    places = np.argsort(x_order)[_codes(x_column)]
    codes = [_codes(column) for column in line_columns]

    rows_by_levels: dict[tuple[int, ...], list[int]] = {}
    for row in np.argsort(places).tolist():
        rows_by_levels.setdefault(tuple(code[row] for code in codes), []).append(row)

    column_names = " and ".join(column.name for column in line_columns)
    check_count(
        len(rows_by_levels),
        MAX_PLOTTED_LINES,
        f"The number of lines, one for each {column_names},",
        "Make a table with fewer groups, or use plot_coefficients.",
    )

    texts = [list(map(labels.rename, level_names(column))) for column in line_columns]
    lines = []
    for levels, rows in sorted(rows_by_levels.items()):
        name = ", ".join(of_column[level] for of_column, level in zip(texts, levels, strict=True))
        lines.append(Line(name, np.array(rows), places[rows]))
    return lines


def level_names(column: LabelColumn) -> list[Name]:
    """Numbers with the digits that the table gives them, and days without their midnight."""
    texts = value_texts(
        [level if isinstance(level, float) else as_text(level) for level in column.levels]
    )
    name_of = value_name if column.is_continuous else level_name
    return [
        level if isinstance(level, Name) else name_of(level, text, str(column.name))
        for level, text in zip(column.levels, texts, strict=True)
    ]


def _codes(column: LabelColumn) -> list[int]:
    """For each row, the position of its value among the levels."""
    position_of = {level: position for position, level in enumerate(column.levels)}
    return [position_of[value] for value in column.values]
