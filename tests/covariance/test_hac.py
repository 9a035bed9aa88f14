"""HAC against its dense formula."""

import numpy as np
import pytest
from helpers import (
    F,
    arrays,
    close,
    textbook,
)

import hetreg as hr


@pytest.mark.parametrize("lags", [0, 2, 30])
@pytest.mark.parametrize("spacing", [1, 50])
def test_hac_counts_gaps(d, lags, spacing):
    d = d.assign(t=np.where(d.t < 100, d.t, spacing * d.t)).sample(frac=0.8, random_state=0)
    _, e, solver, _ = textbook(*arrays(d))
    u = np.abs(d.t.to_numpy()[:, None] - d.t.to_numpy()) / (lags + 1)
    expected = (solver * e) @ np.maximum(1 - u, 0) @ (solver * e).T
    close(hr.fit(F, d).cov_params(hr.HAC(lags, time="t")), expected)
