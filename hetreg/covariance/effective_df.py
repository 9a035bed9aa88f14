"""Whether an estimate rests on too few rows, clusters or periods for its t distribution.

A sandwich variance is itself an estimate. If a few units carry most of it, it is as noisy as a
variance on few degrees of freedom, whatever df the test uses. Each rule here works out such
*effective* df, and objects if an interval on them would be much longer than the one in use.

These are rules of thumb. For one contrast they serve only where `forms` predicts no coverage.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import fdtrc, fdtri, stdtrit

from hetreg.arrays import Array, Mask
from hetreg.cautions import Caution, warn
from hetreg.covariance.cluster_sums import sum_by_cluster
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import unit_rows
from hetreg.covariance.forms.clusters import cluster_shares
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution

NORMAL_DF = 1e9
"""So many degrees of freedom that t is the normal distribution."""

# A caution is due when a 95% interval should be longer than it is by more than this factor.
_MAX_SHORTFALL = 1.3

# Many restrictions make F so narrow that a far smaller shortfall does harm. So a caution is due too
# when a joint test at 5% would reject this often.
_MAX_JOINT_SIZE = 0.15

# The t quantile is undefined at 0 df, and on these it is already vast.
_MIN_DF = 0.1

# A rule of thumb: with fewer periods than this, no sum over time can be trusted.
_MIN_PERIODS = 10

# Keeps 1/Σγ² finite for a contrast that is all zeros.
_TINY = 1e-300


def too_few_df(df: Array | float, in_use: float) -> Mask:
    """Whether the 97.5% quantile of t on `df` is over 1.3 times the one on the df in use."""
    effective_quantile = stdtrit(np.maximum(df, _MIN_DF), 0.975)
    return np.asarray(effective_quantile > _MAX_SHORTFALL * stdtrit(in_use, 0.975))


def rests_on_few_units(solution: Solution, covariance: Covariance, contrasts: Array) -> Mask:
    """(q,): whether too few rows or clusters carry each row of the (q, k) `contrasts`.

    The estimate of a contrast c is a'y, with a = X(X'X)⁻¹c on the whitened regression. Let γ be the
    share of Σa² that a row or cluster has, so that Σγ = 1. The effective number of them is then
    1/Σγ², and the effective df are one fewer.
    """
    directions = unit_rows(contrasts @ solution.ls.basis).directions
    none_of_them = np.zeros(len(directions), dtype=bool)

    # A classical variance pools all the rows, and df for each contrast allow for few of them.
    if not covariance.is_robust or covariance.has_own_dfs:
        return none_of_them

    df_in_use = _df_in_use(covariance)
    if ways := covariance.dependence.clusters:
        sums_by_way = []
        for way in ways:
            shares = sum_by_cluster(solution, way, partial(cluster_shares, directions)).sums
            sums_by_way.append(np.sum(shares**2, axis=0))
        squared_shares = np.max(sums_by_way, axis=0)
    else:
        # No row's γ is above the largest leverage, so neither is Σγ². That often saves a pass.
        least_df = 1 / _bound_on_leverage(solution, covariance) - 1
        if not too_few_df(least_df, df_in_use):
            return none_of_them
        squared_shares = solution.reduce(partial(_squared_row_shares, directions))

    effective_number = 1 / np.maximum(squared_shares, _TINY)
    return too_few_df(effective_number - 1, df_in_use)


def _df_in_use(covariance: Covariance) -> float:
    # The quantiles of a bootstrap allow for no df at all.
    replicates = covariance.replicates
    if replicates is not None and replicates.inference in ("percentile", "bca"):
        return NORMAL_DF
    return covariance.df


def _bound_on_leverage(solution: Solution, covariance: Covariance) -> float:
    """The largest leverage, or 1 where that would cost too much to find."""
    if covariance.leverage_summary is not None:
        return covariance.leverage_summary.max_leverage
    if solution.in_memory and not solution.effects:
        return float(solution.in_memory.leverage.max())
    return 1.0


def _squared_row_shares(directions: Array, rows: FittedRows) -> Array:
    """(q,): Σγ² over the rows, where γ = (q_i'u)², for each unit row u of `directions`."""
    total = np.zeros(len(directions))
    for block in rows.blocks():
        shares = (directions @ block.q) ** 2
        total += np.einsum("ij,ij->i", shares, rows.per_copy(shares, block.span))
    return total


def too_many_restrictions(n_restrictions: int, covariance: Covariance) -> bool:
    """Whether a joint test of q restrictions has too few clusters for F(q, ν), with ν = G − 1.

    Hotelling's T²/q, which is ν/(ν − q + 1)·F(q, ν − q + 1), allows for the noise in the whole
    matrix. The rule compares their 5% critical values, which are on the scale of t², and asks how
    often T²/q would pass that of F.
    """
    if not covariance.dependence.clusters or covariance.has_own_dfs:
        return False

    df = covariance.df
    hotelling_df = df - n_restrictions + 1
    if not hotelling_df > 0:
        return True

    hotelling_critical = fdtri(n_restrictions, hotelling_df, 0.95) * df / hotelling_df
    f_critical = fdtri(n_restrictions, df, 0.95)
    size = fdtrc(n_restrictions, hotelling_df, f_critical * hotelling_df / df)
    return bool(hotelling_critical / f_critical > _MAX_SHORTFALL**2 or size > _MAX_JOINT_SIZE)


def bandwidth_caution(
    effective_df: float, df_in_use: float, cause: str, advice: str
) -> Caution | None:
    """A quiet caution, if a kernel is so wide that it leaves too few effective df."""
    if not too_few_df(effective_df, df_in_use):
        return None
    return Caution("long-bandwidth", f"{cause} that the intervals are too short. {advice}")


def check_periods(n_periods: int, name: str, advice: str) -> None:
    """Warn if the covariance called `name`, which sums over time, has very few periods."""
    if n_periods < _MIN_PERIODS:
        warn(
            "few-periods",
            f"{name} needs many periods, and there are {n_periods}, so its intervals cannot be "
            f"trusted. {advice}",
        )
