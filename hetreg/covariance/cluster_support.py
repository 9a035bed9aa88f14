"""Find and name the coefficients that one cluster alone identifies."""

from __future__ import annotations

from itertools import compress

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.covariance.cluster_leverage import ClusterLeverage, cluster_leverage
from hetreg.covariance.cluster_sums import cluster_codes
from hetreg.covariance.core import resting_on
from hetreg.errors import listing
from hetreg.estimators.solution import Part, Solution
from hetreg.formula.binding import Variable
from hetreg.linalg.products import eigenvalue_bound


def check_support(solution: Solution, meat: Array, way: Variable, name: str) -> None:
    """Warn of coefficients that rest on one cluster. Only a singular meat can have any."""
    floor = max(1e-12 * meat.trace(), 1e-20 * solution.ls.ssr)
    if eigenvalue_bound(meat) > floor or np.linalg.eigvalsh(meat)[0] > floor:
        return
    if part := solution.part:
        rotated = cluster_leverage(part, cluster_codes(part, way))
        warn_of_single_clusters(solution, rotated, way, name)
    else:  # naming the terms would take a k×k matrix for each cluster from every partition
        warn(
            f"The {name} covariance is singular. If one cluster alone identifies a term, as with "
            "dummies for the clusters, its standard error is too small; those of other terms stand."
        )


def warn_of_single_clusters(
    solution: Solution, rotated: ClusterLeverage, way: Variable, name: str
) -> None:
    if (directions := rotated.unit_directions()) is None:
        return
    # Dummies for the clusters are expected here, and must not hide a term that matters.
    level = set(compress(solution.names, constant_within(solution.local(name), rotated.codes)))
    resting, outcome = resting_on(solution, directions), "NaN" if name == "CR3" else "too small"
    one = "One cluster alone" if way.label == way.role else f"One cluster alone, of {way.label},"
    if terms := [term for term in resting if term not in level]:
        warn(
            f"{one} identifies part of {listing(terms, 12)}, as when one unit is treated. The "
            f"{name} standard error is then {outcome}, and no cluster covariance is valid for it.",
            terms,
        )
    if terms := [term for term in resting if term in level]:
        warn(
            f"{one} identifies part of {listing(terms)}, as with dummies for the clusters. Their "
            f"{name} standard errors are {outcome}.",
            terms,
        )


def constant_within(part: Part, codes: Ints) -> Mask:
    """Which of the estimated columns have one value in each cluster."""
    first = np.unique(codes, return_index=True)[1][codes]
    columns = (part.design.x.columns[at] for at in part.ls.kept)
    return np.array([np.array_equal(column, column[first]) for column in columns])
