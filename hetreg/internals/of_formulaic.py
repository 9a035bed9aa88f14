"""What hetreg uses of formulaic beyond its documented interface.

formulaic's *stateful transforms* learn something from the rows that they first see, such as a mean
or some knots, and reuse it on new rows. Normally formulaic's own evaluator recognises them and
keeps their state. hetreg evaluates variables itself, so it does both here. It also asks a contrast
coding for the names of its columns, which formulaic only does within a whole model matrix.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

STATE_KEYWORD = "_state"
"""The keyword by which a stateful transform takes the dict that it fills in and then reuses."""


def is_stateful_transform(function: object) -> bool:
    """Whether a function was made by formulaic's ``@stateful_transform``."""
    return getattr(function, "__is_stateful_transform__", False) is True


def call_with_state(
    transform: Callable[..., Any], state: dict[str, Any], /, *args: Any, **kwargs: Any
) -> Any:
    """Call a stateful transform. It learns into `state` if that is empty, and else reuses it."""
    return transform(*args, **{STATE_KEYWORD: state}, **kwargs)


class CodingLabels(NamedTuple):
    """The columns that a contrast coding gives a factor."""

    fields: list[Hashable]
    """What tells each column from the others. Under treatment coding, it is the column's level."""
    names: list[str]
    """Each column's name in a model matrix, such as "g[T.b]"."""


def coding_labels(
    coding: Any, factor_name: str, levels: Sequence[Hashable], reduced: bool
) -> CodingLabels:
    """Label the columns of one of formulaic's `Contrasts`, with one fewer if it is `reduced`."""
    fields = list(coding.get_coding_column_names(levels, reduced_rank=reduced))
    template = coding.get_factor_format(levels, reduced_rank=reduced)
    names = [template.format(name=factor_name, field=field) for field in fields]
    return CodingLabels(fields, names)


def n_custom_columns(coding: Any) -> int:
    """The number of columns of the matrix that ``contr.custom`` was given."""
    return int(coding.contrasts.shape[1])
