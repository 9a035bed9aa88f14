"""Arithmetic over coefficients, such as ``"x1 = 2*x2"`` or ``"exp(x1) / x2"``, as functions of β.

The text is rewritten as Python in which the k estimated coefficients are ``b0``, ``b1`` and so on,
and Python's parser makes a tree of it. This module walks that tree itself: nothing is passed to
`eval`.
"""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.tokens import syntax_error
from hetreg.inference.algebra_tokens import FUNCTIONS, coefficient_position, python_tokens

_OPERATORS: dict[type[ast.AST], Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}

_EQUALS_SIGNS = frozenset({"=", "=="})

# The degree of a function that is not linear. Any number above 1 would do.
_NONLINEAR = 2


@dataclass(frozen=True)
class CoefficientFunction:
    """A function f(β) of the k estimated coefficients, with one number as its value."""

    tree: ast.expr

    def __call__(self, coefficients: Array) -> Array:
        """f at m points: `coefficients` is (k, m), and the result is (m,)."""
        with np.errstate(all="ignore"):
            # A constant evaluates to one number, and the zeros repeat it for each point.
            return np.asarray(_evaluate(self.tree, coefficients) + np.zeros(coefficients.shape[1]))

    def gradients(self, points: Array, steps: Array) -> Array:
        """The gradient of f at each of m points, with the shape (m, k).

        It is found by a complex step: ∂f/∂β_j ≈ Im f(β + i·h_j·e_j)/h_j, for the unit vector e_j.
        Nothing is subtracted, so the step can be tiny, and the result is then exact to rounding.
        For a linear f it is exact with any step.

        Parameters
        ----------
        points : (k, m)
            Each column is a value of β.
        steps : (k,)
            The step h_j for each coefficient.
        """
        derivatives = np.zeros(points.shape)
        for j in self._coefficients_used():
            stepped = points.astype(complex)
            stepped[j] += 1j * steps[j]
            with np.errstate(all="ignore"):
                derivatives[j] = self(stepped).imag / steps[j]
        return derivatives.T

    @property
    def is_linear(self) -> bool:
        """Whether f is written in a form that is plainly a + c'β."""
        return _degree(self.tree) <= 1

    def _coefficients_used(self) -> set[int]:
        return {
            coefficient_position(node.id)
            for node in ast.walk(self.tree)
            if isinstance(node, ast.Name) and node.id not in FUNCTIONS
        }


def parse_equations(text: str, model: FittedModel, role: str) -> list[list[CoefficientFunction]]:
    """The comma-separated equations of `text`, each as a list of the sides between its ``=`` signs.

    So ``"a = b = 0, c"`` gives ``[[a, b, 0], [c]]``. `role` is what an error message calls the
    text, such as "hypothesis".
    """
    tokens = _without_outer_brackets(python_tokens(text, model, role))
    try:
        return [
            [_parse_side(side, model.ls.k) for side in equation]
            for equation in _split_into_sides(tokens)
        ]
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise syntax_error(role, text, "write it with + - * / ^ and =, as in 'x1 = 2*x2'") from None


def _without_outer_brackets(tokens: list[str]) -> list[str]:
    """Drop the brackets that statsmodels' users put around equations, as in "(a = 0), (b = 1)"."""
    open_brackets: list[int] = []
    dropped: set[int] = set()
    for position, token in enumerate(tokens):
        if token == "(":
            open_brackets.append(position)
        elif token == ")" and open_brackets:
            start = open_brackets.pop()
            if _brackets_hold_equations(tokens, start, position):
                dropped.update((start, position))
    return [token for position, token in enumerate(tokens) if position not in dropped]


def _brackets_hold_equations(tokens: list[str], start: int, end: int) -> bool:
    """Whether the brackets at these positions hold ``=`` or a comma, and are in no arithmetic."""
    neighbours = []
    if start > 0:
        neighbours.append(tokens[start - 1])
    if end + 1 < len(tokens):
        neighbours.append(tokens[end + 1])
    if any(token not in ("(", ")", ",") for token in neighbours):
        return False

    return any(token in _EQUALS_SIGNS or token == "," for token in tokens[start:end])


def _split_into_sides(tokens: list[str]) -> list[list[list[str]]]:
    """For each equation, and each of its sides, the tokens of that side."""
    side: list[str] = []
    equations = [[side]]
    for token in tokens:
        if token == ",":
            side = []
            equations.append([side])
        elif token in _EQUALS_SIGNS:
            side = []
            equations[-1].append(side)
        else:
            side.append(token)
    return equations


def _parse_side(tokens: list[str], k: int) -> CoefficientFunction:
    function = CoefficientFunction(ast.parse(" ".join(tokens), mode="eval").body)

    # Python parses more than arithmetic, such as "b0 ( b1 )". One evaluation refuses all of that.
    function(np.ones((k, 1)))
    return function


def _evaluate(node: ast.expr, coefficients: Array) -> Any:
    """The value of a tree at each column of `coefficients`, or one number if it is constant."""
    if isinstance(node, ast.Constant):
        return np.float64(str(node.value))

    if isinstance(node, ast.Name) and node.id not in FUNCTIONS:
        return coefficients[coefficient_position(node.id)]

    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_evaluate(node.operand, coefficients))

    if isinstance(node, ast.BinOp):
        left = _evaluate(node.left, coefficients)
        right = _evaluate(node.right, coefficients)
        return _OPERATORS[type(node.op)](left, right)

    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        has_one_argument = len(node.args) == 1 and not node.keywords
        if node.func.id in FUNCTIONS and has_one_argument:
            return FUNCTIONS[node.func.id](_evaluate(node.args[0], coefficients))

    raise SyntaxError(type(node).__name__)


def _degree(node: ast.expr) -> int:
    """0 for a constant, 1 for a linear function of the coefficients, and more for anything else."""
    if isinstance(node, ast.Name):
        return 1
    if isinstance(node, ast.UnaryOp):
        return _degree(node.operand)
    if isinstance(node, ast.Call):
        return 0 if _degree(node.args[0]) == 0 else _NONLINEAR
    if not isinstance(node, ast.BinOp):
        return 0  # a number

    left, right = _degree(node.left), _degree(node.right)
    if isinstance(node.op, ast.Add | ast.Sub):
        return max(left, right)
    if isinstance(node.op, ast.Mult):
        return left + right
    if isinstance(node.op, ast.Div):
        return left if right == 0 else _NONLINEAR
    return 0 if left == right == 0 else _NONLINEAR  # a power
