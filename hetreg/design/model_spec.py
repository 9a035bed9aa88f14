"""Everything that a call to `fit` reads from its table.

A `Variable` is a column, an expression or an outside array, with its names bound but no value
worked out yet. A `Terms` is the variables of one matrix, such as the right side of the formula.
Since a `ModelSpec` only describes, the same one serves a table in memory and each partition of a
Dask DataFrame.
"""

from __future__ import annotations

from dataclasses import dataclass, field

from hetreg.cautions import Caution
from hetreg.data.dataset import Dataset
from hetreg.design.selection import (
    Selection,
    select_complete_rows,
    with_effects,
    with_weights,
)
from hetreg.design.weighting import Weighting
from hetreg.formula.lags import Lag, lags_in
from hetreg.formula.other_rows import check_subset_under_counts
from hetreg.formula.terms import Terms
from hetreg.formula.variable import Variable, column_names


@dataclass(frozen=True, eq=False)
class ModelSpec:
    """The formula and the per-row arguments of a fit, bound to its table."""

    formula: str
    response: Variable
    regressors: Terms
    weights: Variable | None = None
    variance_terms: Terms | None = None
    """The covariates of the variance model, unless it uses the regressors."""
    row_arguments: tuple[Variable, ...] = ()
    """Clusters, times and the like. A missing value in one of them drops the row too."""
    drop_missing: bool = True
    """If false, a missing value is an error."""
    subset: Variable | None = None
    """True for each row to use."""
    weighting: Weighting = field(default_factory=Weighting)
    """What `weights` means."""

    def select(self, table: Dataset) -> Selection:
        """The rows of the table to fit, which may be none.

        Rows outside the subset or with a missing value go first, then those of weight zero, and
        then those that are alone in a level of an absorbed effect.
        """
        if self.subset is not None and self.weighting.counts_rows:
            check_subset_under_counts(self.subset, table)

        selection = select_complete_rows(table, self.variables, self.subset, self.drop_missing)
        if self.weights is not None and selection.rows.n > 0:
            selection = with_weights(selection, self.weights, self.weighting.kind)
        if self.regressors.effects and selection.rows.n > 0:
            selection = with_effects(selection, self.regressors.effects)
        return selection

    @property
    def precision_weights(self) -> Variable | None:
        """The weights, if they say how the variance of an error differs by row."""
        return self.weights if self.weighting.are_precisions else None

    @property
    def noise_variables(self) -> list[Variable]:
        """What a row's variance is made from: any precision weights, and a model's covariates."""
        variables = [] if self.precision_weights is None else [self.precision_weights]
        if self.variance_terms is not None:
            variables += self.variance_terms.all_variables
        return variables

    @property
    def term_sets(self) -> tuple[Terms, ...]:
        """The terms of each matrix that the fit needs."""
        if self.variance_terms is None:
            return (self.regressors,)
        return (self.regressors, self.variance_terms)

    @property
    def variables(self) -> list[Variable]:
        """What is evaluated on the kept rows, starting with the response."""
        variables = [self.response]
        for terms in self.term_sets:
            variables += terms.all_variables
        variables += self.regressors.effect_variables
        if self.weights is not None:
            variables.append(self.weights)
        variables += self.row_arguments
        return variables

    @property
    def all_variables(self) -> list[Variable]:
        """Everything that is read from the table: `variables`, and the subset."""
        if self.subset is None:
            return self.variables
        return [*self.variables, self.subset]

    @property
    def lags_of_response(self) -> list[Lag]:
        """The lags among the regressors that read every column which the response is made from.

        Examples are lag(y) in ``y ~ lag(y)``, and in ``diff(y) ~ lag(y)``. A regressor that is a
        difference does not count.
        """
        lags = [lag for lag in lags_in(self.regressors.variables) if not lag.is_difference]
        if not lags:
            return []

        # Of a response such as diff(y, time=year), only y matters, and not the time.
        lags_in_response = list(lags_in([self.response]))
        series = lags_in_response[-1].x if lags_in_response else self.response

        response_columns = set(series.column_names)
        if not response_columns:
            return []
        return [lag for lag in lags if response_columns.issubset(lag.x.column_names)]

    def cautions(self, table: Dataset) -> list[Caution]:
        """A caution for each used column whose header the file seems to have had twice."""
        used = column_names(self.all_variables)

        cautions = []
        for name in used:
            repeat = f"{name}.1"
            if repeat in table.column_positions and repeat not in used:
                text = (
                    f"data has columns {name!r} and '{repeat}', as pandas names a repeated header, "
                    "and the fit uses only the first. Rename or drop the one you do not mean."
                )
                cautions.append(Caution("repeated-header", text))
        return cautions
