"""What a fit learned about its terms, and the columns that follow from that for any rows.

New data must get the columns that the fitted rows got: the same levels, the same contrasts, and
the same knots of a spline. A `DesignInfo` records those, and `learning.py` makes one.

The words are these, shown on ``y ~ x + g + x:g`` where g has the levels a, b and c.

variable
    What is evaluated: x and g. Each is known by its position in ``terms.variables``.
term
    A set of variables that the formula crosses: x, g and x:g.
coded variable
    A variable as columns. g has three, or two if it is *reduced*, which means that it loses its
    reference level. A number has one, and a basis such as ``poly(x, 2)`` has several. So has
    an ``i()`` with x or ref, which has its own references and is never reduced.
product
    Coded variables whose columns multiply, each with each. The matrix is the intercept and then
    the products. Most terms have one product; here x:g has x times the reduced g.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import Caution
from hetreg.data.dataset import Dataset
from hetreg.data.labels import as_text, positions_among
from hetreg.data.levels import category_cautions, id_cautions, text_level_cautions
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, listing
from hetreg.formula import evaluation
from hetreg.formula.indicators import IndicatorCoding
from hetreg.formula.products import CodedVariable, Product
from hetreg.formula.regressor import NUMBER, Regressor, RegressorInfo
from hetreg.formula.running import LearnedState
from hetreg.formula.terms import Terms
from hetreg.formula.tokens import without_spacing
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.low_precision import LowPrecision

INTERCEPT = "Intercept"

DummyLevels: TypeAlias = list[int]
"""A coding by dummies: for each column, the code of the level that it marks."""

ContrastMatrix: TypeAlias = Array
"""Any other coding, as (columns, levels): the value that each column takes at each level."""

Coding: TypeAlias = DummyLevels | ContrastMatrix


class Evaluated(NamedTuple):
    """The variables of some terms on some rows, before they are coded."""

    values: list[Regressor]
    """One for each variable."""
    offset: Array | None
    """The sum of the formula's offsets."""
    states: list[LearnedState]
    """What each variable, and then each offset, learned from the rows, such as a mean."""


@dataclass(frozen=True, eq=False)
class DesignInfo:
    """How one matrix is made from its terms. It holds no rows."""

    terms: Terms
    regressor_infos: Sequence[RegressorInfo]
    """For each variable, whether it was a number, a basis or a factor."""
    states: Sequence[LearnedState]
    """What each variable, and then each offset, learned from the fitted rows."""
    levels: dict[int, list[Hashable]]
    """For the position of each factor, its levels in order. A level's place there is its code."""
    products: tuple[Product, ...]
    """Empty unless the terms come from a formula."""
    codings: dict[CodedVariable, Coding]
    """How each factor in a product becomes columns."""
    coded_column_names: dict[CodedVariable, list[str]]
    """The names of the columns of each coded variable."""
    names: tuple[str, ...]
    """The names of the matrix's columns. For groups, which are one column of codes, the levels."""
    reference_names: frozenset[str] = frozenset()
    """The columns that stand for a reference level that the user chose.

    There are some only where a factor keeps all its levels, as in ``x:relevel(g, 'b')``.
    """
    indicators: dict[int, IndicatorCoding] = field(default_factory=dict)
    """The columns of each ``i()`` with x or ref, by its position. A plain one is a factor."""

    def evaluate(self, rows: Rows) -> Evaluated:
        """The variables on new rows, with what was learned from the fitted ones."""
        return evaluate(self.terms, rows, self)

    def columns(self, values: Sequence[Regressor], n: int) -> list[Array]:
        """The columns of the matrix, each (n,), from the value of each variable on n rows.

        To save memory, a plain column of numbers is not copied, and dummies are booleans.
        """
        arrays = [self._as_fitted(position, value) for position, value in enumerate(values)]
        if not is_formula(self.terms):
            return arrays

        # Each is coded once, however many products it is in.
        coded = {key: self._coded_columns(key, arrays, values) for key in self.coded_column_names}

        columns = [intercept_column(n)] if self.terms.intercept else []
        for product in self.products:
            columns += _crossed_columns([coded[key] for key in product])
        return columns

    def product_columns(self) -> list[range]:
        """For each product, the positions of its columns in the matrix."""
        ranges = []
        start = 1 if self.terms.intercept else 0
        for product in self.products:
            n_columns = math.prod(len(self.coded_column_names[key]) for key in product)
            ranges.append(range(start, start + n_columns))
            start += n_columns
        return ranges

    def product_terms(self) -> list[int]:
        """For each product, the position of the term that it is there for.

        That is the term with the same variables, if there is one. But ``a:b`` also makes up for a
        lower term that the formula lacks. Such a product belongs to the first term that has its
        variables, and only factors besides.
        """
        terms = [frozenset(term) for term in self.terms.terms]
        position_of_term = {term: position for position, term in enumerate(terms)}
        factors = set(self.levels)

        term_positions = []
        for product in self.products:
            variables = frozenset(coded.position for coded in product)
            if variables in position_of_term:
                term_positions.append(position_of_term[variables])
            else:
                wider = [term for term in terms if variables <= term <= variables | factors]
                term_positions.append(terms.index(wider[0]))
        return term_positions

    def low_precision(self, table: Dataset) -> tuple[LowPrecision, ...]:
        """For each column, the inputs of its numbers that are in single or half precision."""
        by_variable: list[LowPrecision] = []
        for variable, info in zip(self.terms.variables, self.regressor_infos, strict=True):
            if info.is_factor:  # its columns are exact, however its labels were stored
                by_variable.append({})
            else:
                by_variable.append(evaluation.low_precision_inputs(variable, table))

        by_column: list[LowPrecision] = [{}] * len(self.names)
        if any(by_variable):
            for product, columns in zip(self.products, self.product_columns(), strict=True):
                inputs: dict[str, float] = {}
                for coded in product:
                    inputs.update(by_variable[coded.position])
                for j in columns:
                    by_column[j] = inputs
        return tuple(by_column)

    def reorderings(self, text: str) -> dict[str, str]:
        """The other orders in which `text` may have written an interaction, with its column's name.

        If there is a column ``x:z`` and the text mentions both x and z, this has {"z:x": "x:z"}.
        """
        if ":" not in text:
            return {}
        typed = without_spacing(text)

        name_by_order = {}
        for product in self.products:
            mentioned = [self._mentioned_columns(key, typed) for key in product]
            for columns in itertools.product(*mentioned):
                labels = list(itertools.chain(*columns))
                for order in itertools.permutations(labels):
                    name_by_order[":".join(order)] = ":".join(labels)

        return {order: name for order, name in name_by_order.items() if order not in self.names}

    def cautions(self) -> list[Caution]:
        """Cautions for labels, not wrapped in factor(), that suggest a damaged file."""
        cautions = []
        for position, levels in self.levels.items():
            kind = self.regressor_infos[position].kind
            if kind not in ("text", "category"):
                continue

            variable = self.terms.variables[position]
            texts = [as_text(level) for level in levels]
            if not is_formula(self.terms):
                cautions += id_cautions(f"The {variable.title}", variable.label, texts)
            elif kind == "text":
                cautions += text_level_cautions(variable.label, texts)
            else:
                cautions += category_cautions(variable.label, texts)

        for position, coding in self.indicators.items():
            if self.regressor_infos[position].kind == "category":
                texts = [level for level in coding.levels if isinstance(level, str)]
                cautions += category_cautions(coding.factor_name, texts)
        return cautions

    def level_counts(self, name: str) -> set[int]:
        """The number of levels of each factor, in an i() or not, made from this column alone."""
        variables = self.terms.variables
        counts = {
            len(levels)
            for position, levels in self.levels.items()
            if set(variables[position].column_names) == {name}
        }
        for position, coding in self.indicators.items():
            call = variables[position].indicator_call
            if call is not None and call.factor_columns == {name}:
                counts.add(len(coding.levels))
        return counts

    def _mentioned_columns(self, key: CodedVariable, typed: str) -> list[tuple[str, ...]]:
        """The columns of a coded variable that the text has, each as the names multiplied in it."""
        if key.position in self.indicators:
            columns = self.indicators[key.position].name_parts
        else:
            columns = [(label,) for label in self.coded_column_names[key]]
        return [parts for parts in columns if all(without_spacing(part) in typed for part in parts)]

    def _as_fitted(self, position: int, value: Regressor) -> Array | Ints:
        """A variable in the form that it had in the fit: numbers, or codes of the fitted levels."""
        fitted_info = self.regressor_infos[position]
        if fitted_info.is_factor and value.info.is_factor:
            return self._fitted_codes(position, value, self.levels[position])
        if position in self.indicators and value.info.indicators is not None:
            return self._fitted_codes(position, value.factor, self.indicators[position].levels)

        title = self.terms.variables[position].title
        if fitted_info.has_levels:
            raise HetregError(
                f"The {title} had levels in the fit, but here it has not. Convert it."
            )
        if value.info.kind == "logical" and fitted_info.kind == "number":
            return value.data.astype(float)

        if value.info.kind != fitted_info.kind or value.info.labels != fitted_info.labels:
            example = f", such as {value.info.labels[0]!r}" if value.info.is_factor else ""
            raise HetregError(
                f"The {title} was numbers in the fit, but here it is not{example}. Convert it."
            )
        return value.data

    def _fitted_codes(self, position: int, factor: Regressor, levels: list[Hashable]) -> Ints:
        """For each row, the code of its level among `levels`, which are those of the fit."""
        labels = factor.info.labels
        code_of_label = positions_among(levels, labels)

        unseen = [label for label, code in zip(labels, code_of_label, strict=True) if code < 0]
        if unseen:
            raise HetregError(
                f"The {self.terms.variables[position].title} has a level that the fit never saw: "
                f"{listing([repr(label) for label in unseen])}. Its levels are "
                f"{listing([repr(level) for level in levels])}. Recode or remove those rows."
            )

        # Each dummy takes a pass over the codes, which is quickest if they are small.
        smallest_type = np.min_scalar_type(len(levels))
        return np.array(code_of_label, dtype=smallest_type)[factor.data]

    def _coded_columns(
        self, key: CodedVariable, arrays: Sequence[Array], values: Sequence[Regressor]
    ) -> list[Array]:
        """The columns of one coded variable. `arrays` has every variable's numbers or codes."""
        position, _ = key
        if position in self.indicators:
            return self.indicators[position].columns(arrays[position], values[position].multipliers)
        if key not in self.codings:
            numbers = arrays[position]  # (n,), or (columns, n) for a basis
            return [numbers] if numbers.ndim == 1 else list(numbers)

        codes = arrays[position]
        coding = self.codings[key]
        if isinstance(coding, list):
            return [codes == level for level in coding]
        return [value_at_level[codes] for value_at_level in coding]


def evaluate(terms: Terms, rows: Rows, fitted: DesignInfo | None = None) -> Evaluated:
    """Evaluate each variable and offset on these rows.

    A transform such as ``scale(x)`` learns its constants from them, unless `fitted` has those.
    """
    if fitted is None:
        states: list[LearnedState] = [{} for _ in terms.all_variables]
    else:
        states = [dict(state) for state in fitted.states]  # copies, since evaluating may add to one

    values = []
    for position, variable in enumerate(terms.variables):
        state = states[position]
        if terms.form == "numbers":
            values.append(Regressor(evaluation.numbers(variable, rows, state), NUMBER))
        else:
            # What was a factor in the fit stays one, even if these rows hold numbers for it.
            was_factor = fitted is not None and position in fitted.levels
            as_factor = terms.form == "labels" or was_factor
            values.append(evaluation.regressor(variable, rows, state, as_factor))

    offset_states = states[len(terms.variables) :]
    offsets = [
        evaluation.numbers(variable, rows, state)
        for variable, state in zip(terms.offsets, offset_states, strict=True)
    ]
    total_offset = reduce(np.add, offsets) if offsets else None
    return Evaluated(values, total_offset, states)


def is_formula(terms: Terms) -> bool:
    """Whether the terms come from a formula, and so are coded and crossed.

    Otherwise they are one per-row argument, such as the groups of a variance model. Its matrix is
    a single column, of numbers or of codes.
    """
    return terms.form == "formula"


def _crossed_columns(columns_by_variable: Sequence[list[Array]]) -> list[Array]:
    """Every elementwise product of one column of each variable. The first's vary fastest."""
    if len(columns_by_variable) == 1:
        return columns_by_variable[0]

    choices = itertools.product(*reversed(columns_by_variable))
    with np.errstate(over="ignore", invalid="ignore"):  # the solver reports an overflow
        return [reduce(np.multiply, chosen) for chosen in choices]
