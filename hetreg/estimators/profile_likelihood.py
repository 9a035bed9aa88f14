"""The Gaussian profile likelihood and its gradient, for any variance model and correlation.

The model is y = Xβ + e with e ~ N(0, σ²Ω), and Ω = D^½·C·D^½. The variances D have parameters γ,
and the correlation matrix C has parameters ρ. For a given Ω the best β and σ² are those of GLS.
Putting them in leaves a function of γ and ρ alone (Pinheiro and Bates 2000):

    ML:    ℓ = −n/2·(log(2π·SSR/n) + 1) − ½·log|Ω|
    REML:  ℓ = −(n − k)/2·(log(2π·SSR/(n − k)) + 1) − ½·log|Ω| − ½·log|X'Ω⁻¹X|

SSR is the sum of squared whitened residuals, for n rows and k coefficients.

A *point* is one vector that gives both γ and ρ. First come the coordinates of a
`Reparametrization`, which say how far γ has moved from its start. Then come the correlation's
*free values*, which may be any real numbers, and which its structure maps to a valid ρ.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.caching import Caching
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import ParametricOmega, variance_data
from hetreg.estimators.reparametrization import Reparametrization
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares
from hetreg.linalg.absorb.projection import effect_log_determinant
from hetreg.linalg.lstsq import LeastSquares, solve_least_squares
from hetreg.linalg.whitening import Differentiable, Whitening
from hetreg.progress import Progress
from hetreg.structures.correlation.base import BoundCorrelation, CondensedFactor

# The step of a central difference. Near the cube root of the machine's precision, the errors
# from truncation and from rounding are about equal.
_GRADIENT_STEP = 1e-5

# The step with which the curvature in a free value is gauged. A rough figure is enough.
_CURVATURE_STEP = 0.1

# f'(x) = Im f(x + ih)/h subtracts nothing, so h can be small enough to leave no error at all.
_COMPLEX_STEP = 1e-30

# A free value within this distance of 0 is well inside its range.
_INTERIOR = 1.0

# A free value beyond that has no finite best if this much further out is no worse, to rounding.
_OUTWARD_STEP = 2.0
_DEVIANCE_ROUNDING = 1e-10


def log_likelihood(
    ls: LeastSquares, logdet: float, restricted: bool, known_scale: float | None = None
) -> float:
    """ℓ for ML, or for REML if `restricted`, as in R's ``lm`` and ``nlme::gls``.

    `ls` is the whitened regression, and `logdet` is log|Ω|. The formulas head this file. Where
    σ² is known, their first term is −(df·log(2πσ²) + SSR/σ²)/2 instead, for df = n or n − k.
    """
    df = likelihood_df(ls, restricted)
    if known_scale is not None:
        value = -(df * math.log(2 * math.pi * known_scale) + ls.ssr / known_scale) / 2
    elif ls.resid_norm == 0:
        return math.inf
    else:
        log_ssr = 2 * math.log(ls.resid_norm)  # SSR itself may overflow
        value = -df / 2 * (math.log(2 * math.pi / df) + 1 + log_ssr)

    if restricted:
        # X'Ω⁻¹X = R'R for a triangular R. Absorbed effects are columns of X too.
        value -= float(np.log(np.abs(ls.r.diagonal())).sum())
        if ls.absorbed is not None:
            value -= effect_log_determinant(ls.absorbed.absorber) / 2
    return value - logdet / 2


def likelihood_df(ls: LeastSquares, restricted: bool) -> int:
    """What divides SSR in the likelihood's estimate of σ²: n for ML, and n − k for REML."""
    return ls.df_resid if restricted else ls.nobs


class WhitenedRegression(NamedTuple):
    """All that the likelihood needs at one point."""

    ls: LeastSquares
    logdet: float
    """log|Ω|."""


class _CondensedRows(NamedTuple):
    """A few sums of the rows, from which the regression follows for any ρ while D is fixed."""

    factor_at: CondensedFactor
    """From ρ to the triangular factor of the whitened [X | y], and log|C|."""
    shift: Array
    """The centre that was taken off each column."""
    variance_logdet: float
    """log|D|."""


class ProfileLikelihood(Caching):
    """The function that the search minimises: the deviance per row, −2ℓ/n, at any point.

    It remembers every deviance, and the latest solution, because a search asks for the deviance
    and the gradient at the same point.
    """

    def __init__(
        self,
        design: Design,
        start: ParametricOmega,
        reparametrization: Reparametrization,
        restricted: bool,
        progress: Progress,
    ) -> None:
        self.design = design
        self.start = start
        self.reparametrization = reparametrization
        self.restricted = restricted
        self.progress = progress

        # Each is keyed by the bytes of the point.
        self._deviances: dict[bytes, float] = {}
        self._latest_solution: dict[bytes, Solution] = {}

    # Points

    @property
    def n_gamma_coordinates(self) -> int:
        return self.reparametrization.n_coordinates

    def starting_point(self, rho_free: Array) -> Array:
        """The point with γ at its start, and with these free values for the correlation."""
        return np.append(np.zeros(self.n_gamma_coordinates), rho_free)

    def rho_free(self, point: Array) -> Array:
        """The correlation's free values. There are none unless ρ is estimated."""
        return point[self.n_gamma_coordinates :]

    def gamma_change(self, point: Array) -> Array:
        """How far γ is from its start, or log γ for a model whose parameters are positive."""
        return np.asarray(self.reparametrization.directions @ point[: self.n_gamma_coordinates])

    def omega_at(self, point: Array) -> ParametricOmega:
        start = self.start
        if start.variance_model is not None and start.variance_model.has_positive_params:
            gamma = start.gamma * np.exp(self.gamma_change(point))
        else:
            gamma = start.gamma + self.gamma_change(point)

        rho = start.rho
        rho_free = self.rho_free(point)
        if start.correlation is not None and len(rho_free) > 0:
            rho = start.correlation.constrain(rho_free)
        return replace(start, gamma=gamma, rho=rho)

    # The likelihood

    def deviance(self, point: Array) -> float:
        """−2ℓ/n. It is infinite where Ω is not valid, or the regression cannot be computed."""
        key = point.tobytes()
        if key not in self._deviances:
            self._deviances[key] = self._compute_deviance(point)
        return self._deviances[key]

    def _compute_deviance(self, point: Array) -> float:
        try:
            ls, logdet = self.regression(point)
        except HetregError:
            return math.inf
        deviance = -2 * log_likelihood(ls, logdet, self.restricted) / ls.n

        # Weights so extreme that a column drops out are past what can be computed.
        has_lost_rank = ls.k < self.start.previous_fit.k
        effects_failed = ls.absorbed is not None and not ls.absorbed.converged
        if has_lost_rank or effects_failed or not math.isfinite(deviance):
            return math.inf
        return deviance

    def solve(self, point: Array) -> Solution:
        """GLS at this point, by a pass over the rows."""
        key = point.tobytes()
        if key not in self._latest_solution:
            self._latest_solution.clear()  # lets go of a whitened copy of X before the next is made
            omega = self.omega_at(point)
            self._latest_solution[key] = least_squares(self.design, omega, self._fixed_shift)
            self.progress.advance()
        return self._latest_solution[key]

    def regression(self, point: Array) -> WhitenedRegression:
        """The whitened regression and log|Ω| at this point.

        The plain way is `solve`. Where the correlation can condense the rows to a few sums, the
        same numbers come from those instead, in a time that does not grow with n. That is only for
        speed, and pays when the rows are many.
        """
        condensed = self._condensed_rows
        if condensed is None:
            solution = self.solve(point)
            return WhitenedRegression(solution.ls, solution.logdet)

        omega = self.omega_at(point)
        with omega.refusing_singular():
            r, correlation_logdet = condensed.factor_at(omega.rho)
        previous_factor = self.start.previous_fit.r_factor
        r_factor = replace(previous_factor, r=r, shift=condensed.shift, r_x_inverse=None)
        return WhitenedRegression(
            solve_least_squares(r_factor), correlation_logdet + condensed.variance_logdet
        )

    @cached_property
    def _fixed_shift(self) -> Array | None:
        """The centre of each column of [X | y], where only ρ moves and so they never change."""
        design = self.design
        if self.start.correlation is None or self.n_gamma_coordinates > 0:
            return None

        by_variances = Whitening(self.start.weights(design))
        return by_variances.centred_columns([*design.x.columns, design.y], design.x.intercept).shift

    @cached_property
    def _condensed_rows(self) -> _CondensedRows | None:
        """None if the variances move with the point, or the correlation has no such sums."""
        design, correlation = self.design, self.start.correlation
        if correlation is None or self._fixed_shift is None:
            return None

        by_variances = Whitening(self.start.weights(design))
        columns = by_variances.shifted_columns([*design.x.columns, design.y], self._fixed_shift)
        factor_at = correlation.condense(columns)
        if factor_at is None:
            return None
        return _CondensedRows(factor_at, columns.shift, by_variances.logdet)

    # Its gradient

    def gradient(self, point: Array, units: Array) -> Array:
        """The change in the deviance for a move of `units[j]` in each coordinate j.

        It is analytic where the structure allows, and otherwise by central differences. The
        deviance at the point must be finite.
        """
        if self._condensed_rows is None:
            rows = self.solve(point).all_rows(needed_by="a likelihood")
            decorrelation = rows.whitening.decorrelation
            if decorrelation is None:
                return np.asarray(units * self._independent_gradient(point, rows) / rows.ls.n)
            if isinstance(decorrelation, Differentiable):
                gradient = self._correlated_gradient(point, rows, decorrelation)
                return np.asarray(units * gradient / rows.ls.n)
            del rows, decorrelation  # so that their memory can go before the next solves

        steps = np.diag(_GRADIENT_STEP * units)
        differences = [self.deviance(point + step) - self.deviance(point - step) for step in steps]
        return np.asarray(np.array(differences) / (2 * _GRADIENT_STEP))

    def _independent_gradient(self, point: Array, rows: FittedRows) -> Array:
        """The gradient of −2ℓ where Ω is diagonal.

        For the whitened residual e_i and the leverage h_i of a row with variance v_i,
        ∂(−2ℓ)/∂log v_i is 1 − e_i²/σ² under ML, and 1 − e_i²/σ² − h_i under REML.
        """
        by_log_variance = 1 - (self._inverse_sigma(rows.ls) * rows.whitened_resid) ** 2
        if self.restricted:
            by_log_variance -= rows.leverage
        return self._gradient_in_gamma_coordinates(point, by_log_variance)

    def _correlated_gradient(
        self, point: Array, rows: FittedRows, decorrelation: Differentiable
    ) -> Array:
        """The gradient of −2ℓ under a correlation matrix C.

        At their best values β and σ² can be held fixed. Then −2ℓ moves as

            log|D| + log|C| + tr(S·C⁻¹·S')

        Under ML, S is the one row D^−½·e/σ. REML adds the k rows (D^−½·X·R⁻¹)', for R the
        triangular factor of the whitened X. For the variance v_i of a row, it follows that
        ∂(−2ℓ)/∂log v_i = 1 − Σ_j S_ji·(S·C⁻¹)_ji.
        """
        correlation = self.start.correlation
        assert correlation is not None

        # This takes a row of [X | y] to that of X·R⁻¹, and then its residual.
        to_s = rows.ls.to_orthogonal
        if not self.restricted:
            to_s = to_s[-1:]
        to_s[-1] *= self._inverse_sigma(rows.ls)

        # Without `matrix`, the columns are divided by √D but are not decorrelated.
        s = to_s @ replace(rows.columns, matrix=None).dense()
        s_c_inverse, by_rho = decorrelation.solve_with_gradient(s)
        by_rho_free = _gradient_in_free_values(correlation, self.rho_free(point), by_rho)
        if self.n_gamma_coordinates == 0:
            return by_rho_free

        by_log_variance = 1 - np.einsum("ij,ij->j", s, s_c_inverse)
        return np.append(self._gradient_in_gamma_coordinates(point, by_log_variance), by_rho_free)

    def _inverse_sigma(self, ls: LeastSquares) -> float:
        """1/σ, at the likelihood's estimate of σ²."""
        return math.sqrt(likelihood_df(ls, self.restricted)) / ls.resid_norm

    def _gradient_in_gamma_coordinates(self, point: Array, by_log_variance: Array) -> Array:
        """The chain rule, from the n log variances to γ and then to its coordinates."""
        model = self.start.variance_model
        if model is None or self.n_gamma_coordinates == 0:
            return np.zeros(0)

        gamma = self.omega_at(point).gamma
        data = variance_data(self.design, self.start.previous_fit)
        by_gamma = model.log_gradient(gamma, data).T @ by_log_variance
        if model.has_positive_params:
            by_gamma = by_gamma * gamma  # ∂/∂log γ = γ·∂/∂γ
        return np.asarray(by_gamma @ self.reparametrization.directions)

    # Its shape

    def natural_units(self, point: Array) -> Array:
        """For each coordinate, a length over which the curvature of the deviance is about 1.

        The coordinates of γ are made so. A free value gets 1/√max(|f''|, |f'|, 1/n), for f the
        deviance. That is needed because a correlation that few groups inform has almost no
        curvature per row, and would otherwise look level from the start. f'' is measured, unless
        the correlation knows its `free_information`.
        """
        units = np.ones(len(point))
        free = range(self.n_gamma_coordinates, len(point))

        correlation = self.start.correlation
        information = None if correlation is None else correlation.free_information()
        if information is not None:
            units[free] = (2 * information / self.design.rows.n) ** -0.5
            return units

        deviances_above = [self.deviance(moved(point, j, _CURVATURE_STEP)) for j in free]
        deviances_below = [self.deviance(moved(point, j, -_CURVATURE_STEP)) for j in free]
        # The point itself comes last, so that its solution is still at hand for the first gradient.
        centre = self.deviance(point)

        for j, above, below in zip(free, deviances_above, deviances_below, strict=True):
            curvature = abs(above - 2 * centre + below) / _CURVATURE_STEP**2
            slope = abs(above - below) / (2 * _CURVATURE_STEP)
            if math.isfinite(curvature):
                units[j] = max(curvature, slope, 1 / self.design.rows.n) ** -0.5
        return units

    def runs_to_edge(self, point: Array, index: int) -> bool:
        """Whether the correlation's free value at `index` is best at plus or minus infinity."""
        correlation = self.start.correlation
        j = self.n_gamma_coordinates + index
        if correlation is None or abs(point[j]) <= _INTERIOR:
            return False
        if correlation.is_at_edge(index, point[j]):
            return True

        further_out = moved(point, j, _OUTWARD_STEP * np.sign(point[j]))
        return self.deviance(further_out) <= self.deviance(point) + _DEVIANCE_ROUNDING


def moved(point: Array, j: int, distance: float) -> Array:
    """A copy of the point, with `distance` added to coordinate j."""
    new_point = point.copy()
    new_point[j] += distance
    return new_point


def _gradient_in_free_values(
    correlation: BoundCorrelation, rho_free: Array, by_rho: Array
) -> Array:
    """The chain rule, from ρ to its free values, with ∂ρ/∂free by a complex step."""
    if len(rho_free) == 0:
        return np.zeros(0)

    steps = 1j * _COMPLEX_STEP * np.eye(len(rho_free))
    jacobian = correlation.constrain_each(rho_free + steps).imag / _COMPLEX_STEP
    return np.asarray(jacobian @ by_rho)
