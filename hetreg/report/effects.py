"""Which effects a model has, however its formula spells them.

An *effect* is a mean for each level of a column, or for each combination of several. It is known by
that set of columns, so ``| a^b``, ``| b:a`` and the term ``factor(a):C(b)`` are one effect. A model
*absorbs* it after the bar of its formula, or has it as *dummies* among its terms.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import TypeAlias

from hetreg.cautions import muted
from hetreg.data.rows import Rows
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.solution import Solution
from hetreg.formula.effects import Effect
from hetreg.formula.term_algebra import Term
from hetreg.formula.variable import Variable

ColumnSet: TypeAlias = frozenset[str]
"""The names of the columns by which an effect is known."""


def has_effect(model: FittedModel, columns: ColumnSet) -> bool:
    if any(column_set(effect.variables) == columns for effect in model.effects):
        return True

    return any(
        column_set(variables_of(model, term)) == columns and parts_cells(model, term)
        for term in model.design_info.terms.terms
    )


def hidden_terms(model: FittedModel, shown_terms: Collection[str]) -> list[Term]:
    """The terms of the formula none of whose coefficients is shown."""
    design_info = model.design_info
    shown_names = {model.canonical_name(term) for term in shown_terms}

    hidden = dict(enumerate(design_info.terms.terms))
    products = zip(design_info.product_terms(), design_info.product_columns(), strict=True)
    for term_position, columns in products:
        if any(design_info.names[j] in shown_names for j in columns):
            hidden.pop(term_position, None)
    return list(hidden.values())


def effects_among(model: FittedModel, terms: Iterable[Term]) -> list[Effect]:
    """Those terms of factors that are effects. Of ``a * b``, the interaction stands for all."""
    effects = [term for term in terms if factors_of(model, term) and parts_cells(model, term)]
    widest = [term for term in effects if not any(set(term) < set(other) for other in effects)]
    return [as_effect(variables_of(model, term)) for term in widest]


def factors_of(model: FittedModel, term: Term) -> Term:
    """Those of a term's variables that have levels."""
    design_info = model.design_info
    with_levels = design_info.levels.keys() | design_info.indicators.keys()
    return tuple(position for position in term if position in with_levels)


def parts_cells(model: FittedModel, groups: Term, numbers: Term = ()) -> bool:
    """Whether a term, with those below it, gives each cell of `groups` a coefficient of its own.

    That is a slope on the product of `numbers`, the rest of the term, or with none a mean.
    """
    for position in groups:
        rest = tuple(other for other in groups if other != position)
        if position in model.design_info.levels:
            is_dummies = _has_level_for_each_value(model, position)
        elif position in model.design_info.indicators:
            is_dummies = _is_dummy_for_each_value(model, position, rest, numbers)
        else:
            is_dummies = is_two_valued(model, position) and _has_lower_term(model, rest, numbers)
        if not is_dummies:
            return False
    return True


def is_two_valued(model: FittedModel, position: int) -> bool:
    """Whether a variable is a column with two values, such as 0 and 1, and so its own dummy."""
    variable = model.design_info.terms.variables[position]
    return variable.is_bare and _reads_two_values(model, variable)


def _has_lower_term(model: FittedModel, groups: Term, numbers: Term) -> bool:
    """Whether the model has the term that stands for a level with no dummy.

    A factor's coding sees to that, but a number's does not: ``g * post`` is an effect, and
    ``g:post`` is not.
    """
    if not groups and not numbers:
        return model.has_constant

    terms = model.design_info.terms.terms
    if any({*groups, *numbers} == set(lower) for lower in terms):
        return parts_cells(model, groups, numbers)

    columns = column_set(variables_of(model, groups))
    labels = [variable.label for variable in variables_of(model, numbers)]
    return any(
        columns <= column_set(effect.variables)
        and (not labels or any([slope.label] == labels for slope in effect.slopes))
        for effect in model.effects
    )


def _is_dummy_for_each_value(model: FittedModel, position: int, rest: Term, numbers: Term) -> bool:
    """It is so for ``i(year)``, but not for ``i(year, treated)`` or with several references."""
    coding = model.design_info.indicators[position]
    if coding.multiplier_name is not None:
        return False
    if column_set(variables_of(model, (position,))) != {coding.factor_name}:
        return False

    n_references = len(coding.levels) - len(coding.dummy_codes)
    return n_references == 0 or (n_references == 1 and _has_lower_term(model, rest, numbers))


def _has_level_for_each_value(model: FittedModel, position: int) -> bool:
    """It is so for ``factor(year)`` and ``year.astype(str)``, but not for ``I(year > 2010)``."""
    design_info = model.design_info
    variable = design_info.terms.variables[position]
    n_levels = len(design_info.levels[position])

    # A matrix of the user's contrasts may have too few columns to part the levels.
    for coded, names in design_info.coded_column_names.items():
        if coded.position == position and len(names) < n_levels - 1:
            return False

    if variable.is_bare:
        return True
    if len(column_set([variable])) > 1:
        return False
    if isinstance(model, Solution) and model.in_memory is not None:
        return _n_cells(model.in_memory.design.rows, variable) == n_levels
    if _reads_two_values(model, variable):
        return True

    # Without the rows, the argument of factor() can still be told from its text.
    references = variable.expression.references
    return all(
        references[placeholder].as_labels and not source.attributes
        for placeholder, source in variable.inputs.items()
    )


def _n_cells(rows: Rows, variable: Variable) -> int:
    """How many combinations of values the columns behind the variable have."""
    with muted():  # whatever is doubtful in these columns, the fit has said
        codes = as_effect([variable]).codes(rows)
    return int(codes.max()) + 1


def _reads_two_values(model: FittedModel, variable: Variable) -> bool:
    """Whether it reads one column of the table, which has two values."""
    first, *others = variable.inputs.values()
    return not others and model.has_two_values(first.name)


def as_effect(variables: Sequence[Variable]) -> Effect:
    """The effect of the columns that the variables read, named as it is written after the bar."""
    sources = {source.name: source for variable in variables for source in variable.inputs.values()}
    columns = tuple(Variable.bare(name, "effect", source) for name, source in sources.items())
    return Effect("^".join(sources), columns)


def variables_of(model: FittedModel, term: Term) -> list[Variable]:
    return [model.design_info.terms.variables[position] for position in term]


def column_set(variables: Iterable[Variable]) -> ColumnSet:
    return frozenset(source.name for variable in variables for source in variable.inputs.values())
