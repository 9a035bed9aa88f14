"""A variable with every name in it bound, and the per-row inputs that it reads."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from hetreg.arrays import Mask
from hetreg.data.column import Column
from hetreg.data.damage import header_hint
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, shorten


@dataclass(frozen=True, eq=False)
class Input:
    """Values for each row: a column of the table, or values from outside, lined up with it."""

    name: str
    outside: tuple[Column, ...] | None = None
    unmatched: Mask | None = None
    """Rows for which an outside Series has no label."""
    home: Dataset | None = None
    """The table that the outside values are lined up with."""
    attributes: tuple[str, ...] = ()

    @property
    def column_names(self) -> list[str]:
        return [self.name] if self.outside is None else []

    @property
    def from_columns(self) -> bool:
        """Whether new rows can supply it."""
        return self.outside is None

    def columns(self, table: Dataset) -> tuple[Column, ...]:
        if self.outside is not None and table is self.home:
            return self.outside
        if self.name in table.labels:
            return (table.column(self.name),)
        if self.outside is not None:
            raise HetregError(
                f"The fit got {self.name!r} from outside its data, so new rows have no value for "
                "it. Make it a column of both tables, and fit again with its name."
            )
        raise HetregError(
            f"The new data has no column {self.name!r}, which the fit needs."
            + header_hint(self.name, table.labels)
        )


@dataclass(frozen=True, eq=False)
class Variable:
    """A term of a formula or a per-row argument, with every name in it bound."""

    label: str
    role: str
    inputs: dict[str, Input]
    """By placeholder."""
    text: str | None = None
    """The expression; None for an input taken as it is."""
    constants: dict[str, Any] = field(default_factory=dict)
    runs_user_code: bool = False
    """Whether it runs code that might look at other rows."""

    @property
    def is_named(self) -> bool:
        """False for an array or a Series, whose label only repeats its role."""
        return self.label != self.role

    @property
    def title(self) -> str:
        """How messages name it."""
        label = shorten(self.label)
        return f"{self.role} {label!r}" if label != self.role else self.role

    @property
    def column_names(self) -> list[str]:
        return [name for source in self.inputs.values() for name in source.column_names]

    @property
    def from_columns(self) -> bool:
        return all(source.from_columns for source in self.inputs.values())


def column_names(variables: Iterable[Variable]) -> list[str]:
    """The columns of the table that the variables read, each once, in order."""
    return [*dict.fromkeys(name for variable in variables for name in variable.column_names)]
