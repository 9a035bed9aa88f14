"""True minus signs, for the formats that are typeset.

A hyphen becomes one only in text that is known to be hetreg's own. In the user's it may be a
hyphen, as in "COVID-19" or "18-24".
"""

from __future__ import annotations

import re

from hetreg.tables.layout import Number
from hetreg.tables.names import Name, Phrase

MINUS = "\N{MINUS SIGN}"

_NUMBER = re.compile(r"-?\d+(\.\d+)?(e[-+]\d+)?")
_SIGN = re.compile(
    r"""
    (?<![\w)\]-]) - (?=\d|inf\b)  # of a number
    | (?<=\de) - (?=\d)           # of an exponent
    | (?<=\ ) - (?=\ )            # of a difference
    """,
    re.VERBOSE,
)


def with_minus_signs(text: str) -> str:
    """A cell, a title or a note, with a minus for each hyphen that is known to stand for one."""
    if "-" not in text:
        return text

    is_numeric_level = isinstance(text, Name) and _NUMBER.fullmatch(text)
    if isinstance(text, Number) or is_numeric_level:
        return text.replace("-", MINUS)

    if isinstance(text, Phrase) and text == "".join(text.parts):
        return "".join(_part_with_minus_signs(part) for part in text.parts)
    return text


def _part_with_minus_signs(part: str) -> str:
    """The parts of a phrase that are not names are hetreg's own words."""
    if isinstance(part, Name):
        return with_minus_signs(part)
    return _SIGN.sub(MINUS, part)
