"""What a plot calls a fit and its residuals under the user's labels, and what it cautions of."""

from __future__ import annotations

from collections.abc import Iterable

from hetreg.cautions import Caution
from hetreg.estimators.estimation import Estimator
from hetreg.estimators.solution import Solution
from hetreg.inference import describe
from hetreg.inference.influence import ResidualKind
from hetreg.inference.naming import effect_name, named_terms, response_name, vocabulary
from hetreg.tables.labels import Labels
from hetreg.tables.table import Table


def check_labels(labels: Labels, solution: Solution, also_shown: Iterable[str] = ()) -> None:
    """Check that the keys name things in the fit, or among what else the plot shows."""
    if labels:
        names, data_columns = vocabulary(solution)
        labels.check_keys([*names, *also_shown], data_columns)


def title_of(solution: Solution, labels: Labels) -> str:
    """The estimator and the formula, as in "WLS: y ~ x".

    Labels would not read as a formula, so with any it is as in "WLS: Yield on Dose, Dose × Soil".
    """
    if not labels:
        return describe.headline(solution)

    response = response_name(solution)
    terms = named_terms(solution.design_info)
    effects = [effect_name(effect) for effect in solution.effects]
    if all(labels.label_of(name) is None for name in (response, *terms, *effects)):
        return describe.headline(solution)

    title = f"{describe.estimator(solution)}: {labels.rename(response)}"
    if terms:
        title += f" on {', '.join(map(labels.rename, terms))}"
    if effects:
        title += f", with effects of {', '.join(map(labels.rename, effects))}"
    return title


def residual_label(solution: Solution, kind: ResidualKind) -> str:
    """What an axis calls residuals of this kind."""
    whitening_does_nothing = (
        solution.estimator is Estimator.OLS or not solution.weighting.are_precisions
    )
    if kind == "response" or (kind == "whitened" and whitening_does_nothing):
        return "Residual"
    if kind == "loo":
        return "Leave-one-out residual"
    return f"{kind.title()} residual"


def cautions_of_table(table: Table) -> list[Caution]:
    """Those that hold for a plot of it too, which has the numbers unrounded."""
    return [caution for caution in table.cautions if caution.code != "rounded-to-zero"]
