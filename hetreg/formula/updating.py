"""Write out the formula of `Fit.update`, in which ``.`` stands for the same part of the old one.

As in R, ``log(.) ~ . - z + w`` takes ``y ~ x + z`` to ``log(y) ~ x + w``. The response, the terms
and the effects after the ``|`` are each updated on their own. An *atom* is one variable as a
formula writes it: a name, or a call such as ``log(x)``.
"""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from typing import NamedTuple

from hetreg.errors import HetregError
from hetreg.formula.lags import LaggedInput
from hetreg.formula.parser import Atom, partition, split_formula
from hetreg.formula.right_side import RightSide, right_side
from hetreg.formula.roles import MatrixRole
from hetreg.formula.term_algebra import Term
from hetreg.formula.terms import Terms, warn_of_idle_operators
from hetreg.formula.tokens import Token, is_dotted_name, spell, tokenize
from hetreg.formula.variable import Variable

_DOT = Token("name", ".")


def updated_formula(old: str, terms: Terms, change: str) -> str:
    """The new formula in full, with no dot.

    `terms` is the bound right side of `old`, so any dot of its own has been expanded.
    """
    old_sides = split_formula(old)
    changed_sides = split_formula(change)

    response = _updated_response(_left_side(old), _left_side(change))
    new_terms = _updated_terms(terms, changed_sides.terms)
    effects = _updated_effects(old_sides.effects, changed_sides.effects)

    if not effects:
        return f"{response} ~ {new_terms}"
    return f"{response} ~ {new_terms} | {effects}"


# The response


def _left_side(formula: str) -> tuple[Token, ...]:
    return partition(tokenize(formula, "formula"), "~").before


def _updated_response(old: tuple[Token, ...], change: tuple[Token, ...]) -> str:
    if not change or change == (_DOT,):
        return spell(old)

    # The old response goes in brackets unless it is safe without: ``. * 2`` of ``y - z``.
    each_dot_has_brackets = spell(change).count("(.)") == change.count(_DOT)
    if len(old) == 1 or _is_one_atom(old) or each_dot_has_brackets:
        replacement = spell(old)
    else:
        replacement = f"({spell(old)})"
    return spell(tokenize(_replace_dots(change, replacement), "formula"))


# The terms


def _updated_terms(old: Terms, change: Sequence[Token]) -> str:
    """The new terms. They are expanded, as R's are, so a term that is taken out leaves no trace."""
    if _DOT not in change:
        return spell(change)

    old_atoms = [_atom_of(variable) for variable in old.variables]
    if old.terms:
        dot = " + ".join(_spell_term(term, old_atoms) for term in old.terms)
    else:
        dot = "1" if old.has_constant else "0"

    # These go in front, where they take no part in any product with the dot.
    summands = [] if old.has_constant else ["0"]
    summands += [offset.label for offset in old.offsets]
    summands.append(_replace_dots(change, f"({dot})"))

    new = right_side("~ " + " + ".join(summands), MatrixRole.REGRESSORS)
    warn_of_idle_operators(new, "update")
    return _spell_right_side(new)


def _atom_of(variable: Variable) -> Atom:
    """The atom that a variable was bound from."""
    if not variable.is_bare:
        return Atom(variable.label)

    source = variable.bare_input
    # A lag on its own is bare too, but its label is a call.
    is_name = source.name == variable.label and not isinstance(source, LaggedInput)
    return Atom(variable.label, is_name)


def _spell_right_side(side: RightSide) -> str:
    summands = [] if side.intercept else ["0"]
    summands += [_spell_term(term, side.atoms) for term in side.terms]
    return " + ".join(summands) if summands else "1"


def _spell_term(term: Term, atoms: Sequence[Atom]) -> str:
    return ":".join(_spell_atom(atoms[position]) for position in term)


def _spell_atom(atom: Atom) -> str:
    """Its text, in backticks or braces if it would not be read as one variable without them."""
    if atom.is_name:
        is_plain = is_dotted_name(atom.text) and not keyword.iskeyword(atom.text)
        return atom.text if is_plain else f"`{atom.text}`"
    if _is_one_atom(tokenize(atom.text, "formula")):
        return atom.text
    return "{" + atom.text + "}"


def _is_one_atom(tokens: Sequence[Token]) -> bool:
    """Whether a formula would read these tokens as one variable: ``log(x)``, but not ``x + 1``."""
    text = spell(tokens)
    try:
        side = right_side(f"~ {text}", MatrixRole.REGRESSORS)
    except HetregError:
        return False
    return [atom.text for atom in side.atoms] == [text]


def _replace_dots(tokens: Sequence[Token], replacement: str) -> str:
    return spell([Token("name", replacement) if token == _DOT else token for token in tokens])


# The effects


class _Summand(NamedTuple):
    is_added: bool
    text: str


def _updated_effects(old: Sequence[Token] | None, change: Sequence[Token] | None) -> str:
    """``| . + year - firm`` changes the effects, ``| 0`` removes them, and no bar keeps them."""
    old_effects = [] if old is None else [summand.text for summand in _summands(old)]
    if change is None:
        change = [_DOT]

    effects: list[str] = []
    for summand in _summands(change):
        if summand.text == ".":
            names = old_effects
        elif summand.text == "0":
            names = []
        else:
            names = [summand.text]

        if summand.is_added:
            effects = list(dict.fromkeys(effects + names))
        elif set(names) <= set(effects):
            effects = [effect for effect in effects if effect not in names]
        else:
            raise HetregError(
                f"The fit does not absorb {summand.text}, so the update cannot remove it."
            )
    return " + ".join(effects)


def _summands(tokens: Sequence[Token]) -> list[_Summand]:
    """Split tokens at each + and -."""
    if not tokens:
        return []

    summands = [_Summand(is_added=True, text="")]
    for token in tokens:
        if token.text in ("+", "-"):
            summands.append(_Summand(is_added=token.text == "+", text=""))
        else:
            last = summands[-1]
            summands[-1] = _Summand(last.is_added, last.text + token.text)
    return summands
