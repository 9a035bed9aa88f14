"""The two numbers that a summary of a fit needs from the leverage of its rows.

Here e is a row's residual and h its leverage, both in the whitened regression. The residual that
the row would have in a fit without it is e/(1 − h).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.estimators.fitted_rows import FittedRows


class LeverageSummary(NamedTuple):
    """The leave-one-out error and the largest leverage of a set of rows."""

    press: float
    """Σ(e/(1−h))², the sum of squared leave-one-out residuals. NaN if a row has leverage 1."""
    max_leverage: float

    def merge(self, other: LeverageSummary) -> LeverageSummary:
        """The summary of both sets of rows together."""
        return LeverageSummary(self.press + other.press, max(self.max_leverage, other.max_leverage))


def summarise_leverage(rows: FittedRows) -> LeverageSummary:
    """Σ(e/(1−h))² and max h over these rows."""
    loo_resid = rows.whitened_resid / rows.one_minus_leverage
    with np.errstate(over="ignore"):
        press = float(loo_resid @ loo_resid)
    return LeverageSummary(press, float(rows.leverage.max()))
