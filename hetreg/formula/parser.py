"""Split a formula into its sides: ``response ~ terms | effects``.

An *atom* is a variable as the formula writes it, before any name in it is looked up. It is what
the formula's operators join: ``x``, ``log(x)`` and ``{x + 1}`` are each one atom.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.formula.roles import MatrixRole
from hetreg.formula.tokens import Token, spell, syntax_error, tokenize

# Loops and bootstraps read the same few formulas again and again. This bounds each cache of them.
CACHED_FORMULAS = 256


@dataclass(frozen=True)
class Atom:
    """A variable of the formula: one name, or else the text of an expression."""

    text: str
    is_name: bool = False
    """Whether `text` is one name, with any backticks taken off. It may then hold any symbols."""

    @property
    def is_offset(self) -> bool:
        return not self.is_name and self.text.startswith("offset(")


class Sides(NamedTuple):
    """The three parts of a formula."""

    response: Atom | None
    """None for a one-sided formula, such as ``~ z``."""
    terms: tuple[Token, ...]
    """What follows the ``~``, up to any ``|``."""
    effects: tuple[Token, ...] | None
    """What follows the ``|``, or None if there is none."""


class Partition(NamedTuple):
    """Tokens on either side of a symbol."""

    before: tuple[Token, ...]
    after: tuple[Token, ...] | None
    """None if the symbol does not occur."""


def split_formula(formula: object, role: MatrixRole = MatrixRole.REGRESSORS) -> Sides:
    """The sides of a formula. Only the model's own formula can have effects."""
    if not isinstance(formula, str):
        raise HetregError(
            f"The {role} must be a string with a '~' in it; got {short_repr(formula)}."
        )
    return _sides_of(formula, role)


@lru_cache(maxsize=CACHED_FORMULAS)
def _sides_of(formula: str, role: MatrixRole) -> Sides:
    left_side, right_side = partition(tokenize(formula, role), "~")
    if right_side is None:
        raise syntax_error(role, formula, "it has no '~', as in 'y ~ x' or, for a variance, '~ z'")

    response = atom_of(left_side) if left_side else None
    if role is not MatrixRole.REGRESSORS:
        return Sides(response, right_side, effects=None)

    terms, effects = partition(right_side, "|")
    return Sides(response, terms, effects)


def partition(tokens: tuple[Token, ...], symbol: str) -> Partition:
    """What is before and after the first such symbol outside brackets."""
    depth = 0
    for position, token in enumerate(tokens):
        depth += token.depth_change
        if token.text == symbol and depth == 0:
            return Partition(tokens[:position], tokens[position + 1 :])
    return Partition(tokens, None)


def atom_of(tokens: Sequence[Token]) -> Atom:
    """The tokens of one variable as an atom. Any braces around them are dropped."""
    if len(tokens) == 1 and tokens[0].is_name:
        return Atom(tokens[0].name, is_name=True)
    if tokens[0].text == "{" and tokens[-1].text == "}":
        return Atom(spell(tokens[1:-1]))
    return Atom(spell(tokens))
