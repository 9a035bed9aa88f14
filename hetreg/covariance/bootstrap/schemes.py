"""The pairs and wild bootstraps."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import check_choice, check_flag, check_whole, set_fields
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.randomness import Seed
from hetreg.covariance.bootstrap.replicates import Replicates
from hetreg.covariance.bootstrap.resampler import Batch, Resampler, join, robust_root
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.cluster_sums import cluster_codes, cluster_scores, describe_clusters
from hetreg.covariance.cluster_support import check_support
from hetreg.covariance.core import Covariance, CovarianceSpec, bread, without_zeros
from hetreg.covariance.hc import check_unit_leverage
from hetreg.design.dependence import (
    Allowed,
    Dependence,
    clustered_by,
)
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_grouping, bind_several
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.limits import check_memory

_INFERENCE = ("t", "percentile", "bca", "studentized")


class _Bootstrap(CovarianceSpec):
    reps: int
    seed: Seed
    cluster: Any
    inference: str
    progress: bool

    def __post_init__(self) -> None:
        set_fields(
            self,
            reps=check_whole(self.reps, "reps", 2),
            seed=randomness.check_seed(self.seed),
            inference=check_choice(self.inference, "inference", _INFERENCE),
            progress=check_flag(self.progress, "progress"),
        )

    @property
    def _title(self) -> str:
        raise NotImplementedError

    @property
    def _bytes_per_draw(self) -> int:
        return 1

    def _refits(self, resampler: Resampler) -> bool:
        return resampler.solution.replicate_fitter is not None

    def _draw(self, resampler: Resampler, rng: np.random.Generator, reps: int, units: int) -> Batch:
        raise NotImplementedError

    def _blind(self, solution: Solution, clustered: bool) -> Array | None:
        """Warn of rows of leverage 1, and give the directions that then have no variance."""
        raise NotImplementedError

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return one_way(self.cluster, scope, "A bootstrap")

    def allows(self, known: Dependence, scope: Scope) -> Allowed:
        return clustered_by(self.arguments(scope))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        part, ls, ways = solution.all_rows("A bootstrap"), solution.ls, dependence.clusters
        codes = cluster_codes(part, ways[0]) if ways else None
        units = ls.n if codes is None else int(codes.max()) + 1
        studentize = self.inference == "studentized"
        check_memory(3 * self.reps * ls.k ** (1 + studentize), f"reps={self.reps:,}", "Use fewer.")
        resampler = Resampler(solution, codes, studentize)
        seed = randomness.settle_seed(self.seed)
        rng = np.random.default_rng(seed)
        each = units * self._bytes_per_draw + 32 * ls.k**2
        size = (
            resampler.batched.size if resampler.batched else 4 if self._refits(resampler) else 256
        )
        size = min(size, randomness.batch_size(each, 8 * ls.n * ls.k))
        found = join(
            [
                self._draw(resampler, rng, some.stop - some.start, units)
                for some in randomness.batches(self.reps, size, self.progress, self._title)
            ]
        )
        _report_losses(found, solution)
        label = [self._title, f"{self.reps:,} replicates", f"seed {seed}"]
        label += [describe_clusters(way, units) for way in ways]
        label += [f"{self.inference} inference"] * (self.inference != "t")
        if part.whitening.decorrelation is not None:
            label.append("on whitened rows with Omega held fixed")
        name = self._title.partition(" ")[0]
        if codes is not None:
            scores = cluster_scores(part, codes)
            check_support(solution, scores.T @ scores, ways[0], f"{name} bootstrap", codes)
        covariance = Covariance(
            ls.basis,
            _spread(ls.coordinates, found.changes),
            df=ls.df_resid if codes is None else units - 1,
            name=name,
            label=", ".join(label),
            unidentified=self._blind(solution, bool(ways)),
            max_rank=min(units, self.reps) - 1,
            replicates=self._replicates(resampler, found),
            is_robust=True,
        )
        covariance = without_zeros(solution, covariance)
        if not np.isnan(found.changes).any():
            return covariance
        changes = np.where(np.isnan(covariance.std_errors()), np.nan, found.changes)
        return covariance.with_matrix(_covariance_with_gaps(changes))

    def _replicates(self, resampler: Resampler, found: Batch) -> Replicates:
        solution, part, codes = resampler.solution, resampler.part, resampler.codes
        replicates = Replicates(solution.ls.params + found.changes, self.inference)
        if found.roots is not None:
            own = robust_root(solution, codes)[None]
            return replace(replicates, roots=np.concatenate([own, found.roots]))
        if self.inference != "bca":
            return replicates
        # The jackknife, in closed form.
        if codes is None:
            scores = (resampler.q * np.nan_to_num(part.whitened_resid / part.one_minus_leverage)).T
        else:
            scores = cluster_leverage(part, codes, "BCa").scores(1.0)
        return replace(replicates, influence=scores @ bread(solution)[0] @ solution.ls.basis.T)


@dataclass(frozen=True, eq=False)
class PairsBootstrap(_Bootstrap):
    """Resample rows, or whole clusters, with replacement. ``vcov="pairs"`` means this.

    Parameters
    ----------
    reps
        The number of replicates.
    seed
        An int or a numpy Generator. By default one is drawn, and printed with the table.
    cluster
        Resample these groups of rows, given as any per-row argument.
    inference
        ``"t"``, ``"percentile"``, ``"bca"`` or ``"studentized"``, for p-values and intervals.
    progress
        Whether a long run may show a progress bar.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, vcov=hr.PairsBootstrap(reps=199, seed=1)).draws.shape
    (199, 2)
    """

    reps: int = 999
    seed: Seed = None
    cluster: Any = None
    inference: str = "t"
    progress: bool = True

    @property
    def _title(self) -> str:
        return "pairs bootstrap"

    def _refits(self, resampler: Resampler) -> bool:
        return resampler.refits_pairs

    def _draw(self, resampler: Resampler, rng: np.random.Generator, reps: int, units: int) -> Batch:
        return resampler.pairs(randomness.resample_counts(rng, reps, units))

    def _blind(self, solution: Solution, clustered: bool) -> None:
        if not clustered:
            check_unit_leverage(solution, "pairs bootstrap", gives_nan=False)


@dataclass(frozen=True, eq=False)
class WildBootstrap(_Bootstrap):
    """Refit on y* = ŷ + v·e/√(1−h), for random v. ``vcov="wild"`` means this.

    Parameters
    ----------
    reps, seed, inference, progress
        As for `PairsBootstrap`.
    cluster
        Draw one v for each of these groups of rows, to multiply CR2's (I − H_gg)^−½·e_g.
    distribution
        Of v: ``"rademacher"``, ``"mammen"``, ``"webb"`` or ``"normal"``.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> wild = hr.WildBootstrap(seed=1, cluster="firm", distribution="webb")
    >>> hr.fit("y ~ x", data=df, vcov=wild).draws.shape
    (999, 2)
    """

    reps: int = 999
    seed: Seed = None
    cluster: Any = None
    distribution: str = "rademacher"
    inference: str = "t"
    progress: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        known = randomness.DISTRIBUTIONS
        set_fields(self, distribution=check_choice(self.distribution, "distribution", known))

    @property
    def _title(self) -> str:
        return f"wild bootstrap ({self.distribution})"

    @property
    def _bytes_per_draw(self) -> int:
        return 1 if self.distribution == "rademacher" else 16

    def _draw(self, resampler: Resampler, rng: np.random.Generator, reps: int, units: int) -> Batch:
        return resampler.wild(randomness.multipliers(rng, self.distribution, reps, units))

    def _blind(self, solution: Solution, clustered: bool) -> Array | None:
        return check_unit_leverage(solution, "wild bootstrap", gives_nan=True)


def one_way(cluster: object, scope: Scope, what: str) -> tuple[Variable, ...]:
    ways = () if cluster is None else bind_several(bind_grouping, cluster, "cluster", scope)
    if len(ways) > 1:
        raise HetregError(f"{what} takes one cluster variable. For several, use Cluster([...]).")
    return ways


def _report_losses(found: Batch, solution: Solution) -> None:
    reps, failed = len(found.changes), len(found.failures)
    if failed > reps - 2:
        raise HetregError(f"Nearly every bootstrap replicate failed. {found.failures[0]}")
    if failed:
        warn(
            "failed-replicates",
            f"{failed:,} of {reps:,} bootstrap replicates failed, and are NaN in draws. The first "
            f"said: {found.failures[0]}",
        )
    lost = np.isnan(found.changes).sum(axis=0) - failed
    if lost.any():
        terms = [f"{name} in {n:,}" for name, n in zip(solution.names, lost, strict=True) if n]
        warn(
            "resamples-lost-rank",
            f"{np.isnan(found.changes).any(axis=1).sum() - failed:,} of {reps:,} resamples lost "
            f"rank, as when a rare level is not drawn, and could not estimate {listing(terms)}. "
            "Those are NaN in draws, and the other replicates are used. Merge rare levels, or use "
            "the wild bootstrap.",
        )
    if found.unsettled:
        warn(
            "unconverged-replicates",
            f"{found.unsettled:,} of {reps:,} bootstrap replicates did not converge, and their "
            "last step is used. Raise max_iter.",
        )


def _spread(coordinates: Array, changes: Array) -> Array:
    """The covariance of the replicates, in the orthonormal basis."""
    with np.errstate(over="ignore", invalid="ignore"):
        middle = np.atleast_2d(np.cov(coordinates @ np.nan_to_num(changes).T))
    if not np.isfinite(middle).all():
        raise HetregError(
            "The bootstrap's variance overflows: resamples without the largest values of a "
            "regressor give vast coefficients. Take its log, or use the wild bootstrap."
        )
    return middle


def _covariance_with_gaps(changes: Array) -> Array:
    """Each variance from the replicates that have it. The result is positive semidefinite."""
    present = ~np.isnan(changes)
    counts = np.where(present.sum(axis=0) > 1, present.sum(axis=0), np.nan)
    centred = np.where(present, changes - np.nansum(changes, axis=0) / counts, 0.0)
    centred = centred / np.sqrt(counts - 1)
    return np.asarray(centred.T @ centred)
