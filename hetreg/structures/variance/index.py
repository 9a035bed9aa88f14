"""A variance that is the user's function of one linear index."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, describe_error
from hetreg.linalg.blocks import norms
from hetreg.structures.variance.base import Variance, VarianceData


@dataclass(frozen=True)
class IndexVariance(Variance):
    """Var(e) = σ²h(z'θ), from nonlinear least squares of e² on it.

    Parameters
    ----------
    formula
        The covariates z, or None for the fit's own regressors. The index has no intercept.
    h
        A function of an array, with h(0) = 1.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> m = hr.fit("y ~ x", data=df, variance=hr.IndexVariance("~ x", lambda u: (1 + u) ** 2))
    >>> list(m.variance_params.index)
    ['x']
    """

    formula: str | None = None
    h: Callable[[Array], Array] = np.exp

    def __post_init__(self) -> None:
        try:
            with np.errstate(all="ignore"):
                at_zero = np.asarray(self.h(np.zeros(2)), dtype=float)
        except (TypeError, ValueError) as error:
            raise HetregError(
                f"h must be a function of an array, such as np.exp; this one fails: {describe_error(error)}."
            ) from None
        if at_zero.shape != (2,) or not np.allclose(at_zero, 1):
            raise HetregError("h must give one value for each row, with h(0) = 1. Divide by h(0).")

    def summarise(self, data: VarianceData) -> Mapping[str, float]:
        from scipy.optimize import least_squares

        skip = int(data.matrix.intercept)
        sizes = norms(data.z[:, skip:]) / np.sqrt(data.rows.n)
        if not len(sizes):
            raise HetregError(f"{self.label} has no covariate. Name one, as in '~ z'.")
        sizes[sizes == 0] = 1
        z, squares = data.z[:, skip:] / sizes, data.resid**2 / data.mean_square

        def misfit(theta: Array) -> Array:
            shape = np.asarray(self.h(z @ theta), dtype=float)
            shape = shape / np.abs(shape).max()
            if not np.isfinite(shape).all():  # where h has no value, it explains nothing
                return np.asarray(squares)
            return np.asarray(squares - shape * (shape @ squares) / (shape @ shape))

        # An even h is flat at 0, so the search also starts a little to each side.
        lean = 0.1 * np.sign((squares - 1) @ z) / len(sizes)
        with np.errstate(all="ignore"):
            fits = [
                least_squares(misfit, start, "3-point", ftol=1e-15, xtol=1e-13, gtol=1e-13)
                for start in (0 * lean, lean, -lean)
            ]
            # Among equally good fits, such as θ and −θ for an even h, take the first.
            lowest = min(found.cost for found in fits)
            best = next(found for found in fits if found.cost <= lowest * (1 + 1e-10))
            at_wall = not np.isfinite(self.h(1.001 * (z @ best.x))).all()
        if not best.success or at_wall or np.abs(best.x).max() > 1e6:
            raise HetregError(
                f"The least-squares fit of {self.label} does not converge: no finite θ is best. "
                "Try another h, or ExpVariance."
            )
        return dict(zip(data.names[skip:], best.x / sizes, strict=True))

    def variance(self, params: Array, data: VarianceData) -> Array:
        return np.asarray(self.h(data.z[:, int(data.matrix.intercept) :] @ params), dtype=float)
