"""The residuals that the plots draw, and the spread that the fit expects of them."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from hetreg.arrays import Array
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.inference import influence
from hetreg.inference.influence import ResidualKind

# These are in the units of y. The others are made from the whitened residual, which is e·√w.
_UNWHITENED_KINDS = frozenset({"response", "loo"})


def residuals_to_plot(kind: ResidualKind, rows: FittedRows) -> Array:
    """(n,): `influence.residuals`, but with no factor √w for a sampling weight w.

    That factor evens out the spread if w is a precision. Here it would make the residuals of heavy
    rows look wild, though their errors are like any others.
    """
    resid = influence.residuals(kind, rows)
    if rows.design.spec.weighting.models_variance or kind in _UNWHITENED_KINDS:
        return resid
    return np.asarray(resid / np.sqrt(influence.weights(rows)))


def robustness_notes(solution: Solution, kinds: Iterable[ResidualKind]) -> list[str]:
    """A note if a robust loss has drawn these residuals in, so that its outliers look harmless."""
    if solution.m_estimate is None or _UNWHITENED_KINDS.issuperset(kinds):
        return []
    return [
        "Whitening includes the robustness weights, which shrink an outlier's residual. "
        "plot_diagnostics shows it in full."
    ]


def precisions_of(solution: Solution) -> Array:
    """(n,): σ²/Var(e) for each row. Counts and sampling weights are no part of it."""
    if not solution.weighting.are_precisions:
        return np.ones(solution.n_rows)

    # After IRLS, the linearized fit has the user's weights without the robustness weights.
    return influence.weights(solution.linearized.all_rows(needed_by="A plot"))


def known_sd(solution: Solution, kind: ResidualKind) -> float | None:
    """The sd of the errors that these residuals stand for, if it is known and is one for all."""
    if solution.known_scale is None:
        return None
    if kind in ("standardized", "studentized"):
        return 1.0
    if kind == "whitened":
        return math.sqrt(solution.known_scale)

    min_weight, max_weight = solution.weight_range
    if min_weight != max_weight or solution.estimator.estimates_weights:
        return None
    return math.sqrt(solution.known_scale / min_weight)
