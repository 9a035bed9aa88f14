"""Which models, covariances and terms a comparison shows.

`compare` and `plot_coefficients` take the same arguments, and both read them here. A *column* is
one model under one covariance: a column of the table, or a colour in the plot. Everywhere,
`columns` is a dict from each column's heading to its Fit or SavedFit.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple, TypeVar, cast

import pandas as pd

from hetreg.base_fit import BaseFit
from hetreg.cautions import Caution, bearing_on
from hetreg.checks import short_repr
from hetreg.covariance.choose import covariance_choices, unused_name
from hetreg.errors import HetregError, did_you_mean
from hetreg.estimators.fitted_model import FittedModel
from hetreg.fit_parts import cautions_of, inference_of
from hetreg.inference import naming
from hetreg.inference.patterns import with_patterns_expanded
from hetreg.inference.terms import term_columns, term_named
from hetreg.options import Coefficients
from hetreg.result import SeveralVcovs
from hetreg.tables.names import (
    Dummy,
    Interaction,
    Name,
    Phrase,
    Vocabulary,
    as_name,
    dummies_in,
    is_in_some_order,
)

_Item = TypeVar("_Item")


# Models and covariances


def comparison_columns(models: object, vcov: SeveralVcovs | None) -> dict[str, BaseFit]:
    """Each of the user's models under each covariance, by its heading.

    A model that was passed alone is headed by the covariance. Those in a list or a dict are headed
    by their own headings, followed by the covariance if there is more than one.
    """
    is_lone_model = not isinstance(models, (Mapping, list, tuple))
    headed_models = with_headings(models)
    choices = covariance_choices(vcov)

    columns: dict[str, BaseFit] = {}
    for model_heading, model in headed_models:
        inference_of(model)  # refuses anything but a fit

        for choice in choices:
            m = cast(BaseFit, model).with_vcov(choice.vcov)
            vcov_heading = choice.name or m.cov_type

            if is_lone_model:
                heading = vcov_heading
            elif len(choices) > 1:
                heading = Phrase.joining(" ", [Name(model_heading), Name(vcov_heading)])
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


def model_of(m: BaseFit) -> FittedModel:
    return inference_of(m).model


# Terms


def stacked_tidy(columns: Mapping[str, BaseFit], alpha: float) -> pd.DataFrame:
    """Each column's `Fit.tidy`, one under another, with its heading in ``model``."""
    frames = {}
    earlier_models: list[FittedModel] = []
    for heading, m in columns.items():
        frame = m.tidy(alpha=alpha)
        frame["term"] = [_first_spelling(term, earlier_models) for term in frame["term"]]
        frames[str(heading)] = frame
        earlier_models.append(model_of(m))

    stacked = pd.concat(frames, names=["model"])
    return stacked.reset_index("model").reset_index(drop=True)


class TermRow(NamedTuple):
    """A term, in those columns in which it has one meaning."""

    term: str
    """As the stacked `tidy` has it."""
    name: Name
    headings: list[str]


def term_rows(
    columns: Mapping[str, BaseFit], tidy: pd.DataFrame, terms: Sequence[Name]
) -> list[TermRow]:
    """A row for each term, or several if its dummies have other references in other models."""
    present = set(zip(tidy["model"], tidy["term"], strict=True))
    names_by_design = {
        id(model.design_info): naming.coefficient_names(model.design_info)
        for model in _distinct_models(columns)
    }

    rows: dict[Hashable, TermRow] = {}
    for term in terms:
        for heading, m in columns.items():
            if (heading, term) not in present:
                continue

            model = model_of(m)
            names = names_by_design[id(model.design_info)]
            name = names.get(term) or names.get(model.canonical_name(term), term)

            references = frozenset(
                (dummy, frozenset(dummy.references))
                for dummy in dummies_in(name)
                if dummy.references
            )
            row = rows.setdefault((term, references), TermRow(str(term), _spelt_as(name, term), []))
            row.headings.append(heading)
    return list(rows.values())


def _spelt_as(name: Name, term: Name) -> Name:
    """One model's name for a term, with any interaction in the order that the table has it."""
    if name == term or sorted(name.parts) != sorted(term.parts):
        return name
    return Interaction.of(sorted(name.parts, key=term.parts.index))


def term_names(columns: Mapping[str, BaseFit], tidy: pd.DataFrame) -> list[Name]:
    """Each term of `tidy` once, with its parts as the first fit that has it knows them."""
    names: dict[str, Name] = {}
    for model in _distinct_models(columns):
        names = naming.coefficient_names(model.design_info) | names

    terms = [names.get(term, term) for term in dict.fromkeys(tidy["term"])]
    if not terms:
        raise HetregError("No model has a slope to show. Add a term, or use summary().")
    return [as_name(term) for term in terms]


def vocabulary_of_columns(columns: Mapping[str, BaseFit]) -> Vocabulary:
    """All that labels may name in any of the models."""
    return naming.joint_vocabulary(_distinct_models(columns))


def _distinct_models(columns: Mapping[str, BaseFit]) -> list[FittedModel]:
    """One for each model, however many covariances it stands under."""
    models = [model_of(m) for m in columns.values()]
    return list({id(model.design_info): model for model in models}.values())


def shown_terms(
    columns: Mapping[str, BaseFit],
    all_terms: Sequence[Name],
    terms: Coefficients | None,
    drop: Coefficients | None = None,
) -> list[Name]:
    """Those that `terms` picks, in its order, or else all; less any that `drop` picks."""
    models = _distinct_models(columns)

    shown = list(all_terms)
    if terms is not None:
        shown = _named_terms(terms, "terms", all_terms, models)
        if not shown:
            raise HetregError("terms is empty. Name at least one, or leave it out.")

    if drop is not None:
        dropped = set(_named_terms(drop, "drop", all_terms, models))
        shown = [term for term in shown if term not in dropped]
        if not shown:
            raise HetregError("drop leaves no term to show. Drop fewer.")
    return shown


def _named_terms(
    argument: Coefficients,
    argument_name: str,
    all_terms: Sequence[Name],
    models: Sequence[FittedModel],
) -> list[Name]:
    """Those of `all_terms` that an argument picks, in its order.

    An item is a coefficient's name, a pattern, or the name of a factor or any other whole term.
    """
    by_text: dict[str, Name] = {term: term for term in all_terms}
    given: list[str | re.Pattern[str]] = as_list(argument)

    items: list[str | re.Pattern[str]] = []
    for item in given:
        if isinstance(item, re.Pattern):
            items.append(item)
        elif isinstance(item, str) and (spelling := _first_spelling(item, models)) in by_text:
            items.append(spelling)
        elif members := [term for term in _coefficients_of(item, models) if term in by_text]:
            items += members
        else:
            raise HetregError(
                f"{argument_name} names {short_repr(item)}, which is not a term of any model."
                + did_you_mean(str(item), all_terms)
            )

    picked = with_patterns_expanded(items, all_terms, argument_name)
    return [by_text[term] for term in dict.fromkeys(picked)]


def _coefficients_of(text: object, models: Sequence[FittedModel]) -> list[str]:
    """In any model, those of the term that the text names. "year" names ``factor(year)`` too."""
    if not isinstance(text, str):
        return []

    coefficients = []
    for model in models:
        design_info = model.design_info
        spelt_term = term_named(design_info, text)
        names = list(naming.coefficient_names(design_info).values())

        for position, columns in enumerate(term_columns(design_info)):
            if position == spelt_term or (columns and _is_term_of(text, names[columns[-1]])):
                coefficients += [names[j] for j in columns]
    return [_first_spelling(coefficient, models) for coefficient in coefficients]


def _is_term_of(text: str, coefficient: Name) -> bool:
    """Whether the text is the coefficient's name without its levels, as "x:g" is of "g[T.b]:x"."""
    parts = coefficient.parts if isinstance(coefficient, Interaction) else [coefficient]
    variables = [part.factor_text if isinstance(part, Dummy) else part for part in parts]
    return is_in_some_order(text, variables)


def _first_spelling(term: str, models: Sequence[FittedModel]) -> str:
    """An interaction as the first fit that has it spells it, so that a:b and b:a share a row."""
    if ":" in term:
        for model in models:
            spelling = model.canonical_name(term)
            if spelling in model.all_names:
                return spelling
    return term


def as_list(one_or_several: _Item | Iterable[_Item]) -> list[_Item]:
    """The items of an argument that takes one or several. A string is one item."""
    if pd.api.types.is_list_like(one_or_several):
        return list(cast(Iterable[_Item], one_or_several))
    return [cast(_Item, one_or_several)]


# Cautions


def cautions_of_columns(
    columns: Mapping[str, BaseFit], terms: Sequence[str] | None
) -> list[Caution]:
    """Each caution that bears on these terms, once. With None for the terms, every caution.

    One that does not hold for all the columns starts by naming those that it is for.
    """
    headings_by_caution: dict[Caution, list[str]] = {}
    for heading, m in columns.items():
        terms_as_in_fit = None
        if terms is not None:
            terms_as_in_fit = [model_of(m).canonical_name(term) for term in terms]

        for caution in bearing_on(terms_as_in_fit, cautions_of(m)):
            headings_by_caution.setdefault(caution, []).append(heading)

    cautions = []
    for caution, headings in headings_by_caution.items():
        if len(headings) == len(columns):
            cautions.append(caution)
        else:
            cautions.append(Caution(caution.code, for_columns(headings, caution), caution.terms))
    return cautions


def for_columns(headings: Sequence[str], text: str) -> str:
    """A note that names the columns that it is about, as in "For (1), (3): …"."""
    return Phrase.of("For ", Phrase.joining(", ", map(as_name, headings)), ": ", text)
