"""The result of a hypothesis test."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, fdtrc

from hetreg.arrays import Array
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.table import Printable


@dataclass(frozen=True, eq=False, repr=False)
class HypothesisTest(Printable):
    """What every test returns. It prints and exports as a table does.

    Attributes
    ----------
    statistic, p_value : float
    method : str
        The test, and the covariance or resampling scheme behind it.
    df, df_denom : float or None
        The degrees of freedom that the reference distribution has.
    notes : tuple of str
        The lines under the test, its cautions among them.
    estimate : float or None
    conf_int : tuple of two floats, or None
        From a resampling test: the values that it does not reject at `alpha`.
    draws : ndarray or None
        From a resampling test: the statistic in each replicate.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> test = hr.fit("y ~ x", data=df).wald_test("x = 2")
    >>> test.df, test.df_denom
    (1, 198)
    """

    method: str
    statistic: float
    p_value: float
    df: float | None = None
    df_denom: float | None = None
    statistic_name: str = "statistic"
    notes: tuple[str, ...] = ()
    estimate: float | None = None
    conf_int: tuple[float, float] | None = None
    alpha: float | None = None
    draws: Array | None = None

    def tidy(self) -> pd.DataFrame:
        """One row. A resampling test adds ``estimate``, ``conf_low`` and ``conf_high``."""
        names = ("statistic", "df", "df_denom", "p_value")
        row: dict[str, Any] = {n: np.nan if (v := getattr(self, n)) is None else v for n in names}
        row["method"] = self.method
        if self.conf_int is not None:
            row |= {
                "estimate": self.estimate,
                "conf_low": self.conf_int[0],
                "conf_high": self.conf_int[1],
            }
        return pd.DataFrame([row])

    def _with_notes(self, notes: Sequence[str]) -> HypothesisTest:
        return replace(self, notes=(*self.notes, *notes))

    def _layout(self) -> Layout:
        cells = {} if self.estimate is None else {"estimate": numbers.number(self.estimate)}
        cells[self.statistic_name] = numbers.number(self.statistic)
        for name, df in (("df", self.df), ("denom. df", self.df_denom)):
            if df is not None:
                cells[name] = numbers.degrees(df)
        cells["p"] = numbers.p_value(self.p_value)
        if self.conf_int is not None and self.alpha is not None:
            ends = map(numbers.number, self.conf_int)
            cells.update(zip(numbers.interval_ends(self.alpha), ends, strict=True))
        return Layout([self.method], [*cells], [[*cells.values()]], notes=self.notes)


def chi2_test(method: str, statistic: float, df: int, notes: tuple[str, ...]) -> HypothesisTest:
    p = float(chdtrc(df, statistic))
    return HypothesisTest(method, float(statistic), p, df, None, "chi-squared", notes)


def f_test(
    method: str, statistic: float, df: int, df_denom: float, notes: tuple[str, ...]
) -> HypothesisTest:
    p = float(fdtrc(df, df_denom, statistic))
    return HypothesisTest(method, float(statistic), p, df, df_denom, "F", notes)


def for_alternative(greater: HypothesisTest, p_less: float, alternative: str) -> HypothesisTest:
    both = min(1.0, 2 * min(greater.p_value, p_less))
    return replace(
        greater, p_value={"greater": greater.p_value, "less": p_less}.get(alternative, both)
    )
