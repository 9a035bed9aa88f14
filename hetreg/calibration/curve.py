"""All that a calibration takes from a fit: ŷ(x), its prediction band, and the standards' range.

The prediction band for the mean of r readings is

    ŷ(x) ± √(t₁²·se(x)² + t₂²·σ²(x)/r),

as in `prediction_interval.py`. t₁ and t₂ differ only if the covariance has other df than s² has.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hetreg.arrays import Array
from hetreg.calibration.noise import Noise
from hetreg.calibration.standards import Setting, make_setting
from hetreg.calibration.tabulation import where_defined
from hetreg.cautions import muted
from hetreg.covariance.covariance import Covariance
from hetreg.design.column_ranges import Range
from hetreg.errors import HetregError
from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference.prediction import (
    Prediction,
    design_info_for_new_rows,
    needs_weights,
    predict_rows,
)
from hetreg.inference.prediction_interval import (
    error_of_mean,
    t_of_noise,
    warn_if_variances_taken_as_equal,
)
from hetreg.tables.numbers import value_text


@dataclass(frozen=True, eq=False)
class CalibrationCurve:
    """A fit as a function of one column x. Each function gives NaN where it is not defined."""

    setting: Setting
    fitted: Callable[[Array], Array]
    """ŷ(x), as (n,)."""
    band: Callable[[Array], Array]
    """ŷ(x), t₁·se(x) and t₂·σ(x), as (3, n)."""
    is_estimable: Callable[[Array], bool]
    """Whether ŷ at all these x is the same whichever collinear columns the fit had dropped."""

    @property
    def standards(self) -> Range:
        return self.setting.standards


def calibration_curve(
    model: FittedModel, covariance: Covariance, variable: object, at: object, alpha: float
) -> CalibrationCurve:
    """The curve along the user's `variable`, with the other columns as in `at`."""
    _require_known_noise(model)
    design_info = design_info_for_new_rows(model)
    setting = make_setting(model, variable, at)
    standards = setting.standards
    noise = Noise.of(model)
    t = t_of_noise(model, covariance, alpha)

    def predict(x: Array) -> Prediction:
        return predict_rows(design_info, model.ls, setting.rows(x))

    def fitted(x: Array) -> Array:
        return where_defined(lambda part: predict(part).values, x, standards, shape=())

    def band(x: Array) -> Array:
        # The curve's own domain is found first, since the band costs far more to try.
        parts = np.full((3, len(x)), np.nan)
        is_on_curve = ~np.isnan(fitted(x))
        parts[:, is_on_curve] = where_defined(strict_band, x[is_on_curve], standards, shape=(3,))
        return parts

    def strict_band(x: Array) -> Array:
        # A variance model measures its covariates from the first row, so that must not be remote.
        order = np.argsort(standards.distance_to(x), kind="stable")
        prediction = predict(x[order])

        mean = error_of_mean(model, covariance, prediction, alpha)
        parts = np.empty((3, len(x)))
        parts[:, order] = prediction.values, mean.margin, t * noise.sd(prediction)
        return parts

    def is_estimable(x: Array) -> bool:
        with muted() as collector:
            predict(x)
        return all(caution.code != "not-estimable" for caution in collector.cautions)

    _require_defined(setting, strict_band)
    warn_if_variances_taken_as_equal(model, covariance, "A calibration interval")
    return CalibrationCurve(setting, fitted, band, is_estimable)


def _require_known_noise(model: FittedModel) -> None:
    """Refuse a fit that has no prediction interval at a new x."""
    if model.effects:
        raise HetregError(
            "calibrate needs the variance of each absorbed effect, which is not estimated. Enter "
            "the effects as factor(), and choose their levels with at=."
        )

    model.weighting.require_variance_model(
        needed_by="calibrate",
        way_out="Fit the standards with plain weights=, with variance=, or with neither.",
    )

    if needs_weights(model):
        source = "omega" if model.estimation.omega_is_supplied else "an array of weights"
        raise HetregError(
            f"calibrate needs the variance of a reading at any x, and {source} gives it only for "
            "the standards. Fit with weights that are an expression in x, such as "
            "weights='1/x^2', or with variance=."
        )


def _require_defined(setting: Setting, band: Callable[[Array], Array]) -> None:
    """Try the top standard, where a failure is a fault of `at` or of the formula, and not of x."""
    high = setting.standards.high
    where = f"{setting.variable} = {value_text(high)}"
    try:
        with muted(), np.errstate(all="ignore"):
            _, _, noise_margin = band(np.array([high]))
    except HetregError as error:
        check = ", so check the values in at" if setting.at else ""
        raise HetregError(f"The curve cannot be worked out at {where}{check}. {error}") from None

    if setting.at and not np.isfinite(noise_margin).all():
        raise HetregError(
            f"The variance of a reading is negative, infinite or not defined at {where}. Give "
            "values in at that make its weight and its variance positive."
        )
