"""The errors that a coverage study draws: D^½·L·z, with their sd and correlation in words."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_between
from hetreg.covariance.cluster_sums import cluster_codes, describe_clusters
from hetreg.design.dependence import (
    Dependence,
    Grouped,
    Kernel,
    SpaceKernel,
    Spatial,
    clustered_by,
)
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference import describe
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.linalg.groups import interaction_codes, is_nested
from hetreg.linalg.whitening import colouring

_MOST = 0.999


@dataclass(frozen=True, eq=False)
class Errors:
    sd: Array
    colour: Callable[[Array], Array] | None
    """Multiplication by a root of the fit's correlation matrix."""
    shared: Sequence[tuple[Ints, float]]
    """For each way of clustering, its codes and the share of the variance that a cluster shares."""
    text: str

    def draw(self, streams: Sequence[np.random.Generator], reps: int) -> Array:
        """reps×n. The rows take the first stream, and each way of clustering one more."""
        z = streams[0].standard_normal((reps, len(self.sd)))
        z *= np.sqrt(1 - sum(share for _, share in self.shared))
        for (codes, share), stream in zip(self.shared, streams[1:], strict=True):
            z += np.sqrt(share) * stream.standard_normal((reps, codes.max() + 1))[:, codes]
        return np.asarray(self.sd * (self.colour(z) if self.colour else z))


def errors_like(
    solution: Solution, known: Dependence, ways: Sequence[Variable], sd: Any, icc: Any
) -> Errors:
    """With the fit's correlation if it has one, and otherwise correlated in these clusters."""
    part = solution.all_rows("coverage_study")
    source = "|e|/sqrt(1-h)" if sd is None else sd if isinstance(sd, (str, Real)) else "as given"
    spread, text = _spread(part, sd), f"normal errors with sd {source}"
    if icc is not None and (solution.decorrelation or not ways):
        cause = "the fit has a correlation of its own" if ways else "no covariance has clusters"
        raise HetregError(f"icc has no effect, because {cause}. Leave it out.")
    _check_unused(solution, known)
    if solution.decorrelation:
        colour = colouring(solution.decorrelation, part.ls.n)
        return Errors(spread, colour, (), f"{text}, correlated as {describe.correlation(solution)}")
    clusters = _distinct(part, ways)
    if not clusters:
        return Errors(spread, None, (), f"independent {text}")
    codes = [found for _, found in clusters]
    _check_absorbed(solution, codes)
    shares = _moment_shares(part, codes) if icc is None else _given_shares(icc, len(codes))
    within = " and ".join(
        f"{share:.3f} within {describe_clusters(way, found.max() + 1)}"
        for (way, found), share in zip(clusters, shares, strict=True)
    )
    text += f", and icc {within}" + " (from the residuals)" * (icc is None)
    return Errors(spread, None, list(zip(codes, shares, strict=True)), text)


def _check_unused(solution: Solution, known: Dependence) -> None:
    """Warn of dependence that the fit's covariance allows for, and the study does not draw."""
    allowed = known.allowed
    if solution.decorrelation is None:
        direction = "space" if isinstance(allowed, SpaceKernel) else "time"
        takes = f"the errors as independent in {direction}"
        lost = []
        draws_kernel = False
    else:
        takes = "the errors to have the fitted correlation alone"
        rows = solution.all_rows("coverage_study").design.rows
        groups = None
        if known.modelled_groups:
            groups = evaluation.label_codes(known.modelled_groups, rows)[0]
        lost = ignored_dependence(
            solution, Dependence(allowed=clustered_by(known.clusters)), groups
        )

        if isinstance(allowed, SpaceKernel):
            draws_kernel = isinstance(known.modelled, Spatial)
        else:
            draws_kernel = not isinstance(known.modelled, Grouped | Spatial)

    if isinstance(allowed, Kernel) and not draws_kernel:
        lost.append(f"{allowed.name} covariance")
    advice = "It may vouch for intervals that are too short. Fit a correlation= that has it."
    warn_of_ignored("coverage_study", takes, lost, advice)


def _check_absorbed(solution: Solution, ways: Sequence[Ints]) -> None:
    effects = solution.all_rows("coverage_study").design.effects
    for effect, codes in zip(
        solution.effects, effects.factor_codes if effects else (), strict=True
    ):
        if any(is_nested(codes, way) for way in ways):
            warn(
                "absorbed-cluster-error",
                f"The effects of {effect.name} absorb the error that a cluster shares, so "
                "coverage_study takes its rows as independent. It may vouch for intervals that are "
                "too short if the errors within a cluster are correlated in time.",
            )


def _spread(part: FittedRows, sd: Any) -> Array:
    rows = part.design.rows
    if sd is None:
        return np.asarray(np.nan_to_num(np.abs(part.resid) / np.sqrt(part.one_minus_leverage)))
    given = np.full(rows.table.n, sd) if isinstance(sd, Real) else sd
    values = evaluation.numbers(bind_argument(given, "sd", Scope(rows.table)), rows)
    if values.min() < 0 or not values.any():
        raise HetregError("sd must not be negative, and must be above zero somewhere.")
    return values


def _distinct(part: FittedRows, ways: Sequence[Variable]) -> list[tuple[Variable, Ints]]:
    """Each way of grouping the rows once, unless every row is a cluster of its own."""
    found: dict[bytes, tuple[Variable, Ints]] = {}
    for way in ways:
        # Codes count in order of first appearance, so equal groupings have equal codes.
        if (codes := cluster_codes(part, way)).max() + 1 < len(codes):
            found.setdefault(codes.tobytes(), (way, codes))
    return list(found.values())


def _given_shares(icc: object, ways: int) -> Array:
    share = check_between(icc, "icc")
    if not 0 <= share * ways < 1:
        each = f", because each of the {ways} ways of clustering gets it" * (ways > 1)
        raise HetregError(f"icc must be at least 0 and below {1 / ways:.3g}{each}; got {share:g}.")
    return np.full(ways, share)


def _moment_shares(part: FittedRows, ways: Sequence[Ints]) -> Array:
    """The shares that best match the mean product of residuals over the pairs in each way."""
    from scipy.optimize import nnls

    resid = part.whitened_resid / part.ls.resid_norm * np.sqrt(part.ls.n)
    products = np.array([np.sum(np.bincount(codes, resid) ** 2) - len(resid) for codes in ways])
    pairs = np.array([[_pairs(interaction_codes([a, b])) for a in ways] for b in ways])
    own = pairs.diagonal()
    shares: Array = nnls(pairs / own[:, None], products / own)[0]
    return shares * (_MOST / max(shares.sum(), _MOST))


def _pairs(cells: Ints) -> float:
    sizes = np.bincount(cells).astype(float)
    return float(sizes @ (sizes - 1))
