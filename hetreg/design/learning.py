"""Settle the levels, contrasts and column names of a matrix, and refuse one that is too large.

All of that follows from what kind each variable is and which levels it has, with no look at a row.
So it is done in the same way for a table in memory, and for the merged levels of Dask partitions.

A *coded variable* is a variable as columns; a factor is *reduced* if it loses its reference level.
A *product* is some coded variables whose columns multiply, each with each. The matrix is the
intercept and then the products. design_info.py has an example.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from typing import NamedTuple

from hetreg.data.damage import why_read_as_text
from hetreg.design.design_info import INTERCEPT, Coding, DesignInfo, is_formula
from hetreg.errors import HetregError, count_of, listing, shorten
from hetreg.formula.contrasts import ContrastColumns, chosen_reference, contrast_columns
from hetreg.formula.evaluation import not_a_term_error
from hetreg.formula.indicators import IndicatorCoding, fixed_coding, n_fixed_columns
from hetreg.formula.products import CodedVariable, Product, coded_products
from hetreg.formula.regressor import RegressorInfo
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_COLUMNS, check_columns

# Fewer values than this take under 80 MB, so there is no need to ask how much memory there is.
_SMALL_MATRIX_VALUES = 10**7


def learn_design_info(
    terms: Terms,
    infos: Sequence[RegressorInfo],
    states: Sequence[LearnedState],
    n_rows: int | None,
    n_rows_in_memory: int,
    min_df_resid: int = 1,
) -> DesignInfo:
    """Decide how the terms become a matrix.

    Parameters
    ----------
    infos
        For each variable, its kind and the levels that the rows have.
    states
        What each variable and offset learned from the rows.
    n_rows
        The rows of the whole fit, with any copies, or None where one partition cannot know that.
    n_rows_in_memory
        The rows that the matrix will be made for at once.
    min_df_resid
        How many more rows than columns there must be: 1, or 0 where σ² is known.
    """
    matrix_products = checked_products(terms, infos, n_rows, n_rows_in_memory, min_df_resid)

    levels = {}
    indicators = {}
    for position, (variable, info) in enumerate(zip(terms.variables, infos, strict=True)):
        if info.is_factor:
            levels[position] = info.levels(variable.label)
        elif info.indicators is not None:
            if not is_formula(terms):
                raise not_a_term_error(variable)
            indicators[position] = fixed_coding(variable, info)

    labels: dict[CodedVariable, list[str]] = {}
    codings: dict[CodedVariable, Coding] = {}
    reference_labels: dict[CodedVariable, str] = {}
    for key in dict.fromkeys(itertools.chain.from_iterable(matrix_products)):
        position, is_reduced = key
        variable, info = terms.variables[position], infos[position]
        name = variable.label
        if info.is_factor:
            labels[key], codings[key] = _code_factor(variable, info, levels[position], is_reduced)
            reference = None if is_reduced else chosen_reference(name, levels[position], info)
            if reference is not None:
                reference_labels[key] = labels[key][reference]
        elif position in indicators:
            coding = indicators[position]
            labels[key] = coding.names

            # Its factor may have a reference of its own, as in i(relevel(g, 'b'), x).
            keeps_all_levels = len(coding.dummy_codes) == len(coding.levels)
            reference = chosen_reference(name, coding.levels, info) if keeps_all_levels else None
            if reference is not None:
                reference_labels[key] = labels[key][reference]
        elif info.labels:  # a basis
            labels[key] = [f"{name}[{label}]" for label in info.labels]
        else:
            labels[key] = [name]

    if is_formula(terms):
        names = _column_names(terms, matrix_products, labels)
    elif levels:  # one argument, which holds groups
        names = [str(level) for level in levels[0]]
    else:  # one argument, which holds numbers
        names = [terms.variables[0].label]

    return DesignInfo(
        terms=terms,
        regressor_infos=tuple(infos),
        states=states,
        levels=levels,
        products=matrix_products,
        codings=codings,
        coded_column_names=labels,
        names=tuple(names),
        reference_names=_reference_names(matrix_products, labels, reference_labels),
        indicators=indicators,
    )


def _code_factor(
    variable: Variable, info: RegressorInfo, levels: list[Hashable], is_reduced: bool
) -> ContrastColumns:
    name = variable.label
    if len(levels) < 2:
        raise HetregError(
            f"The factor {name!r} has one level, {levels[0]!r}, on the rows used. "
            "Remove it from the formula."
        )

    columns = contrast_columns(name, levels, info.contrasts, is_reduced)
    if variable.indicator_call is not None:
        assert isinstance(columns.coding, list)  # i() takes no other coding
        coding = IndicatorCoding(levels, columns.coding, variable.indicator_call.factor_name)
        return ContrastColumns(coding.names, columns.coding)
    if info.kind == "logical" and is_reduced:
        # "treated" says as much as "treated[T.True]".
        return ContrastColumns([name], columns.coding)
    return columns


def _column_names(
    terms: Terms, matrix_products: Sequence[Product], labels: Mapping[CodedVariable, list[str]]
) -> list[str]:
    """The names of a formula's columns. Within a product, the first variable's vary fastest."""
    names = [INTERCEPT] if terms.intercept else []
    for product in matrix_products:
        # In itertools.product it is the last that varies fastest.
        labels_last_first = [labels[key] for key in reversed(product)]
        for chosen in itertools.product(*labels_last_first):
            names.append(":".join(reversed(chosen)))

    if len(set(names)) < len(names):
        repeated = [repr(name) for name, count in Counter(names).items() if count > 1]
        raise HetregError(
            f"Two terms are both named {listing(repeated)}. Rename the column or level, or if the "
            "terms repeat each other, remove one."
        )
    return names


def _reference_names(
    matrix_products: Sequence[Product],
    labels: Mapping[CodedVariable, list[str]],
    reference_labels: Mapping[CodedVariable, str],
) -> frozenset[str]:
    """The names of the columns in which some factor is at its chosen reference level."""
    names: set[str] = set()
    for product in matrix_products:
        for factor in reference_labels.keys() & product:
            choices = [[reference_labels[key]] if key == factor else labels[key] for key in product]
            names.update(":".join(chosen) for chosen in itertools.product(*choices))
    return frozenset(names)


def checked_products(
    terms: Terms,
    infos: Sequence[RegressorInfo],
    n_rows: int | None,
    n_rows_in_memory: int,
    min_df_resid: int = 1,
) -> tuple[Product, ...]:
    """The products that make the columns. Refuses a matrix that is too large, before it is made.

    The arguments are those of `learn_design_info`.
    """
    if not is_formula(terms):
        return ()

    is_factor = tuple(info.is_factor for info in infos)
    matrix_products = coded_products(terms.terms, terms.has_constant, is_factor)
    n_columns, n_new_columns = _count_columns(terms, infos, matrix_products)

    if n_columns == 0 and not terms.effects:
        raise HetregError(f"The {terms.role} has no terms. For a mean alone, write '~ 1'.")
    if n_rows is not None and n_rows - n_columns < min_df_resid:
        need = "more rows than columns" if min_df_resid else "as many rows as columns"
        raise HetregError(
            f"Too few rows: {count_of(n_rows, 'row')} can be used, and the {terms.role} has "
            f"{count_of(n_columns, 'column')}. It needs {need}. "
            f"{_advice_on_size(terms, infos)}"
        )

    n_new_values = n_new_columns * n_rows_in_memory
    if n_columns > MAX_COLUMNS or n_new_values >= _SMALL_MATRIX_VALUES:
        # A full matrix with this many rows would take the memory that the new columns take.
        equivalent_rows = n_new_values // n_columns
        advice = _advice_on_size(terms, infos)
        check_columns(n_columns, equivalent_rows, f"The {terms.role}", advice)
    return matrix_products


class _ColumnCounts(NamedTuple):
    total: int
    new: int
    """Those that take memory of their own. A plain column of numbers is a view of the table."""


def _count_columns(
    terms: Terms, infos: Sequence[RegressorInfo], matrix_products: Sequence[Product]
) -> _ColumnCounts:
    total = 1 if terms.intercept else 0
    n_plain = 0
    for product in matrix_products:
        total += math.prod(_width(infos[position], is_reduced) for position, is_reduced in product)

        if len(product) == 1 and not infos[product[0].position].labels:
            n_plain += 1
    return _ColumnCounts(total, new=total - n_plain)


def _width(info: RegressorInfo, is_reduced: bool) -> int:
    """The number of columns of a coded variable. A plain number has no labels, and one column."""
    if info.indicators is not None:
        return max(n_fixed_columns(info.labels, info.indicators), 1)

    n_labels = len(info.labels)
    return max(n_labels - 1 if is_reduced else n_labels, 1)


def _advice_on_size(terms: Terms, infos: Sequence[RegressorInfo]) -> str:
    """How to make the matrix smaller. The usual cause is a factor with a great many levels."""
    general_advice = "Use fewer terms."
    if not infos:
        return general_advice

    widest = max(range(len(infos)), key=lambda position: len(infos[position].labels))
    info = infos[widest]
    if not info.has_levels or len(info.labels) <= 2:
        return general_advice

    name = shorten(terms.variables[widest].label)
    if info.indicators is not None:
        return (
            f"The first argument of {name} is its factor, and has {len(info.labels):,} levels. "
            "Check the order of the arguments, or merge levels."
        )

    cause = f"The factor {name!r} has {len(info.labels):,} levels."

    if info.kind == "text":
        diagnosis = why_read_as_text([str(label) for label in info.labels])
        if diagnosis:
            return f"{cause} {diagnosis}"
    if terms.role is MatrixRole.REGRESSORS:
        return (
            f"{cause} Absorb it, as in 'y ~ x | firm', or if it only marks clusters, use it in "
            "Cluster()."
        )
    return f"{cause} Merge them, or remove it."
