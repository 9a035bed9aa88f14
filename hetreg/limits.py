"""Sizes past which hetreg refuses to start. docs/limits.md states them for users.

Each limit turns a step that would run out of memory, or seem to hang, into an error with advice.
No argument changes a limit.

Every check takes `what`, the subject of its message, and `advice`, the sentence that ends it.
"""

from __future__ import annotations

import os
import sys
from functools import cache
from pathlib import Path

from hetreg.errors import HetregError

MAX_DEPTH = 50
"""Brackets inside brackets, in a formula."""
MAX_TOKENS = 50_000
"""Names and symbols in a formula."""
MAX_TERMS = 5_000
"""Terms of a formula, once its operators are expanded."""
MAX_COLUMNS = 5_000
"""Columns of a model matrix."""
MAX_FACTORS_IN_TERM = 8
"""Categorical variables crossed in one term."""
MAX_DENSE_ROWS = 15_000
"""Rows of a dense n×n matrix, which then takes 1.8 GB."""
MAX_ARMA_ORDER = 50
"""Each of the orders p and q of an ARMA correlation."""
MAX_UNSTRUCTURED_TIMES = 40
"""Distinct times of an unstructured correlation, which has a parameter for each pair of them."""
MAX_SPLINE_DEGREE = 50
"""The degree of a B-spline."""
MAX_CLUSTER_WAYS = 12
"""Ways of clustering. With m of them, the covariance sums over 2^m − 1 intersections."""
MAX_LIKELIHOOD_PARAMS = 2_000
"""Variance parameters under ML or REML."""
MAX_REDUCED_LEVELS = 6_000
"""Levels of all the absorbed fixed effects but the largest. Their exact leverage and rank each take
a dense square matrix of this size."""
MAX_MARGINS = 10_000
"""Rows of a table of margins."""
MAX_PAIRS = 5 * 10**9
"""Pairs of places within Conley's cutoff. So many take some ten minutes."""
MAX_OPERATIONS = 2e11
"""Steps of matrix products in one computation. So many take some ten seconds."""

BYTES_PER_FLOAT = 8
_GIB = 2**30

# An ordinary computer's memory, for a system that cannot be asked for its own.
_ASSUMED_MEMORY = 16 * _GIB


def check_count(number: int, limit: int, what: str, advice: str) -> None:
    if number > limit:
        raise HetregError(f"{what} is {number:,}; the limit is {limit:,}. {advice}")


def check_memory(n_values: int, what: str, advice: str) -> None:
    """Refuse to hold this many float64 values if they would exceed `memory_budget`."""
    n_bytes = BYTES_PER_FLOAT * n_values
    budget = memory_budget()
    if n_bytes > budget:
        raise HetregError(
            f"{what} would take {n_bytes / _GIB:,.1f} GiB, and the limit is half of the memory "
            f"that this process may use, or {budget / _GIB:,.1f} GiB. {advice}"
        )


def check_work(operations: float, what: str, advice: str) -> None:
    """Refuse work that grows much faster than the data, once it would take too long.

    One operation is one multiplication and addition in a matrix product.
    """
    if operations > MAX_OPERATIONS:
        raise HetregError(
            f"{what} would take about {operations:.0e} operations; the limit is "
            f"{MAX_OPERATIONS:.0e}. {advice}"
        )


def check_columns(columns: int, rows: int, what: str, advice: str) -> None:
    """Refuse a rows×columns matrix that is too wide, or too large for memory."""
    if columns > MAX_COLUMNS:
        raise HetregError(f"{what} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. {advice}")
    check_memory(columns * rows, f"{what}, with {columns:,} columns,", advice)


def check_dense(rows: int, copies: int, what: str, advice: str) -> None:
    """Refuse a rows×rows matrix that is too large, where `copies` of it are held at once."""
    if rows > MAX_DENSE_ROWS:
        raise HetregError(
            f"{what} needs a dense {rows:,} x {rows:,} matrix; the limit is {MAX_DENSE_ROWS:,} "
            f"rows. {advice}"
        )
    check_memory(copies * rows**2, f"{what}, on {rows:,} rows,", advice)


def memory_budget() -> int:
    """The bytes that one step may ask for: half of what the machine, container or process allows.

    Memory that is already in use is not counted; the other half is left for it.
    """
    return min([_machine_memory(), *_process_limits()]) // 2


@cache
def _machine_memory() -> int:
    """The bytes of physical memory, or of the container's share if that is less."""
    try:
        physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, OSError, ValueError):  # Windows has no sysconf
        return _ASSUMED_MEMORY
    return min([physical, *container_limits(Path("/"))])


def container_limits(root: Path) -> list[int]:
    """The memory limits, in bytes, of this process's Linux control groups and of their parents.

    `root` is the top of the file system.
    """
    limits = []
    for line in _text_or_empty(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:  # version 2 of control groups
            base = root / "sys/fs/cgroup"
            file_name = "memory.max"
        elif "memory" in controllers.split(","):  # version 1
            base = root / "sys/fs/cgroup/memory"
            file_name = "memory.limit_in_bytes"
        else:
            continue

        # Inside a container the group's own folder is often mounted as the base.
        group_folder = Path(group.lstrip("/"))
        for folder in (group_folder, *group_folder.parents):
            limit = _text_or_empty(base / folder / file_name).strip()
            if limit.isdigit():  # it is "max" where there is none
                limits.append(int(limit))
    return limits


def _text_or_empty(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8", errors="replace")
    except OSError:
        return ""


def _process_limits() -> list[int]:
    """Any limits, in bytes, that ``ulimit`` puts on this process's address space and data."""
    if sys.platform == "win32":
        return []
    import resource

    limits = []
    for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA):
        soft_limit, _ = resource.getrlimit(kind)
        if soft_limit > 0:  # it is −1 where there is none
            limits.append(soft_limit)
    return limits
