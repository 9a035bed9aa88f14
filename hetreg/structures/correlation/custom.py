"""A correlation structure of the user's own: the protocol, and its adapter to the built-in form.

The user gives the whitening and an interval for each parameter. The likelihood is searched over
free values, which may be any real numbers, with

    parameter = midpoint + half-width · tanh(free value).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import set_fields, short_repr
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.linalg.whitening import Decorrelation
from hetreg.structures.correlation.base import (
    Arguments,
    BoundCorrelation,
    Correlation,
    starting_free_values,
)

_REQUIRED_MEMBERS = ("columns", "bounds", "estimate", "decorrelation")


class CorrelationStructure(Protocol):
    """What ``correlation=`` needs from a structure of your own. Every `method` then works.

    Examples
    --------
    Neighbouring times alone are correlated:

    >>> import numpy as np
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> class Neighbours:
    ...     columns = ["t"]
    ...     bounds = {"rho": (-0.5, 0.5)}
    ...     def estimate(self, resid, data):
    ...         e = resid[np.argsort(data["t"])]
    ...         return [e[1:] @ e[:-1] / (e @ e)]
    ...     def decorrelation(self, params, data):
    ...         apart = abs(data["t"][:, None] - data["t"])
    ...         lower = np.linalg.cholesky((apart == 0) + params[0] * (apart == 1))
    ...         logdet = 2 * np.log(lower.diagonal()).sum()
    ...         return hr.Decorrelation(lambda a: np.linalg.solve(lower, a.T).T, logdet)
    >>> list(hr.fit("y ~ x", data=df, correlation=Neighbours()).correlation_params.index)
    ['rho']
    """

    @property
    def columns(self) -> list[str]:
        """The columns that `data` will hold, as arrays over the kept rows."""

    @property
    def bounds(self) -> Mapping[str, tuple[float, float]]:
        """Each parameter's name, and the finite open interval that it lies in."""

    def estimate(self, resid: Array, data: Mapping[str, Array]) -> Array:
        """A moment estimate of the parameters."""

    def decorrelation(self, params: Array, data: Mapping[str, Array]) -> Decorrelation:
        """The whitening for these parameters."""


@dataclass(frozen=True, init=False)
class UsersCorrelation(Correlation):
    """Checks that the user's object is a `CorrelationStructure`, and makes it a `Correlation`."""

    structure: CorrelationStructure

    def __init__(self, structure: object) -> None:
        is_class = isinstance(structure, type)
        if is_class or not all(hasattr(structure, name) for name in _REQUIRED_MEMBERS):
            raise HetregError(
                "correlation must be a structure such as AR1() or Exchangeable('g'); got "
                f"{short_repr(structure)}. For a known matrix, pass omega=."
            )
        set_fields(self, structure=structure)

    @property
    def label(self) -> str:
        return type(self.structure).__name__

    def arguments(self, scope: Scope) -> Arguments:
        return {name: bind_argument(name, "column", scope) for name in self.structure.columns}

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        data = {}
        for name, variable in arguments.items():
            column = evaluation.column(variable, rows)
            data[name] = np.array(column.numbers if column.is_numeric else column.series)
        return BoundUsersCorrelation(self.structure, data)


class BoundUsersCorrelation(BoundCorrelation):
    """The user's structure, with the columns that it asked for on the kept rows."""

    def __init__(self, structure: CorrelationStructure, data: Mapping[str, Array]) -> None:
        self.structure = structure
        self.data = data
        self.names = tuple(structure.bounds)

        bounds = np.array(list(structure.bounds.values()), dtype=float).reshape(-1, 2)
        lows, highs = bounds.T
        if not (np.isfinite(bounds).all() and (lows < highs).all()):
            raise HetregError("The bounds of a correlation structure must be finite (low, high).")
        self.midpoints = bounds.mean(axis=1)
        self.half_widths = (highs - lows) / 2

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        lows = self.midpoints - self.half_widths
        highs = self.midpoints + self.half_widths
        return list(zip(lows, highs, strict=True))

    def constrain(self, free: Array) -> Array:
        return np.asarray(self.midpoints + self.half_widths * np.tanh(free))

    def decorrelation(self, params: Array) -> Decorrelation:
        return self.structure.decorrelation(params, self.data)

    def moment_estimate(self, resid: Array, k: int) -> Array:
        params = self._users_estimate(resid)
        is_inside = np.abs(params - self.midpoints) < self.half_widths
        if not is_inside.all():
            raise HetregError(f"The moment estimate {params} is out of bounds. Use method='reml'.")
        return params

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        """The user's estimate, which is moved inside the bounds if it is near or beyond them."""
        params = self._users_estimate(resid)
        return [starting_free_values((params - self.midpoints) / self.half_widths)]

    def _users_estimate(self, resid: Array) -> Array:
        return np.asarray(self.structure.estimate(resid, self.data), dtype=float)

    def contains(self, other: BoundCorrelation) -> bool:
        return isinstance(other, BoundUsersCorrelation) and other.structure == self.structure
