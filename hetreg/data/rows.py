"""A selection of a table's rows: the one mask that every per-row value passes through."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints, Mask
from hetreg.data.dataset import Dataset
from hetreg.errors import listing

_Values = TypeVar("_Values", Array, pd.Series, pd.Index)


@dataclass(frozen=True, eq=False)
class Rows:
    """The one positional selection that every per-row value passes through."""

    table: Dataset
    positions: Ints | None = None
    """None selects every row, without a copy."""

    @property
    def n(self) -> int:
        return self.table.n if self.positions is None else len(self.positions)

    @property
    def indices(self) -> Ints:
        return np.arange(self.table.n) if self.positions is None else self.positions

    @property
    def index(self) -> pd.Index:
        return self.take(self.table.index).copy()

    def take(self, values: _Values) -> _Values:
        return values if self.positions is None else values.take(self.positions)

    def subset(self, which: Ints | Mask | slice) -> Rows:
        return Rows(self.table, self.indices[which])

    def labels(self, mask: Mask, limit: int = 6) -> list[Any]:
        return list(self.table.index.take(self.indices[mask][:limit]).tolist())

    def name(self, mask: Mask) -> str:
        """Say which rows a mask over the selection picks, by their index labels."""
        return name_rows(self.labels(mask), int(mask.sum()))


def name_rows(labels: list[Any], total: int) -> str:
    return f"row{'s' * (total != 1)} {listing(labels, total=total)}"
