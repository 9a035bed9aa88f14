"""Which slopes of a model vary by the levels of some columns, however its formula spells them.

``| firm[z]``, ``factor(firm) * z``, ``factor(firm):z`` and ``i(firm, z)`` each give every firm a
slope on z.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.effects import Effect
from hetreg.formula.term_algebra import Term
from hetreg.formula.variable import Variable
from hetreg.inference.naming import expression_name, multiplied, variable_name
from hetreg.report.effects import (
    ColumnSet,
    as_effect,
    column_set,
    factors_of,
    is_two_valued,
    parts_cells,
    variables_of,
)
from hetreg.tables.names import Name


class Slopes(NamedTuple):
    """A slope for each level of an effect."""

    by: Effect
    on: tuple[Name, ...]
    """The variables whose product it is on, such as z or log(z)."""
    on_columns: ColumnSet
    """The columns that those read."""

    @property
    def by_columns(self) -> ColumnSet:
        return column_set(self.by.variables)

    @property
    def name(self) -> Name:
        return multiplied(self.on)


def absorbed_slopes(model: FittedModel) -> list[Slopes]:
    return [_slopes_on([slope], effect) for effect in model.effects for slope in effect.slopes]


def all_slopes(model: FittedModel) -> list[Slopes]:
    """Those that it absorbs, and those among its terms, where a 0/1 column may be the factor."""
    slopes = absorbed_slopes(model)
    for term in model.design_info.terms.terms:
        factors = factors_of(model, term)
        own_dummies = [j for j in term if j not in factors and is_two_valued(model, j)]
        for n_chosen in range(len(own_dummies) + 1):
            for chosen in combinations(own_dummies, n_chosen):
                slopes += _slopes_of_term(model, term, groups=(*factors, *chosen))
    return slopes


def slopes_among(model: FittedModel, terms: Iterable[Term]) -> list[Slopes]:
    """Those of the terms that are slopes by factors. Of ``z * a * b``, that by both is for all."""
    slopes = [
        one
        for term in terms
        if not parts_cells(model, term)  # as g * post does, which is an effect
        for one in _slopes_of_term(model, term, groups=factors_of(model, term))
    ]
    return [
        one
        for one in slopes
        if not any(one.on == other.on and one.by_columns < other.by_columns for other in slopes)
    ]


def _slopes_of_term(model: FittedModel, term: Term, groups: Term) -> Iterator[Slopes]:
    """The term as a slope for each cell of `groups`, which are some of its variables, if it is."""
    numbers = tuple(position for position in term if position not in groups)
    if groups and numbers and parts_cells(model, groups, numbers):
        yield _slopes_on(variables_of(model, numbers), as_effect(variables_of(model, groups)))
    elif len(groups) == len(term) == 1:
        yield from _slopes_of_indicator(model, *groups)


def _slopes_of_indicator(model: FittedModel, position: int) -> Iterator[Slopes]:
    """Those of ``i(firm, z)``. With a reference, z itself must be there to give it its slope."""
    variables = model.design_info.terms.variables
    call = variables[position].indicator_call
    if call is None or call.multiplier_name is None or call.factor_columns != {call.factor_name}:
        return

    lone_variables = [
        variables[term[0]] for term in model.design_info.terms.terms if len(term) == 1
    ]
    absorbed = [slope for effect in model.effects for slope in effect.slopes]
    has_own_slope = any(one.label == call.multiplier_name for one in (*lone_variables, *absorbed))

    coding = model.design_info.indicators[position]
    if len(coding.levels) - len(coding.dummy_codes) > int(has_own_slope):
        return

    factor = Variable.bare(call.factor_name, "effect", call.factor_inputs[0])
    name = expression_name(call.multiplier_name, variables[position].column_names)
    columns = frozenset(source.name for source in call.multiplier_inputs)
    yield Slopes(as_effect([factor]), (name,), columns)


def _slopes_on(variables: list[Variable], by: Effect) -> Slopes:
    return Slopes(by, tuple(map(variable_name, variables)), column_set(variables))
