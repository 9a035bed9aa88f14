"""From the matrix L of some margins to their estimates, and to the printed table.

A margin is l'β + o, for its row l of L and its average offset o. Its standard error is √(l'Vl),
where V is the covariance of the coefficients β. Its df, test and interval are worked out as those
of a coefficient are, so every covariance applies, bootstraps included.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from hetreg.cautions import mention
from hetreg.errors import listing
from hetreg.fit_parts import unpack_fit
from hetreg.inference import describe, naming
from hetreg.inference.coefficients import Estimates, estimates_with_intervals
from hetreg.inference.columns import column_levels, names_apart_from
from hetreg.inference.quiet_cautions import general_cautions, mention_for_contrasts
from hetreg.inference.summary import columns_with_intervals, sample_notes
from hetreg.margins.averaging import Margins
from hetreg.margins.design_means import OFFSET_COLUMN
from hetreg.margins.grid import Grid
from hetreg.result import Fit
from hetreg.tables.layout import Layout
from hetreg.tables.names import Name, Phrase
from hetreg.tables.numbers import level_names, stars_note
from hetreg.tables.table import ColumnRole, Drawing, EstimateTable, LabelColumn

Labels: TypeAlias = Mapping[str, Sequence[Hashable]]
"""The leading columns of a table by name, each with a value for every margin."""

# The significant digits that are printed, which are the default of a summary.
_DIGITS = 4


class Estimand(Enum):
    MEAN = auto()
    CONTRAST = auto()
    SLOPE = auto()


class Description(NamedTuple):
    """What a table and its plots say of their margins."""

    estimand: Estimand
    title: str
    notes: Sequence[str]
    null_value: float | None = None
    """The value of no effect, for a plot to mark."""
    simultaneous_notes: Sequence[str] = ()
    """Those of the notes that say which intervals hold together."""
    shown_labels: Labels | None = None
    """The labels to print and to plot, where they differ from those of the tidy frame."""
    are_steps: bool = False
    """Whether the contrasts go from each level to the next, so that a plot runs along them."""


def estimate_margins(m: Fit, margins: Margins, alpha: float) -> Estimates:
    """The estimate, test and interval of each margin.

    One that depends on which collinear columns were dropped is not estimable, and is all NaN. One
    with l = 0 is fixed by the formula, and has no test. Each of these gets a caution. One whose
    group has no weight is NaN too, and has had its caution.
    """
    solution, covariance = unpack_fit(m)
    ls = solution.ls
    names = np.array(_row_names(margins.labels), dtype=str)
    full_l = margins.l_and_offset[:, :OFFSET_COLUMN]

    has_weight = ~np.isnan(margins.l_and_offset[:, OFFSET_COLUMN])
    breaks_collinearity = has_weight & ls.breaks_collinearity(full_l, np.abs(full_l))
    if breaks_collinearity.any():
        mention(
            "not-estimable",
            f"The data cannot estimate {listing(names[breaks_collinearity])}, which is NaN: it "
            "needs a cell with no rows, or a term that was dropped as collinear.",
        )

    # From here on, L has only the estimable margins and the columns of X that were kept.
    is_estimable = has_weight & ~breaks_collinearity
    l_matrix = full_l[np.ix_(is_estimable, ls.kept)]
    offsets = margins.l_and_offset[is_estimable, OFFSET_COLUMN]
    estimable_names = names[is_estimable]
    results = estimates_with_intervals(
        covariance, l_matrix @ ls.params + offsets, l_matrix, alpha, offsets=offsets
    )

    is_fixed = ~l_matrix.any(axis=1)
    if is_fixed.any():
        results = results._replace(
            statistic=np.where(is_fixed, np.nan, results.statistic),
            p_value=np.where(is_fixed, np.nan, results.p_value),
        )
        mention(
            "fixed-by-formula",
            f"The formula alone fixes {listing(estimable_names[is_fixed])}, so it has no test.",
        )
    cautions = general_cautions(solution, covariance)
    mention_for_contrasts(
        solution, covariance, cautions, l_matrix[~is_fixed], estimable_names[~is_fixed].tolist()
    )

    with_gaps = np.full((len(Estimates._fields), len(names)), np.nan)
    with_gaps[:, is_estimable] = results
    return Estimates(*with_gaps)


def margin_table(
    m: Fit, grid: Grid, labels: Labels, results: Estimates, alpha: float, description: Description
) -> EstimateTable:
    """The table to print and to plot. Its tidy frame has every column, shown or not."""
    solution, covariance = unpack_fit(m)
    tidy_labels = {
        name: [str(value) if isinstance(value, Name) else value for value in values]
        for name, values in with_names_apart_from(labels, Estimates._fields).items()
    }
    tidy = pd.DataFrame(tidy_labels | results._asdict())

    number_cells = columns_with_intervals(tidy, _DIGITS, alpha)
    del number_cells[describe.statistic_name(tidy["df"])]  # the labels need the room
    notes = [*description.notes, *sample_notes(solution, tidy)]
    if description.estimand is Estimand.MEAN:
        del number_cells["p"]  # since 0 is not a value of interest
    else:
        notes.append(stars_note())

    shown_labels = description.shown_labels or labels
    columns = _label_columns(grid, shown_labels, description)
    continuous = [column.name for column in columns if column.is_continuous]
    label_cells = [
        level_names(values, name, are_levels=name not in continuous)
        for name, values in shown_labels.items()
    ]
    layout = Layout(
        [description.title, describe.headline(solution), naming.covariance_line(covariance)],
        [*map(Name, shown_labels), *number_cells],
        list(zip(*label_cells, *number_cells.values(), strict=True)),
        notes=notes,
        stub=len(shown_labels),
        vocabulary=naming.vocabulary(solution),
    )
    drawing = Drawing(
        _row_names(shown_labels, continuous),
        description.title,
        alpha,
        covariance.name,
        description.null_value,
        columns,
        description.simultaneous_notes,
    )
    return EstimateTable(layout, tidy, drawing)


def _label_columns(grid: Grid, labels: Labels, description: Description) -> list[LabelColumn]:
    """The leading columns, with their roles. They are `by`, the axes, and last any names."""
    data_names = [*grid.by, *grid.axis_names]

    columns = []
    for j, (name, values) in enumerate(labels.items()):
        levels = list(dict.fromkeys(values))
        holds_names = description.estimand is not Estimand.MEAN and j == len(labels) - 1
        is_continuous = not holds_names and not grid.has_levels(data_names[j])

        if holds_names:
            role = ColumnRole.VARIABLE if description.are_steps else ColumnRole.NAME
        elif j < len(grid.by):
            role = ColumnRole.GROUP
            if j > 0:  # the first group may lack some levels, so the rows do not show their order
                levels = column_levels(grid.design, data_names[j]).labels
        elif data_names[j] == grid.variable:
            role = ColumnRole.VARIABLE
        else:
            role = ColumnRole.GROUP if grid.is_factor(data_names[j]) else ColumnRole.NUMBER
        columns.append(LabelColumn(Name(name), role, values, levels, is_continuous))
    return columns


def with_names_apart_from(labels: Labels, reserved: Collection[str]) -> dict[str, list[Hashable]]:
    """The same columns, with another name for any whose name the table itself uses."""
    new_names = names_apart_from(labels, reserved)
    return {new_names.get(name, name): list(values) for name, values in labels.items()}


def _row_names(labels: Labels, continuous: Collection[str] = ()) -> list[str]:
    """What cautions and plots call each margin, such as "x = 2, b - a"."""
    columns = []
    for name, values in labels.items():
        levels = level_names(values, name, are_levels=name not in continuous)

        # Text speaks for itself, but a number says little without the name of its column.
        texts = [
            level if isinstance(value, str) else Phrase.of(Name(name), " = ", level)
            for value, level in zip(values, levels, strict=True)
        ]
        columns.append(texts)
    return [Phrase.joining(", ", row) for row in zip(*columns, strict=True)]
