"""The user's `labels`, checked, and how a name reads under them.

    labels                             name          reads as
    {"x": "Dose"}                      x:z           Dose × z
    {"x": "Dose"}                      log(x)        log(Dose)
    {"g": "Arm"}                       g[T.b]        Arm: b
    {"b": "Drug"}                      g[T.b]        Drug
    {"g": "Arm", "b": "Drug"}          g[T.b]        Arm: Drug
    {"g": "Arm", "g[T.b]": "Drug"}     x:g[T.b]      x × Drug
    {"x": "Age - 40"}                  I(x^2)        (Age - 40)²

A label for the whole wins over those of its parts. A name with no label in it stays as it is.
Only a `Name`, which is a string that knows its parts, is renamed. Other text in a table is not.
"""

from __future__ import annotations

import difflib
import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import pandas as pd

from hetreg.cautions import warn
from hetreg.checks import short_repr
from hetreg.errors import HetregError, did_you_mean
from hetreg.tables.names import (
    Dummy,
    Heading,
    Interaction,
    Name,
    Operand,
    Phrase,
    is_in_some_order,
    key_of,
    names_within,
    verbatim,
)

LabelsLike: TypeAlias = Mapping[Any, str]
"""What the user passes: from names and levels to the text to show for them."""

TIMES = " × "

# Among words a hyphen or a slash is no operator, as in "Follow-up" and "10 mg/kg", unless it has
# spaces around it. Inside an expression any sign would be read as one.
_OPERATOR_AMONG_WORDS = re.compile(r"\s[-−–+*×·/÷^<>≤≥=≠]=?\s|\w[−+*×÷<>≤≥=≠]=?\w")
_OPERATOR_IN_EXPRESSION = re.compile(r"[-−–+*×·/÷^<>≤≥=≠²³]")
_INNERMOST_BRACKETS = re.compile(r"[(\[][^()\[\]]*[)\]]")

# A key this like a name, on difflib's scale of 0 to 1, is taken for a slip: "educaton" is 0.94.
_MISSPELLING_SIMILARITY = 0.8


@dataclass(frozen=True, eq=False)
class Labels:
    """From keys to labels. Make one with `Labels.checked`, and fit it to a table with `among`."""

    by_key: Mapping[str, str] = field(default_factory=dict)
    data_words: Collection[str] = frozenset()
    """The data's columns and levels. If one is "t", that key leaves the heading of t alone."""
    shared_levels: Collection[str] = frozenset()
    """Labels, such as "Yes", that levels of several factors have, and that cannot stand alone."""
    product_orders: Mapping[tuple[str, ...], Sequence[str]] = field(default_factory=dict)
    """For the sorted texts that an interaction multiplies, the order in which they first stand."""

    @classmethod
    def checked(cls, labels: object) -> Labels:
        """The user's argument, which may be None."""
        if labels is None:
            return cls()
        if not isinstance(labels, Mapping):
            raise HetregError(
                "labels must be a dict from names to text, as in {'x': 'Dose'}; got "
                f"{short_repr(labels)}."
            )

        by_key: dict[str, str] = {}
        for key, label in labels.items():
            if pd.api.types.is_list_like(label) or callable(label):
                raise HetregError(
                    f"The label of {short_repr(key)} must be text; got {short_repr(label)}. Give "
                    "each level its own entry, as in {'g': 'Arm', 'b': 'Drug'}, or with 'g[b]' as "
                    "its key if another factor has that level too."
                )
            if pd.isna(label):
                raise HetregError(
                    f"The label of {short_repr(key)} is missing; got {short_repr(label)}. Give it "
                    "text, or leave it out of labels to keep its name."
                )
            if by_key.setdefault(key_of(key), str(label)) != str(label):
                raise HetregError(
                    f"labels has two keys that spell {short_repr(key_of(key))}, with different "
                    "labels. Keep one, or name each level with its factor, as in 'g[1]'."
                )
        return cls(by_key)

    def __bool__(self) -> bool:
        return bool(self.by_key)

    def updated(self, later: Labels) -> Labels:
        """These and then the later ones, which win. x → Dose and then Dose → Mass is x → Mass."""
        earlier = {key: later.by_key.get(label, label) for key, label in self.by_key.items()}
        return Labels({**earlier, **later.by_key})

    def among(self, names: Iterable[str], data_columns: Collection[str] = ()) -> Labels:
        """The labels for one table or plot, which has these names."""
        if not self:
            return self

        data_words = set(data_columns)
        factors_by_label = defaultdict(set)
        interactions = []
        for name in names_within(names):
            if not isinstance(name, Heading):
                data_words.update(name.keys)
            if isinstance(name, Dummy):
                factors_by_label[self.rename(name.level)].add(name.factor_text)
            if isinstance(name, Interaction):
                interactions.append(name)

        shared = {label for label, factors in factors_by_label.items() if len(factors) > 1}
        fitted = replace(self, data_words=data_words, shared_levels=shared)

        orders: dict[tuple[str, ...], Sequence[str]] = {}
        for texts in map(fitted._multiplied_texts, interactions):
            orders.setdefault(tuple(sorted(texts)), texts)
        return replace(fitted, product_orders=orders)

    # Renaming

    def rename(self, name: str) -> str:
        """How a name reads. One that has no label, in whole or in part, comes back as it is."""
        label = self.label_of(name)
        return name if label is None else label

    def label_of(self, name: str) -> str | None:
        """How a name reads, or None if it has no label in whole or in part."""
        if not self or not isinstance(name, Name):
            return None

        if keys := self.keys_for(name):
            return verbatim(self.by_key[keys[0]])
        if all(self.label_of(part) is None for part in name.parts):
            return None
        return self._from_parts(name)

    def keys_for(self, name: Name) -> list[str]:
        """Those of the keys that refer to the name as a whole, with the one that wins first."""
        keys = [key for key in name.keys if key in self.by_key]
        if isinstance(name, Heading):
            return [key for key in keys if key not in self.data_words]
        if isinstance(name, Interaction):
            return keys + [key for key in self.by_key if is_in_some_order(key, name.parts)]
        return keys

    def _from_parts(self, name: Name) -> str:
        if isinstance(name, Dummy):
            return self._dummy_text(name)

        if isinstance(name, Operand):
            operator = _OPERATOR_IN_EXPRESSION if name.is_in_expression else _OPERATOR_AMONG_WORDS
            return _as_operand(self.rename(name.parts[0]), operator)

        if isinstance(name, Interaction):
            texts = self._multiplied_texts(name)
            in_order = self.product_orders.get(tuple(sorted(texts)), texts)
            operands = [_as_operand(text, _OPERATOR_AMONG_WORDS) for text in in_order]
            return Phrase.joining(TIMES, operands)

        return Phrase.of(*(self.rename(part) for part in name.parts))

    def _multiplied_texts(self, interaction: Interaction) -> Sequence[str]:
        # Beside a label, a dummy that has none still loses its "T.".
        return [
            self._dummy_text(part)
            if isinstance(part, Dummy) and self.label_of(part) is None
            else self.rename(part)
            for part in interaction.parts
        ]

    def _dummy_text(self, dummy: Dummy) -> str:
        factor_label, level_label = self.label_of(dummy.factor), self.label_of(dummy.level)

        speaks_for_itself = level_label is not None and level_label not in self.shared_levels
        if factor_label == "" or (factor_label is None and speaks_for_itself):
            return self.rename(dummy.level)

        factor_text = verbatim(dummy.factor_text) if factor_label is None else factor_label
        return Phrase.of(factor_text, ": ", self.rename(dummy.level))

    # Keys that name nothing

    def check_keys(self, names: Iterable[str], data_columns: Collection[str] = ()) -> None:
        """Refuse labels of which none names anything, and warn of a key that looks misspelt.

        One dict often serves all the tables of a paper, so other keys that are not used are no
        mistake. `names` should have all that the fits name, shown or not.
        """
        if not self:
            return

        names = list(names)
        labels = self.among(names, data_columns)
        used: set[str] = set()
        unlabelled: dict[str, None] = {}
        for name in names_within(names):
            if keys := labels.keys_for(name):
                used.update(keys)
            elif not isinstance(name, Heading) and labels.label_of(name) is None:
                unlabelled.update(dict.fromkeys(name.keys))

        unused = [key for key in self.by_key if key not in used]
        if not used:
            first, *others = unused
            raise HetregError(
                f"labels names {short_repr(first)}, which is not a term, variable, level, "
                f"statistic or heading here{', and nor is any other key' if others else ''}."
                + (did_you_mean(first, unlabelled) or " Use the names that are printed.")
            )

        for key in unused:
            if key not in data_columns:
                _warn_if_misspelt(key, unlabelled)


def _as_operand(text: str, operator: re.Pattern[str]) -> str:
    """The text in brackets, if it has an operator outside any brackets of its own."""
    outside, n_removed = str(text), 1
    while n_removed:
        outside, n_removed = _INNERMOST_BRACKETS.subn("_", outside)
    return Phrase.of("(", text, ")") if operator.search(outside) else text


def _warn_if_misspelt(key: str, unlabelled: Iterable[str]) -> None:
    # A name that differs only in its digits is another year or dose, and no slip.
    candidates = {
        name.casefold(): name
        for name in unlabelled
        if _without_digits(name) != _without_digits(key)
    }
    matches = difflib.get_close_matches(key.casefold(), candidates, 1, _MISSPELLING_SIMILARITY)
    if matches:
        warn(
            "unused-label",
            f"labels has {short_repr(key)}, which names nothing here, while "
            f"{short_repr(candidates[matches[0]])} has no label. Correct the key, or label both.",
        )


def _without_digits(text: str) -> str:
    return "".join(character for character in text if not character.isdigit())
