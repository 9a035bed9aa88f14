"""Least squares on whitened rows, which is the last step of every estimator.

With Var(e) = σ²Ω and Ω = LL', generalised least squares is ordinary least squares of L⁻¹y on
L⁻¹X. All that it needs from the rows is the triangular factor R in the QR decomposition of
L⁻¹[X | y]. The factors of separate sets of rows combine, which is how a Dask table is fitted.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.design.design import Design, Source
from hetreg.errors import HetregError
from hetreg.estimators.estimation import Whitener
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.solution import OmegaSummary, Solution
from hetreg.linalg.absorb.absorber import Absorbed, Absorber
from hetreg.linalg.blocks import RowBlocks
from hetreg.linalg.lstsq import LeastSquares, solve_least_squares
from hetreg.linalg.r_factor import RFactor, r_factor_of
from hetreg.linalg.whitening import Decorrelation, Whitening

# `LeastSquares.resid_rounding` is a generous bound, made for the test of rank. This is the share
# of it that an iteration takes for the rounding that it will really meet.
TYPICAL_ROUNDING = 0.01


def whiten_by_weights(design: Design, decorrelation: Decorrelation | None = None) -> Whitening:
    """The whitening by the weights that the user gave, and then by any known correlation."""
    return Whitening(design.weights, decorrelation)


def least_squares(
    source: Source, whitener: Whitener = whiten_by_weights, shift: Array | None = None
) -> Solution:
    """Whiten the rows, absorb any effects, and solve: β = (X'Ω⁻¹X)⁻¹X'Ω⁻¹y.

    With an intercept, the columns of [X | y] are centred first. A caller that already has their
    centres, for rows in memory, can give them as `shift`.
    """
    if isinstance(source, Design):
        whitened = _whiten_and_factor(source, whitener, shift)
        ls = solve_least_squares(whitened.r_factor)
        rows = FittedRows(source, whitened.whitening, whitened.columns, ls)
        return Solution(source, ls, whitener, in_memory=rows)

    summary = source.reduce(partial(_summarise_partition, whitener), _PartitionSummary.merge)
    ls = solve_least_squares(summary.r_factor)
    return Solution(source, ls, whitener, in_memory=None, omega_summary=summary.omega)


def has_converged(new: LeastSquares, old: LeastSquares, resid_norm: float, tol: float) -> bool:
    """Whether ‖ŷ_new − ŷ_old‖ ≤ tol·‖e‖, apart from rounding. `resid_norm` stands for ‖e‖."""
    return new.fitted_distance(old) <= tol * resid_norm + TYPICAL_ROUNDING * new.resid_rounding


class _WhitenedRows(NamedTuple):
    whitening: Whitening
    columns: RowBlocks
    """L⁻¹[X | y], less its fit on any absorbed effects."""
    r_factor: RFactor
    """The triangular factor of those columns."""


def _whiten_and_factor(
    design: Design, whitener: Whitener, shift: Array | None = None
) -> _WhitenedRows:
    """The pass over rows that are in memory: all of them, or one Dask partition."""
    whitening = whitener(design)
    x_and_y = [*design.x.columns, design.y]

    if design.effects is None:
        if shift is None:
            columns = whitening.centred_columns(x_and_y, design.x.intercept)
        else:
            columns = whitening.shifted_columns(x_and_y, shift)
        return _WhitenedRows(whitening, columns, _r_factor(design, columns))

    # Effects are absorbed by weighted means within levels, which is right only for a diagonal Ω.
    if whitening.decorrelation is not None:
        raise HetregError(
            "Absorbed effects do not combine with correlated errors. Enter them as dummies, as in "
            "'y ~ x + factor(firm)'."
        )
    with np.errstate(all="ignore"):  # the solver reports an overflow
        absorber = Absorber(design.effects, whitening.weights, whitening.root_weights)
        columns, absorbed = absorber.sweep(x_and_y)
    return _WhitenedRows(whitening, columns, _r_factor(design, columns, absorbed))


def _r_factor(design: Design, columns: RowBlocks, absorbed: Absorbed | None = None) -> RFactor:
    """The factor of the whitened columns, with what the rank and the df must know about them."""
    r_factor = r_factor_of(columns, design.low_precision, absorbed)
    return replace(r_factor, references=design.x.reference_positions, repeats=design.rows.repeats)


class _PartitionSummary(NamedTuple):
    """What is kept of Dask partitions once they have been read."""

    r_factor: RFactor
    omega: OmegaSummary

    def merge(self, other: _PartitionSummary) -> _PartitionSummary:
        return _PartitionSummary(self.r_factor + other.r_factor, self.omega.merge(other.omega))


def _summarise_partition(whitener: Whitener, design: Design) -> _PartitionSummary:
    whitened = _whiten_and_factor(design, whitener)
    return _PartitionSummary(whitened.r_factor, OmegaSummary.of(whitened.whitening))
