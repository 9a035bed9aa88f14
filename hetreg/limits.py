"""Sizes past which hetreg refuses to start. docs/limits.md states them for users.

Each limit turns a step that would run out of memory, or seem to hang, into an error with advice.
No argument changes a limit.

Every check takes `what`, the subject of its message, and `advice`, the sentence that ends it.
"""

from __future__ import annotations

import ctypes
import os
import sys
from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import ParamSpec, TypeVar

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
MAX_VISITS = 40
"""Distinct times of an unstructured or a Toeplitz correlation."""
MAX_VISIT_CORRELATIONS = 1_000
"""Their parameters. One unstructured matrix over the most visits has 780."""
MAX_PROBED_ROWS = 50_000
"""Rows for Kenward and Roger's covariance under a user's own correlation, whose time is as n²."""
MAX_SPLINE_DEGREE = 50
"""The degree of a B-spline."""
MAX_CLUSTER_WAYS = 12
"""Ways of clustering. With m of them, the covariance sums over 2^m − 1 intersections."""
MAX_LIKELIHOOD_PARAMS = 2_000
"""Variance parameters under ML or REML."""
MAX_REDUCED_LEVELS = 6_000
"""Levels of all the absorbed fixed effects but the largest. Their exact leverage and rank each take
a dense square matrix of this size."""
MAX_WORKING_UNITS = 3_000
"""Places, or scattered times, for a predicted coverage that needs a matrix of all their pairs."""
MAX_MARGINS = 10_000
"""Rows of a table of margins."""
MAX_SIMULTANEOUS_CONTRASTS = 1_000
"""Contrasts in one family under the max-t adjustment. So many take some ten seconds."""
MAX_PLOTTED_LINES = 28
"""Lines in a plot of margins. So many have each pairing of a colour and a style of line."""
MAX_PAIRS = 5 * 10**9
"""Pairs of places within Conley's cutoff. So many take some ten minutes."""
MAX_OPERATIONS = 2e11
"""Steps of matrix products in one computation. So many take some ten seconds."""
MAX_SAVED_BYTES = 100_000_000
"""The size of a saved fit."""
MAX_SAVED_VALUES = 5_000_000
"""The numbers, texts, names of fields, lists and objects in it."""
MAX_SAVED_CONTAINERS = 500_000
"""The lists and objects among those, each of which takes far more memory than a number."""
MAX_SAVED_DEPTH = 32
"""Lists and objects inside each other."""
MAX_SAVED_DIGITS = 100
"""The digits of a whole number in it."""
MAX_SAVED_EXPRESSION = 20_000
"""The characters of one expression in it."""
MAX_SAVED_EXPRESSIONS = 200_000
"""The characters of all its expressions. So many take some seconds to compile."""

BYTES_PER_FLOAT = 8
_GIB = 2**30

# An ordinary computer's memory, for a system that cannot be asked for its own.
_ASSUMED_MEMORY = 16 * _GIB

# So few values take 8 MB, and are not worth a question to the system.
_FEW_VALUES = 10**6

_FEWER_COLUMNS = (
    "Use fewer rows or columns. A factor with many levels needs no columns if it is absorbed, as "
    "in 'y ~ x | firm'."
)

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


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


def check_copies(copies: int, rows: int, columns: int, what: str) -> None:
    """Refuse a step that holds at least so many rows×columns arrays, if they cannot fit.

    The design was held to `memory_budget`, though it is seldom formed. A step that does form it may
    take the rest of the memory too.
    """
    n_values = copies * rows * columns
    if n_values <= _FEW_VALUES:
        return

    n_bytes, memory = BYTES_PER_FLOAT * n_values, usable_memory()
    if n_bytes > memory:
        raise HetregError(
            f"{what} would take {n_bytes / _GIB:,.1f} GiB or more, for {rows:,} rows by "
            f"{columns:,} columns, and the memory that this process may use is "
            f"{memory / _GIB:,.1f} GiB. {_FEWER_COLUMNS}"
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


class _OutOfMemory(HetregError, MemoryError):
    """Also a MemoryError, for a program that catches those."""


def explaining_memory(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """A decorator that turns a MemoryError into an error with advice.

    The checks cannot know how much memory is in use already, so a step may pass them and fail.
    """

    @wraps(function)
    def explained(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return function(*args, **kwargs)
        except _OutOfMemory:
            raise
        except MemoryError as error:
            raise _OutOfMemory(
                "This ran out of memory, of which the process may use "
                f"{usable_memory() / _GIB:,.1f} GiB in all. {_FEWER_COLUMNS}"
            ) from error

    return explained


def memory_budget() -> int:
    """The bytes that one step may ask for: half of `usable_memory`.

    Memory that is already in use is not counted; the other half is left for it.
    """
    return usable_memory() // 2


def usable_memory() -> int:
    """The least of the bytes that the machine, the container and the process allow."""
    return min([_machine_memory(), *_process_limits()])


@cache
def _machine_memory() -> int:
    """The bytes of physical memory, or of the container's share if that is less."""
    physical = _physical_memory() or _ASSUMED_MEMORY
    return min([physical, *container_limits(Path("/"))])


class _MemoryStatus(ctypes.Structure):
    """Windows's MEMORYSTATUSEX. Its amounts of memory are in bytes."""

    _fields_ = (
        ("length", ctypes.c_uint32),
        ("memory_load", ctypes.c_uint32),
        ("total_physical", ctypes.c_uint64),
        ("available_physical", ctypes.c_uint64),
        ("total_page_file", ctypes.c_uint64),
        ("available_page_file", ctypes.c_uint64),
        ("total_virtual", ctypes.c_uint64),
        ("available_virtual", ctypes.c_uint64),
        ("available_extended_virtual", ctypes.c_uint64),
    )


def _physical_memory() -> int | None:
    """The bytes of physical memory. None if the system does not say."""
    try:
        if sys.platform == "win32":
            # A library object of its own, because other packages set argument types on the shared
            # one, ``ctypes.windll.kernel32``.
            kernel32 = ctypes.WinDLL("kernel32")
            status = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus))
            if not kernel32.GlobalMemoryStatusEx(ctypes.pointer(status)):
                return None
            # A 32-bit process can address less than the machine has.
            return int(min(status.total_physical, status.total_virtual))

        n_pages = os.sysconf("SC_PHYS_PAGES")  # −1 where it is not known
        return n_pages * os.sysconf("SC_PAGE_SIZE") if n_pages > 0 else None
    except (AttributeError, OSError, ValueError):
        return None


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
