"""Put the kept rows on a timeline of whole steps, within groups."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.data.column import Column
from hetreg.data.labels import sort_codes
from hetreg.data.rows import Rows
from hetreg.data.times import whole_steps
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.variable import Input, Variable
from hetreg.linalg.groups import positions_within, sorted_within

_GROUPS = "For a panel, give groups= too."


@dataclass(frozen=True, eq=False)
class Timeline:
    order: Ints
    """The rows, sorted by group and then by time."""
    gaps: Ints
    """In that order, the steps since the row before; 0 for the first row of a group."""

    @property
    def permutation(self) -> Ints | None:
        """`order`, or None if the rows are in order already."""
        return None if (np.diff(self.order) == 1).all() else self.order

    @property
    def lengths(self) -> Ints:
        """The steps from the first row of each group to its last."""
        return np.add.reduceat(self.gaps, np.flatnonzero(self.gaps == 0))

    def end_to_end(self) -> Timeline:
        """One series, in which the groups lie further apart than any of them is long."""
        gaps = np.where(self.gaps == 0, self.lengths.max() + 2, self.gaps)
        gaps[0] = 0
        return Timeline(self.order, gaps)

    def pairs(self, lag: int) -> tuple[Ints, Ints]:
        """Positions in `order` of the earlier and later rows of each pair `lag` steps apart."""
        if lag > self.lengths.max():  # and might overflow the clock
            return self.order[:0], self.order[:0]
        clock = np.cumsum(np.where(self.gaps == 0, lag + 1, np.minimum(self.gaps, lag + 1)))
        later = np.minimum(np.searchsorted(clock, clock + lag), len(clock) - 1)
        earlier = np.flatnonzero(clock[later] == clock + lag)
        return earlier, later[earlier]

    def lagged(self, values: Array, lag: int) -> tuple[Array, Array]:
        """The values of the earlier and later rows of each pair `lag` steps apart."""
        earlier, later = self.pairs(lag)
        return values[self.order[earlier]], values[self.order[later]]

    def autocorrelation(self, resid: Array, lag: int) -> tuple[float, int]:
        """Σ e_t·e_{t+lag} / Σe² for one whole series, or NaN; and the number of pairs."""
        earlier, later = self.lagged(resid, lag)
        if not len(earlier):
            return np.nan, 0
        # A mean over the pairs keeps gaps and short panels from shrinking the estimate.
        pairs = max(len(resid) - lag, len(earlier))
        return float(earlier @ later / len(earlier) * pairs / (resid @ resid)), len(earlier)


def group_codes(rows: Rows, groups: Variable | None) -> Ints:
    return (
        np.zeros(rows.n, dtype=int) if groups is None else evaluation.label_codes(groups, rows)[0]
    )


def steps_of(rows: Rows, time: Variable | None, groups: Variable | None) -> tuple[Ints, Ints]:
    """Each row's group, and its time in whole steps, which may repeat."""
    codes = group_codes(rows, groups)
    if time is not None:
        return codes, whole_steps(evaluation.column(time, rows), codes, time.title)
    _check_date_index(rows, codes)
    return codes, _positions(rows, groups)


def timeline(
    rows: Rows, time: Variable | None, groups: Variable | None = None, for_panels: str = _GROUPS
) -> Timeline:
    """`for_panels` is the way out of a time that repeats."""
    return timeline_from_steps(rows, time, groups, *steps_of(rows, time, groups), for_panels)


def timeline_from_steps(
    rows: Rows,
    time: Variable | None,
    groups: Variable | None,
    codes: Ints,
    steps: Ints,
    for_panels: str = _GROUPS,
) -> Timeline:
    line = uneven_timeline(rows, time, groups, codes, steps, for_panels)
    if time is not None:
        _check_spacing(line.gaps[line.gaps > 0], time)
    return line


def uneven_timeline(
    rows: Rows,
    time: Variable | None,
    groups: Variable | None,
    codes: Ints,
    steps: Array,
    for_panels: str = _GROUPS,
) -> Timeline:
    """For steps of any length. Refuses a time that repeats."""
    order = sorted_within(codes, steps)
    within = np.append(False, np.diff(codes[order]) == 0)
    gaps = np.diff(steps[order], prepend=0) * within
    if time is not None:
        repeated = np.zeros(rows.n, dtype=bool)
        repeated[order] = within & (gaps == 0)
        if repeated.any():
            raise HetregError(
                f"The {time.title} repeats{' within a group' * (groups is not None)} on "
                f"{rows.name(repeated)}. Each row needs a time of its own. "
                + (for_panels if groups is None else "Merge such rows, or use finer groups.")
            )
    return Timeline(order, gaps)


def time_from_steps(label: str, rows: Rows, steps: Ints) -> Variable:
    """A time in these whole steps, to stand in for one that is not, wherever steps are needed."""
    values = np.zeros(rows.table.n, dtype=int)
    values[rows.indices] = steps
    source = Input(label, (Column(label, pd.Series(values)),), home=rows.table)
    return Variable(label, "time", {"": source})


def periods(labels: pd.Index, time: Variable) -> tuple[Ints, Ints]:
    """For the distinct values of a time: the period of each, and the gaps before the periods."""
    column = Column(time.title, labels.to_series())
    steps = whole_steps(column, np.zeros(len(labels), dtype=int), time.title)
    distinct, period = np.unique(steps, return_inverse=True)
    _check_spacing(np.diff(distinct), time)
    return period, np.diff(distinct, prepend=distinct[0])


def _check_spacing(gaps: Ints, time: Variable) -> None:
    if len(gaps) and gaps.min() > 1:
        warn(
            "sparse-time",
            f"No two rows are one step apart in the {time.title}: the closest are "
            f"{gaps.min():,} steps apart. Divide or round the times to their spacing if "
            "neighbours should count as one step apart.",
        )


def _check_date_index(rows: Rows, codes: Ints) -> None:
    """Warn if the rows are taken in the order of the data, and its dates tell another story."""
    index = rows.table.index
    for at in range(index.nlevels):
        level = index.levels[at] if index.nlevels > 1 else index
        if isinstance(index, pd.RangeIndex) or Column("", level.to_series()).kind != "date":
            continue
        ranks = sort_codes(Column("index", rows.take(index.get_level_values(at)).to_series()))
        order = np.argsort(codes, kind="stable")
        moves = np.diff(ranks[order])[np.diff(codes[order]) == 0]
        if (moves > 0).all() or (moves < 0).all():  # newest first has the same neighbours
            return
        warn(
            "unsorted-dates",
            "The rows are taken as a series in the order of the data, but the dates of its index "
            "repeat or are out of order. Sort by them or pass them as the time, and for a panel "
            "name its groups.",
        )


def _positions(rows: Rows, groups: Variable | None) -> Ints:
    """Position in the data, within the group, so that a dropped row leaves a gap."""
    if groups is None:
        return rows.indices
    labelled = evaluation.complete_rows([groups], rows.table)
    for source in groups.inputs.values():
        if source.unmatched is not None:
            labelled = labelled.subset(~labelled.take(source.unmatched))
    codes = evaluation.label_codes(groups, labelled)[0]
    order = np.argsort(codes, kind="stable")
    positions = np.zeros(rows.table.n, dtype=int)
    positions[labelled.indices[order]] = positions_within(codes[order])
    return positions[rows.indices]
