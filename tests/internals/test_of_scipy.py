"""scipy's k-d trees still list their points branch by branch."""

import numpy as np
import pytest
from scipy.spatial import KDTree, cKDTree

from hetreg.internals.of_scipy import leaf_order


@pytest.mark.parametrize("tree_type", [KDTree, cKDTree])
def test_each_leaf_is_one_stretch_of_the_order(tree_type):
    positions = np.random.default_rng(0).permutation(256)
    order = leaf_order(tree_type(positions[:, None].astype(float), leafsize=16))
    by_leaf = np.sort(positions[order].reshape(-1, 16), axis=1)
    np.testing.assert_array_equal(by_leaf.ravel(), np.arange(256))
