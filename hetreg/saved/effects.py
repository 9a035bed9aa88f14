"""The absorbed effects of a saved fit: their levels, and a value and any slopes for each.

`inference/levels.py` defines the arrays. The levels are written in their sorted order, since the
order in which they were first met says something of the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from hetreg.estimators.fitted_model import EffectCounts
from hetreg.formula.effects import Effect
from hetreg.inference.levels import AbsorbedLevels, EffectEstimates, LevelLabels
from hetreg.limits import MAX_TERMS
from hetreg.saved.fields import Document, Fields, write_array
from hetreg.saved.values import read_labels, write_values
from hetreg.saved.variables import VariableReader, VariableWriter


class SavedEffects(NamedTuple):
    levels: AbsorbedLevels
    counts: EffectCounts


def write_effects(levels: AbsorbedLevels, counts: EffectCounts, writer: VariableWriter) -> Document:
    return {
        "rank": int(counts.rank),
        "rank_is_exact": bool(counts.rank_is_exact),
        "is_identified": levels.is_identified,
        "magnitudes": write_array(levels.magnitudes),
        "each": [_write_effect(estimates, writer) for estimates in levels.effects],
    }


def _write_effect(estimates: EffectEstimates, writer: VariableWriter) -> Document:
    labels = estimates.labels
    effect, order = labels.effect, labels.sorted_codes
    is_combination = len(effect.variables) > 1

    factors = [
        writer.write(variable, {})
        | {
            "labels": write_values(its_labels),
            "label_of_level": positions[order].tolist() if is_combination else None,
        }
        for variable, its_labels, positions in zip(
            effect.variables, labels.factor_labels, labels.label_positions, strict=True
        )
    ]
    return {
        "name": effect.name,
        "factors": factors,
        "slopes": [writer.write(variable, {}) for variable in effect.slopes],
        "values": write_array(estimates.values[:, order]),
        "origins": write_array(estimates.origins[:, order]),
        "has_slope": estimates.has_slope[:, order].astype(np.int8).tolist(),
        "drift": write_array(estimates.drift[:, order]) if estimates.drift.any() else None,
        "collinear_parts": write_array(np.moveaxis(estimates.collinear_parts[:, order], -1, 0)),
    }


def read_effects(
    fields: Fields, reader: VariableReader, n_columns: int, n_collinear: int
) -> SavedEffects:
    """X has `n_columns`, of which `n_collinear` were dropped."""
    parts = fields.parts("each", MAX_TERMS, least=1)
    effects = [_read_effect(part, reader, n_collinear) for part in parts]

    magnitudes = fields.array("magnitudes", [n_columns], least=0)
    levels = AbsorbedLevels(effects, magnitudes, fields.flag("is_identified"))

    n_levels = [estimates.values.shape[1] for estimates in effects]
    counts = EffectCounts(n_levels, fields.whole("rank", least=1), fields.flag("rank_is_exact"))
    return SavedEffects(levels, counts)


def _read_effect(fields: Fields, reader: VariableReader, n_collinear: int) -> EffectEstimates:
    slope_parts = fields.parts("slopes", MAX_TERMS)
    slopes = [reader.read(part, "variable of a varying slope").variable for part in slope_parts]
    values = fields.array("values", [len(slopes) + 1, None])
    _, n_levels = values.shape

    factors = fields.parts("factors", MAX_TERMS, least=1)
    variables = [reader.read(part, "effect").variable for part in factors]
    effect = Effect(fields.text("name"), tuple(variables), tuple(slopes))

    drift = fields.optional("drift", lambda name: fields.array(name, values.shape))
    collinear_parts = fields.array("collinear_parts", [n_collinear, *values.shape])
    return EffectEstimates(
        labels=_read_level_labels(effect, factors, n_levels),
        values=values,
        origins=fields.array("origins", [len(slopes), n_levels]),
        has_slope=fields.array("has_slope", [len(slopes), n_levels]) != 0,
        drift=np.zeros_like(values) if drift is None else drift,
        collinear_parts=np.moveaxis(collinear_parts, 0, -1),
    )


def _read_level_labels(effect: Effect, factors: list[Fields], n_levels: int) -> LevelLabels:
    factor_labels = [read_labels(fields, "labels") for fields in factors]

    if len(factors) == 1:
        if factors[0].take("label_of_level") is not None or len(factor_labels[0]) != n_levels:
            raise factors[0].error("labels", "must have one for each value, in their order")
        return LevelLabels(effect, factor_labels, [np.arange(n_levels)])

    positions = [
        fields.positions("label_of_level", len(labels), length=n_levels)
        for fields, labels in zip(factors, factor_labels, strict=True)
    ]
    if n_levels == 0 or np.unique(positions, axis=1).shape[1] < n_levels:
        raise factors[0].error("label_of_level", "must give each level its own combination")
    return LevelLabels(effect, factor_labels, positions)
