"""Parse a formula into its terms.

Each variable (a name or a call) is set aside under a number. formulaic parses the operators
that remain, and the tree is expanded here, by R's rules and within the limit on terms.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import ASTNode, Operator

from hetreg.checks import short_repr
from hetreg.errors import HetregError
from hetreg.formula.tokens import CLOSER, Token, spell, syntax_error, tokenize
from hetreg.limits import MAX_TERMS

Term = tuple[int, ...]
_TermSet = dict[frozenset[int], Term]

_PRECEDENCE = {"+": 100, "-": 100, "*": 200, "/": 200, "in": 250, ":": 300, "^": 500}
_MAX_PRODUCTS = 100 * MAX_TERMS


@dataclass(frozen=True)
class Atom:
    """A variable of the formula: a column's exact name, or else the text of an expression."""

    text: str
    is_name: bool = False

    @property
    def is_offset(self) -> bool:
        return not self.is_name and self.text.startswith("offset(")


@dataclass(frozen=True)
class RightSide:
    atoms: tuple[Atom, ...]
    terms: tuple[Term, ...]
    """Positions in `atoms`, main effects first."""
    intercept: bool
    idle: tuple[str, ...] = ()
    """Operators that changed nothing, and so were probably meant as arithmetic."""


class _Operators(DefaultOperatorResolver):  # type: ignore[misc]
    @property
    def operators(self) -> list[Operator]:
        return [
            Operator(symbol, arity=2, precedence=precedence, associativity="left")
            for symbol, precedence in _PRECEDENCE.items()
        ]


class Sides(NamedTuple):
    response: Atom | None
    terms: tuple[Token, ...]
    effects: tuple[Token, ...] | None
    """After the ``|``, if there is one."""


def split_formula(formula: object, role: str = "formula") -> Sides:
    if not isinstance(formula, str):
        raise HetregError(
            f"The {role} must be a string with a '~' in it; got {short_repr(formula)}."
        )
    return _split(formula, role)


@lru_cache(maxsize=256)
def _split(formula: str, role: str) -> Sides:
    left, right = cut(tokenize(formula, role), "~")
    if right is None:
        raise syntax_error(role, formula, "it has no '~', as in 'y ~ x' or, for a variance, '~ z'")
    right, effects = cut(right, "|") if role == "formula" else (right, None)
    return Sides(_atom(left) if left else None, right, effects)


def cut(
    tokens: tuple[Token, ...], symbol: str
) -> tuple[tuple[Token, ...], tuple[Token, ...] | None]:
    """What is before and after the first such symbol outside brackets."""
    depth = 0
    for at, token in enumerate(tokens):
        depth += (token.text in CLOSER) - (token.text in CLOSER.values())
        if token.text == symbol and depth == 0:
            return tokens[:at], tokens[at + 1 :]
    return tokens, None


def _atom(tokens: Sequence[Token]) -> Atom:
    if len(tokens) == 1 and tokens[0].is_name:
        return Atom(tokens[0].name, is_name=True)
    if tokens[0].text == "{" and tokens[-1].text == "}":
        return Atom(spell(tokens[1:-1]))
    return Atom(spell(tokens))


@lru_cache(maxsize=256)
def right_side(formula: str, role: str, dot: tuple[str, ...]) -> RightSide:
    """Expand the right side. `dot` holds the columns that a ``.`` stands for."""
    skeleton, atoms, intercept = _skeleton(formula, role)
    tree = DefaultFormulaParser(_Operators(), include_intercept=False).get_ast(skeleton)
    numbers = {atom: number for number, atom in enumerate(atoms)}
    leaves: dict[str, list[Term]] = {f"v{number}": [(number,)] for number in numbers.values()}
    leaves["one"], leaves["none"] = [()], []
    leaves["dot"] = [(numbers.setdefault(Atom(name, True), len(numbers)),) for name in dot]
    try:
        terms = (expansion := _Expansion(leaves)).run(tree)
    except OverflowError:
        raise syntax_error(
            role, formula, f"it expands to more than {MAX_TERMS:,} terms; use fewer interactions"
        ) from None
    # After a dot, users take out columns without knowing whether it has them.
    idle = tuple(symbol for symbol in expansion.idle if not (dot and symbol == "-"))
    return RightSide(tuple(numbers), tuple(sorted(filter(None, terms), key=len)), intercept, idle)


def _skeleton(formula: str, role: str) -> tuple[str, list[Atom], bool]:
    """The operators with placeholders between them, the atoms, and whether to fit an intercept."""
    tokens = _split(formula, role).terms
    atoms: dict[Atom, int] = {}
    out: list[str] = []
    signs, sign, intercept = [1], 1, True
    at, wants_operand = 0, True
    while at < len(tokens):
        token, end = tokens[at], at + 1
        text = {"**": "^"}.get(token.text, token.text)
        before = out[-1] if out else "("
        if not wants_operand:
            if text == ")":
                sign = signs.pop()
            elif text in ("+", "-", "*", "/", ":", "^", "%in%"):
                wants_operand = True
                sign = {"+": signs[-1], "-": -signs[-1]}.get(text, sign)
            else:
                raise syntax_error(role, formula, _misplaced(token))
            out.append(text)
        elif before == "^":
            if not (text.isascii() and text.isdigit() and len(text) < 10 and int(text) > 0):
                raise syntax_error(
                    role, formula, "'^' needs a whole number; for a power use I(x^p)"
                )
            out.append(f"n{int(text)}")
            wants_operand = False
        elif text in ("+", "-") and before in ("(", "+", "-"):
            if before == "(":
                out += ["none", text]
            elif text == "-":
                out[-1] = "+" if before == "-" else "-"
            sign *= -1 if text == "-" else 1
        elif text == "(":
            signs.append(sign)
            out.append(text)
        else:
            wants_operand = False
            after = tokens[end].text if end < len(tokens) else ")"
            if text in ("0", "1") and before in "(+-" and after in ("+", "-", ")"):
                intercept = (text == "1") == (sign > 0)
                out.append("one" if text == "1" else "none")
            elif text == ".":
                out.append("dot")
            elif token.is_name or text == "{":
                end = _end_of_atom(tokens, at)
                out.append(f"v{atoms.setdefault(_atom(tokens[at:end]), len(atoms))}")
            else:
                raise syntax_error(
                    role, formula, _misplaced(tokens[end] if after == "|" else token)
                )
        at = end
    if wants_operand:
        where = (
            "at its end" if _split(formula, role).effects is None else "before the '|', such as 1"
        )
        raise syntax_error(role, formula, f"a term is missing {where}")
    return " ".join(out), list(atoms), intercept


def _end_of_atom(tokens: Sequence[Token], start: int) -> int:
    depth = 0
    for at in range(start, len(tokens)):
        token = tokens[at]
        continues = token.text in ("(", "[", "$") or token.kind == "attribute"
        if at > start and depth == 0 and not continues and tokens[at - 1].text != "$":
            return at
        depth += (token.text in CLOSER) - (token.text in CLOSER.values())
    return len(tokens)


def _misplaced(token: Token) -> str:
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


class _Expansion:
    """R's algebra of terms. Raises OverflowError as soon as the work passes the limit."""

    def __init__(self, leaves: dict[str, list[Term]]) -> None:
        self.leaves, self.work = leaves, 0
        self.idle: dict[str, None] = {}

    def run(self, tree: Any) -> list[Term]:
        # A long sum is a deep tree, so its left spine is walked with a loop.
        spine = []
        while isinstance(tree, ASTNode):
            spine.append(tree)
            tree = next(iter(tree.args))
        terms = self.collect(self.leaves[tree.token])
        for node in reversed(spine):
            symbol = node.operator.symbol
            before = set(terms) if symbol not in "+-" else None
            terms = self.apply(symbol, terms, list(node.args)[1])
            if before and before == set(terms):
                self.idle[symbol] = None
        return list(terms.values())

    def apply(self, symbol: str, terms: _TermSet, operand: Any) -> _TermSet:
        if symbol == "^":
            base = list(terms.values())
            for _ in range(min(int(operand.token[1:]), len(base)) - 1):
                terms = self.collect(self.cross(list(terms.values()), base), terms)
            return terms
        right = self.run(operand)
        if symbol == "+":
            return self.collect(right, terms)
        if symbol == "-":
            for term in right:
                if terms.pop(frozenset(term), None) is None and term:
                    self.idle[symbol] = None
            return terms
        left = list(terms.values())
        if symbol == "*":
            return self.collect([*right, *self.cross(left, right)], terms)
        if symbol == "/":
            return self.collect(self.cross([_join(left)], right), terms)
        return self.collect(self.cross(left, [_join(right)] if symbol == "in" else right))

    def cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        self.spend(len(left) * len(right))
        return [_join([a, b]) for a in left for b in right]

    def collect(self, new: list[Term], terms: _TermSet | None = None) -> _TermSet:
        self.spend(len(new))
        terms = {} if terms is None else terms
        for term in new:
            terms.setdefault(frozenset(term), term)
        if len(terms) > MAX_TERMS:
            raise OverflowError
        return terms

    def spend(self, work: int) -> None:
        self.work += work
        if self.work > _MAX_PRODUCTS:
            raise OverflowError


def _join(terms: Iterable[Term]) -> Term:
    return tuple(dict.fromkeys(atom for term in terms for atom in term))
