"""The checks that follow every estimator: of the solution's size, its rank and its accuracy."""

from __future__ import annotations

import numpy as np

from hetreg.cautions import mention, warn
from hetreg.errors import HetregError, listing
from hetreg.estimators.dropped_indicators import warn_of_dropped_indicators
from hetreg.estimators.solution import Solution
from hetreg.linalg.absorb.absorber import NOT_CONVERGED, Absorbed
from hetreg.linalg.lstsq import EPS
from hetreg.linalg.norms import norms

# Sums of squares and variances are squares, and float64 holds sizes from 1e-308 to 1e308. These
# are the square roots of that range, less a margin.
_MAX_RESPONSE_NORM = 1e153
_MIN_SQUARABLE = 1e-150
_MAX_SQUARABLE = 1e150

# A coefficient with a larger relative error has fewer than 5 good digits.
_MAX_RELATIVE_ERROR = 1e-5

# A dropped column was absorbed if the effects leave no more than this share of its norm. One
# that keeps more was dropped because of other regressors.
_ABSORBED_SHARE = 1e-5

_MAX_LISTED_TERMS = 12


def review_solution(solution: Solution) -> None:
    """Warn of whatever limits the result, and refuse a result that cannot be used."""
    ls = solution.ls
    if ls.absorbed is not None:
        _check_effects(solution, ls.absorbed)
    _check_float_range(solution)
    if ls.k < ls.n_columns:
        _warn_of_dropped_columns(solution)
    if ls.relative_error > _MAX_RELATIVE_ERROR:
        _warn_of_lost_digits(solution)
    if solution.has_no_noise:
        _warn_of_perfect_fit(solution)


def _warn_of_perfect_fit(solution: Solution) -> None:
    ls = solution.ls
    cause = "Check whether the response is computed from the regressors."
    if ls.r_factor.column_norms[-1] <= ls.resid_rounding:
        title = solution.source.spec.response.title
        cause = f"The {title}, less any offset, does not vary on the rows used. Check any subset=."

    warn(
        "perfect-fit",
        "The fit is perfect: the residuals are zero to rounding error, so standard errors and "
        f"tests mean nothing. {cause}",
    )


def _check_effects(solution: Solution, absorbed: Absorbed) -> None:
    if solution.df_resid < solution.weighting.min_df_resid:
        raise HetregError(
            f"Too few rows: {solution.nobs:,} can be used, and the slopes and effects have "
            f"{solution.ls.rank:,} parameters. Use fewer terms, or absorb fewer or coarser effects."
        )
    if not absorbed.converged:
        warn("not-converged", NOT_CONVERGED)
    if not absorbed.absorber.effects.redundancy.is_exact:
        mention(
            "inexact-rank",
            "The effects have too many levels for their exact rank, so an upper bound stands in "
            "for it. The residual df may be too low, and the standard errors slightly too large.",
        )


def _check_float_range(solution: Solution) -> None:
    """Refuse a y whose square is out of range, and warn of a coefficient whose variance is."""
    ls = solution.ls
    y_norm = float(norms(ls.r_factor.r[:, -1]))
    if y_norm > _MAX_RESPONSE_NORM or 0 < y_norm < _MIN_SQUARABLE:
        raise HetregError(
            f"The {solution.source.spec.response.title}, times the root of any weights, is about "
            f"{y_norm:.0e} in size, and its square does not fit in a float. Rescale them."
        )
    if y_norm == 0:
        return

    # The standard error of coefficient j is at most about ‖y‖·√[(X'X)⁻¹]_jj.
    unscaled_errors = norms(ls.basis, 1).tolist()
    out_of_range = [
        solution.names[j]
        for j, unscaled_error in enumerate(unscaled_errors)
        if not _MIN_SQUARABLE <= unscaled_error * y_norm <= _MAX_SQUARABLE
    ]
    if out_of_range:
        warn(
            "extreme-scale",
            f"The variance of {listing(out_of_range)} does not fit in a "
            "float, so cov_params and what is built on it may be 0 or infinite. Rescale the data.",
        )


def _warn_of_lost_digits(solution: Solution) -> None:
    relative_errors = solution.ls.amplification * EPS
    names = [solution.names[j] for j in np.flatnonzero(relative_errors > _MAX_RELATIVE_ERROR)]
    warn(
        "nearly-collinear",
        f"{listing(names)} is so nearly collinear with earlier terms, or the weights are so "
        "uneven, that fewer than 5 digits can be trusted. Centre the variables, or use poly().",
    )


def _warn_of_dropped_columns(solution: Solution) -> None:
    """Name the columns that were dropped, with one warning for each cause."""
    ls = solution.ls
    dropped = np.delete(np.arange(ls.n_columns), ls.kept)
    effect_by_dropped = {j: _absorbing_effect(solution, j) for j in dropped.tolist()}
    explained = warn_of_dropped_indicators(solution, effect_by_dropped)

    references = []
    names_by_effect: dict[str | None, list[str]] = {}
    for j, effect in effect_by_dropped.items():
        if j in explained:
            continue
        if effect is None and j in ls.r_factor.references:
            references.append(solution.all_names[j])
        else:
            names_by_effect.setdefault(effect, []).append(solution.all_names[j])

    if references:
        warn(
            "collinear-terms",
            f"Dropped as collinear: {listing(references, _MAX_LISTED_TERMS)}. Its term cannot have "
            "a coefficient for every level, so that of the chosen reference level is NaN.",
        )

    for effect, names in names_by_effect.items():
        terms = listing(names, _MAX_LISTED_TERMS)
        if effect is not None:
            warn(
                "absorbed-terms",
                f"Absorbed by the effects of {effect}, and so NaN: {terms}. A slope "
                "needs variation that the effects leave. Remove the term, or that effect.",
            )
        else:
            repeated = "earlier terms and the effects" if solution.effects else "earlier terms"
            warn(
                "collinear-terms",
                f"Dropped as collinear: {terms}. Their coefficients are NaN. Remove "
                f"them from the formula, or the {repeated} that they repeat."
                + _advice_on_references(solution, names),
            )


def _advice_on_references(solution: Solution, dropped_names: list[str]) -> str:
    """Sentences to add if effects took a column from an interaction such as ``treated:g``."""
    if not solution.effects:
        return ""

    design_info = solution.design_info
    for product, columns in zip(design_info.products, design_info.product_columns(), strict=True):
        keeps_all_levels = any(
            position in design_info.levels and not is_reduced for position, is_reduced in product
        )
        if keeps_all_levels and any(design_info.names[j] in dropped_names for j in columns):
            return (
                " In an interaction, the other levels may then be measured against the dropped "
                "one. To choose that level, write the term as in i(year, treated, ref=2014)."
            )
    return ""


def _absorbing_effect(solution: Solution, j: int) -> str | None:
    """The name of the effect that absorbs the dropped column j. None if effects alone do not.

    That is the first effect whose dummies and slopes span the column. If there is no such effect,
    the column is a sum over several, and all of them are named.
    """
    r_factor = solution.ls.r_factor
    if r_factor.absorbed is None:
        return None
    norm_net_of_effects = norms(r_factor.r[:, j])
    if norm_net_of_effects > _ABSORBED_SHARE * r_factor.column_norms[j]:
        return None

    column = np.asarray(solution.all_rows(needed_by="Absorbing").design.x.columns[j], dtype=float)
    effects = r_factor.absorbed.absorber.effects
    for position, effect in enumerate(solution.effects):
        if effects.spans(position, column):
            return effect.name
    return " + ".join(effect.name for effect in solution.effects)
