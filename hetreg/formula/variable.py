"""A variable with every name in it bound, and the per-row inputs that it reads.

A *variable* is one name or call in a formula, or one per-row argument. An *input* is a source of
one value for each row. So the variable ``I(x / size)`` has the inputs x and size, and the variable
``x`` is *bare*: it is its one input, taken as it is. A variable holds no results, so it can be
evaluated on the fitted rows and again on new ones.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from hetreg.arrays import Array, Mask
from hetreg.data.column import Column
from hetreg.data.damage import header_hint
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, shorten
from hetreg.formula.expression import Expression, compile_expression

# A bare variable has no expression, so its input has no placeholder. It is filed under this key.
_BARE_KEY = ""


@dataclass(frozen=True, eq=False)
class Input:
    """Values for each row, read from the column of this name in whichever table is at hand.

    Its subclasses, `OutsideInput` and `lags.LaggedInput`, get their values in other ways.
    """

    name: str
    attributes: tuple[str, ...] = ()
    """What the expression looks up on the values: ("str", "upper") for ``g.str.upper()``."""

    @property
    def n_columns(self) -> int:
        return 1

    @property
    def column_names(self) -> list[str]:
        """The columns of the table that it reads."""
        return [self.name]

    @property
    def reads_only_columns(self) -> bool:
        """Whether it reads only columns of the table, so that new rows can supply it."""
        return True

    def can_be_reused_in(self, table: Dataset) -> bool:
        """Whether an update that fits this table can keep the input as it is."""
        return self.name in table.column_positions

    def columns(self, table: Dataset) -> tuple[Column, ...]:
        """Its values on every row of a table."""
        if self.name not in table.column_positions:
            raise HetregError(
                f"The new data has no column {self.name!r}, which the fit needs."
                + header_hint(self.name, table.column_positions)
            )
        return (table.column(self.name),)


@dataclass(frozen=True, eq=False, kw_only=True)
class OutsideInput(Input):
    """Values that are not in the table, such as an array of weights, lined up with its rows."""

    values: tuple[Column, ...]
    """One column, or several for a matrix."""
    table: Dataset
    """The table that they are lined up with. They mean nothing for any other."""
    unmatched: Mask | None = None
    """The rows for which a Series had no index label, or None if it had them all."""

    @property
    def n_columns(self) -> int:
        return len(self.values)

    @property
    def column_names(self) -> list[str]:
        return []

    @property
    def reads_only_columns(self) -> bool:
        return False

    def can_be_reused_in(self, table: Dataset) -> bool:
        return table is self.table

    def columns(self, table: Dataset) -> tuple[Column, ...]:
        if table is self.table:
            return self.values
        if self.name in table.column_positions:
            return (table.column(self.name),)
        raise HetregError(
            f"The fit got {self.name!r} from outside its data, so new rows have no value for "
            "it. Make it a column of both tables, and fit again with its name."
        )


class Sample(NamedTuple):
    """An expression on a few rows. changed_functions.py says what it is for."""

    inputs: dict[str, list[Column]]
    """By placeholder, the columns of each input on those rows."""
    state: dict[int, Any]
    """What the expression had learned from all the rows."""
    values: Array | None
    """None if it fails on so few rows, or is random, so that there is nothing to check."""


class Witness:
    """The place for one variable's `Sample`. It is filled once, by the variable's first run."""

    def __init__(self) -> None:
        self.sample: Sample | None = None


class IndicatorCall(NamedTuple):
    """The f and the x of a variable that is ``i(f, x, ref)``."""

    factor_name: str
    multiplier_name: str | None
    factor_inputs: tuple[Input, ...]
    multiplier_inputs: tuple[Input, ...]

    @property
    def factor_columns(self) -> set[str]:
        """The columns of the table that f reads."""
        return {name for source in self.factor_inputs for name in source.column_names}

    @property
    def multiplier_columns(self) -> set[str]:
        """The columns of the table that x reads."""
        return {name for source in self.multiplier_inputs for name in source.column_names}


@dataclass(frozen=True, eq=False)
class Variable:
    """A variable of a formula or a per-row argument, with every name in it bound."""

    label: str
    """As the user wrote it. An array or a Series has no text, and is labelled by its role."""
    role: str
    """What messages call its job, such as "response", "formula term" or "weights"."""
    inputs: dict[str, Input]
    """By their placeholders in the compiled expression."""
    text: str | None = None
    """The expression to compile, or None if the variable is bare."""
    constants: dict[str, Any] = field(default_factory=dict)
    """By placeholder, the functions and values that are the same for every row."""
    runs_user_code: bool = False
    """Whether it runs code that is not hetreg's own, and so might look at other rows."""
    is_declared_factor: bool = False
    """Whether it was written in factor(), which says that its labels are meant as they are."""
    combined_texts: tuple[str, ...] = ()
    """The columns that it combines, if it was given as a list of groups."""
    witness: Witness | None = None
    """What the user's own functions gave on a few rows, if it calls any."""
    indicator_call: IndicatorCall | None = None
    """What it is made from, if it is a call of i()."""

    @classmethod
    def bare(cls, label: str, role: str, source: Input) -> Variable:
        """A variable that is one input, taken as it is."""
        return cls(label, role, {_BARE_KEY: source})

    @property
    def is_bare(self) -> bool:
        """Whether it is one input with no expression to run, and so keeps its storage type."""
        return self.text is None

    @property
    def bare_input(self) -> Input:
        """The one input of a bare variable."""
        return self.inputs[_BARE_KEY]

    @property
    def expression(self) -> Expression:
        """The compiled expression of a variable that is not bare.

        The variable keeps only the text, because compiled code cannot be pickled.
        """
        assert self.text is not None
        return compile_expression(self.text, self.role)

    @property
    def is_named(self) -> bool:
        """Whether its label says more than its role. That of an array or a Series does not."""
        return self.label != self.role

    @property
    def title(self) -> str:
        """How messages name it, as in "response 'log(y)'"."""
        if not self.is_named:
            return self.role
        return f"{self.role} {shorten(self.label)!r}"

    @property
    def column_names(self) -> list[str]:
        """The columns of the table that it reads."""
        return [name for source in self.inputs.values() for name in source.column_names]

    @property
    def reads_only_columns(self) -> bool:
        """Whether it reads only columns of the table, so that new rows can supply it."""
        return all(source.reads_only_columns for source in self.inputs.values())


def column_names(variables: Iterable[Variable]) -> list[str]:
    """The columns of the table that the variables read, each once, in order."""
    names = (name for variable in variables for name in variable.column_names)
    return list(dict.fromkeys(names))
