"""A simulated table for the examples in the docstrings."""

from __future__ import annotations

import numpy as np
import pandas as pd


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
    x, t = rng.uniform(1, 10, 200), np.arange(200)
    drift = np.convolve(rng.normal(size=204), [0.7, 0.5, 0.4, 0.2, 0.1], "valid")
    y = 1 + 2 * x + drift * np.sqrt(x) + rng.normal(size=200)
    return pd.DataFrame({"y": y, "x": x, "t": t, "g": rng.choice([*"abc"], 200), "firm": t % 20})
