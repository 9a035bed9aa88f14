"""Put rows in order of time, within groups, and find the pairs that are some steps apart.

Each *group* is a series of its own, such as one firm of a panel, and `codes` number the groups
from 0. Times are counted in *steps*, such as years or days. Where no time is given, a row's step is
its position in the data, so a dropped row leaves a gap, as a missing year does.

Serial correlation, the HAC covariances, the tests of autocorrelation and lag() all work from the
same `Timeline`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import Caution, warn, warn_of
from hetreg.data.column import Column
from hetreg.data.date_steps import is_mostly_one_step
from hetreg.data.labels import value_ranks
from hetreg.data.odd_times import odd_numbers
from hetreg.data.rows import Rows
from hetreg.data.times import period_steps, plain_values, warn_of_odd_times, whole_steps
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.variable import OutsideInput, Variable
from hetreg.linalg.groups import order_within_groups, positions_within

_PANEL_ADVICE = "For a panel, give groups= too."


class Pairs(NamedTuple):
    """Something about the two rows of each pair: their positions, or their values."""

    earlier: Array
    later: Array


class Autocorrelation(NamedTuple):
    estimate: float
    """NaN if there is no pair."""
    n_pairs: int


class GroupsAndSteps(NamedTuple):
    codes: Ints
    """The group of each row."""
    steps: Ints
    """The time of each row, in whole steps. It may repeat."""


class Periods(NamedTuple):
    period_of_label: Ints
    """For each distinct time, its period. Periods are numbered from 0 in order of time."""
    gaps: Ints
    """For each period, the steps since the one before, and 0 for the first."""


@dataclass(frozen=True, eq=False)
class Timeline:
    """The order of n rows in time, and their spacing.

    Two groups, with the times 1, 2, 5 and 3, 4, have the gaps 0, 1, 3, 0, 1.
    """

    order: Ints
    """(n,) The positions of the rows, sorted by group and then by time."""
    gaps: Ints
    """(n,) In that order, the steps since the row before; 0 for the first row of a group."""

    @property
    def permutation(self) -> Ints | None:
        """`order`, or None if the rows are in order already, and so need no copy."""
        is_in_order = (np.diff(self.order) == 1).all()
        return None if is_in_order else self.order

    @property
    def group_spans(self) -> Ints:
        """For each group, the steps from its first row to its last."""
        group_starts = np.flatnonzero(self.gaps == 0)
        return np.add.reduceat(self.gaps, group_starts)

    def end_to_end(self) -> Timeline:
        """One series, in which the groups lie further apart than any of them is long."""
        gap_between_groups = self.group_spans.max() + 2
        gaps = np.where(self.gaps == 0, gap_between_groups, self.gaps)
        gaps[0] = 0
        return Timeline(self.order, gaps)

    def pairs(self, lag: int) -> Pairs:
        """The pairs of rows in one group that are exactly `lag` steps apart.

        They are positions in `order`, and not in the data.
        """
        if lag > self.group_spans.max():  # so there is none, and the clock below might overflow
            return Pairs(self.order[:0], self.order[:0])

        if lag > 0 and self.gaps.max() <= 1:
            # With no gaps, a pair is so many rows apart. That is twice as fast as the search below.
            groups = np.cumsum(self.gaps == 0)
            earlier = np.flatnonzero(groups[:-lag] == groups[lag:])
            return Pairs(earlier, earlier + lag)

        # One clock runs through all the groups. No pair spans a gap of more than `lag`, so each
        # such gap, and each break between groups, counts as lag + 1.
        too_far = lag + 1
        clock = np.cumsum(np.where(self.gaps == 0, too_far, np.minimum(self.gaps, too_far)))

        # For each row, the first that is at least `lag` later, or else the last row.
        candidates = np.minimum(np.searchsorted(clock, clock + lag), len(clock) - 1)
        earlier = np.flatnonzero(clock[candidates] == clock + lag)
        return Pairs(earlier, candidates[earlier])

    def paired_values(self, values: Array, lag: int) -> Pairs:
        """The values at both ends of each pair `lag` steps apart. `values` is in data order."""
        pairs = self.pairs(lag)
        return Pairs(values[self.order[pairs.earlier]], values[self.order[pairs.later]])

    def autocorrelation(self, resid: Array, lag: int) -> Autocorrelation:
        """The autocorrelation at one lag of the (n,) residuals e, which are not centred here.

        For one series with no gaps, it is Σ e_t·e_{t+lag} / Σe², where the sum has n − lag pairs.
        Gaps and short panels leave fewer pairs, m, which would shrink the estimate. So it is

            (Σ e_t·e_{t+lag} / m) · max(n − lag, m) / Σe².
        """
        earlier, later = self.paired_values(resid, lag)
        n_pairs = len(earlier)
        if n_pairs == 0:
            return Autocorrelation(np.nan, 0)

        mean_product = earlier @ later / n_pairs
        n_pairs_without_gaps = max(len(resid) - lag, n_pairs)
        estimate = mean_product * n_pairs_without_gaps / (resid @ resid)
        return Autocorrelation(float(estimate), n_pairs)


# Building a timeline


def timeline(
    rows: Rows,
    time: Variable | None,
    groups: Variable | None = None,
    for_panels: str = _PANEL_ADVICE,
) -> Timeline:
    """The timeline of some rows. A time must not repeat within a group.

    `for_panels` is the advice to give if it repeats and there are no groups.
    """
    codes, steps = steps_of(rows, time, groups)
    return timeline_from_steps(rows, time, groups, codes, steps, for_panels)


def timeline_from_steps(
    rows: Rows,
    time: Variable | None,
    groups: Variable | None,
    codes: Ints,
    steps: Ints,
    for_panels: str = _PANEL_ADVICE,
) -> Timeline:
    """As `timeline`, for a caller that already has the results of `steps_of`."""
    line = uneven_timeline(rows, time, groups, codes, steps, for_panels)
    if time is not None:
        _warn_if_sparse(line.gaps[line.gaps > 0], time)
        _warn_of_odd_numbers(line, codes, steps, time, rows)
    return line


def uneven_timeline(
    rows: Rows,
    time: Variable | None,
    groups: Variable | None,
    codes: Ints,
    steps: Array,
    for_panels: str = _PANEL_ADVICE,
) -> Timeline:
    """As `timeline_from_steps`, for times with any spacing, which need not be whole numbers."""
    order = order_within_groups(codes, steps)
    continues_group = np.append(False, np.diff(codes[order]) == 0)
    gaps = np.where(continues_group, np.diff(steps[order], prepend=0), 0)
    if time is None:  # positions cannot repeat
        return Timeline(order, gaps)

    is_repeat = np.zeros(rows.n, dtype=bool)
    is_repeat[order] = continues_group & (gaps == 0)
    if is_repeat.any():
        within = "" if groups is None else " within a group"
        advice = for_panels if groups is None else "Merge such rows, or use finer groups."
        raise HetregError(
            f"The {time.title} repeats{within} on {rows.describe(is_repeat)}. Each row needs a "
            f"time of its own. {advice}"
        )
    return Timeline(order, gaps)


# Groups, steps and periods


def steps_of(rows: Rows, time: Variable | None, groups: Variable | None) -> GroupsAndSteps:
    """Each row's group, and its time in whole steps. With no time, that is its position."""
    codes = group_codes(rows, groups)
    if time is None:
        _warn_if_index_dates_disagree(rows, codes)
        return GroupsAndSteps(codes, _positions_in_group(rows, groups))

    if time.is_bare and isinstance(time.bare_input, _StandInSteps):
        warn_of(time.bare_input.cautions)

    column = evaluation.column(time, rows)
    steps = whole_steps(column, codes, time.title, rows)
    if steps.odd is not None:
        warn_of_odd_times(steps.odd, column, time.title, rows.describe(steps.odd.is_odd))
    return GroupsAndSteps(codes, steps.counts)


def group_codes(rows: Rows, groups: Variable | None) -> Ints:
    """The group of each row, numbered from 0. With no `groups`, all rows are in one."""
    if groups is None:
        return np.zeros(rows.n, dtype=np.intp)
    return evaluation.label_codes(groups, rows).codes


def periods_of(
    labels: Column, n_rows: Ints, time: Variable, rows_with: Callable[[Mask], str] | None
) -> Periods:
    """Put the distinct values of a time in order, for sums over the rows of each period.

    `n_rows` is how many rows have each. If the rows are at hand, `rows_with` names for a message
    those whose labels a mask picks.
    """
    steps = period_steps(labels, n_rows, time.title)
    if steps.odd is not None:
        on_rows = None if rows_with is None else rows_with(steps.odd.is_odd)
        warn_of_odd_times(steps.odd, labels, time.title, on_rows)

    distinct_steps, period_of_label = np.unique(steps.counts, return_inverse=True)
    gaps = np.diff(distinct_steps, prepend=distinct_steps[0])
    _warn_if_sparse(gaps[1:], time)
    return Periods(period_of_label, gaps)


@dataclass(frozen=True, eq=False, kw_only=True)
class _StandInSteps(OutsideInput):
    cautions: tuple[Caution, ...]


def time_from_steps(
    label: str, rows: Rows, steps: Ints, cautions: Sequence[Caution] = ()
) -> Variable:
    """A time variable that holds these whole steps, one for each of the rows.

    It stands in for a time that is not in whole steps, such as the labels of visits, wherever a
    later test or covariance needs steps. That test or covariance then warns of the `cautions`.
    """
    values = np.zeros(rows.table.n, dtype=np.int64)
    values[rows.indices] = steps
    column = Column(label, pd.Series(values))
    source = _StandInSteps(label, values=(column,), table=rows.table, cautions=tuple(cautions))
    return Variable.bare(label, "time", source)


def _positions_in_group(rows: Rows, groups: Variable | None) -> Ints:
    """Each row's position among all the table's rows of its group, dropped ones included."""
    if groups is None:
        return rows.indices

    rows_with_group = evaluation.complete_rows([groups], rows.table)
    for source in groups.inputs.values():
        if isinstance(source, OutsideInput) and source.unmatched is not None:
            rows_with_group = rows_with_group.subset(~rows_with_group.take(source.unmatched))

    codes = evaluation.label_codes(groups, rows_with_group).codes
    order = np.argsort(codes, kind="stable")
    positions = np.zeros(rows.table.n, dtype=np.intp)
    positions[rows_with_group.indices[order]] = positions_within(codes[order])
    return positions[rows.indices]


# Signs that the time is not what the user meant


def _warn_if_sparse(gaps: Ints, time: Variable) -> None:
    """Warn if no two rows are neighbours, as with a census every ten years."""
    if len(gaps) > 0 and gaps.min() > 1:
        warn(
            "sparse-time",
            f"No two rows are one step apart in the {time.title}: the closest are "
            f"{gaps.min():,} steps apart. Divide or round the times to their spacing if "
            "neighbours should count as one step apart.",
        )


def _warn_of_odd_numbers(
    line: Timeline, codes: Ints, steps: Ints, time: Variable, rows: Rows
) -> None:
    """Warn if only a few odd numbers are one step from another, as 2005 is among even years."""
    gaps = line.gaps[line.gaps > 0]
    if is_mostly_one_step(gaps) or gaps.min() > 1:
        return

    column = evaluation.column(time, rows)
    if plain_values(column).kind == "date":  # odd dates are found when their step is
        return

    odd = odd_numbers(steps[line.order], codes[line.order])
    if odd is not None:
        odd = odd.in_data_order(line.order)
        warn_of_odd_times(odd, column, time.title, rows.describe(odd.is_odd))


def _warn_if_index_dates_disagree(rows: Rows, codes: Ints) -> None:
    """Warn if the rows are taken in the order of the data, but its index has dates in another."""
    index = rows.table.index
    if isinstance(index, pd.RangeIndex):
        return

    for level in range(index.nlevels):
        labels = index.levels[level] if index.nlevels > 1 else index
        if Column("", labels.to_series()).kind != "date":
            continue

        dates = Column("index", rows.take(index.get_level_values(level)).to_series())
        if _is_monotonic_within_groups(value_ranks(dates), codes):
            return
        warn(
            "unsorted-dates",
            "The rows are taken as a series in the order of the data, but the dates of its index "
            "repeat or are out of order. Sort by them or pass them as the time, and for a panel "
            "name its groups.",
        )


def _is_monotonic_within_groups(ranks: Ints, codes: Ints) -> bool:
    """Whether the ranks always rise, or always fall: newest first has the same neighbours."""
    order = np.argsort(codes, kind="stable")
    continues_group = np.diff(codes[order]) == 0
    changes = np.diff(ranks[order])[continues_group]
    return bool((changes > 0).all() or (changes < 0).all())
