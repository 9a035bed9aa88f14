"""Text that pdfLaTeX can set with no package, and that XeLaTeX and LuaLaTeX set alike."""

from __future__ import annotations

import re
import unicodedata

from hetreg.tables.escape import plain


def _greek(letter: str) -> str:
    name = unicodedata.name(letter).split()[-1].replace("LAMDA", "LAMBDA")
    return "\\" + (name.title() if letter.isupper() else name.lower())


_SYMBOLS = {"ο": "o", "ς": r"\varsigma", "ħ": r"\hbar", "−": "-", "′": "'", "″": "''"}
_SYMBOLS |= {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "√": r"\surd", "∞": r"\infty"}
# LaTeX has Greek in mathematics only, and there without the letters that look Latin.
_MATH = {
    **{letter: _greek(letter) for letter in "αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΥΦΨΩ"},
    **{a: rf"\mathrm{{{b}}}" for a, b in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)},
    **_SYMBOLS,
    **{char: f"^{at}" for at, char in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{char: f"_{at}" for at, char in enumerate("₀₁₂₃₄₅₆₇₈₉")},
    "~": r"\sim",
    "⁺": "^+",
    "⁻": "^-",
}
_IN_T1 = {"ð": "dh", "Ð": "DH", "þ": "th", "Þ": "TH", "đ": "dj", "Đ": "DJ", "ŋ": "ng", "Ŋ": "NG"}
_IN_T1 |= {"«": "guillemotleft", "»": "guillemotright", "‹": "guilsinglleft", "›": "guilsinglright"}
_IN_T1 |= {"„": "quotedblbase", "‚": "quotesinglbase"}
_TEXT = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},  # a row must not start with [ or *
    **{char: f"${command}$" for char, command in _MATH.items()},
    # The default font encoding lacks these, and the kernel lends them from T1.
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


def latex(text: str) -> str:
    """Other scripts stay as they are, and need XeLaTeX or LuaLaTeX."""
    letters = _LETTER.findall(unicodedata.normalize("NFD", plain(text)))
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, letters)))


def _letter(letter: str) -> str:
    base, marks = letter[0], letter[1:]
    whole = unicodedata.normalize("NFC", letter)
    if whole in _TEXT:
        return _TEXT[whole]
    if base.isascii() and base.isalpha() and set(marks) <= set(_ACCENTS):
        for mark in marks:
            base = rf"\{_ACCENTS[mark]}{{{base}}}"
        return base
    if base in _MATH and base.isalpha() and set(marks) <= set(_MATH_ACCENTS):
        base = _MATH[base]
        for mark in marks:
            base = rf"\{_MATH_ACCENTS[mark]}{{{base}}}"
        return f"${base}$"
    return _TEXT[base] + marks if base in _TEXT and base.isascii() else whole
