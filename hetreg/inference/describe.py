"""The words that say what a fit was, shared by every table."""

from __future__ import annotations

from collections.abc import Mapping

from hetreg.errors import count_of, listing
from hetreg.estimators.solution import Estimator, Solution, weight_range
from hetreg.tables.numbers import number


def estimator(solution: Solution) -> str:
    structure = solution.estimation
    return structure.estimator.value + (f" ({structure.detail})" if structure.detail else "")


def dropped(solution: Solution) -> str:
    census = solution.source.row_counts
    causes = {
        "with missing values": census.missing,
        "of weight zero": census.zero_weight,
        "alone in a level": census.singletons,
    }
    found = [f"{count_of(rows, 'row')} {cause}" for cause, rows in causes.items() if rows]
    return f"{' and '.join(found) or '0 rows'} dropped"


def rows(solution: Solution) -> str:
    return ", ".join([f"n = {solution.ls.n} ({dropped(solution)})", *subset(solution)])


def subset(solution: Solution) -> list[str]:
    """The clause that names it, if there is one."""
    if (given := solution.source.spec.subset) is None:
        return []
    return ["in a subset" if not given.is_named else f"in the subset {given.label}"]


def levels(solution: Solution) -> dict[str, str]:
    """For each absorbed effect, how many it has."""
    sizes = solution.ls.absorbed.absorber.effects.level_counts if solution.ls.absorbed else []
    return {
        e.name: count_of(size, "level") for e, size in zip(solution.effects, sizes, strict=True)
    }


def effects(solution: Solution) -> list[str]:
    """The line that lists them, if there are any."""
    found = ", ".join(f"{name} ({size})" for name, size in levels(solution).items())
    return [f"Absorbed effects: {found}"] * bool(found)


def residual_df(solution: Solution) -> str:
    absorbed = solution.ls.absorbed
    exact = absorbed is None or absorbed.absorber.effects.redundancy.exact
    return f"residual df {'=' if exact else 'at least'} {solution.ls.df_resid}"


def headline(solution: Solution) -> str:
    return f"{estimator(solution)}: {' '.join(solution.source.spec.formula.split())}"


def weights(solution: Solution) -> list[str]:
    """The line that names them, if it has anything to add."""
    given = solution.source.spec.weights
    if given is not None and given.is_named:
        return [f"Weights: {given.label}"]
    return ["Weights: as supplied"] * (
        given is not None and solution.estimator is not Estimator.WLS
    )


def parts(solution: Solution) -> dict[str, str]:
    """A heading for the variance model and for the correlation, where the fit has them."""
    found = solution.estimation
    labels = {"variance": found.variance_label, "correlation": found.correlation_label}
    return {part: f"{part.title()}: {label}" for part, label in labels.items() if label}


def steps(solution: Solution) -> list[str]:
    found = solution.estimation
    iterated = bool(found.n_iter and found.converged and found.method != "twostep")
    return [f"Converged in {count_of(found.n_iter, 'step')}"] * iterated


def residual_sd(solution: Solution) -> str:
    """In the units of y: s/√w, and its range where the rows differ."""
    lightest, heaviest = solution.weight_range
    if solution.estimator is Estimator.IRLS:  # whose own weights are no precisions
        lightest, heaviest = weight_range(solution.all_rows("loss=").design.weights)
    low, high = (number(solution.scale**0.5 / weight**0.5) for weight in (heaviest, lightest))
    name = "Robust residual sd" if solution.m_estimate else "Residual sd"
    return f"{name} = {low}" + f" to {high}" * (low != high)


def likelihood(solution: Solution) -> str:
    return "REML log-likelihood" if solution.estimation.method == "reml" else "Log-likelihood"


def _values(params: Mapping[str, float]) -> str:
    return listing([f"{name} = {number(value)}" for name, value in params.items()], limit=20)


def fit_notes(solution: Solution) -> tuple[str, ...]:
    """The notes under a test that say which fit it was run on."""
    return headline(solution), rows(solution)


def correlation(solution: Solution) -> str:
    found = solution.estimation
    label, params = found.correlation_label, found.correlation_params
    return f"{label} with {_values(params)}" if label else "omega"
