"""A progress bar that appears only when work turns out to be long."""

from __future__ import annotations

import sys
import time
from typing import Any

# Work that ends sooner than this would only make a bar flicker.
_DELAY_SECONDS = 1


class Progress:
    """Counts the steps of some work inside a ``with`` block.

    After a second, a terminal or a notebook gets a bar, if tqdm is installed.

    Parameters
    ----------
    what : str
        The bar's title.
    unit : str
        What one step is called.
    total : int, optional
        The number of steps, if it is known beforehand.
    wanted : bool
        False never shows a bar.
    """

    def __init__(self, what: str, unit: str, total: int | None = None, wanted: bool = True) -> None:
        self._title = what
        self._unit = unit
        self._total = total

        self._start_time = time.monotonic()
        self._steps_done = 0
        self._may_open_bar = wanted
        self._bar: Any = None  # a tqdm, once one is open

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *raised: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def advance(self, steps: int = 1) -> None:
        self._steps_done += steps

        if self._bar is not None:
            self._bar.update(steps)
        elif self._may_open_bar and time.monotonic() - self._start_time > _DELAY_SECONDS:
            self._may_open_bar = False  # one try is enough
            self._open_bar()

    def _open_bar(self) -> None:
        if not _is_interactive():
            return
        try:
            from tqdm.auto import tqdm
        except ImportError:
            return

        self._bar = tqdm(
            desc=self._title,
            unit=self._unit,
            total=self._total,
            initial=self._steps_done,
            leave=False,
        )


def _is_interactive() -> bool:
    """Whether this is a notebook or a terminal, and not a job whose output goes to a log."""
    if "ipykernel" in sys.modules:
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()
