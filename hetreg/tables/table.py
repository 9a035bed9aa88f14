"""The table that summaries, comparisons and studies return."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import pandas as pd

from hetreg.cautions import Caution, CautionCollector
from hetreg.limits import explaining_memory
from hetreg.tables import html, latex, text, typst
from hetreg.tables.labels import Labels, LabelsLike
from hetreg.tables.layout import Layout
from hetreg.tables.names import Name, Vocabulary
from hetreg.tables.paths import refusing_files, warn_if_caption_is_path
from hetreg.tables.relabelling import vocabulary_of
from hetreg.tables.rounding import rounded
from hetreg.tables.style import Style

_AnyPrintable = TypeVar("_AnyPrintable", bound="Printable")
_AnyTable = TypeVar("_AnyTable", bound="Table")
_Arguments = ParamSpec("_Arguments")


class Printable:
    """A table or a test. It prints as text, shows as HTML in a notebook, and exports."""

    def _layout(self) -> Layout:
        raise NotImplementedError

    def _with_cautions(self: _AnyPrintable, cautions: Sequence[Caution]) -> _AnyPrintable:
        raise NotImplementedError

    def tidy(self) -> pd.DataFrame:
        raise NotImplementedError

    @refusing_files
    def to_text(self) -> str:
        """What ``print`` shows."""
        return text.to_text(self._layout())

    @refusing_files
    def to_markdown(self) -> str:
        """A GitHub-style pipe table, between its title and its notes."""
        return text.to_markdown(self._layout())

    @refusing_files
    def to_html(self) -> str:
        """A ``<table>`` that takes its font and colours from the page."""
        return html.to_html(self._layout())

    @refusing_files
    def to_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A ``tabular`` that fits the page, and needs only booktabs.

        With a caption, a label or a title from `styled`, it is in a ``table`` float. One that is
        too wide or too long for a page is split into several.

        Parameters
        ----------
        caption
            Plain text. It wins over a title from `styled`.
        label
            What ``\\ref`` calls the table.
        """
        source = latex.to_latex(self._layout(), caption, label)
        if caption is not None:
            warn_if_caption_is_path(caption)
        return source

    @refusing_files
    def to_typst(self) -> str:
        """A ``table``, which needs no package. With a title from `styled`, it is in a figure."""
        return typst.to_typst(self._layout())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file, whole or not at all, in the format that its suffix names.

        Parameters
        ----------
        path
            It ends in ``.txt``, ``.md``, ``.html``, ``.tex``, ``.typ``, ``.csv`` (for `tidy`), or
            with the ``office`` extra ``.xlsx`` or ``.docx``.
        """
        from hetreg.tables.saving import save

        save(self._layout(), self.tidy(), path)

    def __repr__(self) -> str:
        return self.to_text()

    def _repr_html_(self) -> str:
        return self.to_html()


@dataclass(frozen=True, eq=False, repr=False)
class Table(Printable):
    """A finished table. Print it, export it, or take its numbers with `tidy`.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> table = hr.fit("y ~ x", data=df).coeftest(vcov="HC3")
    >>> table.to_latex().splitlines()[0]
    '\\\\begin{tabular}{lrrrrl}'
    """

    _cells: Layout
    _frame: pd.DataFrame
    _style: Style = field(default_factory=Style, kw_only=True)

    def _layout(self) -> Layout:
        return self._style.applied_to(self._cells)

    def _with_cautions(self: _AnyTable, cautions: Sequence[Caution]) -> _AnyTable:
        layout = replace(self._cells, cautions=(*self._cells.cautions, *cautions))
        return replace(self, _cells=layout)

    @property
    def cautions(self) -> tuple[Caution, ...]:
        """The reasons to doubt its numbers, printed beneath it unless a style hides them."""
        if self._style.rounding is None:
            return tuple(self._cells.cautions)
        return tuple(rounded(self._cells, self._style.rounding).cautions)

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded."""
        return self._frame.copy()

    def styled(
        self: _AnyTable,
        *,
        title: str | None = None,
        notes: str | Sequence[str] | None = None,
        labels: LabelsLike | None = None,
        digits: int | None = None,
        decimals: int | None = None,
        cautions: bool = True,
    ) -> _AnyTable:
        """A new table for a paper, in every format. Its `tidy` is that of this one.

        Whatever is left out stays as it is, so calls can be chained.

        Parameters
        ----------
        title
            It replaces the heading, and is a caption in Word, LaTeX, Typst and HTML.
        notes
            One note or a list, which replaces all the notes, the key to the stars among them.
        labels
            From names to the text to show for them. A key is a variable, a level, a term, an
            effect, a response, a statistic or a heading. One dict can serve many tables, but at
            least one key must name something in each.
        digits, decimals
            Significant digits, or digits after the point, of the estimates, standard errors and
            intervals. With `decimals`, p-values have no exponent, and read as "<0.001".
        cautions
            False leaves the cautions out of print. The attribute `cautions` still has them.

        Examples
        --------
        >>> import hetreg as hr
        >>> df = hr.example_data()
        >>> table = hr.fit("y ~ x", data=df).coeftest()
        >>> paper = table.styled(title="Growth", notes=[], labels={"x": "Dose"}, decimals=2)
        >>> "Dose" in paper.to_text()
        True
        """
        style = Style.checked(title, notes, labels, digits, decimals, cautions)
        if style.labels:
            names, data_columns = vocabulary_of(self._cells)
            earlier_labels = [Name(label) for label in self._style.labels.by_key.values()]
            style.labels.check_keys([*names, *earlier_labels], data_columns)
        return replace(self, _style=self._style.updated(style))


class ColumnRole(Enum):
    """What a leading column of a table of margins holds."""

    VARIABLE = auto()
    """The values to which the variable of a mean or a slope was set, or the steps between them."""
    NUMBER = auto()
    """Those to which another column of numbers or dates was set."""
    GROUP = auto()
    """The levels of a factor, or the groups of rows."""
    NAME = auto()
    """The names of the contrasts, or of the slope."""


class LabelColumn(NamedTuple):
    """A leading column of a table of margins."""

    name: str
    role: ColumnRole
    values: Sequence[Hashable]
    """One for each row."""
    levels: Sequence[Hashable]
    """The distinct values, in their order."""
    is_continuous: bool
    """Whether they are mere values of a number or a date, which a level's label leaves alone."""


class Drawing(NamedTuple):
    """What a plot needs to know of a table of estimates with intervals."""

    row_labels: Sequence[str]
    """Of the table's rows."""
    estimand: str
    """What the estimates are, for the axis."""
    alpha: float
    covariance_name: str
    """The covariance's short name."""
    null_value: float | None
    """The value of no effect, such as 0, or 1 for a ratio. A mean has none."""
    columns: Sequence[LabelColumn]
    simultaneous_notes: Sequence[str]
    """Which of the intervals hold together. It is empty if each stands alone."""

    @property
    def intervals_text(self) -> str:
        """Such as "95% intervals"."""
        kind = "simultaneous intervals" if self.simultaneous_notes else "intervals"
        return f"{100 - 100 * self.alpha:g}% {kind}"


@dataclass(frozen=True, eq=False, repr=False)
class EstimateTable(Table):
    """A table that `plot_coefficients` and `plot_margins` can draw."""

    _drawing: Drawing


def drawing_of(table: EstimateTable) -> Drawing:
    return table._drawing


def vocabulary_of_table(table: Table) -> Vocabulary:
    """All that labels may name in it."""
    return vocabulary_of(table._cells)


def labels_of(table: Table) -> Labels:
    """The labels that `Table.styled` gave it."""
    return table._style.labels


def cautioned(make: Callable[_Arguments, _AnyPrintable]) -> Callable[_Arguments, _AnyPrintable]:
    """A decorator that prints under a table or test the cautions raised while it was made."""

    @wraps(make)
    def with_cautions(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _AnyPrintable:
        with CautionCollector() as collector:
            result = make(*args, **kwargs)
        return result._with_cautions(collector.cautions)

    return explaining_memory(with_cautions)
