"""The losses for M-estimation (Huber 1981).

An M-estimate solves Σ ψ(u_i)·x_i = 0, where ψ is the derivative of the loss and u_i is a residual
divided by the robust scale. Iteratively reweighted least squares needs the weight ψ(u)/u, and the
covariance of the estimate needs the slope ψ'(u). A loss gives both, element by element.

The robust scale is the median of |residual| over 0.6745, which estimates σ for normal errors.
estimators/irls.py works it out anew at each step.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_between, check_choice, set_fields

LossName: TypeAlias = Literal["huber", "bisquare"]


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
        """ψ(u)/u, which is 1 for |u| ≤ k and k/|u| beyond."""
        return np.asarray(self.k / np.maximum(np.abs(u), self.k))

    def slope(self, u: Array) -> Array:
        """ψ'(u), which is 1 for |u| ≤ k and 0 beyond."""
        return np.asarray(np.abs(u) <= self.k, dtype=float)


@dataclass(frozen=True)
class Bisquare:
    """Tukey's bisquare: ψ(u) = u(1 − (u/c)²)² for |u| < c, and 0 beyond.

    ψ falls back to 0, so its slope is negative in places and the equations may have several roots.
    The fit is the one that IRLS reaches from least squares.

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
        """ψ(u)/u, which is (1 − (u/c)²)² for |u| < c and 0 beyond."""
        return np.asarray((1 - self._squared_ratio(u)) ** 2)

    def slope(self, u: Array) -> Array:
        """ψ'(u), which is (1 − (u/c)²)·(1 − 5(u/c)²) for |u| < c and 0 beyond."""
        squared_ratio = self._squared_ratio(u)
        return np.asarray((1 - squared_ratio) * (1 - 5 * squared_ratio))

    def _squared_ratio(self, u: Array) -> Array:
        """(u/c)², capped at 1, where both the weight and the slope are 0."""
        return np.asarray(np.minimum(np.abs(u) / self.c, 1) ** 2)


Loss = Huber | Bisquare


def as_loss(loss: object) -> Loss:
    """The loss that ``loss=`` holds or names. A name takes the default tuning constant."""
    if isinstance(loss, Huber | Bisquare):
        return loss

    if check_choice(loss, "loss", get_args(LossName)) == "huber":
        return Huber()
    return Bisquare()
