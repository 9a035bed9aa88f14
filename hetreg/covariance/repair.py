"""A sandwich whose meat need not be positive semidefinite, as multiway and Conley meats are not.

The repair is that of Cameron, Gelbach and Miller (2011): write the covariance of the coefficients
as V = UΛU', and set the negative eigenvalues in Λ to 0. The result depends on the units of X.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.forms.form import QuadraticForm
from hetreg.covariance.sandwich import (
    moments_of_form,
    rounding_floor,
    sandwich,
    sandwich_middle,
    warn_of_zeros,
)
from hetreg.estimators.solution import Solution

# A negative eigenvalue within this share of the largest one is rounding, and needs no repair.
_EIGENVALUE_ROUNDING = 1e-12


def repaired_sandwich(
    solution: Solution,
    meat: Array,
    *,
    df: float,
    name: str,
    label: str,
    name_in_warning: str,
    advice: Callable[[], str],
    form: QuadraticForm | None = None,
) -> Covariance:
    """As `sandwich`, but any negative eigenvalues of V are set to 0, with a warning.

    `advice` gives the end of that warning. It may read the data, so it runs only when needed.
    """
    eigenvalues = np.linalg.eigvalsh(meat)
    if eigenvalues[0] >= -_EIGENVALUE_ROUNDING * eigenvalues[-1]:
        return sandwich(solution, meat, df=df, name=name, label=label, form=form)

    middle = sandwich_middle(solution, meat)
    indefinite = Covariance(
        basis=solution.ls.basis,
        middle=middle.matrix,
        df=df,
        name=name,
        label=f"{label}, repaired",
        unidentified=middle.unidentified,
        is_robust=True,
        moments=moments_of_form(solution, form),
    )
    warn(
        "repaired-covariance",
        f"The {name_in_warning} covariance was not positive semidefinite, and its negative "
        f"eigenvalues were set to 0. {advice()}",
    )
    return _without_negative_eigenvalues(solution, indefinite)


def _without_negative_eigenvalues(solution: Solution, covariance: Covariance) -> Covariance:
    """U·max(Λ, 0)·U', with NaN for each variance that was unknown or is now 0 to rounding."""
    eigenvalues, vectors = np.linalg.eigh(covariance.basis @ covariance.middle @ covariance.basis.T)
    repaired = (vectors * np.maximum(eigenvalues, 0)) @ vectors.T
    variances = repaired.diagonal()

    lengths = covariance.directions(None).lengths
    is_zero = variances <= rounding_floor(solution, covariance.middle) * lengths**2
    is_unknown = np.isnan(covariance.std_errors())
    warn_of_zeros(solution, is_zero & ~is_unknown, covariance.name)

    np.fill_diagonal(repaired, np.where(is_unknown | is_zero, np.nan, variances))
    return covariance.with_matrix(repaired)
