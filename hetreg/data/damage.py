"""What CSV and Excel files do to columns, and messages that show it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Hashable, Sequence

from hetreg.cautions import Caution
from hetreg.errors import did_you_mean, listing, shorten

_NUMBER = re.compile(
    r"['(]?[-+\u2212]?[$€£¥]?\s?[-+\u2212]?(\d[\d\s.,'\u2019]*|[.,]\d+)([eE][-+]?\d+)?\s?[%$€£¥)-]?"
)
_PLAIN_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"(\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})([ T].*)?")
_MARKERS = frozenset(
    ["", ".", "..", "?", "--", "\u2013", "\u2014", "-", "na", "n/a", "n.a.", "nan", "null", "\\n"]
)
_DEBRIS = re.compile(r"\x1b\[[\d;]*m|</?[a-z]+>|\*\*|[\s\0\u200b\ufeff]|\.$")
_SAMPLE = 2_000

DATE_ADVICE = (
    "Turn it into a number first, such as days, (d - d.min()).dt.days, or years, d.dt.year; "
    "or wrap it in factor() for one level per date."
)


def _is_marker(value: str) -> bool:
    return value.strip().lower() in _MARKERS or re.fullmatch(r"#[A-Z/0]+[!?]?", value) is not None


def _mostly(pattern: re.Pattern[str], values: Sequence[str]) -> bool:
    sample = [v.strip()[:60] for v in values[:: len(values) // _SAMPLE + 1] if not _is_marker(v)]
    return 2 * sum(pattern.fullmatch(value) is not None for value in sample) > len(sample)


def numbers_as_text(values: Sequence[str]) -> str | None:
    """Why distinct values that are mostly numbers were read as text, and what to do."""
    if _mostly(_DATE, values):
        return (
            f"It holds dates as text, such as {shorten(values[0])!r}. Convert it with "
            f"pd.to_datetime. {DATE_ADVICE}"
        )
    if not _mostly(_NUMBER, values):
        return None
    odd = [value for value in values if not _PLAIN_NUMBER.fullmatch(value.strip())]
    if not odd:
        return f"It holds numbers as text, such as {values[0]!r}. Convert it with pd.to_numeric."
    strays = [value for value in odd if not _NUMBER.fullmatch(value.strip()[:60])]
    if strays:
        return (
            f"It holds numbers and also {listing([repr(v) for v in strays], 3)}. Name a marker for "
            "missing in read_csv(na_values=...), or remove repeated header and total rows."
        )
    return (
        f"It holds numbers written like {shorten(odd[0])!r}. Read the file with the right decimal= "
        "and thousands= (decimal=',' for decimal commas), or strip the symbols and convert it."
    )


def _essence(level: str) -> str:
    """A level without what copying and pasting adds. Signs stay: "A+" is not "A-"."""
    return _DEBRIS.sub("", unicodedata.normalize("NFKC", level)).casefold() or level


def level_cautions(name: str, levels: Sequence[str]) -> list[Caution]:
    """Warnings for a text column whose levels look like accidents of a file."""
    cause = numbers_as_text(levels)
    if cause:
        return [
            Caution(
                "numbers-as-text",
                f"{name!r} is text, so it is fitted as a factor with {len(levels):,} levels. {cause} "
                "If it is meant as a factor, wrap it in factor().",
            )
        ]
    doubts = []
    spellings: dict[str, list[str]] = {}
    for level in levels:
        spellings.setdefault(_essence(level), []).append(level)
    twins = [" and ".join(map(repr, same)) for same in spellings.values() if len(same) > 1]
    if twins:
        doubts.append(
            Caution(
                "similar-levels",
                f"{name!r} has levels that differ only in spaces, case, encoding or stray marks: "
                f"{listing(twins, 3)}. Clean them, as with .str.strip() or .str.normalize('NFKC'), or "
                "wrap it in factor() if they do differ.",
            )
        )
    elif padded := [repr(level) for level in levels if level.strip() and level != level.strip()]:
        doubts.append(
            Caution(
                "padded-levels",
                f"{name!r} has levels with spaces around them, which can change the reference level: "
                f"{listing(padded, 3)}. Clean them with .str.strip(), or wrap it in factor().",
            )
        )
    if strays := [repr(level) for level in levels if _is_marker(level) or level == name]:
        doubts.append(
            Caution(
                "missing-marker",
                f"{name!r} has a level that looks like a marker for missing or a repeated header: "
                f"{listing(strays)}. Name it in read_csv(na_values=...), or wrap the column in "
                "factor() if it is a real level.",
            )
        )
    return doubts


def header_hint(name: str, headers: Collection[str]) -> str:
    """What the headers suggest about a name that is not among them."""
    for header in headers:
        for mark in ";\t|,":
            if mark in header and name in [part.strip(' "') for part in header.split(mark)]:
                return (
                    f" The header {shorten(header)!r} holds several names: read the file with "
                    f"sep={mark!r}."
                )
        if header != name and header.removeprefix("ï»¿").strip('\ufeff\u200b\xa0 \t"') == name:
            return (
                f" The header {header!r} has stray characters: use df.columns.str.strip(), or "
                "read the file with skipinitialspace=True or encoding='utf-8-sig'."
            )
    hint = did_you_mean(name, headers) + f" The columns are {listing([*map(repr, headers)], 8)}."
    if 2 * sum(is_unnamed(header) for header in headers) >= len(headers) > 0 or len(headers) == 1:
        hint += " If the header is not the file's first line, read it with skiprows=."
    return hint


def is_unnamed(header: Hashable) -> bool:
    return str(header).startswith("Unnamed: ")
