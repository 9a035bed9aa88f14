"""The coefficients of each ``i()`` in a formula, by the levels of its factor."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from hetreg.design.design_info import DesignInfo
from hetreg.formula.indicators import IndicatorCoding
from hetreg.formula.products import CodedVariable, Product


class IndicatorTerm(NamedTuple):
    """One coefficient for each level of a factor, but for its references.

    An i() that is crossed with other variables gives one of these for each of their columns.
    """

    label: str
    """As written, such as "i(year, treated, ref=2014)", or with a column: "i(year):g[a]"."""
    call: str
    """The i() alone."""
    factor: str
    """The name of the factor, such as "year"."""
    levels: tuple[Hashable, ...]
    """All of them in order, with the references among them."""
    columns: tuple[int | None, ...]
    """For each level, the position of its column in X, or None if it is a reference."""
    has_declared_order: bool
    """Whether the order of the levels was given, as by categories, and is not only sorted."""

    @property
    def references(self) -> list[Hashable]:
        return [level for level, j in zip(self.levels, self.columns, strict=True) if j is None]

    @property
    def level_by_column(self) -> dict[int, Hashable]:
        """The levels that are no references, by the position of their columns in X."""
        pairs = zip(self.columns, self.levels, strict=True)
        return {j: level for j, level in pairs if j is not None}


def indicator_terms_of(design_info: DesignInfo) -> list[IndicatorTerm]:
    """Those of a matrix, in the order of its columns."""
    terms: list[IndicatorTerm] = []
    for product, columns in zip(design_info.products, design_info.product_columns(), strict=True):
        calls = [design_info.terms.variables[position].indicator_call for position, _ in product]
        axes = [axis for axis, call in enumerate(calls) if call is not None]
        if axes:
            terms += _terms_of_product(design_info, product, columns, axis=axes[0])
    return terms


def _terms_of_product(
    design_info: DesignInfo, product: Product, columns: range, axis: int
) -> Iterator[IndicatorTerm]:
    """One for each column of the product's other variables. The i() is ``product[axis]``."""
    variable = design_info.terms.variables[product[axis].position]
    info = design_info.regressor_infos[product[axis].position]
    coding = _coding_of(design_info, product[axis])

    # This has an axis for each variable. Among the columns, the first variable varies fastest.
    names = [design_info.coded_column_names[key] for key in product]
    column_grid = np.reshape(columns, [len(labels) for labels in names], order="F")
    columns_by_term = np.moveaxis(column_grid, axis, -1).reshape(-1, len(coding.dummy_codes))

    names[axis] = [variable.label]
    for parts, term_columns in zip(itertools.product(*names), columns_by_term, strict=True):
        column_by_code = dict(zip(coding.dummy_codes, term_columns.tolist(), strict=True))
        yield IndicatorTerm(
            label=":".join(parts),
            call=variable.label,
            factor=coding.factor_name,
            levels=tuple(coding.levels),
            has_declared_order=info.declared_order is not None,
            columns=tuple(column_by_code.get(code) for code in range(len(coding.levels))),
        )


def _coding_of(design_info: DesignInfo, key: CodedVariable) -> IndicatorCoding:
    """That of an i() with x or ref, or else that of the factor which a plain i() is."""
    if key.position in design_info.indicators:
        return design_info.indicators[key.position]

    call = design_info.terms.variables[key.position].indicator_call
    dummy_codes = design_info.codings[key]
    assert call is not None
    assert isinstance(dummy_codes, list)
    return IndicatorCoding(design_info.levels[key.position], dummy_codes, call.factor_name)
