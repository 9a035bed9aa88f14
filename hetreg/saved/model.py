"""`SavedModel`: a fitted model that has, in place of its rows, what a file says of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from hetreg.data.dataset import Dataset
from hetreg.design.column_ranges import Range
from hetreg.design.design_info import DesignInfo
from hetreg.design.model_spec import ModelSpec
from hetreg.design.selection import RowCounts
from hetreg.errors import HetregError, needs_rows
from hetreg.estimators.fitted_model import EffectCounts, ErrorSd, FittedModel
from hetreg.estimators.variance_function import VarianceFunction
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import Variable
from hetreg.saved.columns import SavedColumns
from hetreg.saved.samples import SavedSample


class SavedSource(NamedTuple):
    """A `SourceInfo`, with no rows behind it."""

    spec: ModelSpec
    table: Dataset
    design_infos: Mapping[MatrixRole, DesignInfo]
    row_counts: RowCounts


class ModelFacts(NamedTuple):
    """What the methods of these names gave in the fit."""

    scale: float
    error_sd: ErrorSd
    converged: bool
    has_correlation: bool
    has_leverage: bool


@dataclass(frozen=True, eq=False)
class SavedModel(FittedModel):
    """`FittedModel` says what the methods return."""

    facts: ModelFacts
    columns: SavedColumns
    saved_effect_counts: EffectCounts | None
    saved_variance: VarianceFunction | None
    states: Mapping[Variable, LearnedState]
    """Of the response and of any weights."""
    not_row_wise: Sequence[Variable]
    samples: Sequence[SavedSample]

    @property
    def n_rows(self) -> int:
        return self.source.row_counts.kept

    @property
    def nobs(self) -> int:
        return self.source.row_counts.nobs

    @property
    def df_resid(self) -> int:
        effects_rank = 0 if self.effect_counts is None else self.effect_counts.rank
        return self.nobs - self.ls.k - effects_rank

    @property
    def scale(self) -> float:
        return self.facts.scale

    @property
    def effect_counts(self) -> EffectCounts | None:
        return self.saved_effect_counts

    @property
    def converged(self) -> bool:
        return self.facts.converged

    @property
    def has_correlation(self) -> bool:
        return self.facts.has_correlation

    @property
    def has_leverage(self) -> bool:
        return self.facts.has_leverage

    @property
    def error_sd(self) -> ErrorSd:
        return self.facts.error_sd

    @property
    def variance_function(self) -> VarianceFunction | None:
        return self.saved_variance

    def check_functions(self) -> None:
        for sample in self.samples:
            sample.check()

    def learned_state(self, variable: Variable) -> LearnedState:
        return dict(self.states[variable])

    def is_row_wise(self, variable: Variable, state: LearnedState) -> bool:
        return variable not in self.not_row_wise

    def column_ranges(self, names: Sequence[str]) -> dict[str, Range]:
        for name in names:
            if name not in self.columns.ranges:
                raise HetregError(needs_rows(f"The range of {name!r}"))
        return {name: self.columns.ranges[name] for name in names}

    def has_two_values(self, name: str) -> bool:
        return name in self.columns.two_valued
