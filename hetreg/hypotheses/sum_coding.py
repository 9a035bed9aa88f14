"""The hypotheses of Type 3 tests: what a term would measure if every factor were coded to sum to 0.

The columns of X come in *products*, each of which multiplies the columns of some variables. A
`Product` lists each variable by its position in the formula, with whether it is *reduced*, which is
to lose its reference level. A term has one product, or more if it makes up for a lower term that
the formula lacks.

Whatever the coding, the fitted function splits into one *component* for each set of variables. The
component takes deviations from the mean over the levels of each factor in the set, and the slope of
each number in it. It averages over the levels of every other factor, and puts other numbers at 0.
Under sum-to-zero coding, a term's coefficients are its components. So the restrictions here come
from the fit's own k coefficients, with no refit.
"""

from __future__ import annotations

from functools import reduce
from itertools import combinations

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design_info import DesignInfo
from hetreg.formula.products import CodedVariable, Product


def products_by_term(design_info: DesignInfo) -> list[list[Product]]:
    """For each term of the formula, the products that give its columns."""
    by_term: list[list[Product]] = [[] for _ in design_info.terms.terms]
    for term, product in zip(design_info.product_terms(), design_info.products, strict=True):
        by_term[term].append(product)
    return by_term


def sum_coded_restrictions(design_info: DesignInfo, products: list[Product]) -> Array:
    """R, of shape (n_restrictions, k), for which Rβ holds the components of these products."""
    blocks = [
        _component(design_info, variables)
        for product in products
        for variables in _components_spanned(design_info, product)
    ]
    matrix = np.vstack(blocks)

    # The user may have given a factor fewer contrasts than its levels allow, and then rows repeat
    # what others say. An orthonormal basis of the rows makes the same hypothesis.
    rank = np.linalg.matrix_rank(matrix)
    if rank < len(matrix):
        _, _, row_basis = np.linalg.svd(matrix, full_matrices=False)
        return np.asarray(row_basis[:rank])
    return matrix


def _components_spanned(design_info: DesignInfo, product: Product) -> list[set[int]]:
    """The sets of variables whose components the columns of this product span.

    A factor that keeps all its levels brings the components both with and without that factor.
    """
    variables = {variable for variable, _ in product}
    full_factors = [
        variable
        for variable, is_reduced in product
        if variable in design_info.levels and not is_reduced
    ]
    return [
        variables.difference(omitted)
        for n_omitted in range(len(full_factors) + 1)
        for omitted in combinations(full_factors, n_omitted)
    ]


def _component(design_info: DesignInfo, variables: set[int]) -> Array:
    """The matrix with k columns that takes β to the component of these variables.

    A product adds to the component if it has all of them, and any others that it has are factors.
    """
    factors = set(design_info.levels)
    blocks_by_columns = {}
    for product, columns in zip(design_info.products, design_info.product_columns(), strict=True):
        in_product = {variable for variable, _ in product}
        if variables <= in_product and in_product - variables <= factors:
            blocks_by_columns[columns] = _block_of_product(design_info, product, variables)

    n_rows = len(next(iter(blocks_by_columns.values())))  # the same in every block
    matrix = np.zeros((n_rows, len(design_info.names)))
    for columns, block in blocks_by_columns.items():
        matrix[:, columns] = block
    return matrix


def _block_of_product(design_info: DesignInfo, product: Product, variables: set[int]) -> Array:
    """The matrix that takes one product's coefficients to its part in a component.

    It is the Kronecker product of a matrix for each of the product's variables.
    """
    # Among a product's columns the first variable varies fastest, and in `kron` the last does.
    slowest_first = product[::-1]
    matrices = [
        _matrix_of_variable(design_info, variable, is_reduced, variable in variables)
        for variable, is_reduced in slowest_first
    ]
    block: Array = reduce(np.kron, matrices)

    # Products may list the same variables in different orders, and their rows have to agree. So
    # give each variable an axis, and sort the axes by the variables' positions in the formula.
    n_columns = block.shape[1]
    by_variable = block.reshape(*[len(matrix) for matrix in matrices], n_columns)
    axes = np.argsort([variable for variable, _ in slowest_first])
    return by_variable.transpose(*axes, -1).reshape(-1, n_columns)


def _matrix_of_variable(
    design_info: DesignInfo, variable: int, is_reduced: bool, is_in_component: bool
) -> Array:
    """The matrix that takes a variable's coefficients to what a component needs of them.

    For a number, that is the coefficients themselves. For a factor in the component, it is each
    level but the last, less the mean of all the levels. For any other factor, it is that mean.
    """
    coded_variable = CodedVariable(variable, is_reduced)
    coding = design_info.codings.get(coded_variable)
    if coding is None:
        return np.eye(len(design_info.coded_column_names[coded_variable]))

    # This has the value of each column at each level. A list names the levels that have a dummy.
    if isinstance(coding, list):
        by_level = np.eye(len(design_info.levels[variable]))[:, coding]
    else:
        by_level = coding.T

    mean: Array = by_level.mean(axis=0, keepdims=True)
    if is_in_component:
        return np.asarray((by_level - mean)[:-1])
    return mean
