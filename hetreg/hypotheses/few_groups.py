"""The caution that `lr_test` rests on too few groups for its χ² reference.

In a balanced design of G groups, with a free covariance among d visits and p coefficients that are
constant within groups, the statistic of ML is about G/(G − p − d/2) times a χ². That is Bartlett's
factor for Wilks's Λ, and nearly Box's for a test of the covariance. REML has paid for p already.

Other structures take the d whose matrix has as many correlations as they have parameters.
"""

from __future__ import annotations

import math

import numpy as np

from hetreg.cautions import mention
from hetreg.covariance.classical_satterthwaite import DeltaMethodDf
from hetreg.covariance.lone_clusters import is_constant_within
from hetreg.design.dependence import Grouped
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.solution import Solution
from hetreg.hypotheses.nesting import nested_coordinates
from hetreg.inference.harm import TOLERATED_SIZE, size_of_chi2_test


def mention_few_groups(null: Solution, alternative: Solution, df: int, is_reml: bool) -> None:
    """Mention it if the larger model's correlation rests on so few groups that the test errs."""
    structure = correlation_of(alternative.whitener)
    n_correlations = alternative.estimation.n_correlation_params
    if structure is None or structure.groups is None or n_correlations < 1:
        return

    ls = alternative.ls
    n_groups = int(structure.groups.max()) + 1
    n_visits = (1 + math.sqrt(1 + 8 * n_correlations)) / 2
    is_between = is_constant_within(alternative.all_rows(needed_by="lr_test"), structure.groups)
    n_between = max(int(is_between.sum()), ls.k * n_groups / ls.n)

    def rejects_too_often(n_units: float) -> bool:
        left = n_units - n_between - n_visits / 2
        spent = n_between if is_reml else 0
        return left <= 0 or size_of_chi2_test(df, (n_units - spent) / left) > TOLERATED_SIZE

    if n_groups == 1 or not rejects_too_often(n_groups):
        return

    if ls.rank > null.ls.rank:
        if not rejects_too_often(max(_df_of_added_terms(null, alternative), n_groups)):
            return
        advice = 'Fit by REML with vcov="kenward-roger", and test the terms with wald_test.'
    else:
        # A few parameters along a series or in space are learned from every row, not every group.
        is_free = n_visits >= ls.n / n_groups
        if not (is_free or isinstance(structure.dependence, Grouped)):
            return
        advice = "Read a p-value near the level as undecided."
        if not is_reml:
            advice = 'With method="reml" it errs less.'

    mention(
        "few-groups",
        f"The correlation is estimated from {n_groups:,} groups, which are too few for the "
        f"chi-squared reference, so lr_test rejects too often. {advice}",
    )


def _df_of_added_terms(null: Solution, alternative: Solution) -> float:
    """Satterthwaite's df for the regressors that the larger model adds, or 0 if there are none.

    They are about the number of groups for terms that vary between groups, and more for others.
    """
    from scipy.linalg import null_space

    uncertainty = alternative.uncertainty
    if uncertainty is None or uncertainty.cov_derivatives is None:
        return 0.0

    kept = nested_coordinates(null, alternative.all_rows(needed_by="lr_test"))
    added = null_space(kept).T if kept.size else np.eye(alternative.ls.k)
    if len(added) == 0:
        return 0.0
    in_basis_q = DeltaMethodDf(uncertainty.cov_derivatives, basis=np.eye(alternative.ls.k))
    return in_basis_q.joint(added).df
