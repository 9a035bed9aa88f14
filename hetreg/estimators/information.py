"""How well the parameters of Ω are known: the observed information at the likelihood's maximum.

Ω has parameters γ for the variances and ρ for the correlation. The information is −∂²ℓ/∂t∂t', for
t the coordinates of the search. It is found by central differences of the gradient of the profile
likelihood ℓ. The delta method then carries its inverse to γ, to ρ, and to the covariance
V = σ²(X'Ω⁻¹X)⁻¹ of the coefficients, which Satterthwaite's degrees of freedom need.
Kenward and Roger's covariance needs the derivatives of Ω too.

σ² needs no differences. Measure it by τ: its log, less the log of its best value at t. Then τ is
uncorrelated with t, and its information is exactly n/2 under ML, or (n − k)/2 under REML.

Any mean that the variances depend on is held fixed.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.design.design import Design
from hetreg.estimators.estimation import OmegaStep, OmegaUncertainty
from hetreg.estimators.parametric_omega import ParametricOmega
from hetreg.estimators.profile_likelihood import ProfileLikelihood, likelihood_df, moved
from hetreg.estimators.reparametrization import reparametrize
from hetreg.limits import check_memory
from hetreg.linalg.lstsq import LeastSquares
from hetreg.linalg.norms import norms
from hetreg.progress import Progress

# The step of the central differences, roughly in standard errors.
_STEP = 0.005

# Differences cannot tell an eigenvalue from 0 if it is below this share of the largest.
_MIN_RELATIVE_EIGENVALUE = 1e-7


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where a search ended: all that is needed to work out the information later."""

    design: Design
    omega: ParametricOmega
    is_identified: Mask
    """The elements of γ that were searched."""
    rho_free: Array
    """ρ on the unbounded scale of the search. It is empty unless ρ was estimated."""
    restricted: bool

    def uncertainty(self) -> OmegaUncertainty | None:
        """The sampling error of Ω. None unless the likelihood curves down in every direction."""
        with np.errstate(all="ignore"), Progress("information", " fits") as progress:
            coordinates = reparametrize(self.design, self.omega, self.is_identified)
            likelihood = ProfileLikelihood(
                self.design, self.omega, coordinates, self.restricted, progress
            )
            return _uncertainty(likelihood, likelihood.starting_point(self.rho_free))


class _Derivatives(NamedTuple):
    """Derivatives in the m coordinates that are not at an edge, each in its natural unit."""

    of_gradient: Array
    """(m, length of a point): of the gradient of the deviance per row, −2ℓ/n."""
    of_estimates: Array
    """(m, p + k²): of the vector that `_estimates` gives, for p parameters in γ and ρ."""


def _uncertainty(likelihood: ProfileLikelihood, argmax: Array) -> OmegaUncertainty | None:
    """The delta method at the point `argmax`, with the inverse of the observed information."""
    ls = likelihood.regression(argmax).ls
    check_memory(3 * len(argmax) * ls.k**2, "The information", "Use fewer parameters or terms.")

    interior = _interior_coordinates(likelihood, argmax)
    units = likelihood.natural_units(argmax)
    step = _STEP / math.sqrt(ls.n)  # in natural units, a standard error is about 1/√n

    derivatives = _central_differences(likelihood, argmax, ls, interior, units, step)
    if derivatives is None:
        return None

    # The Hessian is that of −2ℓ/n, and the differences leave it slightly asymmetric.
    hessian = derivatives.of_gradient[:, interior]
    information = ls.n / 2 * (hessian + hessian.T) / 2
    eigenvalues, eigenvectors = np.linalg.eigh(information)
    if not eigenvalues.min(initial=np.inf) > _MIN_RELATIVE_EIGENVALUE * eigenvalues.max(initial=1):
        return None

    # Turn to combinations θ of t and τ that are uncorrelated and have unit variance. With a row
    # ∂estimates/∂θ_j for each, the variance of an estimate is the sum of squares of its column.
    by_t = (eigenvectors / np.sqrt(eigenvalues)).T @ derivatives.of_estimates
    by_theta = np.vstack([by_t, _scale_derivative(likelihood, ls)])

    # Along an eigenvector, a move of one natural unit is √eigenvalue in θ.
    moves = np.zeros((len(interior), len(argmax)))
    moves[:, interior] = step * eigenvectors.T * units[interior]
    widths = 2 * step * np.sqrt(eigenvalues)
    omega_steps = tuple(
        OmegaStep(likelihood.omega_at(argmax - move), likelihood.omega_at(argmax + move), width)
        for move, width in zip(moves, widths, strict=True)
    )

    n_params = len(likelihood.start.gamma) + len(likelihood.start.rho)
    return OmegaUncertainty(
        std_errors=_std_errors(likelihood, by_theta[:, :n_params]),
        df=math.inf,
        cov_derivatives=by_theta[:, n_params:].reshape(len(by_theta), ls.k, ls.k),
        omega_steps=omega_steps,
    )


def _interior_coordinates(likelihood: ProfileLikelihood, argmax: Array) -> Ints:
    """The coordinates that are not at an edge of their range.

    At an edge, such as a nugget of 0, the likelihood is at its maximum but is not level. Such a
    parameter is held where it is.
    """
    is_interior = np.ones(len(argmax), dtype=bool)
    for index in range(len(likelihood.rho_free(argmax))):
        if likelihood.runs_to_edge(argmax, index):
            is_interior[likelihood.n_gamma_coordinates + index] = False
    return np.flatnonzero(is_interior)


def _central_differences(
    likelihood: ProfileLikelihood,
    argmax: Array,
    argmax_ls: LeastSquares,
    coordinates: Ints,
    units: Array,
    step: float,
) -> _Derivatives | None:
    """(f(t + h) − f(t − h))/2h along each of these coordinates. None unless all are finite.

    h is `step` times the coordinate's natural unit.
    """
    n_estimates = len(likelihood.start.gamma) + len(likelihood.start.rho) + argmax_ls.k**2
    of_gradient = np.zeros((len(coordinates), len(argmax)))
    of_estimates = np.zeros((len(coordinates), n_estimates))

    for row, j in enumerate(coordinates):
        for sign in (1, -1):
            point = moved(argmax, j, sign * step * units[j])
            if not math.isfinite(likelihood.deviance(point)):
                return None
            of_estimates[row] += sign * _estimates(likelihood, point, argmax_ls) / (2 * step)
            of_gradient[row] += sign * likelihood.gradient(point, units) / (2 * step)

    if not (np.isfinite(of_gradient).all() and np.isfinite(of_estimates).all()):
        return None
    return _Derivatives(of_gradient, of_estimates)


def _estimates(likelihood: ProfileLikelihood, point: Array, argmax_ls: LeastSquares) -> Array:
    """What the fit would report at this point, as one vector: the change in γ, then ρ, then V.

    V is flattened, and is in the basis where it is the identity at `argmax`. With R the triangular
    factor of the whitened X, and 0 marking `argmax`, that is F·F' for F = (σ/σ₀)·R₀·R⁻¹.
    """
    ls = likelihood.regression(point).ls
    sigma_ratio = ls.resid_norm / argmax_ls.resid_norm

    # A variance model with a scale of its own reports σ² as a part of its parameters.
    scale_change = 2 * math.log(sigma_ratio) * likelihood.reparametrization.scale_direction
    gamma_change = likelihood.gamma_change(point) + scale_change

    # Each fit centres X at its own weighted means. Bring this one's intercept to the peak's centre.
    centre_change = (argmax_ls.r_factor.shift - ls.r_factor.shift)[ls.kept]
    r_inverse = ls.r_inverse.copy()
    r_inverse[:1] += centre_change @ ls.r_inverse
    cov_root = sigma_ratio * argmax_ls.r @ r_inverse

    rho = likelihood.omega_at(point).rho
    return np.concatenate([gamma_change, rho, (cov_root @ cov_root.T).ravel()])


def _scale_derivative(likelihood: ProfileLikelihood, ls: LeastSquares) -> Array:
    """The change in `_estimates` for one standard error of τ, which is log σ² up to a constant."""
    of_gamma = likelihood.reparametrization.scale_direction
    of_rho = np.zeros(len(likelihood.start.rho))
    of_cov = np.eye(ls.k).ravel()  # V is proportional to σ²

    tau_std_error = math.sqrt(2 / likelihood_df(ls, likelihood.restricted))
    return np.asarray(np.concatenate([of_gamma, of_rho, of_cov]) * tau_std_error)


def _std_errors(likelihood: ProfileLikelihood, derivatives: Array) -> Array:
    """The standard errors of γ and ρ, from their (m, p) derivatives in uncorrelated unit errors.

    A parameter that is not identified, or that was held fixed, gets NaN.
    """
    omega = likelihood.start
    std_errors = norms(derivatives)

    gamma_errors = std_errors[: len(omega.gamma)]  # a view
    if omega.variance_model is not None and omega.variance_model.has_positive_params:
        gamma_errors *= omega.gamma  # from log γ to γ
    gamma_errors[likelihood.reparametrization.is_unidentified] = np.nan

    std_errors[std_errors == 0] = np.nan
    return std_errors
