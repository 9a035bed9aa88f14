"""What `Table.styled` was told, and the one step that applies it to any table's layout.

A styled table keeps its plain layout beside its style. To style it again is to amend the style, so
labels always meet the names of the data, and numbers are rounded only once.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field, replace

from hetreg.checks import check_flag, short_repr
from hetreg.errors import HetregError
from hetreg.tables.labels import Labels
from hetreg.tables.layout import Layout
from hetreg.tables.relabelling import relabelled
from hetreg.tables.rounding import Rounding, checked_rounding, rounded


@dataclass(frozen=True, eq=False)
class Style:
    """None leaves that part of the table as it is."""

    title: str | None = None
    notes: tuple[str, ...] | None = None
    labels: Labels = field(default_factory=Labels)
    rounding: Rounding | None = None
    shows_cautions: bool = True

    @classmethod
    def checked(
        cls,
        title: object,
        notes: object,
        labels: object,
        digits: object,
        decimals: object,
        cautions: object,
    ) -> Style:
        """From the arguments of `Table.styled`."""
        if title is not None and not isinstance(title, str):
            raise HetregError(f"title must be text; got {short_repr(title)}.")

        return cls(
            title,
            _checked_notes(notes),
            Labels.checked(labels),
            checked_rounding(digits, decimals),
            check_flag(cautions, "cautions"),
        )

    def updated(self, later: Style) -> Style:
        """This style, amended by whatever the later one sets."""
        return Style(
            self.title if later.title is None else later.title,
            self.notes if later.notes is None else later.notes,
            self.labels.updated(later.labels),
            self.rounding if later.rounding is None else later.rounding,
            self.shows_cautions and later.shows_cautions,
        )

    def applied_to(self, layout: Layout) -> Layout:
        if self.labels or layout.joins_rows:  # whose dummies may need telling apart in any case
            layout = relabelled(layout, self.labels)
        if self.rounding is not None:
            layout = rounded(layout, self.rounding)

        if self.title is not None:
            layout = replace(layout, title=[], caption=self.title or None)
        if self.notes is not None:
            layout = replace(layout, notes=self.notes)
        if not self.shows_cautions:
            layout = replace(layout, cautions=())
        return layout


def _checked_notes(notes: object) -> tuple[str, ...] | None:
    if notes is None:
        return None

    if isinstance(notes, str):
        notes = [notes]
    if isinstance(notes, Iterable) and not isinstance(notes, Mapping | Set):
        lines = list(notes)
        if all(isinstance(line, str) for line in lines):
            return tuple(line for line in lines if line)

    raise HetregError(
        f"notes must be text, or a list of texts, or [] for none; got {short_repr(notes)}."
    )
