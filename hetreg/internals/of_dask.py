"""What hetreg relies on in Dask that Dask does not document."""

from __future__ import annotations

from typing import Any


def share_partitions(series: Any, frame: Any) -> bool:
    """Whether Dask joins this Dask Series to this Dask DataFrame partition by partition.

    It does if both come from one source by steps that keep each row in its partition. Otherwise it
    shuffles them on the index, which puts values on the wrong rows if index labels repeat. Dask has
    no public way to ask which it will do, so this calls the function that its ``assign`` calls.
    """
    from dask.dataframe.dask_expr._expr import are_co_aligned

    return bool(are_co_aligned(series.expr, frame.expr))


def message_without_traceback(error: Exception) -> str:
    """An error's own message. Dask's "processes" scheduler appends the worker's traceback to it."""
    message, _, _ = str(error).partition("\n\nTraceback")
    return message
