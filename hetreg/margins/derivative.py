"""The numerical derivative of one variable of a formula in one column of the data.

The variable is a function f of the column x, such as ``log(x)`` or ``poly(x, 2)``, and may read
other columns too. It has c columns of its own: one, or several for a basis. Its central difference
with step h is

    D(h) = [f(x + h) − f(x − h)] / 2h

whose error is of order h². Richardson's extrapolation cancels that term:

    f'(x) ≈ [4·D(h/2) − D(h)] / 3

No one step suits all rows: log(x) needs a short one near 0, where a short one would leave a
polynomial only rounding error. So each row's step shrinks until D(h) and D(h/2) agree.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from hetreg.arrays import Array, Mask
from hetreg.cautions import muted
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable, column_names

# The first step, as a share of the range of x. It is near the cube root of the machine's precision,
# where a central difference's truncation error and rounding error balance.
_FIRST_STEP = 2e-5

# A step that fails is divided by this. As the error goes with h², that cuts it 256-fold.
_STEP_DIVISOR = 16

# The search ends at this share of the first step. That leaves room for a value of x that is many
# orders of magnitude below the range, as under a logarithm.
_SHORTEST_STEP = 1e-25

# The relative difference within which D(h) and D(h/2) agree. Their extrapolation is closer still.
_AGREEMENT_TOLERANCE = 1e-6

# The relative rounding error allowed in a value of f: a few units in the last place.
_RELATIVE_ROUNDING = 1e-15


class _CentralDifference(NamedTuple):
    slopes: Array
    """(c, n): D(h)."""
    rounding: Array
    """(c, n): how far the rounding of f could move it."""


class Derivative:
    """∂f/∂x, to be evaluated on any rows.

    Parameters
    ----------
    variable
        f.
    state
        What f learned from the fitted rows, such as the knots of a spline. It is held fixed.
    name
        The name of the column x.
    fitted_rows
        The rows of the fit, which set the scales of x and of f.
    """

    def __init__(
        self, variable: Variable, state: LearnedState, name: str, fitted_rows: Rows
    ) -> None:
        self.variable = variable
        self.state = state
        self.name = name

        x_scale = _scale_of(fitted_rows.take(fitted_rows.table.column(name).numbers))
        self.first_step = _FIRST_STEP * x_scale

        # (c, 1): the range of f over that of x. It judges agreement where f' is near 0.
        self.typical_slopes = np.ptp(self._evaluate(fitted_rows), axis=1, keepdims=True) / x_scale

    def on_rows(self, frame: pd.DataFrame) -> Array:
        """(c, n): the derivative of each column of f, on each row of a table."""
        n_rows = len(frame)
        if self.variable.is_bare:  # f(x) = x
            return np.ones((1, n_rows))

        inputs = frame[column_names([self.variable])]
        slopes = np.empty((len(self.typical_slopes), n_rows))
        pending = np.arange(n_rows)
        step = self.first_step

        while step > _SHORTEST_STEP * self.first_step:
            pending_inputs = inputs.iloc[pending]
            full_step = self._central_difference(pending_inputs, step)
            half_step = self._central_difference(pending_inputs, step / 2)
            with np.errstate(all="ignore"):
                slopes[:, pending] = (4 * half_step.slopes - full_step.slopes) / 3

            pending = pending[~self._rows_that_agree(full_step, half_step, step)]
            if len(pending) == 0:
                return slopes
            step /= _STEP_DIVISOR

        x = inputs[self.name].iloc[pending[0]]
        raise HetregError(
            f"The {self.variable.title} has no derivative at {self.name} = {x:.6g}: it jumps "
            "there, or ends. Use marginal_contrasts, or give at= a value where it is smooth."
        )

    def _central_difference(self, frame: pd.DataFrame, step: float) -> _CentralDifference:
        """D(h) for h = `step`. It is NaN or infinite where a step leaves the domain of f."""
        x = Column(self.name, frame[self.name]).numbers
        x_above, x_below = x + step, x - step
        f_above = self._evaluate_with_x(frame, x_above)
        f_below = self._evaluate_with_x(frame, x_below)

        with np.errstate(all="ignore"):
            # x ± h is rounded, so the distance between the two is not exactly 2h.
            slopes = (f_above - f_below) / (x_above - x_below)
            rounding = _RELATIVE_ROUNDING * np.abs(f_above) / step
        return _CentralDifference(slopes, rounding)

    def _rows_that_agree(
        self, full_step: _CentralDifference, half_step: _CentralDifference, step: float
    ) -> Mask:
        """(n,): the rows where D(h) and D(h/2) are finite and close, in every column of f."""
        with np.errstate(all="ignore"):
            tolerance = _AGREEMENT_TOLERANCE * (np.abs(half_step.slopes) + self.typical_slopes)
            if step == self.first_step:
                # Rounding excuses a gap only here. It grows as the step shrinks, and would in the
                # end excuse anything.
                tolerance += half_step.rounding
            is_close = np.abs(half_step.slopes - full_step.slopes) <= tolerance

        agrees = is_close & np.isfinite(half_step.slopes)
        return np.asarray(agrees.all(axis=0))

    def _evaluate_with_x(self, frame: pd.DataFrame, x: Array) -> Array:
        moved = frame.copy(deep=False)
        moved.isetitem(frame.columns.get_loc(self.name), x)
        return self._evaluate(Rows(Dataset(moved)))

    def _evaluate(self, rows: Rows) -> Array:
        """(c, n): f, which need not be finite."""
        with muted():  # a step past a spline's last knot is no extrapolation to warn of
            values = evaluation.evaluate_unchecked(self.variable, rows, dict(self.state))
        if isinstance(values, Column):
            return values.numbers[np.newaxis]
        if values.info.indicators is not None:  # its dummies are flat between their jumps
            return values.multipliers[np.newaxis]
        return values.data


def _scale_of(x: Array) -> float:
    """The range of x. For a constant it is the magnitude, or 1 if that too is 0."""
    x_range = float(np.ptp(x))
    if x_range != 0:
        return x_range
    if x[0] != 0:
        return abs(float(x[0]))
    return 1.0
