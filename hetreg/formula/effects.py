"""The effects after the ``|`` of a formula."""

from __future__ import annotations

from dataclasses import dataclass

from hetreg.arrays import Ints
from hetreg.data.rows import Rows
from hetreg.formula import evaluation
from hetreg.formula.arguments import FACTOR_CALLS, bind_atom
from hetreg.formula.parser import Atom, split_formula
from hetreg.formula.scope import Scope
from hetreg.formula.tokens import Token, syntax_error
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import interaction_codes

_MISPLACED = {
    "|": "it has a second '|'. Join effects with '+'; instruments are not supported",
    "~": "it has a second '~', and instruments are not supported",
    "[": "varying slopes are not absorbed. Put x:factor(firm) before the '|'",
}
_GRAMMAR = (
    "after '|' come names of columns, joined by '+', or by '^' for each combination. Make anything "
    "else a column first"
)


@dataclass(frozen=True, eq=False)
class Effect:
    """One dummy for each label of a column, or for each combination of several."""

    name: str
    variables: tuple[Variable, ...]

    def codes(self, rows: Rows) -> Ints:
        """In order of first appearance."""
        return interaction_codes(
            [evaluation.label_codes(variable, rows)[0] for variable in self.variables]
        )


def bind_effects(formula: str, scope: Scope) -> tuple[Effect, ...]:
    if (tokens := split_formula(formula).effects) is None:
        return ()
    found: dict[frozenset[str], Effect] = {}
    for name, columns in _read(formula, tokens):
        variables = (bind_atom(Atom(column, True), "effect", scope) for column in columns)
        found.setdefault(frozenset(columns), Effect(name, tuple(variables)))
    return tuple(found.values())


def _read(formula: str, tokens: tuple[Token, ...]) -> list[tuple[str, list[str]]]:
    """Each effect's name, and its columns."""
    for symbol, cause in _MISPLACED.items():
        if any(token.text == symbol for token in tokens):
            raise syntax_error("formula", formula, cause)
    bare = list(tokens)
    for at in range(len(bare) - 4, -1, -1):  # factor(firm) is firm
        if bare[at].text in FACTOR_CALLS and [t.text for t in bare[at + 1 : at + 4 : 2]] == [
            "(",
            ")",
        ]:
            bare[at : at + 4] = [bare[at + 2]]
    names, symbols = bare[::2], [token.text for token in bare[1::2]]
    named = len(bare) % 2 and all(token.is_name and token.text != "." for token in names)
    if not named or not set(symbols) <= {"+", "^", ":"}:
        raise syntax_error("formula", formula, _GRAMMAR)
    effects: list[tuple[str, list[str]]] = []
    for symbol, token in zip(["+", *symbols], names, strict=True):
        if symbol == "+":
            effects.append((token.name, [token.name]))
        else:
            name, columns = effects.pop()
            effects.append((name + symbol + token.name, [*columns, token.name]))
    return effects
