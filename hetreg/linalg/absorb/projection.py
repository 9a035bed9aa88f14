"""What needs the inverse of the reduced system: leverage, a basis, and the determinant."""

from __future__ import annotations

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.errors import HetregError
from hetreg.limits import MAX_REDUCED_LEVELS, check_count, check_memory, check_work
from hetreg.linalg.absorb.absorber import Absorber
from hetreg.linalg.absorb.reduced import Reduced
from hetreg.linalg.absorb.solvers import as_dense
from hetreg.linalg.blocks import slices
from hetreg.linalg.groups import crossing

_INSTEAD = "Use 'HC1', Cluster(kind='CR1'), PairsBootstrap or wild_test, which need no leverage."
_REFUSED = (
    "That rules out HC2, HC3, HC4, HC4m, HC5, CR2, CR3, WildBootstrap, BCa, method='reml', "
    "durbin_watson, a studentized permutation_test, coverage_study without sd=, and whatever "
    f"divides a residual by 1 - h. {_INSTEAD}"
)
_CELLS = 2**22


def _cholesky(reduced: Reduced, first: Mask | None = None) -> tuple[Ints, Array]:
    """The free levels, those in `first` leading, and the upper factor of S over them."""
    from scipy.linalg.lapack import dpotrf

    what = "For exact leverage, the number of absorbed levels beside the largest effect's"
    check_count(reduced.size, MAX_REDUCED_LEVELS, what, _REFUSED)
    check_memory(3 * reduced.size**2, "The exact leverage of these effects", _REFUSED)
    levels = np.flatnonzero(reduced.effects.redundancy.free)
    if not len(levels):
        return levels, np.zeros((0, 0))
    if first is not None:
        levels = levels[np.argsort(~first[levels], kind="stable")]
    upper, failed = dpotrf(as_dense(reduced.matrix()[levels][:, levels]).T, overwrite_a=True)
    totals = reduced.other_totals[levels]
    if failed or not (upper.diagonal() ** 2 > 1e-10 * totals).all():
        raise HetregError(
            "The weights are too uneven for the exact leverage of absorbed effects, though "
            f"factor() would give it. {_REFUSED}"
        )
    return levels, upper


def log_determinant(absorber: Absorber) -> float:
    """log |D'WD|, over independent dummies."""
    pivots = np.append(absorber.reduced.root_main, _cholesky(absorber.reduced)[1].diagonal())
    return 2 * float(np.log(pivots).sum())


def effect_leverage(absorber: Absorber) -> Array:
    """The diagonal of P: w·(1/N + z'S⁻¹z), for z a row's dummies less their main level's mean."""
    from scipy.linalg.lapack import dpotri

    reduced, (main, *others) = absorber.reduced, absorber.effects.sorted_codes
    weights, totals = reduced.weights, reduced.main_totals
    levels, upper = _cholesky(reduced)
    by_main, by_row = 1 / totals, np.zeros(len(main))
    if len(levels):
        inverse, half = np.zeros((reduced.size,) * 2), dpotri(upper, overwrite_c=True)[0]
        inverse[np.ix_(levels, levels)] = half + np.triu(half, 1).T
        places = [span.start + codes for span, codes in zip(reduced.spans, others, strict=True)]
        mixed = _against_means(reduced, inverse, main, places)
        by_main += np.bincount(main, mixed if weights is None else mixed * weights) / totals
        by_row -= 2 * mixed
        for at, place in enumerate(places):
            by_row += inverse.diagonal()[place] + 2 * sum(inverse[place, p] for p in places[:at])
    by_row += by_main[main]
    return by_row if weights is None else by_row * weights


def _against_means(reduced: Reduced, inverse: Array, main: Ints, places: list[Ints]) -> Array:
    """For each row, its dummies times S⁻¹ times their mean in its main level."""
    count = len(reduced.root_main)
    if count * reduced.size <= _CELLS:
        products = reduced.main_means(inverse).ravel()
        return np.asarray(sum(products[main * reduced.size + place] for place in places))
    order, out = np.argsort(main), np.empty(len(main))
    starts = np.append(0, np.cumsum(np.bincount(main)))
    for some in slices(count, _CELLS // reduced.size):
        rows, products = (
            order[starts[some.start] : starts[some.stop]],
            reduced.main_means(inverse, some),
        )
        out[rows] = sum(products[main[rows] - some.start, place[rows]] for place in places)
    return out


def effect_basis(absorber: Absorber, clusters: Ints | None, q: Array, what: str) -> Array:
    """The n×k columns q, and beside them an orthonormal basis of the whitened dummies.

    Given clusters, it leaves out directions that lie within one. Residuals and slopes are
    orthogonal to those cluster by cluster, so no function of H_gg brings them back.
    """
    reduced, (main, *others) = absorber.reduced, absorber.effects.sorted_codes
    (n, k), root = q.shape, 1.0 if absorber.root_weights is None else absorber.root_weights
    shared, *shared_others = (
        np.ones(codes.max() + 1, dtype=bool) if clusters is None else crossing(codes, clusters)
        for codes in absorber.effects.sorted_codes
    )
    # The others are taken net of the main factor, which spreads them if it crosses clusters.
    inside = ~np.concatenate([np.zeros(0, dtype=bool), *shared_others]) & (not shared.any())
    wanted = absorber.effects.redundancy.free & ~inside
    width = k + int(shared.sum() + wanted.sum())
    what += f", with {width - k:,} absorbed levels" + " that cross clusters" * (
        clusters is not None
    )
    advice = _INSTEAD if clusters is not None else "Absorb fewer effects, or use fewer rows."
    check_memory(3 * n * width, f"{what},", advice)
    sizes = np.array([n]) if clusters is None else np.bincount(clusters)
    check_work(float(sizes @ np.minimum(sizes, width)) * width, f"{what},", advice)
    values = (
        _inverse_root(reduced, inside)[:, -int(wanted.sum()) :].copy() if wanted.any() else None
    )
    out = np.zeros((n, width))
    out[:, :k], rows = q, np.flatnonzero(shared[main])
    out[rows, k + np.cumsum(shared)[main[rows]] - 1] = (root / reduced.root_main[main])[rows]
    if values is not None:
        means, rest = reduced.main_means(values), out[:, -values.shape[1] :]
        for some in slices(n, max(2**16 // width, 16)):
            pairs = zip(reduced.spans, others, strict=True)
            rest[some] = sum(values[span][codes[some]] for span, codes in pairs) - means[main[some]]
        if absorber.root_weights is not None:
            rest *= absorber.root_weights[:, None]
    return out


def _inverse_root(reduced: Reduced, first: Mask) -> Array:
    """Combinations of the levels that are orthonormal. The leading ones use `first` alone."""
    from scipy.linalg.lapack import dtrtri

    levels, upper = _cholesky(reduced, first)
    values = np.zeros((reduced.size, len(levels)))
    values[levels] = dtrtri(upper, overwrite_c=True)[0]
    return values
