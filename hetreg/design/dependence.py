"""What a fit was told about how its rows depend on each other."""

from __future__ import annotations

from dataclasses import dataclass, replace

from hetreg.formula.binding import Variable
from hetreg.formula.effects import Effect


@dataclass(frozen=True, eq=False)
class Dependence:
    """Every covariance, test and study asks this, and then uses it or says that it does not."""

    # From the correlation structure.
    serial: bool = False
    """Whether the correlation runs along time: `time`, or else the order of the data."""
    time: Variable | None = None
    groups: Variable | None = None
    coords: tuple[Variable, ...] = ()
    # From the formula.
    effects: tuple[Effect, ...] = ()
    # From the covariance.
    clusters: tuple[Variable, ...] = ()
    hac: bool = False
    hac_time: Variable | None = None

    @property
    def clock(self) -> Variable | None:
        """The time of the rows, if the fit was ever given one."""
        return self.time or self.hac_time

    def for_another_covariance(self) -> Dependence:
        """A new covariance makes its own assumptions, but the rows keep their time."""
        return replace(self, clusters=(), hac=False) if self.clusters or self.hac else self


NOTHING_KNOWN = Dependence()
