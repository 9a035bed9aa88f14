"""Which standard errors can be trusted on this design: a simulation on the fit's own X."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from hetreg.cautions import mention, warn
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.choose import as_spec, covariance_choices, unused_name
from hetreg.diagnostics.intervals import Contender, FixedOmega, Refits, Reweighed
from hetreg.diagnostics.simulation import errors_like
from hetreg.errors import HetregError
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.limits import check_memory
from hetreg.result import Fit, solution_with_residuals, unpack_fit
from hetreg.tables import numbers
from hetreg.tables.layout import Layout
from hetreg.tables.table import Table, cautioned


@cautioned
def coverage_study(
    m: Fit,
    vcov: Any = ("classical", "HC0", "HC1", "HC2", "HC3"),
    sd: Any = None,
    reps: int = 2000,
    seed: randomness.Seed = None,
    alpha: float = 0.05,
    progress: bool = True,
    icc: float | None = None,
) -> Table:
    """Simulate y* = Xβ̂ + sd·Lz, refit, and count how often each interval covers β̂.

    The z are independent and normal, and LL' is the fit's correlation matrix, or the one that `icc`
    gives. Whatever the fit estimated is estimated anew in each replicate.

    Parameters
    ----------
    vcov
        A list of covariances, or a dict that names them.
    sd
        Each row's error standard deviation: a number or any per-row argument. By default
        |e|/√(1−h), the pattern in the fit's own residuals.
    reps
        The number of simulated data sets.
    seed
        An int or a numpy Generator. By default one is drawn, and printed.
    icc
        The correlation within a cluster, where the fit or a studied covariance has clusters and
        the fit has no correlation. By default the moment estimate from the residuals.

    Returns
    -------
    Table
        Its ``tidy()`` has ``term vcov coverage mc_error width width_mc_error reps``.

    Examples
    --------
    >>> import hetreg as hr
    >>> df = hr.example_data()
    >>> study = hr.coverage_study(hr.fit("y ~ x", data=df), ["classical", "HC3"], "x^2", seed=1)
    >>> study.tidy().query("term == 'x'")["coverage"].round(1).tolist()
    [0.9, 0.9]
    """
    solution = solution_with_residuals(m)
    reps, seed, alpha, progress = randomness.check_run(reps, seed, alpha, progress, least=2)
    part, known = solution.all_rows("coverage_study"), unpack_fit(m)[1].dependence
    if not part.ls.k:
        raise HetregError("The fit has no slopes, so there is no interval to study. Add a term.")
    contenders: dict[str, Contender] = {}
    for name, given in covariance_choices(vcov):
        if given is None:
            raise HetregError("coverage_study needs the covariances by name, as in ['HC1', 'HC3'].")
        # Once on the real data, so that bad arguments and warnings come out once.
        own = unpack_fit(m, given)[1]
        contenders[unused_name(name or own.name, contenders)] = Contender(
            as_spec(given) or given, own
        )
    check_memory(3 * reps * len(contenders) * part.ls.k, f"reps={reps:,}", "Use fewer.")
    ways = [way for c in contenders.values() for way in c.own.dependence.clusters]
    errors = errors_like(solution, known, [*known.clusters, *ways], sd, icc)
    seeds = np.random.SeedSequence(seed).spawn(2 + len(errors.shared))
    for_rows, for_bootstraps, *for_clusters = map(np.random.default_rng, seeds)
    refits = Refits(solution, known, alpha, for_bootstraps)
    batched = Reweighed(solution, alpha) if solution.refit else FixedOmega(part, alpha)
    quick = [c for c in contenders.values() if batched.takes(c)]
    slow = [c for c in contenders.values() if c not in quick]
    for some in randomness.batches(reps, 8 if slow else batched.size, progress, "coverage study"):
        noise = errors.draw([for_rows, *for_clusters], some.stop - some.start)
        left = batched.record(quick, noise) if quick else set()
        for at in range(len(noise)) if slow else sorted(left):
            refits.record(slow + quick * (at in left), noise[at])
    notes = [f"{reps:,} replicates, seed {seed}; {errors.text}"]
    if solution.refit:
        again = "robustness weights are" if solution.m_estimate else "error structure is"
        notes.append(f"The {again} estimated anew in each replicate")
    if solution.source.spec.lags_of_response:
        warn(
            "lagged-response",
            "coverage_study holds the lags of the response fixed, and so cannot show their bias.",
        )
    if refits.unsettled:
        mention(
            "unconverged-replicates",
            f"{refits.unsettled:,} replicates did not converge, and their last step is used.",
        )
    return _table(solution, contenders, alpha, notes)


def _table(
    solution: Solution, contenders: dict[str, Contender], alpha: float, notes: list[str]
) -> Table:
    frames = []
    for name, contender in contenders.items():
        low, high = np.concatenate(contender.ends, axis=1)
        widths = pd.DataFrame(high - low)
        covered = pd.DataFrame(np.where(np.isnan(low), np.nan, (low <= 0) & (high >= 0))).mean()
        columns = {
            "term": solution.names,
            "vcov": name,
            "coverage": covered,
            "mc_error": np.sqrt(covered * (1 - covered) / widths.count()),
            "width": widths.mean(),
            "width_mc_error": widths.sem(),
            "reps": widths.count(),
        }
        frames.append(pd.DataFrame(columns))
        if contender.own.label != name and contender.own.replicates is None:
            notes.append(f"Covariance {name}: {contender.own.label}")
        if contender.failures:
            warn(
                "failed-replicates",
                f"{len(contender.failures):,} replicates failed under {name}, and are left out. "
                f"The first said: {contender.failures[0]}",
            )
    frame = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    body = [
        [
            row.term if at % len(contenders) == 0 else "",
            row.vcov,
            *(numbers.fixed(value, 3) for value in (row.coverage, row.mc_error)),
            numbers.number(row.width),
        ]
        for at, row in enumerate(frame.itertuples())
    ]
    title = [describe.headline(solution), f"Real coverage of {100 - 100 * alpha:g}% intervals"]
    header = ["term", "covariance", "coverage", "MC error", "mean width"]
    return Table(Layout(title, header, body, notes=[describe.rows(solution), *notes]), frame)
