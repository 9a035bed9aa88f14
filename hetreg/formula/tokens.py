"""Split formulas and expressions into tokens, with R's dotted and backticked names."""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from hetreg.errors import HetregError, shorten
from hetreg.limits import MAX_DEPTH, MAX_TOKENS

# Any non-ASCII character may be part of a name: \w misses combining accents and vowel signs.
NAME_CHARACTER = r"(?:[\w.]|[^\x00-\x7f\s])"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|(?P<quoted>`[^`]*`)"
    rf"|(?P<number>{NUMBER}L?(?!{NAME_CHARACTER}))"
    rf"|(?P<name>{NAME_CHARACTER}+)"
    r"|(?P<symbol>%in%|%%|%/%|\*\*|//|[<>=!]=|&&|\|\||\S)"
)
CLOSER = {"(": ")", "[": "]", "{": "}"}
_WORDS = frozenset(["and", "or", "in", "is", "not", "if", "else", "for"])


class Token(NamedTuple):
    kind: str
    text: str

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")

    @property
    def name(self) -> str:
        return self.text[1:-1] if self.kind == "quoted" else self.text

    @property
    def ends_operand(self) -> bool:
        return self.kind not in ("symbol", "word") or self.text in ")]}"


def tokenize(text: str, role: str) -> tuple[Token, ...]:
    """Tokens with balanced brackets, within the limits on length and depth."""
    tokens: list[Token] = []
    waiting: list[str] = []
    for match in _TOKEN.finditer(text):
        token = Token(str(match.lastgroup), match.group())
        after = tokens[-1] if tokens else Token("symbol", "(")
        if token.kind == "name" and after.ends_operand and token.text.startswith("."):
            token = Token("attribute", token.text)
        elif token.text in _WORDS and (after.ends_operand or after.text == "not"):
            token = Token("word", token.text)
        elif token.text == "not" and re.match(r"\s*[\w(`]", text[match.end() :]):
            token = Token("word", "not")
        elif token.text in CLOSER:
            waiting.append(CLOSER[token.text])
        elif token.text in "\"'`":
            raise syntax_error(role, text, f"a {token.text} is never closed")
        elif token.text in ")]}" and (not waiting or waiting.pop() != token.text):
            raise syntax_error(role, text, f"{token.text!r} closes nothing")
        if after.text == token.text == ":" and (call := re.match(r"\w+\(", text[match.end() :])):
            raise syntax_error(
                role, text, f"leave out the R package's name, and write {call[0]}...)"
            )
        if after.text == "$" and not token.is_name:
            raise syntax_error(role, text, "'$' needs a column's name after it")
        tokens.append(token)
        if len(waiting) > MAX_DEPTH:
            raise syntax_error(role, text, f"it nests more than {MAX_DEPTH} brackets deep")
        if len(tokens) > MAX_TOKENS:
            raise syntax_error(role, text, f"it is longer than {MAX_TOKENS:,} names and symbols")
    if waiting:
        raise syntax_error(role, text, f"a {waiting[-1]!r} is missing")
    return tuple(tokens)


def syntax_error(role: str, text: str, cause: str) -> HetregError:
    return HetregError(f"Cannot read the {role} {shorten(text)!r}: {cause}.")


def string_value(token: Token) -> str:
    if "\\" not in token.text:
        return token.text[1:-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an unknown escape such as "\d" stands for itself
            return str(ast.literal_eval(token.text))
    except (SyntaxError, ValueError):
        return token.text[1:-1]


def spell(tokens: Sequence[Token]) -> str:
    """Join tokens with formulaic's spacing, so that one term has one name however it is typed."""
    pieces = []
    for before, token in zip([Token("symbol", "("), *tokens], tokens, strict=False):
        if token.kind == "string":
            pieces.append(repr(string_value(token)))
        elif token.text == ",":
            pieces.append(", ")
        elif token.kind == "word":
            pieces.append(" " * before.ends_operand + token.text + " ")
        elif token.kind == "symbol" and before.ends_operand and token.text not in "()[]{}=:$":
            pieces.append(f" {token.text} ")
        else:
            pieces.append(" " * (before.ends_operand and token.kind in ("name", "number")))
            pieces.append(token.text)
    return "".join(pieces)


def without_spacing(text: str) -> str:
    """The same for any spacing and either kind of quotes."""
    return "".join(text.split()).replace('"', "'")
