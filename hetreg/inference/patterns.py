"""Pick coefficients by a compiled regular expression, wherever a list of them is taken."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from hetreg.errors import HetregError, listing, shorten
from hetreg.inference.terms import MAX_LISTED_NAMES


def matching_names(pattern: re.Pattern[Any], names: Sequence[str], role: str) -> list[str]:
    """The names in which the pattern is found, in their own order. There must be at least one.

    `role` is what messages call the argument, such as "terms".
    """
    shown = shorten(pattern.pattern) if isinstance(pattern.pattern, str) else repr(pattern.pattern)
    if isinstance(pattern.pattern, bytes):
        raise HetregError(
            f"The pattern {shown} in {role} is of bytes, and names are text. Leave out its b."
        )

    matches = [name for name in names if pattern.search(name)]
    if not matches:
        advice = ""
        if any(pattern.pattern in name for name in names):
            advice = " To match brackets as they stand, pass the text through re.escape."
        raise HetregError(
            f"The pattern '{shown}' in {role} is found in none of the names, which are "
            f"{listing(names, MAX_LISTED_NAMES)}.{advice}"
        )
    return matches


def with_patterns_expanded(
    items: Iterable[str | re.Pattern[str]], names: Sequence[str], role: str
) -> list[str]:
    """The items, with each pattern replaced by the names that it picks.

    A pattern passes over a name that is an item itself, or that an earlier pattern picked. So
    ``[pattern, "x"]`` puts x last, whether or not the pattern is found in it.
    """
    items = list(items)
    taken = {item for item in items if isinstance(item, str)}

    expanded = []
    for item in items:
        if isinstance(item, re.Pattern):
            picked = [name for name in matching_names(item, names, role) if name not in taken]
            taken.update(picked)
            expanded += picked
        else:
            expanded.append(item)
    return expanded
