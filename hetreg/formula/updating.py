"""A formula in which ``.`` stands for the same side of an earlier one."""

from __future__ import annotations

import keyword
from collections.abc import Sequence

from hetreg.errors import HetregError
from hetreg.formula.parser import Atom, cut, right_side, split_formula
from hetreg.formula.terms import Terms, warn_of_idle
from hetreg.formula.tokens import Token, spell, tokenize
from hetreg.formula.variable import Input, Variable

_DOT = Token("name", ".")


def updated_formula(old: str, terms: Terms, change: str) -> str:
    """The formula in full. `terms` is the right side of `old`, with any dot of its own expanded."""
    before, after = split_formula(old), split_formula(change)
    left, response = _left(change), _left(old)
    if left and left != (_DOT,):
        alone = (
            len(response) == 1 or _is_call(response) or spell(left).count("(.)") == left.count(_DOT)
        )
        inner = spell(response) if alone else f"({spell(response)})"
        response = tokenize(_substituted(left, inner), "formula")
    right = _right(terms, after.terms) if _DOT in after.terms else spell(after.terms)
    effects = _effects(before.effects or (), (_DOT,) if after.effects is None else after.effects)
    return f"{spell(response)} ~ {right}" + f" | {effects}" * bool(effects)


def _left(formula: str) -> tuple[Token, ...]:
    return cut(tokenize(formula, "formula"), "~")[0]


def _is_call(tokens: Sequence[Token]) -> bool:
    """Whether they are one variable of a formula as they stand."""
    try:
        side = right_side(f"~ {spell(tokens)}", "formula", ())
    except HetregError:
        return False
    return [atom.text for atom in side.atoms] == [spell(tokens)]


def _substituted(tokens: Sequence[Token], text: str) -> str:
    return spell([Token("name", text) if token == _DOT else token for token in tokens])


def _right(terms: Terms, change: Sequence[Token]) -> str:
    """Expanded, as R's is, so that a term that was taken out leaves no trace."""
    old = [":".join(_spelt(_atom(terms.variables[at])) for at in term) for term in terms.terms]
    # In front, where they take no part in any product with the dot.
    front = ["0"] * (not terms.has_constant) + [offset.label for offset in terms.offsets]
    dot = " + ".join(old) or str(int(terms.has_constant))
    side = right_side("~ " + " + ".join([*front, _substituted(change, f"({dot})")]), "formula", ())
    warn_of_idle(side, "update")
    new = [":".join(_spelt(side.atoms[at]) for at in term) for term in side.terms]
    return " + ".join(["0"] * (not side.intercept) + new) or "1"


def _atom(variable: Variable) -> Atom:
    bare = variable.text is None and variable.inputs[""].name == variable.label
    return Atom(variable.label, bare and type(variable.inputs[""]) is Input)


def _spelt(atom: Atom) -> str:
    if atom.is_name:
        dotted = all(part.isidentifier() for part in atom.text.split("."))
        return atom.text if dotted and not keyword.iskeyword(atom.text) else f"`{atom.text}`"
    return atom.text if _is_call(tokenize(atom.text, "formula")) else f"{{{atom.text}}}"


def _effects(old: Sequence[Token], change: Sequence[Token]) -> str:
    """``| . + year - firm`` changes them, and ``| 0`` removes them."""
    found: dict[str, None] = {}
    for sign, name in _signed(change):
        names = [name for _, name in _signed(old)] if name == "." else [name] * (name != "0")
        if sign == "+":
            found |= dict.fromkeys(names)
        elif not set(names) <= set(found):
            raise HetregError(f"The fit does not absorb {name}, so the update cannot remove it.")
        else:
            found = {effect: None for effect in found if effect not in names}
    return " + ".join(found)


def _signed(tokens: Sequence[Token]) -> list[tuple[str, str]]:
    parts = [["+"]] if tokens else []
    for token in tokens:
        if token.text in ("+", "-"):
            parts.append([token.text])
        else:
            parts[-1].append(token.text)
    return [(sign, "".join(name)) for sign, *name in parts]
