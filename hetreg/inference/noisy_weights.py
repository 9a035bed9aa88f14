"""The caution that classical errors ignore the noise in an estimated variance model.

Take a coefficient w'y on the whitened rows, with w of unit length and residual maker M. Let the
columns z of Z be an orthonormal basis of the changes that the model can make to the log variances,
apart from a common shift. The estimate of each change has a variance c. To first order,

    A = c·Σ_z ‖M(z∘w)‖²

is the share by which that noise adds to the coefficient's variance, and also the share by which it
lowers the classical estimate of it. So t is too large by √(1 + 2A), which is Kenward and Roger's
adjustment. The estimate of the variance also has df of its own: 2/df = c·‖Z'w²‖² + 2/(n − k).

A regression of log e² is unbiased for the log variances, and so overstates the variances. That
offsets part of the 2A, by ½·c·Σ_z ‖z∘w‖² + (½·c − 2)·p/n.

A is about c·p/n for p parameters, but is 0 for a term that weights cannot move, such as the
difference of two groups that each have their own variance. Under a correlation it is approximate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hetreg.arrays import Array
from hetreg.cautions import mention
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import column_space, names_rare_terms_first, unit_rows
from hetreg.covariance.kenward_roger import kenward_roger_advice
from hetreg.errors import count_of, listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import ParametricOmega, variance_data
from hetreg.estimators.solution import Solution
from hetreg.inference.noise_harm import too_short_for_noise
from hetreg.inference.noisy_correlation import may_have_noisy_correlation
from hetreg.inference.wrong_variance import robust_covariance_advice, trusted_variance_model

# The c of a likelihood, or of a mean of e², is Var(e²/σ²). That of a regression of log e² is
# Var(log e²). Both are for normal errors.
_VARIANCE_OF_SQUARE = 2.0
_VARIANCE_OF_LOG_SQUARE = math.pi**2 / 2

# With this many rows for each parameter, A is harmless even at five times its typical value.
_AMPLE_ROWS_PER_PARAMETER = 300

# Working out each term's A takes n·p·(k² + p) products. Beyond this, the typical A stands in.
_MAX_PRODUCTS = 1e9


class _Noise(NamedTuple):
    """What a noise of c = 1 in the variance model does to each of the k coefficients."""

    in_estimate: Array
    """(k,): Σ_z ‖M(z∘w)‖²."""
    in_variance: Array
    """(k,): ‖Z'w²‖²."""
    in_weights: Array
    """(k,): Σ_z ‖z∘w‖²."""


def mention_noisy_weights(solution: Solution, covariance: Covariance) -> None:
    """Mention the terms whose classical intervals the noise in the weights makes too short."""
    omega = trusted_variance_model(solution, covariance)
    if omega is None or omega.variance_model is None or solution.estimation.method is None:
        return
    if has_additive_variance(solution):  # it has no scale, and `few_studies.py` judges its noise
        return
    if covariance.is_kenward_roger:  # it allows for this noise
        return
    if may_have_noisy_correlation(solution, covariance):  # its caution covers all of Ω
        return
    if any(caution.code == "noisy-weights" for caution in solution.cautions):
        return

    ls = solution.ls
    n_params = omega.variance_model.n_free_params(solution.estimation.variance_params)
    n_params -= len(solution.estimation.fixed_variance_names)
    if n_params < 1 or ls.n >= _AMPLE_ROWS_PER_PARAMETER * n_params:
        return

    noise = _noise(solution, covariance, omega, n_params)
    is_by_likelihood = solution.estimation.method in ("ml", "reml")
    if omega.variance_model.is_log_linear and not is_by_likelihood:
        c = _VARIANCE_OF_LOG_SQUARE
        offset = (c * noise.in_weights + (c - 4) * n_params / ls.n) / 2
    else:
        c = _VARIANCE_OF_SQUARE
        offset = np.zeros(ls.k)
    variance_ratios = np.maximum(1 + 2 * c * noise.in_estimate - offset, 1.0)
    true_dfs = 2 / (c * noise.in_variance + 2 / ls.df_resid)

    is_too_short = too_short_for_noise(solution, covariance, variance_ratios, true_dfs)
    if not is_too_short.any():
        return

    terms = names_rare_terms_first(solution, is_too_short)
    mention(
        "noisy-weights",
        f"The variance model estimates {count_of(n_params, 'parameter')} from {ls.n:,} rows. "
        f"Classical intervals ignore that noise, and are too short for {listing(terms)}. Use "
        f"{_advice(solution, covariance)}.",
        terms,
    )


def _advice(solution: Solution, covariance: Covariance) -> str:
    robust = robust_covariance_advice(solution, covariance)
    if solution.in_memory is None:  # Dask has no REML
        return robust
    return f"{robust}, or if the model is right, {kenward_roger_advice(solution)}"


def _noise(
    solution: Solution, covariance: Covariance, omega: ParametricOmega, n_params: int
) -> _Noise:
    """Each term's own noise where the rows are at hand and few enough, and else the typical one."""
    ls, rows = solution.ls, solution.in_memory
    if rows is None or ls.n * n_params * (ls.k**2 + n_params) > _MAX_PRODUCTS:
        typical = np.full(ls.k, n_params / ls.n)
        return _Noise(in_estimate=typical, in_variance=np.zeros(ls.k), in_weights=typical)

    q = rows.q_matrix()
    weights = covariance.directions(None).directions @ q
    changes = _changes_of_log_variance(rows, omega)

    in_estimate = np.zeros(ls.k)
    for z in changes:
        in_estimate += np.sum(rows.residualize(z * weights, q) ** 2, axis=1)

    shares = weights**2
    in_variance = np.sum((shares @ changes.T) ** 2, axis=1)
    return _Noise(in_estimate, in_variance, in_weights=shares @ np.sum(changes**2, axis=0))


def _changes_of_log_variance(rows: FittedRows, omega: ParametricOmega) -> Array:
    """(p, n): Z', from the gradient of the log variances in the model's parameters."""
    assert omega.variance_model is not None
    data = variance_data(rows.design, omega.previous_fit)
    with np.errstate(all="ignore"):
        gradient = omega.variance_model.log_gradient(omega.gamma, data)
    if isinstance(gradient, sparse.csr_matrix):
        gradient = gradient.toarray()

    # Scaled first, so that what centring leaves of a constant is rounding, and is dropped.
    changes = unit_rows(np.nan_to_num(gradient).T).directions
    basis = column_space((changes - changes.mean(axis=1, keepdims=True)).T)
    return np.zeros((0, rows.ls.n)) if basis is None else basis.T
