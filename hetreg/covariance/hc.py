"""Heteroskedasticity-consistent covariances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, get_args

import numpy as np

from hetreg.arrays import Array, all_finite
from hetreg.cautions import warn
from hetreg.checks import check_choice, set_fields
from hetreg.covariance.cluster_leverage import among_slopes
from hetreg.covariance.core import Covariance, CovarianceSpec, bread, sandwich, terms_resting_on
from hetreg.covariance.satterthwaite import POWERS, Satterthwaite, check_kind
from hetreg.data.rows import name_rows
from hetreg.design.dependence import (
    Dependence,
)
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_rows import FittedRows, leverage
from hetreg.estimators.leverage import LeverageSummary
from hetreg.estimators.solution import Solution
from hetreg.linalg.blocks import gram, norms
from hetreg.options import HCKind

KINDS_WITHOUT_LEVERAGE = ("HC0", "HC1")
"""The kinds that do not use leverage."""
KINDS: tuple[HCKind, ...] = get_args(HCKind)


@dataclass(frozen=True)
class HC(CovarianceSpec):
    """(X'X)⁻¹ X' diag(ω e²) X (X'X)⁻¹, on the whitened regression.

    Parameters
    ----------
    kind
        Sets ω: 1 for HC0, n/(n−k) for HC1, 1/(1−h) for HC2, 1/(1−h)² for HC3, and a power of
        1/(1−h) that grows with h for HC4, HC4m and HC5.
    df
        ``"residual"`` for n − k, or with HC2 or HC3 ``"satterthwaite"``, which gives each
        coefficient df of its own. They are fewer where it rests on few rows.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, vcov=hr.HC("HC3", df="satterthwaite"))
    >>> bool((m.tidy()["df"] < m.df_resid).all())
    True
    """

    kind: HCKind = "HC3"
    df: str = "residual"

    def __post_init__(self) -> None:
        df = check_choice(self.df, "df", ["residual", "satterthwaite"])
        set_fields(self, kind=check_choice(self.kind, "kind", KINDS), df=df)
        if self.df == "satterthwaite":
            check_kind(self.kind)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        about: dict[str, Any] = {
            "df": solution.ls.df_resid,
            "name": self.kind,
            "label": self.kind,
            "hc_kind": self.kind,
        }
        if self.df == "satterthwaite":
            part = solution.all_rows("df='satterthwaite'")
            rows = part.q_with_effects(None, f"{self.kind} with Satterthwaite df").T
            blocks = [(rows[:, None], part.one_minus_leverage[:, None])]
            about["contrast_df"] = Satterthwaite(blocks, bread(solution)[0], POWERS[self.kind])
            about["name"], about["label"] = f"{self.kind} (Satt.)", f"{self.kind}, Satterthwaite df"
        top = solution.reduce(_top_leverage, max) if self.kind == "HC5" else 1.0
        # On Dask it is reading that costs, and so one pass finds all that a summary will need.
        if self.kind in KINDS_WITHOUT_LEVERAGE and solution.in_memory and not solution.effects:
            meat, labels, units = _without_leverage(solution.in_memory, self.kind)
        else:
            meat, labels, units, about["leverage_summary"] = _pass(solution, self.kind, top)
        if not all_finite(meat):
            raise HetregError(f"{self.kind} overflows on a row of very high leverage. Use 'HC3'.")
        blind = None
        if labels:
            corrected = self.kind not in KINDS_WITHOUT_LEVERAGE
            directions = _warn_of_unit_leverage(
                solution, labels, np.array(units).T, self.kind, corrected
            )
            blind = directions if corrected else None
        return sandwich(solution, meat, blind, **about)


def _warn_of_unit_leverage(
    solution: Solution, labels: list[Any], rows: Array, name: str, gives_nan: bool
) -> Array | None:
    """Gives the directions that rest on these rows of Q. Absorbed effects alone may fit a row."""
    if (directions := among_slopes(rows)) is None:
        return None
    labels = list(compress(labels, norms(rows) > 1e-7))
    terms = terms_resting_on(solution, directions)
    warn(
        "unit-leverage",
        f"Leverage is 1 on {name_rows(labels, len(labels))}: such a row fits itself exactly and "
        f"says nothing about its own variance. The {name} standard error is "
        f"{'NaN' if gives_nan else 'too small'} for {listing(terms)}. Drop the "
        "row, or merge its level with another.",
        terms,
    )
    return directions


def check_unit_leverage(solution: Solution, name: str, gives_nan: bool) -> Array | None:
    """For rows in memory: warn of those of leverage 1, and give their directions as columns."""
    part = solution.all_rows(name)
    if not (unit := part.has_unit_leverage).any():
        return None
    labels, directions = part.design.rows.labels(unit, int(unit.sum())), part.q_matrix()[:, unit]
    return _warn_of_unit_leverage(solution, labels, directions, name, gives_nan)


def hc_root_omega(kind: str, h: Array, n: int, k: int, top: Array | float) -> Array | float:
    """√ω, which multiplies each residual. `top` is the largest leverage."""
    if kind in KINDS_WITHOUT_LEVERAGE:
        return 1.0 if kind == "HC0" else float(np.sqrt(n / (n - k)))
    if kind in ("HC2", "HC3"):
        return np.asarray(1 / (1 - h) if kind == "HC3" else 1 / np.sqrt(1 - h))
    ratio = h * (n / k)
    if kind == "HC4":
        power = np.minimum(ratio, 4)
    elif kind == "HC4m":
        power = np.minimum(ratio, 1) + np.minimum(ratio, 1.5)
    else:
        power = np.minimum(ratio, np.maximum(4, 0.7 * top * n / k)) / 2
    return np.asarray((1 - h) ** (-power / 2))


def _top_leverage(part: FittedRows) -> float:
    return float(part.leverage.max())


def _without_leverage(part: FittedRows, kind: str) -> tuple[Array, list[Any], list[Array]]:
    meat, suspects = part.meat()
    where, units = part.unit_among(suspects)
    labels = part.design.rows.labels(where, len(where)) if len(where) else []
    return (
        meat * hc_root_omega(kind, where, part.ls.n, part.ls.rank, 1.0) ** 2,
        labels,
        list(units.T),
    )


def _pass(
    solution: Solution, kind: str, top: float
) -> tuple[Array, list[Any], list[Array], LeverageSummary | None]:
    """The meat, and the labels and rows of Q of leverage 1. Keeps two totals found on the way."""
    meat, press, peaks, labels, units = solution.reduce(partial(_sums, kind, top))
    if kind not in KINDS_WITHOUT_LEVERAGE or not solution.effects:
        return meat, labels, units, LeverageSummary(press, max(peaks))
    return meat, labels, units, None


def _sums(kind: str, top: float, part: FittedRows) -> tuple[Any, ...]:
    n, k, limit = part.ls.n, part.ls.k, 1 - part.ls.leverage_tolerance
    # HC0 and HC1 need to know only which rows have leverage 1, and so work at any size.
    of_effects = None
    if part.ls.absorbed:
        of_effects = (
            part.has_unit_leverage if kind in KINDS_WITHOUT_LEVERAGE else part.effect_leverage
        )
    products, press, peak, where, units = np.zeros((k + 1, k + 1)), 0.0, 0.0, [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, both in part.rotated():
            q, resid = both[:-1], both[-1]
            h = leverage(q) if of_effects is None else leverage(q) + of_effects[rows]
            peak = max(peak, highest := h.max())
            if highest > limit:
                unit = np.flatnonzero(h > limit)
                where += list(rows.start + unit)
                units += list(q.T[unit])
                h[unit], resid[unit], press = 0.0, 0.0, np.nan
            scaled = (
                resid if kind == "HC3" else resid * hc_root_omega(kind, h, n, part.ls.rank, top)
            )
            resid /= np.subtract(1, h, out=h)
            q *= scaled
            products += gram(both)
    meat, press = products[:-1, :-1], press + products[-1, -1]
    labels = part.design.rows.labels(np.array(where), len(where)) if where else []
    return meat, float(press), [peak], labels, units


def leave_one_out_squares(solution: Solution, covariance: Covariance) -> float:
    """Σ(e/(1−h))², which an HC pass finds on its way; NaN if a row has leverage 1."""
    return (covariance.leverage_summary or solution.leverage_summary).press


def leverage_bound(solution: Solution, covariance: Covariance) -> float:
    """The largest leverage, or 1 where that would cost too much to find."""
    if covariance.leverage_summary is not None:
        return covariance.leverage_summary.max_leverage
    if solution.in_memory and not solution.effects:
        return solution.leverage_summary.max_leverage
    return 1.0
