"""Keep users' text as text in each format."""

from __future__ import annotations

import html as _html
import re
import unicodedata

# Control characters, line separators, overrides of direction, surrogates and private use.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\uf8ff]")
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # a row must not start with [ or *
    "\\": r"\textbackslash{}",
    "~": r"$\sim$",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≠": r"$\ne$",
    "−": "$-$",
    **{
        letter: "$\\"
        + unicodedata.name(letter).split()[-1].lower().replace("lamda", "lambda")
        + "$"
        for letter in "αβγδεζηθικλμνξπρστυφχψω"
    },
    **{
        letter: "$\\"
        + unicodedata.name(letter).split()[-1].title().replace("Lamda", "Lambda")
        + "$"
        for letter in "ΓΔΘΛΞΠΣΦΨΩ"
    },
}


def plain(text: str) -> str:
    """Show line breaks, terminal escapes and other invisible controls instead of obeying them."""
    return _CONTROLS.sub(lambda found: ascii(found.group())[1:-1], text)


def html(text: str) -> str:
    return _html.escape(plain(text))


def markdown(text: str) -> str:
    # An underscore inside a word marks nothing. "<" is an entity because not every renderer
    # honours a backslash before it.
    special = r"[\\`*\[\]|~$^@{}]|(?<![^\W_])_|_(?![^\W_])|:(?=//)|(?<=www)\.|^[#+=-]"
    return _html.escape(re.sub(special, r"\\\g<0>", plain(text)), quote=False)


def latex(text: str) -> str:
    escaped = "".join(_LATEX.get(char, char) for char in plain(text))
    return re.sub("-(?=-)", "-{}", escaped)
