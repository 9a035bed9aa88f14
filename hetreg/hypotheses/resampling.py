"""What the wild and permutation tests share: setting up one restriction, and reporting the result.

Both test r'β = r₀ on the whitened regression, of n rows and k columns. Let Q be an orthonormal
basis of its columns. The estimate r'b is a multiple of a'y, where a = Qc for a unit vector c.

The tests work in *standard units*: the residuals e have a mean square of 1, and the estimate is
scaled to be a'y. Its standard error is then about 1, whatever the units of the data. The *gap* d is
r'b − r₀ in those units, and the fit that is restricted to the null has the residuals e + d·a.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import carry_over, warn
from hetreg.design.dependence import Clustered, Dependence, PeriodKernel, SpaceKernel, TimeKernel
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.hypotheses.inversion import outermost_accepted_gap
from hetreg.hypotheses.null_distribution import LinearInGap, NullDistribution
from hetreg.inference.assumptions import ignored_dependence, warn_of_ignored
from hetreg.inference.correlation_reliance import mention_if_cut_apart
from hetreg.inference.describe import fit_notes
from hetreg.inference.naming import with_names_of
from hetreg.inference.outcome import HypothesisTest, null_note
from hetreg.inference.restrictions import Restrictions, parse_restrictions
from hetreg.linalg.norms import norms
from hetreg.options import Hypotheses

BATCH_CELLS = 2**17
"""How many multipliers or shuffled rows a batch holds: a megabyte of them, to suit a cache."""

# Longer stretches cut less correlation apart, and far fewer than 10 leave the test too few signs.
_STRETCHES_ADVICE = "Use wild_test with cluster= for about 10 unbroken stretches of time."

FLOATS_PER_REPLICATE = 10
"""A replicate keeps five coefficients, which are held twice while the batches are joined."""


# In standard units a variance is about 1, so this is a standard error of 1e-9 of the usual one.
_ZERO_VARIANCE = 1e-18

# The gap is squared in each replicate's variance, and must not overflow there.
_MAX_GAP = 1e100


@dataclass(frozen=True, eq=False)
class StandardizedRestriction:
    """One restriction r'β = r₀, and the whitened regression in standard units."""

    solution: Solution
    rows: FittedRows
    """After a robust loss, these are of the least-squares fit to Huber's pseudo-values."""
    null: Restrictions
    q: Array
    """(k, n): Q'."""
    direction: Array
    """(k,): c."""
    row_weights: Array
    """(n,): a = Qc, the weight of each row in the estimate."""
    resid: Array
    """(n,): e."""
    unit: float
    """One standard unit, in the units of r'b."""

    @property
    def estimate(self) -> float:
        """r'b, in its own units."""
        return float(self.null.matrix[0] @ self.solution.ls.params)

    @property
    def gap(self) -> float:
        """d, for the null value that the user gave."""
        return (self.estimate - float(self.null.values[0])) / self.unit

    @property
    def null_resid(self) -> LinearInGap:
        """e + d·a, the residuals of the fit under the null."""
        return LinearInGap(constant=self.resid, slope=self.row_weights)


def standardize_restriction(
    solution: Solution, hypothesis: Hypotheses, test_name: str
) -> StandardizedRestriction:
    """Read the hypothesis, and put it in standard units. The test inherits the fit's cautions."""
    rows = solution.linearized.all_rows(needed_by=test_name)
    carry_over(solution.cautions)

    null = parse_restrictions(hypothesis, solution)
    if len(null.matrix) != 1:
        raise HetregError(
            f"{test_name} tests one restriction; got {len(null.matrix)}. Use wald_test."
        )
    if rows.ls.is_perfect or solution.df_resid == 0:
        raise HetregError(f"The fit is perfect, so {test_name} has no residuals to resample.")

    # b = basis·Q'y, and so r'b = (r'·basis)·Q'y.
    contrast = null.matrix[0] @ rows.ls.basis
    length = float(norms(contrast))
    direction = contrast / length

    # The mean is over rows, whatever their counts: the copies of a row are always flipped together.
    q = rows.q_matrix()
    rms_resid = rows.ls.resid_norm / math.sqrt(rows.ls.n)
    return StandardizedRestriction(
        solution=solution,
        rows=rows,
        null=null,
        q=q,
        direction=direction,
        row_weights=direction @ q,
        resid=rows.whitened_resid / rms_resid,
        unit=length * rms_resid,
    )


def check_independence(
    solution: Solution, dependence: Dependence, codes: Ints | None, test_name: str
) -> None:
    """Warn of dependence that resampling ignores: of the clusters in `codes`, or else of rows."""
    ignored = ignored_dependence(solution, dependence, codes)
    if not ignored:
        clusterings = [] if codes is None else [codes]
        mention_if_cut_apart(solution, dependence, clusterings, test_name)
        return

    takes = "the rows as independent" if codes is None else "its clusters as independent"
    advice = f"It may reject far too often. {_remedy_for(dependence)}"
    warn_of_ignored(test_name, takes, ignored, advice)


def _remedy_for(dependence: Dependence) -> str:
    """The test to use instead: one whose clusters keep together the rows that are correlated."""
    has_groups = dependence.modelled_groups or dependence.covariance_groups

    match dependence.allowed:
        case Clustered(ways) if len(ways) > 1:
            return "Use wald_test, which allows for every way of clustering."
        case SpaceKernel():
            return "Use wild_test with cluster= for about 10 large regions, or wald_test."
        case PeriodKernel():
            # The units share shocks, so clusters by unit would be worse than none.
            return _STRETCHES_ADVICE
        case TimeKernel() if not has_groups:
            return _STRETCHES_ADVICE
        case _:
            return "Use wild_test with cluster= for whole groups."


def resampling_result(
    restriction: StandardizedRestriction,
    null_distribution: NullDistribution,
    alpha: float,
    method: str,
    statistic_name: str,
    statistic_scale: float,
) -> HypothesisTest:
    """The test's statistic and p-value, its draws, and the interval of values that it accepts.

    The statistic is `statistic_scale`·d/√V, for V the estimate's variance in standard units. The
    scale multiplies the draws too, so it has no effect on the p-value.
    """
    variance = null_distribution.observed_variance
    if variance < _ZERO_VARIANCE:
        raise HetregError(
            "The robust standard error of this estimate is 0: it rests on single rows or "
            "clusters, which say nothing about their own variance."
        )
    conf_int = _confidence_interval(restriction, null_distribution, alpha)

    gap = float(np.clip(restriction.gap, -_MAX_GAP, _MAX_GAP))
    (p_value,) = null_distribution.p_values(np.array([gap]))

    estimates = null_distribution.replicates.estimates(gap)
    variances = null_distribution.replicates.variances(gap)
    with np.errstate(all="ignore"):  # a replicate's variance may be 0
        draws = statistic_scale * estimates / np.sqrt(variances)

    test = HypothesisTest(
        method,
        statistic=statistic_scale * restriction.gap / math.sqrt(variance),
        p_value=float(p_value),
        statistic_name=statistic_name,
        notes=_notes(restriction),
        estimate=restriction.estimate,
        conf_int=conf_int,
        alpha=alpha,
        draws=draws,
    )
    return with_names_of(test, restriction.solution)


def _confidence_interval(
    restriction: StandardizedRestriction, null_distribution: NullDistribution, alpha: float
) -> tuple[float, float]:
    """The least and greatest null values that are not rejected at the level `alpha`."""
    # The null value is the estimate less the gap, so the positive gap gives the lower end.
    positive_gap = outermost_accepted_gap(null_distribution, +1, alpha)
    negative_gap = outermost_accepted_gap(null_distribution, -1, alpha)
    low = restriction.estimate - restriction.unit * positive_gap
    high = restriction.estimate - restriction.unit * negative_gap

    if math.isinf(low) or math.isinf(high):
        warn(
            "unbounded-interval",
            f"The test cannot reject far-off values at alpha={alpha:g}, so its interval is "
            "unbounded. It needs more rows, clusters or reps, or a larger alpha.",
        )
    return low, high


def _notes(restriction: StandardizedRestriction) -> tuple[str, ...]:
    # The hypothesis is shown as it was typed, and a term that was typed alone is tested against 0.
    null_text = restriction.null.text
    right_side = "" if "=" in null_text else " = 0"

    solution = restriction.solution
    notes = [null_note(null_text, right_side), *fit_notes(solution)]
    if solution.m_estimate:
        notes.append("The M-estimator is linearised about its estimate")
    elif solution.estimator.estimates_weights:
        notes.append("Omega is held at its estimate")
    if solution.known_scale is not None:
        notes.append("The residuals set the scale of this test, and not the known variances")
    return tuple(notes)
