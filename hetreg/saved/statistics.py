"""The statistics of a saved fit, and which estimator made it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple, get_args

from hetreg.estimators.estimation import Estimation, Estimator
from hetreg.estimators.fitted_model import ErrorSd, FittedModel
from hetreg.inference.heterogeneity import Heterogeneity
from hetreg.inference.model_inference import ModelInference, Statistic
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.structure import StructureParam
from hetreg.inference.wald import NO_SLOPES_TEST
from hetreg.options import Method
from hetreg.saved.fields import Document, Fields, write_array, write_number
from hetreg.saved.model import ModelFacts

# The estimator


def write_estimation(model: FittedModel) -> Document:
    estimation = model.estimation
    return {
        "estimator": estimation.estimator.value,
        "detail": estimation.detail,
        "method": estimation.method,
        "omega_is_supplied": estimation.omega_is_supplied,
        "variance": estimation.variance_label,
        "correlation": estimation.correlation_label,
        "n_parameters": int(estimation.n_params),
        "n_steps": int(estimation.n_iter),
        "converged": bool(estimation.converged),
    }


def read_estimation(
    fields: Fields, params: Sequence[StructureParam], has_additive_variance: bool
) -> Estimation:
    of_variance = [param for param in params if param.part == "variance"]
    of_correlation = [param for param in params if param.part == "correlation"]
    return Estimation(
        estimator=fields.member("estimator", Estimator),
        detail=fields.text("detail"),
        method=fields.optional("method", lambda name: fields.choice(name, get_args(Method))),
        omega_is_supplied=fields.flag("omega_is_supplied"),
        has_additive_variance=has_additive_variance,
        variance_label=fields.text("variance"),
        variance_params={param.term: param.estimate for param in of_variance},
        correlation_label=fields.text("correlation"),
        correlation_params={param.term: param.estimate for param in of_correlation},
        n_params=fields.whole("n_parameters"),
        n_iter=fields.whole("n_steps"),
        converged=fields.flag("converged"),
        fixed_variance_names=tuple(param.term for param in of_variance if param.is_fixed),
        fixed_correlation_names=tuple(param.term for param in of_correlation if param.is_fixed),
    )


# The statistics


def write_statistics(inference: ModelInference) -> Document:
    model = inference.model

    def measure(name: Statistic) -> float:
        is_out_of_reach = name == "rsquared_loo" and not model.has_leverage
        return math.nan if is_out_of_reach else inference.statistic(name)

    error_sd, q = model.error_sd, inference.heterogeneity
    return {
        **{name: write_number(measure(name)) for name in get_args(Statistic)},
        "scale": write_number(model.scale),
        "error_sd": write_array([error_sd.low, error_sd.high]),
        "error_sd_is_robust": error_sd.is_robust,
        "converged": model.converged,
        "has_correlation": model.has_correlation,
        "has_leverage": model.has_leverage,
        "heterogeneity_q": None if q is None else write_number(q.q),
        "f_test": _write_f_test(inference.f_test),
    }


def _write_f_test(test: HypothesisTest | str) -> Document | None:
    if not isinstance(test, HypothesisTest):
        return None

    assert test.df_denom is not None
    return {
        "statistic": write_number(test.statistic),
        "df_denom": write_number(test.df_denom),
        "p_value": write_number(test.p_value),
    }


def read_model_facts(fields: Fields) -> ModelFacts:
    low, high = fields.array("error_sd", [2], is_finite=False, least=0).tolist()
    return ModelFacts(
        scale=fields.number("scale", least=0),
        error_sd=ErrorSd(low, high, fields.flag("error_sd_is_robust")),
        converged=fields.flag("converged"),
        has_correlation=fields.flag("has_correlation"),
        has_leverage=fields.flag("has_leverage"),
    )


class Measures(NamedTuple):
    by_name: dict[Statistic, float]
    f_test: HypothesisTest | str
    heterogeneity: Heterogeneity | None


def read_measures(fields: Fields, model: FittedModel) -> Measures:
    """The fields that `read_model_facts` leaves."""
    by_name = {name: fields.number(name) for name in get_args(Statistic)}

    q = fields.optional("heterogeneity_q", lambda name: fields.number(name, least=0))
    if q is not None and model.df_resid == 0:
        raise fields.error("heterogeneity_q", "needs residual df")

    heterogeneity = None if q is None else Heterogeneity(q, model.df_resid)
    return Measures(by_name, _read_f_test(fields, model.df_model), heterogeneity)


def _read_f_test(fields: Fields, n_slopes: int) -> HypothesisTest | str:
    test = fields.optional("f_test", fields.part)
    if test is None:
        return NO_SLOPES_TEST if n_slopes else ""

    return HypothesisTest(
        method="Wald test",
        statistic=test.number("statistic", least=0),
        p_value=test.number("p_value", least=0),
        df=n_slopes,
        df_denom=test.number("df_denom", least=0),
        statistic_name="F",
    )
