"""The caution that classical errors ignore the noise in an estimated correlation.

After ML or REML, Kenward and Roger's covariance says by how much that noise lengthens each standard
error, and Satterthwaite's df say how well that error is known.
"""

from __future__ import annotations

import numpy as np

from hetreg.cautions import mention
from hetreg.covariance.classical_satterthwaite import DeltaMethodDf
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.covariance.kenward_roger import inflation, kenward_roger_advice
from hetreg.errors import count_of, listing
from hetreg.estimators.solution import Solution
from hetreg.inference.noise_harm import too_short_for_noise
from hetreg.inference.predicted_coverage import MAX_OMEGA_PARAMS_TO_JUDGE

# The noise adds about 4/r to a variance, with r rows for each parameter. So this many are ample.
_AMPLE_ROWS_PER_PARAMETER = 100


def mention_noisy_correlation(solution: Solution, covariance: Covariance) -> None:
    """Mention the terms whose standard errors Kenward and Roger's covariance would lengthen."""
    if not may_have_noisy_correlation(solution, covariance):
        return
    uncertainty = solution.uncertainty
    if uncertainty is None or uncertainty.cov_derivatives is None:
        return

    rows = solution.all_rows(needed_by="correlation=")
    directions = covariance.directions(None).directions
    middle = inflation(rows, uncertainty.omega_steps)
    variance_ratios = np.einsum("ij,ij->i", directions @ middle, directions)
    true_dfs = DeltaMethodDf(uncertainty.cov_derivatives, covariance.basis).dfs(None)

    is_too_short = too_short_for_noise(solution, covariance, variance_ratios, true_dfs)
    if not is_too_short.any():
        return

    terms = names_rare_terms_first(solution, is_too_short)
    mention(
        "noisy-correlation",
        f"The error model estimates {count_of(solution.estimation.n_params, 'parameter')} from "
        f"{solution.nobs:,} rows. These standard errors ignore that noise, and are too small for "
        f"{listing(terms)}. Use {kenward_roger_advice(solution)}.",
        terms,
    )


def may_have_noisy_correlation(solution: Solution, covariance: Covariance) -> bool:
    """Whether the covariance takes for known a correlation that a likelihood found on few rows."""
    estimation = solution.estimation
    if not covariance.trusts_omega or covariance.is_kenward_roger:
        return False
    if estimation.method not in ("ml", "reml") or estimation.n_correlation_params == 0:
        return False
    if estimation.n_params > MAX_OMEGA_PARAMS_TO_JUDGE:
        return False
    return solution.nobs < _AMPLE_ROWS_PER_PARAMETER * estimation.n_params
