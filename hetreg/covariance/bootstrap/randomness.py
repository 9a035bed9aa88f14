"""Seeds, and random draws in batches.

Each replicate takes its numbers from the stream in turn, so a seed gives the same draws whatever
the size of the batches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_alpha, check_flag, check_whole
from hetreg.linalg.blocks import slices
from hetreg.progress import Progress

Seed = int | np.random.Generator | None
DISTRIBUTIONS = ("rademacher", "mammen", "webb", "normal")
BATCH_BYTES = 2**24

_STRETCH = 2**14
_ROOT_5 = math.sqrt(5)
_WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]
EQUALLY_LIKELY = {"rademacher": np.array([1.0, -1.0]), "webb": _WEBB}


def check_seed(seed: object) -> Seed:
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    return check_whole(seed, "seed (unless it is a numpy Generator)")


def settle_seed(seed: Seed) -> int:
    """A number that repeats the run: the user's, or one drawn from a Generator or afresh."""
    if isinstance(seed, int):
        return seed
    return int(np.random.default_rng(seed).integers(2**32))


class Run(NamedTuple):
    """The arguments that every resampling test and study takes."""

    reps: int
    seed: int
    alpha: float
    progress: bool


def check_run(reps: object, seed: object, alpha: object, progress: object, least: int = 1) -> Run:
    return Run(
        check_whole(reps, "reps", least),
        settle_seed(check_seed(seed)),
        check_alpha(alpha),
        check_flag(progress, "progress"),
    )


def multipliers(rng: np.random.Generator, distribution: str, reps: int, size: int) -> Array:
    """reps×size draws of mean 0 and variance 1."""
    if distribution == "rademacher":
        words = rng.integers(2**64, size=(reps, -(-size // 64)), dtype=np.uint64)
        bits = np.unpackbits(words.astype("<u8", copy=False).view(np.uint8), axis=1, count=size)
        signs = bits.view(np.int8)
        signs += signs
        signs -= 1
        return signs
    if distribution == "normal":
        return rng.standard_normal((reps, size))
    uniform = rng.random((reps, size))
    if distribution == "webb":
        return np.asarray(_WEBB[(6 * uniform).astype(np.int8)])
    low = uniform < (_ROOT_5 + 1) / (2 * _ROOT_5)
    return np.where(low, (1 - _ROOT_5) / 2, (1 + _ROOT_5) / 2)


def resample_counts(rng: np.random.Generator, reps: int, size: int) -> Array:
    """reps×size: how often each unit is drawn, with replacement."""
    # A count is at most `size` and near Poisson(1), so it passes 255 with odds below 1e-500.
    counts = np.empty((reps, size), dtype=np.uint8)
    if size > _STRETCH:
        # Counting at random over a long array misses the cache. So first decide how many draws
        # fall in each stretch, and then where: the distribution is the same.
        stretches = list(slices(size, _STRETCH))
        lengths = np.array([some.stop - some.start for some in stretches])
        for row in counts:
            shares = rng.multinomial(size, lengths / size)
            for some, length, share in zip(stretches, lengths, shares, strict=True):
                row[some] = np.bincount(rng.integers(length, size=share), minlength=length)
        return counts
    for some in slices(reps, _STRETCH // size):
        drawn = rng.integers(size, size=(some.stop - some.start, size))
        if len(drawn) > 1:
            drawn += size * np.arange(len(drawn))[:, None]
        counts[some] = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(-1, size)
    return counts


def batch_size(bytes_each: int, budget: int = 0) -> int:
    return max(max(BATCH_BYTES, budget) // bytes_each, 1)


def batches(reps: int, size: int, progress: bool, what: str) -> Iterator[slice]:
    """Spans of replicates, counted on a progress bar."""
    with Progress(what, "rep", reps, progress) as bar:
        for some in slices(reps, size):
            yield some
            bar.advance(some.stop - some.start)
