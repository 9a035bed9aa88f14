"""Take the calls to some functions out of an expression, and read their arguments as tokens."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from hetreg.formula.parser import partition
from hetreg.formula.tokens import Token, spell, text_at


class Call(NamedTuple):
    """One call, with its arguments still unread."""

    function: str
    text: str
    """The whole call, as in ``lag(x, 2, time=year)``."""
    positional: list[tuple[Token, ...]]
    keywords: list[tuple[str, tuple[Token, ...]]]
    """Each keyword with its argument. It is a list, so that a repeated keyword can be noticed."""

    def arguments_by_parameter(
        self, parameters: Sequence[str]
    ) -> dict[str, tuple[Token, ...]] | None:
        """Match the arguments by position and by keyword, as Python does. None if that fails."""
        arguments = dict(zip(parameters, self.positional, strict=False))
        arguments.update(self.keywords)

        has_extra_or_repeated = len(arguments) != len(self.positional) + len(self.keywords)
        has_unknown_keyword = not set(arguments) <= set(parameters)
        return None if has_extra_or_repeated or has_unknown_keyword else arguments


class ExtractedCalls(NamedTuple):
    text: str
    """The expression, with a stand-in name in backticks where each call was."""
    calls: dict[str, Call]
    """By stand-in name."""


def extract_calls(tokens: Sequence[Token], functions: Collection[str]) -> ExtractedCalls:
    """Replace each outermost call to one of the functions by a name. Brackets must balance."""
    remaining_tokens: list[Token] = []
    calls: dict[str, Call] = {}
    position = 0
    while position < len(tokens):
        token = tokens[position]
        is_function = token.kind == "name" and token.text in functions

        if is_function and text_at(tokens, position + 1) == "(":
            end = _closing_bracket(tokens, position + 1) + 1
            # No header that a user could mean has a tab at each end.
            stand_in = Token("quoted", f"`\t{len(calls)}\t`")
            calls[stand_in.name] = _read_call(tuple(tokens[position:end]))
            remaining_tokens.append(stand_in)
            position = end
        else:
            remaining_tokens.append(token)
            position += 1

    return ExtractedCalls(spell(remaining_tokens), calls)


def _closing_bracket(tokens: Sequence[Token], opening: int) -> int:
    """The position of the bracket that closes the one at `opening`."""
    position = opening
    depth = 1
    while depth > 0:
        position += 1
        depth += tokens[position].depth_change
    return position


def _read_call(tokens: tuple[Token, ...]) -> Call:
    """Read the tokens of ``function(argument, keyword=argument, ...)``."""
    positional = []
    keywords = []

    unread: tuple[Token, ...] | None = tokens[2:-1]  # what is between the brackets
    while unread:
        argument, unread = partition(unread, ",")
        if len(argument) > 2 and argument[0].is_name and argument[1].text == "=":
            keywords.append((argument[0].name, argument[2:]))
        elif argument:
            positional.append(argument)

    return Call(tokens[0].text, spell(tokens), positional, keywords)
