"""The coefficients of bootstrap replicates: in batches where they can, else by refitting."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from hetreg.arrays import Array, Ints, Mask
from hetreg.caching import Caching
from hetreg.cautions import muted
from hetreg.covariance.cluster_leverage import cluster_leverage
from hetreg.covariance.core import bread
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.estimators.batched import BatchEstimator, batch_estimator
from hetreg.estimators.fitted_rows import FittedRows
from hetreg.estimators.refit import resampling_setup
from hetreg.estimators.solution import Fitter, Solution
from hetreg.linalg.batched import replace_frail
from hetreg.linalg.blocks import slices
from hetreg.linalg.groups import group_sums
from hetreg.linalg.products import pair_count, pair_products, symmetric

_CELLS = 2**15


@dataclass(frozen=True, eq=False)
class Batch:
    changes: Array
    """reps×k: each replicate's coefficients less the fit's."""
    roots: Array | None = None
    """reps×k×k, when studentizing."""
    failures: tuple[str, ...] = ()
    unsettled: int = 0


@dataclass(frozen=True, eq=False)
class Resampler(Caching):
    solution: Solution
    codes: Ints | None
    """The cluster of each row; None to resample rows."""
    studentize: bool

    @property
    def part(self) -> FittedRows:
        return self.solution.all_rows("A bootstrap")

    @cached_property
    def q(self) -> Array:
        return self.part.q_matrix()

    @cached_property
    def _refitting(self) -> tuple[Design, Fitter]:
        return resampling_setup(self.solution, "A bootstrap")

    @cached_property
    def batched(self) -> BatchEstimator | None:
        return batch_estimator(self.solution)

    @cached_property
    def refits_pairs(self) -> bool:
        """A resample changes the levels' means, unless it takes or leaves each level whole."""
        effects, codes = self.part.design.effects, self.codes
        return self.solution.replicate_fitter is not None or bool(
            effects and (codes is None or not effects.are_nested_in(codes))
        )

    @cached_property
    def _errors(self) -> Array:
        """HC2's or CR2's adjusted residuals: on the scale of y for a refit, and else whitened."""
        part, raw = self.part, self.solution.replicate_fitter is not None
        resid = part.resid if raw else part.whitened_resid
        if self.codes is None:
            return np.asarray(resid * np.nan_to_num(part.one_minus_leverage**-0.5))
        what = "A wild bootstrap by clusters"
        moves = cluster_leverage(part, self.codes, what).cr2_moves()
        if part.ls.absorbed:
            q = part.q_with_effects(self.codes, what)
            q /= (
                part.whitening.root_weights
                if raw and part.whitening.root_weights is not None
                else 1.0
            )
        elif raw:
            q = part.q_under_weights(None)
        else:
            q = self.q
        return np.asarray(resid + np.einsum("ki,ik->i", q, moves[self.codes]))

    @cached_property
    def _wild_scores(self) -> Array:
        """units×k: the change in Q'y when a unit's multiplier is 1."""
        resid = self._errors
        if self.codes is None:
            return np.asarray((self.q * resid).T)
        return group_sums(self.q.T, self.codes, int(self.codes.max()) + 1, resid)

    def _per_row(self, per_unit: Array, rows: slice = slice(None)) -> Array:
        return per_unit[..., rows if self.codes is None else self.codes[rows]]

    def wild(self, multipliers: Array) -> Batch:
        if self.solution.replicate_fitter:
            design, errors = self._refitting[0], self._per_row(multipliers) * self._errors
            changes = errors - self.part.resid
            found = self._reweighed(errors, None, len(errors))
            return _mended(found, lambda at: self._refit(replace(design, y=design.y + changes[at])))
        scores = self._wild_scores
        moves = _weighted_sums(
            lambda u: multipliers[:, u], lambda u: scores[u], len(scores), len(multipliers)
        )
        return self._batch(
            moves, lambda b: self.part.net_of_effects(self._per_row(multipliers[b]) * self._errors)
        )

    def pairs(self, counts: Array) -> Batch:
        if self.refits_pairs:
            found = self._reweighed(self.part.resid, counts, len(counts))
        else:
            found = self._fixed_pairs(counts)
        return _mended(found, lambda at: self._refit_resample(counts[at]))

    def _reweighed(self, response: Array, counts: Array | None, reps: int) -> tuple[Batch, Mask]:
        """Replicates that estimate their weights anew, and which of them are sound."""
        k, batched = self.part.ls.k, self.batched
        roots = np.full((reps, k, k), np.nan) if self.studentize else None
        if batched is None:
            return Batch(np.full((reps, k), np.nan), roots), np.zeros(reps, dtype=bool)
        fits = batched(response, None if counts is None else self._per_row(counts))
        sound = fits.is_reliable
        if roots is not None:
            breads, sound = batched.breads(fits)
            scores = fits.weights[sound] * fits.resid[sound]
            drawn = None if counts is None else counts[sound]
            meats = self._roots(batched.final.q, lambda some: scores[some], len(scores), drawn)
            roots[sound] = meats @ breads[sound] @ batched.to_params.T
        moves = np.where(sound[:, None], fits.coefficients, 0.0)
        return Batch(moves @ batched.to_params.T, roots), sound

    def _fixed_pairs(self, counts: Array) -> tuple[Batch, Mask]:
        k, e = self.part.ls.k, self.part.whitened_resid
        sums = _weighted_sums(
            lambda rows: self._per_row(counts, rows),
            lambda rows: pair_products(np.vstack([self.q[:, rows], e[rows]])).T,
            len(e),
            len(counts) + pair_count(k + 1),
        )
        both = symmetric(sums, k + 1)
        gram, cross = both[:, :k, :k], both[:, :k, k:]
        sound = replace_frail(gram)
        moves = np.linalg.solve(gram, cross)[:, :, 0]
        return self._batch(moves, lambda b: e, counts, gram), sound

    def _batch(
        self,
        moves: Array,
        errors: Callable[[slice], Array],
        counts: Array | None = None,
        gram: Array | None = None,
    ) -> Batch:
        basis = self.part.ls.basis
        if not self.studentize:
            return Batch(moves @ basis.T)
        roots = self._roots(self.q, lambda b: errors(b) - moves[b] @ self.q, len(moves), counts)
        return Batch(
            moves @ basis.T, roots @ (basis.T if gram is None else np.linalg.inv(gram) @ basis.T)
        )

    def _roots(
        self, q: Array, resid: Callable[[slice], Array], reps: int, counts: Array | None
    ) -> Array:
        """Roots of the replicates' meats, a few at a time."""
        roots = np.empty((reps, len(q), len(q)))
        for some in slices(reps, max(32 * _CELLS // q.size, 1)):
            drawn = 1.0 if counts is None else counts[some, None].astype(float)
            roots[some] = _meat_roots(q, resid(some), self.codes, drawn)
        return roots

    def _refit_resample(self, counts: Array) -> Batch:
        rows = np.repeat(np.arange(self.part.ls.n), self._per_row(counts))
        return self._refit(self._refitting[0].take(rows), rows, counts)

    def _refit(
        self, design: Design, rows: Ints | None = None, counts: Array | None = None
    ) -> Batch:
        k = self.part.ls.k
        roots = np.full((1, k, k), np.nan) if self.studentize else None
        try:
            with muted():
                found = self._refitting[1](design)
        except HetregError as error:
            return Batch(np.full((1, k), np.nan), roots, (str(error),))
        params = np.where(found.ls.estimable(), found.ls.expand(found.ls.params), np.nan)
        if roots is not None and found.ls.k:
            codes = self.codes if rows is None or self.codes is None else self.codes[rows]
            # The copies of a cluster are summed together here, but each is a cluster of its own.
            copies = (
                1.0
                if counts is None or codes is None
                else 1 / np.maximum(counts, 1)[: codes.max() + 1]
            )
            roots[:] = 0.0
            roots[0][: found.ls.k, found.ls.kept] = robust_root(found, codes, copies)
        changes = (params - self.part.ls.params)[None]
        return Batch(changes, roots, unsettled=int(not found.converged))


def _weighted_sums(
    weights: Callable[[slice], Array], values: Callable[[slice], Array], n: int, width: int
) -> Array:
    """The product of reps×n weights and n×p values, neither of which is held whole as floats."""
    total: Any = 0.0
    buffer = None
    for rows in slices(n, max(_CELLS // width, min(512, 16 * _CELLS // width), 16)):
        given = weights(rows)
        # One buffer serves every block: a new one would cost more in page faults than the sum.
        buffer = np.empty(given.shape) if buffer is None else buffer[:, : given.shape[1]]
        buffer[:] = given
        total += buffer @ values(rows)
    return np.asarray(total)


def robust_root(solution: Solution, codes: Ints | None, weights: Array | float = 1.0) -> Array:
    """F with F'F the HC0 or CR0 covariance."""
    part = solution.all_rows("A bootstrap")
    root = _meat_roots(part.q_matrix(), part.whitened_resid[None], codes, weights)[0]
    return np.asarray(root @ bread(solution)[0] @ part.ls.basis.T)


def _meat_roots(q: Array, resid: Array, codes: Ints | None, weights: Array | float) -> Array:
    scores = q * resid[:, None]
    if codes is not None:
        sums = group_sums(scores.reshape(-1, len(codes)).T, codes, int(codes.max()) + 1)
        scores = sums.T.reshape(len(resid), len(q), -1)
    values, vectors = np.linalg.eigh((scores * weights) @ scores.transpose(0, 2, 1))
    return np.asarray(np.sqrt(np.maximum(values, 0))[:, :, None] * vectors.transpose(0, 2, 1))


def _mended(found: tuple[Batch, Mask], refit: Callable[[int], Batch]) -> Batch:
    """Refit the unsound replicates. That also decides what one that lost rank can estimate."""
    batch, sound = found
    if sound.all():
        return batch
    exact = join([refit(at) for at in np.flatnonzero(~sound).tolist()])
    batch.changes[~sound] = exact.changes
    if batch.roots is not None:
        batch.roots[~sound] = exact.roots
    return replace(exact, changes=batch.changes, roots=batch.roots)


def join(parts: list[Batch]) -> Batch:
    roots = [part.roots for part in parts if part.roots is not None]
    return Batch(
        np.concatenate([part.changes for part in parts]),
        np.concatenate(roots) if roots else None,
        tuple(failure for part in parts for failure in part.failures),
        sum(part.unsettled for part in parts),
    )
