"""Keep users' text as text in each format."""

from __future__ import annotations

import html as _html
import re

# Control characters, line separators, overrides of direction, surrogates, private use, and the
# two code points that XML forbids.
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\uf8ff\ufffe\uffff]")


_MARKDOWN_SYNTAX = re.compile(
    r"""
    [\\`*\[\]|~$^@{}]
    | (?<![^\W_])_ | _(?![^\W_])  # an underscore, unless it is inside a word
    | :(?=//) | (?<=www)\.        # what makes a link of an address
    | ^[#+=-]                     # what starts a heading, a list or a rule
    """,
    re.VERBOSE,
)
_EMOJI_COLON = re.compile(r":(?=[\w+\\-]+:)")


def plain(text: str) -> str:
    """Show line breaks, terminal escapes and other invisible controls instead of obeying them."""
    return _CONTROLS.sub(lambda control: ascii(control.group()).strip("'"), text)


def html(text: str) -> str:
    return _html.escape(plain(text))


def markdown(text: str) -> str:
    text = _MARKDOWN_SYNTAX.sub(r"\\\g<0>", plain(text))

    # "<" becomes an entity, because not every renderer honours a backslash before it.
    text = _html.escape(text, quote=False)

    # GitHub makes an emoji of ":x:" after it has undone the escapes, but only within one element.
    return _EMOJI_COLON.sub("<span>:</span>", text)


def typst(text: str) -> str:
    """A Typst string, in which no character is markup."""
    escaped = re.sub(r'["\\]', r"\\\g<0>", plain(text))
    return f'"{escaped}"'
