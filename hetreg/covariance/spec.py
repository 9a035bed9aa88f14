"""What a kind of covariance must provide, and the function that runs one on a fit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from hetreg.cautions import CautionCollector
from hetreg.covariance.covariance import Covariance
from hetreg.covariance.spelling import spelled
from hetreg.design.dependence import Allowed, Dependence, Independent
from hetreg.design.lag_checks import check_lags_again
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.formula.memory import EarlierBindings
from hetreg.formula.other_rows import review_use_of_rows
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable


class CovarianceSpec:
    """A frozen description of a covariance, such as ``Cluster("firm")``.

    A subclass defines `compute`, which usually works out a meat and ends in `sandwich`. One that
    takes clusters, a time or places defines `arguments` and `allows` too.
    """

    def arguments(self, scope: Scope) -> tuple[Variable, ...]:
        """Its per-row arguments, whose missing values drop rows when it is given to `fit`."""
        return ()

    def allows(self, dependence: Dependence, scope: Scope) -> Allowed:
        """The correlation between rows that it is robust to.

        `dependence` is what the fit was told before, which may supply a time that was left out.
        """
        return Independent()

    def compute(self, solution: Solution, dependence: Dependence) -> Covariance:
        """The covariance of this fit. ``dependence.allowed`` is what `allows` returned."""
        raise NotImplementedError

    @property
    def works_with_counts(self) -> bool:
        """Whether under frequency weights it is that of the repeated table. If not, it is refused.

        Sums of scores over whole clusters are, so long as any n in a factor is ``solution.nobs``.
        """
        return False

    @property
    def is_classical(self) -> bool:
        """Whether it is σ²(X'Ω⁻¹X)⁻¹. Any other rests on the residuals, even where σ² is known."""
        return False

    @property
    def spelling(self) -> str:
        """What a user would type to get it."""
        return spelled(self)


def estimate_covariance(
    spec: CovarianceSpec,
    solution: Solution,
    dependence: Dependence,
    memory: EarlierBindings | None = None,
) -> Covariance:
    """Run `spec` on a fit, and record on the result what it allowed for and what it warned of.

    `dependence` is what the fit was told before. `memory` is for finding the names that the spec's
    arguments use and that are not columns of the data.
    """
    _check_suits_fit(spec, solution)

    with CautionCollector() as collector:
        scope = Scope(solution.source.table, memory)
        dependence = dependence.allowing(spec.allows(dependence, scope))
        _check_new_arguments(solution, dependence)

        if solution.ls.k > 0:
            covariance = spec.compute(solution, dependence)
        else:
            covariance = _covariance_of_no_slopes(spec, solution)

    spelling = "" if covariance.moments is None else spec.spelling
    return replace(
        covariance, dependence=dependence, cautions=collector.cautions, spelling=spelling
    )


def _check_suits_fit(spec: CovarianceSpec, solution: Solution) -> None:
    if solution.weighting.counts_rows and not spec.works_with_counts:
        solution.weighting.require_single_rows(needed_by=f"vcov={spec.spelling}")

    # Without a known scale, the fit itself has warned of this.
    if solution.known_scale is not None and solution.ls.is_perfect and not spec.is_classical:
        raise HetregError(
            "This covariance needs residuals, and the fit has none: it passes through every row. "
            "Use vcov='classical', which takes the variances as known."
        )


def _check_new_arguments(solution: Solution, dependence: Dependence) -> None:
    """Check the per-row arguments that `fit` has not seen, and the formula's lags against them."""
    if solution.in_memory is None:
        return

    checked_texts = [argument.text for argument in solution.source.spec.row_arguments]
    for variable in dependence.covariance_variables:
        if variable.text not in checked_texts:
            review_use_of_rows(variable, solution.in_memory.design.rows)

    check_lags_again(solution.in_memory.design, dependence, solution.cautions)


def _covariance_of_no_slopes(spec: CovarianceSpec, solution: Solution) -> Covariance:
    """The empty covariance of a fit that has absorbed effects alone."""
    empty = np.zeros((0, 0))
    is_classical = spec.is_classical and solution.weighting.models_variance
    label = "none, with no slopes"
    return Covariance(empty, empty, solution.scale_df, "none", label, is_classical=is_classical)
