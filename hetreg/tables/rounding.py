"""The numbers of a finished table, written again from their unrounded values.

kind of number                        digits=d              decimals=d
estimate, error, end of an interval   d significant digits  d decimals
a number in the user's own row        the same              the same, unless that gives 0
p-value                               as it was             at least 3 decimals, or "<0.001"
test statistic                        as it was, unless the table has no estimates
count, df, R², likelihood             as it was
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from hetreg.cautions import Caution
from hetreg.checks import check_whole
from hetreg.errors import HetregError, listing
from hetreg.tables import numbers
from hetreg.tables.layout import Continuation, Interval, Layout, Number, NumberKind, Row

# Journals print p to three decimals, and fewer could not show it beside the level 0.001.
_MIN_P_DECIMALS = 3

# Enough to show the size of a number that is too small for the decimals.
_TINY_VALUE_DIGITS = 2


class Digits(NamedTuple):
    """So many significant digits."""

    n: int

    def write(self, cell: Number) -> Number:
        if cell.kind is NumberKind.P_VALUE:
            return numbers.p_value(cell.value)
        return numbers.number(cell.value, self.n, beside=cell.std_error)


class Decimals(NamedTuple):
    """So many digits after the point."""

    n: int

    def write(self, cell: Number) -> Number:
        if cell.kind is NumberKind.P_VALUE:
            return numbers.fixed_p_value(cell.value, max(self.n, _MIN_P_DECIMALS))
        if cell.kind is NumberKind.SUPPLIED and self.loses(cell.value):  # it may be a p-value
            return numbers.number(cell.value, _TINY_VALUE_DIGITS)
        return numbers.fixed(cell.value, self.n)

    def loses(self, value: float) -> bool:
        """Whether the value is not 0, and is written as 0."""
        return value != 0 and round(value, self.n) == 0


Rounding = Digits | Decimals


def checked_rounding(digits: object, decimals: object) -> Rounding | None:
    """The user's two arguments, of which one at most is not None."""
    if digits is not None and decimals is not None:
        raise HetregError(
            "Give digits, for significant digits, or decimals, for those after the point, and not "
            "both."
        )
    if digits is not None:
        return Digits(numbers.check_digits(digits))
    if decimals is None:
        return None

    n_decimals = check_whole(decimals, "decimals")
    if n_decimals > numbers.MAX_DIGITS:
        raise HetregError(
            f"decimals must be at most {numbers.MAX_DIGITS}; got {n_decimals}. For very small "
            "numbers, use digits."
        )
    return Decimals(n_decimals)


def rounded(layout: Layout, rounding: Rounding) -> Layout:
    """The layout with its numbers written anew, and with a caution if that hides an error."""
    kinds = {NumberKind.ESTIMATE, NumberKind.SUPPLIED, NumberKind.P_VALUE}
    if not any(cell.kind is NumberKind.ESTIMATE for cell in _numbers_in(layout.rows)):
        kinds.add(NumberKind.STATISTIC)

    def rewritten(cell: str) -> str:
        if isinstance(cell, Interval):
            low, high = (rounding.write(end) for end in cell.ends)
            return Interval.between(low, high)
        if isinstance(cell, Number) and cell.kind in kinds:
            return rounding.write(cell).marked(cell.after, cell.before)
        return cell

    cautions = [*layout.cautions, *_lost_errors_caution(layout, rounding)]
    return replace(layout.with_cells(rewritten), cautions=cautions)


def _lost_errors_caution(layout: Layout, rounding: Rounding) -> list[Caution]:
    """An estimate whose standard error reads as 0 looks exact, and may have lost its own digits."""
    if not isinstance(rounding, Decimals):
        return []

    row_names = [
        ", ".join(row[: layout.stub])
        for row in layout.rows
        if not isinstance(row, Continuation)
        and any(rounding.loses(cell.std_error) for cell in _numbers_in([row]))
    ]
    if not row_names:
        return []

    text = (
        f"decimals={rounding.n} rounds the standard error to 0 for {listing(row_names)}. Use more "
        "decimals, digits=, or other units."
    )
    return [Caution("rounded-to-zero", text)]


def _numbers_in(rows: Sequence[Row]) -> Iterable[Number]:
    return (cell for row in rows for cell in row if isinstance(cell, Number))
