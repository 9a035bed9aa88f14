"""Numbers as a reader wants them: enough digits at any size, and never p = 0.

Most functions return a `Number`, which is a string that also remembers its unrounded value.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

from hetreg.checks import check_whole
from hetreg.errors import HetregError
from hetreg.tables.layout import Number, NumberKind
from hetreg.tables.names import Heading, Name, level_name, value_name

STARS = (0.05, 0.01, 0.001)
"""A p-value gets a star for each of these levels that it is under."""

MAX_DIGITS = 17
"""This many significant digits tell any two float64 apart."""

_SMALLEST_P = 2e-16  # as R prints it: about the rounding error of a probability near 1
_SMALLEST_FIXED_P = 1e-3  # below this, four decimals would keep one digit at most
_LARGEST_FIXED_STATISTIC = 1e6

# From the first of these powers of ten up to the second, a number is written without an exponent.
# So is a larger one, if it is to show all the digits before its point anyway.
_MIN_FIXED_EXPONENT = -4
_MAX_FIXED_EXPONENT = 9

# An error below this share of its estimate is rounding, and earns the estimate no more digits.
_NEGLIGIBLE_ERROR = 1e-10
_FLOAT_DIGITS = 15

# A value of the data is shown to this many, unless it takes more to tell it from another.
_LABEL_DIGITS = 6


def check_digits(digits: object) -> int:
    n_digits = check_whole(digits, "digits", 1)
    if n_digits > MAX_DIGITS:
        raise HetregError(
            f"digits must be at most {MAX_DIGITS}, all that float64 has; got {n_digits}."
        )
    return n_digits


def estimate(value: float, digits: int = 4, beside: float = math.nan) -> Number:
    """As `number`, for a cell in the units of an estimate, which a style may round anew."""
    return Number(number(value, digits, beside), value, NumberKind.ESTIMATE, std_error=beside)


def number(value: float, digits: int = 4, beside: float = math.nan) -> Number:
    """A value to `digits` significant digits, or to the units digit if that needs more.

    `beside` is its standard error, if it has one. The value then gets more digits where that is
    needed to reach the error's second digit, as in 10000.123 beside 0.012.
    """
    if math.isnan(value):
        return Number("NaN", value)
    if math.isinf(value):
        return Number("inf" if value > 0 else "-inf", value)
    if value == 0:
        return Number("0", value)

    if _NEGLIGIBLE_ERROR * abs(value) < beside < abs(value):
        orders_apart = _exponent(value, _FLOAT_DIGITS) - _exponent(beside, _FLOAT_DIGITS)
        digits = max(digits, orders_apart + 2)

    exponent = _exponent(value, digits)
    if _MIN_FIXED_EXPONENT <= exponent < max(_MAX_FIXED_EXPONENT, digits):
        decimals = max(digits - 1 - exponent, 0)
        return Number(f"{value:.{decimals}f}", value)
    return Number(f"{value:.{digits - 1}e}", value)


def _exponent(value: float, digits: int) -> int:
    """The power of ten of the leading digit, after rounding to so many digits."""
    _, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    return int(exponent)


def fixed(value: float, decimals: int) -> Number:
    """A value to so many decimals, unless it is so large that they would all be noise."""
    if not abs(value) < 10.0**_FLOAT_DIGITS:
        return number(value)

    text = f"{value:.{decimals}f}"
    if float(text) == 0:
        text = text.removeprefix("-")
    return Number(text, value)


def statistic(value: float) -> Number:
    """A test statistic or a likelihood: two decimals, unless it is huge."""
    text = fixed(value, 2) if abs(value) < _LARGEST_FIXED_STATISTIC else number(value, 3)
    return Number(text, value, NumberKind.STATISTIC)


def degrees(value: float) -> Number:
    """Degrees of freedom or a count: in full if it is whole, and otherwise to three digits."""
    if float(value).is_integer():
        return Number(f"{value:.0f}", value)
    return number(value, 3)


def value_text(value: object, digits: int = _LABEL_DIGITS) -> str:
    """A value of the user's data, as a label."""
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def value_texts(values: Sequence[object]) -> list[str]:
    """Values of one column as labels, with as many digits as it takes to tell them apart."""
    distinct_numbers = {value for value in values if isinstance(value, int | float)}

    for digits in range(_LABEL_DIGITS, MAX_DIGITS + 1):
        distinct_texts = {value_text(value, digits) for value in distinct_numbers}
        if len(distinct_texts) == len(distinct_numbers):
            break
    return [value_text(value, digits) for value in values]


def level_names(values: Sequence[Hashable], column: str, *, are_levels: bool) -> list[Name]:
    """`value_texts` as names that labels can rename. A value that is a name already stays one.

    `are_levels` is False for the values of a continuous column.
    """
    name_of = level_name if are_levels else value_name
    return [
        value if isinstance(value, Name) else name_of(value, text, str(column))
        for value, text in zip(values, value_texts(values), strict=True)
    ]


def interval_ends(alpha: float) -> tuple[str, str]:
    """The headings of an interval's two columns, such as 2.5% and 97.5%."""
    low = Heading(f"{50 * alpha:g}%", ["conf_low"])
    high = Heading(f"{100 - 50 * alpha:g}%", ["conf_high"])
    return low, high


def p_value(p: float) -> Number:
    if p < _SMALLEST_P:
        text = f"<{_SMALLEST_P}"
    elif p < _SMALLEST_FIXED_P:
        text = f"{p:.1e}"
    else:
        text = fixed(p, 4)
    return Number(text, p, NumberKind.P_VALUE)


def fixed_p_value(p: float, decimals: int) -> Number:
    """A p-value as journals print it, with no exponent: "0.031" or "<0.001"."""
    smallest = 10.0**-decimals
    text = f"<{fixed(smallest, decimals)}" if p < smallest else fixed(p, decimals)
    return Number(text, p, NumberKind.P_VALUE)


def p_clause(p: float) -> str:
    """A p-value as part of a sentence, such as "p = 0.0312"."""
    return f"p{p_relation(p)}"


def p_relation(p: float) -> str:
    """What follows the name of a p-value in a sentence, such as " = 0.0312"."""
    if p < _SMALLEST_P:
        return f" < {_SMALLEST_P}"
    return f" = {p_value(p)}"


def stars(p: float, levels: Sequence[float] = STARS) -> str:
    return "".join("*" for level in levels if p < level)


def stars_note(levels: Sequence[float] = STARS) -> str:
    """The key to the stars, for the notes under a table. `levels` run from the largest down."""
    keys = [f"{'*' * n_stars} p < {level:g}" for n_stars, level in enumerate(levels, 1)]
    return "Stars: " + ", ".join(keys)
