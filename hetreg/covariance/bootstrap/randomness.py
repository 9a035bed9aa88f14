"""Seeds, and the random draws of the bootstraps and the resampling tests.

A *unit* is what gets one draw: a row, or a cluster of rows. Draws are made in batches of
replicates. Each replicate takes its numbers from the stream in turn, so a seed gives the same
draws whatever the size of the batches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple, TypeAlias, get_args

import numpy as np

from hetreg.arrays import Array
from hetreg.checks import check_alpha, check_flag, check_whole
from hetreg.linalg.blocks import slices
from hetreg.options import Seed
from hetreg.progress import Progress

WildDistribution: TypeAlias = Literal["rademacher", "mammen", "webb", "normal"]
"""The distribution of a wild bootstrap's multipliers."""

DISTRIBUTIONS: tuple[WildDistribution, ...] = get_args(WildDistribution)

_WEBB_POINTS = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * [-1, -1, -1, 1, 1, 1]

EQUALLY_LIKELY_POINTS = {"rademacher": np.array([1.0, -1.0]), "webb": _WEBB_POINTS}
"""The points of the distributions that give each point the same probability."""

# The memory that a batch of replicates may always use.
_BATCH_BYTES = 2**24

# Draws are counted into arrays of about this length, which stay in cache. Seeded draws depend on
# it, so it must not change.
_COUNTING_LENGTH = 2**14

# A seed that is drawn for the user is below this, so that it is short enough to print and retype.
_SEED_LIMIT = 2**32


class RunSettings(NamedTuple):
    """The arguments that every resampling test and study takes, once they are checked."""

    reps: int
    seed: int
    alpha: float
    progress: bool


def check_run(
    reps: object, seed: object, alpha: object, progress: object, least: int = 1
) -> RunSettings:
    """Check those arguments, and turn the seed into a number. `least` is the least `reps`."""
    return RunSettings(
        check_whole(reps, "reps", least),
        seed_as_int(check_seed(seed)),
        check_alpha(alpha),
        check_flag(progress, "progress"),
    )


def check_seed(seed: object) -> Seed:
    if seed is None or isinstance(seed, np.random.Generator):
        return seed
    return check_whole(seed, "seed (unless it is a numpy Generator)")


def seed_as_int(seed: Seed) -> int:
    """A number that repeats the run: the user's, or one drawn from a Generator or afresh."""
    if isinstance(seed, int):
        return seed
    return int(np.random.default_rng(seed).integers(_SEED_LIMIT))


def wild_multipliers(
    rng: np.random.Generator, distribution: str, n_reps: int, n_units: int
) -> Array:
    """(n_reps, n_units) independent draws with mean 0 and variance 1, for a wild bootstrap.

    - ``"rademacher"``: −1 or 1, equally likely. They are one byte each, and not floats.
    - ``"normal"``: standard normal.
    - ``"webb"``: ±√(1/2), ±1 or ±√(3/2), equally likely.
    - ``"mammen"``: (1 − √5)/2 with probability (√5 + 1)/(2√5), and otherwise (1 + √5)/2.
    """
    if distribution == "rademacher":
        return _random_signs(rng, n_reps, n_units)
    if distribution == "normal":
        return rng.standard_normal((n_reps, n_units))

    uniform = rng.random((n_reps, n_units))
    if distribution == "webb":
        return np.asarray(_WEBB_POINTS[(len(_WEBB_POINTS) * uniform).astype(np.int8)])

    root_5 = math.sqrt(5)
    is_negative = uniform < (root_5 + 1) / (2 * root_5)
    return np.where(is_negative, (1 - root_5) / 2, (1 + root_5) / 2)


def _random_signs(rng: np.random.Generator, n_reps: int, n_units: int) -> Array:
    """−1 or 1 as int8, from one random bit each."""
    n_words = math.ceil(n_units / 64)
    words = rng.integers(2**64, size=(n_reps, n_words), dtype=np.uint64)

    # A fixed byte order gives the same signs on every machine.
    random_bytes = words.astype("<u8", copy=False).view(np.uint8)
    signs = np.unpackbits(random_bytes, axis=1, count=n_units).view(np.int8)

    # 2·bit − 1, in place.
    signs += signs
    signs -= 1
    return signs


def resample_counts(rng: np.random.Generator, n_reps: int, n_units: int) -> Array:
    """(n_reps, n_units): how often each unit comes up in `n_units` draws with replacement.

    The counts are one byte each. A count is near Poisson(1), so it passes 255 with odds below
    1e-500.
    """
    if n_units > _COUNTING_LENGTH:
        return _counts_by_stretches(rng, n_reps, n_units)

    counts = np.empty((n_reps, n_units), dtype=np.uint8)
    for batch in slices(n_reps, _COUNTING_LENGTH // n_units):
        drawn = rng.integers(n_units, size=(batch.stop - batch.start, n_units))
        if len(drawn) > 1:
            # Each replicate gets its own range of bins, so that one call counts them all.
            drawn += n_units * np.arange(len(drawn))[:, None]
        counts[batch] = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(-1, n_units)
    return counts


def _counts_by_stretches(rng: np.random.Generator, n_reps: int, n_units: int) -> Array:
    """`resample_counts` for many units, where counting at random would miss the cache.

    It first decides how many draws fall in each stretch of units, and then where in the stretch.
    The distribution is the same.
    """
    stretches = list(slices(n_units, _COUNTING_LENGTH))
    lengths = np.array([stretch.stop - stretch.start for stretch in stretches])

    counts = np.empty((n_reps, n_units), dtype=np.uint8)
    for replicate in counts:
        draws_by_stretch = rng.multinomial(n_units, lengths / n_units)
        for stretch, length, n_draws in zip(stretches, lengths, draws_by_stretch, strict=True):
            replicate[stretch] = np.bincount(rng.integers(length, size=n_draws), minlength=length)
    return counts


def batch_size(bytes_each: int, budget: int = 0) -> int:
    """How many replicates of this size fit in memory at once. A `budget` can only raise that."""
    return max(max(_BATCH_BYTES, budget) // bytes_each, 1)


def batches(n_reps: int, size: int, progress: bool, what: str) -> Iterator[slice]:
    """The replicates in slices of `size`, counted on a progress bar that is labelled `what`."""
    with Progress(what, "rep", n_reps, progress) as bar:
        for batch in slices(n_reps, size):
            yield batch
            bar.advance(batch.stop - batch.start)
