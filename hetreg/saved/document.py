"""The fields at the top of a saved fit, each of which another file writes and reads."""

from __future__ import annotations

from typing import NamedTuple

import hetreg
from hetreg.design.design_info import DesignInfo
from hetreg.design.model_spec import ModelSpec
from hetreg.design.selection import RowCounts
from hetreg.design.weighting import Weighting, WeightKind
from hetreg.errors import HetregError, listing
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.roles import MatrixRole
from hetreg.formula.variable import Variable
from hetreg.inference.fit_inference import FitInference
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.saved.cautions import read_cautions, write_cautions
from hetreg.saved.coefficients import read_coefficients, write_coefficients
from hetreg.saved.columns import column_facts, read_columns, write_columns
from hetreg.saved.covariance import read_covariance, write_covariance
from hetreg.saved.effects import SavedEffects, read_effects, write_effects
from hetreg.saved.error_model import read_error_model, write_error_model
from hetreg.saved.fields import Document, Fields, damaged
from hetreg.saved.inference import FitFacts, SavedInference
from hetreg.saved.matrices import read_matrix, write_matrix
from hetreg.saved.model import SavedModel, SavedSource
from hetreg.saved.statistics import (
    read_estimation,
    read_measures,
    read_model_facts,
    write_estimation,
    write_statistics,
)
from hetreg.saved.variables import LearnedVariable, OwnFunctions, VariableReader, VariableWriter
from hetreg.saved.variance import SavedVariance, read_variance, write_variance
from hetreg.structures.variance.additive import AdditiveVariance

# Writing


class Written(NamedTuple):
    document: Document
    functions: OwnFunctions
    """What `load` must be given."""


def write_document(inference: FitInference) -> Written:
    model = inference.model
    spec = model.source.spec
    columns = column_facts(model)
    writer = VariableWriter(model, columns.ranges)

    levels, counts = inference.identified_levels(), model.effect_counts
    with_expressions = {
        "response": writer.write(spec.response, model.learned_state(spec.response)),
        "regressors": write_matrix(model.design_info, writer),
        "effects": write_effects(levels, counts, writer) if levels and counts else None,
        "weights": _write_weights(model, writer),
        "variance": write_variance(model, writer),
    }

    document = {
        "release": hetreg.__version__,
        "formula": spec.formula,
        "functions": list(writer.functions),
        "subset": None if spec.subset is None else spec.subset.label,
        "rows": _write_row_counts(model.source.row_counts),
        "columns": write_columns(model, columns),
        **with_expressions,
        "coefficients": write_coefficients(model.ls),
        "covariance": write_covariance(inference.covariance),
        "estimation": write_estimation(model),
        "error_model": write_error_model(inference),
        "statistics": write_statistics(inference),
        "cautions": {
            "of_estimator": write_cautions(model.cautions),
            "of_fit": write_cautions(inference.cautions),
            "of_f_test": write_cautions(inference.f_test_cautions),
        },
    }
    return Written(document, writer.functions)


def _write_row_counts(counts: RowCounts) -> Document:
    return {
        "kept": int(counts.kept),
        "repeats": int(counts.repeats),
        "missing": int(counts.missing),
        "zero_weight": int(counts.zero_weight),
        "singletons": int(counts.singletons),
        "excluded": int(counts.excluded),
    }


def _write_weights(model: FittedModel, writer: VariableWriter) -> Document:
    """Only precisions say something of a new row, so only their expression is kept."""
    spec = model.source.spec
    precisions = spec.precision_weights
    written = None
    if precisions is not None:
        written = writer.write(precisions, model.learned_state(precisions))

    return {
        "kind": spec.weighting.kind.value,
        "known_scale": spec.weighting.known_scale,
        "label": None if spec.weights is None else spec.weights.label,
        "precisions": written,
    }


# Reading


def read_document(document: Document, functions: OwnFunctions) -> SavedInference:
    """It empties the document."""
    fields = Fields(document)
    fields.text("release")  # it is there for people
    _require_functions(fields.texts("functions"), functions)

    columns = read_columns(fields.part("columns"))
    reader = VariableReader(columns.table, functions)
    ls = read_coefficients(fields.part("coefficients"))
    bound = _read_variables(fields, reader, ls)

    error_model = read_error_model(fields.part("error_model"))
    statistics, cautions = fields.part("statistics"), fields.part("cautions")
    variance = None if bound.variance is None else bound.variance.function
    is_additive = variance is not None and isinstance(variance.model, AdditiveVariance)

    row_counts = _read_row_counts(fields.part("rows"))
    model = SavedModel(
        source=SavedSource(bound.spec, columns.table, bound.design_infos, row_counts),
        ls=ls,
        estimation=read_estimation(fields.part("estimation"), error_model.params, is_additive),
        cautions=read_cautions(cautions, "of_estimator"),
        facts=read_model_facts(statistics),
        columns=columns,
        saved_effect_counts=None if bound.effects is None else bound.effects.counts,
        saved_variance=variance,
        states=dict(bound.learned),
        not_row_wise=reader.not_row_wise,
        samples=reader.samples,
    )
    if model.df_resid < model.weighting.min_df_resid:
        raise damaged("it has fewer rows than its parameters need")

    measures = read_measures(statistics, model)
    facts = FitFacts(
        statistics=measures.by_name,
        f_test=measures.f_test,
        heterogeneity=measures.heterogeneity,
        levels=None if bound.effects is None else bound.effects.levels,
        error_model=error_model,
        cautions=read_cautions(cautions, "of_fit"),
        f_test_cautions=read_cautions(cautions, "of_f_test"),
    )
    covariance = read_covariance(fields.part("covariance"), ls.k, reader)

    fields.require_all_read()
    return SavedInference(model, covariance, facts)


def _require_functions(names: list[str], functions: OwnFunctions) -> None:
    if missing := [name for name in names if name not in functions]:
        example = listing([f"{name!r}: {name}" for name in missing])
        raise HetregError(
            f"the fit calls {listing(missing)}, and a file holds no code. Pass the same as the fit "
            f"had, with functions={{{example}}}"
        )


def _read_row_counts(fields: Fields) -> RowCounts:
    return RowCounts(
        kept=fields.whole("kept", least=1),
        repeats=fields.whole("repeats"),
        missing=fields.whole("missing"),
        zero_weight=fields.whole("zero_weight"),
        singletons=fields.whole("singletons"),
        excluded=fields.whole("excluded"),
    )


class _BoundModel(NamedTuple):
    """The parts of a file that have variables."""

    spec: ModelSpec
    design_infos: dict[MatrixRole, DesignInfo]
    effects: SavedEffects | None
    variance: SavedVariance | None
    learned: list[LearnedVariable]
    """The response, and any precisions."""


def _read_variables(fields: Fields, reader: VariableReader, ls: FittedCoefficients) -> _BoundModel:
    response = reader.read(fields.part("response"), "response")

    effects, absorbed = None, []
    if part := fields.optional("effects", fields.part):
        effects = read_effects(part, reader, ls.n_columns, n_collinear=ls.n_columns - ls.k)
        absorbed = [estimates.labels.effect for estimates in effects.levels.effects]

    regressors = read_matrix(fields.part("regressors"), MatrixRole.REGRESSORS, reader, absorbed)
    if regressors.terms.form != "formula" or len(regressors.names) != ls.n_columns:
        raise damaged("its regressors and its coefficients do not match")
    design_infos = {MatrixRole.REGRESSORS: regressors}

    variance, variance_terms = None, None
    if part := fields.optional("variance", fields.part):
        variance = read_variance(part, reader, regressors, ls)
        if variance.covariates is not None:
            variance_terms = variance.covariates.terms
            design_infos[variance_terms.role] = variance.covariates

    weights = _read_weights(fields.part("weights"), reader)
    subset = fields.optional("subset", fields.text)
    spec = ModelSpec(
        formula=fields.text("formula"),
        response=response.variable,
        regressors=regressors.terms,
        weights=weights.variable,
        variance_terms=variance_terms,
        subset=None if subset is None else reader.without_values(subset, "subset"),
        weighting=weights.weighting,
    )
    learned = [response] if weights.precisions is None else [response, weights.precisions]
    return _BoundModel(spec, design_infos, effects, variance, learned)


class _Weights(NamedTuple):
    weighting: Weighting
    variable: Variable | None
    precisions: LearnedVariable | None


def _read_weights(fields: Fields, reader: VariableReader) -> _Weights:
    known_scale = fields.optional("known_scale", lambda name: fields.number(name, least=0))
    weighting = Weighting(fields.member("kind", WeightKind), known_scale)
    label = fields.optional("label", fields.text)
    part = fields.optional("precisions", fields.part)
    if (part is not None) != (label is not None and weighting.are_precisions):
        raise fields.error("precisions", "must be given for weights of that kind, and only then")

    if part is not None:
        precisions = reader.read(part, "weights")
        return _Weights(weighting, precisions.variable, precisions)

    variable = None if label is None else reader.without_values(label, "weights")
    return _Weights(weighting, variable, precisions=None)
