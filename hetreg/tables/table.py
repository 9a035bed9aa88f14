"""The table that summaries, comparisons and studies return."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from hetreg.tables import render
from hetreg.tables.layout import Layout


class Printable:
    """Prints as text, shows as HTML in a notebook, and exports in four formats."""

    def _layout(self) -> Layout:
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

    def tidy(self) -> pd.DataFrame:
        """The numbers behind the table, unrounded."""
        return self._frame.copy()
