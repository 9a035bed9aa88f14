"""The table that summaries, comparisons and studies return."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import NamedTuple, ParamSpec, TypeVar

import pandas as pd

from hetreg.cautions import CautionCollector
from hetreg.tables import render
from hetreg.tables.layout import Layout

_CAUTION = "Caution: "
_Shown = TypeVar("_Shown", bound="Printable")
_Whole = TypeVar("_Whole", bound="Table")
_Arguments = ParamSpec("_Arguments")


class Printable:
    """Prints as text, shows as HTML in a notebook, and exports."""

    def _layout(self) -> Layout:
        raise NotImplementedError

    def _with_notes(self: _Shown, notes: Sequence[str]) -> _Shown:
        raise NotImplementedError

    def tidy(self) -> pd.DataFrame:
        raise NotImplementedError

    def to_text(self) -> str:
        """What ``print`` shows."""
        return render.text(self._layout())

    def to_markdown(self) -> str:
        """A GitHub-style pipe table, between its title and its notes."""
        return render.markdown(self._layout())

    def to_html(self) -> str:
        """A ``<table>`` that takes its font and colours from the page."""
        return render.html(self._layout())

    def to_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """A ``tabular``, which needs booktabs. With a caption or a label, a ``table`` float."""
        tabular = render.latex(self._layout())
        return (
            tabular
            if caption is None and label is None
            else render.latex_float(tabular, caption, label)
        )

    def to_typst(self) -> str:
        """A block with a ``table``, which needs no package."""
        return render.typst(self._layout())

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

    def _layout(self) -> Layout:
        return self._cells

    def _with_notes(self: _Whole, notes: Sequence[str]) -> _Whole:
        return replace(self, _cells=replace(self._cells, notes=[*self._cells.notes, *notes]))

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded."""
        return self._frame.copy()


class Drawing(NamedTuple):
    """What a plot needs of a table of estimates with intervals."""

    names: Sequence[str]
    what: str
    alpha: float
    covariance: str
    tests: bool
    """Whether 0 is a value of interest."""


@dataclass(frozen=True, eq=False, repr=False)
class EstimateTable(Table):
    _drawing: Drawing


def drawing_of(table: EstimateTable) -> tuple[Drawing, list[str]]:
    """And its cautions."""
    notes = table._cells.notes
    return table._drawing, [n.removeprefix(_CAUTION) for n in notes if n.startswith(_CAUTION)]


def cautioned(make: Callable[_Arguments, _Shown]) -> Callable[_Arguments, _Shown]:
    """Print under a table or test whatever was warned of or mentioned while it was made."""

    @wraps(make)
    def listening(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Shown:
        with CautionCollector() as listener:
            made = make(*args, **kwargs)
        return made._with_notes([_CAUTION + caution for caution in listener.cautions])

    return listening
