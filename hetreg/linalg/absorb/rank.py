"""Which dummies of several factors are redundant, worked out from their graph in whole numbers.

The factors come sorted from most levels to fewest: the *main* factor, the *second*, and any
*further* ones. All but the main one are the *other* factors. A redundancy is a *null vector*: a
value for each level, such that the values at each row's levels add up to 0.

1. Choose one row of each main level as its *anchor*. The main level's value can always cancel the
   others on that row. So with Δ holding each row's other dummies less those of its anchor, the
   null vectors are the solutions of Δv = 0.
2. Each row links its level of the second factor to its anchor's. A constant on one connected
   component of that graph solves Δv = 0, so the second factor loses a dummy in each component.
   With two factors, that is all.
3. Given values u for the further levels, the links of a spanning tree fix those of the second
   factor, so that v = Tu. The other links hold too if ΔTu = 0. So the further factors have the
   rank of (ΔT)'(ΔT), a matrix of whole numbers.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints, Mask, SparseMatrix
from hetreg.limits import MAX_REDUCED_LEVELS

# A sample of so many rows, for each other level and in addition, usually shows every link.
_SAMPLE_ROWS_PER_LEVEL = 6
_EXTRA_SAMPLE_ROWS = 2_000
# A sample must be checked against all the rows, so it pays only if they are this many times more.
_MIN_ROWS_PER_SAMPLED_ROW = 4

# Both of these are applied to numbers that are scaled to at most about 1, so that anything smaller
# is rounding: the sum of a null vector's values on a row, and a pivot of a Gram matrix.
_ROW_SUM_TOLERANCE = 1e-11
_PIVOT_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Redundancy:
    """What is redundant among the dummies of some sorted factors."""

    is_free: Mask
    """Over the other factors' columns: those that, with the main factor's, are a basis."""
    components: Ints
    """For each level of the second factor, the number of its component. It may be empty."""
    null_vector: list[Array]
    """A random null vector, as an array for each factor.

    Its values add up to 0 on a new combination of levels only if the effect of that combination
    can be estimated. It leaves out constants over a whole factor, which cancel on any combination.
    """
    is_exact: bool = True
    """False if the further factors were too large to examine, so that too many may be free."""


class _Links(NamedTuple):
    """The edges of the graph on the second factor's levels. Each row that is examined gives one."""

    row_levels: Ints
    anchor_levels: Ints


def find_redundancy(codes: Sequence[Ints], level_counts: Sequence[int]) -> Redundancy:
    """From the (n,) codes of each sorted factor, and its number of levels."""
    if len(codes) == 1:
        return Redundancy(
            np.zeros(0, dtype=bool), np.zeros(0, dtype=np.intp), [np.zeros(level_counts[0])]
        )

    n = len(codes[0])
    anchors = np.empty(level_counts[0], dtype=np.intp)
    anchors[codes[0]] = np.arange(n)

    # T is dense, with a row for each other level and a column for each further one.
    n_other_levels = sum(level_counts[1:])
    n_further_levels = sum(level_counts[2:])
    if n_other_levels * n_further_levels > MAX_REDUCED_LEVELS**2:
        return _inexact_redundancy(anchors, codes, level_counts)

    rng = np.random.default_rng(0)
    n_sampled = _SAMPLE_ROWS_PER_LEVEL * n_other_levels + _EXTRA_SAMPLE_ROWS
    if n <= _MIN_ROWS_PER_SAMPLED_ROW * n_sampled:
        return _redundancy_on_rows(np.arange(n), anchors, codes, level_counts, rng)

    sample = rng.integers(n, size=n_sampled)
    in_sample = _redundancy_on_rows(sample, anchors, codes, level_counts, rng)
    missed = _rows_that_break(in_sample.null_vector, codes)
    if len(missed) == 0:
        return in_sample
    return _redundancy_on_rows(np.append(sample, missed), anchors, codes, level_counts, rng)


def connected_components_of(codes: Ints, through: Ints) -> Ints:
    """Each level's component, if levels are linked by sharing a level of the factor `through`."""
    level_counts = [int(through.max()) + 1, int(codes.max()) + 1]
    return find_redundancy([through, codes], level_counts).components


def _rows_that_break(null_vector: Sequence[Array], codes: Sequence[Ints]) -> Ints:
    """The rows on which a sample's null vector does not add up to 0.

    That vector is a random one, so they include every row that tells more than the sample did.
    """
    if not any(values.any() for values in null_vector):
        return np.zeros(0, dtype=np.intp)

    row_sums = sum(values[levels] for values, levels in zip(null_vector, codes, strict=True))
    return np.flatnonzero(np.abs(row_sums) > _ROW_SUM_TOLERANCE)


def _inexact_redundancy(
    anchors: Ints, codes: Sequence[Ints], level_counts: Sequence[int]
) -> Redundancy:
    """Exact for the first two factors. A further level is free unless the main factor spans it."""
    first_two = find_redundancy(codes[:2], level_counts[:2])
    is_free = [first_two.is_free]
    null_vector = list(first_two.null_vector)

    anchor_rows = anchors[codes[0]]
    for levels, n_levels in zip(codes[2:], level_counts[2:], strict=True):
        # The main factor spans a level unless it shares some main level with another level.
        anchor_levels = levels[anchor_rows]
        differs = levels != anchor_levels
        shares_main_level = np.zeros(n_levels, dtype=bool)
        shares_main_level[levels[differs]] = True
        shares_main_level[anchor_levels[differs]] = True

        is_free.append(shares_main_level)
        null_vector.append(np.zeros(n_levels))
    return Redundancy(np.concatenate(is_free), first_two.components, null_vector, is_exact=False)


def _redundancy_on_rows(
    rows: Ints,
    anchors: Ints,
    codes: Sequence[Ints],
    level_counts: Sequence[int],
    rng: np.random.Generator,
) -> Redundancy:
    """Steps 2 and 3, as if there were only these rows and the `anchors` of all the main levels."""
    from scipy.sparse.csgraph import connected_components

    n_second_levels = level_counts[1]
    anchor_rows = anchors[codes[0][rows]]
    links = _Links(codes[1][rows], codes[1][anchor_rows])
    graph = _graph(links.row_levels, links.anchor_levels, n_second_levels)
    n_components, components = connected_components(graph, directed=False)

    # The first level of each component is its root, and is the one that loses its dummy.
    _, roots = np.unique(components, return_index=True)
    is_free = np.ones(sum(level_counts[1:]), dtype=bool)
    is_free[roots] = False
    other_values = np.zeros(len(is_free))

    n_further_factors = len(codes) - 2
    if n_further_factors > 0:
        delta = _differences_from_anchors(rows, anchor_rows, codes[1:], level_counts[1:])
        on_second = _values_along_tree(delta, links, roots, n_second_levels)
        t = np.vstack([on_second, np.eye(sum(level_counts[2:]))])
        gram = t.T @ (delta.T @ delta @ t)
        lengths = np.sqrt(np.maximum(gram.diagonal(), 1))  # it holds whole numbers
        further = pivoted_cholesky(gram, lengths, _PIVOT_TOLERANCE)
        is_free[n_second_levels:] = further.is_independent

        nullity = further.null_space.shape[1]
        if nullity > n_further_factors:  # there is more than a constant for each factor
            other_values = t @ (further.null_space @ rng.uniform(1, 2, nullity))

    if n_components > 1:
        other_values[:n_second_levels] += rng.uniform(-1, 1, n_components)[components]

    null_vector = _complete_null_vector(other_values, anchors, codes, level_counts)
    return Redundancy(is_free, components, null_vector)


def _complete_null_vector(
    other_values: Array, anchors: Ints, codes: Sequence[Ints], level_counts: Sequence[int]
) -> list[Array]:
    """Scale a solution of Δv = 0 to at most 1, and add the main values that cancel it."""
    scaled = other_values / max(np.abs(other_values).max(), 1)
    others = np.split(scaled, np.cumsum(level_counts[1:])[:-1])
    on_anchors = sum(
        values[levels[anchors]] for values, levels in zip(others, codes[1:], strict=True)
    )
    return [-np.asarray(on_anchors), *others]


def _graph(starts: Ints, ends: Ints, n_nodes: int) -> SparseMatrix:
    return sparse.csr_matrix((np.ones(len(starts)), (starts, ends)), shape=(n_nodes, n_nodes))


def _differences_from_anchors(
    rows: Ints, anchor_rows: Ints, codes: Sequence[Ints], level_counts: Sequence[int]
) -> SparseMatrix:
    """Δ. For each of these factors, a row has +1 at its own level and −1 at its anchor's."""
    first_columns = np.cumsum(level_counts) - level_counts
    columns = []
    for first_column, levels in zip(first_columns, codes, strict=True):
        columns.append(first_column + levels[rows])
        columns.append(first_column + levels[anchor_rows])

    entries = np.tile([1.0, -1.0], len(codes) * len(rows))
    column_indices = np.column_stack(columns).ravel()
    row_starts = np.arange(0, len(entries) + 1, len(columns))
    shape = (len(rows), sum(level_counts))
    return sparse.csr_matrix((entries, column_indices, row_starts), shape=shape)


def _values_along_tree(delta: SparseMatrix, links: _Links, roots: Ints, n_levels: int) -> Array:
    """The second factor's rows of T, which are (n_levels, n_further_levels).

    Column j holds the values that, with 1 at further level j, solve Δv = 0 on the links of a
    spanning tree. Each root has the value 0. With d a link's entries of Δ in the further levels,
    its equation is v[row's level] − v[anchor's level] + d = 0.
    """
    parents = _spanning_tree(links, roots, n_levels)

    # Find a link between each level and its parent. Then v[level] = v[parent] + sign·d.
    link_to_parent = np.zeros(n_levels, dtype=np.intp)
    signs = np.zeros(n_levels)
    for child_levels, parent_levels, sign in (
        (links.row_levels, links.anchor_levels, -1.0),
        (links.anchor_levels, links.row_levels, 1.0),
    ):
        is_in_tree = (parents[child_levels] == parent_levels) & (child_levels != parent_levels)
        children = child_levels[is_in_tree]
        link_to_parent[children] = np.flatnonzero(is_in_tree)
        signs[children] = sign
    values: Array = delta[link_to_parent][:, n_levels:].toarray() * signs[:, None]

    # Add up those steps from each level to its root, by pointer jumping. A level's value is the
    # sum as far as its ancestor, and each round doubles that distance.
    ancestors = parents
    while (ancestors[ancestors] != ancestors).any():
        values = values + values[ancestors]
        ancestors = ancestors[ancestors]
    return values


def _spanning_tree(links: _Links, roots: Ints, n_levels: int) -> Ints:
    """Each level's parent in a breadth-first tree of its component. A root is its own parent."""
    from scipy.sparse.csgraph import breadth_first_order

    # An extra node is joined to every root, so that a single search reaches all the components.
    extra_node = n_levels
    starts = np.append(links.row_levels, np.full(len(roots), extra_node))
    ends = np.append(links.anchor_levels, roots)
    graph = _graph(starts, ends, n_levels + 1)
    _, predecessors = breadth_first_order(graph, extra_node, directed=False)

    parents: Ints = predecessors[:n_levels]
    parents[roots] = roots
    return parents


class ColumnRank(NamedTuple):
    is_independent: Mask
    """(m,): a largest set of independent columns."""
    null_space: Array
    """(m, m − rank): a basis of it."""


def pivoted_cholesky(gram: Array, lengths: Array, tolerance: float) -> ColumnRank:
    """The rank of an (m, m) Gram matrix, by Cholesky with pivoting.

    A column is dependent if the square of what is left of it is below `tolerance`·length².

    With the independent columns first, the factor is [R₁ R₂]. The columns of −R₁⁻¹R₂, stacked
    above I, then span the null space.
    """
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dpstrf

    m = len(gram)
    upper, pivots, rank, _ = dpstrf(gram / lengths / lengths[:, None], tol=tolerance)
    if upper[0, 0] ** 2 <= tolerance:  # LAPACK does not test the first pivot
        rank = 0

    order = pivots - 1  # LAPACK counts from 1
    independent, dependent = order[:rank], order[rank:]

    null = np.zeros((m, m - rank))
    null[dependent, np.arange(m - rank)] = 1.0
    if rank > 0:
        null[independent] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])

    # Undo the scaling, so that each vector still has 1 at its dependent column.
    null = null * lengths[dependent] / lengths[:, None]
    return ColumnRank(np.isin(np.arange(m), independent), null)
