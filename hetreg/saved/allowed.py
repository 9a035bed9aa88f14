"""All that an expression in a saved fit may do. Whatever is not listed here is refused.

An expression is made of names, constants, operators and calls. It has no attributes, subscripts or
lambdas. Each name is a column, a stored value, one of `LISTED_FUNCTIONS`, or a function that the
user passes to `load`. The formula language reads ``np.sqrt`` as one name, and not as an attribute.
Saving and loading make the same check.

These lists may grow. To take anything out would keep an older file from opening.
"""

from __future__ import annotations

import ast
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hetreg.formula.contrasts import CONTR
from hetreg.formula.expression import INDICATORS, parse_expression
from hetreg.formula.functions import CONSTANTS, FUNCTIONS
from hetreg.formula.indicators import indicators
from hetreg.limits import MAX_SAVED_EXPRESSION

NUMPY_FUNCTIONS = (
    *("abs", "absolute", "fabs", "sign", "negative", "reciprocal", "sqrt", "cbrt", "square"),
    *("add", "subtract", "multiply", "divide", "floor_divide", "mod", "power", "hypot"),
    *("exp", "exp2", "expm1", "log", "log2", "log10", "log1p", "logaddexp"),
    *("floor", "ceil", "trunc", "rint", "round"),
    *("minimum", "maximum", "fmin", "fmax", "clip", "where", "heaviside"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan", "arctan2"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("deg2rad", "rad2deg", "radians", "degrees"),
    *("isin", "isnan", "isfinite", "logical_and", "logical_or", "logical_not", "logical_xor"),
    *("equal", "not_equal", "less", "less_equal", "greater", "greater_equal"),
)

LISTED_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **FUNCTIONS,
    INDICATORS: indicators,  # i()
    # The codings of factors by patsy's names, and float for float("inf")
    **{name: CONSTANTS[name] for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly", "float")},
    **{f"contr.{name}": coding for name, coding in vars(CONTR).items()},
    **{f"np.{name}": getattr(np, name) for name in NUMPY_FUNCTIONS},
}

_LISTED_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.Call, ast.keyword),
    *(ast.List, ast.Tuple, ast.Set, ast.Dict),
    *(ast.BinOp, ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow),
    *(ast.UnaryOp, ast.UAdd, ast.USub, ast.Not, ast.Invert, ast.BoolOp, ast.And, ast.Or),
    *(ast.Compare, ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE, ast.In, ast.NotIn),
)

_WHAT_USERS_CALL_IT = {
    ast.Attribute: "an attribute or a method",
    ast.Subscript: "a subscript",
    ast.MatMult: "the operator @",
}


def listed_name(function: object, written_as: str) -> str | None:
    """The name of a function among those listed, if it is one. Some have two names."""
    if _is_same_function(function, LISTED_FUNCTIONS.get(written_as)):
        return written_as
    names = (name for name, one in LISTED_FUNCTIONS.items() if _is_same_function(function, one))
    return next(names, None)


def _is_same_function(first: object, second: object) -> bool:
    """Pickling copies a `partial`, so two are the same if their functions and arguments are."""
    if not (isinstance(first, partial) and isinstance(second, partial)):
        return first is second

    return (
        first.func is second.func
        and len(first.args) == len(second.args)
        and all(map(_is_same_function, first.args, second.args))
        and first.keywords == second.keywords
    )


def unlisted_syntax(text: str, role: str) -> str | None:
    """What an expression has that is not allowed, such as "a subscript". None if it has nothing."""
    if len(text) > MAX_SAVED_EXPRESSION:
        return f"over {MAX_SAVED_EXPRESSION:,} characters"

    for node in ast.walk(parse_expression(text, role).tree):
        if type(node) not in _LISTED_SYNTAX:
            return _WHAT_USERS_CALL_IT.get(type(node), "Python that is not arithmetic or a call")
        if isinstance(node, ast.Call) and not isinstance(node.func, ast.Name):
            return _WHAT_USERS_CALL_IT.get(type(node.func), "a call of something with no name")
        if isinstance(node, ast.keyword) and (node.arg is None or node.arg.startswith("_")):
            return "a private or an unpacked keyword"

        # a < b < c is compiled as (a < b) & (b < c), so each level of this would double the code.
        if _is_chain(node) and any(
            _is_chain(inner) for inner in ast.walk(node) if inner is not node
        ):
            return "a chain of comparisons within another"
    return None


def _is_chain(node: ast.AST) -> bool:
    return isinstance(node, ast.Compare) and len(node.ops) > 1
