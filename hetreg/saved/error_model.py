"""The parameters of a saved fit's variance model and correlation, as its tables show them.

A Wald interval of any level follows from a standard error. The Q-profile interval of an
`AdditiveVariance` comes from the rows, and is saved at the usual levels.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from hetreg.cautions import Caution, carry_over, muted
from hetreg.checks import check_alpha
from hetreg.errors import HetregError, listing
from hetreg.inference.fit_inference import FitInference
from hetreg.inference.model_inference import ErrorModel
from hetreg.inference.structure import StructureParam, with_wald_interval
from hetreg.limits import MAX_SAVED_CONTAINERS
from hetreg.saved.cautions import read_cautions, write_cautions
from hetreg.saved.fields import Document, Fields, write_array, write_number

_PROFILE_ALPHAS = (0.2, 0.1, 0.05, 0.01)


class ProfileInterval(NamedTuple):
    alpha: float
    low: float
    high: float
    notes: list[str]
    """Those of the table, which may remark on the interval."""


class SavedErrorModel(NamedTuple):
    params: list[StructureParam]
    """With no intervals."""
    df: float
    """Of their standard errors."""
    notes: list[str]
    profile_intervals: list[ProfileInterval]
    """Empty but for an `AdditiveVariance`."""
    cautions: tuple[Caution, ...]

    def at_level(self, alpha: float) -> ErrorModel:
        """With intervals of level 1 − α. It mentions the cautions about those."""
        alpha = check_alpha(alpha)
        carry_over(self.cautions)
        if not self.profile_intervals:
            params = [with_wald_interval(param, self.df, alpha) for param in self.params]
            return ErrorModel(params, list(self.notes))

        for interval in self.profile_intervals:
            if math.isclose(interval.alpha, alpha):
                tau2 = self.params[0]._replace(conf_low=interval.low, conf_high=interval.high)
                return ErrorModel([tau2], list(interval.notes))

        saved_alphas = listing([interval.alpha for interval in self.profile_intervals])
        raise HetregError(
            f"The interval of tau2 at alpha={alpha:g} needs the rows, and a saved fit has none. It "
            f"was saved at alpha={saved_alphas}. Use one of those, or tidy() for the coefficients."
        )


def write_error_model(inference: FitInference) -> Document:
    solution = inference.model
    with muted() as collector:
        params, notes = inference.error_model(alpha=0.05)

    profile_intervals = []
    df = math.inf
    if solution.estimation.has_additive_variance:
        profile_intervals = [_write_profile_interval(inference, one) for one in _PROFILE_ALPHAS]
    elif solution.uncertainty is not None:
        df = solution.uncertainty.df

    return {
        "parameters": [_write_param(param) for param in params],
        "df": write_number(df),
        "notes": notes,
        "profile_intervals": profile_intervals,
        "cautions": write_cautions(collector.cautions),
    }


def _write_param(param: StructureParam) -> Document:
    return {
        "part": param.part,
        "term": param.term,
        "estimate": write_number(param.estimate),
        "std_error": write_number(param.std_error),
        "bounds": write_array(param.bounds),
        "is_fixed": param.is_fixed,
    }


def _write_profile_interval(inference: FitInference, alpha: float) -> Document:
    with muted():
        (tau2,), notes = inference.error_model(alpha)
    return {"alpha": alpha, "ends": write_array([tau2.conf_low, tau2.conf_high]), "notes": notes}


def read_error_model(fields: Fields) -> SavedErrorModel:
    params = [_read_param(part) for part in fields.parts("parameters", MAX_SAVED_CONTAINERS)]

    intervals = []
    for part in fields.parts("profile_intervals", most=len(_PROFILE_ALPHAS) if params else 0):
        low, high = part.array("ends", [2], is_finite=False).tolist()
        intervals.append(ProfileInterval(part.number("alpha"), low, high, part.texts("notes")))

    df = fields.number("df", least=0)
    cautions = read_cautions(fields, "cautions")
    return SavedErrorModel(params, df, fields.texts("notes"), intervals, cautions)


def _read_param(fields: Fields) -> StructureParam:
    lower, upper = fields.array("bounds", [2], is_finite=False).tolist()
    if not lower < upper:
        raise fields.error("bounds", "must have its lower end first")

    is_variance = fields.choice("part", ("variance", "correlation")) == "variance"
    return StructureParam(
        part="variance" if is_variance else "correlation",
        term=fields.text("term"),
        estimate=fields.number("estimate"),
        bounds=(lower, upper),
        is_fixed=fields.flag("is_fixed"),
        std_error=fields.number("std_error", least=0),
    )
