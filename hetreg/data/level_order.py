"""Whether the levels of a factor may be taken in the order in which they stand.

Any factor has its text sorted, and most have no order to get wrong. So these tests do not doubt
labels such as "a", "b", "c" or "V1", "V2", "V3", where the alphabet's order is the natural one.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from itertools import pairwise

import pandas as pd

from hetreg.data.column import Column
from hetreg.data.time_labels import alphabetical_order_cautions

# The digits of a label are read as whole numbers, so decimals are first padded to one length. Then
# the 5 of "0.5 mg" is not taken for less than the 25 of "0.25 mg".
_DECIMALS = re.compile(r"(?<=[0-9]\.)[0-9]+(?![0-9.])")
_PADDED_LENGTH = 8


def order_is_doubtful(levels: Sequence[Hashable]) -> bool:
    """Whether they are sorted text that tells another order, or none, as "high", "low", "mid"."""
    if not _is_sorted_text(levels):
        return False

    texts = [_with_padded_decimals(str(level)) for level in levels]
    in_order = pd.Series(pd.Categorical(texts, ordered=True))
    return bool(alphabetical_order_cautions(Column("levels", in_order), texts, "factor"))


def order_is_contradicted(levels: Sequence[Hashable]) -> bool:
    """Whether they are sorted text that tells another order, as "Week 10", "Week 2"."""
    # Two labels are too few to be doubted for telling no order.
    return _is_sorted_text(levels) and any(map(order_is_doubtful, pairwise(levels)))


def _with_padded_decimals(text: str) -> str:
    return _DECIMALS.sub(lambda decimals: decimals[0].ljust(_PADDED_LENGTH, "0"), text)


def _is_sorted_text(levels: Sequence[Hashable]) -> bool:
    texts = [level for level in levels if isinstance(level, str)]
    return len(texts) == len(levels) and texts == sorted(texts)
