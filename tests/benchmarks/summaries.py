"""What the cautions about coverage add to `summary()`, as a ratio to an earlier hetreg.

    git worktree add ../earlier 6c844cb && python tests/benchmarks/summaries.py ../earlier

Each version runs in a process of its own, and they take turns.
"""

import json
import os
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from tabulate import tabulate

import hetreg as hr

ROWS = 1_000_000
CALLS = 5
REGRESSORS = [f"x{j}" for j in range(10)]
EFFECTS = "| unit + year"
ALONG_UNITS = hr.HAC(time="year", groups="unit")

# The response, any effects, and the covariance.
WORKLOADS = {
    "HC1": ("y", "", "HC1"),
    "HC3": ("y", "", "HC3"),
    "HC1, absorbed": ("y", EFFECTS, "HC1"),
    "HC3, absorbed": ("y", EFFECTS, "HC3"),
    "CR1, 50 clusters": ("y", "", hr.Cluster("state")),
    "CR1, 50 clusters that the effects cross": ("y", EFFECTS, hr.Cluster("state")),
    "CR1, 10 clusters that the effects cross": ("y", EFFECTS, hr.Cluster("state % 10")),
    "CR1 by unit, absorbed": ("y", EFFECTS, hr.Cluster("unit")),
    "HAC": ("y", "", hr.HAC(20)),
    "HAC, with a caution": ("persistent", "", hr.HAC(4)),
    "HAC by unit, absorbed": ("y", EFFECTS, ALONG_UNITS),
    "Driscoll–Kraay": ("y", "", hr.DriscollKraay("year")),
    "Driscoll–Kraay, absorbed": ("y", EFFECTS, hr.DriscollKraay("year")),
}


def make_panel():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.normal(size=(ROWS, 11)), columns=["y", *REGRESSORS])
    unit, year = np.divmod(np.arange(ROWS), 50)
    persistent = lfilter([1], [1, -0.9], d["y"])
    return d.assign(unit=unit, year=year, state=rng.integers(50, size=ROWS), persistent=persistent)


def serve():
    """For each name that is read, write the seconds of its fit with `bse`, and of its summary."""
    warnings.simplefilter("ignore")
    d = make_panel()
    for line in sys.stdin:
        response, effects, vcov = WORKLOADS[json.loads(line)]
        start = time.perf_counter()
        m = hr.fit(f"{response} ~ {' + '.join(REGRESSORS)} {effects}", d, vcov=vcov)
        assert m.bse.notna().all()
        fitted = time.perf_counter()
        m.summary()
        print(json.dumps([fitted - start, time.perf_counter() - fitted]), flush=True)


def start(folder):
    return subprocess.Popen(
        [sys.executable, __file__, "--serve"],
        env=os.environ | {"PYTHONPATH": str(folder)},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
    )


def ask(server, name):
    print(json.dumps(name), file=server.stdin, flush=True)
    return json.loads(server.stdout.readline())


def compare(earlier):
    rows = []
    with start(earlier) as old, start(Path(__file__).parents[2]) as new:
        for name in WORKLOADS:
            times = [[ask(old, name), ask(new, name)] for _ in range(CALLS)]
            (old_fit, old_summary), (fit, summary) = np.min(times, axis=0)
            ratios = [summary / old_summary, (fit + summary) / (old_fit + old_summary)]
            rows.append([name, f"{1e3 * summary:.0f} ms", *ratios, fit / old_fit])

    header = ["Covariance", "summary()", "Ratio", "With the fit", "The fit alone"]
    print(tabulate(rows, header, "github", floatfmt=".2f"))


if __name__ == "__main__":
    if sys.argv[1] == "--serve":
        serve()
    else:
        compare(sys.argv[1])
