"""Requests that are too large are refused before memory is taken."""

import itertools
import os
import sys
import time
import tracemalloc
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
from helpers import F, arrays, close, refused, sample, textbook

import hetreg as hr
from hetreg import limits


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


@pytest.mark.parametrize(
    ("effects", "vcov", "times"), [("", "HC3", 1.5), ("| firm + year", hr.Cluster("firm"), 2.5)]
)
def test_a_fit_takes_little_memory_beside_x(effects, vcov, times):
    names = [f"x{at}" for at in range(10)]
    d = pd.DataFrame(np.random.default_rng(0).normal(size=(200_000, 11)), columns=["y", *names])
    d["firm"], d["year"] = np.divmod(np.arange(len(d)), 10)
    # As the manual says, under pandas 2 the snapshot is a copy of the table.
    snapshot = d.memory_usage().sum() if pd.__version__.startswith("2.") else 0
    tracemalloc.start()
    try:
        m = hr.fit(f"y ~ {' + '.join(names)} {effects}", d, vcov=vcov)
        m.tidy() if effects else m.summary()
        assert tracemalloc.get_traced_memory()[1] - snapshot < times * d[names].to_numpy().nbytes
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("told", "match"),
    [
        ({"variance": hr.GroupVariance("t // 10"), "method": "ml"}, "3,000; the limit is 2,000"),
        ({"formula": "y ~ cr(x, df=50000)"}, "limit is 5,000"),
        ({"formula": "y ~ cc(x, knots=range(50000))"}, "limit is 5,000"),
        ({"formula": "y ~ bs(x, degree=3000)"}, "limit is 50"),
        ({"vcov": hr.Cluster([f"t % {at}" for at in range(2, 32)])}, "30; the limit is 12"),
        ({"vcov": hr.HAC(10**9, "quadratic-spectral", "t * t * t")}, None),
    ],
)
def test_a_request_that_would_hang_is_refused(told, match):
    with refused(match or "operations"):
        hr.fit(**{"formula": F, "data": sample(30_000 if match else 80_000)} | told)


def test_a_joint_cr2_test_that_would_hang_is_refused():
    m = hr.fit("y ~ factor(t % 101)", sample(12_000), vcov=hr.Cluster("t // 2", "CR2"))
    with refused("100 restrictions.*(operations|memory)"):
        m.wald_test(np.eye(101)[1:])


def test_hac_across_one_huge_gap():
    d = sample(600).eval("t = t + (t >= 300) * 10**12")
    m = hr.fit(F, d, vcov=hr.HAC(40, "quadratic-spectral", "t"))
    angle = 1.2 * np.pi * np.maximum(abs(d.t.values[:, None] - d.t.values), 1e-2) / 41
    kernel = np.where(np.eye(600), 1, 3 * (np.sin(angle) / angle - np.cos(angle)) / angle**2)
    _, e, solver, _ = textbook(*arrays(d))
    close(m.cov_params(), (solver * e) @ kernel @ (solver * e).T)


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/a/b", {"a/memory.max": "1000", "a/b/memory.max": "max"}),
        ("0::/", {"memory.max": "1000\n"}),
        ("5:cpu:/x\n4:memory:/docker/abc", {"memory/memory.limit_in_bytes": "1000"}),
    ],
)
def test_a_containers_memory_limit_is_read(tmp_path, groups, files):
    named = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert limits.container_limits(tmp_path) == [1000]


def test_the_limit_of_the_process_is_heeded(d, monkeypatch):
    monkeypatch.setattr(pytest.importorskip("resource"), "getrlimit", lambda kind: (2**27, -1))
    with refused("limit is half.*0.1 GiB"):
        hr.fit(F, d, vcov=hr.WildBootstrap(10**6))


def test_a_system_that_cannot_be_asked_is_taken_to_have_16_gib(monkeypatch):
    with monkeypatch.context() as patch:
        patch.delattr(os, "sysconf", raising=False)
        patch.setattr(sys, "platform", "win32")
        patch.setattr(limits, "_machine_memory", limits._machine_memory.__wrapped__)  # no cache
        budget = limits.memory_budget()
    assert budget == 8 * 2**30


@pytest.mark.parametrize(
    ("error", "match"), [(MemoryError, "needs more memory"), (ValueError, "gave no reason")]
)
def test_a_function_that_fails_without_a_message(d, error, match):
    def failing(x):
        raise error

    with refused(match):
        hr.fit("y ~ failing(x)", d)


@pytest.mark.parametrize("has_tqdm", [True, False])
def test_long_work_in_a_notebook_shows_a_bar_if_it_can(d, monkeypatch, has_tqdm):
    tqdm, clock = Mock(), itertools.count(step=2)
    monkeypatch.setitem(sys.modules, "ipykernel", Mock())
    monkeypatch.setitem(sys.modules, "tqdm.auto", Mock(tqdm=tqdm) if has_tqdm else None)
    monkeypatch.setattr(time, "monotonic", lambda: next(clock))

    assert len(hr.fit(F, d, vcov=hr.WildBootstrap(19, seed=1)).draws) == 19
    assert tqdm.called == has_tqdm
