"""A correlation structure of the user's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import short_repr
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.linalg.whitening import Decorrelation
from hetreg.structures.correlation.base import Arguments, BoundCorrelation, Correlation, free_start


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


@dataclass(frozen=True)
class UsersCorrelation(Correlation):
    structure: Any

    def __post_init__(self) -> None:
        needed = ("columns", "bounds", "estimate", "decorrelation")
        if isinstance(self.structure, type) or not all(hasattr(self.structure, n) for n in needed):
            raise HetregError(
                "correlation must be a structure such as AR1() or Exchangeable('g'); got "
                f"{short_repr(self.structure)}. For a known matrix, pass omega=."
            )

    @property
    def label(self) -> str:
        return type(self.structure).__name__

    def arguments(self, scope: Scope) -> Arguments:
        return {name: bind_argument(name, "column", scope) for name in self.structure.columns}

    def bind_to_rows(self, rows: Rows, arguments: Arguments) -> BoundCorrelation:
        columns = {name: evaluation.column(found, rows) for name, found in arguments.items()}
        data = {
            name: np.array(column.numbers if column.is_numeric else column.series)
            for name, column in columns.items()
        }
        return _UsersProcess(self.structure, data)


class _UsersProcess(BoundCorrelation):
    def __init__(self, structure: CorrelationStructure, data: Mapping[str, Array]) -> None:
        self.structure, self.data = structure, data
        self.names = tuple(structure.bounds)
        bounds = np.array([*structure.bounds.values()], dtype=float).reshape(-1, 2)
        if not (np.isfinite(bounds).all() and (bounds[:, 0] < bounds[:, 1]).all()):
            raise HetregError("The bounds of a correlation structure must be finite (low, high).")
        self.middle, self.half = bounds.mean(axis=1), (bounds[:, 1] - bounds[:, 0]) / 2

    @property
    def bounds(self) -> Sequence[tuple[float, float]]:
        return [*zip(self.middle - self.half, self.middle + self.half, strict=True)]

    def decorrelation(self, params: Array) -> Decorrelation:
        return self.structure.decorrelation(params, self.data)

    def moment_estimate(self, resid: Array, k: int) -> Array:
        params = self._estimate(resid)
        if not (np.abs(params - self.middle) < self.half).all():
            raise HetregError(f"The moment estimate {params} is out of bounds. Use method='reml'.")
        return params

    def starting_points(self, resid: Array, k: int) -> list[Array]:
        return [free_start((self._estimate(resid) - self.middle) / self.half)]

    def constrain(self, free: Array) -> Array:
        return np.asarray(self.middle + self.half * np.tanh(free))

    def contains(self, other: BoundCorrelation) -> bool:
        return isinstance(other, _UsersProcess) and other.structure == self.structure

    def _estimate(self, resid: Array) -> Array:
        return np.asarray(self.structure.estimate(resid, self.data), dtype=float)
