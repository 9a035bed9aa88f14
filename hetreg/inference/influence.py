"""Residuals of each kind, and each row's influence."""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.estimators.fitted_rows import FittedRows, fitted_values

RESIDUAL_KINDS = ("response", "whitened", "loo", "standardized", "studentized")


def fitted(part: FittedRows) -> Array:
    return fitted_values(part.ls, part.design)


def weights(part: FittedRows) -> Array:
    found = part.whitening.weights
    return np.ones(part.columns.n) if found is None else found


def leverage(part: FittedRows) -> Array:
    return part.leverage


def _remainder(part: FittedRows) -> Array:
    if (unit := np.isnan(part.one_minus_leverage)).any():
        warn(
            "unit-leverage",
            f"Leverage is 1 on {part.design.rows.name(unit)}, so whatever divides by 1 - h is NaN "
            "there. Drop the row, or merge its level with another.",
        )
    return part.one_minus_leverage


def residuals(kind: str, part: FittedRows) -> Array:
    if kind in ("response", "whitened"):
        return part.resid if kind == "response" else part.whitened_resid
    if kind == "loo":
        return np.asarray(part.resid / _remainder(part))
    df = part.ls.df_resid
    with np.errstate(all="ignore"):
        standard = part.whitened_resid / part.ls.resid_norm * np.sqrt(df / _remainder(part))
        if kind == "standardized":
            return np.asarray(standard)
        return np.asarray(standard * np.sqrt((df - 1) / np.maximum(df - standard**2, 0)))


def measures(part: FittedRows) -> dict[str, Array]:
    """The columns that `augment` adds."""
    standardized = residuals("standardized", part)
    return {
        "fitted": fitted(part),
        "resid": part.resid.copy(),
        "std_resid": standardized,
        "leverage": part.leverage.copy(),
        "cooks_distance": standardized**2 * part.leverage / part.one_minus_leverage / part.ls.rank,
        "weight": weights(part).copy(),
    }


def standardized_squares(part: FittedRows) -> tuple[float, int]:
    """Σe²/(1−h) over the rows that have a residual, and how many they are."""
    squares = part.whitened_resid**2 / _remainder(part)
    return float(np.nansum(squares)), int(np.isfinite(squares).sum())


def scores(part: FittedRows) -> Array:
    """n×k: each whitened row of X, net of any effects, times its whitened residual."""
    x = part.columns if part.ls.absorbed else part.whitening.columns(part.design.x.columns, False)
    return part.ls.expand((x.dense()[part.ls.kept] * part.whitened_resid).T)
