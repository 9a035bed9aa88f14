"""Which factors lose a level in each term, against formulaic's model matrix."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula
from helpers import seeds

from hetreg.formula.products import coded_products


def products_by_formulaic(terms, intercept, is_factor):
    """Read from the names of the columns that it gives two rows, where "[T." marks a contrast."""
    two_levels = pd.Categorical(["a", "b"])
    rows = {f"v{j}": two_levels if factor else [0.0, 1.0] for j, factor in enumerate(is_factor)}
    written = [":".join(f"v{j}" for j in term) for term in terms]
    formula = Formula(["1", *written] if intercept else written)
    names = formula.get_model_matrix(pd.DataFrame(rows), context={}).columns

    by_column = [
        tuple((int(j), bool(mark)) for j, mark in re.findall(r"v(\d+)(\[T)?", name))
        for name in names
        if name != "Intercept"
    ]
    return tuple(dict.fromkeys(by_column))


@pytest.mark.parametrize("seed", seeds(2))
def test_products_are_those_of_formulaic(seed):
    rng = np.random.default_rng(seed)
    subsets = [subset for size in range(1, 5) for subset in itertools.combinations(range(5), size)]
    for _ in range(20):
        chosen = rng.choice(len(subsets), rng.integers(1, 7), replace=False)
        terms = tuple(
            sorted((tuple(rng.permutation(subsets[j]).tolist()) for j in chosen), key=len)
        )
        intercept = bool(rng.integers(2))
        is_factor = tuple((rng.random(5) < 0.7).tolist())

        expected = products_by_formulaic(terms, intercept, is_factor)
        assert coded_products(terms, intercept, is_factor) == expected
