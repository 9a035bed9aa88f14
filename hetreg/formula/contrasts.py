"""Ask formulaic how factors are coded: which lose a level in each term, and their contrasts."""

from __future__ import annotations

import re
from collections.abc import Hashable
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula
from formulaic.transforms import ContrastsRegistry

from hetreg.arrays import Array
from hetreg.errors import HetregError, listing
from hetreg.formula.parser import Term
from hetreg.limits import MAX_FACTORS_IN_TERM

Product = tuple[tuple[int, bool], ...]
"""Variables whose columns multiply, each with whether it loses its reference level."""


@lru_cache(maxsize=256)
def products(
    terms: tuple[Term, ...], intercept: bool, is_factor: tuple[bool, ...]
) -> tuple[Product, ...]:
    """The products that span the terms with no redundancy.

    They depend only on which variables are factors, so formulaic encodes a two-row stand-in and
    the answer is read from its column names.
    """
    if not any(is_factor):
        return tuple(tuple((at, False) for at in term) for term in terms)
    crossed = [sum(is_factor[at] for at in term) for term in terms]
    if max(crossed) > MAX_FACTORS_IN_TERM or sum(2**number for number in crossed) > 20_000:
        raise HetregError(
            f"The formula crosses too many factors (at most {MAX_FACTORS_IN_TERM} in a term, and "
            "fewer when there are many such terms). Combine them into one column first."
        )
    levels = pd.Categorical(["a", "b"])
    stand_in = {f"v{at}": levels if factor else [0.0, 1.0] for at, factor in enumerate(is_factor)}
    spelled = ["1"] * intercept + [":".join(f"v{at}" for at in term) for term in terms]
    matrix = Formula(spelled).get_model_matrix(pd.DataFrame(stand_in), output="numpy", context={})
    found = (
        tuple((int(at), bool(reduced)) for at, reduced in re.findall(r"v(\d+)(\[T)?", name))
        for name in matrix.model_spec.column_names
    )
    return tuple(dict.fromkeys(filter(None, found)))


def contrast_columns(
    name: str, levels: list[Hashable], contrasts: Any, reduced: bool
) -> tuple[list[str], list[int] | Array]:
    """Column names, and either the level that each column marks or a columns×levels matrix."""
    contrasts = ContrastsRegistry.treatment() if contrasts is None else contrasts
    try:
        fields = list(contrasts.get_coding_column_names(levels, reduced_rank=reduced))
        pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
        names = [pattern.format(name=name, field=field) for field in fields]
        if isinstance(contrasts, ContrastsRegistry.treatment):
            position = {level: at for at, level in enumerate(levels)}
            return names, [position[field] for field in fields]
        matrix = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
        if matrix.shape != (len(levels), len(names)):
            raise ValueError("they need one row for each level")
        return names, np.asarray(matrix, dtype=float).T
    except (IndexError, TypeError, ValueError) as error:
        raise HetregError(
            f"The contrasts of {name} do not fit its levels, {listing([*map(repr, levels)])}: "
            f"{error}"
        ) from None
