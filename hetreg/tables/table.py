"""The table that summaries, comparisons and studies return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import wraps
from typing import ParamSpec, TypeVar

import pandas as pd

from hetreg.cautions import Listener
from hetreg.tables import render
from hetreg.tables.layout import Layout

_Shown = TypeVar("_Shown", bound="Printable")
_Arguments = ParamSpec("_Arguments")


class Printable:
    """Prints as text, shows as HTML in a notebook, and exports in four formats."""

    def _layout(self) -> Layout:
        raise NotImplementedError

    def _with_notes(self: _Shown, notes: Sequence[str]) -> _Shown:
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

    def to_latex(self) -> str:
        """A ``tabular``, which needs the booktabs package."""
        return render.latex(self._layout())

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

    def _with_notes(self, notes: Sequence[str]) -> Table:
        return replace(self, _cells=replace(self._cells, notes=[*self._cells.notes, *notes]))

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded."""
        return self._frame.copy()


def cautioned(make: Callable[_Arguments, _Shown]) -> Callable[_Arguments, _Shown]:
    """Print under a table or test whatever was warned of or mentioned while it was made."""

    @wraps(make)
    def listening(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Shown:
        with Listener() as listener:
            made = make(*args, **kwargs)
        return made._with_notes([f"Caution: {caution.text}" for caution in listener.heard])

    return listening
