"""The F test of a model against a larger one that contains it.

The smaller model is the larger one under linear restrictions Rβ = 0. This file finds R, and makes
its Wald test under the larger fit's covariance. Under the classical covariance that is the familiar

    F = [(SSR_small − SSR_large) / m] / s²,

for m restrictions and the larger fit's s², or its σ² on infinite df if that is known. Absorbed
effects have no coefficients to restrict, so models that differ in those are tested by that formula
itself.
"""

from __future__ import annotations

from dataclasses import replace
from typing import overload

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import carry_over, warn
from hetreg.covariance.covariance import Covariance
from hetreg.design.dependence import Independent
from hetreg.errors import HetregError
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import unpack_fit, wald_with_cautions
from hetreg.hypotheses.anova_table import anova_table
from hetreg.hypotheses.nesting import (
    Nesting,
    check_same_sample,
    check_scales_alike,
    extra_sum_of_squares,
    nested_coordinates,
    variance_nesting,
)
from hetreg.inference import describe
from hetreg.inference.assumptions import ignored_dependence
from hetreg.inference.comparability import same_omega
from hetreg.inference.naming import covariance_phrase, with_names_of
from hetreg.inference.outcome import HypothesisTest, f_test
from hetreg.inference.restrictions import Restrictions
from hetreg.result import Fit, Vcov
from hetreg.tables.names import Phrase
from hetreg.tables.table import Table, cautioned


@overload
def anova(small: Fit, large: None = None, vcov: Vcov | None = None) -> Table: ...
@overload
def anova(small: Fit, large: Fit, vcov: Vcov | None = None) -> HypothesisTest: ...
@cautioned
def anova(small: Fit, large: Fit | None = None, vcov: Vcov | None = None) -> Table | HypothesisTest:
    """The Wald F test of a model against a larger one; or one model's sums of squares.

    Parameters
    ----------
    small, large
        Fits on the same rows, with the same weights and any ``scale``, where the larger one's
        columns span the smaller one's.
    vcov
        The covariance for the F test; by default, the larger fit's own.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> small, large = hr.fit("y ~ x", data=df), hr.fit("y ~ poly(x, 3)", data=df)
    >>> hr.anova(small, large, vcov="HC3").df
    2
    >>> hr.anova(small).tidy()["source"].tolist()
    ['model', 'residual', 'total']
    """
    small_solution, _ = unpack_fit(small)
    if large is None:
        return anova_table(small.with_vcov(vcov))

    large_solution, _ = unpack_fit(large)
    large = large.with_vcov(vcov)
    _, covariance = unpack_fit(large)
    check_same_sample(small_solution, large_solution, "anova")
    _check_same_weighting(small_solution, large_solution)

    if _differ_in_effects(small_solution, large_solution):
        result = _sums_of_squares_test(small_solution, large_solution, covariance)
    else:
        null = _restrictions_between(small_solution, large_solution)
        result = wald_with_cautions(large, null, "F")

    if vcov is None:
        _warn_if_only_small_allows_dependence(small, covariance)

    method = Phrase.of("Wald test of nested models (", covariance_phrase(covariance), ")")
    return with_names_of(replace(result, method=method), small_solution, large_solution)


def _restrictions_between(small: Solution, large: Solution) -> Restrictions:
    """The restrictions Rβ = 0 that confine the larger model to the span of the smaller."""
    small_rows = small.all_rows(needed_by="anova")
    large_rows = large.linearized.all_rows(needed_by="anova")
    coordinates = _coordinates_in_larger_span(small, large_rows)

    positions = [large.names.index(name) for name in small.names if name in large.names]
    if _columns_are_at(positions, small_rows, large_rows):
        # The larger model just adds columns, so their coefficients are 0.
        matrix = np.delete(np.eye(large_rows.ls.k), positions, axis=0)
    else:
        # In the larger fit's basis Q, the mean Xβ is `ls.coordinates @ β`. It must be orthogonal to
        # every direction that the smaller model lacks, and a complete QR gives those directions.
        basis, _ = np.linalg.qr(coordinates.T, mode="complete")
        complement = basis[:, len(coordinates) :]
        matrix = complement.T @ large_rows.ls.coordinates

    return Restrictions(matrix, np.zeros(len(matrix)), _null_text(small))


def _columns_are_at(positions: list[int], small_rows: FittedRows, large_rows: FittedRows) -> bool:
    """Whether the larger fit's estimated columns at `positions` are just the smaller fit's."""
    if len(positions) != small_rows.ls.k:
        return False

    small_columns = [small_rows.design.x.columns[j] for j in small_rows.ls.kept]
    large_columns = [large_rows.design.x.columns[j] for j in large_rows.ls.kept[positions]]
    pairs = zip(small_columns, large_columns, strict=True)
    return all(np.array_equal(small_column, large_column) for small_column, large_column in pairs)


def _differ_in_effects(small: Solution, large: Solution) -> bool:
    """Whether the absorbed effects of the two fits span different spaces."""
    small_effects = small.all_rows(needed_by="anova").design.effects
    large_effects = large.all_rows(needed_by="anova").design.effects
    if small_effects is None and large_effects is None:
        return False
    if small_effects is None or large_effects is None:
        return True
    if small_effects.rank != large_effects.rank:
        return True

    return (small_effects + large_effects).rank != large_effects.rank


def _sums_of_squares_test(
    small: Solution, large: Solution, covariance: Covariance
) -> HypothesisTest:
    """F = [(SSR_small − SSR_large)/m]/s², with both sums under the larger fit's weights."""
    large_rows = large.all_rows(needed_by="anova")
    _coordinates_in_larger_span(small, large_rows)  # which checks that the models are nested
    large.weighting.require_variance_model(
        needed_by="A test of absorbed effects",
        way_out="Absorb the same effects in both models, and enter those to be tested as factor().",
    )
    if covariance.is_knapp_hartung:
        scale = large.ls.ssr / large.df_resid
    elif covariance.is_classical and not (large.decorrelation or large.m_estimate):
        scale = large.scale
    else:
        raise HetregError(
            "The two models absorb different effects, which have no covariance, so anova can test "
            "them only with vcov='classical' and independent errors. Otherwise absorb the same "
            "effects in both, and enter those to be tested as factor()."
        )

    n_restrictions = large.ls.rank - small.ls.rank
    extra_sum_sq = np.float64(extra_sum_of_squares(small.all_rows(needed_by="anova"), large_rows))
    with np.errstate(all="ignore"):  # a perfect fit has an s² of 0, and has warned
        statistic = extra_sum_sq / n_restrictions / scale

    carry_over(large.cautions)
    notes = (f"Null: {_null_text(small)}", *describe.fit_notes(large))
    return f_test("", statistic, n_restrictions, covariance.df, notes)


def _coordinates_in_larger_span(small: Solution, large_rows: FittedRows) -> Array:
    """The smaller fit's columns in the larger one's Q. They must span a proper part of it."""
    coordinates = nested_coordinates(small, large_rows)
    if small.ls.rank == large_rows.ls.rank:
        raise HetregError(
            "The two models span the same columns, so there is nothing to test. To test the error "
            "model, use lr_test."
        )
    return coordinates


def _null_text(small: Solution) -> str:
    return f"the smaller model, {small.source.spec.formula}, is enough"


def _check_same_weighting(small: Solution, large: Solution) -> None:
    """Refuse fits that differ in more than their regressors."""
    check_scales_alike(small, large)

    small_is_known = not small.estimator.estimates_weights
    large_is_known = not large.estimator.estimates_weights
    if small_is_known and large_is_known:
        is_alike = same_omega(small, large)
    elif small_is_known:
        # The user may have given the smaller fit the weights that the larger one estimated.
        is_alike = small.all_rows(needed_by="anova").design.weights is not None
    else:
        # Estimated weights are bound to differ, and the test uses the larger fit's alone.
        is_alike = small.estimator is large.estimator

    if not is_alike:
        raise HetregError(
            "The models are not nested: their weights or estimators differ "
            f"({describe.estimator(small)} and {describe.estimator(large)}). Fit both alike, or "
            "to test the error model, use lr_test."
        )

    if large.known_scale is not None and variance_nesting(small, large) is Nesting.NOT_NESTED:
        raise HetregError(
            "The models are not nested: their known variances differ. Give both the same scale= "
            "and weights=, or the same AdditiveVariance."
        )


def _warn_if_only_small_allows_dependence(small: Fit, large_covariance: Covariance) -> None:
    """Warn if the smaller fit's covariance allows for dependence, and the one in use does not."""
    if not isinstance(large_covariance.dependence.allowed, Independent):
        return

    small_solution, small_covariance = unpack_fit(small)
    allowed_alone = replace(small_covariance.dependence, modelled=Independent(), effects=())
    ignored = ignored_dependence(small_solution, allowed_alone)
    if ignored:
        warn(
            "ignored-dependence",
            f"anova uses the larger fit's covariance, {large_covariance.name}, and ignores the "
            f"smaller fit's {' and '.join(ignored)}. Pass vcov=.",
        )
