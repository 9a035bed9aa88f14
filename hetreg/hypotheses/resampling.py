"""What the wild and permutation tests share: their question, and their conclusion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import carry_over, warn
from hetreg.design.dependence import (
    Dependence,
    Kernel,
)
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.hypotheses.null_distribution import NullDistribution
from hetreg.inference.assumptions import ignored_dependence, mention_if_cut_apart, warn_of_ignored
from hetreg.inference.describe import fit_notes
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.restrictions import Restrictions, restrictions
from hetreg.linalg.blocks import norms


@dataclass(frozen=True, eq=False)
class Question:
    """One restriction on the whitened regression, in units where the errors are about 1."""

    solution: Solution
    part: FittedRows
    null: Restrictions
    q: Array
    direction: Array
    """The restriction as a unit vector in the basis `q`."""
    resid: Array
    unit: float
    """One of these units, in the units of the estimate."""

    @property
    def estimate(self) -> float:
        return float(self.null.matrix[0] @ self.solution.ls.params)

    @property
    def gap(self) -> float:
        return (self.estimate - float(self.null.values[0])) / self.unit


def question(solution: Solution, hypothesis: Any, what: str) -> Question:
    part = solution.linearized.all_rows(what)
    carry_over(solution.cautions)
    null = restrictions(hypothesis, solution)
    if len(null.matrix) != 1:
        raise HetregError(f"{what} tests one restriction; got {len(null.matrix)}. Use wald_test.")
    if part.ls.is_perfect:
        raise HetregError(f"The fit is perfect, so {what} has no residuals to resample.")
    direction = null.matrix[0] @ part.ls.basis
    length, sigma = float(norms(direction)), part.ls.resid_norm / math.sqrt(part.ls.n)
    q, resid = part.q_matrix(), part.whitened_resid / sigma
    return Question(solution, part, null, q, direction / length, resid, length * sigma)


def check_independence(
    solution: Solution, known: Dependence, codes: Ints | None, what: str
) -> None:
    """Say what is lost by resampling single rows, or the clusters in `codes`."""
    if lost := ignored_dependence(solution, known, codes):
        takes = "the rows as independent" if codes is None else "its clusters as independent"
        advice = "It may reject far too often. Use wild_test with cluster= for whole groups"
        advice += " or long stretches of time" * known.has_kernel_in_time
        advice += ", or use wald_test." if isinstance(known.allowed, Kernel) else "."
        warn_of_ignored(what, takes, lost, advice)
    else:
        mention_if_cut_apart(solution, known, [] if codes is None else [codes], what)


def conclude(
    asked: Question, reference: NullDistribution, alpha: float, method: str, name: str, scale: float
) -> HypothesisTest:
    """`scale` takes the statistic from the units here to those that are reported."""
    if reference.variance < 1e-18:
        raise HetregError(
            "The robust standard error of this estimate is 0: it rests on single rows or "
            "clusters, which say nothing about their own variance."
        )
    low, high = (asked.estimate - asked.unit * reference.limit(side, alpha) for side in (1, -1))
    if math.isinf(low) or math.isinf(high):
        warn(
            "unbounded-interval",
            f"The test cannot reject far-off values at alpha={alpha:g}, so its interval is "
            "unbounded. It needs more rows, clusters or reps, or a larger alpha.",
        )
    gap = float(np.clip(asked.gap, -1e100, 1e100))
    estimates, variances = reference.parts(gap)
    with np.errstate(all="ignore"):
        draws = scale * estimates / np.sqrt(variances)
    notes = [
        f"Null: {asked.null.text}" + " = 0" * ("=" not in asked.null.text),
        *fit_notes(asked.solution),
    ]
    if asked.solution.m_estimate:
        notes.append("The M-estimator is linearised about its estimate")
    elif asked.solution.estimator.estimates_weights:
        notes.append("Omega is held at its estimate")
    return HypothesisTest(
        method,
        scale * asked.gap / math.sqrt(reference.variance),
        float(reference.p_values(np.array([gap]))[0]),
        statistic_name=name,
        notes=tuple(notes),
        estimate=asked.estimate,
        conf_int=(low, high),
        alpha=alpha,
        draws=draws,
    )
