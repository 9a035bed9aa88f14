"""What a fit's weights mean, and whether σ² is known.

Every kind of weight w gives the same coefficients, (X'WX)⁻¹X'Wy. The kinds differ in what they say
of the sample and of its errors:

    kind        a weight is                       n           Var(e)
    precision   proportional to 1/Var(e)          the rows    σ²/w
    frequency   a count of identical rows         Σw          σ², for each copy
    sampling    1/(the chance of being sampled)   the rows    not modelled

A `Weighting` is the one value that records this. `Solution` asks it for n, the df and the scale.
"""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple, TypeAlias

from hetreg.checks import check_between
from hetreg.data.rows import REPEAT_ADVICE
from hetreg.errors import HetregError
from hetreg.options import PerRow, VcovName


@dataclass(frozen=True, eq=False)
class Frequency:
    """Weights that count identical rows, as Stata's ``fweight`` does.

    Every result is that of the table with each row repeated so many times, and ``nobs`` is the sum
    of the counts. The table is never expanded, so large counts cost nothing. A result for each row,
    such as a residual or a leverage, is that of one copy.

    Parameters
    ----------
    counts
        Whole numbers: a column name, an expression, a Series or an array. A count of 0 drops the
        row.

    Examples
    --------
    >>> import hetreg as hr
    >>> table = {"dose": [0, 0, 1, 1], "score": [1, 2, 2, 3], "n": [30, 10, 25, 15]}
    >>> hr.fit("score ~ dose", data=table, weights=hr.Frequency("n")).nobs
    80
    """

    counts: PerRow

    def __post_init__(self) -> None:
        _refuse_non_columns(self.counts, "Frequency")


@dataclass(frozen=True, eq=False)
class Sampling:
    """Survey weights, each 1 over its row's chance of being sampled, as Stata's ``pweight`` are.

    The coefficients (X'WX)⁻¹X'Wy estimate those of the whole population. The weights say nothing
    of the errors' variances, so the covariance must be a sandwich (Binder 1983), and is HC1 by
    default. Margins average the rows by these weights. They are rescaled to a mean of 1, so no
    result depends on their units.

    Parameters
    ----------
    weights
        A column name, an expression such as ``"1/p"``, a Series or an array. A weight of 0 drops
        the row.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> hr.fit("y ~ x", data=df, weights=hr.Sampling("1 + firm % 3")).cov_type
    'HC1'
    """

    weights: PerRow

    def __post_init__(self) -> None:
        _refuse_non_columns(self.weights, "Sampling")


Weights: TypeAlias = PerRow | Frequency | Sampling
"""What ``weights=`` takes in `fit`. Values alone are precisions."""


def _refuse_non_columns(values: object, name: str) -> None:
    if values is None or isinstance(values, Frequency | Sampling):
        raise HetregError(f"{name} takes a column name or its values, as in {name}('w').")


class WeightKind(Enum):
    """What a weight is. The value is the word that tables print before "weights"."""

    PRECISION = "precision"
    FREQUENCY = "frequency"
    SAMPLING = "sampling"


@dataclass(frozen=True)
class Weighting:
    """The kind of a fit's weights, and σ² if that is known. No weights are precisions of 1."""

    kind: WeightKind = WeightKind.PRECISION
    known_scale: float | None = None

    @property
    def counts_rows(self) -> bool:
        """Whether a row of weight w is w observations."""
        return self.kind is WeightKind.FREQUENCY

    @property
    def models_variance(self) -> bool:
        """Whether the fit claims Var(e) = σ²Ω, on which a likelihood or a classical test rests."""
        return self.kind is not WeightKind.SAMPLING

    @property
    def are_precisions(self) -> bool:
        """Whether a weight gives its row's variance. If not, it is how many the row stands for."""
        return self.kind is WeightKind.PRECISION

    @property
    def min_df_resid(self) -> int:
        """The fewest residual df that a fit can have. It needs one only to estimate σ²."""
        return 1 if self.known_scale is None else 0

    @property
    def default_vcov(self) -> VcovName:
        return "classical" if self.models_variance else "HC1"

    def require_single_rows(self, *, needed_by: str) -> None:
        """Refuse counts, for whatever needs each observation to have a row of its own."""
        if self.counts_rows:
            raise HetregError(
                f"{needed_by} does not work with Frequency weights, because it needs a row for "
                f"each observation. To use it, {REPEAT_ADVICE}."
            )

    def require_variance_model(self, *, needed_by: str, way_out: str) -> None:
        """Refuse sampling weights, for whatever would take them for precisions."""
        if not self.models_variance:
            raise HetregError(
                f"{needed_by} would take the weights for precisions, and Sampling weights say "
                f"nothing of the errors' variances. {way_out}"
            )


class GivenWeights(NamedTuple):
    """The arguments ``weights=`` and ``scale=``, taken apart."""

    values: PerRow | None
    weighting: Weighting


def given_weights(weights: Weights | None, scale: float | None) -> GivenWeights:
    """The values of the weights, and what they and `scale` mean."""
    if isinstance(weights, type) and issubclass(weights, Frequency | Sampling):
        name = weights.__name__
        raise HetregError(f"weights is the class {name}. Call it on a column: {name}('w').")

    if scale is not None:
        scale = check_between(scale, "scale (the known variance of an error of weight 1)", 0)

    if isinstance(weights, Frequency):
        return GivenWeights(weights.counts, Weighting(WeightKind.FREQUENCY, scale))
    if isinstance(weights, Sampling):
        return GivenWeights(weights.weights, Weighting(WeightKind.SAMPLING, scale))
    return GivenWeights(weights, Weighting(WeightKind.PRECISION, scale))
