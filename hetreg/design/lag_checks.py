"""Cautions that come from setting a formula's lags against what else the fit knows of its rows.

A call such as ``lag(x)`` goes by the order of the data unless it is given ``time=`` and
``groups=``. If the fit's effects, correlation or covariance show that the data are a panel, or
have a time of their own, that is probably not what was meant.
"""

from __future__ import annotations

from hetreg.cautions import mention, warn
from hetreg.design.dependence import Dependence
from hetreg.design.design import Design
from hetreg.errors import shorten
from hetreg.formula import evaluation
from hetreg.formula.lags import Lag, lags_in, warn_if_lag_ignores_time
from hetreg.linalg.groups import is_nested

# From this many periods T, the bias of a lagged response, about (1 + ρ)/T, is under 0.05.
_LONG_PANEL_PERIODS = 40


def check_lags(design: Design, dependence: Dependence) -> None:
    """Warn of lags that may take the wrong rows, and mention the bias of a lagged response."""
    for lag in lags_in(design.spec.all_variables):
        _check_groups_and_time(lag, design, dependence)
    for lag in design.spec.lags_of_response:
        _check_nickell_bias(lag, design)


def _check_groups_and_time(lag: Lag, design: Design, dependence: Dependence) -> None:
    panel_groups = dependence.modelled_groups or dependence.covariance_groups
    is_panel = panel_groups is not None or bool(dependence.effects)

    if is_panel and lag.groups is None:
        sign_of_panel = f"the {panel_groups.title}" if panel_groups else "absorbed effects"
        warn(
            "lag-without-groups",
            f"{shorten(lag.label)} has no groups=, and the fit has {sign_of_panel}, so it may take "
            "values from another unit. In a panel, write lag(x, time=year, groups=firm).",
        )
    elif lag.time is None and dependence.time is not None:
        warn_if_lag_ignores_time(lag, design.rows, dependence.time, dependence.series_groups)


def _check_nickell_bias(lag: Lag, design: Design) -> None:
    """Mention the bias of a lagged response beside an effect for each unit, in a short panel.

    Absorbing the effect subtracts the unit's mean error from each error. That mean holds the
    earlier errors, and so is correlated with the lagged response. The bias is of order 1/T, for T
    the mean number of rows of a unit.
    """
    if lag.groups is None or design.effects is None:
        return

    unit_codes, _ = evaluation.label_codes(lag.groups, design.rows)
    n_units = unit_codes.max() + 1
    n_periods = design.rows.n / n_units
    if n_periods >= _LONG_PANEL_PERIODS:
        return

    if any(is_nested(effect_codes, unit_codes) for effect_codes in design.effects.factor_codes):
        mention(
            "nickell-bias",
            "With a lag of the response and an effect for each unit, the coefficients are "
            f"biased by a term of order 1/T, and T is {n_periods:.3g}. No covariance mends that.",
        )
