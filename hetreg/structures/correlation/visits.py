"""Which scheduled visits each group attended, and the sums and factors that follow from that.

There are T visits. Each group, such as a subject in a trial, has one row for each of the visits
that it attended, and that set of visits is its *pattern*. The groups fall into one or more
*strata*, such as the arms of the trial, and each stratum has a T×T correlation matrix R.

The correlation matrix C of all the rows is block diagonal. A group's block is its stratum's R, on
the rows and columns of its pattern. So groups with a common stratum and pattern can share one
Cholesky factor. A *cell* is one entry of the (n_strata, T, T) array of all the R.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from hetreg.arrays import Array, Ints
from hetreg.cautions import Caution
from hetreg.data.rows import Rows
from hetreg.data.time_labels import alphabetical_order_cautions, order_is_doubtful
from hetreg.design.dependence import Serial
from hetreg.errors import HetregError, shorten
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_grouping
from hetreg.formula.regressor import level_codes
from hetreg.formula.scope import Scope
from hetreg.formula.timeline import Pairs, group_codes, time_from_steps, uneven_timeline
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_VISITS, check_count
from hetreg.linalg.block_diagonal import BlockCholesky, batches
from hetreg.linalg.groups import crosses_groups, interaction_codes
from hetreg.structures.correlation.base import NO_PAIRS_MESSAGE, Arguments, bind_time_and_groups


def require_time_and_groups(structure_label: str, time: object, groups: object) -> None:
    if time is None or groups is None:
        raise HetregError(f"{structure_label} needs a time and groups, as in ('visit', 'subject').")


def bind_visits(scope: Scope, time: object, groups: object, by: object = None) -> Arguments:
    """The arguments "time" and "groups", and "by" if there are strata."""
    arguments = dict(bind_time_and_groups(scope, time, groups))
    if by is not None:
        arguments["by"] = bind_grouping(by, "by", scope)
    return arguments


class VisitPatterns:
    """Which visits each group has. Messages name the structure by `structure_label`.

    Attributes
    ----------
    labels
        The T visits, in sorted or category order.
    doubts_of_order
        What to warn of, if the structure depends on that order.
    visit_codes, group_codes, stratum_codes : (n,)
        The visit, the group and the stratum of each row, numbered from 0, in the order of the data.
    stratum_of_group : (n_groups,)
        The stratum of each group.
    groups_by_stratum : (n_strata,)
        How many groups each stratum has.
    pairs
        The indices of the entries of an R above its diagonal.
    order
        The rows sorted by group and then by visit, or None if the data are in that order.
    dependence
        What covariances and tests inherit. For them, one step of time is one visit.
    """

    def __init__(self, rows: Rows, arguments: Arguments, structure_label: str) -> None:
        time, groups = arguments["time"], arguments["groups"]
        self._read_visits(rows, time, groups)

        self.group_codes = group_codes(rows, groups)
        self._timeline = uneven_timeline(rows, time, groups, self.group_codes, self.visit_codes)
        self.order = self._timeline.permutation

        group_sizes = np.bincount(self.group_codes)
        self.n_groups = len(group_sizes)
        if group_sizes.max() == 1:
            raise HetregError(NO_PAIRS_MESSAGE)
        check_count(
            self.n_visits,
            MAX_VISITS,
            f"The number of distinct values of the {time.title}, for {structure_label},",
            "Give the scheduled visit as the time, or use AR1(continuous=True).",
        )
        self.pairs = np.triu_indices(self.n_visits, 1)

        self._read_strata(rows, arguments.get("by"), groups)
        self._lay_out_blocks(group_sizes)

    def _read_visits(self, rows: Rows, time: Variable, groups: Variable) -> None:
        column = evaluation.column(time, rows)
        self.visit_codes, self.labels = level_codes(column, time.label)
        evaluation.check_ids(time, pd.Index(self.labels, tupleize_cols=False))
        self.n_visits = len(self.labels)

        self.doubts_of_order: list[Caution] = []
        if self.n_visits > 2 and order_is_doubtful(self.labels):  # two are neighbours in any order
            self.doubts_of_order = alphabetical_order_cautions(column, self.labels, time.title)

        steps = time_from_steps(time.label, rows, self.visit_codes, self.doubts_of_order)
        self.dependence = Serial(steps, groups)

    def _read_strata(self, rows: Rows, by: Variable | None, groups: Variable) -> None:
        self._by = by
        self._stratum_labels: Sequence[Hashable] = [None]
        self.stratum_codes = np.zeros(rows.n, dtype=np.intp)
        if by is not None:
            self.stratum_codes, self._stratum_labels = evaluation.ordered_label_codes(by, rows)
            _check_constant_within_groups(rows, by, groups, self.stratum_codes, self.group_codes)
        self.n_strata = len(self._stratum_labels)

        self.stratum_of_group = np.empty(self.n_groups, dtype=np.intp)
        self.stratum_of_group[self.group_codes] = self.stratum_codes
        self.groups_by_stratum = np.bincount(self.stratum_of_group)

    def _lay_out_blocks(self, group_sizes: Ints) -> None:
        """Put the blocks into batches, and find the cell from which each of their entries comes."""
        sorted_visits = self.visit_codes[self._timeline.order]
        sorted_strata = self.stratum_codes[self._timeline.order]

        patterns = _pattern_codes(sorted_visits, group_sizes)
        self._batches = batches(group_sizes, interaction_codes([self.stratum_of_group, patterns]))

        self._cells_by_batch = []
        for batch in self._batches:
            visits = sorted_visits[batch.rows_needing_blocks]
            strata = sorted_strata[batch.rows_needing_blocks]
            indices = strata[:, :, None], visits[:, :, None], visits[:, None, :]
            self._cells_by_batch.append(np.ravel_multi_index(indices, self._shape))

    @property
    def _shape(self) -> tuple[int, int, int]:
        return self.n_strata, self.n_visits, self.n_visits

    # Names

    def names_in_each_stratum(self, names: Sequence[str]) -> tuple[str, ...]:
        """The names of one stratum's parameters, repeated for each, as in "rho(1, 2)[drug]"."""
        if self._by is None:
            return tuple(names)
        return tuple(f"{name}[{label}]" for label in self._stratum_labels for name in names)

    def in_stratum(self, stratum: int) -> str:
        """The end of a clause, such as " where arm is 'drug'". It is empty without `by`."""
        if self._by is None:
            return ""
        return f" where {self._by.label} is {shorten(str(self._stratum_labels[stratum]))!r}"

    # The blocks of C, for data that are in `order`

    def factor(self, matrices: Array) -> BlockCholesky:
        """The Cholesky factor of C, from each R. Raises LinAlgError if a block is singular."""
        blocks = (matrices.take(cells) for cells in self._cells_by_batch)
        return BlockCholesky(self._batches, blocks)

    def gradient_by_cell(self, factor: BlockCholesky, solved: Array) -> Array:
        """The derivative of log |C| + Σ s'C⁻¹s in each cell above the diagonal of each R.

        `solved` is (n_columns, n), and holds w = C⁻¹s for each column s. The derivative in the
        entries of a group's block C_g is C_g⁻¹ − Σ w_g·w_g', with Σ over the columns. Each entry is
        added to the cell that it was taken from.
        """
        by_cell = np.zeros(self._shape).ravel()
        for cells, by_entry in zip(
            self._cells_by_batch, factor.block_gradients(solved), strict=True
        ):
            by_cell += np.bincount(cells.ravel(), by_entry.ravel(), len(by_cell))
        return by_cell.reshape(self._shape)

    # Sums over the groups, for values in the order of the data

    def cross_products(self, u: Array, v: Array) -> Array:
        """For each cell (s, t), Σ u_s·v_t over its groups that have both visits, for (n,) u, v."""
        stratum_and_visit = self.n_visits * self.stratum_codes + self.visit_codes
        u_by_group = sparse.csr_matrix(
            (u, (stratum_and_visit, self.group_codes)),
            shape=(self.n_strata * self.n_visits, self.n_groups),
        )
        v_by_group = sparse.csr_matrix((v, (self.group_codes, self.visit_codes)))
        return np.asarray((u_by_group @ v_by_group).toarray()).reshape(self._shape)

    def joint_counts(self) -> Array:
        """For each cell, the number of its groups that have both visits."""
        ones = np.ones(len(self.visit_codes))
        return self.cross_products(ones, ones)

    def pairs_of_rows(self) -> Pairs:
        """The positions in the data of every two rows that share a group."""
        earlier, later = [], []
        for batch in self._batches:
            rows = self._timeline.order[batch.rows]
            i, j = np.triu_indices(rows.shape[1], 1)
            earlier.append(rows[:, i].ravel())
            later.append(rows[:, j].ravel())
        return Pairs(np.concatenate(earlier), np.concatenate(later))


def _check_constant_within_groups(
    rows: Rows, by: Variable, groups: Variable, stratum_codes: Ints, codes: Ints
) -> None:
    is_split = crosses_groups(codes, stratum_codes)
    if is_split.any():
        of_first_split_group = codes == is_split.argmax()
        raise HetregError(
            f"{by.label} must be constant within each group to serve as by=, and it changes on "
            f"{rows.describe(of_first_split_group)}, which share a value of the {groups.title}. If "
            f"subjects are numbered afresh at each level, give groups= as a list with {by.label} "
            "in it."
        )


def _pattern_codes(sorted_visits: Ints, group_sizes: Ints) -> Ints:
    """A code for each group, which is the same for groups that have the same visits."""
    # A pattern is an integer with one bit for each visit. The limit on visits is under 64.
    bits = np.uint64(1) << sorted_visits.astype(np.uint64)
    group_starts = np.cumsum(group_sizes) - group_sizes
    patterns = np.add.reduceat(bits, group_starts)

    _, codes = np.unique(patterns, return_inverse=True)
    return codes
