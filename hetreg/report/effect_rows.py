"""The rows of a comparison that say which effects, and which slopes by level, each model has.

A column of two values, such as a 0/1 post, makes the two alike: ``| g^post`` and ``| g[post]`` are
one model, and each gets a Yes in the other's rows.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference.naming import effect_name, multiplied
from hetreg.report.effects import ColumnSet, column_set, effects_among, has_effect, hidden_terms
from hetreg.report.slopes import Slopes, absorbed_slopes, all_slopes, slopes_among
from hetreg.tables.layout import Absent, Row
from hetreg.tables.names import Name, Phrase


def effect_rows(models: Sequence[FittedModel], shown_terms: Collection[str]) -> list[Row]:
    """A row for each effect that a model absorbs, or has as dummies of which none is shown.

    Each cell is Yes or No. Slopes that vary by level, absorbed or hidden, have rows in the same
    way, under that of their effect.
    """
    effects = [effect for model in models for effect in model.effects]
    slopes = [one for model in models for one in absorbed_slopes(model)]
    for model in models:
        hidden = hidden_terms(model, shown_terms)
        effects += effects_among(model, hidden)
        slopes += slopes_among(model, hidden)

    names: dict[ColumnSet, Name] = {}
    for effect in (*effects, *(one.by for one in slopes)):
        names.setdefault(column_set(effect.variables), effect_name(effect))
    with_effect_row = {column_set(effect.variables) for effect in effects}

    rows: list[Row] = []
    for by, name in names.items():
        slopes_on = list(dict.fromkeys(one.on_columns for one in slopes if one.by_columns == by))
        if by in with_effect_row:
            cells = [
                "Yes" if _has_means(model, by, slopes_on) else Absent("No") for model in models
            ]
            rows.append([Phrase.of(name, " fixed effects"), *cells])

        rows += [_slopes_row(models, on, by, name) for on in slopes_on]
    return rows


def _has_means(model: FittedModel, columns: ColumnSet, slopes_on: Sequence[ColumnSet]) -> bool:
    """Whether it has the effect, in any form. `slopes_on` are those of the rows under its own."""
    if has_effect(model, columns) or any(
        _has_slopes_as_effect(model, on, columns) for on in slopes_on
    ):
        return True

    return any(
        slopes.by_columns | slopes.on_columns == columns
        and slopes.on == tuple(slopes.on_columns)
        and _is_one_column_of_two_values(model, slopes.on_columns)
        and has_effect(model, slopes.by_columns)
        for slopes in all_slopes(model)
    )


def _slopes_row(models: Sequence[FittedModel], on: ColumnSet, by: ColumnSet, by_name: Name) -> Row:
    """Slopes on z and on ``I(z - 3)`` may be one model, so functions of a column share a row.

    If the models differ in those, the row is named for the column, and a cell says which it has.
    """
    slopes_by_model = [_slopes_within(model, on, by) for model in models]
    distinct = {frozenset(one.on): one for slopes in slopes_by_model for one in slopes}

    title_parts = [Name(column) for column in sorted(on)]
    if len(distinct) == 1:
        title_parts = list(next(iter(distinct.values())).on)

    cells: list[str] = []
    for model, slopes in zip(models, slopes_by_model, strict=True):
        if any(set(one.on) != set(title_parts) for one in slopes):
            cells.append(Phrase.joining(", ", dict.fromkeys(one.name for one in slopes)))
        elif slopes or _has_slopes_as_effect(model, on, by):
            cells.append("Yes")
        else:
            cells.append(Absent("No"))
    return [Phrase.of("Slopes on ", multiplied(title_parts), " by ", by_name), *cells]


def _slopes_within(model: FittedModel, on: ColumnSet, by: ColumnSet) -> list[Slopes]:
    return [one for one in all_slopes(model) if one.on_columns == on and one.by_columns == by]


def _has_slopes_as_effect(model: FittedModel, on: ColumnSet, by: ColumnSet) -> bool:
    """It is so for the slopes on post by g, in a model with ``| g^post``."""
    return has_effect(model, by | on) and _is_one_column_of_two_values(model, on)


def _is_one_column_of_two_values(model: FittedModel, columns: ColumnSet) -> bool:
    return len(columns) == 1 and model.has_two_values(*columns)
