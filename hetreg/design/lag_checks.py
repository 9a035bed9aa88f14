"""Cautions that come from setting a formula's lags against what else the fit knows of its rows.

A call such as ``lag(x)`` goes by the order of the data unless it is given ``time=`` and
``groups=``. If anything else shows that the data are a panel, or have a time of their own, that is
probably not what was meant. It may be shown late, by another covariance or by a test.

A lag with a time and no groups is never in doubt. A time that repeats is refused, so its own time
shows that the rows are one series.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from hetreg.cautions import Caution, muted, warn, warn_of
from hetreg.design.dependence import Dependence, Serial, clustered_by
from hetreg.design.design import Design
from hetreg.design.unit_signs import apparent_units, named_units
from hetreg.errors import shorten
from hetreg.formula.lags import Lag, lags_in, warn_if_lag_ignores_time
from hetreg.formula.variable import Variable


def check_lags_again(design: Design, dependence: Dependence, known: Sequence[Caution]) -> None:
    """Warn of what a later covariance shows of the lags, apart from the `known` cautions."""
    checked = {variable.title for variable in design.spec.row_arguments}
    if all(variable.title in checked for variable in dependence.covariance_variables):
        return

    with muted() as collector:
        check_lags(design, dependence)

    known_codes = {caution.code for caution in known}
    warn_of(caution for caution in collector.cautions if caution.code not in known_codes)


def check_lags_beside(design: Design, units: Variable, known: Sequence[Caution]) -> None:
    """As `check_lags_again`, for the clusters or groups that a test or a plot was given."""
    check_lags_again(design, Dependence(allowed=clustered_by((units,))), known)


def check_lags(design: Design, dependence: Dependence) -> None:
    """Warn of lags that may take the wrong rows."""
    all_lags = list(lags_in([*design.spec.all_variables, *dependence.covariance_variables]))
    lags_by_position = [lag for lag in all_lags if lag.time is None and lag.k != 0]

    sign_of_units = None
    if any(lag.groups is None for lag in lags_by_position):
        sign_of_units = named_units(design, dependence) or apparent_units(design, dependence)
    series = _series_in_time(dependence, all_lags)

    for lag in lags_by_position:
        if lag.groups is None and sign_of_units is not None:
            warn(
                "lag-without-groups",
                f"{shorten(lag.label)} has no groups=, and the fit has {sign_of_units}. It goes by "
                "the order of the data, so it may take values from another unit. In a panel, write "
                "lag(x, time=year, groups=firm). For one series, give it time=.",
            )
        elif series.time is not None:
            warn_if_lag_ignores_time(lag, design.rows, series.time, series.groups)


def _series_in_time(dependence: Dependence, lags: Iterable[Lag]) -> Serial:
    """The fit's time and groups, or else those of the first lag that has a time."""
    if dependence.time is None:
        for lag in lags:
            if lag.time is not None:
                return Serial(lag.time, lag.groups)
    return Serial(dependence.time, dependence.series_groups)
