"""The words that say what a fit was, shared by every table and plot.

Every function returns text, and is named for what the text is about. One that returns a list gives
one line or clause, or none if the fit has nothing to say there. The caller can then splice it into
its notes.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from hetreg.design.weighting import WeightKind
from hetreg.errors import count_of, listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.fitted_model import FittedModel
from hetreg.tables.names import Heading, Phrase, verbatim
from hetreg.tables.numbers import number

# An unstructured correlation can have hundreds of parameters, and a note is one line.
_MAX_LISTED_PARAMS = 20


# The model


def fit_notes(model: FittedModel) -> tuple[str, ...]:
    """The notes under a test that say which fit it was run on."""
    return headline(model), rows(model), *weights(model)


def headline(model: FittedModel) -> str:
    """The estimator and the formula, as in "WLS: y ~ x"."""
    formula_on_one_line = " ".join(model.source.spec.formula.split())
    return f"{estimator(model)}: {formula_on_one_line}"


def estimator(model: FittedModel) -> str:
    """The estimator's name, as in "OLS" or "FGLS (REML)"."""
    estimation = model.estimation
    details = [estimation.detail] if estimation.detail else []
    if _scale_was_given(model):
        details.append("known scale")

    if details:
        return f"{estimation.estimator.value} ({', '.join(details)})"
    return estimation.estimator.value


def _scale_was_given(model: FittedModel) -> bool:
    """Whether σ² is known by ``scale=``, and not because a variance model includes it."""
    return model.known_scale is not None and model.estimation.method is None


def one_line_summary(model: FittedModel, covariance_name: str) -> str:
    """The whole fit in brief, as in "OLS: y ~ x; n = 200; HC3; Intercept 1.216, x 1.881"."""
    clauses = [headline(model), f"n = {model.nobs}", covariance_name]
    if not model.converged:
        clauses.append("NOT converged")

    coefficients = [
        f"{name} {number(value)}" for name, value in zip(model.names, model.ls.params, strict=True)
    ]
    clauses.append(listing(coefficients, limit=4) if coefficients else "no slopes")
    return "; ".join(clauses)


def effects(model: FittedModel) -> list[str]:
    """The line that lists any absorbed effects, as in "Absorbed effects: firm (30 levels)"."""
    entries = [f"{name} ({n_levels})" for name, n_levels in level_counts_by_effect(model).items()]
    if not entries:
        return []
    return [f"Absorbed effects: {', '.join(entries)}"]


def level_counts_by_effect(model: FittedModel) -> dict[str, str]:
    """By the name of each absorbed effect, its number of levels, as in "30 levels"."""
    if model.effect_counts is None:
        return {}

    return {
        effect.name: count_of(n_levels, "level")
        for effect, n_levels in zip(model.effects, model.effect_counts.levels, strict=True)
    }


# The rows


def rows(model: FittedModel) -> str:
    """The rows used, as in "n = 150 (2 rows with missing values dropped), in the subset t > 7"."""
    sample_size = Phrase.of(Heading("n", ["nobs"]), f" = {model.nobs} ({_dropped_rows(model)})")
    return Phrase.joining(", ", [sample_size, *map(verbatim, subset(model))])


def _dropped_rows(model: FittedModel) -> str:
    row_counts = model.source.row_counts
    has_slopes = any(effect.slopes for effect in model.effects)
    n_rows_by_cause = {
        "with missing values": row_counts.missing,
        "of weight zero": row_counts.zero_weight,
        "fitted exactly by a level" if has_slopes else "alone in a level": row_counts.singletons,
    }
    clauses = [
        f"{count_of(n_rows, 'row')} {cause}" for cause, n_rows in n_rows_by_cause.items() if n_rows
    ]
    if not clauses:
        return "0 rows dropped"
    return f"{' and '.join(clauses)} dropped"


def subset(model: FittedModel) -> list[str]:
    """The clause that names the fit's ``subset=``, if it has one."""
    condition = model.source.spec.subset
    if condition is None:
        return []
    if condition.is_named:
        return [f"in the subset {condition.label}"]
    return ["in a subset"]


def residual_df(model: FittedModel) -> str:
    """n − k, with absorbed levels counted in k. It is a lower bound if their rank is not exact."""
    name = Heading("residual df", ["df_resid", "Residual df"])
    if model.effect_counts is None or model.effect_counts.rank_is_exact:
        return Phrase.of(name, f" = {model.df_resid}")
    return Phrase.of(name, f" at least {model.df_resid}")


# The errors


def weights(model: FittedModel) -> list[str]:
    """The line that names the weights and their kind, and says whether the scale was known.

    A fit has none if nothing was said of its errors' variances, or if they were all estimated.
    """
    variable = model.source.spec.weights
    if variable is not None:
        name = variable.label if variable.is_named else "as supplied"
        return [f"Weights: {name} ({_meaning_of_weights(model)})"]

    if has_additive_variance(model):
        return ["Error variances: known, plus an estimated tau2"]
    if model.estimator is Estimator.GLS or _scale_was_given(model):
        return [f"Error variances: {_scale(model)}"]
    return []


def _meaning_of_weights(model: FittedModel) -> str:
    kind = model.weighting.kind
    if kind is WeightKind.SAMPLING:
        return "sampling weights"
    if kind is WeightKind.PRECISION:
        return f"precisions; {_scale(model)}"

    counts = f"frequency counts of {count_of(model.n_rows, 'row')}"
    return counts if model.known_scale is None else f"{counts}; {_scale(model)}"


def _scale(model: FittedModel) -> str:
    if model.known_scale is None:
        return "scale estimated"
    return f"scale known to be {model.known_scale:g}"


def statistic_name(df: ArrayLike) -> str:
    """What to call an estimate over its standard error: "z" if all these df are infinite."""
    dfs = np.asarray(df, dtype=float)
    return "z" if np.isinf(dfs).any() and not np.isfinite(dfs).any() else "t"


def structure_headings(model: FittedModel) -> dict[str, str]:
    """A heading for each part of the error model that the fit has: "variance" and "correlation"."""
    estimation = model.estimation
    headings = {}
    if estimation.variance_label:
        headings["variance"] = f"Variance: {estimation.variance_label}"
    if estimation.correlation_label:
        headings["correlation"] = f"Correlation: {estimation.correlation_label}"
    return headings


def correlation_source(model: FittedModel) -> str:
    """What makes the rows correlated: a structure, as in "AR1 with rho = 0.5", or else "omega".

    It is for a fit that has a correlation.
    """
    estimation = model.estimation
    if not estimation.correlation_label:
        return "omega"

    params = [f"{name} = {number(value)}" for name, value in estimation.correlation_params.items()]
    return f"{estimation.correlation_label} with {listing(params, limit=_MAX_LISTED_PARAMS)}"


def residual_sd(model: FittedModel) -> str:
    """The sd of an error in the units of y, as a range if it differs by row."""
    sd = model.error_sd
    low, high = number(sd.low), number(sd.high)

    name = "Residual sd"
    if sd.is_robust:
        name = "Robust residual sd"
    elif model.known_scale is not None:
        name = "Error sd"  # which the residuals did not set

    if low == high:
        return Phrase.of(Heading(name), f" = {low}")
    return Phrase.of(Heading(name), f" = {low} to {high}")


def convergence(model: FittedModel) -> list[str]:
    """The line that counts the steps, if the fit iterated and converged.

    A two-step fit does not iterate, and a failure to converge is printed as a caution.
    """
    estimation = model.estimation
    if estimation.n_iter == 0 or not estimation.converged or estimation.method == "twostep":
        return []
    return [f"Converged in {count_of(estimation.n_iter, 'step')}"]
