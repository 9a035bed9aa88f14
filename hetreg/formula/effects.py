"""The absorbed effects, which follow the ``|`` of a formula.

``y ~ x | firm + region^year`` has two effects. The first is a dummy for each firm, and the second a
dummy for each combination of region and year. ``:`` may be written for ``^``, and ``factor(firm)``
for ``firm``, which also says that its labels are meant as they are.

``firm[year]`` is an intercept and a slope on year for each firm, and ``firm[year, x]`` has two
slopes. The slopes of ``region^sector[year]`` are for each combination.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from hetreg.arrays import Array, Ints
from hetreg.data.rows import Rows
from hetreg.formula import evaluation
from hetreg.formula.binding import bind_variable
from hetreg.formula.mistaken_formulas import FACTOR_CALLS
from hetreg.formula.parser import Atom, partition, split_formula
from hetreg.formula.scope import Scope
from hetreg.formula.tokens import Token, syntax_error, text_at
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import interaction_codes

# fixest's syntax for what hetreg lacks, with what to say of each.
_UNSUPPORTED_SYMBOLS = {
    "|": "it has a second '|'. Join effects with '+'; instruments are not supported",
    "~": "it has a second '~', and instruments are not supported",
}
_GRAMMAR = (
    "after '|' come names of columns, joined by '+', or by '^' for each combination. For a slope "
    "in each level, write firm[year]. Make anything else a column first"
)
_SLOPES_ON_FACTOR = (
    "a slope needs numbers, and not a factor. For an effect of each level in each, write firm^year"
)
_SLOPES_ALONE = (
    "slopes without intercepts are not absorbed. Write firm[year] for both, or put "
    "year:factor(firm) before the '|'"
)


@dataclass(frozen=True, eq=False)
class Effect:
    """One dummy for each label of a column, or for each combination of several columns' labels."""

    name: str
    """As it was written, such as "region^year" or "firm[year]"."""
    variables: tuple[Variable, ...]
    """The columns whose labels make the levels."""
    slopes: tuple[Variable, ...] = ()
    """The columns of numbers on which each level has a slope."""

    @property
    def inputs(self) -> tuple[Variable, ...]:
        return self.variables + self.slopes

    @property
    def factor_name(self) -> str:
        """The name without any slopes."""
        return self.name.removesuffix(_in_brackets([slope.label for slope in self.slopes]))

    def codes(self, rows: Rows) -> Ints:
        """The level of each row, numbered from 0 in order of first appearance."""
        codes_by_variable = [
            evaluation.label_codes(variable, rows).codes for variable in self.variables
        ]
        return interaction_codes(codes_by_variable)

    def slope_values(self, rows: Rows) -> tuple[Array, ...]:
        return tuple(evaluation.numbers(slope, rows) for slope in self.slopes)


class _WrittenEffect(NamedTuple):
    factor_name: str
    columns: list[str]
    slopes: list[str]


def bind_effects(formula: str, scope: Scope) -> tuple[Effect, ...]:
    """The effects of a formula, each once.

    ``a^b`` and ``b^a`` are the same, and ``a + a[x] + a[z]`` is ``a[x, z]``.
    """
    tokens = split_formula(formula).effects
    if tokens is None:
        return ()

    declared_factors = {
        token.name
        for position, token in enumerate(tokens)
        if text_at(tokens, position - 2) in FACTOR_CALLS and text_at(tokens, position - 1) == "("
    }

    distinct: dict[frozenset[str], _WrittenEffect] = {}
    for written in _read_effects(formula, tokens):
        first = distinct.setdefault(frozenset(written.columns), written)
        first.slopes[:] = dict.fromkeys(first.slopes + written.slopes)

    effects = []
    for factor_name, columns, slope_columns in distinct.values():
        variables = tuple(
            replace(_bind(column, "effect", scope), is_declared_factor=column in declared_factors)
            for column in columns
        )
        slopes = tuple(
            _bind(column, "variable of a varying slope", scope) for column in slope_columns
        )
        name = factor_name + _in_brackets([slope.label for slope in slopes])
        effects.append(Effect(name, variables, slopes))
    return tuple(effects)


def _bind(column: str, role: str, scope: Scope) -> Variable:
    return bind_variable(Atom(column, is_name=True), role, scope)


def _in_brackets(slopes: Sequence[str]) -> str:
    return f"[{', '.join(slopes)}]" if slopes else ""


def _read_effects(formula: str, tokens: Sequence[Token]) -> list[_WrittenEffect]:
    for symbol, cause in _UNSUPPORTED_SYMBOLS.items():
        if any(token.text == symbol for token in tokens):
            raise syntax_error("formula", formula, cause)

    effects = []
    rest: tuple[Token, ...] | None = tuple(tokens)
    while rest is not None:
        one_effect, rest = partition(rest, "+")
        effects.append(_read_effect(formula, one_effect))
    return effects


def _read_effect(formula: str, tokens: Sequence[Token]) -> _WrittenEffect:
    """Names joined by ``^``, and then perhaps names in square brackets."""
    texts = [token.text for token in tokens]
    slopes = []
    if "[" in texts and texts[-1] == "]":
        opening = texts.index("[")
        if texts[opening + 1] == "[":
            raise syntax_error("formula", formula, _SLOPES_ALONE)
        if not set(FACTOR_CALLS).isdisjoint(texts[opening:]) and "(" in texts[opening:]:
            raise syntax_error("formula", formula, _SLOPES_ON_FACTOR)
        slopes = _joined_names(formula, tokens[opening + 1 : -1], {","})
        tokens = tokens[:opening]

    tokens = _without_factor_calls(tokens)
    columns = _joined_names(formula, tokens, {"^", ":"})
    factor_name = "".join(token.name if token.is_name else token.text for token in tokens)
    return _WrittenEffect(factor_name, columns, slopes)


def _joined_names(formula: str, tokens: Sequence[Token], operators: set[str]) -> list[str]:
    """The tokens must be names, with one of these operators between each two."""
    names, between = tokens[::2], tokens[1::2]
    is_well_formed = (
        len(names) == len(between) + 1
        and all(token.is_name and token.text != "." for token in names)
        and all(token.text in operators for token in between)
    )
    if not is_well_formed:
        raise syntax_error("formula", formula, _GRAMMAR)
    return [token.name for token in names]


def _without_factor_calls(tokens: Sequence[Token]) -> list[Token]:
    """Replace each ``factor(firm)`` by ``firm``. Going backwards unwraps inner calls first."""
    unwrapped = list(tokens)
    for start in reversed(range(len(unwrapped))):
        is_factor_of_one_token = (
            unwrapped[start].text in FACTOR_CALLS
            and text_at(unwrapped, start + 1) == "("
            and text_at(unwrapped, start + 3) == ")"
        )
        if is_factor_of_one_token:
            unwrapped[start : start + 4] = [unwrapped[start + 2]]
    return unwrapped
