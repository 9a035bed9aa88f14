"""Where the names in a formula or an argument are looked up."""

from __future__ import annotations

from dataclasses import dataclass

from hetreg.data.dataset import Dataset
from hetreg.formula.memory import EarlierBindings


@dataclass(frozen=True, eq=False)
class Scope:
    """What a name may stand for, apart from built-in functions and the caller's own variables."""

    table: Dataset
    memory: EarlierBindings | None = None
    """In `Fit.update`: what the names of the earlier fit were bound to."""
