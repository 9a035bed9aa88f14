"""The names of a fit's variables, terms and coefficients, with the parts that labels can rename.

Each equals the plain name that the fit reports. They are made from what the fit learned of its
terms, with no look at a row, and only for a table or a plot.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

from hetreg.covariance.covariance import Covariance
from hetreg.design.design_info import INTERCEPT, DesignInfo, is_formula
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.effects import Effect
from hetreg.formula.mistaken_formulas import FACTOR_CALLS
from hetreg.formula.products import CodedVariable
from hetreg.formula.tokens import Token, text_at, tokenize
from hetreg.formula.variable import Variable
from hetreg.inference import describe
from hetreg.inference.outcome import HypothesisTest
from hetreg.tables.names import (
    Dummy,
    Interaction,
    Name,
    Operand,
    Phrase,
    Vocabulary,
    level_name,
    verbatim,
)

# These keep a column's values as its levels, so that factor(year) is known by "year" too.
_LEVEL_KEEPING_CALLS = (*FACTOR_CALLS, "relevel", "i")

_SUPERSCRIPTS = {"2": "²", "3": "³"}


def coefficient_names(design_info: DesignInfo) -> dict[str, Name]:
    """By its plain name, each column of a matrix, in order."""
    if not is_formula(design_info.terms):
        return _names_of_argument(design_info)

    factors = {key: _coded_names(design_info, key) for key in design_info.coded_column_names}

    names = [Name(INTERCEPT)] if design_info.terms.intercept else []
    for product in design_info.products:
        # The first variable's columns vary fastest, and in itertools.product it is the last's.
        for chosen in itertools.product(*(factors[key] for key in reversed(product))):
            names.append(multiplied([part for parts in reversed(chosen) for part in parts]))
    return dict(zip(design_info.names, names, strict=True))


def named_terms(design_info: DesignInfo) -> list[Name]:
    """Each term of the formula, such as ``x:factor(g)``."""
    variables = [variable_name(variable) for variable in design_info.terms.variables]
    return [multiplied([variables[i] for i in term]) for term in design_info.terms.terms]


def response_name(model: FittedModel) -> Name:
    return variable_name(model.source.spec.response)


def variable_name(variable: Variable) -> Name:
    """A column, or an expression in which the columns can be renamed."""
    if variable.is_bare:
        return Name(variable.label)
    return expression_name(variable.label, variable.column_names)


def effect_name(effect: Effect) -> Name:
    """An effect without its slopes, such as ``region^year``."""
    columns = [Name(variable.label) for variable in effect.variables]
    if len(columns) == 1:
        return Name(effect.factor_name, columns[0].keys)
    return Interaction.of(columns, text=effect.factor_name)


def vocabulary(model: FittedModel) -> Vocabulary:
    """All that labels may name in a fit, shown or not, and the names of its data's columns."""
    names = [
        *coefficient_names(model.design_info).values(),
        *(variable_name(variable) for variable in model.source.spec.variables),
        *(
            level_name(level, factor=factor)
            for factor, levels in _levels_by_factor(model)
            for level in levels
        ),
        *named_terms(model.design_info),
        *(effect_name(effect) for effect in model.effects),
    ]
    return Vocabulary(names, data_columns(model))


def joint_vocabulary(models: Iterable[FittedModel]) -> Vocabulary:
    """All that labels may name in any of the fits."""
    vocabularies = [vocabulary(model) for model in models]
    return Vocabulary(
        [name for names, _ in vocabularies for name in names],
        frozenset(column for _, columns in vocabularies for column in columns),
    )


def with_names_of(test: HypothesisTest, *models: FittedModel) -> HypothesisTest:
    """The test, knowing what labels may name in the fits that it was run on."""
    return replace(test, _vocabulary=joint_vocabulary(models))


def has_levels(model: FittedModel, column: str) -> bool:
    """Whether a column that the fit reads is one of its factors, or has only two values."""
    is_factor = any(factor == column for factor, _ in _levels_by_factor(model))
    return is_factor or model.has_two_values(column)


def _levels_by_factor(model: FittedModel) -> Iterator[tuple[str, Sequence[Hashable]]]:
    """Each factor of the formula or of the error model by its plainest name, with its levels."""
    for design_info in model.source.design_infos.values():
        variables = design_info.terms.variables
        for position, levels in design_info.levels.items():
            yield variable_name(variables[position]).keys[-1], levels

        for position, coding in design_info.indicators.items():
            factor = expression_name(coding.factor_name, variables[position].column_names)
            yield factor.keys[-1], coding.levels


def data_columns(model: FittedModel) -> frozenset[str]:
    """The names of the data's columns. A saved fit knows only those that it read."""
    return frozenset(model.source.table.column_positions)


# The lines of a table that name variables


def covariance_phrase(covariance: Covariance) -> Phrase:
    """The covariance's label, as in "CR1, 20 clusters of firm"."""
    ways = [variable_name(way) for way in covariance.dependence.clusters if way.is_named]
    return Phrase.ending_in(covariance.label, ways)


def covariance_line(covariance: Covariance) -> Phrase:
    return Phrase.of("Covariance: ", covariance_phrase(covariance))


def effects_notes(model: FittedModel) -> list[str]:
    """`describe.effects`, in which the effects can be renamed."""
    names = [effect_name(effect) for effect in model.effects]
    return [Phrase.ending_in(note, names) for note in describe.effects(model)]


# The parts of names


def multiplied(parts: Sequence[Name]) -> Name:
    return parts[0] if len(parts) == 1 else Interaction.of(parts)


def _names_of_argument(design_info: DesignInfo) -> dict[str, Name]:
    """The columns of one per-row argument, such as the groups of a variance model."""
    variable = design_info.terms.variables[0]
    if not design_info.levels:
        return {variable.label: variable_name(variable)}

    levels = zip(design_info.names, design_info.levels[0], strict=True)
    return {text: level_name(level, text, variable.label) for text, level in levels}


def _coded_names(design_info: DesignInfo, key: CodedVariable) -> list[tuple[Name, ...]]:
    """For each column of a coded variable, the names of what is multiplied in it."""
    variable = design_info.terms.variables[key.position]
    texts = design_info.coded_column_names[key]
    name = variable_name(variable)

    if key.position in design_info.indicators:
        return _indicator_names(design_info, key.position)
    if texts == [variable.label]:  # a number, or a truth value that is named as one
        return [(name,)]

    coding = design_info.codings.get(key)
    if not isinstance(coding, list):  # the columns of a basis or of contrasts mark no one level
        return [(Phrase.of(name, verbatim(text.removeprefix(variable.label))),) for text in texts]

    if variable.indicator_call is not None:
        name = expression_name(variable.indicator_call.factor_name, variable.column_names)
    return [(dummy,) for dummy in _dummies(texts, name, design_info.levels[key.position], coding)]


def _indicator_names(design_info: DesignInfo, position: int) -> list[tuple[Name, ...]]:
    """The columns of an ``i()`` with x or ref."""
    coding = design_info.indicators[position]
    columns = design_info.terms.variables[position].column_names

    texts = [parts[0] for parts in coding.name_parts]
    factor = expression_name(coding.factor_name, columns)
    dummies = _dummies(texts, factor, coding.levels, coding.dummy_codes)
    if coding.multiplier_name is None:
        return [(dummy,) for dummy in dummies]

    multiplier = expression_name(coding.multiplier_name, columns)
    return [(dummy, multiplier) for dummy in dummies]


def _dummies(
    texts: Iterable[str], factor: Name, levels: Sequence[Hashable], codes: Sequence[int]
) -> list[Name]:
    """`codes` has, for each text, the position among all the `levels` of the one that it marks."""
    unmarked = sorted(set(range(len(levels))) - set(codes))
    references = tuple(level_name(levels[code], factor=factor.keys[-1]) for code in unmarked)
    return [
        Dummy.of(text, factor, level_name(levels[code]), references)
        for text, code in zip(texts, codes, strict=True)
    ]


def expression_name(text: str, columns: Collection[str]) -> Name:
    """The name of an expression that reads these columns of the table."""
    if text in columns:
        return Name(text)
    try:
        tokens = tokenize(text, "name")
    except HetregError:  # it is no expression, but the name of something outside the table
        return Name(text)

    if column := _column_with_same_levels(tokens, columns):
        return Name(text, [column])

    match [token.name for token in tokens]:
        case ["I", "(", base, "^" | "**", power, ")"] if base in columns and power in _SUPERSCRIPTS:
            operand = Operand.of(Name(base), is_in_expression=True)
            return Phrase.of(operand, _SUPERSCRIPTS[power], text=text)
    return _with_columns_named(text, tokens, columns)


def _column_with_same_levels(tokens: Sequence[Token], columns: Collection[str]) -> str | None:
    """g, if the tokens are such as ``factor(g)`` or ``C(relevel(g, 'b'), contr.sum)``."""
    position = 0
    while (
        text_at(tokens, position) in _LEVEL_KEEPING_CALLS and text_at(tokens, position + 1) == "("
    ):
        position += 2

    depths = itertools.accumulate(token.depth_change for token in tokens[1:-1])
    is_one_call = position > 0 and all(depth > 0 for depth in depths)
    if is_one_call and text_at(tokens, position + 1) in (",", ")"):
        argument = tokens[position]
        is_multiplied = tokens[0].text == "i" and len(set(columns)) > 1
        if argument.is_name and argument.name in columns and not is_multiplied:
            return argument.name
    return None


def _with_columns_named(text: str, tokens: Sequence[Token], columns: Collection[str]) -> Name:
    parts: list[str] = []
    end_of_name = end_of_token = 0
    for position, token in enumerate(tokens):
        start = text.index(token.text, end_of_token)
        end_of_token = start + len(token.text)

        # A function or a keyword may be spelt as a column is.
        is_value = text_at(tokens, position + 1) not in ("(", "=")
        if token.is_name and token.name in columns and is_value:
            name = Name(token.text, [token.name])
            if not _is_whole_argument(tokens, position):
                name = Operand.of(name, is_in_expression=True)
            parts += [verbatim(text[end_of_name:start]), name]
            end_of_name = end_of_token
    return Phrase.of(*parts, verbatim(text[end_of_name:]))


def _is_whole_argument(tokens: Sequence[Token], position: int) -> bool:
    """It is so for the x of ``log(x)``, but not for that of ``log(x + 1)``."""
    before = text_at(tokens, position - 1) if position > 0 else "("
    after = text_at(tokens, position + 1) if position + 1 < len(tokens) else ")"
    return before in ("(", ",") and after in (")", ",")
