"""Time and peak memory of one contender, in Python or in R."""

import shutil
import subprocess
import tempfile
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path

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


def in_python(function, formula, make_data, calls):
    answer = np.sort(np.asarray(function(formula, make_data(0))))  # also the warm-up
    times = []
    for seed in range(1, calls + 1):
        data = make_data(seed)
        start = time.perf_counter()
        function(formula, data)
        times.append(time.perf_counter() - start)
    data = make_data(0)
    return Measurement(min(times), peak_memory(lambda: function(formula, data)), answer)


def has_r():
    check = "for (p in c('sandwich', 'estimatr', 'nlme', 'MASS')) library(p, character.only = TRUE)"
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
