"""A fit in the plug-in format of maketables, a library of regression tables.

Its ``ETable`` reads attributes named ``__maketables_...__``, which `Fit` has. The column names and
the keys here are maketables' own.
"""

from __future__ import annotations

import pandas as pd

from hetreg.estimators.fitted_model import FittedModel
from hetreg.inference.model_inference import ModelInference

FIT_ATTRIBUTES = {
    "N": "nobs",
    "se_type": "cov_type",
    "r2": "rsquared",
    "adj_r2": "rsquared_adj",
    "r2_within": "rsquared_within",
    "ll": "llf",
    "aic": "aic",
    "bic": "bic",
    "df_model": "df_model",
    "df_resid": "df_resid",
    "fvalue": "fvalue",
    "f_pvalue": "f_pvalue",
}
"""By the key that a user gives in ``model_stats``, the attribute of `Fit` that has the value."""


def effects_string(model: FittedModel) -> str | None:
    """The absorbed effects, as in "firm+sector^year", or None without any.

    maketables gives each name a row, so an effect has one name however it was written.
    """
    names = [
        "^".join(sorted(variable.label for variable in effect.variables))
        + effect.name.removeprefix(effect.factor_name)
        for effect in model.effects
    ]
    return "+".join(names) or None


def coefficient_frame(inference: ModelInference) -> pd.DataFrame:
    """One row for each coefficient, with its test and its 95% and 90% intervals."""
    at_95 = inference.tidy(alpha=0.05).set_index("term")
    at_90 = inference.tidy(alpha=0.10).set_index("term")
    return pd.DataFrame(
        {
            "b": at_95["estimate"],
            "se": at_95["std_error"],
            "t": at_95["statistic"],
            "p": at_95["p_value"],
            "ci95l": at_95["conf_low"],
            "ci95u": at_95["conf_high"],
            "ci90l": at_90["conf_low"],
            "ci90u": at_90["conf_high"],
        }
    )
