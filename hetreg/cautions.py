"""The one way for a doubt to reach the user: as a warning now, and under the table later.

Code that finds a doubt calls `warn`, or `mention` for a quiet one. Whatever is being made at the
time (a fit, a covariance, a test) is listening, and keeps it.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable
from contextvars import ContextVar
from typing import NamedTuple

from hetreg.errors import HetregWarning, caller


class Caution(NamedTuple):
    text: str
    terms: Collection[str] | None = None
    """The coefficients that it bears on; None for all of them."""


class CautionCollector:
    """Within its ``with`` block, in this thread, it alone hears what is warned of or mentioned."""

    def __init__(self, silent: bool = False) -> None:
        self.silent = silent
        self._heard: dict[str, Caution] = {}

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return tuple(self._heard.values())

    def keeps(self, caution: Caution) -> bool:
        """Keep a caution, and say whether it is new."""
        return self._heard.setdefault(caution.text, caution) is caution

    def __enter__(self) -> CautionCollector:
        outer = _CURRENT.get()
        self.silent |= outer is not None and outer.silent
        self._token = _CURRENT.set(self)
        return self

    def __exit__(self, *raised: object) -> None:
        _CURRENT.reset(self._token)


_CURRENT = ContextVar[CautionCollector | None]("listener", default=None)


def muted() -> CautionCollector:
    """A listener that issues no warning, for work that repeats what was already warned of."""
    return CautionCollector(silent=True)


def warn(text: str, terms: Collection[str] | None = None) -> None:
    """Keep a caution, and issue it as a warning that points at the user's line."""
    listener = _CURRENT.get()
    if listener is None or (listener.keeps(Caution(text, terms)) and not listener.silent):
        warnings.warn(text, HetregWarning, stacklevel=caller()[1] + 1)


def mention(text: str, terms: Collection[str] | None = None) -> None:
    """Keep a caution, with no warning."""
    if listener := _CURRENT.get():
        listener.keeps(Caution(text, terms))


def bearing_on(terms: Collection[str] | None, cautions: Iterable[Caution]) -> list[str]:
    """The cautions for these coefficients, or for all, each once."""
    asked = None if terms is None else set(terms)
    found = (
        caution.text
        for caution in cautions
        if asked is None or caution.terms is None or not asked.isdisjoint(caution.terms)
    )
    return list(dict.fromkeys(found))
