"""Bind the names in a variable to columns, to the caller's values, or to known functions."""

from __future__ import annotations

import builtins
import copy
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hetreg.checks import real_array
from hetreg.data.alignment import by_index, by_position
from hetreg.data.column import Column
from hetreg.data.convert import as_series, column_at, headers, is_foreign_column, is_foreign_table
from hetreg.data.damage import header_hint
from hetreg.data.dataset import Dataset, is_dask
from hetreg.errors import HetregError, caller, did_you_mean, shorten
from hetreg.formula.calls import Call, set_aside
from hetreg.formula.expression import Reference, compile_expression
from hetreg.formula.functions import CONSTANTS, FUNCTIONS
from hetreg.formula.lags import Lag, lagged
from hetreg.formula.parser import Atom
from hetreg.formula.scope import Scope
from hetreg.formula.spellings import ADVICE
from hetreg.formula.tokens import Token, spell, string_value, tokenize
from hetreg.formula.variable import Input, Variable

FACTOR_CALLS = ("factor", "as.factor", "C")
_LAG_ARGUMENTS = ("x", "k", "time", "groups")


def bind_atom(atom: Atom, role: str, scope: Scope) -> Variable:
    """A variable of a formula. A column's exact name is never parsed."""
    if atom.text in scope.table.labels and (atom.is_name or role != "formula term"):
        return Variable(atom.text, role, {"": Input(atom.text)})
    if (earlier := scope.memory) and (kept := earlier.variable(atom.text, role, scope.table)):
        return kept
    dotted = all(part.isidentifier() for part in atom.text.split("."))
    text = f"`{atom.text}`" if atom.is_name and not dotted else atom.text
    frame_names, lags = _caller_names(), dict[str, Input]()
    # These two came later than formulas did, so a function of the caller's always wins.
    if ours := [f for f in ("lag", "diff") if f in text and not callable(frame_names.get(f))]:
        shortened, calls = set_aside(tokenize(text, role), ours)
        lags = {name: _bind_lag(call, scope, frame_names) for name, call in calls.items()}
        compile_expression(text, role)  # so that a mistake is shown as the user wrote it
        text = shortened if calls else text
    expression = compile_expression(text, role)
    inputs, constants, foreign = dict[str, Input](), dict[str, Any](), expression.reaches_inside
    for placeholder, reference in expression.references.items():
        if reference.name in lags and reference.key is None:
            found = lags[reference.name]
        else:
            found = _resolve(reference, role, scope, frame_names)
        if isinstance(found, Input):
            inputs[placeholder] = found
            foreign |= bool(found.attributes)
        else:
            constants[placeholder] = found
            known = isinstance(found, np.ufunc) or found is FUNCTIONS.get(reference.name)
            foreign |= reference.called and not known
    if not inputs:
        raise HetregError(
            f"The {role} {shorten(atom.text)!r} uses no column of data, and nothing else with one "
            f"value for each of its {scope.table.n:,} rows."
            + header_hint(atom.text, scope.table.labels)
        )
    only = next(iter(inputs.values()))
    if len(tokenize(text, role)) == 1 and not only.attributes and len(only.outside or ()) < 2:
        return Variable(atom.text, role, {"": only})  # a bare name keeps its storage type
    return Variable(atom.text, role, inputs, text, constants, foreign)


def _bind_lag(call: Call, scope: Scope, names: Mapping[str, Any]) -> Input:
    given = dict(zip(_LAG_ARGUMENTS, call.args, strict=False)) | dict(call.keywords)
    complete = "x" in given and len(given) == len(call.args) + len(call.keywords)
    if not (complete and set(given) <= set(_LAG_ARGUMENTS)):
        raise HetregError(
            f"Cannot read {shorten(call.text)}. Write {call.function}(x, k=1, time=None, "
            f"groups=None), as in {call.function}(x, 2, time=year, groups=firm)."
        )
    scope.table.require_all_rows(shorten(call.text))

    def per_row(role: str, bind: Callable[[object, str, Scope], Variable]) -> Variable | None:
        tokens = given.get(role, (Token("name", "None"),))
        if len(tokens) > 1:
            return bind(spell(tokens), role, scope)
        word = tokens[0]
        if word.kind == "string" or word.name in scope.table.labels:
            return bind(string_value(word) if word.kind == "string" else word.name, role, scope)
        value = (names if word.name in names else CONSTANTS).get(word.name, word.text)
        if value is None:
            return None
        return bind(value if isinstance(value, str) else word.text, role, scope)

    x = bind_argument(spell(given["x"]), f"argument of {call.function}", scope)
    steps = _whole_number(given["k"], call, scope.table, names) if "k" in given else 1
    place = per_row("time", bind_argument), per_row("groups", bind_grouping)
    return lagged(Lag(call.text, x, steps, *place, call.function == "diff"), scope.table)


def _whole_number(
    tokens: tuple[Token, ...], call: Call, table: Dataset, names: Mapping[str, Any]
) -> int:
    """The k of a lag: a number or a name of the caller's, with any sign."""
    *signs, word = tokens
    value = names.get(word.name) if word.is_name and word.name not in table.labels else None
    value = float(word.text.removesuffix("L")) if word.kind == "number" else value
    sign = {"": 1, "+": 1, "-": -1}.get(spell(signs))
    if sign and isinstance(value, Real) and not isinstance(value, bool) and not value % 1:
        return sign * int(float(value))
    raise HetregError(
        f"In {shorten(call.text)}, k must be one whole number. Write each lag as a term of its "
        f"own, and name the other arguments, as in {call.function}(x, 2, time=year)."
    )


def bind_argument(spec: object, role: str, scope: Scope) -> Variable:
    """A per-row argument: a column name, an expression, a Series or an array."""
    if isinstance(spec, str):
        if spec not in scope.table.labels and spec.lstrip().startswith("~"):
            raise _not_a_formula(spec, role)
        return bind_atom(Atom(spec), role, scope)
    found = _outside(spec, role, scope.table)
    if found.outside is not None and len(found.outside) != 1:
        raise HetregError(f"{role} must be one column of values; got {len(found.outside)}.")
    return Variable(role, role, {"": found})


def bind_grouping(spec: object, role: str, scope: Scope) -> Variable:
    """A per-row argument whose values are labels: a cluster or a group.

    R and fixest join several as ``firm + year`` or ``firm^year``. As arithmetic that would run,
    and merge groups.
    """
    if symbols := _joining_columns(spec, scope.table):
        on_truth_values = symbols == {"&"} and _all_logical(str(spec), scope.table)
        if (
            symbols <= {"+", "*", ":", "|", "/", "^", "**", "&", "%in%", ","}
            and not on_truth_values
        ):
            raise _not_a_formula(str(spec), role)
    return bind_argument(spec, role, scope)


def bind_coordinates(spec: Any, scope: Scope) -> tuple[Variable, ...]:
    """The axes of each row's place."""
    if isinstance(spec, list) and len(spec) == scope.table.n and np.ndim(spec[:1]) == 2:
        spec = real_array(spec, "coords")  # a list of points
    return bind_several(_bind_axis, spec, "coords", scope)


def _bind_axis(spec: object, role: str, scope: Scope) -> Variable:
    # R joins the axes as lon + lat.
    if (symbols := _joining_columns(spec, scope.table)) and symbols <= {"+", "*", ":", "|"}:
        raise _not_a_formula(str(spec), role)
    return bind_argument(spec, role, scope)


def _joining_columns(spec: object, table: Dataset) -> set[str]:
    """The operators of a string that only joins columns or their factors; else nothing."""
    if not isinstance(spec, str) or spec in table.labels:
        return set()
    tokens = tokenize(spec, "argument")
    bare = [
        token
        for token, following in zip(tokens, [*tokens[1:], None], strict=False)
        if token.text not in "()"
        and not (token.text in FACTOR_CALLS and following and following.text == "(")
    ]
    joined = len(bare) % 2 and all(token.name in table.labels for token in bare[::2])
    return {token.text for token in bare[1::2]} if joined else set()


def _all_logical(text: str, table: Dataset) -> bool:
    names = (token.name for token in tokenize(text, "argument") if token.name in table.labels)
    return all(table.column(name).kind == "logical" for name in names)


def bind_several(
    bind: Callable[[object, str, Scope], Variable], spec: object, role: str, scope: Scope
) -> tuple[Variable, ...]:
    """An argument that may have several columns, as multiway clusters and coordinates do."""
    parts: Any = [spec]
    if is_foreign_table(spec):
        parts = [column_at(spec, at).array for at in range(len(headers(spec)))]
    elif isinstance(spec, pd.DataFrame):
        parts = [column for _, column in spec.items()]
    elif isinstance(spec, np.ndarray) and spec.ndim == 2:
        parts = list(spec.T)
    elif isinstance(spec, (list, tuple)) and len(spec) != scope.table.n:
        # A list as long as the data is a column of values; a short one is a list of columns.
        named = len(spec) <= 100 and all(isinstance(v, str) or np.ndim(v) > 0 for v in spec)
        parts = spec if named and spec else parts
    return tuple(bind(part, role, scope) for part in parts)


def _not_a_formula(text: str, role: str) -> HetregError:
    return HetregError(
        f"{role} takes a column name or an expression, not a formula: {shorten(text)!r}. "
        "Write 'a' for one column, ['a', 'b'] for multiway clusters or coordinates, and "
        "data.groupby(['a', 'b']).ngroup() for one group for each combination. If "
        "arithmetic is meant, put it inside I()."
    )


def _caller_names() -> Mapping[str, Any]:
    frame = caller()[0]
    scopes = [frame.f_locals]
    # A comprehension or lambda does not see the locals that only a formula string mentions.
    while frame.f_code.co_name.endswith(("comp>", "genexpr>", "lambda>")) and frame.f_back:
        if frame.f_back.f_globals is not frame.f_globals:
            break
        frame = frame.f_back
        scopes.append(frame.f_locals)
    return ChainMap(*scopes, frame.f_globals)


def _resolve(reference: Reference, role: str, scope: Scope, names: Mapping[str, Any]) -> Any:
    """An Input, or the value of a name that is the same for every row."""
    name, earlier = reference.name, scope.memory
    earlier = earlier if earlier and earlier.knows(reference, scope.table) else None
    if earlier and not earlier.is_written(name):
        return earlier.value(reference)
    if reference.called:
        own = names.get(name)
        # The caller's own `scale` wins, but not one that an import happened to bring in.
        is_own = getattr(own, "__module__", 0) == names.get("__name__") and callable(own)
        if name in FUNCTIONS and not is_own:
            return FUNCTIONS[name]
    if name in ("T", "F") and name not in scope.table.labels and isinstance(names.get(name), str):
        return CONSTANTS[name]  # F is a common name for the formula itself
    parts = [name] if reference.exact else name.split(".")
    for cut in range(len(parts), 0, -1):
        head, path = ".".join(parts[:cut]), parts[cut:]
        bare_call = reference.called and not path
        fits_a_column = (
            not bare_call and reference.key is None and (not path or hasattr(pd.Series, path[0]))
        )
        if head in scope.table.labels and fits_a_column:
            return Input(head, attributes=tuple(path))
        for namespace in (names, CONSTANTS, vars(builtins) if bare_call else {}):
            if head in namespace and (callable(namespace[head]) or not bare_call):
                return _follow(namespace[head], path, reference, role, scope.table)
    if earlier:
        return earlier.value(reference)
    raise _unknown(reference, role, scope.table)


def _follow(value: Any, path: list[str], reference: Reference, role: str, table: Dataset) -> Any:
    """Walk the dotted path from one of the caller's values, as far as a column of values."""
    try:
        while path and (_is_frame(value) or not _is_per_row(value, table)):
            whole_name = ".".join(path)
            if _is_frame(value) and whole_name in getattr(value, "column_names", value.columns):
                value, path = value[whole_name], []
            else:
                value, path = getattr(value, path[0]), path[1:]
        if reference.key is not None:
            if is_foreign_table(value) and reference.key not in headers(value):
                raise KeyError(reference.key)  # polars has an error of its own
            value = value[reference.key]
    except (AttributeError, LookupError, TypeError):
        raise _unknown(reference, role, table) from None
    if _is_per_row(value, table):
        return replace(_outside(value, reference.name, table), attributes=tuple(path))
    if is_foreign_column(value):
        return as_series(value).tolist()
    # Later edits to the caller's list of knots must not change the fit.
    return copy.copy(value) if isinstance(value, (list, dict, set, np.ndarray)) else value


def _is_frame(value: Any) -> bool:
    return isinstance(value, pd.DataFrame) or is_foreign_table(value)


def _is_per_row(value: Any, table: Dataset) -> bool:
    # Any Series is matched on the index: left alone, pandas would align it with the wrong rows.
    if isinstance(value, (pd.Series, pd.DataFrame)) or is_dask(value):
        return True
    sized = isinstance(value, (list, range, pd.Index, pd.api.extensions.ExtensionArray))
    sized = sized or is_foreign_column(value) or is_foreign_table(value)
    return (sized or (isinstance(value, np.ndarray) and value.ndim > 0)) and len(value) == table.n


def _unknown(reference: Reference, role: str, table: Dataset) -> HetregError:
    name = shorten(reference.name)
    asked = reference.name if reference.called else reference.key
    if asked in ADVICE:
        return HetregError(f"hetreg does not know {asked!r} in the {role}. {ADVICE[asked]}")
    if reference.called:
        return HetregError(
            f"Unknown function {name!r} in the {role}.{did_you_mean(name, FUNCTIONS)} Define or "
            "import it before the call, or compute the column first."
        )
    hint = header_hint(reference.name, table.labels)
    if reference.name in table.index.names:
        hint = " It is in the index: call data.reset_index() first."
    return HetregError(f"Unknown name {name!r} in the {role}: data has no such column.{hint}")


def _outside(values: Any, name: str, table: Dataset) -> Input:
    """Line values up with the table: a Series or DataFrame by its index, the rest by position."""
    if adopted := table.adopt(values, name):
        return Input(adopted)
    unmatched = None
    if isinstance(values, (pd.Series, pd.DataFrame)):
        values, unmatched = by_index(values, name, table)
    else:
        values = by_position(values, name)
    if len(values) != table.n:
        raise HetregError(
            f"{name} has {len(values):,} values, but data has {table.n:,} rows. Give one for each "
            "row of data, dropped rows included, or a column name."
        )
    parts = [values] if isinstance(values, pd.Series) else [part for _, part in values.items()]
    columns = tuple(Column(name, part.copy()) for part in parts)
    return Input(name, columns, unmatched, table)
