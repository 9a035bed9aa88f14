"""Doubts that any estimator's solution may raise: its size, its rank and its accuracy."""

from __future__ import annotations

import numpy as np

from hetreg.cautions import warn
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.linalg.blocks import norms
from hetreg.linalg.lstsq import EPS


def review(solution: Solution) -> None:
    """Warn of whatever limits the result."""
    ls = solution.ls
    # Sums of squares and variances are squares, and float64 holds sizes from 1e-308 to 1e308.
    size = float(norms(ls.factor.r[:, -1]))
    if size > 1e153 or 0 < size < 1e-150:
        raise HetregError(
            f"The {solution.source.plan.response.title}, times the root of any weights, is about "
            f"{size:.0e} in size, and its square does not fit in a float. Rescale them."
        )
    lengths = enumerate(norms(ls.basis, 1).tolist())
    if size and (far := [at for at, length in lengths if not 1e-150 <= length * size <= 1e150]):
        warn(
            f"The variance of {listing([solution.names[at] for at in far])} does not fit in a "
            "float, so cov_params and what is built on it may be 0 or infinite. Rescale the data."
        )
    if ls.k < ls.width:
        lost = np.delete(solution.all_names, ls.kept).tolist()
        warn(
            f"Dropped as collinear: {listing(lost, 12)}. Their coefficients are NaN. Remove them "
            "from the formula, or the earlier terms that they repeat."
        )
    if ls.rounding > 1e-5:
        shaky = [solution.names[at] for at in np.flatnonzero(ls.amplification * EPS > 1e-5)]
        warn(
            f"{listing(shaky)} is so nearly collinear with earlier terms, or the weights are so "
            "uneven, that fewer than 5 digits can be trusted. Centre the variables, or use poly()."
        )
    if ls.perfect:
        warn(
            "The fit is perfect: the residuals are zero to rounding error, so standard errors and "
            "tests mean nothing. Check whether the response is computed from the regressors."
        )
