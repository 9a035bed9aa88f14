"""Sizes past which hetreg refuses to start. docs/limits.md states them for users."""

from __future__ import annotations

import os
from functools import cache

from hetreg.errors import HetregError

MAX_DEPTH = 50
MAX_TOKENS = 50_000
MAX_TERMS = 5_000
MAX_COLUMNS = 5_000
MAX_FACTORS_IN_TERM = 8
MAX_DENSE_ROWS = 15_000
MAX_ARMA_ORDER = 50


@cache
def memory_budget() -> int:
    """The bytes that one array may take: half of the machine's memory."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2
    except (AttributeError, OSError, ValueError):  # Windows has no sysconf
        return 8 * 2**30


def check_memory(cells: int, what: str, advice: str) -> None:
    if 8 * cells > memory_budget():
        raise HetregError(
            f"{what} would take {8 * cells / 2**30:,.1f} GiB, more than half of this machine's "
            f"memory. {advice}"
        )


def check_columns(columns: int, rows: int, what: str, advice: str) -> None:
    if columns > MAX_COLUMNS:
        raise HetregError(f"{what} has {columns:,} columns; the limit is {MAX_COLUMNS:,}. {advice}")
    check_memory(columns * rows, f"{what}, with {columns:,} columns,", advice)


def check_dense(rows: int, what: str, advice: str) -> None:
    if rows > MAX_DENSE_ROWS:
        raise HetregError(
            f"{what} needs a dense {rows:,} x {rows:,} matrix; the limit is {MAX_DENSE_ROWS:,} "
            f"rows. {advice}"
        )
