"""Time and peak memory of one contender, in Python or in R."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np


@dataclass(frozen=True)
class Measurement:
    seconds: float
    """The best of the calls, each on new data. Other work on a machine only ever adds time."""
    peak: float
    """Bytes allocated beyond the data."""
    answer: np.ndarray
    """For the data of seed 0. Sorted, because peers order terms differently."""


def peak_memory(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


class Contender(NamedTuple):
    run: Callable
    """From a formula and a table to standard errors."""
    table: Callable = lambda frame: frame
    """From pandas to the kind of table that it takes. This is not timed."""


def side_by_side(contenders, formula, make_data, calls):
    """They take turns, so that a machine whose speed drifts slows them all alike."""
    given = {
        name: c if isinstance(c, Contender) else Contender(c) for name, c in contenders.items()
    }
    answers = {name: c.run(formula, c.table(make_data(0))) for name, c in given.items()}  # warm-up
    best = dict.fromkeys(given, np.inf)
    for seeds in np.array_split(np.arange(1, calls + 1), min(calls, 10)):
        for name, contender in given.items():
            for seed in seeds:
                data = contender.table(make_data(seed))
                start = time.perf_counter()
                contender.run(formula, data)
                best[name] = min(best[name], time.perf_counter() - start)
    peaks = {
        name: peak_memory(partial(c.run, formula, c.table(make_data(0))))
        for name, c in given.items()
    }
    return {
        name: Measurement(best[name], peaks[name], np.sort(np.asarray(answers[name])))
        for name in given
    }


def in_python(function, formula, make_data, calls):
    return side_by_side({"": function}, formula, make_data, calls)[""]


def has_r(packages=("sandwich", "estimatr", "nlme", "MASS")):
    check = "; ".join(f"library({package})" for package in packages)
    found = shutil.which("Rscript")
    return bool(found) and not subprocess.run([found, "-e", check], capture_output=True).returncode


def in_r(expression, formula, make_data, calls):
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(calls + 1):
            data = make_data(seed)
            if "level" in data:
                data["level"] = data["level"].cat.codes
            data.to_numpy(dtype=float).T.tofile(Path(folder, str(seed)))
        script = Path(__file__).with_name("peer.R")
        arguments = [expression, formula, folder, ",".join(data), str(len(data)), str(calls)]
        done = subprocess.run(["Rscript", script, *arguments], stdout=subprocess.PIPE, check=True)
    seconds, peak, *answer = map(float, done.stdout.split())
    return Measurement(seconds, peak, np.sort(answer))
