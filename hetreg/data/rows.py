"""A selection of a table's rows.

A fit may leave rows out: those outside a subset, with a missing value or of weight zero. Every
per-row value is read through one `Rows`, so the response, the regressors, the weights and the
clusters cannot fall out of step.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.data.dataset import Dataset
from hetreg.errors import listing

_Values = TypeVar("_Values", Array, pd.Series, pd.Index)

REPEAT_ADVICE = "repeat the rows, as in df.loc[df.index.repeat(df['n'])], and fit without weights"
"""The way out of whatever does not work with counts. It is a clause."""


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, by position. In a resample, a row may occur more than once."""

    table: Dataset
    positions: Ints | None = None
    """None selects every row, so that `take` need not copy."""
    counts: Array | None = None
    """(n,): under frequency weights, how many identical observations each selected row is."""

    @property
    def n(self) -> int:
        return self.table.n if self.positions is None else len(self.positions)

    @property
    def repeats(self) -> int:
        """How many observations the rows stand for beyond their n. Without counts it is 0."""
        return 0 if self.counts is None else int(self.counts.sum()) - self.n

    @property
    def indices(self) -> Ints:
        """The position in the table of each selected row, even if all are selected."""
        return np.arange(self.table.n) if self.positions is None else self.positions

    @property
    def index(self) -> pd.Index:
        """The labels of the selected rows. It is a copy, which the user may rename."""
        return self.take(self.table.index).copy()

    def take(self, values: _Values) -> _Values:
        """From one value for each row of the table, those of the selected rows."""
        return values if self.positions is None else values.take(self.positions)

    def subset(self, which: Ints | Mask | slice) -> Rows:
        """A narrower selection. `which` counts within this one, and not within the table."""
        counts = None if self.counts is None else self.counts[which]
        return Rows(self.table, self.indices[which], counts)

    def labels(self, mask: Mask, limit: int = 6) -> list[Hashable]:
        """The labels of the first `limit` rows that a mask over the selection picks."""
        first_positions = self.indices[mask][:limit]
        return list(self.table.index.take(first_positions).tolist())

    def describe(self, mask: Mask) -> str:
        """For a message, the rows that a mask over the selection picks, as in "rows 3, 8"."""
        return describe_rows(self.labels(mask), int(mask.sum()))


def describe_rows(labels: Sequence[object], total: int) -> str:
    """For a message, `total` rows of which these are the first labels."""
    noun = "row" if total == 1 else "rows"
    return f"{noun} {listing(labels, total=total)}"
