"""Compile an R or Python expression over columns to Python code that has R's meaning.

Names never reach the compiled code. Each becomes a *placeholder* (``_0``, ``_1``, ...), which is
bound later to a column, a value or a function. So a column's name is never run, and the code
depends on the text alone.

There are two steps. The tokens are respelt as Python, and then each operator and call is routed
through a helper that `running` supplies::

    log(x) ^ 2    →    _0 ( _1 ) ** 2    →    _arithmetic("**", _call(0, _0, _1), 2)

The 0 that `_call` gets first is the call's *site*: its number within the expression.
"""

from __future__ import annotations

import ast
import copy
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from types import CodeType
from typing import Any, NamedTuple

from hetreg.formula.tokens import Token, string_value, syntax_error, text_at, tokenize

# An expression is compiled again each time that it is evaluated, unless it is among this many.
_CACHED_EXPRESSIONS = 1024

# R's & and | bind more loosely than comparisons, as Python's `and` and `or` do.
_PYTHON_FOR_R = {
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

# The symbol that a helper gets for each operator. Python's bitwise ones cannot be written.
_SYMBOL_OF: dict[type[ast.AST], str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.FloorDiv: "//",
    ast.Mod: "%",
    ast.Pow: "**",
    ast.MatMult: "@",
    ast.USub: "unary -",
    ast.UAdd: "unary +",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Is: "is",
    ast.IsNot: "is not",
    ast.In: "in",
    ast.NotIn: "not in",
    ast.And: "and",
    ast.Or: "or",
    ast.Not: "not",
    ast.Invert: "not",  # pandas users write ~ for it
}

# The tokens of a range, each with a space after it. Either end may have a sign, and R's L.
_RANGE = re.compile(r"((?:- )?\d+)L? : ((?:- )?\d+)L? ")
_MAX_RANGE_TOKENS = 5
_POWERS = ("^", "**")

INDICATORS = ".indicators"
"""The name under which hetreg's i() is compiled. No Python function can have it."""

_FACTOR_FUNCTIONS = frozenset(["C", "factor", "as.factor", "relevel", INDICATORS])

# Like comparisons and remainders, these jump at a threshold, where the last digit decides.
_STEP_FUNCTIONS = frozenset(["floor", "ceiling", "ceil", "trunc", "sign", "astype"])


class Reference(NamedTuple):
    """A name, and how the expression uses it."""

    name: str
    is_called: bool = False
    is_quoted: bool = False
    """Whether it is in backticks or ``Q()``, so that its dots are never attribute lookups."""
    key: str | None = None
    """The key of ``name["key"]`` or ``name$key``."""
    as_labels: bool = False
    """Whether it is the argument of a factor, which must not pass through float64."""


@dataclass(frozen=True)
class Expression:
    """Compiled code, and what its placeholders stand for."""

    code: CodeType
    references: dict[str, Reference]
    """By placeholder."""
    placeholders_by_site: tuple[frozenset[str], ...]
    """For each call, the placeholders in its function and its arguments."""
    has_subscripts_or_attributes: bool
    """These may look at other rows, as ``x[::-1]`` and ``(x + z).cumsum()`` do."""
    makes_factor: bool
    """Whether the whole expression is one call of ``factor()`` or the like."""


class ParsedExpression(NamedTuple):
    """An expression in Python's syntax, with a placeholder for each name and its own operators."""

    tree: ast.Expression
    references: dict[str, Reference]
    """By placeholder."""
    tokens: tuple[Token, ...]


def parse_expression(text: str, role: str) -> ParsedExpression:
    """Read one variable's text. `role` is what a syntax error calls it."""
    tokens = tokenize(text, role)
    source, references = _as_python(tokens)
    with _explaining_syntax(text, role, tokens):
        return ParsedExpression(ast.parse(source, mode="eval"), references, tokens)


@lru_cache(maxsize=_CACHED_EXPRESSIONS)
def compile_expression(text: str, role: str) -> Expression:
    """Compile one variable's text. `role` is what a syntax error calls it."""
    parsed, references, tokens = parse_expression(text, role)
    makes_factor = isinstance(parsed.body, ast.Call) and tokens[0].text in _FACTOR_FUNCTIONS

    has_r_remainders = any(token.text in ("%%", "%/%") for token in tokens)
    rewriter = _Rewriter(references, has_r_remainders)
    with _explaining_syntax(text, role, tokens):
        tree = rewriter.visit(parsed)
        code = compile(ast.fix_missing_locations(tree), "<formula>", "eval")

    return Expression(
        code,
        references,
        tuple(rewriter.placeholders_by_site),
        rewriter.has_subscripts_or_attributes,
        makes_factor,
    )


@contextmanager
def _explaining_syntax(text: str, role: str, tokens: tuple[Token, ...]) -> Iterator[None]:
    try:
        yield
    except (SyntaxError, ValueError):
        raise syntax_error(role, text, _why_invalid(tokens)) from None
    except (RecursionError, MemoryError):
        raise syntax_error(role, text, "it is too long; compute it as a column first") from None


def _why_invalid(tokens: tuple[Token, ...]) -> str:
    texts = [token.text for token in tokens]
    if ":" in texts and "lambda" not in texts:
        return (
            "':' makes a range of two whole numbers, as in 1:3. For other ends, write "
            "x >= a & x <= b. Put a name with symbols inside `backticks`"
        )
    return (
        "it is not a valid expression. Put a name with spaces or symbols inside `backticks`, "
        "join comparisons with &, and define lambdas and loops outside the formula"
    )


# From tokens to Python source


class _PythonSource(NamedTuple):
    text: str
    references: dict[str, Reference]
    """By placeholder."""


class _ReadReference(NamedTuple):
    reference: Reference
    end: int
    """The position after its last token."""


def _as_python(tokens: tuple[Token, ...]) -> _PythonSource:
    """Respell the tokens as Python, with a placeholder for each name."""
    placeholders: dict[Reference, str] = {}
    pieces = []
    openers: list[str] = []
    position = 0
    while position < len(tokens):
        token = tokens[position]
        if token.depth_change > 0:
            openers.append(token.text)
        elif token.depth_change < 0:
            openers.pop()

        # Within square brackets or braces, a colon is Python's.
        colon_is_range = not openers or openers[-1] == "("
        names_an_argument = token.kind == "name" and text_at(tokens, position + 1) == "="

        if colon_is_range and (whole_range := _read_range(tokens, position)):
            pieces.append(f"_range({whole_range.first}, {whole_range.last})")
            position = whole_range.end
        elif token.is_name and not names_an_argument:
            reference, position = _read_reference(tokens, position)
            pieces.append(placeholders.setdefault(reference, f"_{len(placeholders)}"))
        else:
            pieces.append(_python_spelling(token))
            position += 1

    references = {placeholder: reference for reference, placeholder in placeholders.items()}
    return _PythonSource(" ".join(pieces), references)


def _python_spelling(token: Token) -> str:
    """Of any token but a reference."""
    if token.kind == "name":
        return token.text.replace(".", "_")  # a keyword argument, such as R's Boundary.knots
    if token.kind == "string":
        return repr(string_value(token))
    if token.kind == "number":
        number = token.text.removesuffix("L")  # R's mark of an integer
        if number.isdigit():
            return number[:-1].lstrip("0") + number[-1]  # Python refuses leading zeros
        return number
    return _PYTHON_FOR_R.get(token.text, token.text)


def _read_reference(tokens: tuple[Token, ...], start: int) -> _ReadReference:
    """Read ``x``, ``table["x"]``, ``table$x`` or ``Q("x")``, which is patsy's way to quote."""
    name = tokens[start].name
    is_quoted = tokens[start].kind == "quoted"
    key = None
    end = start + 1

    if _is_bracketed_string(tokens, start + 1, "[", "]"):
        key = string_value(tokens[start + 2])
        end = start + 4
    elif tokens[start].text == "Q" and _is_bracketed_string(tokens, start + 1, "(", ")"):
        name = string_value(tokens[start + 2])
        is_quoted = True
        end = start + 4
    elif text_at(tokens, start + 1) == "$" and start + 2 < len(tokens):
        key = tokens[start + 2].name
        end = start + 3

    is_called = text_at(tokens, end) == "("
    is_argument_of_factor = (
        text_at(tokens, start - 2) in _FACTOR_FUNCTIONS
        and text_at(tokens, start - 1) == "("
        and text_at(tokens, end) in (")", ",")
    )
    reference = Reference(name, is_called, is_quoted, key, as_labels=is_argument_of_factor)
    return _ReadReference(reference, end)


class _ReadRange(NamedTuple):
    first: int
    last: int
    end: int
    """The position after its last token."""


def _read_range(tokens: tuple[Token, ...], start: int) -> _ReadRange | None:
    """Read R's ``1:3`` or ``-2:2``, if one starts here.

    In R only a sign and a power bind more tightly than the colon, so ``x - 1:3`` subtracts a range.
    A range beside a power is not read, and is then refused.
    """
    is_subtraction = tokens[start].text == "-" and start > 0 and tokens[start - 1].ends_operand
    if is_subtraction or tokens[start].kind not in ("number", "symbol"):
        return None

    ahead = tokens[start : start + _MAX_RANGE_TOKENS]
    match = _RANGE.match("".join(f"{token.text} " for token in ahead))
    if match is None:
        return None

    end = start + match.group().count(" ")
    if text_at(tokens, start - 1) in _POWERS or text_at(tokens, end) in _POWERS:
        return None
    first, last = (int(number.replace(" ", "")) for number in match.groups())
    return _ReadRange(first, last, end)


def _is_bracketed_string(tokens: tuple[Token, ...], start: int, opener: str, closer: str) -> bool:
    return (
        text_at(tokens, start) == opener
        and text_at(tokens, start + 2) == closer
        and tokens[start + 1].kind == "string"
    )


# From Python's operators to the helpers


class _Rewriter(ast.NodeTransformer):
    """Routes operators and calls through `_arithmetic`, `_compare`, `_logic` and `_call`.

    Columns are widened to float64 when they are read. But in a *step*, which is an operation that
    jumps at a threshold, a float32 value of 0.1 must not count as above 0.1. So each name within a
    step is wrapped in `_stored`, which restores its precision, and the cut falls as in pandas.
    """

    def __init__(self, references: dict[str, Reference], has_r_remainders: bool) -> None:
        self._references = references
        self._has_r_remainders = has_r_remainders
        self._is_within_step = False

        self.placeholders_by_site: list[frozenset[str]] = []
        self.has_subscripts_or_attributes = False

    def visit(self, node: ast.AST) -> Any:
        was_within_step = self._is_within_step
        self._is_within_step = was_within_step or self._is_step(node)
        rewritten = super().visit(node)
        self._is_within_step = was_within_step

        if was_within_step and isinstance(node, ast.Name):
            return _call_to("_stored", [rewritten])
        return rewritten

    def visit_BinOp(self, node: ast.BinOp) -> ast.Call:
        if self._has_r_remainders:
            node = _with_r_precedence(node)
        return self._through("_arithmetic", node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.Call:
        helper = "_logic" if isinstance(node.op, ast.Not | ast.Invert) else "_arithmetic"
        return self._through(helper, node.op, node.operand)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.Call:
        return self._through("_logic", node.op, *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.Call:
        if len(node.ops) == 1:
            return self._through("_compare", node.ops[0], node.left, node.comparators[0])
        if not all(isinstance(op, ast.Lt | ast.LtE | ast.Gt | ast.GtE) for op in node.ops):
            raise SyntaxError("a chain such as a == b == c, which languages read differently")

        # 1 < x < 4 is 1 < x and x < 4. Rewriting changes a node, so each link has its own copy.
        lefts = [node.left, *copy.deepcopy(node.comparators[:-1])]
        links = [
            ast.Compare(left, [op], [right])
            for left, op, right in zip(lefts, node.ops, node.comparators, strict=True)
        ]
        return self._through("_logic", ast.And(), *links)

    def visit_Call(self, node: ast.Call) -> ast.Call:
        site = len(self.placeholders_by_site)
        placeholders = (inner.id for inner in ast.walk(node) if isinstance(inner, ast.Name))
        self.placeholders_by_site.append(frozenset(placeholders))

        self.generic_visit(node)
        return _call_to("_call", [ast.Constant(site), node.func, *node.args], *node.keywords)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        if isinstance(node, ast.comprehension):
            raise SyntaxError("comprehension")
        if isinstance(node, ast.Attribute | ast.Subscript):
            self.has_subscripts_or_attributes = True
        return super().generic_visit(node)

    def _through(self, helper: str, operator: ast.AST, *operands: ast.expr) -> ast.Call:
        """The call ``helper(symbol, *operands)``."""
        symbol = ast.Constant(_SYMBOL_OF[type(operator)])
        rewritten_operands = [self.visit(operand) for operand in operands]
        return _call_to(helper, [symbol, *rewritten_operands])

    def _is_step(self, node: ast.AST) -> bool:
        if isinstance(node, ast.BinOp):
            return isinstance(node.op, ast.Mod | ast.FloorDiv)
        if isinstance(node, ast.Call):
            return self._last_name_of(node.func) in _STEP_FUNCTIONS
        return isinstance(node, ast.Compare)

    def _last_name_of(self, function: ast.expr) -> str | None:
        """The name after the last dot, so that ``np.floor`` counts as ``floor`` does."""
        if isinstance(function, ast.Attribute):
            return function.attr
        if isinstance(function, ast.Name) and function.id in self._references:
            return self._references[function.id].name.split(".")[-1]
        return None


def _with_r_precedence(node: ast.BinOp) -> ast.BinOp:
    """Regroup ``a * b %% c``, which Python reads as (a * b) % c, and R as a * (b %% c)."""
    product = node.left
    if not isinstance(node.op, ast.Mod | ast.FloorDiv):
        return node
    if not (isinstance(product, ast.BinOp) and isinstance(product.op, ast.Mult | ast.Div)):
        return node
    if product.col_offset != node.col_offset:  # so the user put the product in brackets
        return node

    remainder = ast.copy_location(ast.BinOp(product.right, node.op, node.right), product.right)
    return ast.BinOp(product.left, product.op, remainder)


def _call_to(helper: str, arguments: list[ast.expr], *keywords: ast.keyword) -> ast.Call:
    return ast.Call(ast.Name(helper, ast.Load()), arguments, list(keywords))
