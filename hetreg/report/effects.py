"""The rows of a comparison that say which effects each model has.

An *effect* is a mean for each level of a column, or for each combination of several. It is known by
that set of columns, so ``| a^b``, ``| b:a`` and the term ``factor(a):C(b)`` are one effect. A model
*absorbs* it after the bar of its formula, or has it as *dummies* among its terms.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from itertools import chain
from typing import TypeAlias

from hetreg.cautions import muted
from hetreg.data.rows import Rows
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.solution import Solution
from hetreg.formula.effects import Effect
from hetreg.formula.term_algebra import Term
from hetreg.formula.variable import Input, Variable
from hetreg.inference.naming import effect_name
from hetreg.tables.layout import Absent, Row
from hetreg.tables.names import Name, Phrase

ColumnSet: TypeAlias = frozenset[str]
"""The names of the columns by which an effect is known."""


def effect_rows(models: Sequence[FittedModel], shown_terms: Collection[str]) -> list[Row]:
    """A row for each effect that a model absorbs, or has as dummies of which none is shown.

    Each cell is Yes or No. Any slopes that vary by the effect's levels follow in rows of their own.
    """
    names: dict[ColumnSet, Name] = {}
    for model in models:
        for effect in model.effects:
            names.setdefault(_column_set(effect.variables), effect_name(effect))

    for model in models:
        for effect in _hidden_dummies(model, shown_terms):
            names.setdefault(_column_set(effect.variables), effect_name(effect))

    rows: list[Row] = []
    for columns, name in names.items():
        cells = [_yes_or_no(_has_effect(model, columns)) for model in models]
        rows.append([Phrase.of(name, " fixed effects"), *cells])

        slopes_by_model = [_slopes_within(model, columns) for model in models]
        for slope in dict.fromkeys(chain.from_iterable(slopes_by_model)):
            cells = [_yes_or_no(slope in slopes) for slopes in slopes_by_model]
            rows.append([Phrase.of("Slopes on ", Name(slope), " by ", name), *cells])
    return rows


def _yes_or_no(is_in_model: bool) -> str:
    return "Yes" if is_in_model else Absent("No")


def _slopes_within(model: FittedModel, columns: ColumnSet) -> list[str]:
    """The variables on which the model absorbs a slope for each level of these columns."""
    return [
        slope.label
        for effect in model.effects
        if _column_set(effect.variables) == columns
        for slope in effect.slopes
    ]


def _has_effect(model: FittedModel, columns: ColumnSet) -> bool:
    if any(_column_set(effect.variables) == columns for effect in model.effects):
        return True

    return any(
        _column_set(_variables_of(model, term)) == columns and _is_effect(model, term)
        for term in model.design_info.terms.terms
    )


def _hidden_dummies(model: FittedModel, shown_terms: Collection[str]) -> list[Effect]:
    """The terms of factors that are effects, and none of whose coefficients is shown.

    Of ``a * b``, the interaction stands for all three.
    """
    design_info = model.design_info
    shown_names = {model.canonical_name(term) for term in shown_terms}

    hidden_terms = dict(enumerate(design_info.terms.terms))
    products = zip(design_info.product_terms(), design_info.product_columns(), strict=True)
    for term_position, columns in products:
        if any(design_info.names[j] in shown_names for j in columns):
            hidden_terms.pop(term_position, None)

    with_levels = design_info.levels.keys() | design_info.indicators.keys()
    effects = [
        term
        for term in hidden_terms.values()
        if any(position in with_levels for position in term) and _is_effect(model, term)
    ]
    widest = [term for term in effects if not any(set(term) < set(other) for other in effects)]
    return [_as_effect(_variables_of(model, term)) for term in widest]


def _is_effect(model: FittedModel, term: Term) -> bool:
    """Whether a term, with those below it, gives each cell of its columns a mean."""
    for position in term:
        if position in model.design_info.levels:
            is_dummies = _has_level_for_each_value(model, position)
        elif position in model.design_info.indicators:
            is_dummies = len(term) == 1 and _is_dummy_for_each_value(model, position)
        else:
            is_dummies = _is_own_dummy(model, position, term)
        if not is_dummies:
            return False
    return True


def _is_own_dummy(model: FittedModel, position: int, term: Term) -> bool:
    """Whether a number in a term has two values, such as 0 and 1, and acts as a factor would.

    Unlike a factor, it needs the rest of the term to be in the model too: ``g * post`` is an
    effect, and ``g:post`` is not.
    """
    terms = model.design_info.terms
    variable = terms.variables[position]
    if not (variable.is_bare and _reads_two_values(model, variable)):
        return False

    rest = tuple(other for other in term if other != position)
    if not rest:
        return model.has_constant
    return any(set(rest) == set(lower) for lower in terms.terms) and _is_effect(model, rest)


def _is_dummy_for_each_value(model: FittedModel, position: int) -> bool:
    """It is so for ``i(year)``, but not for ``i(year, treated)`` or with several references."""
    coding = model.design_info.indicators[position]
    n_references = len(coding.levels) - len(coding.dummy_codes)
    if coding.multiplier_name is not None or n_references > int(model.has_constant):
        return False
    return _column_set(_variables_of(model, (position,))) == {coding.factor_name}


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
    if len(_column_set([variable])) > 1:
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
        codes = _as_effect([variable]).codes(rows)
    return int(codes.max()) + 1


def _reads_two_values(model: FittedModel, variable: Variable) -> bool:
    """Whether it reads one column of the table, which has two values."""
    first, *others = variable.inputs.values()
    return not others and type(first) is Input and model.has_two_values(first.name)


def _as_effect(variables: Sequence[Variable]) -> Effect:
    """The effect of the columns that the variables read, named as it is written after the bar."""
    sources = {source.name: source for variable in variables for source in variable.inputs.values()}
    columns = tuple(Variable.bare(name, "effect", source) for name, source in sources.items())
    return Effect("^".join(sources), columns)


def _variables_of(model: FittedModel, term: Term) -> list[Variable]:
    return [model.design_info.terms.variables[position] for position in term]


def _column_set(variables: Iterable[Variable]) -> ColumnSet:
    return frozenset(source.name for variable in variables for source in variable.inputs.values())
