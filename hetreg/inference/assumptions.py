"""What a test assumes about the errors, set against what is known of the fit.

Many tests take the rows, or clusters of them, as independent. A fit's `Dependence` may say that
they are not: it holds what Ω, the covariance of the errors, *models*, and what the covariance of
the coefficients *allows* for. The functions here name the dependence that a test then ignores, in
phrases such as "clusters of firm" or "HAC covariance", which go into a warning. A likelihood also
assumes normal errors, and that is checked here too.

Tests work on the whitened rows, so the correlation that Ω models along one series is not ignored.

A *kernel* is a covariance that allows for correlation between near rows: HAC and EWC along a
series, Driscoll–Kraay over periods, and Conley in space.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Ints
from hetreg.cautions import mention, muted, warn
from hetreg.covariance.kernels import default_panel_lags
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Clustered,
    Dependence,
    Grouped,
    Kernel,
    PeriodKernel,
    Serial,
    SpaceKernel,
    TimeKernel,
)
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.timeline import steps_of
from hetreg.formula.variable import Variable
from hetreg.inference.harm import TOLERATED_VARIANCE_RATIO
from hetreg.linalg.groups import interaction_codes, is_nested


def warn_of_ignored(what: str, takes: str, ignored: Sequence[str], advice: str) -> None:
    """Warn that the test `what` ignores these kinds of dependence, if there are any.

    `takes` is its assumption, worded as in "the rows as independent".
    """
    if ignored:
        warn(
            "ignored-dependence",
            f"{what} takes {takes}, and ignores the fit's {' and '.join(ignored)}. {advice}",
        )


def ignored_dependence(
    solution: Solution, dependence: Dependence, codes: Ints | None = None
) -> list[str]:
    """A phrase for each kind of dependence that a test of independent rows or clusters ignores.

    Absorbed effects are named only for a test of rows, and only where nothing else is.

    Parameters
    ----------
    codes : (n,) or None
        The clusters that the test takes as independent. None means that it takes each row so.
    """
    if codes is None:
        return _ignored_by_independent_rows(dependence)

    rows = solution.all_rows(needed_by="Clusters").design.rows
    return _ignored_by_independent_clusters(dependence, rows, codes)


def _ignored_by_independent_rows(dependence: Dependence) -> list[str]:
    ignored = [grouping.phrase for grouping in _correlated_groupings(dependence)]
    if isinstance(dependence.allowed, Kernel):
        ignored.append(f"{dependence.allowed.name} covariance")
    if ignored:
        return ignored

    # Effects make the residuals of a level depend on each other, whatever the errors do.
    return [f"levels of {effect.name}" for effect in dependence.effects]


def _ignored_by_independent_clusters(dependence: Dependence, rows: Rows, codes: Ints) -> list[str]:
    # The test respects a grouping if each of its groups lies within one of the test's clusters.
    ignored = []
    for grouping in _correlated_groupings(dependence):
        group_codes, _ = evaluation.label_codes(grouping.variable, rows)
        if not is_nested(group_codes, codes):
            ignored.append(grouping.phrase)

    # Clusters can do the work of a kernel in time, by keeping near periods together.
    if dependence.has_kernel_in_time and _clusters_follow_series(dependence, rows, codes):
        return ignored

    if isinstance(dependence.allowed, Kernel):
        ignored.append(f"{dependence.allowed.name} covariance")
    return ignored


class _Grouping(NamedTuple):
    """A variable within whose groups the rows may be correlated."""

    variable: Variable
    noun: str
    """What a message calls its groups."""

    @property
    def phrase(self) -> str:
        if self.variable.is_named:
            return f"{self.noun} of {self.variable.label}"
        return self.noun


def _correlated_groupings(dependence: Dependence) -> list[_Grouping]:
    """The clusters of the covariance, and then the groups of the correlation structure."""
    groupings = []
    if isinstance(dependence.allowed, Clustered):
        groupings += [_Grouping(way, "clusters") for way in dependence.allowed.ways]
    if dependence.modelled_groups:
        groupings.append(_Grouping(dependence.modelled_groups, "groups"))
    return groupings


def _clusters_follow_series(dependence: Dependence, rows: Rows, codes: Ints) -> bool:
    """Whether the clusters in `codes` are whole series, or unbroken stretches of them.

    The covariance is a kernel in time. Stretches of L periods weight the pairs as a Bartlett
    kernel of bandwidth L does, so they do its work if they are as long as a default bandwidth.
    """
    if isinstance(dependence.allowed, PeriodKernel):
        # Any rows of near periods may be correlated, so the whole panel is one series.
        groups = None
    else:
        groups = dependence.covariance_groups or dependence.modelled_groups
    with muted():  # the covariance has given any warning about this time already
        series, times = steps_of(rows, dependence.covariance_time, groups)

    # With the rows sorted by series and time, each mask has an entry for each adjacent pair.
    order = np.lexsort((times, series))
    is_same_series = np.diff(series[order]) == 0
    is_time_step = is_same_series & (np.diff(times[order]) > 0)
    is_cut = is_same_series & (np.diff(codes[order]) != 0)

    cuts_a_period = (is_cut & ~is_time_step).any()
    if cuts_a_period:
        return False

    # A piece is the part of one series in one cluster. If no piece is broken, each series has
    # one cut fewer than it has pieces.
    n_pieces = interaction_codes([codes, series]).max() + 1
    n_series = series.max() + 1
    n_cuts = np.count_nonzero(is_cut)
    pieces_are_unbroken = n_cuts == n_pieces - n_series

    n_periods = np.count_nonzero(is_time_step) + n_series
    bandwidth = default_panel_lags(int(n_periods // n_series)) + 1
    pieces_are_long = n_cuts == 0 or n_periods >= bandwidth * n_pieces
    return bool(pieces_are_unbroken and pieces_are_long)


def unmodelled_dependence(solution: Solution, dependence: Dependence) -> list[str]:
    """A phrase for each kind of dependence that the covariance allows for and Ω does not model.

    Whatever rests on the likelihood ignores these.
    """
    # Absorbed effects are parameters of the likelihood, so it does not ignore them.
    dependence = replace(dependence, effects=())

    correlation = correlation_of(solution.whitener)
    if correlation is None or correlation.groups is None:
        # No groups are known within which Ω correlates the rows, so nothing counts as modelled.
        return ignored_dependence(solution, dependence)

    # Equal correlations cannot model one that fades with the lag, and only places model distance.
    match dependence.modelled, dependence.allowed:
        case (Grouped(), TimeKernel() as kernel) | (Grouped() | Serial(), SpaceKernel() as kernel):
            return [f"{kernel.name} covariance"]

    # Otherwise the structure is taken to model what a kernel allows for. Clusters remain.
    clusters_alone = dependence.without_kernel()
    is_one_group = correlation.groups.max() == 0
    if is_one_group and dependence.clusters:
        # Every cluster lies within the one group, but that does not make Ω a model of clusters.
        return ignored_dependence(solution, clusters_alone)

    return ignored_dependence(solution, clusters_alone, correlation.groups)


def mention_heavy_tails(solution: Solution, consequence: str) -> None:
    """Mention residuals whose tails are too heavy for a normal likelihood's view of a variance.

    The kurtosis of the whitened residuals e is κ = n·Σe⁴/(Σe²)². The variance of an estimated
    variance is (κ − 1)/2 times what normal errors give. Under normal errors κ is about 3, with a
    standard error of √(24/n). The caution needs a κ that both matters and is beyond chance.
    """
    rows = solution.all_rows(needed_by="A likelihood")
    if solution.ls.is_perfect:  # as it may be where σ² is known
        return

    shares_of_ssr = (rows.copy_resid / solution.ls.resid_norm) ** 2
    n = solution.nobs
    kurtosis = n * rows.total(shares_of_ssr**2)

    matters = (kurtosis - 1) / 2 > TOLERATED_VARIANCE_RATIO
    is_beyond_chance = kurtosis > 3 + 3 * (24 / n) ** 0.5
    if matters and is_beyond_chance:
        mention(
            "heavy-tails",
            f"The whitened residuals have a kurtosis of {kurtosis:.1f}, where normal errors have "
            f"3, so {consequence}.",
        )
