"""The factors whose levels an error model tells apart, so that a message can name a level.

They are the groups of a `GroupVariance`, the factors that are terms of a variance formula, and the
visits of a correlation within groups.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Ints
from hetreg.cautions import muted
from hetreg.design.dependence import Modelled, Serial
from hetreg.design.design import Design, Source
from hetreg.design.design_info import DesignInfo
from hetreg.errors import listing
from hetreg.formula import evaluation
from hetreg.formula.roles import MatrixRole
from hetreg.structures.correlation.base import BoundCorrelation
from hetreg.structures.correlation.visit_correlation import BoundVisitCorrelation
from hetreg.structures.variance.base import Variance

ALL_ROWS = slice(None)


class ErrorFactor(NamedTuple):
    noun: str
    """What messages call one of its levels."""
    levels: Sequence[Hashable]
    codes: Callable[[Design, slice], Ints]
    """For a slice of a design's rows, the position of each in `levels`."""
    sets_variance: bool
    """Whether each level has a parameter of the variance model."""
    fewest_rows: int = 0
    """A level with fewer rows is no visit, and is of no concern to the error model."""

    def describe(self, codes: Ints) -> str:
        """For a message, the levels at these positions, as in "the group 'a'"."""
        return f"the {self.noun} {listing([repr(str(self.levels[code])) for code in codes])}"


def error_factors(
    source: Source, model: Variance | None, correlation: BoundCorrelation | None
) -> list[ErrorFactor]:
    """Those of the variance model come first."""
    factors = []
    if model is not None:
        factors += _variance_factors(source, model)

    if isinstance(correlation, BoundVisitCorrelation):
        patterns = correlation.patterns
        codes = partial(_visit_codes, patterns.visit_codes)
        factors.append(ErrorFactor("visit", patterns.labels, codes, sets_variance=False))
    elif correlation is not None and correlation.groups is not None:
        factors += _possible_visits(source, correlation.dependence, correlation.groups)
    return factors


def _possible_visits(source: Source, dependence: Modelled, groups: Ints) -> list[ErrorFactor]:
    """The time of a correlation within groups, or if it has none, the factors of the formula.

    A level is taken for a visit if it has rows enough for half of the groups.
    """
    n_groups = int(groups.max()) + 1
    if n_groups == 1:
        return []

    time = dependence.time if isinstance(dependence, Serial) else None
    if time is not None and time.reads_only_columns:
        rows = source.require_in_memory(needed_by="correlation=").rows
        with muted():  # the correlation has given any warning about its time
            codes, labels = evaluation.label_codes(time, rows)
        visit_codes = partial(_visit_codes, codes)
        factors = [ErrorFactor("visit", labels, visit_codes, sets_variance=False)]
    else:
        factors = _dummy_coded_factors(source.design_infos[MatrixRole.REGRESSORS])
    return [factor._replace(sets_variance=False, fewest_rows=n_groups // 2) for factor in factors]


def _variance_factors(source: Source, model: Variance) -> list[ErrorFactor]:
    terms = source.spec.variance_terms
    if terms is None:
        if not model.reads_covariates:
            return []
        return _dummy_coded_factors(source.design_infos[MatrixRole.REGRESSORS])

    design_info = source.design_infos[terms.role]
    if terms.role is MatrixRole.VARIANCE_GROUPS:
        return [ErrorFactor("group", design_info.names, _group_codes, sets_variance=True)]
    return _dummy_coded_factors(design_info)


def _dummy_coded_factors(design_info: DesignInfo) -> list[ErrorFactor]:
    """The factors that are terms of their own, and whose columns mark their levels."""
    factors = []
    for product, columns in zip(design_info.products, design_info.product_columns(), strict=True):
        dummy_levels = design_info.codings.get(product[0])
        if len(product) > 1 or not isinstance(dummy_levels, list):
            continue

        position = product[0].position
        levels = design_info.levels[position]
        column_by_level = dict(zip(dummy_levels, columns, strict=True))
        reference = min(set(range(len(levels))) - set(dummy_levels), default=0)

        noun = f"{design_info.terms.variables[position].label} level"
        codes = partial(_codes_from_dummies, design_info.terms.role, column_by_level, reference)
        factors.append(ErrorFactor(noun, levels, codes, sets_variance=True))
    return factors


def _group_codes(design: Design, rows: slice) -> Ints:
    return design.variance_matrix.columns[0][rows]


def _visit_codes(codes: Ints, design: Design, rows: slice) -> Ints:
    return codes[rows]


def _codes_from_dummies(
    role: MatrixRole, column_by_level: dict[int, int], reference: int, design: Design, rows: slice
) -> Ints:
    columns = design.matrices[role].columns
    codes = np.full(len(design.y[rows]), reference)
    for level, j in column_by_level.items():
        codes[columns[j][rows]] = level
    return codes
