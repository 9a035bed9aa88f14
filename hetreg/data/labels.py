"""What makes two labels the same."""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.data.column import Column
from hetreg.errors import HetregError


def codes_of(series: pd.Series, name: str) -> tuple[Ints, Any]:
    """Codes in order of first appearance, and the distinct labels."""
    try:
        # Left to itself, pandas sizes its hash table for every row to be distinct.
        plain = isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu"
        codes, labels = pd.factorize(series.to_numpy() if plain else series, size_hint=1024)
    except (TypeError, NotImplementedError):
        raise HetregError(
            f"{name} holds values such as lists, which cannot be labels. Convert it to text."
        ) from None
    return codes, pd.Index(labels) if plain else labels


def canonical(label: Any) -> Any:
    """One spelling for a level, whatever its storage type."""
    if isinstance(label, (np.number, np.bool_, np.str_)):
        label = label.item()
    if isinstance(label, (float, Decimal)):
        return int(label) if float(label).is_integer() and label == int(label) else float(label)
    return label


def ranked(column: Column) -> Ints:
    """Codes that sort as the values do."""
    codes: Ints = pd.factorize(column.series, sort=True)[0]
    return codes
