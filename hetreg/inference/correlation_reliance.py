"""The caution that a robust covariance is valid only if the correlation model is right.

After a fit with a correlation structure, every covariance works on the whitened rows. If Ω is
right they are independent. If it is wrong they stay correlated, and a robust covariance helps only
where it allows for the correlation that is left. So each case here sets what the covariance
*allows* for against what Ω *models*, which are the two halves of a `Dependence`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from hetreg.arrays import Ints
from hetreg.cautions import mention
from hetreg.covariance.cluster_sums import cluster_codes
from hetreg.covariance.conley import places_of
from hetreg.covariance.covariance import Covariance
from hetreg.design.dependence import (
    Clustered,
    Dependence,
    Independent,
    PeriodKernel,
    Serial,
    SpaceKernel,
    Spatial,
    TimeKernel,
)
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.combinations import spelled_as_cluster
from hetreg.linalg.whitening import keeps_groups_apart


def mention_reliance_on_correlation(solution: Solution, covariance: Covariance) -> None:
    """Mention it if this robust covariance does not guard against a wrong correlation model."""
    if solution.decorrelation is None:
        return

    rows = solution.all_rows(needed_by="A correlation")
    dependence = covariance.dependence
    name = f"The {covariance.name} bootstrap" if covariance.replicates else covariance.name

    match dependence.allowed, dependence.modelled:
        case Independent(), _:
            # The covariance allows for no correlation between the whitened rows.
            mention_if_cut_apart(solution, dependence, [], name)

        case Clustered(ways), _:
            # Clusters are enough if each holds all the rows that Ω correlates with its own.
            clusterings = [cluster_codes(rows, way) for way in ways]
            mention_if_cut_apart(solution, dependence, clusterings, name)

        case SpaceKernel(), Spatial():
            # What a wrong model in space leaves is correlation between near places.
            pass

        case SpaceKernel() as kernel, _:
            # Ω is not about distance, so Conley is sure to cover only the rows of one place.
            _, places = places_of(kernel, rows.design.rows)
            mention_if_cut_apart(solution, dependence, [places], name)

        case PeriodKernel(), Serial():
            # What a wrong model in time leaves is correlation between near periods.
            pass

        case PeriodKernel(time), _:
            # Ω is not about time, so Driscoll–Kraay is sure to cover only the rows of one period.
            mention_if_cut_apart(solution, dependence, [cluster_codes(rows, time)], name)

        case TimeKernel(series=Serial(groups=groups)), Serial() if groups is not None:
            # Both run along time, so it is enough that the kernel's groups hold Ω's series whole.
            codes, _ = evaluation.label_codes(groups, rows.design.rows)
            mention_if_cut_apart(solution, dependence, [codes], name)

        case TimeKernel(series=Serial(groups=groups)), _ if groups is not None:
            # Ω is not about time, so the correlation that is left need not fade with the lag.
            _mention_reliance(f"{name} allows only for rows that are near in time", dependence)

        case TimeKernel(), _ if _cannot_be_one_series(dependence):
            # The kernel has no groups, and runs through all the rows in one order.
            _mention_reliance(f"{name} takes the rows as one series", dependence)


def _cannot_be_one_series(dependence: Dependence) -> bool:
    """Whether Ω correlates the rows over several dimensions, or within groups that have no time."""
    modelled = dependence.modelled
    if isinstance(modelled, Spatial) and len(modelled.coords) > 1:
        return True
    return dependence.modelled_groups is not None and dependence.modelled_time is None


def mention_if_cut_apart(
    solution: Solution, dependence: Dependence, clusterings: Sequence[Ints], what: str
) -> None:
    """Mention it if `what` takes as independent some rows that Ω correlates.

    Parameters
    ----------
    clusterings : sequence of (n,)
        The codes of each way in which `what` clusters the whitened rows. It is enough that one
        way keeps the correlated rows together. With none, each row is a cluster of its own.
    what
        The covariance or test, as a message names it.
    """
    decorrelation = solution.decorrelation
    if decorrelation is None:
        return

    if clusterings:
        cause = f"{what} cuts correlated rows apart"
    else:
        cause = f"{what} takes the whitened rows as independent"
        clusterings = [np.arange(solution.ls.n)]

    if not any(keeps_groups_apart(decorrelation, codes) for codes in clusterings):
        _mention_reliance(cause, dependence)


def _mention_reliance(cause: str, dependence: Dependence) -> None:
    # Where the model is right, CR1 on few groups and plain HAC cover less than what they replace.
    if dependence.modelled_groups:
        remedy = spelled_as_cluster(dependence.modelled_groups)
    elif isinstance(dependence.modelled, Serial):
        remedy = "EWC() or SmallSample(HAC())"
    elif isinstance(dependence.modelled, Spatial):
        remedy = "SmallSample(Conley()), or Cluster() on regions with kind='CR2'"
    else:
        remedy = "Cluster() on independent groups with kind='CR2', or EWC() for a series"

    mention(
        "relies-on-correlation-model",
        f"{cause}, so it is valid only if the correlation model is right. "
        f"To allow for a wrong one, use {remedy}.",
    )
