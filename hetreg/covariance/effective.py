"""Whether an estimate rests on too few rows or clusters for its t distribution."""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from scipy.special import fdtri, stdtrit

from hetreg.arrays import Array, Ints, Mask
from hetreg.cautions import mention, warn
from hetreg.covariance.cluster_sums import by_cluster
from hetreg.covariance.core import Covariance, unit_rows
from hetreg.covariance.hc import leverage_bound
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.linalg.groups import group_sums

# By how much an interval may be too short before that is said.
_SHORTFALL = 1.3
_FEW_PERIODS = 10
NORMAL_DF = 1e9


def too_few_df(df: Array | float, in_use: float) -> Mask:
    """Whether the t quantile on `df` is well above the one on the df in use."""
    return np.asarray(stdtrit(np.maximum(df, 0.1), 0.975) > _SHORTFALL * stdtrit(in_use, 0.975))


def check_reach(pieces: float, in_use: float, cause: str, advice: str) -> None:
    """For a smoother, whose kernel leaves so many independent `pieces` of the data."""
    if too_few_df(pieces, in_use):
        mention("long-bandwidth", f"{cause} that the intervals are too short. {advice}")


def check_periods(periods: int, name: str, advice: str) -> None:
    if periods < _FEW_PERIODS:
        warn(
            "few-periods",
            f"{name} needs many periods, and there are {periods}, so its intervals cannot be "
            f"trusted. {advice}",
        )


def rests_on_few(solution: Solution, covariance: Covariance, contrasts: Array | None) -> Mask:
    """For each contrast (by default, coefficient), judged by its effective number (Σγ)²/Σγ².

    With a the contrast's row of (X'X)⁻¹X', γ is Σa² over each row or cluster. Here Σγ is 1.
    """
    basis, ways = solution.ls.basis, covariance.dependence.clusters
    directions = unit_rows(basis if contrasts is None else contrasts @ basis)[0]
    nowhere = np.zeros(len(directions), dtype=bool)
    if not covariance.is_robust or covariance.contrast_df is not None:
        return nowhere
    # The quantiles of a bootstrap allow for no df at all.
    by_rank = covariance.replicates and covariance.replicates.inference in ("percentile", "bca")
    in_use = NORMAL_DF if by_rank else covariance.df
    if ways:
        shares = (by_cluster(solution, way, partial(_shares, directions))[1] for way in ways)
        squares = np.max([np.sum(share**2, axis=0) for share in shares], axis=0)
    elif too_few_df(1 / leverage_bound(solution, covariance) - 1, in_use):
        squares = solution.reduce(partial(_fourth_powers, directions))
    else:  # no γ is above the largest leverage, which saves a pass
        return nowhere
    return too_few_df(1 / np.maximum(squares, 1e-300) - 1, in_use)


def too_many_restrictions(size: int, covariance: Covariance) -> bool:
    """Whether Hotelling's T², which allows for the noise in a joint test's matrix, is far off F."""
    if not covariance.dependence.clusters or covariance.contrast_df is not None:
        return False
    df, left = covariance.df, covariance.df - size + 1
    ratio = fdtri(size, left, 0.95) * df / left / fdtri(size, df, 0.95) if left > 0 else math.inf
    return bool(ratio > _SHORTFALL**2)


def _shares(directions: Array, part: FittedRows, codes: Ints) -> Array:
    groups = int(codes.max()) + 1
    sums = np.zeros((groups, len(directions)))
    for rows, q, _ in part.blocks(at_least=groups):
        sums += group_sums((q.T @ directions.T) ** 2, codes[rows], groups)
    return sums


def _fourth_powers(directions: Array, part: FittedRows) -> Array:
    squares = ((directions @ q) ** 2 for _, q, _ in part.blocks())
    return np.asarray(sum(np.einsum("ij,ij->i", block, block) for block in squares))
