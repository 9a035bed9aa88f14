"""Rewrite arithmetic over coefficients as tokens of Python.

A coefficient's name can be almost any text, such as ``I(x^2)`` or ``g[T.b]:x``, so no grammar can
tell where one ends. Instead the text is matched against the names that the fit has, and the j-th
estimated coefficient becomes the identifier ``bj``. For a fit of ``y ~ x + log(z)``, the text
``"x^2 = log(z)"`` becomes the tokens ``b1 ** 2.0 = b2``.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from hetreg.errors import HetregError, did_you_mean, listing, shorten
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.tokens import NAME_CHARACTER, NUMBER, syntax_error
from hetreg.inference.terms import MAX_LISTED_NAMES, term_named


def _analytic_abs(z: Any) -> Any:
    """|z| for real z, in a form that a complex step can differentiate."""
    return z * np.sign(np.real(z))


FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log2": np.log2,
    "log10": np.log10,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": _analytic_abs,
}
"""The functions that the text may call. Each takes complex numbers too."""

# Whatever is not a coefficient: a number, a symbol, or a function's name before its bracket.
_ARITHMETIC = re.compile(
    rf"(?P<number>{NUMBER}(?!{NAME_CHARACTER}))"
    r"|(?P<symbol>\*\*|==|[-+*/^()=,])"
    rf"|(?:np\.)?(?P<function>{'|'.join(FUNCTIONS)})(?=\s*\()"
)

# The last character of a name and the next one in the text, where the name is only the start of a
# longer word or of an interaction.
_NAME_RUNS_ON = re.compile(NAME_CHARACTER + "{2}|.:")

# The tree of a longer text could be too deep for Python's limit of 1,000 nested calls.
_MAX_TOKENS = 600


class _NameMatch(NamedTuple):
    """A coefficient's name in the text. Of two matches, the greater tuple is the better one."""

    end: int
    is_exact: bool
    """False if the text has other spaces or quotes than the name has."""
    name: str


def python_tokens(text: str, model: FittedModel, role: str) -> list[str]:
    """The tokens of `text`. `role` is what an error message calls it, such as "hypothesis"."""
    # An interaction may be typed in any order, so "z:x" is an alias of the coefficient "x:z".
    aliases = model.design_info.reorderings(text)
    names = sorted([*model.all_names, *aliases], key=len, reverse=True)

    tokens: list[str] = []
    position = 0
    while position < len(text):
        if text[position].isspace():
            position += 1
            continue

        coefficient = _longest_name_at(text, position, names)
        arithmetic = _ARITHMETIC.match(text, position)
        if coefficient and arithmetic:
            _refuse_if_ambiguous(coefficient, arithmetic, text, role)

        # The longer match wins, so that "log(z)" is a coefficient if the fit has one of that name.
        if coefficient and (arithmetic is None or coefficient.end > arithmetic.end()):
            name = aliases.get(coefficient.name, coefficient.name)
            tokens.append(_coefficient_token(name, model))
            position = coefficient.end
        elif arithmetic:
            tokens.append(_arithmetic_token(arithmetic, text, role))
            position = arithmetic.end()
        elif text[position] in "<>!":
            raise syntax_error(role, text, "only equalities can be tested")
        else:
            raise _unknown_word_error(text, position, names, model, role)

        if len(tokens) > _MAX_TOKENS:
            raise syntax_error(role, text, "it is too long; pass a list, or a matrix as (R, q)")
    return tokens


def coefficient_position(token: str) -> int:
    """j, for the token ``bj``."""
    return int(token[1:])


def _coefficient_token(name: str, model: FittedModel) -> str:
    if name not in model.names:
        raise HetregError(f"{name!r} was dropped as collinear, so it has no estimate.")
    return f"b{model.names.index(name)}"


def _arithmetic_token(match: re.Match[str], text: str, role: str) -> str:
    if match["function"]:
        return match["function"]
    if match["symbol"]:
        return match["symbol"].replace("^", "**")

    number = float(match["number"])
    if math.isinf(number):
        raise syntax_error(role, text, f"{match['number']} is too large for a float")
    return repr(number)


def _longest_name_at(text: str, start: int, names: Sequence[str]) -> _NameMatch | None:
    """The longest of the names that the text has at `start`, bare or in backticks."""
    matches = []
    for name in names:
        for spelling in (name, f"`{name}`"):
            is_exact = text.startswith(spelling, start)
            end = start + len(spelling) if is_exact else _end_of_call(text, start, spelling)
            if end is None or end == start:
                continue
            if not _NAME_RUNS_ON.fullmatch(text[end - 1 : end + 1]):
                matches.append(_NameMatch(end, is_exact, name))
    return max(matches, default=None)


def _end_of_call(text: str, start: int, name: str) -> int | None:
    """Where a name such as ``I(x ^ 2)`` ends in the text, whatever its spaces and kind of quotes.

    None means that the name is not a call, or that the text does not have it at `start`.
    """
    if "(" not in name:
        return None

    position = start
    for character in name.replace(" ", "").replace('"', "'"):
        while position < len(text) and text[position].isspace():
            position += 1
        if position == len(text) or text[position].replace('"', "'") != character:
            return None
        position += 1
    return position


def _refuse_if_ambiguous(
    coefficient: _NameMatch, arithmetic: re.Match[str], text: str, role: str
) -> None:
    """Refuse a number that is also the name of a column, such as 2020."""
    if arithmetic["number"] and arithmetic.end() == coefficient.end:
        name = coefficient.name
        raise syntax_error(role, text, f"{name} is a number and a term; write `{name}` or {name}e0")


def _unknown_word_error(
    text: str, position: int, names: Sequence[str], model: FittedModel, role: str
) -> HetregError:
    word = re.split(r"[\s=+*/,)]", text[position:])[0].strip("`")
    coefficient_names = listing(model.all_names, MAX_LISTED_NAMES)

    if term_named(model.design_info, word) is not None:
        return HetregError(
            f"{shorten(word)!r} is a term, and no coefficient has that name. To test all its "
            "columns, pass it alone, or as one item of a list, to wald_test. The coefficients are "
            f"{coefficient_names}."
        )
    return HetregError(
        f"Unknown term {shorten(word)!r} in the {role} {shorten(text)!r}."
        f"{did_you_mean(word, names)} The terms are {coefficient_names}."
    )
