"""Read arithmetic over coefficients, such as ``"x1 = 2*x2"``. Nothing is passed to `eval`."""

from __future__ import annotations

import ast
import operator
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, did_you_mean, listing, shorten
from hetreg.estimators.solution import Solution
from hetreg.formula.tokens import NAME_CHARACTER, NUMBER, syntax_error
from hetreg.inference.terms import term_named

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{n: getattr(np, n) for n in ("exp", "expm1", "log", "log2", "log10", "sqrt", "sin", "cos")},
    "tanh": np.tanh,
    "abs": lambda z: z * np.sign(np.real(z)),  # in a form that a complex step can differentiate
}
_PIECE = re.compile(
    rf"(?P<number>{NUMBER}(?!{NAME_CHARACTER}))|(?P<symbol>\*\*|==|[-+*/^()=,])"
    rf"|(?:np\.)?(?P<function>{'|'.join(_FUNCTIONS)})(?=\s*\()"
)
_MAX_PIECES = 600


@dataclass(frozen=True)
class CoefficientFunction:
    """A function of the k estimated coefficients."""

    tree: ast.expr

    def __call__(self, coefficients: Array) -> Array:
        """`coefficients` is k×m, and the result has m values."""
        with np.errstate(all="ignore"):
            return np.asarray(_value(self.tree, coefficients) + np.zeros(coefficients.shape[1]))

    def gradients(self, points: Array, steps: Array) -> Array:
        """At each of the m columns of `points`, as m×k, by a complex step, which is exact."""
        nodes = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name))
        found = np.zeros(points.shape)
        for at in {int(node.id[1:]) for node in nodes if node.id not in _FUNCTIONS}:
            moved = points.astype(complex)
            moved[at] += 1j * steps[at]
            with np.errstate(all="ignore"):
                found[at] = self(moved).imag / steps[at]
        return found.T

    @property
    def is_linear(self) -> bool:
        return _degree(self.tree) <= 1


def read(text: str, solution: Solution, role: str) -> list[list[CoefficientFunction]]:
    """The comma-separated equations of `text`, each as the sides between its ``=`` signs."""
    equations: list[list[list[str]]] = [[[]]]
    for piece in _unbracketed(_pieces(text, solution, role)):
        if piece == ",":
            equations.append([[]])
        elif piece in ("=", "=="):
            equations[-1].append([])
        else:
            equations[-1][-1].append(piece)
    try:
        trees = [[ast.parse(" ".join(s), mode="eval").body for s in sides] for sides in equations]
        for sides in trees:
            for tree in sides:
                CoefficientFunction(tree)(np.ones((solution.ls.k, 1)))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise syntax_error(role, text, "write it with + - * / ^ and =, as in 'x1 = 2*x2'") from None
    return [[*map(CoefficientFunction, sides)] for sides in trees]


def _unbracketed(pieces: list[str]) -> list[str]:
    """Without the brackets that statsmodels' users put around whole equations."""
    opened: list[int] = []
    around: set[int] = set()
    for at, piece in enumerate(pieces):
        if piece == "(":
            opened.append(at)
        elif piece == ")" and opened:
            start = opened.pop()
            alone = {*pieces[start - 1 : start], *pieces[at + 1 : at + 2]} <= set("(),")
            if alone and {"=", "==", ","} & set(pieces[start:at]):
                around |= {start, at}
    return [piece for at, piece in enumerate(pieces) if at not in around]


def _pieces(text: str, solution: Solution, role: str) -> list[str]:
    others = solution.design_info.reorderings(text)
    names = sorted([*solution.all_names, *others], key=len, reverse=True)
    pieces, at = [], 0
    while at < len(text):
        if text[at].isspace():
            at += 1
            continue
        name, end = _term_at(text, at, names)
        match = _PIECE.match(text, at)
        if name is not None and match and match.end() == end and match["number"]:
            raise syntax_error(
                role, text, f"{name} is a number and a term; write `{name}` or {name}e0"
            )
        if name is not None and not (match and match.end() >= end):
            name = others.get(name, name)
            if name not in solution.names:
                raise HetregError(f"{name!r} was dropped as collinear, so it has no estimate.")
            pieces.append(f"b{solution.names.index(name)}")
        elif match:
            end = match.end()
            number = match["number"] and repr(float(match["number"]))
            if number == "inf":
                raise syntax_error(role, text, f"{match['number']} is too large for a float")
            pieces.append(number or match["function"] or match["symbol"].replace("^", "**"))
        elif text[at] in "<>!":
            raise syntax_error(role, text, "only equalities can be tested")
        else:
            word = re.split(r"[\s=+*/,)]", text[at:])[0].strip("`")
            if term_named(solution.design_info, word) is not None:
                raise HetregError(
                    f"{shorten(word)!r} is a term, and no coefficient has that name. To test all "
                    f"its columns, pass it alone, or as one item of a list, to wald_test. The "
                    f"coefficients are {listing(solution.all_names, 12)}."
                )
            raise HetregError(
                f"Unknown term {shorten(word)!r} in the {role} {shorten(text)!r}."
                f"{did_you_mean(word, names)} The terms are {listing(solution.all_names, 12)}."
            )
        if len(pieces) > _MAX_PIECES:
            raise syntax_error(role, text, "it is too long; pass a list, or a matrix as (R, q)")
        at = end
    return pieces


def _term_at(text: str, start: int, names: Sequence[str]) -> tuple[str | None, int]:
    """The longest name at `start`, bare or in backticks, and where it ends."""
    found: list[tuple[int, bool, str]] = []
    for name in names:
        for mark in ("", "`"):
            typed = mark + name + mark
            exact = text.startswith(typed, start)
            end = start + len(typed) if exact else _loose_end(text, start, typed)
            runs_on = re.fullmatch(NAME_CHARACTER + "{2}|.:", text[end - 1 : end + 1])
            if end > start and not runs_on:
                found.append((end, exact, name))
    if not found:
        return None, start
    end, _, name = max(found)
    return name, end


def _loose_end(text: str, at: int, name: str) -> int:
    """Match a call such as ``I(x ^ 2)`` whatever its spaces and its kind of quotes; 0 if not."""
    if "(" not in name:
        return 0
    for char in name.replace(" ", "").replace('"', "'"):
        while text[at : at + 1].isspace():
            at += 1
        if text[at : at + 1].replace('"', "'") != char:
            return 0
        at += 1
    return at


def _value(node: ast.expr, coefficients: Array) -> Any:
    if isinstance(node, ast.Constant):
        return np.float64(str(node.value))
    if isinstance(node, ast.Name) and node.id not in _FUNCTIONS:
        return coefficients[int(node.id[1:])]
    if isinstance(node, ast.UnaryOp):
        return _OPERATORS[type(node.op)](_value(node.operand, coefficients))
    if isinstance(node, ast.BinOp):
        left, right = _value(node.left, coefficients), _value(node.right, coefficients)
        return _OPERATORS[type(node.op)](left, right)
    if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
        name = getattr(node.func, "id", "")
        if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(node.args[0], coefficients))
    raise SyntaxError(type(node).__name__)


def _degree(node: ast.AST) -> int:
    """0 for a constant, 1 for a linear function, and more for anything else."""
    if isinstance(node, ast.Name):
        return int(node.id not in _FUNCTIONS)
    parts = [*map(_degree, (c for c in ast.iter_child_nodes(node) if isinstance(c, ast.expr)))]
    kind = type(getattr(node, "op", None))
    if kind in (ast.Add, ast.Sub, ast.USub, ast.UAdd):
        return max(parts)
    if kind is ast.Mult:
        return sum(parts)
    return parts[0] + 2 * parts[1] if kind is ast.Div else 2 * sum(parts)
