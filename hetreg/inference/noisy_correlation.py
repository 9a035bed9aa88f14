"""The caution that classical errors ignore the noise in an estimated correlation.

After ML or REML, Kenward and Roger's covariance says by how much that noise lengthens each standard
error. If it is by the factor 1/a, on Satterthwaite's K df, then a test with the critical value t
has the size 2·F_K(−a·t).
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import stdtr

from hetreg.cautions import mention
from hetreg.covariance.classical_satterthwaite import DeltaMethodDf
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.directions import names_rare_terms_first
from hetreg.covariance.kenward_roger import inflation, kenward_roger_advice
from hetreg.errors import count_of, listing
from hetreg.estimators.solution import Solution
from hetreg.inference.coefficients import critical_t
from hetreg.inference.harm import NOMINAL_SIZE, TOLERATED_SIZE, TOLERATED_VARIANCE_RATIO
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
    critical_values = critical_t(covariance.dfs(), NOMINAL_SIZE)
    is_too_short = 2 * stdtr(true_dfs, -critical_values / np.sqrt(variance_ratios)) > TOLERATED_SIZE
    if covariance.is_classical:
        # Where the fault is mostly too many df, the predicted coverage says so.
        is_too_short &= variance_ratios > math.sqrt(TOLERATED_VARIANCE_RATIO)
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
    if not estimation.has_likelihood_correlation:
        return False
    if estimation.n_params > MAX_OMEGA_PARAMS_TO_JUDGE:
        return False
    return solution.nobs < _AMPLE_ROWS_PER_PARAMETER * estimation.n_params
