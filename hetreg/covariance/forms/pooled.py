"""One contrast's regression, reduced to a single row for each period or place.

Driscoll–Kraay allows any correlation between the rows of a period, and Conley between those of a
place. So no working correlation is stated for rows. For each such unit, let

    q = √(Σ w²),    h = Σ w·e

over its rows. The scores h sum to 0, so h/q is orthogonal to q. It is taken for the residual of a
regression on q alone, whose one coefficient has the weights q. The working correlation is that of
the errors of this regression, and so differs from one contrast to another.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Mask

# A unit with no more than this share of Σw² has no part in the estimate, and its h/q is rounding.
_MIN_SHARE = 1e-14


class Pooled(NamedTuple):
    """The reduced regression, on the G units that have a part in the estimate."""

    has_part: Mask
    """Which of all the units those are."""
    weights: Array
    """(G,): q, which has unit length."""
    resid: Array
    """(G,): h/q."""

    def residualize(self, vectors: Array) -> Array:
        """Each row of an (m, G) array, less its regression on q."""
        return np.asarray(vectors - np.outer(vectors @ self.weights, self.weights))


def pooled(shares: Array, scores: Array) -> Pooled:
    """From q² and h for every unit."""
    has_part = shares > _MIN_SHARE
    weights = np.sqrt(shares[has_part])
    return Pooled(has_part, weights, scores[has_part] / weights)
