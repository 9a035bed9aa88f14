"""Which standard errors can be trusted on this design: a simulation on the fit's own X.

Each *replicate* adds new errors to the fitted values and fits again, so the fit's coefficients are
the truth. An interval's *coverage* is the share of the replicates in which it holds the truth.
`hetreg.diagnostics.simulation` draws the errors, and `hetreg.diagnostics.intervals` refits.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from hetreg.cautions import mention, warn
from hetreg.covariance.bootstrap import randomness
from hetreg.covariance.choose import as_spec, covariance_choices, unused_name
from hetreg.design.dependence import Dependence
from hetreg.diagnostics.intervals import Intervals, Refitter, StudiedCovariance, batch_method
from hetreg.diagnostics.simulation import ErrorModel, error_model_for
from hetreg.errors import HetregError
from hetreg.estimators.additive import has_additive_variance
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import solution_with_scale, unpack_fit
from hetreg.inference import describe, naming
from hetreg.limits import check_copies, check_memory
from hetreg.options import PerRow, Seed, VcovName
from hetreg.result import Fit, SeveralVcovs
from hetreg.tables import headings, numbers
from hetreg.tables.layout import Layout
from hetreg.tables.names import Heading, Name
from hetreg.tables.table import Table, cautioned

_USUAL_VCOVS: tuple[VcovName, ...] = ("classical", "HC0", "HC1", "HC2", "HC3")

# Each interval has two ends and a width.
_FLOATS_PER_INTERVAL = 3

# A study holds at least so many arrays of the size of X.
_COPIES_OF_X = 2

# Refits are slow, so they are drawn a few at a time, which keeps the progress bar moving.
_REFIT_BATCH_SIZE = 8

_HEADER = (
    headings.TERM,
    Heading("covariance", ["vcov"]),
    Heading("coverage"),
    Heading("MC error", ["mc_error"]),
    Heading("mean width", ["width"]),
)


@cautioned
def coverage_study(
    m: Fit,
    vcov: SeveralVcovs = _USUAL_VCOVS,
    sd: float | PerRow | None = None,
    reps: int = 2000,
    seed: Seed = None,
    alpha: float = 0.05,
    progress: bool = True,
    icc: float | None = None,
) -> Table:
    """Simulate y* = Xβ̂ + sd·Lz, refit, and count how often each interval covers β̂.

    The z are independent and normal, and LL' is the fit's correlation matrix, or the one that `icc`
    gives. Whatever the fit estimated is estimated anew in each replicate. X and any weights
    stay as they are. Frequency weights are refused.

    Parameters
    ----------
    vcov
        A list of covariances, or a dict that names them. The default leaves out any that the fit
        cannot have, such as the classical one under Sampling weights. After `AdditiveVariance`
        it adds ``"knapp-hartung"``.
    sd
        Each row's error standard deviation: a number or any per-row argument. By default
        |e|/√(1−h), the pattern in the fit's own residuals; or if the fit knows its scale, the
        standard deviations that it gives the rows.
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
    solution = solution_with_scale(m)
    solution.weighting.require_single_rows(needed_by="coverage_study")
    run = randomness.check_run(reps, seed, alpha, progress, least=2)
    k = solution.all_rows(needed_by="coverage_study").ls.k
    if k == 0:
        raise HetregError("The fit has no slopes, so there is no interval to study. Add a term.")
    check_copies(_COPIES_OF_X, solution.n_rows, k, "coverage_study")

    if vcov is _USUAL_VCOVS:
        vcov = _usual_vcovs_for(solution)
    studied = _studied_covariances(m, vcov)
    n_intervals = run.reps * len(studied) * k
    check_memory(_FLOATS_PER_INTERVAL * n_intervals, f"reps={run.reps:,}", "Use fewer.")

    _, fit_covariance = unpack_fit(m)
    dependence = fit_covariance.dependence
    studied_dependences = [covariance.on_data.dependence for covariance in studied.values()]
    error_model = error_model_for(solution, dependence, studied_dependences, sd, icc)

    n_unconverged = _run_replicates(solution, dependence, list(studied.values()), error_model, run)
    _caution_about_replicates(solution, studied, n_unconverged)

    frame = _tidy_frame(solution.names, studied)
    title = [describe.headline(solution), f"Real coverage of {100 - 100 * run.alpha:g}% intervals"]
    body = _body(frame, naming.coefficient_names(solution.design_info), len(studied))
    notes = _notes(solution, studied, error_model, run)
    layout = Layout(title, _HEADER, body, notes=notes, vocabulary=naming.vocabulary(solution))
    return Table(layout, frame)


def _usual_vcovs_for(solution: Solution) -> Sequence[VcovName]:
    """The covariances to study if the user named none."""
    if not solution.weighting.models_variance:
        return [name for name in _USUAL_VCOVS if name != "classical"]
    if solution.ls.is_perfect:  # the others need residuals
        return ["classical"]
    if has_additive_variance(solution):
        return [*_USUAL_VCOVS, "knapp-hartung"]
    return _USUAL_VCOVS


def _studied_covariances(m: Fit, vcov: SeveralVcovs) -> dict[str, StudiedCovariance]:
    """The covariances to study, by the names that the table gives them."""
    studied: dict[str, StudiedCovariance] = {}
    for name, choice in covariance_choices(vcov):
        if choice is None:
            raise HetregError("coverage_study needs the covariances by name, as in ['HC1', 'HC3'].")

        # Each is run once on the real data, so that bad arguments and warnings come out once.
        _, on_data = unpack_fit(m, choice)
        unique_name = unused_name(name or on_data.name, studied)
        studied[unique_name] = StudiedCovariance(as_spec(choice) or choice, on_data)
    return studied


def _run_replicates(
    solution: Solution,
    dependence: Dependence,
    studied: Sequence[StudiedCovariance],
    error_model: ErrorModel,
    run: randomness.RunSettings,
) -> int:
    """Give each covariance its intervals in every replicate. Returns how many did not converge."""
    # With separate streams, the errors are the same whether or not a bootstrap is studied.
    seeds = np.random.SeedSequence(run.seed).spawn(2 + len(error_model.cluster_shocks))
    row_rng, bootstrap_rng, *cluster_rngs = [np.random.default_rng(seed) for seed in seeds]

    refitter = Refitter(solution, dependence, run.alpha, bootstrap_rng)
    method = batch_method(solution, run.alpha)
    batched = [covariance for covariance in studied if method and method.serves(covariance)]
    unbatched = [covariance for covariance in studied if covariance not in batched]
    batch_size = method.batch_size if method and not unbatched else _REFIT_BATCH_SIZE

    for batch in randomness.batches(run.reps, batch_size, run.progress, "coverage study"):
        errors = error_model.draw(batch.stop - batch.start, row_rng, cluster_rngs)

        is_too_hard = np.zeros(len(errors), dtype=bool)
        if method and batched:
            is_too_hard = method.record(batched, errors)

        to_refit = range(len(errors)) if unbatched else np.flatnonzero(is_too_hard).tolist()
        for i in to_refit:
            covariances = unbatched + batched if is_too_hard[i] else unbatched
            refitter.record(covariances, errors[i])
    return refitter.n_unconverged


def _tidy_frame(terms: Sequence[str], studied: Mapping[str, StudiedCovariance]) -> pd.DataFrame:
    """A row for each term and covariance, with the rows of a term together."""
    frames = [
        _summarise(terms, name, covariance.intervals()) for name, covariance in studied.items()
    ]
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def _summarise(terms: Sequence[str], name: str, intervals: Intervals) -> pd.DataFrame:
    """Each term's coverage and mean width, with their Monte Carlo standard errors.

    For a coverage p in R replicates, that is √(p(1 − p)/R). A replicate with no interval for a
    term is NaN, which pandas leaves out.
    """
    low, high = intervals
    covers = np.where(np.isnan(low), np.nan, (low <= 0) & (high >= 0))
    coverage = pd.DataFrame(covers).mean()
    widths = pd.DataFrame(high - low)
    n_reps = widths.count()
    return pd.DataFrame(
        {
            "term": terms,
            "vcov": name,
            "coverage": coverage,
            "mc_error": np.sqrt(coverage * (1 - coverage) / n_reps),
            "width": widths.mean(),
            "width_mc_error": widths.sem(),
            "reps": n_reps,
        }
    )


def _body(frame: pd.DataFrame, names: Mapping[str, Name], n_covariances: int) -> list[list[str]]:
    """The cells of the table. A term is named only in the first of its rows."""
    return [
        [
            names[row.term] if i % n_covariances == 0 else "",
            Name(row.vcov),
            numbers.fixed(row.coverage, 3),
            numbers.fixed(row.mc_error, 3),
            numbers.estimate(row.width),
        ]
        for i, row in enumerate(frame.itertuples())
    ]


def _notes(
    solution: Solution,
    studied: Mapping[str, StudiedCovariance],
    error_model: ErrorModel,
    run: randomness.RunSettings,
) -> list[str]:
    notes = [
        describe.rows(solution),
        *describe.weights(solution),
        f"{run.reps:,} replicates, seed {run.seed}; {error_model.description}",
    ]
    if solution.refit:
        subject = "robustness weights are" if solution.m_estimate else "error structure is"
        notes.append(f"The {subject} estimated anew in each replicate")
    if not solution.weighting.models_variance:
        notes.append("Only the errors are drawn: the sample and its weights are held fixed")

    for name, covariance in studied.items():
        # A bootstrap's label gives its seed on the real data, which the replicates do not use.
        on_data = covariance.on_data
        if on_data.replicates is None and on_data.label.lower() != name.lower():
            notes.append(f"Covariance {name}: {on_data.label}")
    return notes


def _caution_about_replicates(
    solution: Solution, studied: Mapping[str, StudiedCovariance], n_unconverged: int
) -> None:
    if solution.source.spec.lags_of_response:
        warn(
            "lagged-response",
            "coverage_study holds the lags of the response fixed, and so cannot show their bias.",
        )
    if n_unconverged:
        mention(
            "unconverged-replicates",
            f"{n_unconverged:,} replicates did not converge, and their last step is used.",
        )
    for name, covariance in studied.items():
        if covariance.failures:
            warn(
                "failed-replicates",
                f"{len(covariance.failures):,} replicates failed under {name}, and are left out. "
                f"The first said: {covariance.failures[0]}",
            )
