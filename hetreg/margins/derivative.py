"""The derivative of one variable of a formula in a column of the data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.cautions import muted
from hetreg.data.column import Column
from hetreg.data.dataset import Dataset
from hetreg.data.rows import Rows
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.running import State
from hetreg.formula.variable import Variable, column_names


class Derivative:
    """By central differences, with Richardson's correction.

    A row's step shrinks until two steps agree, since log(x) needs a short one near 0, where a
    short one would leave a polynomial only rounding error.
    """

    def __init__(self, variable: Variable, state: State, name: str, fitted: Rows) -> None:
        self.variable, self.state, self.name = variable, state, name
        x = fitted.take(fitted.table.column(name).numbers)
        spread = float(np.ptp(x)) or abs(float(x[0])) or 1.0
        self.first_step = 2e-5 * spread
        self.typical = np.ptp(self._values(fitted), axis=1, keepdims=True) / spread

    def __call__(self, frame: pd.DataFrame) -> Array:
        """p×n."""
        if self.variable.text is None:
            return np.ones((1, len(frame)))
        frame, rows = frame[column_names([self.variable])], np.arange(len(frame))
        slopes, step = np.empty((len(self.typical), len(frame))), self.first_step
        while step > 1e-25 * self.first_step:
            some = frame.iloc[rows]
            (long, _), (short, noise) = (self._difference(some, h) for h in (step, step / 2))
            with np.errstate(all="ignore"):
                slopes[:, rows] = (4 * short - long) / 3
                allowed = 1e-6 * (np.abs(short) + self.typical) + noise * (step == self.first_step)
                agree = (np.abs(short - long) <= allowed) & np.isfinite(short)
            rows, step = rows[~agree.all(axis=0)], step / 16
            if not len(rows):
                return slopes
        raise HetregError(
            f"The {self.variable.title} has no derivative at {self.name} = "
            f"{frame[self.name].iloc[rows[0]]:.6g}: it jumps there, or ends. Use "
            "marginal_contrasts, or give at= a value where it is smooth."
        )

    def _difference(self, frame: pd.DataFrame, step: float) -> tuple[Array, Array]:
        """And what rounding could make of it."""
        x = Column(self.name, frame[self.name]).numbers
        up, down = x + step, x - step
        high, low = (
            self._values(Rows(Dataset(frame.assign(**{self.name: at})))) for at in (up, down)
        )
        with np.errstate(all="ignore"):
            return (high - low) / (up - down), 1e-15 * np.abs(high) / step

    def _values(self, rows: Rows) -> Array:
        with muted():  # a step past a spline's last knot is no extrapolation to warn of
            found = evaluation.evaluate_unchecked(self.variable, rows, dict(self.state))
        return found.numbers[None] if isinstance(found, Column) else found.data
