"""Requests that are too large are refused before memory is taken."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from helpers import F, refused, sample

import hetreg as hr


@pytest.mark.parametrize(
    ("arguments", "match"),
    [
        ({"formula": "y ~ x + id"}, "'id' has 60,000 levels"),
        ({"formula": "y ~ factor(t // 8)"}, "limit is 5,000.*7,500 levels"),
        ({"formula": "y ~ factor(t % 100):factor(t % 99)"}, "limit is 5,000"),
        ({"variance": "~ id"}, "'id' has 60,000 levels"),
        ({"formula": "y ~ poly(x, 10^9, raw=T)"}, "limit is 5,000"),
        ({"omega": np.broadcast_to(1.0, (60_000, 60_000))}, "omega needs a dense"),
        ({"correlation": hr.Spatial(["x", "z"])}, "Spatial needs a dense"),
    ],
)
def test_limits_are_checked_before_memory_is_taken(arguments, match):
    d = sample(60_000)
    d["id"] = "c" + d.t.astype(str)
    tracemalloc.start()
    try:
        with refused(match):
            hr.fit(**{"formula": F, "data": d} | arguments)
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()


def test_ols_with_hc3_takes_less_memory_than_half_again_x():
    names = [f"x{at}" for at in range(10)]
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 11)), columns=["y", *names])
    tracemalloc.start()
    try:
        hr.fit("y ~ .", d, vcov="HC3").summary()
        assert tracemalloc.get_traced_memory()[1] < 1.5 * d[names].to_numpy().nbytes
    finally:
        tracemalloc.stop()
