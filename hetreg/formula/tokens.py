"""Split formulas and expressions into tokens, and join tokens into text again.

The language mixes R and Python. As in R, a name may hold dots (``as.factor``), and any other name
can be written between backticks. Throughout, `role` is what messages call the text that is being
read, such as "formula" or "weights".
"""

from __future__ import annotations

import ast
import re
import warnings
from collections.abc import Sequence
from typing import Literal, NamedTuple, cast

from hetreg.errors import HetregError, shorten
from hetreg.limits import MAX_DEPTH, MAX_TOKENS

TokenKind = Literal[
    "string",  # 'b' or "b"
    "quoted",  # `net pay`
    "number",  # 2, 1e-3 or R's 2L
    "name",  # x or as.factor
    "attribute",  # the .mean of (x + z).mean()
    "keyword",  # and, or, not, and Python's other operators that are words
    "symbol",  # an operator, a bracket or a comma
]

# Any non-ASCII character may be part of a name: \w misses combining accents and vowel signs.
NAME_CHARACTER = r"(?:[\w.]|[^\x00-\x7f\s])"
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"

# Each group is named for a TokenKind. Attributes and keywords first match as names.
_TOKEN_PATTERN = re.compile(
    r"""(?P<string>"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*')"""
    r"|(?P<quoted>`[^`]*`)"
    rf"|(?P<number>{NUMBER}L?(?!{NAME_CHARACTER}))"
    rf"|(?P<name>{NAME_CHARACTER}+)"
    r"|(?P<symbol>%in%|%%|%/%|\*\*|//|[<>=!]=|&&|\|\||\S)"
)
_START_OF_OPERAND = re.compile(r"\s*[\w(`]")
_START_OF_CALL = re.compile(r"\w+\(")

_CLOSER_OF = {"(": ")", "[": "]", "{": "}"}
_CLOSERS = frozenset(_CLOSER_OF.values())
_QUOTES = frozenset(['"', "'", "`"])
_KEYWORDS = frozenset(["and", "or", "in", "is", "not", "if", "else", "for"])
_UNSPACED_SYMBOLS = frozenset(["(", ")", "[", "]", "{", "}", "=", ":", "$"])


class Token(NamedTuple):
    kind: TokenKind
    text: str
    """As it was written, with any quotes or backticks."""

    @property
    def is_name(self) -> bool:
        return self.kind in ("name", "quoted")

    @property
    def name(self) -> str:
        """The text without any backticks."""
        return self.text[1:-1] if self.kind == "quoted" else self.text

    @property
    def ends_operand(self) -> bool:
        """Whether a value can end here, so that an operator after it has a left side."""
        return self.kind not in ("symbol", "keyword") or self.text in _CLOSERS

    @property
    def depth_change(self) -> int:
        """1 for an opening bracket, −1 for a closing one, and otherwise 0."""
        if self.text in _CLOSER_OF:
            return 1
        if self.text in _CLOSERS:
            return -1
        return 0


# Stands for what comes before the first token. A text starts as the inside of a bracket does.
_START = Token("symbol", "(")


def tokenize(text: str, role: str) -> tuple[Token, ...]:
    """The tokens of a text. Its brackets must balance, within the limits on length and depth."""
    tokens: list[Token] = []
    awaited_closers: list[str] = []
    previous = _START

    for match in _TOKEN_PATTERN.finditer(text):
        token = Token(_kind_of(match, previous), match.group())

        if token.text in _QUOTES:  # with its partner it would have matched as a longer token
            raise syntax_error(role, text, f"a {token.text} is never closed")
        if token.text in _CLOSER_OF:
            awaited_closers.append(_CLOSER_OF[token.text])
        if token.text in _CLOSERS:
            if not awaited_closers or awaited_closers[-1] != token.text:
                raise syntax_error(role, text, f"{token.text!r} closes nothing")
            awaited_closers.pop()

        if previous.text == token.text == ":":  # as in R's splines::ns(x, 3)
            call = _START_OF_CALL.match(text, match.end())
            if call:
                cause = f"leave out the R package's name, and write {call.group()}...)"
                raise syntax_error(role, text, cause)
        if previous.text == "$" and not token.is_name:
            raise syntax_error(role, text, "'$' needs a column's name after it")

        tokens.append(token)
        previous = token
        if len(awaited_closers) > MAX_DEPTH:
            raise syntax_error(role, text, f"it nests more than {MAX_DEPTH} brackets deep")
        if len(tokens) > MAX_TOKENS:
            raise syntax_error(role, text, f"it is longer than {MAX_TOKENS:,} names and symbols")

    if awaited_closers:
        raise syntax_error(role, text, f"a {awaited_closers[-1]!r} is missing")
    return tuple(tokens)


def _kind_of(match: re.Match[str], previous: Token) -> TokenKind:
    """The kind of a token, which for a word depends on where it stands.

    A column may be called ``in`` or ``.hidden``. So such a word is a keyword or an attribute only
    in a place where a name could not be.
    """
    kind = cast(TokenKind, match.lastgroup)
    if kind != "name":
        return kind

    word = match.group()
    if word.startswith(".") and previous.ends_operand:
        return "attribute"
    if word in _KEYWORDS and (previous.ends_operand or previous.text == "not"):
        return "keyword"
    if word == "not" and _START_OF_OPERAND.match(match.string, match.end()):
        return "keyword"
    return "name"


def spell(tokens: Sequence[Token]) -> str:
    """Join tokens with formulaic's spacing, so that one term has one name however it is typed."""
    pieces = []
    previous = _START
    for token in tokens:
        pieces.append(_with_spacing(token, follows_operand=previous.ends_operand))
        previous = token
    return "".join(pieces)


def _with_spacing(token: Token, follows_operand: bool) -> str:
    if token.kind == "string":
        return repr(string_value(token))
    if token.text == ",":
        return ", "
    if token.kind == "keyword":
        return f" {token.text} " if follows_operand else f"{token.text} "
    if follows_operand and token.kind == "symbol" and token.text not in _UNSPACED_SYMBOLS:
        return f" {token.text} "  # a binary operator
    if follows_operand and token.kind in ("name", "number"):
        return f" {token.text}"  # or it would run into the operand before
    return token.text


def text_at(tokens: Sequence[Token], position: int) -> str | None:
    """The text of the token at a position, or None if that is beyond either end."""
    return tokens[position].text if 0 <= position < len(tokens) else None


def string_value(token: Token) -> str:
    """The string that a string token stands for, with its escapes read as Python reads them."""
    between_quotes = token.text[1:-1]
    if "\\" not in between_quotes:
        return between_quotes

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # an unknown escape such as "\d" stands for itself
            return str(ast.literal_eval(token.text))
    except (SyntaxError, ValueError):
        return between_quotes


def is_dotted_name(text: str) -> bool:
    """Whether a text is one identifier or several joined by dots, as ``x`` and ``np.log`` are."""
    return all(piece.isidentifier() for piece in text.split("."))


def without_spacing(text: str) -> str:
    """A form of the text that is the same for any spacing and either kind of quotes."""
    return "".join(text.split()).replace('"', "'")


def syntax_error(role: str, text: str, cause: str) -> HetregError:
    return HetregError(f"Cannot read the {role} {shorten(text)!r}: {cause}.")
