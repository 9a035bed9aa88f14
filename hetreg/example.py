"""A simulated table for the examples in the docstrings."""

from __future__ import annotations

import numpy as np
import pandas as pd

_N_ROWS = 200
_N_FIRMS = 20

# The errors are correlated up to four steps apart. The squares of these add up to about 1.
_MOVING_AVERAGE_WEIGHTS = (0.7, 0.5, 0.4, 0.2, 0.1)


def example_data() -> pd.DataFrame:
    """200 rows of y = 1 + 2x + e, where e grows with x and is correlated in the time t.

    The factor ``g`` and the 20 clusters of ``firm`` have no effect.

    Examples
    --------
    >>> import hetreg as hr
    >>> list(hr.example_data())
    ['y', 'x', 't', 'g', 'firm']
    """
    rng = np.random.default_rng(0)
    t = np.arange(_N_ROWS)
    x = rng.uniform(1, 10, _N_ROWS)

    shocks = rng.normal(size=_N_ROWS + len(_MOVING_AVERAGE_WEIGHTS) - 1)
    moving_average = np.convolve(shocks, _MOVING_AVERAGE_WEIGHTS, "valid")
    white_noise = rng.normal(size=_N_ROWS)
    y = 1 + 2 * x + moving_average * np.sqrt(x) + white_noise

    g = rng.choice(["a", "b", "c"], _N_ROWS)
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": g, "firm": t % _N_FIRMS})
