"""Which standard errors can be trusted on this design: a simulation on the fit's own X."""

from __future__ import annotations

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetreg.arrays import Array
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.bootstrap.schemes import PairsBootstrap, WildBootstrap
from hetreg.covariance.choose import as_spec, covariance_choices, distinct
from hetreg.covariance.classical import Classical
from hetreg.covariance.core import Covariance
from hetreg.covariance.hc import HC, inflation
from hetreg.design.design import Design
from hetreg.errors import HetregError, muted, warn
from hetreg.estimators.refit import refitting
from hetreg.estimators.solution import Estimator, Part, Solution, fitted_values
from hetreg.formula import evaluation
from hetreg.formula.binding import bind_argument
from hetreg.inference import describe
from hetreg.inference.coefficients import coefficients, critical_t
from hetreg.limits import check_memory
from hetreg.result import Fit, make_fit, parts_of, with_residuals
from hetreg.tables import numbers
from hetreg.tables.layout import Layout, Number
from hetreg.tables.table import Table


def coverage_study(
    m: Fit,
    vcov: Any = ("classical", "HC0", "HC1", "HC2", "HC3"),
    sd: Any = None,
    reps: int = 2000,
    seed: randomness.Seed = None,
    alpha: float = 0.05,
    progress: bool = True,
) -> Table:
    """Simulate y* = Xβ̂ + sd·z, refit, and count how often each interval covers β̂.

    Parameters
    ----------
    vcov
        A list of covariances, or a dict that names them.
    sd
        Each row's error standard deviation: a number or any per-row argument. By default
        |e|/√(1−h), the pattern in the fit's own residuals. The z are independent and normal.
    reps
        The number of simulated data sets.
    seed
        An int or a numpy Generator. By default one is drawn, and printed.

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
    solution = with_residuals(m)
    reps, seed, alpha, progress = randomness.check_run(reps, seed, alpha, progress, least=2)
    part = solution.local("coverage_study")
    spread = _spread(part, sd)
    design, estimator = refitting(solution, "coverage_study")
    contenders: dict[str, _Contender] = {}
    errors, extra = map(np.random.default_rng, np.random.SeedSequence(seed).spawn(2))
    for name, given in covariance_choices(vcov):
        if given is None:
            raise HetregError("coverage_study needs the covariances by name, as in ['HC1', 'HC3'].")
        # Once on the real data, so that bad arguments and warnings come out once.
        own = parts_of(m, given)[1]
        contenders[distinct(name or own.name, contenders)] = _Contender(
            as_spec(given) or given, own
        )
    check_memory(3 * reps * len(contenders) * part.ls.k, f"reps={reps:,}", "Use fewer.")
    quick = [
        c for c in contenders.values() if isinstance(c.spec, (Classical, HC)) and not solution.rerun
    ]
    slow = [c for c in contenders.values() if c not in quick]
    truth = fitted_values(estimator(design).ls, replace(design, offset=None)) if slow else design.y
    batched = _Batched(part, alpha)
    size = 8 if slow else max(2**18 // len(spread), 1)
    for some in randomness.batches(reps, size, progress, "coverage study"):
        noise = spread * errors.standard_normal((some.stop - some.start, len(spread)))
        if quick:
            batched.record(
                quick, noise if design.weights is None else noise * np.sqrt(design.weights)
            )
        for row in noise if slow else ():
            _record_refit(slow, estimator, replace(design, y=truth + row), solution, alpha, extra)
    source = "|e|/sqrt(1-h)" if sd is None else sd if isinstance(sd, (str, Real)) else "as given"
    notes = [f"{reps:,} replicates, seed {seed}; normal errors with sd {source}"]
    return _table(solution, contenders, alpha, notes)


def _spread(part: Part, sd: Any) -> Array:
    """The errors' sd on the rows that `refitting` gives, which a correlation leaves whitened."""
    whitening, rows = part.whitening, part.design.rows
    if sd is None:
        resid = part.whitened if whitening.decorrelation else part.resid
        return np.asarray(np.nan_to_num(np.abs(resid) / np.sqrt(part.remainder)))
    given = np.full(rows.table.n, sd) if isinstance(sd, Real) else sd
    values = evaluation.numbers(bind_argument(given, "sd", rows.table), rows)
    if values.min() < 0 or not values.any():
        raise HetregError("sd must not be negative, and must be above zero somewhere.")
    return (
        values * whitening.root
        if whitening.decorrelation and whitening.root is not None
        else values
    )


class _Contender:
    """One covariance, and the ends of its intervals relative to the truth."""

    def __init__(self, spec: Any, own: Covariance) -> None:
        self.spec, self.own = spec, own
        self.ends: list[Array] = []
        self.failures: list[str] = []


class _Batched:
    """Classical and HC intervals for many responses at once, when Ω is fixed."""

    def __init__(self, part: Part, alpha: float) -> None:
        self.part, self.alpha, self.q = part, alpha, part.orthonormal()

    def record(self, contenders: list[_Contender], noise: Array) -> None:
        part, ls = self.part, self.part.ls
        moves = noise @ self.q.T
        squares, h = (noise - moves @ self.q) ** 2, part.leverage * ~part.unit
        directions, lengths = contenders[0].own.directions(None)
        shares, misses = (directions @ self.q) ** 2, moves @ ls.basis.T
        for contender in contenders:
            if isinstance(contender.spec, HC):
                factor = inflation(contender.spec.kind, h, ls.n, ls.k, float(part.leverage.max()))
                variances = squares @ (shares * factor**2).T
            else:
                variances = squares.sum(axis=1)[:, None] / ls.df_resid
            margin = critical_t(contender.own.dfs(), self.alpha) * lengths * np.sqrt(variances)
            margin[:, contender.own.is_blind(directions)] = np.nan
            contender.ends.append(np.array([misses - margin, misses + margin]))


def _record_refit(
    contenders: list[_Contender],
    estimator: Estimator,
    design: Design,
    original: Solution,
    alpha: float,
    rng: np.random.Generator,
) -> None:
    found = None
    for contender in contenders:
        spec, ends = contender.spec, np.full((2, original.ls.k), np.nan)
        if isinstance(spec, (PairsBootstrap, WildBootstrap)):
            spec = replace(spec, seed=rng, progress=False)
        try:
            with muted():
                found = found or estimator(design)
                intervals = coefficients(*parts_of(make_fit(found, spec)), alpha)
            ends = np.array([intervals.conf_low, intervals.conf_high]) - original.ls.params
        except HetregError as error:
            contender.failures.append(str(error))
        contender.ends.append(ends[:, None])


def _table(
    solution: Solution, contenders: dict[str, _Contender], alpha: float, notes: list[str]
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
            failed = f"{len(contender.failures):,} replicates failed under {name}, and are left out"
            warn(f"{failed}. The first said: {contender.failures[0]}")
            notes.append(failed)
    frame = pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)
    body = [
        [
            row.term if at % len(contenders) == 0 else "",
            row.vcov,
            *(
                Number(f"{value:.3f}".replace("nan", "NaN"))
                for value in (row.coverage, row.mc_error)
            ),
            Number(numbers.number(row.width)),
        ]
        for at, row in enumerate(frame.itertuples())
    ]
    title = [describe.headline(solution), f"Real coverage of {100 - 100 * alpha:g}% intervals"]
    header = ["term", "covariance", "coverage", "MC error", "mean width"]
    return Table(Layout(title, header, body, notes=[describe.rows(solution), *notes]), frame)
