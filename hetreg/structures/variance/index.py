"""A variance that is the user's function of one linear index: v_i = h(z_i'θ).

The index has no intercept and h(0) = 1, so θ = 0 gives equal variances, and the scale σ² is not
among the parameters. The derivative of h is not known, so the gradient is by differences, as
base.py finds it. The moment estimate, from which a likelihood search also starts, is the θ of the
nonlinear least squares

    minimise Σ (e_i² − σ²·h(z_i'θ))² over σ² and θ.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.errors import HetregError, describe_error
from hetreg.linalg.norms import norms
from hetreg.structures.variance.base import Variance, VarianceData

# The constants below apply to covariates that are scaled to a root mean square of 1.

# An even h is flat at θ = 0, so the search also starts to each side, where Σ|θ_j| is this.
_SIDE_STEP = 0.1

# The search stops at these relative changes in the sum of squares, and in θ or the gradient. They
# are near rounding, because the result is reported as an estimate and is not only a start.
_COST_TOLERANCE = 1e-15
_STEP_TOLERANCE = 1e-13

# Searches whose sums of squares agree to this share are equally good.
_TIE_TOLERANCE = 1e-10

# If h has no value at this multiple of the best index, the search has run into the end of h's
# domain. If a coefficient is above the limit, it has run off to infinity.
_DOMAIN_PROBE = 1.001
_LARGEST_COEFFICIENT = 1e6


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
                h_at_zero = np.asarray(self.h(np.zeros(2)), dtype=float)
        except (TypeError, ValueError) as error:
            raise HetregError(
                "h must be a function of an array, such as np.exp; this one fails: "
                f"{describe_error(error)}."
            ) from None

        if h_at_zero.shape != (2,) or not np.allclose(h_at_zero, 1):
            raise HetregError("h must give one value for each row, with h(0) = 1. Divide by h(0).")

    def variance(self, params: Array, data: VarianceData) -> Array:
        """h(z_i'θ) for each row."""
        z = data.z[:, _without_intercept(data)]
        return np.asarray(self.h(z @ params), dtype=float)

    def summarise(self, data: VarianceData) -> Mapping[str, float]:
        """The least-squares θ, by name. It needs all the rows, so it is its own summary."""
        columns = _without_intercept(data)
        z = data.z[:, columns]
        if z.shape[1] == 0:
            raise HetregError(f"{self.label} has no covariate. Name one, as in '~ z'.")

        # Both z and e² are scaled to about 1, so that the search is the same in any units.
        z_scales = norms(z) / np.sqrt(data.rows.n)
        z_scales[z_scales == 0] = 1
        scaled_z = z / z_scales
        scaled_squares = data.resid**2 / data.mean_square

        scaled_theta = self._least_squares_theta(scaled_z, scaled_squares)
        return dict(zip(data.names[columns], scaled_theta / z_scales, strict=True))

    def _least_squares_theta(self, z: Array, squares: Array) -> Array:
        """The (p,) θ that best fits the (n,) squared residuals, for z of shape (n, p)."""
        from scipy.optimize import least_squares

        # Each coefficient steps toward the side on which its covariate goes with larger squares.
        n_covariates = z.shape[1]
        side_step = _SIDE_STEP * np.sign((squares - 1) @ z) / n_covariates
        starts = (np.zeros(n_covariates), side_step, -side_step)

        with np.errstate(all="ignore"):
            searches = [
                least_squares(
                    self._unexplained_squares,
                    start,
                    jac="3-point",
                    ftol=_COST_TOLERANCE,
                    xtol=_STEP_TOLERANCE,
                    gtol=_STEP_TOLERANCE,
                    args=(z, squares),
                )
                for start in starts
            ]

            # Among equally good fits, such as θ and −θ for an even h, take the first.
            tied_cost = min(search.cost for search in searches) * (1 + _TIE_TOLERANCE)
            best = next(search for search in searches if search.cost <= tied_cost)
            theta: Array = best.x
            is_at_end_of_domain = not np.isfinite(self.h(_DOMAIN_PROBE * (z @ theta))).all()

        if not best.success or is_at_end_of_domain or np.abs(theta).max() > _LARGEST_COEFFICIENT:
            raise HetregError(
                f"The least-squares fit of {self.label} does not converge: no finite θ is best. "
                "Try another h, or ExpVariance."
            )
        return theta

    def _unexplained_squares(self, theta: Array, z: Array, squares: Array) -> Array:
        """e_i² − σ²·h_i for each row, where h_i = h(z_i'θ) and σ² = Σ h·e² / Σ h² is the best."""
        h = np.asarray(self.h(z @ theta), dtype=float)
        h = h / np.abs(h).max()  # σ² absorbs this factor, and Σ h² then cannot overflow
        if not np.isfinite(h).all():
            return squares  # where h has no value, it explains nothing
        return np.asarray(squares - h * (h @ squares) / (h @ h))


def _without_intercept(data: VarianceData) -> slice:
    """The columns of ``data.z`` that enter the index."""
    return slice(1, None) if data.matrix.intercept else slice(None)
