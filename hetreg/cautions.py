"""The one way for a doubt to reach the user: as a warning now, and under the table later.

Code that finds a doubt calls `warn`, or `mention` for a quiet one. Whatever is being made at the
time (a fit, a covariance, a test) has a `CautionCollector` open, which keeps the caution.
"""

from __future__ import annotations

import warnings
from collections.abc import Collection, Iterable
from contextvars import ContextVar

from hetreg.caution_codes import CautionCode
from hetreg.errors import HetregWarning, caller


class Caution(str):
    """A reason to doubt a number. It is a string, with a code for programs to test.

    Attributes
    ----------
    code : str
        The kind of doubt, such as ``"low-coverage"``. The wording of a caution may change between
        releases, and its code does not. The manual's page on cautions lists every code.
    terms : tuple of str, or None
        The coefficients that it bears on. None means all of them.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ I(firm < 2)", data=df, vcov=hr.Cluster("firm"))
    >>> [caution.code for caution in m.cautions]
    ['low-coverage']
    """

    code: CautionCode
    terms: tuple[str, ...] | None

    def __new__(cls, code: CautionCode, text: str, terms: Iterable[str] | None = None) -> Caution:
        caution = super().__new__(cls, text)
        caution.code = code
        caution.terms = None if terms is None else tuple(terms)
        return caution

    def __reduce__(self) -> tuple[type[Caution], tuple[object, ...]]:
        return Caution, (self.code, str(self), self.terms)


class CautionCollector:
    """Keeps the cautions that this thread raises inside its ``with`` block, each text once.

    Where blocks are nested, only the innermost collector gets a caution. A silent collector, and
    any inside it, keeps cautions without issuing them as warnings.
    """

    def __init__(self, silent: bool = False) -> None:
        self.silent = silent
        self._by_text: dict[str, Caution] = {}

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """In the order in which they were first raised."""
        return tuple(self._by_text.values())

    def __contains__(self, text: str) -> bool:
        return text in self._by_text

    def add(self, caution: Caution) -> None:
        self._by_text.setdefault(caution, caution)

    def __enter__(self) -> CautionCollector:
        outer = _INNERMOST.get()
        if outer is not None and outer.silent:
            self.silent = True

        self._token = _INNERMOST.set(self)
        return self

    def __exit__(self, *raised: object) -> None:
        _INNERMOST.reset(self._token)


# Like Python's own warnings, a caution may be raised at any depth, even inside a formula.
_INNERMOST = ContextVar[CautionCollector | None]("caution collector", default=None)


def muted() -> CautionCollector:
    """A collector that issues no warning, for work that repeats what was already warned of."""
    return CautionCollector(silent=True)


def warn(code: CautionCode, text: str, terms: Iterable[str] | None = None) -> None:
    """Keep a caution, and issue it as a warning that points at the user's line."""
    collector = _INNERMOST.get()
    is_suppressed = collector is not None and (collector.silent or text in collector)

    mention(code, text, terms)
    if not is_suppressed:
        warnings.warn(str(text), HetregWarning, stacklevel=caller().depth + 1)


def mention(code: CautionCode, text: str, terms: Iterable[str] | None = None) -> None:
    """Keep a quiet caution: one that is printed under a table, and issues no warning."""
    collector = _INNERMOST.get()
    if collector is not None:
        collector.add(Caution(code, text, terms))


def warn_of(cautions: Iterable[Caution]) -> None:
    """`warn` of each of these, which were found earlier or in another process."""
    for caution in cautions:
        warn(caution.code, caution, caution.terms)


def carry_over(cautions: Iterable[Caution], terms: Collection[str] | None = None) -> None:
    """`mention`, for the table being made, the cautions that bear on these terms or on any."""
    for caution in bearing_on(terms, cautions):
        mention(caution.code, caution, caution.terms)


def bearing_on(terms: Collection[str] | None, cautions: Iterable[Caution]) -> list[Caution]:
    """The cautions that bear on any of these coefficients, each once. None keeps them all."""
    if terms is not None:
        wanted = set(terms)
        cautions = [
            caution
            for caution in cautions
            if caution.terms is None or not wanted.isdisjoint(caution.terms)
        ]
    return list(dict.fromkeys(cautions))
