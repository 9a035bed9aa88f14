"""What hetreg uses of scipy that scipy does not document."""

from __future__ import annotations

from typing import TYPE_CHECKING

from hetreg.arrays import Ints

if TYPE_CHECKING:
    from scipy.spatial import cKDTree


def leaf_order(tree: cKDTree) -> Ints:
    """The positions of a k-d tree's points, listed leaf by leaf.

    Each branch of the tree is one stretch of this list, so points that follow each other are near.
    """
    order: Ints = tree.indices
    return order
