"""Losses for M-estimation, each given by its weight ψ(u)/u and its slope ψ'(u)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, check_choice, set_fields


@dataclass(frozen=True)
class Huber:
    """Huber's loss: ψ(u) = u, clipped to ±k.

    Parameters
    ----------
    k
        In units of the robust scale. The default is 95% efficient for normal errors.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> float(hr.fit("y ~ x", data=df, loss=hr.Huber(k=1.0)).weights.max())
    1.0
    """

    k: float = 1.345

    def __post_init__(self) -> None:
        set_fields(self, k=check_between(self.k, "k", 0))

    def weight(self, u: Array) -> Array:
        return np.asarray(self.k / np.maximum(np.abs(u), self.k))

    def slope(self, u: Array) -> Array:
        return np.asarray(np.abs(u) <= self.k, dtype=float)


@dataclass(frozen=True)
class Bisquare:
    """Tukey's bisquare: ψ(u) = u(1 − (u/c)²)² for |u| < c, and 0 beyond.

    Parameters
    ----------
    c
        In units of the robust scale. The default is 95% efficient for normal errors.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, loss=hr.Bisquare()).converged
    True
    """

    c: float = 4.685

    def __post_init__(self) -> None:
        set_fields(self, c=check_between(self.c, "c", 0))

    def weight(self, u: Array) -> Array:
        return np.asarray((1 - self._share(u)) ** 2)

    def slope(self, u: Array) -> Array:
        share = self._share(u)
        return np.asarray((1 - share) * (1 - 5 * share))

    def _share(self, u: Array) -> Array:
        return np.asarray(np.minimum(np.abs(u) / self.c, 1) ** 2)


Loss = Huber | Bisquare


def as_loss(loss: object) -> Loss:
    if isinstance(loss, (Huber, Bisquare)):
        return loss
    return Huber() if check_choice(loss, "loss", ["huber", "bisquare"]) == "huber" else Bisquare()
