"""Bind a list of columns as groups, with one group for each combination of their labels."""

from __future__ import annotations

import json
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeGuard

from hetreg.formula.functions import COMBINATION
from hetreg.formula.mistaken_formulas import refuse_joined_groups
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable

TextBinder = Callable[[str, str, Scope], Variable]
"""`binding.bind_text`, which is passed in because that file imports this one."""

# A longer list of texts is the labels themselves, one for each row.
_MAX_COMBINED = 8


def bind_combination(
    texts: Sequence[str], role: str, scope: Scope, bind_text: TextBinder
) -> Variable:
    """Bind one or more names or expressions as groups. Several get a label such as "arm:visit"."""
    for text in texts:
        refuse_joined_groups(text, role, scope.table)
    if len(texts) == 1:
        return bind_text(texts[0], role, scope)

    arguments = [f"`{text}`" if text in scope.table.column_positions else text for text in texts]
    variable = bind_text(f"{COMBINATION}({', '.join(arguments)})", role, scope)

    # The labels of each column are checked as they are combined, and need no second check.
    return replace(
        variable, label=":".join(texts), is_declared_factor=True, combined_texts=tuple(texts)
    )


def spelled_as_cluster(groups: Variable) -> str:
    """The CR2 covariance on these groups, as a user would type it.

    `Cluster` would take a list of columns for as many ways, and so needs their combinations coded.
    """
    if groups.combined_texts:
        by = f"data.groupby({json.dumps(groups.combined_texts, ensure_ascii=False)}).ngroup()"
    elif groups.is_named:
        by = json.dumps(groups.label, ensure_ascii=False)
    else:
        by = "..."
    return f'Cluster({by}, kind="CR2")'


def is_list_of_names(groups: object) -> TypeGuard[Sequence[str]]:
    """Whether it looks like a list of columns, for a label that is made without the table."""
    if not isinstance(groups, list | tuple) or len(groups) > _MAX_COMBINED:
        return False
    return all(isinstance(item, str) for item in groups) and len(set(groups)) == len(groups)
