"""The doubts about lags that are counted in visits, as a Toeplitz correlation's are.

A lag is a difference of positions among the visits that have rows. So it is wrong if the visits are
out of order, if a scheduled one has no rows, or if an unscheduled one has a few.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from hetreg.cautions import mention, warn_of
from hetreg.data.labels import positions_among
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.regressor import level_codes
from hetreg.formula.variable import Variable
from hetreg.structures.correlation.visits import VisitPatterns

# A visit seems unscheduled if it has under this share of the rows of one before it and one after.
_RARE_SHARE = 0.1

_USE_TRUE_TIMES = "AR1(continuous=True) on the times as numbers"


def doubt_lags(patterns: VisitPatterns, rows: Rows, time: Variable) -> None:
    """Warn of a doubtful order, and mention the visits that shift the lags of all the others."""
    warn_of(patterns.doubts_of_order)

    if empty := _empty_visits(patterns.labels, rows, time):
        mention(
            "shifted-lags",
            f"No row is used at {_quoted(empty)}, so the visits on either side count as one lag "
            f"apart. If they should not, use Unstructured, or {_USE_TRUE_TIMES}.",
        )
    if rare := _rare_visits(patterns):
        mention(
            "shifted-lags",
            f"Few groups have a row at {_quoted(rare)}, which still adds a lag between the visits "
            "on either side. If it was not scheduled, leave it out with subset=, or use "
            f"{_USE_TRUE_TIMES}.",
        )


def _empty_visits(used: Sequence[Hashable], rows: Rows, time: Variable) -> list[Hashable]:
    """The visits between the first and the last that the table has, but the fitted rows lack."""
    if not time.is_bare:  # an expression need not work on the rows that were left out
        return []

    known = _visits_in_table(rows, time)
    positions = positions_among(known, used)
    between = range(min(positions), max(positions))
    return [known[position] for position in between if position not in positions]


def _visits_in_table(rows: Rows, time: Variable) -> list[Hashable]:
    """The categories of the time, or else its sorted values on all the rows, fitted or not."""
    column = evaluation.column(time, rows)
    if column.kind == "category":
        return list(column.series.cat.categories)

    # The rows that were left out need not have a valid time.
    with suppress(HetregError):
        column = evaluation.column(time, evaluation.complete_rows([time], rows.table))
    return list(level_codes(column, time.label).levels)


def _rare_visits(patterns: VisitPatterns) -> list[Hashable]:
    counts = np.bincount(patterns.visit_codes)
    most_up_to = np.maximum.accumulate(counts)
    most_from = np.maximum.accumulate(counts[::-1])[::-1]

    is_rare = counts < _RARE_SHARE * np.minimum(most_up_to, most_from)
    return [patterns.labels[visit] for visit in np.flatnonzero(is_rare)]


def _quoted(visits: Sequence[Hashable]) -> str:
    return listing([repr(str(visit)) for visit in visits])
