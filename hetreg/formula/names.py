"""Resolve one name in an expression to a column, a value of the caller's, or a function.

The *caller* is the user's code that called hetreg. A name is looked for in this order:

1. In an update, what it meant in the earlier fit, unless the update writes the name anew.
2. If it is called, hetreg's functions, unless the caller defined one of that name.
3. The columns of the table.
4. The caller's local and global variables.
5. hetreg's constants, such as ``TRUE`` and ``np``, and if it is called, Python's built-ins.
6. In an update, what it meant in the earlier fit.

A name with dots may be one name, as in R (``sepal.length``), or a path of attributes, as in Python
(``np.log``, ``x.mean``). Steps 3 to 5 try the whole name first, and then ever shorter *heads*, with
the rest as the *path*. Throughout, `role` is what messages call the expression.
"""

from __future__ import annotations

import builtins
import copy
from collections import ChainMap
from collections.abc import Iterator, Mapping
from dataclasses import replace
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hetreg.data.convert import as_series, foreign_headers, is_foreign_column, is_foreign_table
from hetreg.data.damage import header_hint
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, caller, did_you_mean, shorten
from hetreg.formula.expression import Reference
from hetreg.formula.functions import CONSTANTS, FUNCTIONS
from hetreg.formula.outside import is_per_row, line_up
from hetreg.formula.scope import Scope
from hetreg.formula.spellings import ADVICE
from hetreg.formula.variable import Input

Namespace = Mapping[str, Any]


class _Lookup(NamedTuple):
    """Something to start from, and the attributes that are still to be looked up on it."""

    head: Any
    path: list[str]


def resolve(reference: Reference, role: str, scope: Scope, caller_names: Namespace) -> object:
    """An `Input` if the name has a value for each row, and otherwise its one value or function."""
    name = reference.name
    table = scope.table

    memory = scope.memory
    if memory is not None and not memory.knows(reference, table):
        memory = None
    if memory is not None and not memory.is_rewritten(name):
        return memory.value(reference)

    if reference.is_called and name in FUNCTIONS and not _caller_defined(name, caller_names):
        return FUNCTIONS[name]

    # F is a common name for the formula itself, but in a formula it is still R's FALSE.
    if (
        name in ("T", "F")
        and name not in table.column_positions
        and isinstance(caller_names.get(name), str)
    ):
        return CONSTANTS[name]

    for head, path in _heads_and_paths(reference):
        if head in table.column_positions and _could_be_column(reference, path):
            return Input(head, attributes=tuple(path))

        head_is_called = reference.is_called and not path
        namespace = _namespace_with(head, caller_names, must_be_callable=head_is_called)
        if namespace is not None:
            return _follow(_Lookup(namespace[head], path), reference, role, table)

    if memory is not None:
        return memory.value(reference)
    raise _unknown_name(reference, role, table)


def names_of_caller() -> Namespace:
    """The local and then the global variables of the code that called hetreg."""
    frame, _ = caller()
    local_names = [frame.f_locals]

    # A comprehension or lambda does not see the locals that only a formula string mentions.
    while _is_comprehension_or_lambda(frame):
        enclosing = frame.f_back
        if enclosing is None or enclosing.f_globals is not frame.f_globals:
            break
        frame = enclosing
        local_names.append(frame.f_locals)

    return ChainMap(*local_names, frame.f_globals)


def _is_comprehension_or_lambda(frame: FrameType) -> bool:
    return frame.f_code.co_name.endswith(("comp>", "genexpr>", "lambda>"))


def _caller_defined(name: str, caller_names: Namespace) -> bool:
    """The caller's own `scale` wins, but not one that an import happened to bring in."""
    function = caller_names.get(name)
    if not (callable(function) and hasattr(function, "__module__")):
        return False
    return bool(function.__module__ == caller_names.get("__name__"))


def _heads_and_paths(reference: Reference) -> Iterator[_Lookup]:
    """The ways to read a dotted name: ``a.b.c``, then ``a.b`` with c, then ``a`` with b and c."""
    pieces = [reference.name] if reference.is_quoted else reference.name.split(".")
    for n_in_head in range(len(pieces), 0, -1):
        yield _Lookup(".".join(pieces[:n_in_head]), pieces[n_in_head:])


def _could_be_column(reference: Reference, path: list[str]) -> bool:
    """A column cannot be called, has no named items, and has only a Series' attributes."""
    if reference.key is not None:
        return False
    if path:
        return hasattr(pd.Series, path[0])
    return not reference.is_called


def _namespace_with(name: str, caller_names: Namespace, must_be_callable: bool) -> Namespace | None:
    """The first namespace that has the name. As in R, a call passes over what is no function."""
    namespaces = [caller_names, CONSTANTS]
    if must_be_callable:
        namespaces.append(vars(builtins))

    for namespace in namespaces:
        if name in namespace and (callable(namespace[name]) or not must_be_callable):
            return namespace
    return None


def _follow(lookup: _Lookup, reference: Reference, role: str, table: Dataset) -> object:
    """What a path from a value outside the table leads to: an `Input`, or else a constant."""
    try:
        value, remaining_path = _walk_path(lookup, table)
        if reference.key is not None:
            value = _item_of(value, reference.key)
    except (AttributeError, LookupError, TypeError):
        raise _unknown_name(reference, role, table) from None

    if is_per_row(value, table):
        source = line_up(value, reference.name, table)
        return replace(source, attributes=tuple(remaining_path))
    if is_foreign_column(value):
        return as_series(value).tolist()
    if isinstance(value, list | dict | set | np.ndarray):
        return copy.copy(value)  # later edits to the caller's list of knots must not change the fit
    return value


def _walk_path(lookup: _Lookup, table: Dataset) -> _Lookup:
    """Look up attributes until the path ends, or reaches a column of values.

    The rest, such as the ``mean`` of ``other.x.mean``, waits until the fit's rows are selected.
    """
    value, path = lookup
    while path:
        if isinstance(value, pd.DataFrame) or is_foreign_table(value):
            column_name = ".".join(path)
            # An Arrow table's `columns` are its values, and its `column_names` the names.
            if column_name in getattr(value, "column_names", value.columns):
                return _Lookup(value[column_name], [])
        elif is_per_row(value, table):
            break
        value = getattr(value, path[0])
        path = path[1:]
    return _Lookup(value, path)


def _item_of(container: Any, key: str) -> Any:
    if is_foreign_table(container) and key not in foreign_headers(container):
        raise KeyError(key)  # polars has an error of its own
    return container[key]


def _unknown_name(reference: Reference, role: str, table: Dataset) -> HetregError:
    advice_key = reference.name if reference.is_called else reference.key  # as in m$residuals
    if advice_key in ADVICE:
        return HetregError(
            f"hetreg does not know {advice_key!r} in the {role}. {ADVICE[advice_key]}"
        )

    name = shorten(reference.name)
    if reference.is_called:
        return HetregError(
            f"Unknown function {name!r} in the {role}.{did_you_mean(name, FUNCTIONS)} Define or "
            "import it before the call, or compute the column first."
        )

    if reference.name in table.index.names:
        hint = " It is in the index: call data.reset_index() first."
    else:
        hint = header_hint(reference.name, table.column_positions)
    return HetregError(f"Unknown name {name!r} in the {role}: data has no such column.{hint}")
