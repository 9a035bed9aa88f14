"""A finished table under the user's labels."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from hetreg.cautions import Caution
from hetreg.tables.labels import Labels
from hetreg.tables.layout import Absent, Continuation, Layout, Panel, Row, Spanner
from hetreg.tables.names import Heading, Name, Vocabulary
from hetreg.tables.references import row_names

# In a sentence these are seldom a variable or a level of that name.
_EVERYDAY_WORD = re.compile(r"[aAFInpt]|-?[\d.]*")


def vocabulary_of(layout: Layout) -> Vocabulary:
    """All that labels may name in a table: what it shows, and the rest of what its fits have."""
    texts = [
        *layout.title,
        *(spanner.text for spanner in layout.spanners),
        *layout.header,
        *(panel.heading for panel in layout.panels),
        *(cell for row in layout.rows for cell in row),
        *layout.notes,
    ]
    shown = [text for text in texts if isinstance(text, Name)]
    return layout.vocabulary._replace(names=[*shown, *layout.vocabulary.names])


def relabelled(layout: Layout, labels: Labels) -> Layout:
    """The layout with its names renamed, and with what then has one name joined."""
    vocabulary = vocabulary_of(layout)
    labels = labels.among(*vocabulary)

    renamed = layout.with_cells(labels.rename)
    body = renamed.body
    panels = [Panel(labels.rename(panel.heading), panel.rows) for panel in renamed.panels]
    if layout.joins_rows:
        names = row_names([row[0] for row in layout.body], labels)
        body = _joined_rows([_renamed(row, name) for row, name in zip(body, names, strict=True)])
        panels = [Panel(panel.heading, _joined_rows(panel.rows)) for panel in panels]

    spanners = [spanner._replace(text=labels.rename(spanner.text)) for spanner in layout.spanners]
    return replace(
        layout,
        title=[labels.rename(line) for line in layout.title],
        spanners=joined_spanners(spanners),
        header=[labels.rename(heading) for heading in layout.header],
        body=body,
        panels=panels,
        notes=[labels.rename(note) for note in layout.notes],
        cautions=[_with_key(caution, vocabulary.names, labels) for caution in layout.cautions],
    )


def joined_spanners(spanners: Sequence[Spanner]) -> list[Spanner]:
    """One spanner for each run of neighbours with the same text. One with no text is left out."""
    joined: list[Spanner] = []
    for spanner in spanners:
        if joined and joined[-1].text == spanner.text and joined[-1].stop == spanner.start:
            joined[-1] = joined[-1]._replace(stop=spanner.stop)
        elif spanner.text:
            joined.append(spanner)
    return joined


# Rows that share a name. An *entry* is a row with any rows that continue it.


def _joined_rows(rows: Sequence[Row]) -> list[Row]:
    """Each entry moved into the first of its name that has room, so that no number is lost."""
    entries: list[list[Row]] = []
    entries_by_name: dict[str, list[list[Row]]] = {}
    for entry in _entries(rows):
        namesakes = entries_by_name.setdefault(entry[0][0], [])
        host = next((other for other in namesakes if _has_room(other[0], entry[0])), None)
        if host is None:
            namesakes.append(entry)
            entries.append(entry)
        else:
            host[:] = [_overlaid(row, other) for row, other in zip(host, entry, strict=True)]
    return [row for entry in entries for row in entry]


def _renamed(row: Row, name: str) -> Row:
    return row if isinstance(row, Continuation) else [name, *row[1:]]


def _entries(rows: Sequence[Row]) -> list[list[Row]]:
    entries: list[list[Row]] = []
    for row in rows:
        if isinstance(row, Continuation):
            entries[-1].append(row)
        else:
            entries.append([row])
    return entries


def _has_room(row: Row, other: Row) -> bool:
    """Whether no model is in both rows."""
    pairs = zip(row[1:], other[1:], strict=True)
    return all(isinstance(cell, Absent) or isinstance(rival, Absent) for cell, rival in pairs)


def _overlaid(row: Row, other: Row) -> Row:
    pairs = zip(row, other, strict=True)
    cells = [rival if isinstance(cell, Absent) else cell for cell, rival in pairs]
    return Continuation(cells) if isinstance(row, Continuation) else cells


# Cautions


def _with_key(caution: Caution, names: Sequence[Name], labels: Labels) -> Caution:
    """The caution, and then what the table calls each name in it.

    Its own words stay, because its advice is code that needs the names of the data.
    """
    candidates = {
        name: name
        for name in names
        if name in caution
        and not isinstance(name, Heading)
        and (name in (caution.terms or ()) or not _EVERYDAY_WORD.fullmatch(name))
    }
    if not candidates:
        return caution

    # The longest come first, so that the x of "x:z" is not taken for a name of its own.
    alternatives = "|".join(map(re.escape, sorted(candidates, key=len, reverse=True)))
    mentioned = re.findall(rf"(?<![\w-])(?:{alternatives})(?![\w-])", caution)

    clauses = []
    for text in dict.fromkeys(mentioned):
        label = labels.rename(candidates[text])
        if label and label.casefold() != text.casefold():
            clauses.append(f"{text} is “{label}”")

    if not clauses:
        return caution
    return Caution(caution.code, f"{caution} Here {', '.join(clauses)}.", caution.terms)
