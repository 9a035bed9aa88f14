"""From L to a table, by the inference that coefficients have."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.errors import listing
from hetreg.inference import describe
from hetreg.inference.assumptions import mention_for_rows
from hetreg.inference.coefficients import Estimates, estimates
from hetreg.inference.summary import columns_with_intervals, counts
from hetreg.result import Fit, unpack_fit
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.table import Drawing, EstimateTable

Labels = Mapping[str, Sequence[Hashable]]


def apart(name: str, *own: str) -> str:
    """A user's column, under a name that the table's `own`, such as df or term, do not take."""
    return name + "_data" * (name in own)


def row_names(labels: Labels) -> list[str]:
    """A number says little without the name of its column."""
    return [
        ", ".join(
            v if isinstance(v, str) else f"{name} = {numbers.value_text(v)}"
            for name, v in zip(labels, row, strict=True)
        )
        for row in zip(*labels.values(), strict=True)
    ]


def infer(m: Fit, labels: Labels, rows: Array, alpha: float) -> Estimates:
    """Each row holds L over all the columns of X, and then the offset."""
    solution, covariance = unpack_fit(m)
    ls, names, matrix, offsets = solution.ls, np.array(row_names(labels)), rows[:, :-1], rows[:, -1]
    known = ~ls.breaks_collinearity(matrix, np.abs(matrix))
    if not known.all():
        mention(
            "not-estimable",
            f"The data cannot estimate {listing(names[~known])}, which is NaN: it needs a cell "
            "with no rows, or a term that was dropped as collinear.",
        )
    matrix, offsets = matrix[np.ix_(known, ls.kept)], offsets[known]
    found = np.full((len(Estimates._fields), len(rows)), np.nan)
    found[:, known] = estimates(
        covariance, matrix @ ls.params + offsets, matrix, alpha, offsets=offsets
    )
    if (constant := ~matrix.any(axis=1)).any():
        found[2:4, np.flatnonzero(known)[constant]] = np.nan
        mention(
            "fixed-by-formula",
            f"The formula alone fixes {listing(names[known][constant])}, so it has no test.",
        )
    mention_for_rows(solution, covariance, matrix[~constant], names[known][~constant].tolist())
    return Estimates(*found)


def margin_table(
    m: Fit,
    what: str,
    labels: Labels,
    found: Estimates,
    alpha: float,
    notes: Sequence[str],
    tests: bool = True,
) -> EstimateTable:
    """`tests` says whether 0 is a value of interest, so that p-values are shown."""
    solution, covariance = unpack_fit(m)
    named = {apart(name, *Estimates._fields): values for name, values in labels.items()}
    tidy = pd.DataFrame(named | found._asdict())
    columns = columns_with_intervals(tidy, 4, alpha)
    for heading in ["t"] if tests else ["t", "p"]:  # the labels need the room
        del columns[heading]
    texts = ([*map(numbers.value_text, values)] for values in labels.values())
    layout = Layout(
        [what, describe.headline(solution), f"Covariance: {covariance.label}"],
        [*labels, *columns],
        list(zip(*texts, *columns.values(), strict=True)),
        notes=[*notes, *counts(solution, tidy), *[numbers.stars_note()] * tests],
        stub=len(labels),
    )
    return EstimateTable(
        layout, tidy, Drawing(row_names(labels), what, alpha, covariance.name, tests)
    )
