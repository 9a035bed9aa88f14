"""Text that pdfLaTeX can set with no package, and that XeLaTeX and LuaLaTeX set alike."""

from __future__ import annotations

import re
import unicodedata

from hetreg.tables.escape import plain


def _greek_command(letter: str) -> str:
    """LaTeX's command for a Greek letter, from its name in Unicode."""
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())


_SYMBOLS = {"ο": "o", "ς": r"\varsigma", "ħ": r"\hbar", "−": "-", "′": "'", "″": "''"}
_SYMBOLS |= {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "√": r"\surd", "∞": r"\infty"}
_SYMBOLS |= {"×": r"\times", "±": r"\pm", "÷": r"\div", "·": r"\cdot", "⋅": r"\cdot", "∗": "*"}
_SYMBOLS |= {"µ": r"\mu", "∆": r"\Delta", "∂": r"\partial", "∑": r"\Sigma", "∈": r"\in"}
_SYMBOLS |= {"→": r"\to", "←": r"\gets", "↑": r"\uparrow", "↓": r"\downarrow", "∼": r"\sim"}
_SYMBOLS |= {**dict.fromkeys("✓✔", r"\surd"), **dict.fromkeys("✕✗✘", r"\times")}
_SYMBOLS |= {"ϵ": r"\epsilon", "ϕ": r"\phi", "ℓ": r"\ell", "ⁿ": "^n"}
_SYMBOLS |= {char: f"_{letter}" for char, letter in zip("ᵢⱼₖₙₜ₊₋", "ijknt+-", strict=True)}
# LaTeX has Greek in mathematics only, and there without the letters that look Latin.
_MATH = {
    **{letter: _greek_command(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    **{
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    },
    **_SYMBOLS,
    **{char: f"^{digit}" for digit, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: f"_{digit}" for digit, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "~": r"\sim",
    "⁺": "^+",
    "⁻": "^-",
}

# Characters that the default font encoding lacks, with their names in the T1 encoding.
_IN_T1 = {"ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH", "đ": "dj", "Đ": "DJ", "ŋ": "ng", "Ŋ": "NG"}
_IN_T1 |= {"«": "guillemotleft", "»": "guillemotright", "‹": "guilsinglleft", "›": "guilsinglright"}
_IN_T1 |= {"„": "quotedblbase", "‚": "quotesinglbase"}

# What to write in running text for each character that cannot stand as it is.
_TEXT = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # a row must not start with [ or *
    **{char: f"${command}$" for char, command in _MATH.items()},
    **{char: rf"\UseTextSymbol{{T1}}{{\{name}}}" for char, name in _IN_T1.items()},
    **dict.fromkeys("\u2002\u2003\u2007\u2009\u202f", " "),
    **dict.fromkeys("\u200b\u2060\ufeff", ""),
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "'": r"\textquotesingle{}",
    '"': r"\texttt{\char34}",
}

# The command for each combining accent, in text and then in mathematics.
_ACCENTS = {
    **dict(zip("\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308", "`'^~=u.\"", strict=True)),
    **dict(zip("\u030a\u030b\u030c\u0323\u0327\u0331", "rHvdcb", strict=True)),
    "\u0326": "textcommabelow",
    "\u0328": r"UseTextAccent{T1}{\k}",
}
_MATH_ACCENTS = {
    "\u0300": "grave",
    "\u0301": "acute",
    "\u0302": "hat",
    "\u0304": "bar",
    "\u0308": "ddot",
}

_LETTER = re.compile(r".[\u0300-\u036f]*", re.DOTALL)


def escape_latex(text: str) -> str:
    """Text as LaTeX source. Other scripts stay as they are, and need XeLaTeX or LuaLaTeX."""
    decomposed = unicodedata.normalize("NFD", plain(text))
    source = "".join(_escape_letter(letter) for letter in _LETTER.findall(decomposed))
    return re.sub("-(?=-)", "-{}", source)  # two hyphens would make a dash


def _escape_letter(letter: str) -> str:
    """`letter` is one character, followed by any accents that combine with it."""
    composed = unicodedata.normalize("NFC", letter)
    if composed in _TEXT:
        return _TEXT[composed]

    base, accents = letter[0], letter[1:]
    if base.isascii() and base.isalpha() and set(accents) <= set(_ACCENTS):
        return _accented(base, [_ACCENTS[accent] for accent in accents])
    if base in _MATH and base.isalpha() and set(accents) <= set(_MATH_ACCENTS):
        symbol = _accented(_MATH[base], [_MATH_ACCENTS[accent] for accent in accents])
        return f"${symbol}$"

    if base in _TEXT and base.isascii():  # one of LaTeX's special characters, under an accent
        return _TEXT[base] + accents
    return composed


def _accented(source: str, commands: list[str]) -> str:
    for command in commands:
        source = rf"\{command}{{{source}}}"
    return source
