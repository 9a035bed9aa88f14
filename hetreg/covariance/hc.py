"""Heteroskedasticity-consistent covariances."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.checks import choice, settle
from hetreg.covariance.core import Covariance, CovarianceSpec, bread, resting_on, sandwich
from hetreg.covariance.satterthwaite import Satterthwaite
from hetreg.data.rows import name_rows
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Part, Solution, leverage
from hetreg.linalg.blocks import gram

KINDS = ("HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5")


@dataclass(frozen=True)
class HC(CovarianceSpec):
    """(X'X)⁻¹ X' diag(ω e²) X (X'X)⁻¹, on the whitened regression.

    Parameters
    ----------
    kind
        Sets ω: 1 for HC0, n/(n−k) for HC1, 1/(1−h) for HC2, 1/(1−h)² for HC3, and a power of
        1/(1−h) that grows with h for HC4, HC4m and HC5.
    df
        ``"residual"`` for n − k, or with HC2 ``"satterthwaite"`` for Bell and McCaffrey's.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, vcov=hr.HC("HC2", df="satterthwaite"))
    >>> bool((m.tidy()["df"] < m.df_resid).all())
    True
    """

    kind: str = "HC3"
    df: str = "residual"

    def __post_init__(self) -> None:
        df = choice(self.df, "df", ["residual", "satterthwaite"])
        settle(self, kind=choice(self.kind, "kind", KINDS), df=df)
        if self.df == "satterthwaite" and self.kind != "HC2":
            raise HetregError(f"df='satterthwaite' is defined for 'HC2' only; got {self.kind!r}.")

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        about: dict[str, Any] = {"df": solution.ls.df_resid, "name": self.kind, "label": self.kind}
        if self.df == "satterthwaite":
            part = solution.local("df='satterthwaite'")
            blocks = [(part.orthonormal().T[:, None], part.remainder[:, None])]
            about["satterthwaite"] = Satterthwaite(blocks, bread(solution)[0])
            about["name"], about["label"] = "HC2 (Satt.)", "HC2, Satterthwaite df"
        top = solution.reduce(_top_leverage, max) if self.kind == "HC5" else 1.0
        meat, labels, units = _pass(solution, self.kind, top)
        if not np.isfinite(meat).all():
            raise HetregError(f"{self.kind} overflows on a row of very high leverage. Use 'HC3'.")
        blind = None
        if labels:
            corrected = self.kind not in ("HC0", "HC1")
            directions = np.array(units).T
            _warn_of_unit_leverage(solution, labels, directions, self.kind, corrected)
            blind = directions if corrected else None
        return sandwich(solution, meat, blind, **about)


def _warn_of_unit_leverage(
    solution: Solution, labels: list[Any], directions: Array, name: str, gives_nan: bool
) -> None:
    terms = resting_on(solution, directions)
    warn(
        f"Leverage is 1 on {name_rows(labels, len(labels))}: such a row fits itself exactly and "
        f"says nothing about its own variance. The {name} standard error is "
        f"{'NaN' if gives_nan else 'too small'} for {listing(terms)}. Drop the "
        "row, or merge its level with another.",
        terms,
    )


def check_unit_leverage(solution: Solution, name: str, gives_nan: bool) -> Array | None:
    """For rows in memory: warn of those of leverage 1, and give their rows of Q as columns."""
    part = solution.local(name)
    if not (unit := part.unit).any():
        return None
    labels, directions = part.design.rows.labels(unit, int(unit.sum())), part.orthonormal()[:, unit]
    _warn_of_unit_leverage(solution, labels, directions, name, gives_nan)
    return directions


def inflation(kind: str, h: Array, n: int, k: int, top: float) -> Array | float:
    """√ω, which multiplies each residual. `top` is the largest leverage."""
    if kind in ("HC0", "HC1"):
        return 1.0 if kind == "HC0" else float(np.sqrt(n / (n - k)))
    if kind in ("HC2", "HC3"):
        return np.asarray(1 / (1 - h) if kind == "HC3" else 1 / np.sqrt(1 - h))
    ratio = h * (n / k)
    if kind == "HC4":
        power = np.minimum(ratio, 4)
    elif kind == "HC4m":
        power = np.minimum(ratio, 1) + np.minimum(ratio, 1.5)
    else:
        power = np.minimum(ratio, max(4, 0.7 * top * n / k)) / 2
    return np.asarray((1 - h) ** (-power / 2))


def _top_leverage(part: Part) -> float:
    return float(part.leverage.max())


def _pass(solution: Solution, kind: str, top: float) -> tuple[Array, list[Any], list[Array]]:
    """The meat, and the labels and rows of Q of leverage 1. Keeps two totals found on the way."""
    meat, press, peaks, labels, units = solution.reduce(partial(_sums, kind, top))
    solution.totals.update(press=press, top_leverage=max(peaks))
    return meat, labels, units


def _sums(kind: str, top: float, part: Part) -> tuple[Any, ...]:
    n, k, limit = part.ls.n, part.ls.k, 1 - part.ls.unit_tolerance
    meat, press, peak, where, units = np.zeros((k, k)), 0.0, 0.0, [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for rows, q, resid in part.blocks():
            h = leverage(q)
            peak = max(peak, highest := h.max())
            if highest > limit:
                unit = np.flatnonzero(h > limit)
                where += list(rows.start + unit)
                units += list(q.T[unit])
                h[unit], resid[unit], press = 0.0, 0.0, np.nan
            left_out = resid / (1 - h)
            press += left_out @ left_out
            q *= left_out if kind == "HC3" else resid * inflation(kind, h, n, k, top)
            meat += gram(q)
    labels = part.design.rows.labels(np.array(where), len(where)) if where else []
    return meat, float(press), [peak], labels, units


def leave_one_out_squares(solution: Solution) -> float:
    """Σ(e/(1−h))², which every HC pass finds on its way; NaN if a row has leverage 1."""
    if "press" not in solution.totals:
        _pass(solution, "HC0", 1.0)
    return solution.totals["press"]
