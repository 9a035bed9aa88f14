"""What the rows are called where terms of several models stand side by side.

Rows of one name become one. But c − a, c − b and the mean of c may all read as "Arm: c", and even
without labels ``g[T.c]`` is measured from whichever level came first in its model. Such dummies are
told apart by their references, as in "Arm: c (vs. b)". A label for the printed name of a whole term
is the user's word that it may share a row, so that term is left as it is.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from hetreg.tables.labels import Labels
from hetreg.tables.names import Dummy, Interaction, Phrase, dummies_in, verbatim


def row_names(terms: Sequence[str], labels: Labels) -> list[str]:
    """Each term under the labels, with its references where the models differ in those."""
    texts = [labels.rename(term) for term in terms]
    dummies_by_term = [_dummies_to_tell_apart(term, labels) for term in terms]

    namesakes_by_text: dict[str, list[list[Dummy]]] = defaultdict(list)
    for text, dummies in zip(texts, dummies_by_term, strict=True):
        if dummies:
            namesakes_by_text[text].append(dummies)

    # If one row of a factor needs its reference, all get theirs, so that none is left in doubt.
    unclear_factors: set[str] = set()
    for namesakes in namesakes_by_text.values():
        if len({_contrast_of(dummies, labels) for dummies in namesakes}) > 1:
            unclear_factors.update(dummy.factor for dummies in namesakes for dummy in dummies)

    names = []
    for text, dummies in zip(texts, dummies_by_term, strict=True):
        unclear = [dummy for dummy in dummies if dummy.factor in unclear_factors]
        names.append(_with_references(text, unclear, labels) if unclear else text)
    return names


def _dummies_to_tell_apart(term: str, labels: Labels) -> list[Dummy]:
    """Those of the term, less any with a label of their own, sorted by how they read."""
    if isinstance(term, Interaction) and labels.keys_for(term):
        return []

    dummies = [dummy for dummy in dummies_in(term) if not _has_label_as_term(dummy, labels)]
    return sorted(dummies, key=labels.rename)


def _has_label_as_term(dummy: Dummy, labels: Labels) -> bool:
    """It is so under the key "g[T.b]". But "g[b]" names the level, even if it is printed so."""
    printed, *level_keys = dummy.keys
    return printed in labels.by_key and printed not in level_keys


def _contrast_of(dummies: Sequence[Dummy], labels: Labels) -> tuple[frozenset[str], ...]:
    """For each dummy, how its references read."""
    return tuple(frozenset(map(labels.rename, dummy.references)) for dummy in dummies)


def _with_references(text: str, dummies: Sequence[Dummy], labels: Labels) -> str:
    if not any(dummy.references for dummy in dummies):
        return Phrase.of(text, " (no reference)")

    references = [
        Phrase.joining(", ", map(labels.rename, dummy.references)) or verbatim("none")
        for dummy in dummies
    ]
    return Phrase.of(text, " (vs. ", Phrase.joining("; ", references), ")")
