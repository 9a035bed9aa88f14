"""The ``i()`` terms of a fit, from which an event study is drawn."""

from __future__ import annotations

from hetreg.design.indicator_terms import IndicatorTerm, indicator_terms_of
from hetreg.estimators.solution import Solution

__all__ = ["IndicatorTerm", "indicator_terms"]


def indicator_terms(solution: Solution) -> list[IndicatorTerm]:
    """In the formula's order. Their columns count among ``solution.all_names``, kept or not."""
    return indicator_terms_of(solution.design_info)
