"""Each quick route through the arrays against the plain one."""

import numpy as np
import pandas as pd
import pytest
from helpers import close, seeds

from hetreg.arrays import all_finite
from hetreg.linalg import block_diagonal, products
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.groups import add_by_group, factorize
from hetreg.linalg.triangular import cholesky_factor, solve_upper, upper_inverse

N = 30_000
IDS = {
    "few": lambda rng: rng.integers(50, size=N),
    "one met late": lambda rng: np.append(rng.integers(1, 50, N), 0),
    "many": lambda rng: rng.integers(N, size=N),
    "sparse": lambda rng: rng.integers(100, size=N) * 10**9,
    "sorted": lambda rng: np.sort(rng.integers(-(10**12), 10**12, N) // 10**10),
    "sorted at first": lambda rng: np.append(np.arange(N), 3),
    "far from 0": lambda rng: 10**15 + rng.integers(900, size=N),
    "negative": lambda rng: rng.integers(-90, -3, N),
    "all of int8": lambda rng: rng.integers(-128, 128, N).astype(np.int8),
    "all of uint8": lambda rng: rng.integers(256, size=N).astype(np.uint8),
    "int16": lambda rng: rng.integers(-30_000, 30_000, N).astype(np.int16),
    "small uint64": lambda rng: rng.integers(500, 520, N).astype(np.uint64),
    "top of uint64": lambda rng: ~rng.integers(20, size=N).astype(np.uint64),
    "bottom of int64": lambda rng: np.iinfo(np.int64).min + rng.integers(20, size=N),
    "few uint8": lambda rng: rng.integers(20, size=N).astype(np.uint8),
    "few uint64": lambda rng: rng.integers(20, size=N).astype(np.uint64),
    "short": lambda rng: rng.integers(5, size=40),
}


@pytest.mark.parametrize("seed", seeds(1))
@pytest.mark.parametrize("name", IDS)
def test_factorize_equals_pandas(name, seed):
    values = IDS[name](np.random.default_rng(seed))
    for actual, expected in zip(factorize(values), pd.factorize(values), strict=True):
        np.testing.assert_array_equal(actual, expected)
        assert actual.dtype == expected.dtype


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("ordered", [False, True])
@pytest.mark.parametrize("width", [1, 16, 35])
def test_sums_by_group(width, ordered, order):
    rng = np.random.default_rng(0)
    columns, weights = np.array(rng.normal(size=(width, 500)), order=order), rng.normal(size=500)
    codes = rng.choice([0, 2, 3, 7], 500)
    codes = np.sort(codes) if ordered else codes
    add_by_group(sums := np.ones((width, 9)), columns, codes, weights)
    close(sums, 1 + columns * weights @ np.eye(9)[codes])


@pytest.mark.parametrize("small_kernels", [False, True])
def test_the_gram_on_either_kind_of_processor(small_kernels, monkeypatch):
    monkeypatch.setattr(products, "has_avx512", lambda: small_kernels)
    block = np.random.default_rng(0).normal(size=(12, 16_000))
    close(products.gram(block), np.einsum("in,jn->ij", block, block))


@pytest.mark.parametrize("size", [5, 72, 400])
def test_a_product_that_skips_zeros(size):
    rng = np.random.default_rng(0)
    matrix, block = np.tril(rng.normal(size=(size, size + 3))), rng.normal(size=(size + 3, 20))
    matrix[-1], matrix[: size // 2] = 1.0, 0.0
    close(products.lower_times(matrix, block, np.full((size, 20), np.nan)), matrix @ block)


@pytest.mark.parametrize("size", [0, 1, 32, 33])
def test_triangles_small_and_large(size):
    rng = np.random.default_rng(0)
    x, vector = rng.normal(size=(200, size)), rng.normal(size=size)
    upper = cholesky_factor(x.T @ x)
    close(upper.T @ upper, x.T @ x)
    close(upper_inverse(upper) @ upper, np.eye(size), atol=1e-13)
    close(upper @ solve_upper(upper, vector), vector)
    close(upper.T @ solve_upper(upper, vector, transposed=True), vector)
    assert not np.tril(upper, -1).any()


@pytest.mark.parametrize("size", [3, 40])
@pytest.mark.parametrize("entry", [-1.0, 0.0, np.nan])
def test_only_a_positive_definite_matrix_has_a_factor(size, entry):
    assert cholesky_factor(np.diag([1.0, entry, *[1.0] * (size - 2)])) is None


@pytest.mark.parametrize("size", [10, 20_000])
@pytest.mark.parametrize("step", [1, 2])
def test_finite_values_whose_sum_overflows(size, step):
    values = np.full(size, 1e308)[::step]
    assert all_finite(values)
    for bad in (np.nan, -np.inf):
        values[-1] = bad
        assert not all_finite(values)


@pytest.mark.parametrize("shared", [False, True])
def test_stacked_factors_equal_one_factor_for_each_block(shared, monkeypatch):
    rng = np.random.default_rng(0)
    group_sizes = np.full(50, 4)
    patterns = np.zeros(50, dtype=int) if shared else np.arange(50)
    roots = rng.normal(size=(50, 4, 9))
    blocks = (roots @ roots.transpose(0, 2, 1))[patterns]
    data = rng.normal(size=(3, 200))

    def results():
        layout = block_diagonal.batches(group_sizes, patterns)
        factor = block_diagonal.BlockCholesky(
            layout, [blocks[batch.rows_needing_blocks[:, 0] // 4] for batch in layout]
        )
        solved = factor.solve(data)
        gradients = np.triu(np.concatenate(list(factor.block_gradients(solved))))
        return factor.logdet, factor.whiten(data), factor.colour(data), solved, gradients

    stacked = results()
    monkeypatch.setattr(block_diagonal, "_LARGE_BLOCK_ROWS", 1)
    for one_at_a_time, expected in zip(results(), stacked, strict=True):
        close(one_at_a_time, expected)


def test_a_matrix_with_no_rows_has_one_empty_block():
    columns = RowBlocks([np.zeros(0), np.zeros(0)], shift=np.zeros(2))
    assert columns.dense().shape == (2, 0)
    assert columns.times(np.ones(2)).shape == (0,)
