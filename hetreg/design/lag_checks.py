"""A formula's lags, set against what else the fit was told of its rows."""

from __future__ import annotations

from hetreg.cautions import mention, warn
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.design.design import Design
from hetreg.errors import shorten
from hetreg.formula import evaluation
from hetreg.formula.lags import check_against_time, lags_in
from hetreg.linalg.groups import is_nested

# From here the bias of a lagged response, about (1 + ρ)/T, is under 0.05.
_LONG_PANEL = 40


def check_lags(design: Design, known: Dependence) -> None:
    panel = known.modelled_groups or known.covariance_groups
    for lag in lags_in(design.spec.all_variables):
        if lag.groups is None and (known.effects or panel):
            has = f"the {panel.title}" if panel else "absorbed effects"
            warn(
                "lag-without-groups",
                f"{shorten(lag.label)} has no groups=, and the fit has {has}, so it may take "
                "values from another unit. In a panel, write lag(x, time=year, groups=firm).",
            )
        elif lag.time is None and known.time:
            check_against_time(lag, design.rows, known.time, known.series_groups)
    for lag in design.spec.lags_of_response:
        if lag.groups is None or design.effects is None:
            continue
        units = evaluation.label_codes(lag.groups, design.rows)[0]
        periods = design.rows.n / (units.max() + 1)
        if periods < _LONG_PANEL and any(is_nested(c, units) for c in design.effects.factor_codes):
            mention(
                "nickell-bias",
                "With a lag of the response and an effect for each unit, the coefficients are "
                f"biased by a term of order 1/T, and T is {periods:.3g}. No covariance mends that.",
            )
