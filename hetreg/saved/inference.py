"""`SavedInference`: the tests, statistics and cautions of a saved fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hetreg.cautions import Caution, carry_over, mention, warn
from hetreg.errors import HetregError
from hetreg.inference.heterogeneity import Heterogeneity
from hetreg.inference.levels import AbsorbedLevels
from hetreg.inference.model_inference import ErrorModel, ModelInference, Statistic
from hetreg.inference.outcome import HypothesisTest
from hetreg.inference.quiet_cautions import mention_for_chi2, mention_for_joint_test, terms_involved
from hetreg.inference.restrictions import Restrictions
from hetreg.inference.wald import wald
from hetreg.options import WaldForm
from hetreg.saved.covariance import SavedCovariance
from hetreg.saved.error_model import SavedErrorModel

# Under a sandwich, one group's mean may have half the df of its difference from another's. An
# interval on this many df then covers 93% where it should cover 95%.
_AMPLE_DF = 14


class FitFacts(NamedTuple):
    """What the methods of these names gave in the fit."""

    statistics: Mapping[Statistic, float]
    f_test: HypothesisTest | str
    heterogeneity: Heterogeneity | None
    levels: AbsorbedLevels | None
    error_model: SavedErrorModel
    cautions: tuple[Caution, ...]
    f_test_cautions: tuple[Caution, ...]


@dataclass(frozen=True, eq=False)
class SavedInference(ModelInference):
    """`ModelInference` says what the methods return."""

    covariance: SavedCovariance
    facts: FitFacts

    def wald_test(self, null: Restrictions, test: WaldForm) -> HypothesisTest:
        """Without the rows, a contrast takes the cautions of the coefficients in it."""
        outcome = wald(self.model, self.covariance.for_test(null.matrix), null, test)

        terms = terms_involved(self.model, null.matrix)
        carry_over(self.cautions, terms)
        if len(terms) > 1:
            self.doubt_contrasts()
        if len(null.matrix) > 1:
            mention_for_joint_test(self.covariance, len(null.matrix))

        is_chi2 = outcome.df_denom is None
        if is_chi2:
            mention_for_chi2(self.covariance, null.matrix)
        return outcome

    def doubt_contrasts(self) -> None:
        covariance = self.covariance
        if not covariance.has_own_dfs or self.model.ls.k < 2:
            return

        what = "df" if covariance.coefficient_scales is None else "df and scale"
        text = (
            f"A saved fit gives a combination of coefficients the least {what} among them, because "
            "its own would need the rows."
        )

        least_df = np.fmin.reduce(covariance.dfs())
        if covariance.is_robust and least_df < _AMPLE_DF:
            warn(
                "saved-df",
                f"{text} With as few as {least_df:.3g} df, an interval or a p-value may be far "
                "from the fit's, on either side. Use the fit itself.",
            )
        else:
            mention("saved-df", text)

    @property
    def f_test(self) -> HypothesisTest | str:
        return self.facts.f_test

    def statistic(self, name: Statistic) -> float:
        if name == "rsquared_loo" and not self.model.has_leverage:
            raise HetregError(
                "The saved fit has no leave-one-out R-squared, because its absorbed effects were "
                "too large for their leverage. Use rsquared_adj."
            )
        return self.facts.statistics[name]

    @property
    def heterogeneity(self) -> Heterogeneity | None:
        return self.facts.heterogeneity

    def error_model(self, alpha: float) -> ErrorModel:
        return self.facts.error_model.at_level(alpha)

    @property
    def levels(self) -> AbsorbedLevels | None:
        return self.facts.levels

    def identified_levels(self) -> AbsorbedLevels | None:
        return self.facts.levels  # they were saved so

    @property
    def cautions(self) -> tuple[Caution, ...]:
        return self.facts.cautions

    @property
    def f_test_cautions(self) -> tuple[Caution, ...]:
        return self.facts.f_test_cautions
