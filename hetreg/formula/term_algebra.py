"""R's algebra of terms, which expands ``a * b`` to ``a + b + a:b``.

Variables are numbered. A *term* is the variables that interact in it, so ``a:b`` is (0, 1), and
the constant 1 is (). Each operator takes two sets of terms, L and R, to a new set:

========== ======================================================================
L + R      The terms of either
L - R      The terms of L that are not in R
L : R      Each term of L joined with each term of R
L * R      L + R + L:R
L / R      L, and each term of R joined with all the variables of L
L %in% R   Each term of L joined with all the variables of R
L ^ p      L * L * ... * L, p times, which is all interactions of up to p terms
========== ======================================================================

Terms keep the order in which they first appear, and ``b:a`` is the same term as ``a:b``.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from hetreg.limits import MAX_TERMS

Term = tuple[int, ...]
"""The numbers of the variables that interact, in the order in which they were written."""

_TermSet = dict[frozenset[int], Term]
"""Terms in order, each under a key that ignores the order of its variables."""

PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "%in%": 3, ":": 4, "^": 5}
"""A higher number binds more tightly. Operators of equal precedence go from left to right."""

# Crossing can make the same few terms very many times, which the limit on terms would not stop.
_MAX_TERMS_HANDLED = 100 * MAX_TERMS


class Operand(NamedTuple):
    """What stands between operators: one term for a variable, and many for a dot."""

    terms: list[Term]


class Exponent(NamedTuple):
    """The whole number after a ``^``."""

    power: int


Item = Operand | Exponent | str
"""A piece of a formula's right side. A string is an operator or a round bracket."""


class Expansion(NamedTuple):
    terms: list[Term]
    idle_operators: list[str]
    """Those that changed nothing, as in ``x^2``, and so were probably meant as arithmetic."""


class TooManyTerms(Exception):
    """Raised as soon as an expansion passes its limit, so that it never runs for long."""


def expand(items: Sequence[Item]) -> Expansion:
    """The terms of a well-formed right side, in which every operator has two operands."""
    expander = _Expander(items)
    terms = expander.next_terms(min_precedence=PRECEDENCE["+"])
    return Expansion(list(terms.values()), list(dict.fromkeys(expander.idle_operators)))


class _Expander:
    """Consumes the items from the left, and applies each operator once it has both operands."""

    def __init__(self, items: Sequence[Item]) -> None:
        self._items = deque(items)
        self._n_terms_handled = 0
        self.idle_operators: list[str] = []

    def next_terms(self, min_precedence: int) -> _TermSet:
        """Expand up to the end, a closing bracket, or an operator that binds less tightly."""
        terms = self._next_operand()
        while operator := self._take_operator(min_precedence):
            if operator in ("+", "-"):
                terms = self._apply(operator, terms)
                continue

            terms_before = set(terms)
            terms = self._apply(operator, terms)
            if terms_before and terms_before == set(terms):
                self.idle_operators.append(operator)
        return terms

    def _next_operand(self) -> _TermSet:
        item = self._items.popleft()
        if isinstance(item, Operand):
            return self._add({}, item.terms)

        in_brackets = self.next_terms(min_precedence=PRECEDENCE["+"])
        self._items.popleft()  # the closing bracket
        return in_brackets

    def _take_operator(self, min_precedence: int) -> str | None:
        """Consume and return the next item, if it is an operator that binds this tightly."""
        item = self._items[0] if self._items else None
        if not isinstance(item, str) or item == ")" or PRECEDENCE[item] < min_precedence:
            return None
        self._items.popleft()
        return item

    def _apply(self, operator: str, terms: _TermSet) -> _TermSet:
        """Read an operator's right operand, and combine it with `terms`, which may be changed."""
        if operator == "^":
            exponent = self._items.popleft()
            assert isinstance(exponent, Exponent)
            return self._raise_to(terms, exponent.power)

        right_terms = list(self.next_terms(PRECEDENCE[operator] + 1).values())
        if operator == "+":
            return self._add(terms, right_terms)
        if operator == "-":
            return self._remove(terms, right_terms)

        left_terms = list(terms.values())
        if operator == "*":
            return self._add(terms, right_terms + self._cross(left_terms, right_terms))
        if operator == "/":
            return self._add(terms, self._cross([_join(left_terms)], right_terms))
        if operator == "%in%":
            return self._add({}, self._cross(left_terms, [_join(right_terms)]))
        return self._add({}, self._cross(left_terms, right_terms))  # the operator is ":"

    def _add(self, terms: _TermSet, new_terms: list[Term]) -> _TermSet:
        """Add to `terms` in place, so that a long sum takes linear time."""
        self._count_handled(len(new_terms))
        for term in new_terms:
            terms.setdefault(frozenset(term), term)
        if len(terms) > MAX_TERMS:
            raise TooManyTerms
        return terms

    def _remove(self, terms: _TermSet, unwanted_terms: list[Term]) -> _TermSet:
        for term in unwanted_terms:
            if frozenset(term) in terms:
                del terms[frozenset(term)]
            elif term != ():  # "- 1" removes the intercept, whether or not a 1 was written
                self.idle_operators.append("-")
        return terms

    def _raise_to(self, terms: _TermSet, power: int) -> _TermSet:
        base = list(terms.values())
        highest_order = min(power, len(base))  # a higher power has nothing more to join
        for _ in range(highest_order - 1):
            terms = self._add(terms, self._cross(list(terms.values()), base))
        return terms

    def _cross(self, left_terms: list[Term], right_terms: list[Term]) -> list[Term]:
        self._count_handled(len(left_terms) * len(right_terms))
        return [_join([first, second]) for first in left_terms for second in right_terms]

    def _count_handled(self, n_terms: int) -> None:
        self._n_terms_handled += n_terms
        if self._n_terms_handled > _MAX_TERMS_HANDLED:
            raise TooManyTerms


def _join(terms: Iterable[Term]) -> Term:
    """The interaction of all the variables of these terms."""
    return tuple(dict.fromkeys(variable for term in terms for variable in term))
