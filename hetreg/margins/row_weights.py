"""The weights with which a margin averages the fit's rows, and what its table says of them.

They are the user's ``weights=``, or else the fit's own if those are counts or sampling weights.
Precisions are never used: they say how noisy a row is, and not how many it stands for.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design import Design
from hetreg.design.weighting import Frequency, Sampling
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable
from hetreg.inference.population import population_weights
from hetreg.options import PerRow

# A survey's reader expects the error of a population's average, and that includes the error of L.
_FIXED_REGRESSORS_NOTE = (
    "Standard errors take the regressors as fixed, and may be too small for a population's average"
)


class RowWeights(NamedTuple):
    """How much each of the fit's n rows counts in an average."""

    values: Array | None
    """(n,): none is negative, and some are positive. None means that they are equal."""
    notes: list[str]
    """The lines that say so. There are none if no weights of any kind are in play."""
    are_given: bool = False
    """Whether they came from ``weights=``, and not from the fit."""


def row_weights(solution: Solution, weights: PerRow | None) -> RowWeights:
    """The weights for a margin of this fit, where `weights` is the user's argument."""
    design = solution.all_rows(needed_by="A margin").design
    if weights is None:
        return RowWeights(population_weights(design), _notes(solution, given=None))

    variable = _bind_weights(weights, design)
    return RowWeights(_checked_values(variable, design), _notes(solution, variable), are_given=True)


def _notes(solution: Solution, given: Variable | None) -> list[str]:
    weighting = solution.weighting
    fits_own = f"the fit's {weighting.kind.value} weights"

    if given is not None:
        name = given.label if given.is_named else "the weights supplied"
        note = f"Rows are weighted by {name} when averaged"
        if not weighting.are_precisions:
            note += f", in place of {fits_own}"
    elif not weighting.are_precisions:
        note = f"Rows are weighted by {fits_own} when averaged"
    elif _has_precisions(solution):
        note = "Rows are weighted equally when averaged, whatever their error variances"
    else:
        return []

    return [note] if weighting.models_variance else [note, _FIXED_REGRESSORS_NOTE]


def _has_precisions(solution: Solution) -> bool:
    """Whether the rows have weights: the user's, a variance model's, a loss's, or those of Ω."""
    min_weight, max_weight = solution.weight_range
    return solution.source.spec.weights is not None or min_weight != max_weight


def _bind_weights(weights: PerRow, design: Design) -> Variable:
    if isinstance(weights, Frequency | Sampling):
        name = type(weights).__name__
        raise HetregError(
            f"The weights of an average have no kind. Write weights='w' in place of {name}('w')."
        )
    return bind_argument(weights, "weights", Scope(design.table))


def _checked_values(variable: Variable, design: Design) -> Array:
    """The weights on the fit's rows, over the greatest of them so that no sum overflows."""
    rows = design.rows
    values = evaluation.numbers(variable, rows)

    if values.min() < 0:
        raise HetregError(
            f"The {variable.title} are negative on {rows.describe(values < 0)}. Each is its row's "
            "share of an average, and must be zero or more."
        )
    if values.max() == 0:
        raise HetregError(
            f"The {variable.title} are 0 on every row that the fit used, so there is nothing to "
            "average. Give some rows a positive weight."
        )
    return np.asarray(values / values.max())
