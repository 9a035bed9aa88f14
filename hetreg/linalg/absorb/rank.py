"""Which dummies of several factors are redundant, from their graph and in whole numbers.

Two rows of one main level link their levels of the second factor, and that factor loses one dummy
in each connected set. Along a spanning tree of the links, any values for the further factors fix
those of the second. They are redundant if every other link then holds too.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from hetreg.arrays import Array, Ints, Mask
from hetreg.limits import MAX_REDUCED_LEVELS


@dataclass(frozen=True, eq=False)
class Redundancy:
    free: Mask
    """Over the levels after the main factor's: a set of dummies that is enough."""
    sets: Ints
    """The connected set of each level of the second factor."""
    drift: list[Array]
    """Random values for each factor's levels that add up to 0 on every row. They add up to 0 on a
    new combination of levels only if its effect can be estimated."""
    exact: bool = True
    """False if the further factors were too large to examine, so that `free` may hold too many."""


def connected_sets(first: Ints, second: Ints) -> Ints:
    """For each level of the second factor, which set of linked levels it is in."""
    return redundancy([first, second], [int(first.max()) + 1, int(second.max()) + 1]).sets


def redundancy(codes: Sequence[Ints], sizes: Sequence[int]) -> Redundancy:
    if len(codes) == 1:
        return Redundancy(np.zeros(0, dtype=bool), np.zeros(0, dtype=int), [np.zeros(sizes[0])])
    n, rng = len(codes[0]), np.random.default_rng(0)
    anchor = np.empty(sizes[0], dtype=int)
    anchor[codes[0]] = np.arange(n)
    if sum(sizes[1:]) * sum(sizes[2:]) > MAX_REDUCED_LEVELS**2:
        pair = redundancy(codes[:2], sizes[:2])
        free = np.concatenate([pair.free, *(_varying(c, c[anchor[codes[0]]]) for c in codes[2:])])
        return Redundancy(free, pair.sets, [*pair.drift, *map(np.zeros, sizes[2:])], exact=False)
    enough = 6 * sum(sizes[1:]) + 2_000
    if n <= 4 * enough:
        return _from_rows(np.arange(n), anchor, codes, sizes, rng)
    # A sample usually shows every link. If not, all that it missed are among the rows on which
    # its drift does not vanish, because that drift is a random one.
    found = _from_rows(rows := rng.integers(n, size=enough), anchor, codes, sizes, rng)
    if not any(drift.any() for drift in found.drift):
        return found
    left = sum(drift[levels] for drift, levels in zip(found.drift, codes, strict=True))
    missed = np.flatnonzero(np.abs(left) > 1e-11)
    return _from_rows(np.append(rows, missed), anchor, codes, sizes, rng) if len(missed) else found


def _varying(codes: Ints, at_anchors: Ints) -> Mask:
    """The levels that share a main level with another, and so are not absorbed by it."""
    differ = codes != at_anchors
    return np.bincount(np.append(codes[differ], at_anchors[differ]), minlength=codes.max() + 1) > 0


def _from_rows(
    rows: Ints, anchor: Ints, codes: Sequence[Ints], sizes: Sequence[int], rng: np.random.Generator
) -> Redundancy:
    """As far as these rows show, each set against the anchor row of its main level."""
    from scipy.sparse.csgraph import connected_components

    anchors, second = anchor[codes[0][rows]], sizes[1]
    ends = codes[1][rows], codes[1][anchors]
    links = sparse.csr_matrix((np.ones(len(rows)), ends), shape=(second, second))
    count, sets = connected_components(links, directed=False)
    roots = np.unique(sets, return_index=True)[1]
    free, values = np.ones(sum(sizes[1:]), dtype=bool), np.zeros(sum(sizes[1:]))
    free[roots] = False
    if len(codes) > 2:
        changes = _changes(rows, anchors, codes[1:], sizes[1:])
        along = np.vstack([_along_tree(changes, ends, roots, second), np.eye(sum(sizes[2:]))])
        free[second:], null = _pivoted(along.T @ (changes.T @ changes @ along))
        if null.shape[1] > len(codes) - 2:  # more than a constant for each factor
            values = along @ (null @ rng.uniform(1, 2, null.shape[1]))
    if count > 1:
        values[:second] += rng.uniform(-1, 1, count)[sets]
    others = np.split(values / max(np.abs(values).max(), 1), np.cumsum(sizes[1:-1]).tolist())
    main = -sum(drift[levels[anchor]] for drift, levels in zip(others, codes[1:], strict=True))
    return Redundancy(free, sets, [np.asarray(main), *others])


def _changes(rows: Ints, anchors: Ints, codes: Sequence[Ints], sizes: Sequence[int]) -> Any:
    """Each row's dummies less those of its anchor, as a sparse matrix."""
    starts = np.cumsum(sizes) - sizes
    columns = [s + c[at] for s, c in zip(starts, codes, strict=True) for at in (rows, anchors)]
    signs = np.tile([1.0, -1.0], len(codes) * len(rows))
    layout = signs, np.column_stack(columns).ravel(), np.arange(0, len(signs) + 1, len(columns))
    return sparse.csr_matrix(layout, shape=(len(rows), sum(sizes)))


def _along_tree(changes: Any, ends: tuple[Ints, Ints], roots: Ints, size: int) -> Array:
    """The second factor's values that cancel each further dummy on the links of a tree."""
    from scipy.sparse.csgraph import breadth_first_order

    # One more node joins the sets, so that a single search reaches them all.
    edges = np.append(ends[0], np.full(len(roots), size)), np.append(ends[1], roots)
    graph = sparse.csr_matrix((np.ones(len(edges[0])), edges), shape=(size + 1, size + 1))
    parent = breadth_first_order(graph, size, directed=False)[1][:size]
    parent[roots] = roots
    link, sign = np.zeros(size, dtype=int), np.zeros(size)
    for child, other, way in ((*ends, -1.0), (*ends[::-1], 1.0)):
        joining = np.flatnonzero((parent[child] == other) & (child != other))
        link[child[joining]], sign[child[joining]] = joining, way
    values: Array = changes[link][:, size:].toarray() * sign[:, None]
    while (parent[parent] != parent).any():  # each round doubles the stretch that is summed
        values, parent = values + values[parent], parent[parent]
    return values


def _pivoted(gram: Array) -> tuple[Mask, Array]:
    """Independent columns of a Gram matrix of whole numbers, and a basis of its null space."""
    from scipy.linalg import solve_triangular
    from scipy.linalg.lapack import dpstrf

    size, scale = len(gram), np.sqrt(np.maximum(gram.diagonal(), 1))
    upper, pivots, rank, _ = dpstrf(gram / scale / scale[:, None], tol=1e-11)
    kept, lost = pivots[:rank] - 1, pivots[rank:] - 1
    null = np.zeros((size, size - rank))
    null[lost, np.arange(size - rank)] = 1.0
    if rank:
        null[kept] = -solve_triangular(upper[:rank, :rank], upper[:rank, rank:])
    return np.isin(np.arange(size), kept), null * scale[lost] / scale[:, None]
