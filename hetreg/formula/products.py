"""Decide which factors lose their reference level in each term, so that no column is redundant.

A term is an interaction of variables, and its columns are the products of theirs. A factor g with
L levels can enter with all L dummies, or *reduced*, with L − 1 contrasts. Write g⁻ for the latter.
Then, as spaces of columns,

    g = 1 + g⁻        and so        g:h = 1 + g⁻ + h⁻ + g⁻:h⁻.

So each term splits into *pieces* that do not overlap, one for each subset of its factors. A term
keeps the pieces that no earlier term has. These are then merged again wherever P + P:g⁻ = P:g.
For example, ``1 + g + g:h`` gives g⁻ and g:h⁻.

This is formulaic's rule, and the tests hold the two to the same columns in the same order.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from hetreg.errors import HetregError
from hetreg.formula.parser import CACHED_FORMULAS
from hetreg.formula.term_algebra import Term
from hetreg.limits import MAX_FACTORS_IN_TERM

# A term of f factors has 2^f pieces. This bounds their total, and so the time to merge them.
_MAX_PIECES = 20_000


class CodedVariable(NamedTuple):
    """A variable as it enters a product."""

    position: int
    """Its place among the formula's variables."""
    is_reduced: bool
    """Whether it is a factor that loses its reference level."""


Product = tuple[CodedVariable, ...]
"""Variables whose columns multiply. A piece is held as one too."""


@lru_cache(maxsize=CACHED_FORMULAS)
def coded_products(
    terms: tuple[Term, ...], intercept: bool, is_factor: tuple[bool, ...]
) -> tuple[Product, ...]:
    """The products that span the terms with no redundancy, apart from the intercept.

    Parameters
    ----------
    terms
        The positions of the variables in each term. Terms with fewer variables come first.
    intercept
        Whether the model has a constant, in a column or in absorbed effects.
    is_factor
        For each variable, whether it is a factor.
    """
    if any(is_factor):
        _check_n_pieces(terms, is_factor)

    spanned: set[frozenset[CodedVariable]] = set()
    if intercept:
        spanned.add(frozenset())

    all_products: list[Product] = []
    for term in terms:
        pieces = _pieces_of(term, is_factor)
        new_pieces = [piece for piece in pieces if frozenset(piece) not in spanned]
        spanned.update(frozenset(piece) for piece in new_pieces)
        all_products += _merged(new_pieces)
    return tuple(all_products)


def _pieces_of(term: Term, is_factor: Sequence[bool]) -> list[Product]:
    """Every way to take each factor of a term reduced or not at all. Numbers are always taken."""
    choices: list[list[Product]] = []
    for position in term:
        if is_factor[position]:
            choices.append([(CodedVariable(position, is_reduced=True),), ()])
        else:
            choices.append([(CodedVariable(position, is_reduced=False),)])
    return [tuple(itertools.chain(*choice)) for choice in itertools.product(*choices)]


def _merged(pieces: Iterable[Product]) -> list[Product]:
    """Apply P + P:g⁻ = P:g wherever it holds, starting from the smallest pieces."""
    merged: list[Product] = []
    for piece in sorted(pieces, key=len):
        for smaller in merged:
            union = _union(smaller, piece)
            if union is not None:
                merged.remove(smaller)
                merged = _merged([*merged, union])  # the union may now merge with another
                break
        else:
            merged.append(piece)
    return merged


def _union(smaller: Product, larger: Product) -> Product | None:
    """P:g, if the two are P and P:g⁻ for some factor g, and otherwise None."""
    if len(larger) != len(smaller) + 1:
        return None
    extra = [variable for variable in larger if variable not in smaller]
    if len(extra) != 1 or not extra[0].is_reduced:
        return None

    with_all_levels = CodedVariable(extra[0].position, is_reduced=False)
    return tuple(with_all_levels if variable in extra else variable for variable in larger)


def _check_n_pieces(terms: Sequence[Term], is_factor: Sequence[bool]) -> None:
    factors_by_term = [[position for position in term if is_factor[position]] for term in terms]
    most_factors = max(len(factors) for factors in factors_by_term)
    n_pieces = sum(2 ** len(factors) for factors in factors_by_term)
    if most_factors > MAX_FACTORS_IN_TERM or n_pieces > _MAX_PIECES:
        raise HetregError(
            f"The formula crosses too many factors (at most {MAX_FACTORS_IN_TERM} in a term, and "
            "fewer when there are many such terms). Combine them into one column first."
        )
