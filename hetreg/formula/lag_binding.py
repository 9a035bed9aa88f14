"""Bind the calls to ``lag(x, k=1, time=None, groups=None)`` and ``diff()`` in an expression.

Other functions run on the fit's rows alone. A lag must see every row of the table, and a row whose
lag is missing must be dropped. So each call is taken out of the expression and worked out first.
Its values are then an input, like a column, under a stand-in name.

The *caller* is the user's code that called hetreg, whose variables a formula may name.
"""

from __future__ import annotations

from numbers import Real
from typing import NamedTuple

from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, shorten
from hetreg.formula.calls import Call, extract_calls
from hetreg.formula.combinations import TextBinder, bind_combination
from hetreg.formula.expression import compile_expression
from hetreg.formula.functions import CONSTANTS
from hetreg.formula.lags import Lag, LaggedInput, lagged_input
from hetreg.formula.names import Namespace
from hetreg.formula.scope import Scope
from hetreg.formula.tokens import Token, spell, string_value, tokenize

_PARAMETERS = ("x", "k", "time", "groups")
_SIGNS = {"": 1, "+": 1, "-": -1}


class BoundLags(NamedTuple):
    text: str
    """The expression, with a stand-in name for each outermost lag."""
    inputs: dict[str, LaggedInput]
    """By stand-in name."""


def bind_lags(
    text: str, role: str, scope: Scope, caller_names: Namespace, bind_text: TextBinder
) -> BoundLags:
    """Bind every lag() and diff() in an expression. `bind_text` binds their own arguments."""
    # Unlike hetreg's other functions, these two give way even to one that the caller imported.
    functions = [
        name for name in ("lag", "diff") if name in text and not callable(caller_names.get(name))
    ]
    if not functions:
        return BoundLags(text, {})

    text_without_calls, calls = extract_calls(tokenize(text, role), functions)
    if not calls:
        return BoundLags(text, {})

    inputs = {
        stand_in: _bind_call(call, scope, caller_names, bind_text)
        for stand_in, call in calls.items()
    }
    compile_expression(text, role)  # so that a mistake is shown as the user wrote it
    return BoundLags(text_without_calls, inputs)


def _bind_call(
    call: Call, scope: Scope, caller_names: Namespace, bind_text: TextBinder
) -> LaggedInput:
    table = scope.table
    arguments = _arguments_by_parameter(call)
    table.require_all_rows(shorten(call.text))

    x = bind_text(spell(arguments["x"]), f"argument of {call.function}", scope)
    k = _read_k(arguments["k"], call, table, caller_names) if "k" in arguments else 1

    time = None
    time_text = _per_row_text(arguments.get("time"), table, caller_names)
    if time_text is not None:
        time = bind_text(time_text, "time", scope)

    groups = None
    if group_texts := _group_texts(arguments.get("groups"), table, caller_names):
        groups = bind_combination(group_texts, "groups", scope, bind_text)

    lag = Lag(call.text, x, k, time, groups, is_difference=call.function == "diff")
    return lagged_input(lag, table)


def _arguments_by_parameter(call: Call) -> dict[str, tuple[Token, ...]]:
    arguments = call.arguments_by_parameter(_PARAMETERS)
    if arguments is None or "x" not in arguments:
        raise HetregError(
            f"Cannot read {shorten(call.text)}. Write {call.function}(x, k=1, time=None, "
            f"groups=None), as in {call.function}(x, 2, time=year, groups=firm)."
        )
    return arguments


def _read_k(tokens: tuple[Token, ...], call: Call, table: Dataset, caller_names: Namespace) -> int:
    """The number of steps: a whole number or a variable of the caller's, with any sign."""
    *sign_tokens, last_token = tokens
    sign = _SIGNS.get(spell(sign_tokens))

    value: object = None
    if last_token.kind == "number":
        value = float(last_token.text.removesuffix("L"))
    elif last_token.is_name and last_token.name not in table.column_positions:
        value = caller_names.get(last_token.name)

    if sign is None or not isinstance(value, Real) or isinstance(value, bool) or value % 1 != 0:
        raise HetregError(
            f"In {shorten(call.text)}, k must be one whole number. Write each lag as a term of its "
            f"own, and name the other arguments, as in {call.function}(x, 2, time=year)."
        )
    return sign * int(float(value))


def _group_texts(
    tokens: tuple[Token, ...] | None, table: Dataset, caller_names: Namespace
) -> list[str]:
    """The columns that ``groups=`` names. ``c(a, b)`` and ``[a, b]`` name several."""
    if tokens is None:  # the argument was left out
        return []

    columns = [tokens]
    if names := _listed_names(tokens):
        columns = [(name,) for name in names]

    texts = [_per_row_text(column, table, caller_names) for column in columns]
    return [text for text in texts if text is not None]


def _listed_names(tokens: tuple[Token, ...]) -> tuple[Token, ...]:
    """The names or strings in ``c(a, b)`` or ``[a, b]``. Anything else has none."""
    texts = [token.text for token in tokens]
    if texts[:2] == ["c", "("] and texts[-1] == ")":
        inside = tokens[2:-1]
    elif texts[0] == "[" and texts[-1] == "]":
        inside = tokens[1:-1]
    else:
        return ()

    items, separators = inside[::2], inside[1::2]
    is_list_of_names = (
        len(items) == len(separators) + 1
        and all(item.is_name or item.kind == "string" for item in items)
        and all(separator.text == "," for separator in separators)
    )
    return items if is_list_of_names else ()


def _per_row_text(
    tokens: tuple[Token, ...] | None, table: Dataset, caller_names: Namespace
) -> str | None:
    """What ``time=`` or ``groups=`` says, as a column's name or an expression, or None for none.

    A column may be named outright, in quotes, or by a variable of the caller's that holds its name.
    """
    if tokens is None:  # the argument was left out
        return None
    if len(tokens) > 1:
        return spell(tokens)

    (token,) = tokens
    if token.kind == "string":
        return string_value(token)
    if token.name in table.column_positions:
        return token.name

    for namespace in (caller_names, CONSTANTS):
        if token.name in namespace:
            value = namespace[token.name]
            return value if value is None or isinstance(value, str) else token.text
    return token.text
