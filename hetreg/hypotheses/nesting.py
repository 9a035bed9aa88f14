"""Whether one fit is a special case of another: in its rows, its regressors and its errors.

`small` is the fit that is meant to be the special case, and `large` is the one that should contain
it. The errors have the covariance σ²Ω, where Ω is made of a variance for each row and a correlation
matrix. Those two are judged apart. Frequency and sampling weights are no part of Ω: they say what
the sample is, as the rows do.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.design.design import Design
from hetreg.errors import HetregError, listing
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.estimation import Estimation
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.parametric_omega import ParametricOmega, correlation_of, variance_data
from hetreg.estimators.solution import Solution
from hetreg.estimators.solving import least_squares
from hetreg.inference import influence
from hetreg.inference.comparability import same_omega
from hetreg.linalg.absorb.columns import blocks_times
from hetreg.linalg.blocks import column_batches, intercept_column
from hetreg.linalg.lstsq import regress
from hetreg.linalg.norms import norms
from hetreg.linalg.whitening import Whitening
from hetreg.structures.variance.group import GroupVariance
from hetreg.structures.variance.power import PowerVariance
from hetreg.structures.variance.regression import VarianceRegression

# These relations are exact between nested models, so each tolerance allows only for rounding.
# How much of a column of unit length may lie outside the larger fit's span:
_SPAN_TOLERANCE = 1e-8
# By what share the ratio of two sets of weights may vary, for them to be proportional:
_PROPORTION_TOLERANCE = 1e-8
# By what share a variance model may miss the variances that it is said to give:
_VARIANCE_MODEL_TOLERANCE = 1e-7


class Nesting(Enum):
    """Whether the larger model can give what the smaller one has."""

    NESTED = auto()
    NOT_NESTED = auto()
    UNKNOWN = auto()


# The rows and the regressors


def check_same_sample(small: Solution, large: Solution, what: str) -> None:
    """Refuse fits that differ in their rows, their response, or how many each row stands for.

    `what` names the test.
    """
    if small.weighting.kind is not large.weighting.kind:
        raise HetregError(
            f"The models are not of the same sample: the first has {_kind_of_weights(small)}, and "
            f"the second {_kind_of_weights(large)}. Give both the same weights=."
        )

    small_design = small.all_rows(needed_by=what).design
    large_design = large.all_rows(needed_by=what).design
    if not small_design.rows.index.equals(large_design.rows.index):
        raise HetregError(
            f"The models are not on the same rows ({small_design.rows.n:,} and "
            f"{large_design.rows.n:,}). Fit both on the rows that each keeps, as in "
            "data.loc[large.resid.index]."
        )
    if not np.array_equal(small_design.y, large_design.y):
        raise HetregError("The models are not nested: their responses, offsets or rows differ.")

    if not large.weighting.are_precisions and not _have_same_weights(small_design, large_design):
        raise HetregError(
            f"The models are not of the same sample: their {_kind_of_weights(large)} differ. Give "
            "both the same weights=."
        )


def _kind_of_weights(solution: Solution) -> str:
    if solution.source.spec.weights is None:
        return "no weights"
    return f"{solution.weighting.kind.value} weights"


def _have_same_weights(small: Design, large: Design) -> bool:
    """Counts must be equal. Sampling weights were rescaled, and so may differ by rounding."""
    assert small.weights is not None and large.weights is not None
    if large.counts is not None:
        return np.array_equal(small.weights, large.weights)
    return _are_equal(small.weights, large.weights)


def extra_sum_of_squares(small_rows: FittedRows, large_rows: FittedRows) -> float:
    """SSR_small − SSR_large for nested regressors, with both sums under the larger fit's Ω.

    It is worked out as ‖e_small − e_large‖², which loses no digits however large the sums are.
    """
    if not _are_whitened_alike(small_rows.whitening, large_rows.whitening):
        refit = least_squares(small_rows.design, lambda _: large_rows.whitening)
        small_rows = refit.all_rows(needed_by="A test of nested models")
    return float(norms(small_rows.whitened_resid - large_rows.whitened_resid) ** 2)


def _are_whitened_alike(first: Whitening, second: Whitening) -> bool:
    if first.decorrelation is not second.decorrelation:
        return False
    if first.weights is None or second.weights is None:
        return first.weights is second.weights
    return np.array_equal(first.weights, second.weights)


def nested_coordinates(small: Solution, large_rows: FittedRows) -> Array:
    """The smaller fit's columns in the larger fit's orthonormal basis Q, as (k_small, k_large).

    Each column is whitened as the larger fit's are, scaled to unit length, and taken net of the
    larger fit's absorbed effects. If Q does not span what is left, the models are not nested, and
    are refused.
    """
    small_rows = small.all_rows(needed_by="A test of nested models")
    n, k = large_rows.ls.n, large_rows.ls.k
    q = large_rows.q_matrix()

    small_columns = _columns_and_effects(small_rows)
    coordinates = np.empty((len(small_columns), k))
    distances = np.empty(len(small_columns))
    for batch in column_batches(len(small_columns), n):
        columns = _whitened_columns(small, small_columns, batch, large_rows)
        columns = large_rows.net_of_effects(columns / norms(columns, axis=1)[:, None])
        coordinates[batch] = columns @ q.T
        distances[batch] = norms(columns - coordinates[batch] @ q, axis=1)

    is_outside = distances > max(_SPAN_TOLERANCE, large_rows.ls.leverage_tolerance)
    if is_outside.any():
        names = [*small.names, *(f"the effects of {effect.name}" for effect in small.effects)]
        missing = [name for name, outside in zip(names, is_outside, strict=True) if outside]
        raise HetregError(
            f"The models are not nested: the second lacks {listing(missing)}. "
            "Pass the smaller model first, and keep all its terms in the larger."
        )
    return coordinates[: small_rows.ls.k]


def _columns_and_effects(small_rows: FittedRows) -> list[Array]:
    """The smaller fit's estimated columns, and then one column for each of its effects."""
    design = small_rows.design
    columns = [design.x.columns[j] for j in small_rows.ls.kept]
    if design.effects:
        # One random value for each column stands for all of an effect. A span that lacks
        # any of them has no chance of holding that combination.
        rng = np.random.default_rng(0)
        for position in design.effects.positions:
            blocks = design.effects.blocks_of(position)
            n_columns = sum(block.n_levels for block in blocks)
            columns.append(blocks_times(blocks, rng.normal(size=n_columns)))
    return columns


def _whitened_columns(
    small: Solution, small_columns: list[Array], batch: slice, large_rows: FittedRows
) -> Array:
    """A row for each of a batch of the smaller fit's columns, under the larger fit's whitening."""
    columns = small_columns[batch]

    # Centring takes the first column for the constant, so one is put there for the time being.
    has_intercept = small.intercept and batch.start == 0
    if not has_intercept:
        columns.insert(0, intercept_column(large_rows.ls.n))
    whitened = large_rows.whitening.centred_columns(columns, intercept=small.has_constant).dense()
    return whitened if has_intercept else whitened[1:]


# The correlation


def correlation_nesting(small: Solution, large: Solution) -> Nesting:
    """Whether the larger model can give the smaller one's correlation matrix.

    A fit may be correlated and have no correlation structure, if its Ω was given as a matrix.
    """
    small_structure = correlation_of(small.whitener)
    large_structure = correlation_of(large.whitener)
    small_is_correlated = small.decorrelation is not None
    large_is_correlated = large.decorrelation is not None

    # With no parameter to estimate, the larger model has only the one matrix.
    n_fixed = len(large.estimation.fixed_correlation_names)
    if large_structure is None or n_fixed == len(large_structure.names):
        if small_is_correlated != large_is_correlated:
            return Nesting.NOT_NESTED
        if not large_is_correlated:
            return Nesting.NESTED
        if large_structure is None:
            return Nesting.NESTED if same_omega(small, large) else Nesting.NOT_NESTED

    # A structure can give independence, but whether it can give some other matrix is not known.
    if small_structure is None:
        return Nesting.UNKNOWN if small_is_correlated else Nesting.NESTED

    # Whatever the larger model holds fixed, the smaller must hold at the same value.
    fixed_in_small = _fixed_correlation_params(small.estimation)
    for name, value in _fixed_correlation_params(large.estimation).items():
        if fixed_in_small.get(name) != value:
            return Nesting.NOT_NESTED

    return Nesting.NESTED if large_structure.contains(small_structure) else Nesting.UNKNOWN


def _fixed_correlation_params(estimation: Estimation) -> dict[str, float]:
    params = estimation.correlation_params
    return {name: params[name] for name in estimation.fixed_correlation_names}


# The variances


def check_scales_alike(small: Solution, large: Solution) -> None:
    """Refuse fits of which one knows σ² and the other estimates it."""
    if (small.known_scale is None) == (large.known_scale is None):
        return

    knowing, estimating = ("second", "first") if small.known_scale is None else ("first", "second")
    raise HetregError(
        f"The {knowing} model takes the scale of its variances as known, and the {estimating} "
        "estimates it. Fit both alike: known variances are weights='1/se^2' with scale=1, or "
        "variance=AdditiveVariance('se^2'). To test a known scale, use heterogeneity_test."
    )


def variance_nesting(small: Solution, large: Solution) -> Nesting:
    """Whether the larger model can give the smaller one's fitted variances.

    If it estimates σ², it can if a change in its parameters would multiply its own variances by
    the ratio of the two, up to a scale. The fits must have passed `check_scales_alike`.
    """
    if large.known_scale is not None:
        return Nesting.NESTED if _gives_known_variances(small, large) else Nesting.NOT_NESTED

    small_rows = small.all_rows(needed_by="lr_test")
    large_rows = large.all_rows(needed_by="lr_test")
    variance_ratio = influence.weights(large_rows) / influence.weights(small_rows)
    variance_ratio /= variance_ratio.max()

    omega = large.whitener
    if not isinstance(omega, ParametricOmega) or omega.variance_model is None:
        # Only the scale is free.
        is_constant = variance_ratio.min() > 1 - _PROPORTION_TOLERANCE
        return Nesting.NESTED if is_constant else Nesting.NOT_NESTED

    model = omega.variance_model
    data = variance_data(large_rows.design, omega.previous_fit)
    if isinstance(model, GroupVariance):
        is_constant = _is_constant_within(variance_ratio, groups=data.matrix.columns[0])
        return Nesting.NESTED if is_constant else Nesting.NOT_NESTED

    if isinstance(model, VarianceRegression):
        # The variance, or its log, is linear in the parameters γ. So the ratio, or its log, must be
        # linear in the columns of ∂ log(variance)/∂γ.
        target = np.log(variance_ratio) if model.is_log_linear else variance_ratio
        if _is_linear_in(model.log_gradient(omega.gamma, data), target):
            return Nesting.NESTED

        # The two fits' means differ, and so do powers of them. That alone proves nothing.
        is_power_of_mean = isinstance(model, PowerVariance) and model.covariate is None
        if not is_power_of_mean:
            return Nesting.NOT_NESTED

    # The numbers cannot tell, so this goes by what the models are. Any variance model is taken to
    # contain equal variances, and to contain a model of the same name on the same variables.
    if _has_variance_model(small):
        is_nested = small.estimation.variance_label == large.estimation.variance_label
    else:
        is_nested = _have_proportional_weights(small_rows, large_rows)
    return Nesting.NESTED if is_nested else Nesting.UNKNOWN


def holds_tau2_at_zero(small: Solution, large: Solution) -> bool:
    """Whether the larger model has the variances v + τ², and the smaller one has v alone."""
    if not has_additive_variance(large) or has_additive_variance(small):
        return False
    return _are_equal(_known_part(small), _known_part(large))


def _gives_known_variances(small: Solution, large: Solution) -> bool:
    """For fits that know σ²: whether the variances agree, after adding any τ² ≥ 0 that may be."""
    small_known, large_known = _known_part(small), _known_part(large)
    if not has_additive_variance(large):
        return not has_additive_variance(small) and _are_equal(small_known, large_known)

    # The least variances lose the fewest digits in a difference.
    tau2 = max(small_known.min() - large_known.min(), 0.0)
    return _are_equal(small_known, large_known + tau2)


def _known_part(solution: Solution) -> Array:
    return influence.known_error_variances(solution, needed_by="A known scale")


def _are_equal(first: Array, second: Array) -> bool:
    return np.allclose(first, second, rtol=_PROPORTION_TOLERANCE, atol=0)


def _has_variance_model(solution: Solution) -> bool:
    omega = solution.whitener
    return isinstance(omega, ParametricOmega) and omega.variance_model is not None


def _is_constant_within(values: Array, groups: Ints) -> bool:
    group_means = np.bincount(groups, values) / np.bincount(groups)
    return np.allclose(values, group_means[groups], rtol=_VARIANCE_MODEL_TOLERANCE, atol=0)


def _is_linear_in(covariates: Array, target: Array) -> bool:
    """Whether an intercept and the (n, p) `covariates` fit the (n,) `target` exactly."""
    n = len(target)
    ls = regress([intercept_column(n), *covariates.T], target, intercept=True)
    return bool(ls.resid_norm < _VARIANCE_MODEL_TOLERANCE * n**0.5)


def _have_proportional_weights(small_rows: FittedRows, large_rows: FittedRows) -> bool:
    """Whether the weights that the user gave to the two fits differ only by a scale."""
    small_weights = 1.0 if small_rows.design.weights is None else small_rows.design.weights
    large_weights = 1.0 if large_rows.design.weights is None else large_rows.design.weights
    return bool(np.ptp(np.log(small_weights / large_weights)) < _PROPORTION_TOLERANCE)
