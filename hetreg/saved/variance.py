"""The variance model of a saved fit, which gives a new row its variance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import warn
from hetreg.design.design_info import DesignInfo
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula.roles import MatrixRole
from hetreg.formula.terms import TermsForm
from hetreg.linalg.coefficients import FittedCoefficients
from hetreg.linalg.products import pair_count
from hetreg.saved.coefficients import read_coefficients, write_coefficients
from hetreg.saved.fields import Document, Fields, write_array
from hetreg.saved.matrices import read_matrix, write_matrix
from hetreg.saved.variables import VariableReader, VariableWriter
from hetreg.structures.variance.additive import AdditiveVariance
from hetreg.structures.variance.base import Variance, VarianceData
from hetreg.structures.variance.exponential import ExpVariance
from hetreg.structures.variance.group import GroupVariance
from hetreg.structures.variance.index import IndexVariance
from hetreg.structures.variance.linear import LinearVariance
from hetreg.structures.variance.power import PowerVariance
from hetreg.structures.variance.random_coefficients import RandomCoefficients

_KINDS: dict[type[Variance], str] = {
    ExpVariance: "exponential",
    LinearVariance: "linear",
    RandomCoefficients: "random-coefficients",
    IndexVariance: "index",
    PowerVariance: "power",
    GroupVariance: "group",
    AdditiveVariance: "additive",
}
_OWN_KIND = "own"


class _Covariates(NamedTuple):
    role: MatrixRole
    form: TermsForm
    variable_role: str


_FROM_FORMULA = _Covariates(MatrixRole.VARIANCE_FORMULA, "formula", "formula term")
_SINGLE_COLUMNS = {
    "power": _Covariates(MatrixRole.VARIANCE_COVARIATE, "numbers", "variance covariate"),
    "additive": _Covariates(MatrixRole.VARIANCE_COVARIATE, "numbers", "known variance"),
    "group": _Covariates(MatrixRole.VARIANCE_GROUPS, "labels", "variance groups"),
}

# The values of the index at which the h that is passed to `load` is compared with the fit's.
_INDEX_SAMPLE = np.array([-0.5, -0.1, 0.1, 0.5, 2.0])
_INDEX_TOLERANCE = 1e-10  # another machine may round them otherwise

_NO_OWN_CODE = (
    "A file cannot hold the code of your own variance model, so the saved fit gives no prediction "
    "interval for a new response, and no calibration. For those, fit with one of hetreg's models, "
    "such as IndexVariance."
)


@dataclass(frozen=True)
class _UnsavedVariance(Variance):
    """Stands for a model of the user's own."""

    def variance(self, params: Array, data: VarianceData) -> Array:
        raise HetregError(_NO_OWN_CODE)


class SavedVariance(NamedTuple):
    function: VarianceFunction
    covariates: DesignInfo | None
    """None if the model has none of its own."""


def write_variance(model: FittedModel, writer: VariableWriter) -> Document | None:
    if model.variance_function is None:
        return None
    variance, gamma, previous_fit = model.variance_function

    kind = _KINDS.get(type(variance), _OWN_KIND)
    if kind == _OWN_KIND:
        warn("unsaved-variance-model", _NO_OWN_CODE)
        return {"kind": kind}

    terms = model.source.spec.variance_terms
    covariates = None if terms is None else model.source.design_infos[terms.role]
    document = {
        "kind": kind,
        "covariates": None if covariates is None else write_matrix(covariates, writer),
        "parameters": write_array(gamma),
        "mean": None if variance.reads_covariates else write_coefficients(previous_fit),
    }

    if isinstance(variance, IndexVariance):
        name = getattr(variance.h, "__name__", "")
        document["h"] = writer.write_function(variance.h, name if name.isidentifier() else "h")
        document["h_sample"] = write_array(_sample_of(variance))
    return document


def read_variance(
    fields: Fields, reader: VariableReader, regressors: DesignInfo, ls: FittedCoefficients
) -> SavedVariance:
    kind = fields.choice("kind", [*_KINDS.values(), _OWN_KIND])
    if kind == _OWN_KIND:
        return SavedVariance(VarianceFunction(_UnsavedVariance(), np.zeros(0), ls), None)

    role, form, variable_role = _SINGLE_COLUMNS.get(kind, _FROM_FORMULA)
    part = fields.optional("covariates", fields.part)
    covariates = None if part is None else read_matrix(part, role, reader, (), variable_role)
    if covariates is None and kind in ("group", "additive"):
        raise fields.error("covariates", "must be given")
    if covariates is not None and covariates.terms.form != form:
        raise fields.error("covariates", f"must have the form {form!r}")

    gamma = fields.array("parameters", [None], is_finite=False)
    variance = _read_model(kind, covariates, gamma, fields, reader)
    if len(gamma) != _n_params(variance, covariates, regressors):
        raise fields.error("parameters", "has too few or too many")

    mean = fields.optional("mean", fields.part)
    previous_fit = ls if mean is None else read_coefficients(mean)
    if previous_fit.n_columns != ls.n_columns:
        raise fields.error("mean", "must have a coefficient for each column")
    return SavedVariance(VarianceFunction(variance, gamma, previous_fit), covariates)


def _read_model(
    kind: str, covariates: DesignInfo | None, gamma: Array, fields: Fields, reader: VariableReader
) -> Variance:
    """The model. Its text only names it in messages, since `covariates` are bound already."""
    text = None
    if covariates is not None:
        text = " + ".join(variable.label for variable in covariates.terms.variables)

    if kind == "power":
        is_power_known = len(gamma) == 1
        return PowerVariance(text, float(gamma[0]) if is_power_known else None)
    if kind == "group":
        return GroupVariance(str(text))
    if kind == "additive":
        return AdditiveVariance(str(text))

    formula = None if text is None else f"~ {text}"
    if kind == "exponential":
        return ExpVariance(formula)
    if kind == "linear":
        return LinearVariance(formula)
    if kind == "random-coefficients":
        return RandomCoefficients(formula)

    variance = IndexVariance(formula, reader.read_function(fields.part("h")))
    fitted_sample = fields.array("h_sample", _INDEX_SAMPLE.shape, is_finite=False)
    if not np.allclose(_sample_of(variance), fitted_sample, rtol=_INDEX_TOLERANCE, equal_nan=True):
        raise HetregError(
            "the function h of its IndexVariance gives other values than it gave in the fit. Pass "
            "the same function"
        )
    return variance


def _sample_of(variance: IndexVariance) -> Array:
    with np.errstate(all="ignore"):
        return np.asarray(variance.h(_INDEX_SAMPLE.copy()), dtype=float)


def _n_params(variance: Variance, covariates: DesignInfo | None, regressors: DesignInfo) -> int:
    """The length of γ. With no covariates, a model takes the regressors and an intercept."""
    if isinstance(variance, PowerVariance):
        return 2 if variance.power is None else 1

    z = covariates or regressors
    n_slopes = len(z.names) - z.terms.intercept
    if isinstance(variance, IndexVariance):
        return n_slopes

    n_columns = n_slopes + 1 if covariates is None else len(z.names)
    return pair_count(n_columns) if isinstance(variance, RandomCoefficients) else n_columns
