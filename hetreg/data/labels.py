"""What makes two labels the same, for factors, clusters and groups alike.

Numbers are the same if they are equal, however they are stored. Among text, a number is the text
that spells it: a reader that works in chunks gives 107 in one and "107" in the next.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Ints
from hetreg.cautions import warn
from hetreg.data.column import Column
from hetreg.errors import HetregError
from hetreg.linalg.groups import factorize


def codes_of(series: pd.Series, name: str) -> tuple[Ints, pd.Index]:
    """Codes in order of first appearance, with −1 for missing, and the distinct labels."""
    if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iu":
        codes, ids = factorize(series.to_numpy())
        return codes, pd.Index(ids)
    try:
        if series.dtype == np.float16:  # which an index cannot hold
            series = series.astype(str).astype(float)
        codes, labels = pd.factorize(series, size_hint=1024)
    except (TypeError, NotImplementedError):
        raise HetregError(
            f"{name} holds values such as lists, which cannot be labels. Convert it to text."
        ) from None
    if isinstance(labels, pd.CategoricalIndex):
        labels = labels.astype(labels.categories.dtype)
    if labels.dtype.kind == "f":
        return codes, _checked_floats(labels, name)
    if labels.dtype != object or labels.inferred_type == "string":
        return codes, labels
    distinct: dict[Hashable, int] = {}
    renumber = [distinct.setdefault(label, len(distinct)) for label in unify_labels(labels, name)]
    return np.array([*renumber, -1])[codes], pd.Index([*distinct], object, tupleize_cols=False)


def _checked_floats(labels: pd.Index, name: str) -> pd.Index:
    values = labels.to_numpy(getattr(labels.dtype, "numpy_dtype", None))
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    if size >= 2 / np.finfo(values.dtype).eps:
        warn(
            "imprecise-ids",
            f"{name} holds numbers as large as {size:.3g} in {values.dtype}, which cannot keep "
            "neighbouring ids apart. If they are ids, read them as text or as dtype='Int64'.",
        )
    # A float32 0.1 is the label 0.1, and not 0.10000000149.
    return pd.Index(values if values.itemsize >= 8 else values.astype(str).astype(float))


def canonical_label(label: Any) -> Any:
    """One spelling for a label, whatever its storage type."""
    if isinstance(label, (np.float32, np.float16)):
        label = float(str(label))
    elif isinstance(label, (np.number, np.bool_, np.str_)):
        label = label.item()
    if isinstance(label, (float, Decimal)):
        return int(label) if float(label).is_integer() and label == int(label) else float(label)
    return label


def unify_labels(labels: Iterable[Any], name: str | None = None) -> list[Hashable]:
    """Each label in the spelling that it has among the others. With a `name`, doubts are raised."""
    found = [*map(canonical_label, labels)]
    texts = [label for label in found if isinstance(label, str)]
    if not texts or len(texts) == len(found):
        return found
    if name is not None:
        _check_spellings(texts, {v for v in found if isinstance(v, (int, float))}, name)
    return [label if isinstance(label, tuple) else str(label) for label in found]


def _check_spellings(texts: Sequence[str], numbers: set[float], name: str) -> None:
    for text, value in zip(texts, pd.to_numeric(texts, errors="coerce"), strict=True):
        if (
            value in numbers
            and text != str(number := canonical_label(value))
            and abs(value) < 2**53
        ):
            warn(
                "mixed-labels",
                f"{name} holds both the number {number} and the text {text!r}, which count as two "
                "labels. If they are one, read the file with dtype=str for this column.",
            )
            return


def positions_among(levels: Sequence[Hashable], labels: Iterable[Any]) -> list[int]:
    """Where each label stands among the levels, or −1."""
    exact = {level: at for at, level in enumerate(levels)}
    spelt = {str(level): at for at, level in enumerate(levels)}
    return [exact.get(label, spelt.get(str(label), -1)) for label in map(canonical_label, labels)]


def sort_codes(column: Column) -> Ints:
    """Codes that sort as the values do."""
    codes: Ints = pd.factorize(column.series, sort=True)[0]
    return codes
