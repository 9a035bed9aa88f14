"""Find and name the coefficients that one cluster alone identifies."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress, islice

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import warn
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.cluster_sums import unit_of
from hetreg.covariance.core import terms_resting_on
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows, leverage
from hetreg.estimators.refit import fixed_design
from hetreg.estimators.solution import Solution, least_squares
from hetreg.formula.variable import Variable
from hetreg.linalg.blocks import gram, norms
from hetreg.linalg.products import eigenvalue_bound

_DOMINANT = 0.2
_MOST_REFITS = 4


def check_support(
    solution: Solution, meat: Array, way: Variable | None, name: str, codes: Ints | None
) -> None:
    """Warn of coefficients that rest on one cluster, or with no `way` on one place.

    On Dask there are no `codes`.
    """
    # They make the meat singular, unless absorbed effects have spread them over other clusters.
    floor = max(1e-12 * meat.trace(), 1e-20 * solution.ls.ssr)
    if not solution.effects and (
        eigenvalue_bound(meat) > floor or np.linalg.eigvalsh(meat)[0] > floor
    ):
        return
    if solution.in_memory and codes is not None:
        warn_of_single_clusters(
            solution, lone_directions(solution.in_memory, codes), codes, way, name
        )
    else:  # naming the terms would take a k×k matrix for each cluster from every partition
        unit = _unit(way)
        warn(
            "lone-cluster",
            f"The {name} covariance is singular. If one {unit} alone identifies a term, as with "
            f"dummies for the {unit}s, its standard error is too small; those of other terms stand.",
        )


def _unit(way: Variable | None) -> str:
    return "place" if way is None else unit_of(way)


def lone_directions(part: FittedRows, codes: Ints) -> Array | None:
    """As columns, the directions that only one cluster has information on."""
    if part.ls.absorbed is None:
        return None if _is_spread(part, codes) else cluster_leverage(part, codes).unit_directions()
    suspects = list(islice(_dominant(part, codes), _MOST_REFITS))
    if len(suspects) == _MOST_REFITS:
        with suppress(HetregError):
            return cluster_leverage(part, codes).unit_directions()
    # The leverage of clusters may be out of reach, but a fit without one of them never is.
    found = [np.zeros((part.ls.k, 0))]
    for cluster in suspects:
        rest = least_squares(fixed_design(part).take(np.flatnonzero(codes != cluster))).ls
        if rest.k < rest.n_columns:
            found.append(part.ls.coordinates @ rest.null_space())
    directions = np.hstack(found)
    return directions / norms(directions) if directions.size else None


def _is_spread(part: FittedRows, codes: Ints) -> bool:
    """Whether a sample of rows shows that the odd clusters identify every term, as do the even.

    Then no cluster is needed for any. With more terms than clusters, this saves most of the work.
    """
    n, size = len(codes), 16 * part.ls.k + 100
    while size < n / 4:
        rows = np.unique(np.random.default_rng(0).integers(n, size=size))
        q, odd = part.subset(rows).q_matrix(), codes[rows] % 2 == 1
        least = min(np.linalg.eigvalsh(gram(q[:, half]))[0] for half in (odd, ~odd))
        if least > 10 * part.ls.leverage_tolerance:
            return True
        size *= 8
    return False


def _dominant(part: FittedRows, codes: Ints) -> Iterator[int]:
    """The clusters that hold a large share of the variation in some combination of the slopes.

    One that alone identifies it holds all but its own share of the effects that cross clusters.
    """
    ls, bound = part.ls, np.empty(len(codes))
    # A bound on leverage that needs no rotation usually rules them all out.
    sizes, scales = norms(ls.r), np.zeros(ls.n_columns + 1)
    with np.errstate(all="ignore"):
        scales[ls.kept] = (np.linalg.norm(ls.r_inverse * sizes[:, None], 2) / sizes) ** 2
        for rows, block in part.columns.blocks():
            np.matmul(np.square(block.T), scales, out=bound[rows])
    if np.bincount(codes, bound).max() <= _DOMINANT:
        return
    q = part.q_matrix()
    shares = np.bincount(codes, leverage(q))
    for cluster in np.argsort(-shares)[: np.count_nonzero(shares > _DOMINANT)].tolist():
        own = q[:, codes == cluster]
        if np.linalg.eigvalsh(gram(own if ls.k < own.shape[1] else own.T))[-1] > _DOMINANT:
            yield cluster


def warn_of_single_clusters(
    solution: Solution, directions: Array | None, codes: Ints, way: Variable | None, name: str
) -> None:
    if directions is None:
        return
    # Dummies for the clusters are expected here, and must not hide a term that matters.
    level = set(compress(solution.names, constant_within(solution.all_rows(name), codes)))
    resting, outcome = (
        terms_resting_on(solution, directions),
        "NaN" if name == "CR3" else "too small",
    )
    unit = _unit(way)
    one = f"One {unit} alone" + (f", of {way.label}," if way and way.is_named else "")
    if terms := [term for term in resting if term not in level]:
        warn(
            "lone-cluster",
            f"{one} identifies part of {listing(terms, 12)}, as when only one is treated. The "
            f"{name} standard error is then {outcome}, and no sandwich by {unit}s is valid for it.",
            terms,
        )
    if terms := [term for term in resting if term in level]:
        warn(
            "cluster-dummies",
            f"{one} identifies part of {listing(terms)}, as with dummies for the {unit}s. Their "
            f"{name} standard errors are {outcome}.",
            terms,
        )


def constant_within(part: FittedRows, codes: Ints) -> Mask:
    """Which of the estimated columns have one value in each cluster."""
    first = np.unique(codes, return_index=True)[1][codes]
    columns = (part.design.x.columns[at] for at in part.ls.kept)
    return np.array([np.array_equal(column, column[first]) for column in columns])
