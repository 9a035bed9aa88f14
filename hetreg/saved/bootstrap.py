"""The replicates of a saved bootstrap, where its intervals come from their quantiles.

BCa's acceleration needs each row's or cluster's influence on the coefficients, which a saved fit
must not hold. But it needs only their second and third moments. Let U be the centred influences,
with a row for each unit, and U = QR. For a contrast c and the unit vector d along Rc,

    a = Σ (u'c)³ / (6·(Σ (u'c)²)^(3/2)) = Σ (q'd)³ / 6,

summed over the rows u and q. The last sum is a cubic form in d, whose coefficients are saved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, combinations_with_replacement

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caching import Caching
from hetreg.covariance.bootstrap.replicates import Replicates, UnitInfluence
from hetreg.errors import HetregError
from hetreg.limits import MAX_SAVED_VALUES
from hetreg.linalg.norms import norms
from hetreg.saved.fields import Document, Fields, write_array


@dataclass(frozen=True, eq=False)
class InfluenceMoments(Caching):
    root: Array
    """(r, k): R."""
    cubic: Array
    """The coefficient of d_i·d_j·d_l in Σ (q'd)³, for each i ≤ j ≤ l, with l running fastest."""

    def acceleration(self, gradient: Array) -> float:
        along_root = self.root @ gradient
        if not along_root.any():
            return 0.0
        d = along_root / norms(along_root)
        return float(self.cubic @ d[self._triples].prod(axis=0) / 6)

    @cached_property
    def _triples(self) -> Ints:
        """(3, len(cubic)): i, j and l."""
        triples = combinations_with_replacement(range(len(self.root)), 3)
        return np.fromiter(chain.from_iterable(triples), dtype=np.intp).reshape(-1, 3).T


def write_replicates(replicates: Replicates) -> Document:
    document = {"inference": replicates.inference, "draws": write_array(replicates.draws)}
    if replicates.cov_roots is not None:
        document["covariance_roots"] = write_array(replicates.cov_roots)
    if isinstance(replicates.influence, UnitInfluence):
        moments = _moments_of(replicates.influence.values)
        document["influence_root"] = write_array(moments.root)
        document["influence_cubic"] = write_array(moments.cubic)
    return document


def read_replicates(fields: Fields, k: int) -> Replicates:
    inference = fields.choice("inference", ("percentile", "bca", "studentized"))
    draws = fields.array("draws", [None, k], is_finite=False)

    if inference == "studentized":
        roots = fields.array("covariance_roots", [1 + len(draws), None, k], is_finite=False)
        return Replicates(draws, "studentized", cov_roots=roots)

    if inference == "bca":
        root = fields.array("influence_root", [None, k])
        cubic = fields.array("influence_cubic", [_n_triples(len(root))])
        return Replicates(draws, "bca", influence=InfluenceMoments(root, cubic))

    return Replicates(draws, "percentile")


def _moments_of(influence: Array) -> InfluenceMoments:
    """`influence` is (units, k)."""
    if _n_triples(min(influence.shape)) > MAX_SAVED_VALUES:
        raise HetregError(
            f"BCa intervals for {influence.shape[1]:,} coefficients need more than a file may "
            "hold. Save it under a bootstrap with inference='percentile'"
        )

    q, root = np.linalg.qr(influence - influence.mean(axis=0))

    cubic = [np.zeros(0)]
    for i in range(len(root)):
        rest = q[:, i:]
        third_moments = (rest.T * q[:, i]) @ rest

        # Three distinct indices have 6 orders, and two have 3. Here 0 stands for i.
        second, third = np.triu_indices(len(third_moments))
        n_distinct = 1 + (second > 0) + (third > second)
        n_orders = np.array([1, 3, 6])[n_distinct - 1]
        cubic.append(n_orders * third_moments[second, third])
    return InfluenceMoments(root, np.concatenate(cubic))


def _n_triples(r: int) -> int:
    return math.comb(r + 2, 3)
