"""What a fit was told about how its rows depend on each other.

There are two separate statements. The correlation structure says what Ω *models*, and the
covariance says what it *allows* for, whether or not Ω is right. For example, after
``correlation=AR1(time="year", groups="firm")`` and ``vcov=Cluster("state")``, the modelled
dependence is `Serial` and the allowed one is `Clustered`.

Every covariance, test and study reads these, and either uses them or says that it does not.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

from hetreg.formula.effects import Effect
from hetreg.formula.variable import Variable


@dataclass(frozen=True)
class Independent:
    """Nothing is said about correlation between rows."""


# What Ω can model


@dataclass(frozen=True, eq=False)
class Grouped:
    """The rows of a group are correlated, and have no order."""

    groups: Variable


@dataclass(frozen=True, eq=False)
class Serial:
    """The rows form one or more series, and are correlated along each."""

    time: Variable | None
    """None means the order of the data."""
    groups: Variable | None
    """The independent series of a panel. None means that there is one series."""


@dataclass(frozen=True, eq=False)
class Spatial:
    """Rows are correlated by their distance."""

    coords: tuple[Variable, ...]
    groups: Variable | None
    """Rows of different groups are independent. None means that there is one group."""


Modelled = Independent | Grouped | Serial | Spatial


# What a covariance can allow for


@dataclass(frozen=True, eq=False)
class Clustered:
    """Any correlation between rows that share a cluster, in any of these ways of clustering."""

    ways: tuple[Variable, ...]


@dataclass(frozen=True, eq=False)
class TimeKernel:
    """Correlation between rows of one series that are near in time, as HAC and EWC allow."""

    name: str
    """What messages call the covariance."""
    series: Serial


@dataclass(frozen=True, eq=False)
class PeriodKernel:
    """Correlation between any rows of the same or near periods, as Driscoll–Kraay allows."""

    time: Variable
    name: ClassVar[str] = "Driscoll-Kraay"


@dataclass(frozen=True, eq=False)
class SpaceKernel:
    """Correlation between rows that are near in space, as Conley allows."""

    coords: tuple[Variable, ...]
    on_sphere: bool
    """Whether `coords` are latitude and longitude, and not the axes of a flat space."""
    name: ClassVar[str] = "Conley"


Kernel = TimeKernel | PeriodKernel | SpaceKernel
Allowed = Independent | Clustered | Kernel


def clustered_by(ways: tuple[Variable, ...]) -> Clustered | Independent:
    return Clustered(ways) if ways else Independent()


@dataclass(frozen=True, eq=False)
class Dependence:
    """All that a fit under one covariance knows about the dependence of its rows."""

    modelled: Modelled = Independent()
    """What Ω describes."""
    allowed: Allowed = Independent()
    """What the covariance is robust to."""
    effects: tuple[Effect, ...] = ()
    """The absorbed effects, which make the residuals of a level depend on each other."""
    covariance_series: Serial | None = None
    """The time and groups of the latest covariance that ran along time, if there was one.

    It outlasts that covariance, so that after ``with_vcov`` the rows still have their order.
    """

    def allowing(self, allowed: Allowed) -> Dependence:
        """The same fit under a covariance that is robust to `allowed`."""
        if isinstance(allowed, TimeKernel):
            series: Serial | None = allowed.series
        elif isinstance(allowed, PeriodKernel):
            series = Serial(allowed.time, groups=None)
        else:
            series = self.covariance_series
        return replace(self, allowed=allowed, covariance_series=series)

    @property
    def has_kernel_in_time(self) -> bool:
        """Whether the covariance allows for correlation over time."""
        return isinstance(self.allowed, TimeKernel | PeriodKernel)

    def without_kernel(self) -> Dependence:
        """The same, but allowing only for any clusters. Periods remain, as clusters."""
        return self.allowing(clustered_by(self.clusters))

    @property
    def modelled_groups(self) -> Variable | None:
        """The groups that Ω takes as independent of each other."""
        return None if isinstance(self.modelled, Independent) else self.modelled.groups

    @property
    def modelled_time(self) -> Variable | None:
        return self.modelled.time if isinstance(self.modelled, Serial) else None

    @property
    def covariance_time(self) -> Variable | None:
        return self.covariance_series.time if self.covariance_series else None

    @property
    def covariance_groups(self) -> Variable | None:
        return self.covariance_series.groups if self.covariance_series else None

    @property
    def time(self) -> Variable | None:
        """The time of the rows, if the fit was ever given one. The correlation's comes first."""
        return self.modelled_time or self.covariance_time

    @property
    def series_groups(self) -> Variable | None:
        """The groups within which `time`, or else the order of the data, runs."""
        if isinstance(self.modelled, Serial):
            if self.modelled.time:
                return self.modelled.groups
            if self.modelled.groups and not self.covariance_time:
                return self.modelled.groups
        return self.covariance_groups

    @property
    def clusters(self) -> tuple[Variable, ...]:
        """The ways in which the covariance sums scores over rows. Periods count as clusters."""
        if isinstance(self.allowed, Clustered):
            return self.allowed.ways
        if isinstance(self.allowed, PeriodKernel):
            return (self.allowed.time,)
        return ()

    @property
    def score_units(self) -> str:
        """What messages call the units that the covariance takes its scores from."""
        if isinstance(self.allowed, Clustered):
            return "clusters"
        if isinstance(self.allowed, PeriodKernel):
            return "periods"
        return "rows"

    @property
    def covariance_variables(self) -> list[Variable]:
        """The clusters, coordinates, time and groups that this or an earlier covariance named."""
        variables = list(self.clusters)
        if isinstance(self.allowed, SpaceKernel):
            variables += self.allowed.coords
        if self.covariance_time:
            variables.append(self.covariance_time)
        if self.covariance_groups:
            variables.append(self.covariance_groups)
        return variables
