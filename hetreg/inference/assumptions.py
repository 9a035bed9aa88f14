"""What a covariance or a test assumes, set against what is known of the fit's rows."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.caution_codes import CautionCode
from hetreg.cautions import Caution, carry_over, mention, muted, warn
from hetreg.covariance.cluster_sums import cluster_codes
from hetreg.covariance.conley import places_of
from hetreg.covariance.core import Covariance, rare_first
from hetreg.covariance.effective import NORMAL_DF, rests_on_few, too_few_df, too_many_restrictions
from hetreg.covariance.hac import FOR_PANELS
from hetreg.data.rows import Rows
from hetreg.design.dependence import (
    Clustered,
    Dependence,
    Kernel,
    PeriodKernel,
    Serial,
    SpaceKernel,
    Spatial,
    TimeKernel,
)
from hetreg.errors import listing
from hetreg.estimators.parametric_omega import correlation_of
from hetreg.estimators.solution import Solution
from hetreg.formula import evaluation
from hetreg.formula.timeline import steps_of
from hetreg.formula.variable import Variable
from hetreg.linalg.groups import interaction_codes, is_nested
from hetreg.linalg.whitening import keeps_groups_apart

_OR_CR2 = ', or use kind="CR2"'


def all_cautions(solution: Solution, covariance: Covariance) -> tuple[Caution, ...]:
    """What was warned of, and the quiet cautions, which are worked out only here."""
    return _cautions(solution, covariance, _mention_few, _mention_trust, _mention_effects)


def _cautions(
    solution: Solution, covariance: Covariance, *quiet: Callable[[Solution, Covariance], None]
) -> tuple[Caution, ...]:
    with muted() as listener:
        if covariance.is_robust and not solution.ls.is_perfect:
            for check in quiet:
                check(solution, covariance)
    return *solution.cautions, *covariance.cautions, *listener.cautions


def mention_for_test(
    solution: Solution, covariance: Covariance, cautions: Sequence[Caution], matrix: Array
) -> None:
    """The cautions that bear on a Wald test of these restrictions."""
    terms = [solution.names[at] for at in np.flatnonzero(matrix.any(axis=0))]
    carry_over(cautions, terms)
    said = any(c.terms is not None and set(terms).intersection(c.terms) for c in cautions)
    if len(matrix) > 1:
        mention_for_joint_test(covariance, len(matrix))
    elif len(terms) > 1 and not said and rests_on_few(solution, covariance, matrix)[0]:
        mention(_few_code(covariance), _few("this contrast", covariance))


def mention_for_rows(
    solution: Solution, covariance: Covariance, matrix: Array, names: Sequence[str]
) -> None:
    """The cautions that bear on these contrasts, each taken alone."""
    terms = [solution.names[at] for at in np.flatnonzero(matrix.any(axis=0))]
    # A contrast may rest on many rows where one of its coefficients rests on few.
    carry_over(_cautions(solution, covariance, _mention_trust, _mention_effects), terms)
    if len(matrix) and (few := [*compress(names, rests_on_few(solution, covariance, matrix))]):
        mention(_few_code(covariance), _few(listing(few), covariance))


def mention_for_chi2(covariance: Covariance, matrix: Array) -> None:
    if too_few_df(df := float(covariance.dfs(matrix).min()), NORMAL_DF):
        mention(
            "chi-squared-few-df",
            f"The chi-squared form ignores that the covariance has only {df:.3g} df, so it rejects "
            "too often. Use test='F'.",
        )


def mention_for_joint_test(covariance: Covariance, size: int) -> None:
    if too_many_restrictions(size, covariance):
        known = covariance.dependence
        mention(
            "many-restrictions",
            f"The joint test has {size:,} restrictions on {covariance.df + 1:,.0f} {known.score_units}, "
            f"so it rejects too often. Test fewer{'' if known.has_kernel_in_time else _OR_CR2}.",
        )


def _few_code(covariance: Covariance) -> CautionCode:
    known = covariance.dependence
    if isinstance(known.allowed, PeriodKernel):
        return "few-periods"
    return "few-clusters" if isinstance(known.allowed, Clustered) else "few-rows"


def _few(terms: str, covariance: Covariance) -> str:
    known = covariance.dependence
    if isinstance(known.allowed, Kernel):
        advice = f"{known.allowed.name} has no correction for that."
    elif known.clusters:
        advice = 'Use Cluster(by, "CR3", df="satterthwaite").'
    else:
        advice = 'Use HC("HC3", df="satterthwaite").'
    return (
        f"Few {known.score_units} carry the weight for {terms}, so the interval may be too short "
        f"and the p-value too small. {advice}"
    )


def _mention_few(solution: Solution, covariance: Covariance) -> None:
    # Those that rest on one row or cluster have been named, and more df would not help them.
    said = {term for caution in covariance.cautions for term in caution.terms or ()}
    few = rare_first(solution, rests_on_few(solution, covariance, None))
    if terms := [term for term in few if term not in said]:
        mention(_few_code(covariance), _few(listing(terms), covariance), terms)


def _mention_trust(solution: Solution, covariance: Covariance) -> None:
    if solution.decorrelation is None:
        return
    known, part = covariance.dependence, solution.all_rows("A correlation")
    name = f"The {covariance.name} bootstrap" if covariance.replicates else covariance.name
    if isinstance(known.allowed, SpaceKernel):
        if not isinstance(known.modelled, Spatial):
            codes = places_of(known.allowed, part.design.rows)[1]
            mention_if_cut_apart(solution, known, [codes], name)
    elif not known.has_kernel_in_time or (
        known.clusters and not isinstance(known.modelled, Serial)
    ):
        ways = [cluster_codes(part, way) for way in known.clusters]
        mention_if_cut_apart(solution, known, ways, name)
    elif known.covariance_groups and not isinstance(known.modelled, Serial):
        mention(
            "relies-on-correlation-model",
            _only_if_right(f"{name} allows only for rows that are near in time", known),
        )
    elif known.covariance_groups:
        codes = evaluation.label_codes(known.covariance_groups, part.design.rows)[0]
        mention_if_cut_apart(solution, known, [codes], name)
    elif not known.clusters and (
        (isinstance(known.modelled, Spatial) and len(known.modelled.coords) > 1)
        or (known.modelled_groups and not known.modelled_time)
    ):
        mention(
            "relies-on-correlation-model",
            _only_if_right(f"{name} takes the rows as one series", known),
        )


def _mention_effects(solution: Solution, covariance: Covariance) -> None:
    known, ls = covariance.dependence, solution.ls
    if (
        known.effects
        and isinstance(known.allowed, TimeKernel)
        and not (known.covariance_time or known.covariance_groups)
    ):
        mention(
            "panel-as-series",
            f"{known.allowed.name} takes the rows as one series in the order of the data. {FOR_PANELS}",
        )
    if known.effects and covariance.hc_kind == "HC0" and ls.rank > ls.n / 10:
        mention(
            "hc-zero-with-effects",
            "HC0 makes no allowance for the df that the effects take, so its standard errors are "
            "too small. Use HC1, HC2 or Cluster().",
        )


def mention_if_cut_apart(
    solution: Solution, known: Dependence, clusters: Sequence[Ints], what: str
) -> None:
    """For whatever takes whitened rows, or these clusters of them, as independent."""
    if (decorrelation := solution.decorrelation) is None:
        return
    if not any(
        keeps_groups_apart(decorrelation, c) for c in clusters or [np.arange(solution.ls.n)]
    ):
        how = "cuts correlated rows apart" if clusters else "takes the whitened rows as independent"
        mention("relies-on-correlation-model", _only_if_right(f"{what} {how}", known))


def _only_if_right(cause: str, known: Dependence) -> str:
    if known.modelled_groups:
        advice = f"Cluster({known.modelled_groups.label!r})"
    elif isinstance(known.modelled, Serial):
        advice = "HAC() or EWC()"
    elif isinstance(known.modelled, Spatial):
        advice = "Conley(), or Cluster() on regions"
    else:
        advice = "Cluster() on groups that are independent of each other, or HAC() for a series"
    return (
        f"{cause}, so it is valid only if the correlation model is right. "
        f"To allow for a wrong one, use {advice}."
    )


def ignored_dependence(
    solution: Solution, known: Dependence, codes: Ints | None = None
) -> list[str]:
    """The dependence that is lost by taking rows, or the clusters in `codes`, as independent."""
    ways = [] if known.has_kernel_in_time else [(way, "clusters") for way in known.clusters]
    ways += [(known.modelled_groups, "groups")] if known.modelled_groups else []
    smoother = [f"{known.allowed.name} covariance"] if isinstance(known.allowed, Kernel) else []
    if codes is None:
        lost = [_described(*pair) for pair in ways] + smoother
        # Effects make the residuals of a level depend on each other, whatever the errors do.
        return lost or [f"levels of {effect.name}" for effect in known.effects]
    rows = solution.all_rows("Clusters").design.rows
    lost = [
        _described(*p) for p in ways if not is_nested(evaluation.label_codes(p[0], rows)[0], codes)
    ]
    return (
        lost if known.has_kernel_in_time and _hold_series(known, rows, codes) else lost + smoother
    )


def unmodelled_dependence(solution: Solution, known: Dependence) -> list[str]:
    """The dependence that the covariance allows for, and the likelihood does not."""
    known, process = replace(known, effects=()), correlation_of(solution.whitener)
    if process is None or process.groups is None:
        return ignored_dependence(solution, known)
    if process.groups.any() or not known.clusters:
        return ignored_dependence(solution, known.without_kernel(), process.groups)
    return ignored_dependence(solution, known.without_kernel())


def mention_heavy_tails(solution: Solution, so: str) -> None:
    """The variance of an estimated variance is (kurtosis − 1)/2 times what normal errors give."""
    part = solution.all_rows("A likelihood")
    shares = (part.whitened_resid / solution.ls.resid_norm) ** 2
    kurtosis = len(shares) * float(shares @ shares)
    if (kurtosis - 1) / 2 > 1.3**2 and kurtosis > 3 + 3 * (24 / len(shares)) ** 0.5:
        mention(
            "heavy-tails",
            f"The whitened residuals have a kurtosis of {kurtosis:.1f}, where normal errors have "
            f"3, so {so}.",
        )


def _hold_series(known: Dependence, rows: Rows, codes: Ints) -> bool:
    """Whether clusters are whole series or unbroken stretches of them, and so do a HAC's work."""
    groups = None if known.clusters else known.covariance_groups or known.modelled_groups
    with muted():
        series, steps = steps_of(rows, known.covariance_time, groups)
    order = np.lexsort((steps, series))
    within, cuts = np.diff(series[order]) == 0, np.diff(codes[order]) != 0
    moves = within & (np.diff(steps[order]) > 0)
    if (cuts & within & ~moves).any():  # a period is cut apart
        return False
    pieces = interaction_codes([codes, series]).max() + 1
    cut = np.count_nonzero(cuts & within)
    return bool(cut == pieces - series.max() - 1 and cut < np.count_nonzero(moves))


def _described(way: Variable, kind: str) -> str:
    return kind if not way.is_named else f"{kind} of {way.label}"


def warn_of_ignored(what: str, takes: str, lost: Sequence[str], advice: str) -> None:
    if lost:
        warn(
            "ignored-dependence",
            f"{what} takes {takes}, and ignores the fit's {' and '.join(lost)}. {advice}",
        )
