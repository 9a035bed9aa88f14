"""Which models, covariances and terms a comparison shows.

`compare` and `plot_coefficients` take the same arguments, and both read them here. A *column* is
one model under one covariance: a column of the table, or a colour in the plot. Everywhere,
`columns` is a dict from each column's heading to its Fit.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar, cast

import pandas as pd

from hetreg.cautions import Caution, bearing_on
from hetreg.checks import short_repr
from hetreg.covariance.choose import covariance_choices, unused_name
from hetreg.errors import HetregError, did_you_mean
from hetreg.estimators.solution import Solution
from hetreg.fit_parts import cautions_of, unpack_fit
from hetreg.inference.patterns import with_patterns_expanded
from hetreg.options import Coefficients
from hetreg.result import Fit, SeveralVcovs

_Item = TypeVar("_Item")


# Models and covariances


def comparison_columns(models: object, vcov: SeveralVcovs | None) -> dict[str, Fit]:
    """Each of the user's models under each covariance, by its heading.

    A model that was passed alone is headed by the covariance. Those in a list or a dict are headed
    by their own headings, followed by the covariance if there is more than one.
    """
    is_lone_model = not isinstance(models, (Mapping, list, tuple))
    headed_models = with_headings(models)
    choices = covariance_choices(vcov)

    columns: dict[str, Fit] = {}
    for model_heading, model in headed_models:
        unpack_fit(model)  # refuses anything but a Fit

        for choice in choices:
            m = cast(Fit, model).with_vcov(choice.vcov)
            vcov_heading = choice.name or m.cov_type

            if is_lone_model:
                heading = vcov_heading
            elif len(choices) > 1:
                heading = f"{model_heading} {vcov_heading}"
            else:
                heading = model_heading
            columns[unused_name(heading, columns)] = m

    return columns


def with_headings(models: object) -> list[tuple[str, object]]:
    """Pairs of a heading and a model. The headings are a dict's keys, or else (1), (2), …"""
    if isinstance(models, Mapping):
        headed_models = [(str(key), model) for key, model in models.items()]
    else:
        model_list = models if isinstance(models, (list, tuple)) else [models]
        headed_models = [(f"({i})", model) for i, model in enumerate(model_list, 1)]

    if not headed_models:
        raise HetregError("There is nothing to compare. Pass a Fit, or a list or dict of them.")
    return headed_models


def solution_of(m: Fit) -> Solution:
    solution, _ = unpack_fit(m)
    return solution


# Terms


def stacked_tidy(columns: Mapping[str, Fit], alpha: float) -> pd.DataFrame:
    """Each column's `Fit.tidy`, one under another, with its heading in ``model``."""
    frames = {}
    earlier_solutions: list[Solution] = []
    for heading, m in columns.items():
        frame = m.tidy(alpha=alpha)
        frame["term"] = [_first_spelling(term, earlier_solutions) for term in frame["term"]]
        frames[heading] = frame
        earlier_solutions.append(solution_of(m))

    stacked = pd.concat(frames, names=["model"])
    return stacked.reset_index("model").reset_index(drop=True)


def select_terms(
    columns: Mapping[str, Fit],
    tidy: pd.DataFrame,
    terms: Coefficients | None,
    labels: Mapping[str, str] | None,
) -> dict[str, str]:
    """The terms to show, in order, each with its label.

    By default they are all the terms of `tidy`, and each is its own label.
    """
    all_terms = list(dict.fromkeys(tidy["term"]))

    if labels is None:
        labels = {}
    if not isinstance(labels, Mapping):
        raise HetregError(f"labels must be a dict from terms to text; got {short_repr(labels)}.")

    if not all_terms:
        raise HetregError("No model has a slope to show. Add a term, or use summary().")

    solutions = [solution_of(m) for m in columns.values()]
    shown = all_terms if terms is None else _named_terms(terms, "terms", all_terms, solutions)

    labels = {_first_spelling(term, solutions): label for term, label in labels.items()}
    _check_terms_exist(labels, "labels", all_terms)
    return {term: str(labels.get(term, term)) for term in shown}


def _named_terms(
    argument: Coefficients, argument_name: str, all_terms: list[str], solutions: Sequence[Solution]
) -> list[str]:
    """Those of `all_terms` that an argument picks, by name or by pattern, in its order."""
    items: list[str | re.Pattern[str]] = as_list(argument)
    if not items:
        raise HetregError(f"{argument_name} is empty. Name at least one, or leave it out.")

    items = [_first_spelling(item, solutions) if isinstance(item, str) else item for item in items]
    terms = with_patterns_expanded(items, all_terms, argument_name)
    _check_terms_exist(terms, argument_name, all_terms)
    return terms


def _first_spelling(term: str, solutions: Sequence[Solution]) -> str:
    """An interaction as the first fit that has it spells it, so that a:b and b:a share a row."""
    # A user's term has not been checked yet, and may be no string.
    if isinstance(term, str) and ":" in term:
        for solution in solutions:
            spelling = solution.canonical_name(term)
            if spelling in solution.all_names:
                return spelling
    return term


def _check_terms_exist(terms: Iterable[str], argument_name: str, all_terms: list[str]) -> None:
    for term in terms:
        if term not in all_terms:
            raise HetregError(
                f"{argument_name} names {short_repr(term)}, which is not a term of any model."
                + did_you_mean(str(term), all_terms)
            )


def as_list(one_or_several: _Item | Iterable[_Item]) -> list[_Item]:
    """The items of an argument that takes one or several. A string is one item."""
    if pd.api.types.is_list_like(one_or_several):
        return list(cast(Iterable[_Item], one_or_several))
    return [cast(_Item, one_or_several)]


# Cautions


def cautions_of_columns(columns: Mapping[str, Fit], terms: Sequence[str] | None) -> list[Caution]:
    """Each caution that bears on these terms, once. With None for the terms, every caution.

    One that does not hold for all the columns starts by naming those that it is for.
    """
    headings_by_caution: dict[Caution, list[str]] = {}
    for heading, m in columns.items():
        terms_as_in_fit = None
        if terms is not None:
            terms_as_in_fit = [solution_of(m).canonical_name(term) for term in terms]

        for caution in bearing_on(terms_as_in_fit, cautions_of(m)):
            headings_by_caution.setdefault(caution, []).append(heading)

    cautions = []
    for caution, headings in headings_by_caution.items():
        if len(headings) == len(columns):
            cautions.append(caution)
        else:
            cautions.append(Caution(caution.code, for_columns(headings, caution)))
    return cautions


def for_columns(headings: Sequence[str], text: str) -> str:
    """A note that names the columns that it is about, as in "For (1), (3): …"."""
    return f"For {', '.join(headings)}: {text}"
