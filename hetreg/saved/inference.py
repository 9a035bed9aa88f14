"""`SavedInference`: the tests, statistics and cautions of a saved fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from hetreg.cautions import Caution, carry_over, mention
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
            self.mention_for_any_contrast()
        if len(null.matrix) > 1:
            mention_for_joint_test(self.covariance, len(null.matrix))

        is_chi2 = outcome.df_denom is None
        if is_chi2:
            mention_for_chi2(self.covariance, null.matrix)
        return outcome

    def mention_for_any_contrast(self) -> None:
        if not self.covariance.has_own_dfs:
            return

        what = "df" if self.covariance.coefficient_scales is None else "df and the scale"
        mention(
            "saved-df",
            f"A saved fit takes the {what} of a combination of coefficients as the least among "
            "them, since its own would need the rows. For the fit's own result, fit again.",
        )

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
