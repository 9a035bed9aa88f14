"""An adjustment for the number of contrasts: whether it applies, its use, and its note.

Each family is adjusted apart from the others. The formulas are in `adjustment.py`.
"""

from __future__ import annotations

from typing import Literal, TypeAlias, get_args

import numpy as np

from hetreg.checks import check_choice
from hetreg.errors import HetregError, count_of
from hetreg.fit_parts import unpack_fit
from hetreg.inference.coefficients import Estimates
from hetreg.limits import MAX_SIMULTANEOUS_CONTRASTS, check_count
from hetreg.margins.adjustment import holm, max_t, tukey
from hetreg.margins.averaging import Margins
from hetreg.margins.contrasts import Family, Scheme
from hetreg.result import Fit
from hetreg.tables.names import Name, Phrase

Adjustment: TypeAlias = Literal["holm", "tukey", "max-t"]
"""How to allow for the number of contrasts in a family."""


def checked_adjustment(adjust: object) -> Adjustment:
    if isinstance(adjust, str) and adjust.lower() in ("dunnett", "mvt"):
        raise HetregError(
            "Write adjust='max-t'. With the control's level as against=, it is Dunnett's test."
        )
    adjustment: Adjustment = check_choice(adjust, "adjust", get_args(Adjustment))
    return adjustment


def check_adjustment_applies(m: Fit, family: Family, adjust: Adjustment | None) -> None:
    if adjust in (None, "holm"):
        return

    if adjust == "tukey" and family.scheme is not Scheme.ALL_PAIRS:
        raise HetregError(
            "adjust='tukey' is for all pairs. Use against='all', or adjust='max-t' or 'holm', "
            "which suit any contrasts."
        )
    if adjust == "max-t":
        check_count(
            len(family.contrasts),
            MAX_SIMULTANEOUS_CONTRASTS,
            "The number of contrasts in a family under adjust='max-t'",
            "Use adjust='holm', or for all pairs 'tukey'.",
        )

    _, covariance = unpack_fit(m)
    replicates = covariance.replicates
    if replicates is not None and replicates.uses_quantiles:
        raise HetregError(
            f"adjust={adjust!r} needs t statistics, and would ignore the bootstrap's "
            f"{replicates.inference} intervals. Use adjust='holm', or inference='t'."
        )


def adjust_within_families(
    m: Fit, margins: Margins, results: Estimates, family: Family, adjust: Adjustment, alpha: float
) -> Estimates:
    """The `results` of some contrasts with adjusted p-values, and but for Holm's, intervals."""
    n_contrasts = len(family.contrasts)
    p_by_family = results.p_value.reshape(-1, n_contrasts)

    if adjust == "holm":
        adjusted = [holm(p_values) for p_values in p_by_family]
        return results._replace(p_value=np.concatenate(adjusted))

    if adjust == "tukey":
        # Tukey's g counts only the means that are in some contrast with a test.
        pairs = np.array([contrast.levels for contrast in family.contrasts])
        n_means = [len(np.unique(pairs[has_test])) for has_test in ~np.isnan(p_by_family)]
        return tukey(results, np.repeat(n_means, n_contrasts), alpha)

    solution, covariance = unpack_fit(m)
    l_matrix = margins.l_and_offset[:, solution.ls.kept]
    return max_t(results, l_matrix, covariance, n_contrasts, alpha)


def widens_intervals(family: Family, adjust: Adjustment | None) -> bool:
    """Whether the intervals are simultaneous ones, for several contrasts at once."""
    return adjust in ("tukey", "max-t") and len(family.contrasts) > 1


def adjustment_notes(
    m: Fit, margins: Margins, results: Estimates, family: Family, adjust: Adjustment | None
) -> list[str]:
    """What the `results` of some contrasts were adjusted for, if there was anything."""
    contrasts = count_of(len(family.contrasts), "contrast")
    if adjust is None:
        return ["No adjustment for the number of contrasts"] if len(family.contrasts) > 1 else []

    if adjust == "holm":
        note = f"Holm's adjustment of the p-values alone, for {contrasts}"
    elif adjust == "tukey":
        n_means = len(family.axis.labels)
        note = f"Tukey's adjustment of the p-values and intervals, for {n_means} means"
    elif family.scheme is Scheme.AGAINST_CONTROL:
        note = f"Dunnett's adjustment (max-t) of the p-values and intervals, for {contrasts}"
    else:
        note = f"Max-t adjustment of the p-values and intervals, for {contrasts}"

    *family_columns, _ = margins.labels.items()
    if split_by := [name for name, values in family_columns if len(set(values)) > 1]:
        note = Phrase.of(note, " within each ", Phrase.joining(" and ", map(Name, split_by)))
    if np.isnan(results.p_value).any():
        note = Phrase.of(note, ", less any with no test")

    _, covariance = unpack_fit(m)
    if adjust == "max-t" and covariance.has_own_dfs:
        note = Phrase.of(note, ", on the least of their df")
    return [note]
