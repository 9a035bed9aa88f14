"""Time hetreg beside its peers, and print the tables of docs/performance.md.

python tests/benchmarks/run.py [PART ...] [--only TEXT]
"""

import argparse
import importlib.util
import logging
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
from contenders import COMPILED, as_polars, fereg, is_weakly_linked, ours, pyfixest_cr1
from measure import Contender, has_r, in_python, in_r, side_by_side
from tabulate import tabulate
from workloads import (
    COUNTS,
    EXCHANGEABLE,
    MANY_STUDIES,
    META_REGRESSION,
    ON_POLARS,
    PANELS,
    SMALL,
    SMOOTHERS,
    STRUCTURES,
    TALL,
    TRIAL,
    WIDE,
    WORKLOADS,
    make_data,
    make_panel,
)

import hetreg as hr

MB = 2**20
FIXEST_CR1 = "feols(f, d, vcov = ~worker, lean = TRUE)$se"


def show(rows, *header):
    print(tabulate(rows, header, "pipe", disable_numparse=True), end="\n\n", flush=True)


def ms(seconds):
    return f"{1e3 * seconds:,.{0 if seconds > 0.02 else 1 if seconds > 0.002 else 2}f} ms"


def peers(only):
    against_peers(WORKLOADS, only, with_r=has_r())


def costs(only):
    floor(TALL)
    floor(WIDE)
    both = {"pandas": SMALL.ours, "polars": ON_POLARS}
    found = side_by_side(installed(both), SMALL.formula, SMALL.data, SMALL.calls)
    print("At 200 × 1:", ", ".join(f"{name} {ms(m.seconds)}" for name, m in found.items()), "\n")
    snapshots()
    slow = {
        "Huber": ours(loss="huber", vcov="pairs"),
        "ML": ours(variance=hr.ExpVariance(), method="ml", vcov="pairs"),
    }
    found = side_by_side(slow, "y ~ x0 + x1", partial(make_data, 400, 2, ()), 5)
    print("999 pairs at 400 × 2:", ", ".join(f"{n} {ms(m.seconds)}" for n, m in found.items()))
    steps = {"fit": ours(), "with summary()": lambda f, d: [len(str(hr.fit(f, d).summary()))]}
    found = side_by_side(steps, "y ~ .", partial(make_data, 6_000, 1_500, ()), 3)
    print("At 6,000 × 1,500:", ", ".join(f"{n} {ms(m.seconds)}" for n, m in found.items()), "\n")


def snapshots():
    """What it costs to copy the used columns of a polars table, and to watch 20 others."""

    def with_unused_columns(frame):
        return as_polars(frame.assign(**{f"unused{j}": frame["y"] + j for j in range(20)}))

    if not importlib.util.find_spec("polars"):
        return
    tables = {
        "pandas": TALL.ours,
        "polars": Contender(TALL.ours, as_polars),
        "polars with 20 unused columns": Contender(TALL.ours, with_unused_columns),
    }
    found = side_by_side(tables, TALL.formula, TALL.data, 9)
    times = ", ".join(f"{name} {ms(m.seconds)}" for name, m in found.items())
    print(f"At 1,000,000 × 10: {times}\n")


def installed(contenders):
    return {name: c for name, c in contenders.items() if importlib.util.find_spec(name)}


def ratio_to(peers, mine, target):
    if not peers:
        return ""
    ratio = min(found.seconds for found in peers) / mine.seconds
    verdict = "" if target is None else f" ({target}×{', missed' * bool(ratio < target)})"
    return f"{ratio:,.{2 if ratio < 3 else 1}f}×{verdict}"


def structures(only):
    against_peers(STRUCTURES, only, with_r=has_r())
    job = EXCHANGEABLE.formula, EXCHANGEABLE.data, 5
    reml, ols = (in_python(run, *job).seconds for run in (EXCHANGEABLE.ours, ours(vcov="HC3")))
    print(
        f"Exchangeable by REML at 1,000,000 × 10 takes {ms(reml)}, or {reml / ols:.1f} times OLS + "
        f"HC3, against a target of at most {EXCHANGEABLE.target}.\n"
    )


def trials(only):
    against_peers([TRIAL], only, with_r=has_r(["mmrm", "nlme"]))
    small, large = (
        in_python(TRIAL.ours, TRIAL.formula, replace(TRIAL, rows=rows).data, 1)
        for rows in (TRIAL.rows, 10 * TRIAL.rows)
    )
    print(
        f"With ten times the subjects, the time grows {large.seconds / small.seconds:.1f} times "
        f"and the peak {large.peak / small.peak:.1f}.\n"
    )


def weights(only):
    if only in META_REGRESSION.name:
        against_peers([META_REGRESSION], only, with_r=has_r(["metafor", "nlme"]))
        for work in MANY_STUDIES:
            many_studies(work)
    if only in COUNTS.name:
        counts(COUNTS)


def many_studies(work):
    reml, ols = side_by_side({"": work.ours, "OLS": ours()}, work.formula, work.data, 7).values()
    tenth = in_python(work.ours, work.formula, replace(work, rows=work.rows // 10).data, 7)
    print(
        f"{work.name} at {work.rows:,} × {work.regressors} takes {ms(reml.seconds)}, or "
        f"{reml.seconds / ols.seconds:.1f} times OLS, against a target of at most {work.target}. "
        f"Its peak is {reml.peak / MB:.0f} MB. From a tenth of the rows, the time grows "
        f"{reml.seconds / tenth.seconds:.1f} times and the peak {reml.peak / tenth.peak:.1f}.\n"
    )


def counts(work):
    kinds = {"large": work.ours, "1": ours(weights=hr.Frequency("ones")), "WLS": ours(weights="w")}
    large, ones, wls = side_by_side(kinds, work.formula, work.data, work.calls).values()
    print(
        f"Counts that sum to 1e11 at {work.rows:,} × {work.regressors} take {ms(large.seconds)}, "
        f"or {large.seconds / ones.seconds:.2f} times counts of 1 and "
        f"{large.seconds / wls.seconds:.2f} times WLS, against a target of at most {work.target}.\n"
    )


def against_peers(workloads, only, with_r):
    rows = []
    for work in workloads:
        size, job = f"{work.rows:,} × {work.regressors}", (work.formula, work.data)
        if only not in f"{work.name}, {size}":
            continue
        theirs = side_by_side(installed({"hetreg": work.ours} | work.python), *job, work.calls)
        mine = theirs.pop("hetreg")
        theirs |= {name: in_r(code, *job, work.r_calls) for name, code in work.r.items() if with_r}
        for name, found in theirs.items():
            np.testing.assert_allclose(mine.answer, found.answer, work.rtol, err_msg=name)
        ranked = sorted(theirs, key=lambda name: theirs[name].seconds)
        others = [theirs[name] for name in ranked if name not in COMPILED]
        every = theirs.values() if len(others) < len(theirs) else ()
        rows.append(
            [
                work.name,
                size,
                ms(mine.seconds),
                ", ".join(f"{name} {ms(theirs[name].seconds)}" for name in ranked) or "none found",
                ratio_to(every, mine, work.compiled_target),
                ratio_to(others, mine, work.target),
                f"{mine.peak / MB:,.1f} MB",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr)
    ratios = "To the fastest (target)", "Without fereg and polars-reg"
    show(rows, "Work", "Rows × regressors", "hetreg", "Peers", *ratios, "Our peak")


def floor(work):
    gram = Contender(lambda f, x: (x.T @ x)[0], lambda d: np.asfortranarray(d.assign(y=1.0)))
    fit, gram = side_by_side({"fit": work.ours, "gram": gram}, work.formula, work.data, 9).values()
    print(
        f"{work.name} at {work.rows:,} × {work.regressors} takes {fit.seconds / gram.seconds:.1f} "
        f"times one X.T @ X ({ms(gram.seconds)}), with peak extra memory of "
        f"{fit.peak / (8 * work.rows * work.regressors):.3f} times the size of X.\n"
    )


def absorbed(only):
    slopes, cr1, rows = TALL.formula, ours(vcov=hr.Cluster("worker")), []
    for design in (design for design in PANELS if only in design):
        formula = f"{slopes} | {PANELS[design]}"
        small, large = (partial(make_panel, design, n) for n in (100_000, 1_000_000))
        has_slopes = "[" in formula
        rivals = {"fereg": fereg({"CRV1": "worker"}), "pyfixest": pyfixest_cr1(design)}
        contenders = {"hetreg": cr1} if has_slopes else {"hetreg": cr1} | rivals
        found = side_by_side(installed(contenders), formula, large, 5)
        if has_r(["fixest", "nlme"]) and not is_weakly_linked(design):  # or it takes minutes
            found["fixest"] = in_r(FIXEST_CR1, formula, large, 5)

        mine, tenth = found["hetreg"], in_python(cr1, formula, small, 7)
        row = [design, ms(mine.seconds)]
        for name in [*rivals, "fixest"]:
            if (theirs := found.get(name)) is None:
                row.append("not run")
                continue
            # fixest's k counts the 100,000 slopes that are nested in the clusters.
            factor = (1 - 100_000 / 1_000_000) ** 0.5 if has_slopes else 1
            np.testing.assert_allclose(mine.answer, factor * theirs.answer, 1e-4, err_msg=name)
            row.append(f"{ms(theirs.seconds)}, {theirs.seconds / mine.seconds:.1f}×")
        growth = f"{mine.seconds / tenth.seconds:.1f}× / {mine.peak / tenth.peak:.1f}×"
        rows.append([*row, f"{mine.peak / 8e7:.1f}×", growth])
        print(*rows[-1], sep=" | ", file=sys.stderr)
    show(
        rows,
        "Effects",
        "hetreg",
        "fereg",
        "pyfixest",
        "fixest",
        "Peak over X",
        "Growth: time / peak",
    )
    job = f"{slopes} | worker + year", partial(make_panel, "Workers and years", 1_000_000)
    hc3, plain = (in_python(function, *job, 7).seconds for function in (ours(vcov="HC3"), cr1))
    cr2 = in_python(
        lambda f, d: hr.fit(f, d, vcov=hr.Cluster("worker", "CR2")).tidy()["std_error"],
        job[0],
        partial(make_panel, "Workers and years", 100_000, years=100),
        3,
    )
    print(
        f"With two effects, HC3 takes {hc3 / plain:.1f} times as long as CR1. CR2 with its df, on "
        f"1,000 units × 100 years, takes {ms(cr2.seconds)}.\n"
    )


def smoothers(only):
    formula, rows = TALL.formula, []
    for name in (name for name in SMOOTHERS if only in name):
        data, vcov, peer, rtol = SMOOTHERS[name]
        mine, theirs = side_by_side({"ours": ours(vcov=vcov), "": peer}, formula, data, 7).values()
        np.testing.assert_allclose(mine.answer, theirs.answer, rtol, err_msg=name)
        ratio = f"{theirs.seconds / mine.seconds:.1f}×"
        rows.append([name, ms(mine.seconds), ms(theirs.seconds), ratio, f"{mine.peak / MB:.0f} MB"])
    show(rows, "Covariance", "hetreg", "fereg", "Ratio", "Our peak")


def scale(only):
    cases = {
        "OLS + HC3": {"vcov": "HC3"},
        "WLS + HC5": {"weights": "w", "vcov": "HC5"},
        "HC2, Satterthwaite": {"vcov": hr.HC("HC2", df="satterthwaite")},
        "CR1": {"vcov": hr.Cluster("firm")},
        "CR2": {"vcov": hr.Cluster("firm", kind="CR2")},
        "Two-way CR1": {"vcov": hr.Cluster(["firm", "t // 10"])},
        "HAC": {"vcov": hr.HAC()},
        "HAC, quadratic-spectral": {"vcov": hr.HAC(kernel="quadratic-spectral")},
        "Pairs, 199": {"vcov": hr.PairsBootstrap(199, progress=False)},
        "Wild, 199": {"vcov": hr.WildBootstrap(199, progress=False)},
        "FGLS, two-step": {"variance": "~ x0"},
        "FGLS, REML": {"variance": "~ x0", "method": "reml"},
        "AR(1), REML": {"correlation": hr.AR1()},
        "ARMA(1, 1), REML": {"correlation": hr.ARMA(1, 1)},
        "Exchangeable, REML": {"correlation": hr.Exchangeable("firm")},
        "Huber": {"loss": "huber"},
    }
    formula, rows = TALL.formula, []
    for name in (name for name in cases if only in name):
        columns = ("w", "firm") + ("t",) * name.startswith(("AR", "Two-way"))
        small, large = (
            in_python(
                lambda f, d, name=name: hr.fit(f, data=d, **cases[name]).tidy()["std_error"],
                formula,
                lambda seed, n=n, columns=columns: make_data(n, 10, columns, seed),
                calls=3,
            )
            for n in (100_000, 1_000_000)
        )
        growth = large.seconds / small.seconds, large.peak / small.peak
        rows.append(
            [
                name,
                ms(large.seconds),
                f"{growth[0]:.1f}×",
                f"{large.peak / MB:,.0f} MB",
                f"{growth[1]:.1f}×",
            ]
        )
        print(*rows[-1], sep=" | ", file=sys.stderr)
    show(rows, "At 1,000,000 × 10", "Time", "Growth from 100,000", "Peak", "Growth from 100,000")


def import_time(only):
    code = (
        "import time; t = time.perf_counter(); import formulaic, pandas, scipy.special; "
        "u = time.perf_counter(); import hetreg; print(u - t, time.perf_counter() - u)"
    )
    with tempfile.TemporaryDirectory() as cache:  # an installed package has its bytecode
        env = os.environ | {"PYTHONPYCACHEPREFIX": cache, "PYTHONDONTWRITEBYTECODE": ""}
        runs = [
            subprocess.check_output([sys.executable, "-c", code], env=env).split() for _ in range(9)
        ]
    theirs, mine = np.min(np.array(runs, dtype=float), axis=0)
    print(f"import hetreg adds {ms(mine)} to the {ms(theirs)} of its dependencies.")
    m = hr.fit("y ~ x0", data=make_data(200, 1, (), 0))
    start = time.perf_counter()
    hr.coverage_study(m, ["HC0", "HC1", "HC2", "HC3", "HC4", "HC4m", "HC5"], reps=2000)
    print(f"coverage_study, 7 HC kinds, 2,000 × 200: {ms(time.perf_counter() - start)}.\n")


def dask(only):
    from on_dask import measure_sizes

    show(*measure_sizes())


if __name__ == "__main__":
    parts = {
        "peers": peers,
        "costs": costs,
        "structures": structures,
        "trials": trials,
        "weights": weights,
        "absorbed": absorbed,
        "smoothers": smoothers,
        "scale": scale,
        "import": import_time,
        "dask": dask,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--only", default="", help="run the workloads whose name has this text")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.disable(logging.INFO)  # a peer turns it on, and Dask then fills the screen
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    for part in options.parts:
        parts[part](options.only)
