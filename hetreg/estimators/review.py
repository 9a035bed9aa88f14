"""Doubts that any estimator's solution may raise: its size, its rank and its accuracy."""

from __future__ import annotations

import numpy as np

from hetreg.cautions import mention, warn
from hetreg.errors import HetregError, listing
from hetreg.estimators.solution import Solution
from hetreg.linalg.absorb.absorber import NOT_CONVERGED, Absorbed
from hetreg.linalg.blocks import norms
from hetreg.linalg.lstsq import EPS


def review_solution(solution: Solution) -> None:
    """Warn of whatever limits the result."""
    ls = solution.ls
    if ls.absorbed:
        _review_effects(solution, ls.absorbed)
    # Sums of squares and variances are squares, and float64 holds sizes from 1e-308 to 1e308.
    size = float(norms(ls.r_factor.r[:, -1]))
    if size > 1e153 or 0 < size < 1e-150:
        raise HetregError(
            f"The {solution.source.spec.response.title}, times the root of any weights, is about "
            f"{size:.0e} in size, and its square does not fit in a float. Rescale them."
        )
    lengths = enumerate(norms(ls.basis, 1).tolist())
    if size and (far := [at for at, length in lengths if not 1e-150 <= length * size <= 1e150]):
        warn(
            "extreme-scale",
            f"The variance of {listing([solution.names[at] for at in far])} does not fit in a "
            "float, so cov_params and what is built on it may be 0 or infinite. Rescale the data.",
        )
    if ls.k < ls.n_columns:
        _name_collinear(solution)
    if ls.relative_error > 1e-5:
        shaky = [solution.names[at] for at in np.flatnonzero(ls.amplification * EPS > 1e-5)]
        warn(
            "nearly-collinear",
            f"{listing(shaky)} is so nearly collinear with earlier terms, or the weights are so "
            "uneven, that fewer than 5 digits can be trusted. Centre the variables, or use poly().",
        )
    if ls.is_perfect:
        warn(
            "perfect-fit",
            "The fit is perfect: the residuals are zero to rounding error, so standard errors and "
            "tests mean nothing. Check whether the response is computed from the regressors.",
        )


def _review_effects(solution: Solution, absorbed: Absorbed) -> None:
    ls, effects = solution.ls, absorbed.absorber.effects
    if ls.df_resid < 1:
        raise HetregError(
            f"Too few rows: {ls.n:,} can be used, and the slopes and effects have {ls.rank:,} "
            "parameters. Use fewer terms, or absorb fewer or coarser effects."
        )
    if not absorbed.converged:
        warn("not-converged", NOT_CONVERGED)
    if not effects.redundancy.exact:
        mention(
            "inexact-rank",
            "The effects have too many levels for their exact rank, so an upper bound stands in "
            "for it. The residual df may be too low, and the standard errors slightly too large.",
        )


def _name_collinear(solution: Solution) -> None:
    by_cause: dict[str, list[str]] = {}
    for at in np.delete(np.arange(solution.ls.n_columns), solution.ls.kept).tolist():
        by_cause.setdefault(_absorbed_by(solution, at), []).append(solution.all_names[at])
    for cause, lost in by_cause.items():
        if cause:
            warn(
                "absorbed-terms",
                f"Absorbed by the effects of {cause}, and so NaN: {listing(lost, 12)}. A slope "
                "needs variation that the effects leave. Remove the term, or that effect.",
            )
        else:
            others = " and the effects" * bool(solution.effects)
            warn(
                "collinear-terms",
                f"Dropped as collinear: {listing(lost, 12)}. Their coefficients are NaN. Remove "
                f"them from the formula, or the earlier terms{others} that they repeat.",
            )


def _absorbed_by(solution: Solution, at: int) -> str:
    """The effect within whose levels a dropped column is constant, or all those that make it up."""
    factor = solution.ls.r_factor
    if factor.absorbed is None or norms(factor.r[:, at]) > 1e-5 * factor.column_norms[at]:
        return ""
    column = np.asarray(solution.all_rows("Absorbing").design.x.columns[at], dtype=float)
    for effect, codes in zip(
        solution.effects, factor.absorbed.absorber.effects.factor_codes, strict=True
    ):
        typical = np.empty(codes.max() + 1)
        typical[codes] = column
        if np.abs(typical[codes] - column).max() <= 1e-7 * np.ptp(column):
            return effect.name
    return " + ".join(effect.name for effect in solution.effects)
