"""Text that knows what it names, so that the user's labels can rename it.

Each class is a string, which is what a table prints until it is given labels. It also holds its
parts, so nothing is ever parsed out of the text: a level may be "10:30" or "a]b". A *key* is a text
by which a dict of labels can refer to a name. `labels.py` does the renaming.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from itertools import permutations
from typing import NamedTuple, TypeVar

from hetreg.data.labels import as_text, canonical_label

_AnyName = TypeVar("_AnyName", bound="Name")


class Name(str):
    """One thing, such as a variable, a response or a model. A plain string is never renamed."""

    keys: tuple[str, ...]
    """The first of these that has a label wins."""
    parts: tuple[str, ...] = ()
    """What it is made of. They are renamed in turn, unless the whole has a label."""

    def __new__(cls: type[_AnyName], text: str, aliases: Iterable[str] = ()) -> _AnyName:
        name = super().__new__(cls, text)
        name.keys = (str(text), *aliases)
        return name


class Heading(Name):
    """A word of hetreg's own, such as "t" or "n", which a column of the data may share."""


class Phrase(Name):
    """Names among plain text, as in "Marginal means of y", "b - a" or "log(x)".

    The plain text is hetreg's own, so a typeset format may take a hyphen in it for a minus sign.
    """

    @classmethod
    def of(cls, *parts: str, text: str | None = None) -> Phrase:
        """The parts in a row. Until one has a label it reads as `text`, if that is given."""
        phrase = cls("".join(parts) if text is None else text)
        phrase.parts = parts
        return phrase

    @classmethod
    def joining(cls, separator: str, items: Iterable[str]) -> Phrase:
        """As ``separator.join(items)``."""
        parts = [part for item in items for part in (separator, item)]
        return cls.of(*parts[1:])

    @classmethod
    def ending_in(cls, text: str, names: Sequence[Name]) -> Phrase:
        """A finished sentence that has these names, in this order, after any words like them."""
        parts: list[str] = []
        for name in reversed(names):
            if matches := list(re.finditer(rf"(?<!\w){re.escape(name)}(?!\w)", text)):
                start, end = matches[-1].span()
                parts = [name, text[end:], *parts]
                text = text[:start]
        return cls.of(text, *parts)


class Level(Name):
    """One of the values of a factor."""


class Operand(Name):
    """A name in a piece of arithmetic, where a label such as "Age - 40" needs brackets."""

    is_in_expression: bool
    """Whether it is in code such as ``I(x^2)``, where even a hyphen would read as a minus."""

    @classmethod
    def of(cls, name: Name, *, is_in_expression: bool = False) -> Operand:
        operand = cls(name)
        operand.keys = ()
        operand.parts = (name,)
        operand.is_in_expression = is_in_expression
        return operand


class Dummy(Name):
    """A factor at one level, as in "g[T.b]", which "g[b]" is a key for too."""

    factor: Name
    level: Name
    references: tuple[Name, ...]
    """The levels that have no dummy, and that this one is measured from. There may be none."""

    @classmethod
    def of(cls, text: str, factor: Name, level: Name, references: tuple[Name, ...]) -> Dummy:
        dummy = cls(text, [f"{key}[{level}]" for key in factor.keys])
        dummy.factor, dummy.level = dummy.parts = (factor, level)
        dummy.references = references
        return dummy

    @property
    def factor_text(self) -> str:
        """The factor's plainest name, which for factor(year) is "year"."""
        return self.factor.keys[-1]


class Interaction(Name):
    """Names that multiply, as in "x:g[T.b]". A key may have them in any order."""

    @classmethod
    def of(cls, parts: Sequence[str], text: str | None = None) -> Interaction:
        interaction = cls(":".join(parts) if text is None else text)
        interaction.parts = tuple(parts)
        return interaction


class Equations(Name):
    """A hypothesis as the user typed it, such as "x - z = 1"."""

    def with_terms(self, names: Iterable[Name]) -> Name:
        """The same text, in which the terms among a fit's names can be renamed."""
        by_text: dict[str, Name] = {
            name: name for name in names if name in self and not isinstance(name, Level)
        }
        if not by_text:
            return self

        # The longest come first, so that the x of "x:z" is not taken for a term of its own.
        alternatives = "|".join(map(re.escape, sorted(by_text, key=len, reverse=True)))
        first, *pieces = re.split(rf"(?<![\w.\[])({alternatives})(?![\w.(])", self)

        parts = [verbatim(first)]
        for term, text_after in zip(pieces[::2], pieces[1::2], strict=True):
            parts += [Operand.of(by_text[term]), verbatim(text_after)]
        return Phrase.of(*parts)


class Vocabulary(NamedTuple):
    """What the keys of labels may refer to."""

    names: Sequence[Name]
    data_columns: Collection[str]
    """Of the data, whether a fit reads them or not."""


NO_VOCABULARY = Vocabulary((), frozenset())


def as_name(text: str) -> Name:
    """The text as a name. One that is a name already keeps its parts."""
    return text if isinstance(text, Name) else Name(text)


def verbatim(text: str) -> Name:
    """The user's own text as a part of a phrase. No label renames it, and no format alters it."""
    name = Name(text)
    name.keys = ()
    return name


def level_name(value: Hashable, text: str | None = None, factor: str | None = None) -> Name:
    """A value of the data, which is printed as `text`.

    Its key is the value. If its `factor` is given, "g[b]" is a key too, and one that tells it from
    the level b of another factor.
    """
    key = key_of(value)
    name = Level(key if text is None else text, [key])
    if factor is not None:
        name.keys = (f"{factor}[{key}]", *name.keys)
    return name


def value_name(value: Hashable, text: str, column: str) -> Name:
    """A value of a continuous column. Its one key is as "x[0]", since a bare 0 means a level."""
    name = Name(text)
    name.keys = (f"{column}[{key_of(value)}]",)
    return name


def key_of(value: object) -> str:
    """The text that a level is known by, however it is stored: 2012.0 is "2012"."""
    return as_text(canonical_label(value))


def is_in_some_order(text: str, parts: Sequence[str]) -> bool:
    """Whether the text is the parts, in some order, with colons between them."""
    # The orders of a long interaction are many, so two quick tests come first.
    if len(text) != len(":".join(parts)) or not all(part in text for part in parts):
        return False
    return text in map(":".join, permutations(parts))


def dummies_in(term: str) -> list[Dummy]:
    """The term if it is a dummy, or else those that are multiplied in it."""
    parts = term.parts if isinstance(term, Interaction) else [term]
    return [part for part in parts if isinstance(part, Dummy)]


def names_within(texts: Iterable[str]) -> Iterator[Name]:
    """Those of the texts that are names, each followed by the names that it is made of."""
    for text in texts:
        if isinstance(text, Name):
            yield text
            yield from names_within(text.parts)
