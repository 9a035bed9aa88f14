"""Which models, covariances and terms a comparison or a plot shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from hetreg.cautions import Caution, bearing_on
from hetreg.checks import short_repr
from hetreg.covariance.choose import covariance_choices, unused_name
from hetreg.errors import HetregError, did_you_mean
from hetreg.estimators.solution import Solution
from hetreg.result import Fit, cautions_of, unpack_fit


def headed(models: Any) -> list[tuple[str, Any]]:
    """One model, a list of them or a dict, each with its heading."""
    if isinstance(models, Mapping):
        named = [(str(name), m) for name, m in models.items()]
    else:
        several = models if isinstance(models, (list, tuple)) else [models]
        named = [(f"({at})", m) for at, m in enumerate(several, 1)]
    if not named:
        raise HetregError("There is nothing to compare. Pass a Fit, or a list or dict of them.")
    return named


def columns_of(models: Any, vcov: Any) -> dict[str, Fit]:
    """A heading and a Fit for each pairing of a model with a covariance."""
    single, named = not isinstance(models, (Mapping, list, tuple)), headed(models)
    choices = covariance_choices(vcov)
    columns: dict[str, Fit] = {}
    for name, m in named:
        unpack_fit(m)
        for title, spec in choices:
            under = m.with_vcov(spec)
            title = title or unpack_fit(under)[1].name
            heading = title if single else f"{name} {title}" if len(choices) > 1 else name
            columns[unused_name(heading, columns)] = under
    return columns


def stacked(columns: Mapping[str, Fit], alpha: float) -> pd.DataFrame:
    """The tidy tables one under another, with the heading of each in ``model``."""
    frames, known = {}, list[Solution]()
    for name, m in columns.items():
        frame = frames[name] = m.tidy(alpha=alpha)
        # An interaction keeps the spelling of the first model that has it.
        frame["term"] = [_spelling(known, term) for term in frame["term"]]
        known.append(unpack_fit(m)[0])
    tidy = pd.concat(frames, names=["model"])
    return tidy.reset_index("model").reset_index(drop=True)


def _spelling(solutions: Sequence[Solution], term: Any) -> Any:
    if isinstance(term, str) and ":" in term:
        for solution in solutions:
            if (own := solution.canonical_name(term)) in solution.all_names:
                return own
    return term


def select_terms(
    columns: Mapping[str, Fit], tidy: pd.DataFrame, terms: Any, labels: Any
) -> dict[str, str]:
    """The terms to show, in order, each with its text."""
    labels, present = {} if labels is None else labels, list(dict.fromkeys(tidy["term"]))
    if not isinstance(labels, Mapping):
        raise HetregError(f"labels must be a dict from terms to text; got {short_repr(labels)}.")
    if not present:
        raise HetregError("No model has a slope to show. Add a term, or use summary().")
    if not (terms := present if terms is None else listed(terms)):
        raise HetregError("terms is empty. Name at least one, or leave it out.")
    solutions = [unpack_fit(m)[0] for m in columns.values()]
    terms = [_spelling(solutions, term) for term in terms]
    labels = {_spelling(solutions, term): text for term, text in labels.items()}
    for name, asked in (("terms", terms), ("labels", labels)):
        for term in (term for term in asked if term not in present):
            raise HetregError(
                f"{name} names {short_repr(term)}, which is not a term of any model."
                + did_you_mean(str(term), present)
            )
    return {term: str(labels.get(term, term)) for term in terms}


def listed(value: Any) -> list[Any]:
    return list(value) if pd.api.types.is_list_like(value) else [value]


def cautions_by_column(columns: Mapping[str, Fit], terms: list[str] | None) -> list[Caution]:
    """Each caution that bears on these terms, once, with the columns that it is for."""
    about: dict[Caution, list[str]] = {}
    for name, m in columns.items():
        own = None if terms is None else [*map(unpack_fit(m)[0].canonical_name, terms)]
        for text in bearing_on(own, cautions_of(m)):
            about.setdefault(text, []).append(name)
    return [
        text
        if len(names) == len(columns)
        else Caution(text.code, f"For {', '.join(names)}: {text}")
        for text, names in about.items()
    ]
