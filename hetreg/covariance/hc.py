"""Heteroskedasticity-consistent covariances, HC0 to HC5.

With the whitened regressors X = QR, let q_i be row i of Q, e_i its residual and h_i its leverage.
For n rows and k parameters (absorbed effects included), each covariance is R⁻¹·meat·R⁻ᵀ with

    meat = Σ ω_i e_i² q_i q_i'

The kinds differ only in ω, which `hc_root_omega` gives. The sum is `hc_meat` in meat.py, which
`hc_sums` runs on one block of rows at a time.

Under frequency weights the sum is over every copy. A row of count c holds √c times a copy's q and
e, so its product e²qq' is c² times a copy's, where c of them are wanted. Its ω is divided by c.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Array, Ints, all_finite
from hetreg.checks import check_choice, set_fields
from hetreg.covariance.cluster_leverage import RotatedRows
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.forms.rows import RowForm
from hetreg.covariance.row_sums import hc0_sums, meat_of_block
from hetreg.covariance.sandwich import sandwich
from hetreg.covariance.satterthwaite import (
    LEVERAGE_POWERS,
    check_has_satterthwaite,
    with_satterthwaite_df,
)
from hetreg.covariance.spec import CovarianceSpec
from hetreg.covariance.unit_leverage import warn_of_unit_leverage
from hetreg.design.dependence import Dependence
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.leverage import LeverageSummary
from hetreg.estimators.solution import Solution
from hetreg.options import HCKind

HCDf: TypeAlias = Literal["residual", "satterthwaite"]

KINDS: tuple[HCKind, ...] = get_args(HCKind)
KINDS_WITHOUT_LEVERAGE = ("HC0", "HC1")
"""The kinds whose ω does not depend on the leverage."""


def hc_root_omega(
    kind: str, h: Array, n: int, k: int, max_leverage: Array | float
) -> Array | float:
    """√ω, which multiplies each residual. It has the shape of `h`, or is a scalar for HC0 and HC1.

    With r = nh/k, the leverage over its mean:

    ====  =============================================  ==========================================
    HC0   ω = 1                                          White (1980)
    HC1   ω = n/(n − k)                                  MacKinnon and White (1985)
    HC2   ω = 1/(1 − h)                                  The same
    HC3   ω = 1/(1 − h)²                                 The same
    HC4   ω = 1/(1 − h)^δ, δ = min(4, r)                 Cribari-Neto (2004)
    HC4m  δ = min(1, r) + min(1.5, r)                    Cribari-Neto and Da Silva (2011)
    HC5   δ = ½·min(r, max(4, 0.7·max r))                Cribari-Neto, Souza and Vasconcellos (2007)
    ====  =============================================  ==========================================

    `max_leverage` is the largest h over all the rows, which only HC5 uses.
    """
    if kind == "HC0":
        return 1.0
    if kind == "HC1":
        return float(np.sqrt(n / (n - k)))
    if kind == "HC2":
        return np.asarray(1 / np.sqrt(1 - h))
    if kind == "HC3":
        return np.asarray(1 / (1 - h))

    r = h * (n / k)
    if kind == "HC4":
        delta = np.minimum(r, 4)
    elif kind == "HC4m":
        delta = np.minimum(r, 1) + np.minimum(r, 1.5)
    else:  # HC5
        delta = np.minimum(r, np.maximum(4, 0.7 * max_leverage * n / k)) / 2

    # This is (1 − h)^(−δ/2). numpy's `**` is slower when each row has a power of its own.
    return np.asarray(np.exp(-delta / 2 * np.log(1 - h)))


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
    df: HCDf = "residual"

    @property
    def works_with_counts(self) -> bool:
        return True

    def __post_init__(self) -> None:
        set_fields(self, df=check_choice(self.df, "df", get_args(HCDf)))
        set_fields(self, kind=check_choice(self.kind, "kind", KINDS))
        if self.df == "satterthwaite":
            check_has_satterthwaite(self.kind)

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The sandwich with meat Σ ω_i e_i² q_i q_i', on n − k or Satterthwaite's df."""
        name: str = self.kind
        label: str = self.kind
        if self.df == "satterthwaite":
            name = f"{self.kind} (Satt.)"
            label = f"{self.kind}, Satterthwaite df"

        max_leverage = solution.reduce(_max_leverage, max) if self.kind == "HC5" else 1.0
        sums = _hc_sums_of_fit(solution, self.kind, max_leverage)
        if not all_finite(sums.meat):
            raise HetregError(f"{self.kind} overflows on a row of very high leverage. Use 'HC3'.")

        # On a row of leverage 1, e is 0. A kind that divides it by 1 − h then has no answer.
        gives_nan = self.kind not in KINDS_WITHOUT_LEVERAGE
        directions = warn_of_unit_leverage(
            solution, sums.unit_leverage_labels, sums.unit_leverage_q, self.kind, gives_nan
        )

        root_omega = partial(
            hc_root_omega, self.kind, n=solution.nobs, k=solution.ls.rank, max_leverage=max_leverage
        )
        covariance = sandwich(
            solution,
            sums.meat,
            df=solution.ls.df_resid,
            name=name,
            label=label,
            unidentified=directions if gives_nan else None,
            form=RowForm(solution, root_omega, sums.max_slope_leverage),
        )
        if self.df == "satterthwaite":
            covariance = self._with_satterthwaite_df(solution, covariance)
        return replace(covariance, hc_kind=self.kind, leverage_summary=sums.leverage_summary)

    @property
    def spelling(self) -> str:
        return f'"{self.kind}"'

    def _with_satterthwaite_df(self, solution: Solution, covariance: Covariance) -> Covariance:
        """The df of CR2 or CR3, with each row as a cluster of its own."""
        rows = solution.all_rows(needed_by="df='satterthwaite'")
        q = rows.q_with_effects(None, f"{self.kind} with Satterthwaite df")

        clusters = RotatedRows(q.T[:, None], rows.one_minus_leverage[:, None], rows.design.counts)
        return with_satterthwaite_df(solution, covariance, [clusters], LEVERAGE_POWERS[self.kind])


class HCSums(NamedTuple):
    """All that one pass over some rows finds for an HC covariance."""

    meat: Array
    """(k, k): Σ ω_i e_i² q_i q_i'. Rows of leverage 1 add nothing to it."""
    unit_leverage_labels: list[Hashable]
    """The index labels of the m rows of leverage 1."""
    unit_leverage_q: Array
    """(k, m): their columns of Q'."""
    leverage_summary: LeverageSummary | None
    """None if the pass did not work out the whole leverage."""
    max_slope_leverage: float | None
    """The largest leverage apart from that of absorbed effects. None if the pass found none."""

    def merge(self, other: HCSums) -> HCSums:
        """The sums over both sets of rows together."""
        # Only the partitions of a Dask frame are merged, and their pass always finds the leverage.
        assert self.leverage_summary is not None and other.leverage_summary is not None
        summary = self.leverage_summary.merge(other.leverage_summary)

        return HCSums(
            self.meat + other.meat,
            self.unit_leverage_labels + other.unit_leverage_labels,
            np.hstack([self.unit_leverage_q, other.unit_leverage_q]),
            summary,
            summary.max_leverage,  # Dask absorbs no effects
        )


def _hc_sums_of_fit(solution: Solution, kind: HCKind, max_leverage: float) -> HCSums:
    """The sums over all the rows, whether they are in memory or on Dask."""
    # On Dask it is reading that costs, so there even HC0 and HC1 find the leverage on their way,
    # and a summary needs no further pass.
    if kind in KINDS_WITHOUT_LEVERAGE and solution.in_memory and not solution.effects:
        return hc_sums_without_leverage(solution.in_memory, kind)

    return solution.reduce(partial(hc_sums, kind=kind, max_leverage=max_leverage), HCSums.merge)


def hc_sums(rows: FittedRows, kind: HCKind, max_leverage: float) -> HCSums:
    """Add up `hc_meat` over blocks of rows, with the leave-one-out sum Σ(e/(1 − h))² on the way."""
    ls = rows.ls
    unit_threshold = 1 - ls.leverage_tolerance

    # HC0 and HC1 need to know only which rows have leverage 1. They go without the leverage of
    # absorbed effects, and so work however many of those there are.
    skips_effects = ls.absorbed is not None and kind in KINDS_WITHOUT_LEVERAGE
    effect_leverage = None
    if skips_effects:
        effect_leverage = rows.has_unit_leverage.astype(np.int8)  # enough to bring those h to 1
    elif ls.absorbed is not None:
        effect_leverage = rows.effect_leverage

    meat = np.zeros((ls.k, ls.k))
    summary = LeverageSummary(press=0.0, max_leverage=0.0)
    max_slope_leverage = 0.0
    unit_positions = [np.zeros(0, dtype=np.intp)]
    unit_q = [np.zeros((ls.k, 0))]

    with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
        for span, block in rows.stacked_blocks():
            q, resid = block[:-1], block[-1]
            h = rows.slope_leverage(q, span)
            block_max_leverage = float(h.max())
            max_slope_leverage = max(max_slope_leverage, block_max_leverage)
            if effect_leverage is not None:
                h += effect_leverage[span]
                block_max_leverage = float(h.max())

            if block_max_leverage > unit_threshold:
                unit = np.flatnonzero(h > unit_threshold)
                unit_positions.append(span.start + unit)
                unit_q.append(q[:, unit])

                # Such a row adds nothing to the meat, and has no leave-one-out residual.
                h[unit] = 0.0
                resid[unit] = 0.0
                summary = summary._replace(press=np.nan)

            root_omega = hc_root_omega(kind, h, ls.nobs, ls.rank, max_leverage)

            # HC3's √ω is 1/(1 − h) already, which saves a division.
            loo_resid = resid * root_omega if kind == "HC3" else resid / (1 - h)
            press = float(loo_resid @ loo_resid)
            summary = summary.merge(LeverageSummary(press, block_max_leverage))

            if (counts := rows.counts_in(span)) is not None:
                root_omega = root_omega / np.sqrt(counts)
            meat += meat_of_block(block, resid, root_omega)

    labels = _index_labels(rows, np.concatenate(unit_positions))
    return HCSums(
        meat, labels, np.hstack(unit_q), None if skips_effects else summary, max_slope_leverage
    )


def hc_sums_without_leverage(rows: FittedRows, kind: HCKind) -> HCSums:
    """A faster `hc_sums` for HC0 and HC1 with no absorbed effects.

    Their ω is one number, so the leverage is needed only for the few rows where it may be 1.
    """
    ls = rows.ls
    counts = rows.design.counts
    hc0 = hc0_sums(rows, None if counts is None else 1 / np.sqrt(counts))
    root_omega = hc_root_omega(kind, h=np.zeros(0), n=ls.nobs, k=ls.rank, max_leverage=1.0)

    unit_rows = rows.unit_leverage_among(hc0.unit_leverage_candidates)
    labels = _index_labels(rows, unit_rows.positions)
    return HCSums(
        hc0.meat * root_omega**2,
        labels,
        unit_rows.q,
        leverage_summary=None,
        max_slope_leverage=None,
    )


def _max_leverage(rows: FittedRows) -> float:
    return float(rows.leverage.max())


def _index_labels(rows: FittedRows, positions: Ints) -> list[Hashable]:
    if len(positions) == 0:
        return []
    return rows.design.rows.labels(positions, len(positions))


def leave_one_out_squares(solution: Solution, covariance: Covariance) -> float:
    """Σ(e/(1 − h))², or NaN if a row has leverage 1. An HC covariance may have found it already."""
    if covariance.leverage_summary is not None:
        return covariance.leverage_summary.press
    return solution.leverage_summary.press
