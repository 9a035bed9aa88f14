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


class RowWeights(NamedTuple):
    """How much each of the fit's n rows counts in an average."""

    values: Array | None
    """(n,): none is negative, and some are positive. None means that they are equal."""
    notes: list[str]
    """The line that says so. There is none if no weights of any kind are in play."""
    are_given: bool = False
    """Whether they came from ``weights=``, and not from the fit."""


def row_weights(solution: Solution, weights: PerRow | None) -> RowWeights:
    """The weights for a margin of this fit, where `weights` is the user's argument."""
    design = solution.all_rows(needed_by="A margin").design
    fits_own = population_weights(design)
    fits_own_name = f"the fit's {solution.weighting.kind.value} weights"

    if weights is not None:
        variable = _bind_weights(weights, design)
        name = variable.label if variable.is_named else "the weights supplied"
        note = f"Rows are weighted by {name} when averaged"
        if fits_own is not None:
            note += f", in place of {fits_own_name}"
        return RowWeights(_checked_values(variable, design), [note], are_given=True)

    if fits_own is not None:
        return RowWeights(fits_own, [f"Rows are weighted by {fits_own_name} when averaged"])

    if _has_precisions(solution):
        note = "Rows are weighted equally when averaged, and not by the fit's weights"
        return RowWeights(None, [note])
    return RowWeights(None, [])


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
