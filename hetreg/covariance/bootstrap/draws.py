"""The coefficients that a bootstrap drew, their covariance, and warnings of any that are missing.

There are B replicates of k coefficients. β is the fit's estimate, and β* a replicate's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.errors import HetregError, listing


@dataclass(frozen=True, eq=False)
class Draws:
    """The results of some replicates."""

    changes: Array
    """(B, k): β* − β, with NaN for what a replicate could not estimate."""
    roots: Array | None = None
    """(B, k, k), when studentizing: F with F'F each replicate's HC0 or CR0 covariance."""
    failures: tuple[str, ...] = ()
    """The error message of each replicate that could not be fitted at all."""
    n_unconverged: int = 0


def concatenate_draws(batches: Sequence[Draws]) -> Draws:
    roots = [batch.roots for batch in batches if batch.roots is not None]
    return Draws(
        changes=np.concatenate([batch.changes for batch in batches]),
        roots=np.concatenate(roots) if roots else None,
        failures=tuple(failure for batch in batches for failure in batch.failures),
        n_unconverged=sum(batch.n_unconverged for batch in batches),
    )


def covariance_in_basis(changes: Array, coordinates: Array) -> Array:
    """The sample covariance, on B − 1 df, of the replicates in the fit's orthonormal basis.

    `coordinates` is the (k, k) matrix that takes coefficients to that basis. A NaN counts as no
    change here, and `covariance_with_gaps` deals with it properly.
    """
    with np.errstate(over="ignore", invalid="ignore"):
        covariance = np.atleast_2d(np.cov(coordinates @ np.nan_to_num(changes).T))
    if not np.isfinite(covariance).all():
        raise HetregError(
            "The bootstrap's variance overflows: resamples without the largest values of a "
            "regressor give vast coefficients. Take its log, or use the wild bootstrap."
        )
    return covariance


def covariance_with_gaps(changes: Array) -> Array:
    """The covariance of replicates in which some coefficients are NaN.

    Entry (i, j) is Σd_i·d_j / √((B_i − 1)(B_j − 1)). Here B_i replicates have coefficient i, and
    d_i is its deviation from their mean, or 0 where it is missing. So each variance is that of the
    replicates that have it, and the matrix is positive semidefinite. It is NaN where B_i < 2.
    """
    is_present = ~np.isnan(changes)
    n_present = is_present.sum(axis=0)
    n_present = np.where(n_present > 1, n_present, np.nan)

    means = np.nansum(changes, axis=0) / n_present
    deviations = np.where(is_present, changes - means, 0.0)
    scaled = deviations / np.sqrt(n_present - 1)
    return np.asarray(scaled.T @ scaled)


def check_draws(draws: Draws, names: Sequence[str]) -> None:
    """Warn of replicates that failed, lost rank or did not converge. Two must not have failed."""
    n_reps = len(draws.changes)
    n_failed = len(draws.failures)
    if n_reps - n_failed < 2:
        raise HetregError(f"Nearly every bootstrap replicate failed. {draws.failures[0]}")
    if n_failed > 0:
        warn(
            "failed-replicates",
            f"{n_failed:,} of {n_reps:,} bootstrap replicates failed, and are NaN in draws. The "
            f"first said: {draws.failures[0]}",
        )

    # A replicate that failed is NaN throughout. Any other NaN is from a loss of rank.
    is_missing = np.isnan(draws.changes)
    n_missing_by_term = is_missing.sum(axis=0) - n_failed
    if n_missing_by_term.any():
        n_lost_rank = is_missing.any(axis=1).sum() - n_failed
        terms = [
            f"{name} in {n_missing:,}"
            for name, n_missing in zip(names, n_missing_by_term, strict=True)
            if n_missing > 0
        ]
        warn(
            "resamples-lost-rank",
            f"{n_lost_rank:,} of {n_reps:,} resamples lost "
            f"rank, as when a rare level is not drawn, and could not estimate {listing(terms)}. "
            "Those are NaN in draws, and the other replicates are used. Merge rare levels, or use "
            "the wild bootstrap.",
        )

    if draws.n_unconverged > 0:
        warn(
            "unconverged-replicates",
            f"{draws.n_unconverged:,} of {n_reps:,} bootstrap replicates did not converge, and "
            "their last step is used. Raise max_iter.",
        )
