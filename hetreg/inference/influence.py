"""What a fit says of each row: its fitted value, its residuals of each kind, and its influence.

Symbols: e is the residual y − ŷ, and ẽ is the residual of the whitened regression. h is the row's
leverage in that regression, which has n rows and k parameters (any absorbed effects among them).
s² = Σẽ²/(n − k), or is σ² where that is known. Under frequency weights, n is the total count, and
each result is that of one copy of its row.

A function of `FittedRows` works on the rows in memory, which on Dask are one partition.
"""

from __future__ import annotations

from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Ints
from hetreg.cautions import warn
from hetreg.checks import check_choice
from hetreg.errors import listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.additive_sums import known_variances
from hetreg.estimators.fitted_rows import FittedRows, fitted_values
from hetreg.estimators.solution import Solution
from hetreg.inference.columns import names_apart_from
from hetreg.limits import check_memory
from hetreg.linalg.blocks import column_batches

ResidualKind: TypeAlias = Literal["response", "whitened", "loo", "standardized", "studentized"]
RESIDUAL_KINDS: tuple[ResidualKind, ...] = get_args(ResidualKind)


def residual_series(solution: Solution, kind: ResidualKind) -> pd.Series:
    """`residuals` of all the rows, with the labels of the data. On Dask the Series is lazy."""
    kind = check_choice(kind, "kind", RESIDUAL_KINDS)
    return solution.per_row(partial(residuals, kind), "resid")


def residuals(kind: ResidualKind, rows: FittedRows) -> Array:
    """One residual for each row. Those that divide by 1 − h are NaN where h is 1.

    - ``"response"``: e.
    - ``"whitened"``: ẽ.
    - ``"loo"``: e/(1 − h), which for independent rows is the error in predicting the row from a
      fit of the others.
    - ``"standardized"``: r = ẽ/(s·√(1 − h)).
    - ``"studentized"``: r·√((n − k − 1)/(n − k − r²)), which is r with s taken from the other rows.
      A known s does not come from any row, so then it is r.
    """
    if kind == "response":
        return rows.resid
    if kind == "whitened":
        return rows.copy_resid
    if kind == "loo":
        return np.asarray(rows.resid / one_minus_leverage(rows))

    known_scale = rows.design.spec.weighting.known_scale
    if known_scale is not None:
        return np.asarray(rows.copy_resid / np.sqrt(known_scale * one_minus_leverage(rows)))

    df = rows.ls.df_resid
    with np.errstate(all="ignore"):  # a perfect fit has s = 0
        # s = ‖ẽ‖/√df. The norm is used as it is, since its square could overflow.
        r = rows.copy_resid / rows.ls.resid_norm * np.sqrt(df / one_minus_leverage(rows))
        if kind == "standardized":
            return np.asarray(r)

        # r² is at most df, but rounding can take it past.
        return np.asarray(r * np.sqrt((df - 1) / np.maximum(df - r**2, 0)))


def one_minus_leverage(rows: FittedRows) -> Array:
    """1 − h for each row. Where h is 1 it is NaN, with a warning."""
    has_unit_leverage = np.isnan(rows.one_minus_leverage)
    if has_unit_leverage.any():
        warn(
            "unit-leverage",
            f"Leverage is 1 on {rows.design.rows.describe(has_unit_leverage)}, so whatever divides "
            "by 1 - h is NaN there. Drop the row, or merge its level with another.",
        )
    return rows.one_minus_leverage


def fitted(rows: FittedRows) -> Array:
    """ŷ = Xβ, plus any offset and absorbed effects."""
    return fitted_values(rows.ls, rows.design)


def weights(rows: FittedRows) -> Array:
    """1 over the diagonal of Ω, times any robustness weight. They are all 1 after OLS."""
    if rows.whitening.weights is None or rows.design.counts is not None:
        return np.ones(rows.columns.n)
    return rows.whitening.weights


def known_error_variances(solution: Solution, needed_by: str) -> Array:
    """(n,): for a fit that knows σ², the variances that the user gave: σ²/w, or the v of v + τ²."""
    rows = solution.all_rows(needed_by=needed_by)
    if has_additive_variance(solution):
        return known_variances(rows.design)
    return solution.scale / weights(rows)


def leverage(rows: FittedRows) -> Array:
    """h, the diagonal of the whitened regression's hat matrix."""
    return rows.leverage


def scores(rows: FittedRows) -> Array:
    """x̃·ẽ: each whitened row of X, net of any absorbed effects, times its whitened residual.

    The shape is (n, the columns of X). A collinear column is NaN.
    """
    ls = rows.ls
    check_memory(
        ls.n * ls.n_columns,
        f"The scores of {ls.n:,} rows by {ls.n_columns:,} columns",
        "Absorb any factor with many levels, as in 'y ~ x | firm', or fit fewer rows.",
    )

    resid = rows.per_copy(rows.whitened_resid)
    by_column = np.full((ls.n_columns, ls.n), np.nan)
    for batch in column_batches(ls.k, ls.n):
        positions = ls.kept[batch]
        by_column[positions] = _whitened_columns(rows, positions) * resid
    return by_column.T


def _whitened_columns(rows: FittedRows, positions: Ints) -> Array:
    """(len(positions), n): these columns of X, whitened and net of any absorbed effects."""
    if rows.ls.absorbed is not None:
        return np.asarray(rows.columns.dense()[positions])

    # The solver's columns are centred, and the scores are those of X as the user gave it.
    return rows.whitening.whiten([rows.design.x.columns[j] for j in positions])


def influence_measures(rows: FittedRows) -> dict[str, Array]:
    """The columns that `augment` adds, by name.

    Cook's distance is r²·h/(k·(1 − h)), for the standardized residual r.
    """
    standardized = residuals("standardized", rows)
    cooks_distance = standardized**2 * rows.leverage / rows.one_minus_leverage / rows.ls.rank

    # The copies keep a user's edits from reaching arrays that the fit holds.
    return {
        "fitted": fitted(rows),
        "resid": rows.resid.copy(),
        "std_resid": standardized,
        "leverage": rows.leverage.copy(),
        "cooks_distance": cooks_distance,
        "weight": weights(rows).copy(),
    }


def augmented_data(solution: Solution) -> pd.DataFrame:
    """The kept rows of the data, with the `influence_measures` of each as further columns."""
    rows = solution.all_rows(needed_by="augment")
    added_columns = influence_measures(rows)
    frame = rows.design.table.take(rows.design.rows.indices)

    new_names = names_apart_from(frame.columns, added_columns)
    if new_names:
        warn(
            "renamed-columns",
            f"data has {listing(new_names)} already, so augment() calls it "
            f"{listing(new_names.values())}.",
        )
    return frame.rename(columns=new_names).assign(**added_columns)
