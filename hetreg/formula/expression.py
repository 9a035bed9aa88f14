"""Compile an R or Python expression over columns to code that has R's meaning.

Names never reach the compiled code: each becomes a placeholder, bound later to a column or a
value. So a column's name is never run, and the compiled code depends on the text alone.
"""

from __future__ import annotations

import ast
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from hetreg.formula.tokens import Token, string_value, syntax_error, tokenize

# R's & and | bind more loosely than comparisons, as Python's `and` and `or` do.
_SPELLINGS = {
    "^": "**",
    "&": "and",
    "&&": "and",
    "|": "or",
    "||": "or",
    "!": "not",
    "%in%": "in",
    "%%": "%",
    "%/%": "//",
}
_FACTOR_MAKERS = frozenset(["C", "factor", "as.factor", "relevel"])
# Like comparisons and remainders, these jump at a threshold, where the last digit decides.
_STEPS = frozenset(["floor", "ceiling", "ceil", "trunc", "sign", "astype"])


class Reference(NamedTuple):
    """A name as the expression uses it."""

    name: str
    called: bool = False
    exact: bool = False
    """Backticked: its dots are never attribute lookups."""
    key: str | None = None
    """The key of ``name["key"]`` or ``name$key``."""
    as_labels: bool = False
    """The argument of a factor, which must not pass through float64."""


@dataclass(frozen=True)
class Expression:
    code: CodeType
    references: dict[str, Reference]
    """By placeholder."""
    calls: tuple[frozenset[str], ...]
    """The placeholders under each call."""
    reaches_inside: bool
    """Whether it has subscripts or attributes, which may look at other rows."""


@lru_cache(maxsize=1024)
def compile_expression(text: str, role: str) -> Expression:
    tokens = tokenize(text, role)
    source, references = _python_source(tokens)
    rewriter = _Rewriter(references, any(token.text in ("%%", "%/%") for token in tokens))
    try:
        tree = ast.fix_missing_locations(rewriter.visit(ast.parse(source, mode="eval")))
        code = compile(tree, "<formula>", "eval")
    except (SyntaxError, ValueError):
        raise syntax_error(
            role,
            text,
            "it is not a valid expression. Put a name with spaces or symbols inside `backticks`, "
            "and define lambdas and loops outside the formula",
        ) from None
    except (RecursionError, MemoryError):
        raise syntax_error(role, text, "it is too long; compute it as a column first") from None
    return Expression(code, references, tuple(rewriter.calls), rewriter.reaches_inside)


def _python_source(tokens: tuple[Token, ...]) -> tuple[str, dict[str, Reference]]:
    placeholders: dict[Reference, str] = {}
    out, at = [], 0
    while at < len(tokens):
        token, used = tokens[at], 1
        if token.kind == "name" and _texts(tokens, at + 1, 1) == ["="]:
            out.append(token.text.replace(".", "_"))
        elif token.is_name:
            reference, used = _reference(tokens, at)
            out.append(placeholders.setdefault(reference, f"_{len(placeholders)}"))
        elif token.kind == "string":
            out.append(repr(string_value(token)))
        elif token.kind == "number":
            digits = token.text.removesuffix("L")
            out.append((digits.lstrip("0") or "0") if digits.isdigit() else digits)
        else:
            out.append(_SPELLINGS.get(token.text, token.text))
        at += used
    return " ".join(out), {name: reference for reference, name in placeholders.items()}


def _texts(tokens: tuple[Token, ...], start: int, length: int) -> list[str]:
    return [token.text for token in tokens[max(start, 0) : max(start + length, 0)]]


def _reference(tokens: tuple[Token, ...], at: int) -> tuple[Reference, int]:
    """The reference that starts at a name, and how many tokens it takes."""
    name, exact, key, used = tokens[at].name, tokens[at].kind == "quoted", None, 1
    following = _texts(tokens, at + 1, 3)
    if following[::2] in (["(", ")"], ["[", "]"]) and tokens[at + 2].kind == "string":
        if following[0] == "[":
            key, used = string_value(tokens[at + 2]), 4
        elif tokens[at].text == "Q":  # patsy's way to quote a name
            name, exact, used = string_value(tokens[at + 2]), True, 4
    elif following[:1] == ["$"] and len(following) > 1:
        key, used = tokens[at + 2].name, 3
    after, before = _texts(tokens, at + used, 1), _texts(tokens, at - 2, 2)
    in_factor = before[1:] == ["("] and before[0] in _FACTOR_MAKERS and after in ([")"], [","])
    return Reference(name, after == ["("], exact, key, in_factor), used


class _Rewriter(ast.NodeTransformer):
    """Route operators and calls through the helpers that `evaluation` provides."""

    def __init__(self, references: dict[str, Reference], r_remainders: bool) -> None:
        self.references, self.r_remainders = references, r_remainders
        self.under_step = False
        self.calls: list[frozenset[str]] = []
        self.reaches_inside = False

    def helper(self, name: str, operator: ast.AST, *operands: ast.expr) -> ast.Call:
        symbol = ast.Constant(type(operator).__name__)
        return ast.Call(ast.Name(name, ast.Load()), [symbol, *map(self.visit, operands)], [])

    def visit(self, node: ast.AST) -> Any:
        """Under a step a column keeps its stored precision, so a cut falls as in pandas."""
        outer = self.under_step
        self.under_step = outer or self._is_step(node)
        visited = super().visit(node)
        self.under_step = outer
        if outer and isinstance(node, ast.Name):
            return ast.Call(ast.Name("_stored", ast.Load()), [visited], [])
        return visited

    def _is_step(self, node: ast.AST) -> bool:
        if not isinstance(node, ast.Call):
            rounds = isinstance(getattr(node, "op", None), (ast.Mod, ast.FloorDiv))
            return rounds or isinstance(node, ast.Compare)
        named = self.references.get(getattr(node.func, "id", ""))
        name = named.name.rpartition(".")[2] if named else getattr(node.func, "attr", "")
        return name in _STEPS

    def visit_BinOp(self, node: ast.BinOp) -> ast.Call:
        left = node.left
        if (
            self.r_remainders
            and isinstance(node.op, (ast.Mod, ast.FloorDiv))
            and isinstance(left, ast.BinOp)
            and isinstance(left.op, (ast.Mult, ast.Div))
            and left.col_offset == node.col_offset  # so it was not in brackets
        ):
            # In R, a * b %% c is a * (b %% c).
            tight = ast.copy_location(ast.BinOp(left.right, node.op, node.right), left.right)
            return self.helper("_arithmetic", left.op, left.left, tight)
        return self.helper("_arithmetic", node.op, left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.Call:
        logical = isinstance(node.op, (ast.Not, ast.Invert))
        return self.helper("_logic" if logical else "_arithmetic", node.op, node.operand)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.Call:
        return self.helper("_logic", node.op, *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.Call:
        if len(node.ops) > 1:
            raise SyntaxError("chained comparison")
        return self.helper("_compare", node.ops[0], node.left, node.comparators[0])

    def visit_Call(self, node: ast.Call) -> ast.Call:
        site = ast.Constant(len(self.calls))
        self.calls.append(frozenset(n.id for n in ast.walk(node) if isinstance(n, ast.Name)))
        self.generic_visit(node)
        return ast.Call(ast.Name("_call", ast.Load()), [site, node.func, *node.args], node.keywords)

    def generic_visit(self, node: ast.AST) -> Any:
        if isinstance(node, ast.comprehension):
            raise SyntaxError("comprehension")
        self.reaches_inside |= isinstance(node, (ast.Attribute, ast.Subscript))
        return super().generic_visit(node)
