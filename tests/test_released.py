"""A call written against a release still means the same. Each release's names are in reference/."""

import inspect
from functools import reduce

import numpy as np
import pytest
from helpers import ROOT

import hetreg as hr

RELEASED = sorted((ROOT / "tests/reference").glob("released-*.txt"))


def parameters(function):
    public = (p for p in inspect.signature(function).parameters.values() if p.name[0] != "_")
    return [(p.name, p.kind, p.default) for p in public]


def as_now_written(line):
    """None is the default of `fit`'s vcov, and is classical for all that these releases took."""
    return line.replace("vcov='classical'", "vcov=None") if line.startswith("fit(") else line


@pytest.mark.parametrize("listing", RELEASED, ids=lambda path: path.stem)
def test_the_released_signatures_still_hold(listing):
    """Arguments may be added at the end, or as keywords, if they have defaults."""
    for line in listing.read_text(encoding="utf-8").splitlines():
        name, _, arguments = as_now_written(line).removesuffix(")").partition("(")
        assert name.partition(".")[0] in hr.__all__
        value = reduce(getattr, name.split("."), hr)
        if not line.endswith(")"):
            continue
        then, now = parameters(eval(f"lambda {arguments}: 0", {"np": np})), parameters(value)
        positional = [p for p in then if p[1] is not inspect.Parameter.KEYWORD_ONLY]
        assert now[: len(positional)] == positional, line
        assert all(p in now for p in then), line
        assert all(p in then or p[2] is not inspect.Parameter.empty for p in now), line
