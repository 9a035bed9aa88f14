"""How wide a text is when it is typeset, and where it can break.

Widths are in ems, which are multiples of the size of the type.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache

from hetreg.tables.escape import plain
from hetreg.tables.layout import Cell, Number
from hetreg.tables.minus import MINUS, with_minus_signs

# Generous widths for the characters that a typeface does not list.
_SMALL_LETTER = 0.65
_CAPITAL = 0.85
_SYMBOL = 1.0  # the scripts of East Asia too
_FIRST_SYMBOL = "\u2000"

SAFE_SHARE = 0.95
"""How much of a line one word may fill, since the reader's font may be a little wider."""

_REMEMBERED_WIDTHS = 2048  # more than the words of a page

_WORD = re.compile(r"[^ ]+ *| +")
_UP_TO_PUNCTUATION = re.compile(r".+?(?:[_:+*/,~|=(\[]+|$)")


class Typeface:
    """The widths of a font's characters. Those of numbers are exact."""

    def __init__(
        self, characters_by_width: Mapping[float, str], has_small_stars: bool = False
    ) -> None:
        self._has_small_stars = has_small_stars
        self._widths = {
            character: width
            for width, characters in characters_by_width.items()
            for character in characters
        }

        # Each text is measured many times while a table is planned.
        self.width = lru_cache(_REMEMBERED_WIDTHS)(self._measure)

    def phantom(self, cell: Cell) -> str:
        """The invisible characters that follow a number."""
        phantom = with_minus_signs(Number(cell.phantom))

        # A small star is as wide as a bracket, so a column that has both needs room for only one.
        if self._has_small_stars and {")", "*"} <= set(cell.text + phantom):
            return phantom.replace(")" if ")" in phantom else "*", "", 1)
        return phantom

    def fragments(self, text: str, room: float) -> list[str]:
        """The text, cut only inside the words that are too long for a line of this width."""
        fragments = [""]
        for word in _WORD.findall(plain(text)):
            first, *rest = self._cut(word, SAFE_SHARE * room)
            fragments[-1] += first
            fragments += rest
        return fragments

    def lines(self, text: str, room: float) -> list[str]:
        """The text as it wraps at this width."""
        if self.width(text) <= room:
            return [text]

        lines = [""]
        for fragment in self.fragments(text, room):
            for word in _WORD.findall(fragment):
                if lines[-1] and self.width(lines[-1] + word.rstrip()) > room:
                    lines.append("")
                lines[-1] += word
        return [line.rstrip() for line in lines]

    def n_lines(self, text: str, room: float) -> int:
        """How many lines the text takes at this width, once it has its minus signs."""
        return len(self.lines(with_minus_signs(text), room))

    def wraps(self, text: str, room: float) -> bool:
        return self.n_lines(text, room) > 1

    def parted(self, text: str, room: float, n_lines: int) -> tuple[str, str]:
        """The text of the first so many lines at this width, and the rest."""
        text = plain(text)
        end = 0
        for line in self.lines(text, room)[:n_lines]:
            end = text.index(line, end) + len(line)
        return text[:end], text[end:].lstrip()

    def _cut(self, word: str, room: float) -> list[str]:
        """After its punctuation, and anywhere in a stretch that is still too long."""
        if self.width(word.rstrip()) <= room:
            return [word]

        pieces = []
        for stretch in _UP_TO_PUNCTUATION.findall(word):
            pieces.append("")
            for character in stretch:
                if pieces[-1] and self.width(pieces[-1] + character) > room:
                    pieces.append("")
                pieces[-1] += character
        return pieces

    def _measure(self, text: str) -> float:
        return sum(map(self._character_width, plain(text)))

    def _character_width(self, character: str) -> float:
        if character in self._widths:
            return self._widths[character]
        if unicodedata.combining(character):
            return 0.0

        without_accents = unicodedata.normalize("NFD", character)[0]
        if without_accents in self._widths:
            return self._widths[without_accents]
        if character >= _FIRST_SYMBOL:
            return _SYMBOL
        return _CAPITAL if character.isupper() else _SMALL_LETTER


TIMES = Typeface(
    {
        0.25: " ,.|",
        0.278: "/:;\\ijlt",
        0.333: "!'()-I[]`fr²³",
        0.389: "Js",
        0.444: '?acez"',
        0.5: "#$*0123456789_^{}bdghknopquvxy",
        0.564: f"+<=>~×FPS{MINUS}",
        0.611: "ELTZ",
        0.667: "BCR",
        0.722: "ADGHKNOQUVXYw",
        0.833: "&%m",
        0.944: "@MW",
    }
)

# Where LaTeX's font encodings differ, as they do for "_", this has the wider.
COMPUTER_MODERN = Typeface(
    {
        0.278: "!,.:;[]|il",
        0.306: "fj",
        0.333: " -",
        0.392: "()Irst",
        0.444: "cez",
        0.47: "*",
        0.5: "$/0123456789\\{}'`?ago²³",
        0.528: '"Jkqvxy',
        0.556: "Sbdhnpu",
        0.625: "LZ^",
        0.681: "EFP",
        0.736: "BCRTw",
        0.778: f"&+<=>@_~×ADGHKNOQUVXY{MINUS}",
        0.833: "#%m",
        0.917: "M",
        1.028: "WÆŒæœ",
    },
    has_small_stars=True,
)
