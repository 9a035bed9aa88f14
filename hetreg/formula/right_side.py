"""Read the right side of a formula into its variables, its terms and its intercept.

An *atom* is one variable as it is written: a name, or a call such as ``log(x)``. Atoms are
numbered as they appear, and a *term* is the numbers of those that interact in it. This file checks
the grammar and finds the atoms; `term_algebra` then expands the operators between them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from hetreg.errors import HetregError
from hetreg.formula.parser import CACHED_FORMULAS, Atom, atom_of, split_formula
from hetreg.formula.roles import MatrixRole
from hetreg.formula.term_algebra import (
    PRECEDENCE,
    Exponent,
    Item,
    Operand,
    Term,
    TooManyTerms,
    expand,
)
from hetreg.formula.tokens import Token, syntax_error, text_at
from hetreg.limits import MAX_TERMS

# Far beyond any useful power, and short enough that int() never meets its own limit on digits.
_MAX_EXPONENT_DIGITS = 9


@dataclass(frozen=True)
class RightSide:
    """The expanded right side of a formula. No name in it has been looked up yet."""

    atoms: tuple[Atom, ...]
    """Every variable that is written, even one that is only subtracted."""
    terms: tuple[Term, ...]
    """Positions in `atoms`. Main effects come first, then interactions of two, and so on."""
    intercept: bool
    idle_operators: tuple[str, ...] = ()
    """Those that changed nothing, and so were probably meant as arithmetic."""


@lru_cache(maxsize=CACHED_FORMULAS)
def right_side(formula: str, role: MatrixRole, dot_columns: tuple[str, ...] = ()) -> RightSide:
    """Expand the right side of a formula. A ``.`` in it stands for the sum of `dot_columns`."""
    reader = _Reader(formula, role)
    reader.read()

    dot = Operand([(reader.number_of(Atom(name, is_name=True)),) for name in dot_columns])
    items = [dot if item == "." else item for item in reader.items]
    try:
        expansion = expand(items)
    except TooManyTerms:
        raise syntax_error(
            role, formula, f"it expands to more than {MAX_TERMS:,} terms; use fewer interactions"
        ) from None

    idle_operators = expansion.idle_operators
    if dot_columns:
        # After a dot, users take out columns without knowing whether it has them.
        idle_operators = [operator for operator in idle_operators if operator != "-"]

    terms = [term for term in expansion.terms if term != ()]  # the intercept is held apart
    return RightSide(
        atoms=tuple(reader.atom_numbers),
        terms=tuple(sorted(terms, key=len)),
        intercept=reader.intercept,
        idle_operators=tuple(idle_operators),
    )


class _Reader:
    """Turns the tokens of a right side into operands with one operator between each two.

    It also settles the intercept. The last 0 or 1 decides: adding 1 or subtracting 0 puts the
    intercept in, and adding 0 or subtracting 1 takes it out. Signs multiply through brackets, so
    ``x - (z - 1)`` adds 1.
    """

    def __init__(self, formula: str, role: MatrixRole) -> None:
        self._formula = formula
        self._role = role
        self._sides = split_formula(formula, role)
        self._tokens = self._sides.terms
        self._position = 0
        self._sign = 1
        """1 if the operand being read is added to the formula, and −1 if it is subtracted."""
        self._bracket_signs = [1]
        """The same for the whole right side, and then for each bracket that is open."""

        self.items: list[Item] = []
        self.atom_numbers: dict[Atom, int] = {}
        self.intercept = True

    def read(self) -> None:
        self._read_operand()
        while self._position < len(self._tokens):
            token = self._take_token()
            symbol = "^" if token.text == "**" else token.text
            if symbol != ")" and symbol not in PRECEDENCE:
                raise self._error(_why_misplaced(token))
            self.items.append(symbol)

            if symbol == ")":
                self._sign = self._bracket_signs.pop()
            elif symbol == "^":
                self._read_exponent()
            else:
                if symbol == "+":
                    self._sign = self._bracket_signs[-1]
                elif symbol == "-":
                    self._sign = -self._bracket_signs[-1]
                self._read_operand()

    def number_of(self, atom: Atom) -> int:
        """The number of an atom. One that is new gets the next."""
        return self.atom_numbers.setdefault(atom, len(self.atom_numbers))

    def _read_operand(self) -> None:
        """Read any signs and opening brackets, and then a 0, a 1, a dot or an atom."""
        token = self._take_token()
        while token.text == "(" or (token.text in ("+", "-") and self._starts_summand):
            if token.text == "(":
                self._bracket_signs.append(self._sign)
                self.items.append("(")
            else:
                self._fold_in_sign(token.text)
            token = self._take_token()

        next_text = text_at(self._tokens, self._position)
        is_whole_summand = self._starts_summand and next_text in ("+", "-", ")", None)
        if token.text == "1" and is_whole_summand:
            self.intercept = self._sign > 0
            self.items.append(Operand([()]))
        elif token.text == "0" and is_whole_summand:
            self.intercept = self._sign < 0
            self.items.append(Operand([]))
        elif token.text == ".":
            self.items.append(".")
        elif token.is_name or token.text == "{":
            self._read_atom(start=self._position - 1)
        elif next_text == "|":  # as in lme4's (1 | firm), where the bar is the real trouble
            raise self._error(_why_misplaced(self._tokens[self._position]))
        else:
            raise self._error(_why_misplaced(token))

    @property
    def _starts_summand(self) -> bool:
        """Whether what comes next is at the start of a sum, or just after its + or -."""
        return not self.items or self.items[-1] in ("(", "+", "-")

    def _fold_in_sign(self, sign: str) -> None:
        """Make a leading sign binary: ``-x`` is nothing less x, and ``x + -z`` is ``x - z``."""
        if not self.items or self.items[-1] == "(":
            self.items += [Operand([]), sign]
        elif sign == "-":
            self.items[-1] = "+" if self.items[-1] == "-" else "-"

        if sign == "-":
            self._sign = -self._sign

    def _read_atom(self, start: int) -> None:
        self._position = _end_of_atom(self._tokens, start)
        atom = atom_of(self._tokens[start : self._position])
        self.items.append(Operand([(self.number_of(atom),)]))

    def _read_exponent(self) -> None:
        digits = self._take_token().text
        is_whole = digits.isascii() and digits.isdigit() and len(digits) <= _MAX_EXPONENT_DIGITS
        if not is_whole or int(digits) == 0:
            raise self._error("'^' needs a whole number; for a power use I(x^p)")
        self.items.append(Exponent(int(digits)))

    def _take_token(self) -> Token:
        if self._position == len(self._tokens):
            where = "at its end" if self._sides.effects is None else "before the '|', such as 1"
            raise self._error(f"a term is missing {where}")
        self._position += 1
        return self._tokens[self._position - 1]

    def _error(self, cause: str) -> HetregError:
        return syntax_error(self._role, self._formula, cause)


def _end_of_atom(tokens: Sequence[Token], start: int) -> int:
    """The position after an atom, with any calls, subscripts, attributes and ``$name``."""
    depth = tokens[start].depth_change
    for position in range(start + 1, len(tokens)):
        token = tokens[position]
        continues_atom = (
            token.text in ("(", "[", "$")
            or token.kind == "attribute"
            or tokens[position - 1].text == "$"
        )
        if depth == 0 and not continues_atom:
            return position
        depth += token.depth_change
    return len(tokens)


def _why_misplaced(token: Token) -> str:
    if token.text in ("|", "||"):
        return (
            "one '|' outside brackets absorbs fixed effects in the model's own formula, as in "
            "'y ~ x | firm'. Elsewhere write factor(g), and for a random intercept use "
            "correlation=Exchangeable('g')"
        )
    return (
        f"{token.text!r} is out of place. Put arithmetic inside I(), and a name with spaces, "
        "symbols or a leading digit inside `backticks`"
    )
