"""The pairs and wild bootstraps, as covariances that a fit can be given.

Each draws replicates of the coefficients, and takes their sample covariance. A *unit* is what gets
one random draw: a row, or a cluster of rows. `pairs` and `wild` hold the formulas of a replicate,
and `replicates` those of the percentile, BCa and studentized intervals.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar, get_args

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.checks import check_choice, check_flag, check_whole, set_fields
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.draws import (
    Draws,
    check_draws,
    concatenate_draws,
    covariance_in_basis,
    covariance_with_gaps,
)
from hetreg.covariance.bootstrap.pairs import PairsResampler
from hetreg.covariance.bootstrap.randomness import WildDistribution
from hetreg.covariance.bootstrap.replicates import BootstrapInference, Replicates, UnitInfluence
from hetreg.covariance.bootstrap.resampler import Resampler
from hetreg.covariance.bootstrap.studentizing import covariance_root
from hetreg.covariance.bootstrap.wild import WildResampler
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.cluster_sums import cluster_codes, cluster_scores, describe_clusters
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.lone_clusters import check_lone_clusters
from hetreg.covariance.sandwich import bread, with_zeros_as_nan
from hetreg.covariance.spec import CovarianceSpec
from hetreg.covariance.unit_leverage import check_unit_leverage
from hetreg.design.dependence import Allowed, Dependence, clustered_by
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula.arguments import bind_grouping, bind_several
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.limits import BYTES_PER_FLOAT, check_copies, check_memory
from hetreg.options import PerRow, Seed

# Replicates that are linear algebra come in batches large enough for a fast matrix product.
_LINEAR_BATCH_SIZE = 256

# Those that are refitted one by one gain nothing from a batch, and a small one keeps the progress
# bar moving.
_REFIT_BATCH_SIZE = 4


class _Bootstrap(CovarianceSpec):
    """The steps that both bootstraps share."""

    reps: int
    seed: Seed
    cluster: PerRow | None
    inference: BootstrapInference
    progress: bool

    _name: ClassVar[str]
    """For a column heading."""

    def __post_init__(self) -> None:
        set_fields(
            self,
            reps=check_whole(self.reps, "reps", 2),
            seed=randomness.check_seed(self.seed),
            inference=check_choice(self.inference, "inference", get_args(BootstrapInference)),
            progress=check_flag(self.progress, "progress"),
        )

    @property
    def works_with_counts(self) -> bool:
        return self.cluster is not None  # the copies of a row are then drawn together

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        return bind_one_way_cluster(self.cluster, scope, "A bootstrap")

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        return clustered_by(self.arguments(scope))

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The sample covariance of the replicates, on n − k df, or on G − 1 for G clusters."""
        rows, ls = solution.all_rows(needed_by="A bootstrap"), solution.ls
        cluster = dependence.clusters[0] if dependence.clusters else None
        codes = None if cluster is None else cluster_codes(rows, cluster)

        studentize = self.inference == "studentized"
        cells_per_replicate = ls.k**2 if studentize else ls.k
        check_memory(3 * self.reps * cells_per_replicate, f"reps={self.reps:,}", "Use fewer.")
        # Each holds Q, and a standard error for each replicate takes two more arrays of that size.
        check_copies(3 if studentize else 1, ls.n, ls.k, "A bootstrap")

        resampler = self._resampler(solution, codes, studentize)
        seed = randomness.seed_as_int(self.seed)
        draws = self._draw_all(resampler, np.random.default_rng(seed))
        check_draws(draws, solution.names)

        if cluster is not None and codes is not None:
            scores = cluster_scores(rows, codes)
            check_lone_clusters(
                solution, scores.T @ scores, cluster, f"{self._name} bootstrap", codes
            )

        covariance = Covariance(
            ls.basis,
            covariance_in_basis(draws.changes, ls.coordinates),
            df=solution.df_resid if cluster is None else resampler.n_units - 1,
            name=self._name,
            label=self._label(resampler, seed, cluster),
            unidentified=self._check_leverage(solution, is_clustered=cluster is not None),
            max_rank=min(resampler.n_units, self.reps) - 1,
            replicates=self._replicates(resampler, draws),
            is_robust=True,
        )
        covariance = with_zeros_as_nan(solution, covariance)
        if not np.isnan(draws.changes).any():
            return covariance

        # A coefficient that has no standard error must not gain one from the second estimate.
        changes = np.where(np.isnan(covariance.std_errors()), np.nan, draws.changes)
        return covariance.with_matrix(covariance_with_gaps(changes))

    def _draw_all(self, resampler: Resampler, rng: np.random.Generator) -> Draws:
        batches = randomness.batches(self.reps, _batch_size(resampler), self.progress, self._title)
        return concatenate_draws(
            [resampler.draw(rng, batch.stop - batch.start) for batch in batches]
        )

    def _label(self, resampler: Resampler, seed: int, cluster: Variable | None) -> str:
        phrases = [self._title, f"{self.reps:,} replicates", f"seed {seed}"]
        if cluster is not None:
            phrases.append(describe_clusters(cluster, resampler.n_units))
        if self.inference != "t":
            phrases.append(f"{self.inference} inference")
        if resampler.solution.decorrelation is not None:
            phrases.append("on whitened rows with Omega held fixed")
        return ", ".join(phrases)

    def _replicates(self, resampler: Resampler, draws: Draws) -> Replicates:
        """The replicates' coefficients, with whatever else this kind of inference needs."""
        solution = resampler.solution
        params = solution.ls.params + draws.changes

        if draws.roots is not None:
            root_of_fit = covariance_root(solution, resampler.codes)
            roots = np.concatenate([root_of_fit[None], draws.roots])
            return Replicates(params, self.inference, cov_roots=roots)
        if self.inference == "bca":
            influence = UnitInfluence(_jackknife_influence(resampler))
            return Replicates(params, self.inference, influence=influence)
        return Replicates(params, self.inference)

    # What each scheme provides

    @property
    def _title(self) -> str:
        """For the notes of a table, and the progress bar."""
        raise NotImplementedError

    def _resampler(self, solution: Solution, codes: Ints | None, studentize: bool) -> Resampler:
        raise NotImplementedError

    def _check_leverage(self, solution: Solution, is_clustered: bool) -> Array | None:
        """Warn of rows of leverage 1, and give any directions that then have no variance."""
        raise NotImplementedError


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
    cluster: PerRow | None = None
    inference: BootstrapInference = "t"
    progress: bool = True

    _name = "pairs"

    @property
    def _title(self) -> str:
        return "pairs bootstrap"

    def _resampler(self, solution: Solution, codes: Ints | None, studentize: bool) -> Resampler:
        return PairsResampler(solution, codes, studentize)

    def _check_leverage(self, solution: Solution, is_clustered: bool) -> None:
        if not is_clustered:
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
    cluster: PerRow | None = None
    distribution: WildDistribution = "rademacher"
    inference: BootstrapInference = "t"
    progress: bool = True

    _name = "wild"

    def __post_init__(self) -> None:
        super().__post_init__()
        distribution = check_choice(self.distribution, "distribution", randomness.DISTRIBUTIONS)
        set_fields(self, distribution=distribution)

    @property
    def _title(self) -> str:
        return f"wild bootstrap ({self.distribution})"

    def _resampler(self, solution: Solution, codes: Ints | None, studentize: bool) -> Resampler:
        return WildResampler(solution, codes, studentize, self.distribution)

    def _check_leverage(self, solution: Solution, is_clustered: bool) -> Array | None:
        return check_unit_leverage(solution, "wild bootstrap", gives_nan=True)


def bind_one_way_cluster(cluster: object, scope: Scope, what: str) -> tuple[Variable, ...]:
    """The variable that ``cluster=`` names, alone in a tuple that is empty if there is none."""
    if cluster is None:
        return ()
    ways = bind_several(bind_grouping, cluster, "cluster", scope)
    if len(ways) > 1:
        raise HetregError(f"{what} takes one cluster variable. For several, use Cluster([...]).")
    return ways


def _batch_size(resampler: Resampler) -> int:
    """How many replicates to draw at a time. It changes the time and the memory, but no draw."""
    if resampler.batch_estimator is not None:
        fastest = resampler.batch_estimator.batch_size
    elif resampler.needs_estimator:
        fastest = _REFIT_BATCH_SIZE
    else:
        fastest = _LINEAR_BATCH_SIZE

    # A replicate holds its random numbers and about four k×k matrices. A batch may be as big as X.
    n, k = resampler.solution.n_rows, resampler.solution.ls.k
    bytes_each = resampler.n_units * resampler.bytes_per_unit + 4 * k**2 * BYTES_PER_FLOAT
    bytes_of_x = n * k * BYTES_PER_FLOAT
    return min(fastest, randomness.batch_size(bytes_each, bytes_of_x))


def _jackknife_influence(resampler: Resampler) -> Array:
    """(n_units, k): β less its value with each unit left out and the weights held fixed.

    In closed form that is (X'X)⁻¹·x_i·e_i/(1 − h_i) for a row of the whitened regression, and
    (X'X)⁻¹·X_g'(I − H_gg)⁻¹·e_g for a cluster. After IRLS its bread takes the place of (X'X)⁻¹.
    """
    solution, rows = resampler.solution, resampler.rows
    if resampler.codes is None:
        loo_resid = np.nan_to_num(rows.whitened_resid / rows.one_minus_leverage)
        scores = (resampler.q * loo_resid).T
    else:
        scores = cluster_leverage(rows, resampler.codes, "BCa").scores(1.0)

    bread_matrix, _ = bread(solution)
    return np.asarray(scores @ bread_matrix @ solution.ls.basis.T)
