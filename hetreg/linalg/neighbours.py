"""Weighted sums over the pairs of points that lie within a radius of each other.

There can be far more such pairs than would fit in memory. So the points are cut into blocks of near
points, each with its own k-d tree, and the pairs are found for two blocks at a time.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.sparse import coo_matrix

from hetreg.arrays import Array, Ints
from hetreg.internals.of_scipy import leaf_order
from hetreg.limits import MAX_PAIRS, check_count

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

# The most points in a block. Its square bounds the number of pairs that are held at once.
_BLOCK = 2_048
# The tree of all the points serves only to form the blocks, so it need not go much finer than one.
_LEAVES_PER_BLOCK = 8
# The number of pairs is only checked against a limit, for which a rough estimate is enough.
_SAMPLE_POINTS = 100


class PairSums(NamedTuple):
    """Sums over the pairs (i, j) of different points within the radius, with each pair once.

    The pair has weight w_ij. Point i has a vector of values u_i, and stands for n_i rows.
    """

    products: Array
    """(k, k): Σ w_ij·u_i·u_j'. Either point may come first, so add its transpose before use."""
    n_row_pairs: float
    """Σ n_i·n_j, which is the number of pairs of rows."""
    squared_weights: float
    """Σ w_ij²·n_i·n_j."""


class _Block(NamedTuple):
    points: slice
    tree: cKDTree


class _Pairs(NamedTuple):
    """Pairs of points, by their positions within a first and a second block."""

    i: Ints
    j: Ints
    distances: Array


def pair_sums(
    points: Array, radius: float, kernel: Callable[[Array], Array], values: Array, row_counts: Ints
) -> PairSums:
    """Sum over the pairs of points whose Euclidean distance is at most `radius`.

    Parameters
    ----------
    points : (n, d)
        The coordinates.
    kernel
        Takes distances within the radius to their weights w_ij.
    values : (n, k)
        The u_i.
    row_counts : (n,)
        The n_i.
    """
    from scipy.spatial import cKDTree

    tree = cKDTree(points, leafsize=_BLOCK // _LEAVES_PER_BLOCK)
    _check_number_of_pairs(tree, points, radius)

    order = leaf_order(tree)
    points, values, row_counts = points[order], values[order], row_counts[order]
    has_one_row_each = row_counts.max() == 1

    k = values.shape[1]
    products = np.zeros((k, k))
    n_row_pairs = 0.0
    squared_weights = 0.0
    for first, second in _near_blocks(_cut_into_blocks(points), radius):
        i, j, distances = _pairs_within_radius(first, second, radius)
        weights = kernel(distances)
        weight_matrix = coo_matrix((weights, (i, j)), shape=(first.tree.n, second.tree.n))
        products += values[first.points].T @ (weight_matrix @ values[second.points])

        if has_one_row_each:  # which saves looking up two counts for every pair
            n_row_pairs += len(weights)
            squared_weights += weights @ weights
        else:
            row_pairs = row_counts[first.points][i] * row_counts[second.points][j]
            n_row_pairs += row_pairs.sum()
            squared_weights += weights @ (weights * row_pairs)
    return PairSums(products, float(n_row_pairs), float(squared_weights))


def _check_number_of_pairs(tree: cKDTree, points: Array, radius: float) -> None:
    """Refuse too many pairs, judging by the neighbours of an evenly spread sample of points."""
    n = len(points)
    if n**2 / 2 <= MAX_PAIRS:
        return

    sample = points[leaf_order(tree)[:: n // _SAMPLE_POINTS]]
    mean_neighbours = tree.query_ball_point(sample, radius, return_length=True).mean()
    what = "The number of pairs of places within the cutoff, by a sample,"
    advice = "Use a smaller cutoff, or round the coordinates so that near rows share a place."
    check_count(round(mean_neighbours * n / 2), MAX_PAIRS, what, advice)


def _cut_into_blocks(points: Array) -> list[_Block]:
    """Cut points that are in the order of a k-d tree into blocks of equal size.

    Their number is a power of 2. The tree halves its points at each level, so each block is then
    one of its branches, and is compact in space.
    """
    from scipy.spatial import cKDTree

    n_blocks = 1
    while n_blocks * _BLOCK < len(points):
        n_blocks *= 2

    edges = [i * len(points) // n_blocks for i in range(n_blocks + 1)]
    return [
        _Block(slice(start, stop), cKDTree(points[start:stop])) for start, stop in pairwise(edges)
    ]


def _near_blocks(blocks: list[_Block], radius: float) -> Iterator[tuple[_Block, _Block]]:
    """Each block with itself, and each pair whose bounding boxes are within the radius."""
    lows = np.array([block.tree.mins for block in blocks])
    highs = np.array([block.tree.maxes for block in blocks])
    for i, block in enumerate(blocks):
        # Along each axis, the gap from this box to each later one. It is 0 where they overlap.
        gaps = np.maximum(lows[i:] - highs[i], lows[i] - highs[i:])
        box_distances = np.linalg.norm(np.maximum(gaps, 0), axis=1)
        for j in i + np.flatnonzero(box_distances <= radius):
            yield block, blocks[j]


def _pairs_within_radius(first: _Block, second: _Block, radius: float) -> _Pairs:
    if first is not second:
        entries = first.tree.sparse_distance_matrix(second.tree, radius, output_type="ndarray")
        return _Pairs(entries["i"], entries["j"], entries["v"])

    # Within one block, this query gives each pair once, but without its distance. The copies make
    # the indices and each coordinate contiguous.
    i, j = first.tree.query_pairs(radius, output_type="ndarray").T.copy()
    coordinates = np.ascontiguousarray(first.tree.data.T)
    squared_distances = sum(np.square(x[i] - x[j]) for x in coordinates)
    return _Pairs(i, j, np.sqrt(squared_distances))
