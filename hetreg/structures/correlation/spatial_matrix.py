"""The spatial correlation matrix C at given parameters, with its whitening and its gradient.

Two rows of a group that lie d apart have the correlation (1 − ν)·f(d / range), where ν is the
nugget and the *decay* f falls from f(0) = 1. Rows of different groups are independent.

A *place* is a point of one group at which there are rows. Rows at one place have no order, so a
Cholesky factor of C would treat them unalike. Instead, the rows of each place a are split in two:

- Their mean times √m_a, for m_a rows. These scaled means have the covariance M, with

      M_ab = (1 − ν)·f(d_ab / range)·√(m_a·m_b),    M_aa = (1 − ν)·m_a + ν,

  and are whitened by the Cholesky factor of M, with the places sorted by their coordinates.
- Their deviations from that mean. These hold the nugget's noise alone, and are divided by √ν.

So log |C| = log |M| + n_ties·log ν, where n_ties is the number of rows less the number of places.
If no two rows share a place, M is C.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from hetreg.arrays import Array
from hetreg.linalg.block_diagonal import BlockCholesky, above_diagonal, symmetric_from_parts
from hetreg.linalg.places import Places
from hetreg.linalg.whitening import Differentiable

SpatialModel: TypeAlias = Literal["exponential", "gaussian", "spherical"]

# The floor for log f. Smaller correlations multiply to subnormal numbers, which are very slow.
_SMALLEST_LOG_DECAY = -100.0

# Rows at one place differ by the nugget alone. With a smaller one, they are the same to rounding.
_SMALLEST_NUGGET_WITH_TIES = 1e-14


class SpatialParams(NamedTuple):
    model: SpatialModel
    range: float
    nugget: float | None
    """None if the structure has no nugget. It then counts as 0, and is not in the gradient."""

    @property
    def nugget_share(self) -> float:
        """ν, the share of the variance that is not spatial."""
        return 0.0 if self.nugget is None else self.nugget


def spatial_correlation(params: SpatialParams, distances: Array) -> Array:
    """(1 − ν)·f(d / range), the correlation of two different rows at each of these distances."""
    correlation = _decay_in_place(params.model, distances / params.range)
    correlation *= 1 - params.nugget_share
    return correlation


def _decay_in_place(model: SpatialModel, u: Array) -> Array:
    """f(u), for u = distance / range. It overwrites u, which may hold millions of pairs.

    Exponential: exp(−u). Gaussian: exp(−u²). Spherical: 1 − 1.5u + 0.5u³ up to u = 1, and then 0.
    """
    if model == "spherical":
        np.minimum(u, 1, out=u)
        return np.asarray(1 - u * (1.5 - 0.5 * u * u))

    log_decay = u
    if model == "gaussian":
        log_decay *= -u
    else:
        log_decay *= -1
    np.maximum(log_decay, _SMALLEST_LOG_DECAY, out=log_decay)
    return np.asarray(np.exp(log_decay, out=log_decay))


def _decay_by_log_range(model: SpatialModel, u: Array, decay: Array) -> Array:
    """The derivative of f(d / range) in log range, which is −u·f'(u). `decay` is f(u)."""
    if model == "spherical":
        return np.asarray(1.5 * u * np.maximum(1 - u * u, 0))
    if model == "gaussian":
        return np.asarray(decay * (2 * u * u))
    return np.asarray(decay * u)


def spatial_decorrelation(params: SpatialParams, places: Places) -> Differentiable:
    """The whitening of the rows at these places. Raises LinAlgError where C is singular."""
    nugget = params.nugget_share
    n_ties = places.n_repeated_rows
    if n_ties > 0 and not nugget > _SMALLEST_NUGGET_WITH_TIES:
        raise np.linalg.LinAlgError("singular to working precision")

    factor = BlockCholesky(places.layout, _covariances_of_means(params, places))

    def on_rows(of_means: Callable[[Array], Array], power: float) -> Callable[[Array], Array]:
        """This product on the scaled means, and ν to this power on any deviations from them."""
        if n_ties == 0:
            return of_means
        return partial(places.transform_by_place, of_means, nugget**-power)

    logdet = factor.logdet
    if n_ties > 0:
        logdet += n_ties * np.log(nugget)

    return Differentiable(
        apply=on_rows(factor.whiten, -0.5),
        logdet=logdet,
        order=places.order,
        undo=on_rows(factor.colour, 0.5),
        apply_transposed=on_rows(factor.whiten_transposed, -0.5),
        times_correlation=on_rows(factor.times, 1),
        differentiate=partial(_solve_with_gradient, params, places, factor),
    )


def _covariances_of_means(params: SpatialParams, places: Places) -> Iterator[Array]:
    """The blocks of M, as (n_groups, m, m) for each batch of groups that have m places each."""
    nugget = params.nugget_share
    for batch, distances, root_sizes in zip(
        places.layout, places.distances, places.root_size_products, strict=True
    ):
        off_diagonal = spatial_correlation(params, distances)
        off_diagonal *= root_sizes
        diagonal = (1 - nugget) * places.rows_per_place[batch.rows] + nugget
        yield symmetric_from_parts(off_diagonal, diagonal)


def _solve_with_gradient(
    params: SpatialParams, places: Places, factor: BlockCholesky, data: Array
) -> tuple[Array, Array]:
    """C⁻¹s for each column s of the data, and the gradient of F = log |C| + Σ s'C⁻¹s.

    Split s into the scaled means z and the deviations v, and let w = M⁻¹z. With Σ over the columns,
    F = log |M| + Σ z'M⁻¹z + n_ties·log ν + Σ v'v/ν, and its derivative in M is G = M⁻¹ − Σ ww'.
    Write H_ab = 2·G_ab·√(m_a·m_b) and u_ab = d_ab / range for the pairs of places a < b. Then

        ∂F/∂range = (1 − ν)/range · Σ_ab H_ab·(−u_ab·f'(u_ab)),
        ∂F/∂ν = Σ_a G_aa·(1 − m_a) − Σ_ab H_ab·f(u_ab) + n_ties/ν − Σ v'v/ν².

    Parameters
    ----------
    data : (n_columns, n)
        The rows are in the order of the places.

    Returns
    -------
    solved : (n_columns, n)
    gradient : (1,) or (2,)
        In the range, and in the nugget if there is one.
    """
    nugget = params.nugget_share
    scaled_means, deviations = places.split(data)
    solved_means = factor.solve(scaled_means)

    by_log_range = 0.0
    by_nugget = 0.0
    g_by_batch = factor.block_gradients(solved_means)
    for batch, distances, root_sizes in zip(
        places.layout, places.distances, places.root_size_products, strict=True
    ):
        # G is as large as M, so it is freed as soon as it is read. The zip would keep it alive.
        g = next(g_by_batch)
        by_nugget += np.einsum("gii,gi->", g, 1 - places.rows_per_place[batch.rows])
        h = above_diagonal(g)
        del g
        h *= 2 * root_sizes

        decay = _decay_in_place(params.model, distances / params.range)
        by_log_range += np.vdot(
            h, _decay_by_log_range(params.model, distances / params.range, decay)
        )
        by_nugget -= np.vdot(h, decay)

    by_range = by_log_range * ((1 - nugget) / params.range)
    if places.n_repeated_rows > 0:
        deviations /= nugget
        by_nugget += places.n_repeated_rows / nugget - np.vdot(deviations, deviations)

    solved = places.join(solved_means, deviations)
    if params.nugget is None:
        return solved, np.array([by_range])
    return solved, np.array([by_range, by_nugget])
