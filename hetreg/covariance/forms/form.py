"""A sandwich variance as a quadratic form in the errors, and the two moments that follow.

Take a contrast whose estimate is w'y, on the whitened regression with residual maker M (absorbed
effects included). For the true errors e, its sandwich variance is

    v = e'Be,    B = M·A·M,    A_ij = w_i·w_j·p_ij

where the *pair weight* p_ij includes any factor and any adjustment for leverage. If the errors are
normal with the *working correlation* C, then v has the mean and the variance of a²·w'Cw·χ²_K/K, for

    a² = tr(BC) / w'Cw,    K = tr(BC)² / tr(BCBC)

So v is about a² times the true variance, on K degrees of freedom. K is Bell and McCaffrey's (2002),
and the *scale* a is Hansen's (2025). Their C is the identity.

With the whitened regressors X = QR, a contrast is given here by its *direction*: the unit vector u
for which w = Qu. So w'w = 1.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.covariance.directions import unit_rows
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.limits import check_work

PASS_COST = 100.0
"""Reading or writing one number of a large array takes as long as this many steps of a product."""

WORK_NAME = "The bias and df of one standard error"
"""What an error calls this work, if it is out of reach."""

# If a² is below this, the variance is 0 whatever the errors are, and its df mean nothing.
_MIN_SQUARED_SCALE = 1e-12


class Moments(NamedTuple):
    """a and K, for each of q contrasts. Both are NaN where the data cannot say."""

    scale: Array
    df: Array

    @classmethod
    def from_traces(cls, trace: Array, trace_of_square: Array) -> Moments:
        """From tr(BC) and tr(BCBC), for weights that are scaled to have w'Cw = 1."""
        squared_scale = np.where(trace > _MIN_SQUARED_SCALE, trace, np.nan)
        return cls(np.sqrt(squared_scale), squared_scale**2 / trace_of_square)

    @classmethod
    def joined(cls, parts: Iterable[Moments]) -> Moments:
        """The contrasts of each part in turn."""
        scales, dfs = zip(*parts, strict=True)
        return cls(np.concatenate(scales), np.concatenate(dfs))


class Screen(NamedTuple):
    """Cheap stand-ins for a and K, which are near the true ones or below them."""

    moments: Moments
    is_scale_close: bool
    """Whether a is near the true one, and not only a bound."""


class QuadraticForm(Protocol):
    """What a sandwich hands to `sandwich` to get a predicted coverage and a `SmallSample` form.

    Making one must cost nothing. Its methods take (q, k) directions.
    """

    def cost(self) -> float:
        """About how many steps `moments` takes for one contrast. It may refuse."""

    def moments(self, directions: Array) -> Moments:
        """a and K."""

    def screens(self, directions: Array) -> Iterator[Screen]:
        """Any stand-ins that cost far less on many rows, the cheapest first. It may refuse."""


@dataclass(frozen=True, eq=False)
class ContrastMoments(Caching):
    """The moments of any contrasts of one fit: a (q, k) array, or None for the coefficients."""

    form: QuadraticForm
    to_direction: Array
    """(k, k): R⁻¹ times the bread. A contrast times this lies along its direction."""

    def cost(self) -> float:
        """The steps that one contrast takes. If that is out of reach, the error says why."""
        check_work(self._cost, WORK_NAME, "Use fewer terms, or absorb fewer effects.")
        return self._cost

    @cached_property
    def is_within_reach(self) -> bool:
        try:
            self.cost()
        except HetregError:
            return False
        return True

    def of(self, contrasts: Array | None) -> Moments:
        """a and K. A contrast of zeros has a = 1, since it has no variance to correct."""
        if contrasts is None:
            return self._of_coefficients

        # A table asks for its standard errors and then for their df, and both need these.
        key = contrasts.tobytes()
        moments = self._latest.get(key)
        if moments is None:
            moments = self._work_out(contrasts)
            self._latest.clear()
            self._latest[key] = moments
        return moments

    def screens(self, contrasts: Array) -> Iterator[Screen]:
        """The form's screens, up to the first that is out of reach."""
        with suppress(HetregError):
            yield from self.form.screens(self.directions(contrasts))

    def directions(self, contrasts: Array | None) -> Array:
        rows = self.to_direction if contrasts is None else contrasts @ self.to_direction
        return unit_rows(rows).directions

    @cached_property
    def _cost(self) -> float:
        return self.form.cost()

    @cached_property
    def _of_coefficients(self) -> Moments:
        return self._work_out(None)

    @cached_property
    def _latest(self) -> dict[bytes, Moments]:
        return {}

    def _work_out(self, contrasts: Array | None) -> Moments:
        self.cost()
        directions = self.directions(contrasts)
        has_direction = directions.any(axis=1) & np.isfinite(directions).all(axis=1)

        scale = np.ones(len(directions))
        df = np.full(len(directions), np.nan)
        if has_direction.any():
            scale[has_direction], df[has_direction] = self.form.moments(directions[has_direction])
        return Moments(scale, df)


def contrast_weights(rows: FittedRows, directions: Array) -> Array:
    """(q, n): w = Qu, for each row u of `directions`."""
    weights = np.empty((len(directions), rows.columns.n))
    for block in rows.blocks():
        weights[:, block.span] = directions @ block.q
    return weights
