"""The traces of a sandwich over G correlated units, with pair weights P and a working C = LL'.

A *unit* is a row, a period or a place. An estimate w'y has the sandwich variance e'Be in the errors
e, where B = M·W·P·W·M, W = diag(w), and M takes y to the residuals. Its scale a and its df K are

    a² = tr(BC) / w'Cw,    K = tr(BC)² / tr(BCBC)

Those traces belong to the symmetric matrix L'BL, so they are sums over the G columns z of the
identity:

    tr(BC) = Σ (Lz)'·B·(Lz),    tr(BCBC) = Σ ‖L'·B·Lz‖²

Each factor only has to multiply vectors, and no G×G matrix is needed. Up to 300 units, the sums are
taken as written. Beyond that, m *probes* z stand in for the G columns. Probe c is ±1 on the units
c, c + m, c + 2m, …, and 0 elsewhere. Its only error comes from pairs of units that are a multiple
of m apart, which are weakly linked and have signs that cancel on average. The signs are fixed, and
the units are in order of time or of place, so the result repeats.

The probes would leave tr(BC) too noisy, so it has a *control*: the same trace with no M, and with
pair weights P° that are P or near it. That is known exactly, as Σ w_g·w_h·P°_gh·C_gh, where the
products P°_gh·C_gh are called *damped* weights. The probes need then find only the difference.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.covariance.forms.form import PASS_COST, Moments
from hetreg.covariance.forms.pair_weights import PairWeights
from hetreg.covariance.forms.working import Working
from hetreg.linalg.blocks import column_batches, slices

MAX_EXACT_UNITS = 300
"""Up to so many units, every column of the identity is a probe, and the traces are exact."""

# With m probes, tr(BCBC) has a relative sd of about √(2/mK), or less if linked units are under m
# apart. More are taken until mK is this large, which leaves 3%. That moves a 95% quantile by 1%
# on 5 df, and by 0.1% on 30.
_MIN_PROBES_TIMES_DF = 2_000
# An estimate that rests on a short stretch has few df, and yet is exact once the probes outnumber
# its units. So it is also enough that two rounds agree, if the first had so many probes.
_MIN_PROBES_TO_SETTLE = 16
_SETTLED_SCALE = 0.005
_SETTLED_DF = 0.03
# All the probes together hold no more numbers than this, which take a few seconds.
# So an estimate with under 60 df on a million units may be rougher than that.
_MAX_PROBE_CELLS = 2**25

# For a screen, the probes hold about so many numbers. They then take a millisecond or two.
_SCREEN_CELLS = 2**14
# A screen may be rougher: K within 10%.
_MIN_SCREEN_PROBES_TIMES_DF = 200

# Probes are taken in batches that hold about so many numbers, which is 4 MB.
_CELLS_PER_BATCH = 2**19
# So many numbers stay in the processor's cache.
_CELLS_IN_CACHE = 2**17

# For each probe and contrast, the pair weights are applied twice, beside some ten passes.
_PASSES_PER_PROBE = 10


class Probed(NamedTuple):
    moments: Moments
    least_df: Array
    """(q,): a K by which to judge the probes' error. Too few probes can overstate K itself, as
    when they miss a short episode, so it is at most the effective number of units."""


@dataclass(frozen=True, eq=False)
class CorrelatedUnits:
    """All that the traces need, apart from a contrast's weights."""

    pairs: PairWeights
    working: Working
    residualize: Callable[[Array], Array]
    """M times each row of an (m, G) array."""

    def moments(self, weights: Array) -> Moments:
        """a and K, for the w in each row of a (q, G) array. More probes are taken as needed."""
        n_units = weights.shape[1]
        most_probes = _probes_within(_MAX_PROBE_CELLS, n_units)
        n_probes = _usual_probes(n_units)

        (scale, df), least_df = self.probe(weights, n_probes)
        is_rough = n_probes * least_df < _MIN_PROBES_TIMES_DF
        while is_rough.any() and n_probes < most_probes:
            may_settle = n_probes >= _MIN_PROBES_TO_SETTLE

            # Adding 1 means that units which shared a probe are unlikely to share one again.
            n_probes = min(4 * n_probes + 1, most_probes)
            finer, least_df = self.probe(weights[is_rough], n_probes)

            has_settled = may_settle & _agree(Moments(scale[is_rough], df[is_rough]), finer)
            scale[is_rough], df[is_rough] = finer
            is_rough[is_rough] = ~has_settled & (n_probes * least_df < _MIN_PROBES_TIMES_DF)
        return Moments(scale, df)

    def quick_moments(self, weights: Array) -> Moments:
        """`moments` from few probes, for a first look. They are NaN where those are too few."""
        n_units = weights.shape[1]
        n_probes = _probes_within(_SCREEN_CELLS, n_units)
        (scale, df), least_df = self.probe(weights, n_probes)

        is_rough = (n_probes < n_units) & (n_probes * least_df < _MIN_SCREEN_PROBES_TIMES_DF)
        return Moments(np.where(is_rough, np.nan, scale), np.where(is_rough, np.nan, df))

    def true_variances(self, weights: Array) -> Array:
        """(q,): w'Cw."""
        rooted = self.working.root_transposed_times(weights)
        return _sums_of_products(rooted, rooted)

    def sandwich_variances(self, weights: Array, resid: Array) -> Array:
        """(q,): the sandwich variances r'WPWr, if the (G,) vector r were the residuals."""
        return _quadratic_forms(self.pairs, weights * resid)

    def probe(self, weights: Array, n_probes: int) -> Probed:
        """a and K from so many probes, however rough that leaves them."""
        n_contrasts, n_units = weights.shape
        weights = weights / np.sqrt(self.true_variances(weights))[:, None]
        control = self.pairs.control() if n_probes < n_units else None

        trace, trace_of_square, probed_control = np.zeros((3, n_contrasts))
        for probes in _probe_batches(n_units, n_probes):
            errors = self.working.root_times(probes)
            resid = self.residualize(errors)

            # With few probes, several contrasts are taken at once.
            for batch in slices(n_contrasts, max(_CELLS_IN_CACHE // probes.size, 1)):
                w = weights[batch]
                scores = _each_times(w, resid)
                paired_scores = self.pairs.times(scores)
                trace[batch] += _sums_by_contrast(scores, paired_scores, len(w))

                weighted = paired_scores.reshape(len(w), -1, n_units) * w[:, None]
                images = self.residualize(weighted.reshape(-1, n_units))
                images = self.working.root_transposed_times(images)
                trace_of_square[batch] += _sums_by_contrast(images, images, len(w))

                if control is not None:
                    raw = _each_times(w, errors)
                    probed_control[batch] += _sums_by_contrast(raw, control.times(raw), len(w))

        plain = Moments.from_traces(trace, trace_of_square)
        least_df = np.minimum(np.nan_to_num(plain.df), effective_units(weights))
        if control is None:
            return Probed(plain, least_df)

        # Where M takes away most of the control, its noise would swamp what is left.
        exact_control = _quadratic_forms(control.damped(), weights)
        control_helps = 2 * trace > np.maximum(exact_control, probed_control)
        trace += np.where(control_helps, exact_control - probed_control, 0.0)
        return Probed(Moments.from_traces(trace, trace_of_square), least_df)


def moments_in_batches(
    moments_of: Callable[[Array], Moments], directions: Array, q: Array
) -> Moments:
    """`moments_of` the weights Qu of each direction u, a few at a time. `q` is the (k, n) Q'."""
    batches = column_batches(len(directions), q.shape[1])
    return Moments.joined(moments_of(directions[batch] @ q) for batch in batches)


def apply_in_data_order(function: Callable[[Array], Array], order: Ints, vectors: Array) -> Array:
    """A function that needs the order of the data, for (m, n) vectors that are in `order`."""
    in_data_order = np.empty_like(vectors)
    in_data_order[:, order] = vectors
    return function(in_data_order)[:, order]


def effective_units(weights: Array) -> Array:
    """(q,): (Σw²)²/Σw⁴, which is the number of units with any weight if those are equal."""
    squares = weights**2
    return np.asarray(squares.sum(axis=1) ** 2 / _sums_of_products(squares, squares))


def cost_of_correlated(n_units: int, cost_of_products: float) -> float:
    """The steps of `moments` for one contrast, where P, L and M take so many for one vector.

    It allows for taking more probes once.
    """
    n_probes = min(5 * _usual_probes(n_units), n_units)
    return n_probes * (2 * cost_of_products + _PASSES_PER_PROBE * PASS_COST * n_units)


def _usual_probes(n_units: int) -> int:
    """How many probes `moments` starts with. They cost as much as 300 do for 300 units."""
    return _probes_within(MAX_EXACT_UNITS**2, n_units)


def _probes_within(n_cells: int, n_units: int) -> int:
    """How many probes hold so many numbers: at least one, and at most one for each unit."""
    return min(max(n_cells // n_units, 1), n_units)


def _agree(first: Moments, second: Moments) -> Mask:
    same_scale = np.isclose(first.scale, second.scale, rtol=_SETTLED_SCALE, atol=0)
    return np.asarray(same_scale & np.isclose(first.df, second.df, rtol=_SETTLED_DF, atol=0))


def fixed_signs(n_units: int) -> Array:
    """(G,): ±1 in no pattern, and the same on every call."""
    bits = np.random.default_rng(0).integers(0, 2, n_units, dtype=np.int8)
    return np.asarray(2.0 * bits - 1.0)


def _probe_batches(n_units: int, n_probes: int) -> Iterator[Array]:
    """The probes, as the rows of one (m, G) array after another."""
    signs = fixed_signs(n_units)
    for batch in slices(n_probes, max(_CELLS_PER_BATCH // n_units, 1)):
        probes = np.zeros((batch.stop - batch.start, n_units))
        for first_unit, probe in enumerate(probes, batch.start):
            probe[first_unit::n_probes] = signs[first_unit::n_probes]
        yield probes


def _each_times(weights: Array, vectors: Array) -> Array:
    """(q·m, G): the m vectors times the first contrast's weights, then times the next one's."""
    return np.asarray(weights[:, None] * vectors).reshape(-1, vectors.shape[1])


def _sums_by_contrast(first: Array, second: Array, n_contrasts: int) -> Array:
    """(q,): the sum of the products of two (q·m, G) arrays, over each contrast's m rows."""
    return np.asarray(_sums_of_products(first, second).reshape(n_contrasts, -1).sum(axis=1))


def _quadratic_forms(pairs: PairWeights, vectors: Array) -> Array:
    """x'Px for each row x."""
    return _sums_of_products(vectors, pairs.times(vectors))


def _sums_of_products(first: Array, second: Array) -> Array:
    return np.asarray(np.einsum("ij,ij->i", first, second))
