"""Bind one variable: decide, once, where each name in it gets its values.

`bind_variable` is the one place that every variable passes through, whatever its role: the
response, a term, an effect, a per-row argument, or an argument of lag(). A check that holds for
all of them belongs there.

An *atom* is a variable's text, before any name in it is looked up. An *input* is a source of one
value for each row, such as a column. `role` is what messages call the variable, such as "weights".
"""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from hetreg.data.damage import header_hint
from hetreg.data.dataset import Dataset
from hetreg.errors import HetregError, shorten
from hetreg.formula.changed_functions import with_todays_functions
from hetreg.formula.expression import INDICATORS, Reference, compile_expression
from hetreg.formula.functions import FUNCTIONS
from hetreg.formula.indicator_binding import (
    describe_call,
    indicator_arguments,
    indicator_expression,
)
from hetreg.formula.indicators import indicators
from hetreg.formula.lag_binding import bind_lags
from hetreg.formula.mistaken_formulas import refuse_one_sided_formula
from hetreg.formula.names import names_of_caller, resolve
from hetreg.formula.outside import line_up
from hetreg.formula.parser import Atom
from hetreg.formula.scope import Scope
from hetreg.formula.tokens import is_dotted_name, tokenize
from hetreg.formula.variable import Input, Variable, Witness

# Their plain functions give the same for the same arguments, or else are random by design.
_STEADY_LIBRARIES = ("builtins", "math", "numpy", "pandas", "formulaic", "hetreg")


def bind_variable(source: Atom | object, role: str, scope: Scope) -> Variable:
    """Bind an atom, or else values that the user gave directly, such as a Series or an array."""
    if not isinstance(source, Atom):
        return _bind_values(source, role, scope.table)

    if source.is_name and source.text in scope.table.column_positions:
        return Variable.bare(source.text, role, Input(source.text))

    if scope.memory is not None:
        earlier_variable = scope.memory.variable(source.text, role, scope.table)
        if earlier_variable is not None:
            return with_todays_functions(earlier_variable)

    return _bind_expression(source, role, scope)


def bind_column_or_expression(atom: Atom, role: str, scope: Scope) -> Variable:
    """Bind a response or an argument, where a column's exact name is never read as an expression.

    So if the table has a column called "log(x)", that is taken. Among the terms of a formula it
    would need backticks, and they go straight to `bind_variable`.
    """
    if atom.text in scope.table.column_positions:
        atom = Atom(atom.text, is_name=True)
    return bind_variable(atom, role, scope)


def bind_text(text: str, role: str, scope: Scope) -> Variable:
    """Bind a per-row argument that was given as a column's name or an expression."""
    refuse_one_sided_formula(text, role, scope.table)
    return bind_column_or_expression(Atom(text), role, scope)


def _bind_values(values: object, role: str, table: Dataset) -> Variable:
    source = line_up(values, role, table)
    if source.n_columns != 1:
        raise HetregError(f"{role} must be one column of values; got {source.n_columns}.")
    return Variable.bare(label=role, role=role, source=source)


def _bind_expression(atom: Atom, role: str, scope: Scope) -> Variable:
    """Sort the names of an expression into inputs, which vary by row, and constants."""
    needs_backticks = atom.is_name and not is_dotted_name(atom.text)
    written = f"`{atom.text}`" if needs_backticks else atom.text
    caller_names = names_of_caller()

    arguments_of_i = indicator_arguments(written, role, scope, caller_names)
    if arguments_of_i is not None:
        written = indicator_expression(arguments_of_i)

    # The arguments of a lag are variables too, which it binds with `bind_text`.
    text, lag_inputs = bind_lags(written, role, scope, caller_names, bind_text)
    expression = compile_expression(text, role)

    inputs: dict[str, Input] = {}
    constants: dict[str, Any] = {}
    runs_user_code = expression.has_subscripts_or_attributes
    for placeholder, reference in expression.references.items():
        if reference.name in lag_inputs and reference.key is None:
            meaning: object = lag_inputs[reference.name]
        elif reference.name == INDICATORS and arguments_of_i is not None:
            meaning = indicators
        else:
            meaning = resolve(reference, role, scope, caller_names)

        if isinstance(meaning, Input):
            inputs[placeholder] = meaning
        else:
            constants[placeholder] = meaning
        if _may_look_at_other_rows(reference, meaning):
            runs_user_code = True

    if not inputs:
        raise HetregError(
            f"The {role} {shorten(atom.text)!r} uses no column of data, and nothing else with one "
            f"value for each of its {scope.table.n:,} rows."
            + header_hint(atom.text, scope.table.column_positions)
        )

    if len(tokenize(text, role)) == 1:
        (source,) = inputs.values()
        if not source.attributes and source.n_columns <= 1:
            return Variable.bare(atom.text, role, source)  # so that it keeps its storage type

    indicator_call = None
    if arguments_of_i is not None:
        indicator_call = describe_call(arguments_of_i, text, role, inputs)

    calls_users_function = any(_is_users_function(value) for value in constants.values())
    return Variable(
        atom.text,
        role,
        inputs,
        text,
        constants,
        runs_user_code,
        is_declared_factor=expression.makes_factor,
        witness=Witness() if calls_users_function else None,
        indicator_call=indicator_call,
    )


def _is_users_function(value: object) -> bool:
    """Whether it is a function whose meaning could change, as one that reads a global does."""
    if not callable(value) or any(value is built_in for built_in in FUNCTIONS.values()):
        return False

    # A library's own function is found in its module by its name. What the library wrapped or
    # fitted for the user, as np.vectorize does, is not. In numpy 1 a ufunc names no module.
    module_name = str(getattr(value, "__module__", "numpy"))
    if module_name.split(".")[0] not in _STEADY_LIBRARIES:
        return True

    module = sys.modules.get(module_name)
    name = str(getattr(value, "__name__", ""))
    return getattr(module, name, None) is not value


def _may_look_at_other_rows(reference: Reference, meaning: object) -> bool:
    """Whether a name brings in code that is not hetreg's, as ``x.rank`` and ``np.cumsum`` do."""
    if isinstance(meaning, Input):
        return bool(meaning.attributes)
    if not reference.is_called:
        return False

    is_elementwise = isinstance(meaning, np.ufunc)
    is_built_in = meaning is FUNCTIONS.get(reference.name) or meaning is indicators
    return not (is_elementwise or is_built_in)
