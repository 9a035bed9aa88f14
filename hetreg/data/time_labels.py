"""Whether the order of some labels, such as the visits of a trial, is only that of the alphabet.

pandas sorts text to make categories of it, so "Week 10" comes before "Week 2", and April before
January. Such an order must not pass for the order in time.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from typing import NamedTuple

from hetreg.cautions import Caution
from hetreg.data.column import Column
from hetreg.errors import listing

ORDER_ADVICE = (
    "list its labels in order, as with pd.Categorical(..., categories=[...], ordered=True) or "
    "polars' Enum"
)

# Names that have an order of their own. Each is also known by its first three letters.
_MONTHS = "january february march april may june july august september october november december"
_WEEKDAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CARDINALS = "one two three four five six seven eight nine ten"
_ORDINALS = "first second third fourth fifth sixth seventh eighth ninth tenth"
_NUMBER_OF_NAME = {
    spelling: number
    for names in (_MONTHS, _WEEKDAYS, _CARDINALS, _ORDINALS)
    for number, name in enumerate(names.split())
    for spelling in (name, name[:3])
}

# Words for the phases of a study, in their order. A label with none of them is in the middle one.
_PHASES = (
    "screening",
    "baseline before early pre pretest start",
    "during mid middle midline",
    "after end endline final follow followup late post posttest",
)
_MIDDLE_PHASE = 2
_PHASE_OF_WORD = {word: phase for phase, words in enumerate(_PHASES) for word in words.split()}

# Labels that end in a letter or a Roman numeral, as "Wave B" does, go by the alphabet.
_LETTER_OR_NUMERAL = re.compile(r".|[ivx]+")

# Two labels that someone listed are in alphabetical order half of the time. More seldom are.
_MIN_UNREAD_LABELS = 3

_DAYS_IN_UNIT = {
    spelling: days
    for spellings, days in [
        ("minute min", 1 / 1440),
        ("hour hr h", 1 / 24),
        ("day d", 1),
        ("week wk w", 7),
        ("month mo", 30),
        ("year yr", 365),
    ]
    for spelling in spellings.split()
}
_DIGITS_IN_YEAR = 4

_WORD = r"[^\W\d_]+"
# A minus is a sign only after a space, as in "Day -7". In "2020-07" it is a hyphen.
_NEGATIVE = r"(?<!\S)-[0-9]+"
# A point is a decimal one only before a unit or after a lone 0. In "2020.10" it parts two numbers.
_DECIMAL = rf"[0-9]+\.[0-9]+(?=\s*{_WORD})|0\.[0-9]+"
_WORD_OR_NUMBER = re.compile(f"{_WORD}|{_NEGATIVE}|{_DECIMAL}|[0-9]+")


class _Reading(NamedTuple):
    """What a label says of its place in time. Labels with the same words can be compared."""

    words: tuple[str, ...]
    numbers: tuple[float, ...]

    @property
    def phase(self) -> int:
        phases = (_PHASE_OF_WORD[word] for word in self.words if word in _PHASE_OF_WORD)
        return next(phases, _MIDDLE_PHASE)

    @property
    def tells_place(self) -> bool:
        if self.numbers or any(word in _PHASE_OF_WORD for word in self.words):
            return True
        return not self.words or bool(_LETTER_OR_NUMERAL.fullmatch(self.words[-1]))


def alphabetical_order_cautions(
    column: Column, levels: Sequence[Hashable], title: str
) -> list[Caution]:
    """A caution if the order of a column's `levels` is the alphabet's, and may not be meant.

    Categories in any other order were listed by someone. Ordered ones are doubted only if their
    own words and numbers tell another order, or several of them tell none.
    """
    if len(levels) < 2 or not _is_sorted_text(levels):
        return []
    texts = [str(level) for level in levels]

    is_declared = column.kind == "category" and column.series.cat.ordered
    if is_declared and _bear_out_order([_read(text) for text in texts]):
        return []

    text = (
        f"The {title} is taken in alphabetical order, which may not be its own: "
        f"{listing([repr(label) for label in texts])}. To settle it, {ORDER_ADVICE}. If the "
        "order is right, give their positions instead, as with .cat.codes."
    )
    return [Caution("alphabetical-order", text)]


def order_is_contradicted(levels: Sequence[Hashable]) -> bool:
    """Whether they are sorted text that tells another order, as "Week 10", "Week 2"."""
    return _is_sorted_text(levels) and _tell_another_order([_read(str(level)) for level in levels])


def order_is_doubtful(levels: Sequence[Hashable]) -> bool:
    """Whether they are sorted text that does not tell its order, as "V1", "V2", "V3" does.

    Two labels are neighbours in either order, and so are doubted only if they contradict theirs.
    """
    if order_is_contradicted(levels):
        return True
    if len(levels) < 3 or not _is_sorted_text(levels):
        return False
    return not all(_read(str(level)).tells_place for level in levels)


def _is_sorted_text(levels: Sequence[Hashable]) -> bool:
    texts = [level for level in levels if isinstance(level, str)]
    return len(texts) == len(levels) and texts == sorted(texts)


def _bear_out_order(readings: Sequence[_Reading]) -> bool:
    n_unread = sum(not reading.tells_place for reading in readings)
    return n_unread < _MIN_UNREAD_LABELS and not _tell_another_order(readings)


def _tell_another_order(readings: Sequence[_Reading]) -> bool:
    """Whether some label is of an earlier phase than one before it, or earlier than a like one."""
    phases = [reading.phase for reading in readings]
    if phases != sorted(phases):
        return True

    latest: dict[tuple[str, ...], tuple[float, ...]] = {}
    for words, numbers in readings:
        if numbers < latest.get(words, ()):
            return True
        latest[words] = numbers
    return False


def _read(label: str) -> _Reading:
    """The numbers in a label with any year first, so that "Q2 2020" is before "Q1 2021".

    A duration such as "Week 2" is read in days, so that it is before "Month 1".
    """
    words: list[str] = []
    years: list[float] = []
    numbers: list[float] = []
    for piece in _WORD_OR_NUMBER.findall(label.lower()):
        if piece in _NUMBER_OF_NAME:
            numbers.insert(0, _NUMBER_OF_NAME[piece])
        elif piece[-1] not in "0123456789":
            words.append(piece.removesuffix("s") or piece)
        elif len(piece) == _DIGITS_IN_YEAR and piece.isdigit():
            years.append(float(piece))
        else:
            numbers.append(float(piece))

    if len(words) == 1 and words[0] in _DAYS_IN_UNIT and len(numbers) == 1:
        return _Reading(("day",), (*years, numbers[0] * _DAYS_IN_UNIT[words[0]]))
    return _Reading(tuple(words), (*years, *numbers))
