"""A variable in a saved fit: its expression, what each name in it means, and what it has learnt.

A variable is saved as it was bound, so that loading looks nothing up. A name means one of these:

    column       a column of the new rows
    outside      values that were not in the fit's table, which new rows may have as a column
    lag          a call of lag() or diff(), which stands in the expression as a name
    value        a constant, such as a list of knots
    function     one of `allowed.LISTED_FUNCTIONS`
    own          a function of the user's, who passes it to `load`

The messages are clauses, because they follow "Cannot save the fit:" or "Cannot load 'file':".
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from hetreg.data.dataset import Dataset
from hetreg.design.column_ranges import Range
from hetreg.errors import HetregError, shorten
from hetreg.estimators.fitted_model import FittedModel
from hetreg.formula.expression import Reference, compile_expression
from hetreg.formula.lags import Lag, LaggedInput
from hetreg.formula.running import LearnedState
from hetreg.formula.variable import IndicatorCall, Input, OutsideInput, Variable
from hetreg.limits import MAX_SAVED_EXPRESSIONS
from hetreg.saved.allowed import LISTED_FUNCTIONS, listed_name, unlisted_syntax
from hetreg.saved.fields import Document, Fields, damaged
from hetreg.saved.lags import SavedLag, read_fitted_times, write_fitted_times
from hetreg.saved.samples import SavedSample, read_sample, write_samples
from hetreg.saved.values import read_value, write_value

OwnFunctions = Mapping[str, Callable[..., Any]]
"""The user's functions, by the names that a formula calls them."""

# A time plus so many steps still fits in int64.
_MAX_LAG = 2**62

_ALLOWED_INSTEAD = (
    "Use operators, hetreg's functions such as mean(x) and pmax(x, 0), or numpy's elementwise "
    "ones. Or compute it as a column, or in a function of your own with a plain name"
)


class LearnedVariable(NamedTuple):
    variable: Variable
    state: LearnedState


class VariableWriter:
    """Writes the variables of one fit, and notes which of the user's functions they need."""

    def __init__(self, model: FittedModel, ranges: Mapping[str, Range]) -> None:
        self._model = model
        self._ranges = ranges
        self.functions: dict[str, Callable[..., Any]] = {}

    def write(self, variable: Variable, state: LearnedState) -> Document:
        """A variable that was evaluated on the rows of the fit."""
        return self._write(variable, state, self._model.is_row_wise(variable, state))

    def write_function(self, function: Callable[..., Any], name: str) -> Document:
        """What a name means, if that is a function."""
        if listed := listed_name(function, name):
            return {"function": listed}

        if self.functions.setdefault(name, function) is not function:
            raise HetregError(f"it calls two different functions {name!r}. Rename one of them")
        return {"own": name}

    def _write(self, variable: Variable, state: LearnedState, is_row_wise: bool) -> Document:
        document: Document = {"label": variable.label, "expression": variable.text}
        if variable.text is None:
            return document | {"input": self._write_input(variable.bare_input, variable)}

        if unlisted := unlisted_syntax(variable.text, variable.role):
            raise _not_allowed(variable, unlisted)

        names = self._write_names(variable)
        own_names = [meaning["own"] for meaning in names.values() if "own" in meaning]
        return document | {
            "names": names,
            "learned": {str(site): write_value(learned) for site, learned in state.items()},
            "row_wise": is_row_wise,
            "indicator": _write_indicator_call(variable),
            "samples": write_samples(variable, state, own_names, self._ranges),
        }

    def _write_names(self, variable: Variable) -> Document:
        names: Document = {}
        for placeholder, reference in variable.expression.references.items():
            if placeholder in variable.inputs:
                meaning = self._write_input(variable.inputs[placeholder], variable)
            else:
                meaning = self._write_constant(variable.constants[placeholder], reference, variable)

            if names.setdefault(_spelling(reference), meaning) != meaning:
                raise _not_allowed(variable, f"the name {reference.name!r} for two things")
        return names

    def _write_input(self, source: Input, variable: Variable) -> Document:
        if source.attributes:
            raise _not_allowed(variable, f"the attribute or method .{'.'.join(source.attributes)}")
        if isinstance(source, LaggedInput):
            return {"lag": self._write_lag(source)}
        if isinstance(source, OutsideInput):
            return {"outside": source.name}
        return {"column": source.name}

    def _write_constant(self, value: object, reference: Reference, variable: Variable) -> Document:
        if not callable(value):
            return {"value": write_value(value)}

        is_plain_name = reference.name.isidentifier() and reference.key is None
        if not is_plain_name and listed_name(value, reference.name) is None:
            raise _not_allowed(variable, _spelling(reference))
        return self.write_function(value, reference.name)

    def _write_lag(self, source: LaggedInput) -> Document:
        lag = source.lag
        return {
            "label": lag.label,
            "of": self._write(lag.x, source.state, source.is_row_wise()),
            "steps": lag.k,
            "is_difference": lag.is_difference,
            "time": None if lag.time is None else self._write(lag.time, {}, is_row_wise=True),
            "groups": None if lag.groups is None else self._write(lag.groups, {}, is_row_wise=True),
            "fitted_times": write_fitted_times(source),
        }


def _not_allowed(variable: Variable, what: str) -> HetregError:
    return HetregError(
        f"the {variable.title} has {what}, and a saved fit may not, since loading a file must run "
        f"no code from it. {_ALLOWED_INSTEAD}, and fit again"
    )


def _write_indicator_call(variable: Variable) -> Document | None:
    call = variable.indicator_call
    if call is None:
        return None

    references = variable.expression.references
    name_of = {source: _spelling(references[key]) for key, source in variable.inputs.items()}
    return {
        "factor": call.factor_name,
        "multiplier": call.multiplier_name,
        "factor_reads": [name_of[source] for source in call.factor_inputs],
        "multiplier_reads": [name_of[source] for source in call.multiplier_inputs],
    }


def _spelling(reference: Reference) -> str:
    """A name as the file lists it: ``x``, ``log()`` if it is called, or ``knots$age``."""
    key = "" if reference.key is None else f"${reference.key}"
    return reference.name + key + ("()" if reference.is_called else "")


class VariableReader:
    """Reads the variables of one file. It evaluates none of them."""

    def __init__(self, table: Dataset, functions: OwnFunctions) -> None:
        self._table = table
        self._functions = functions
        self._n_characters = 0
        self.not_row_wise: list[Variable] = []
        """The variables whose value on a row depends on other rows."""
        self.samples: list[SavedSample] = []

    def read(self, fields: Fields, role: str) -> LearnedVariable:
        label = fields.text("label")
        text = fields.optional("expression", fields.text)
        if text is None:
            source = self._read_meaning(fields.part("input"))
            if not isinstance(source, Input):
                raise fields.error("input", "must have a value for each row")
            return LearnedVariable(Variable.bare(label, role, source), {})

        self._count_characters(text)
        if unlisted := unlisted_syntax(text, role):
            raise damaged(f"the {role} {shorten(text)!r} has {unlisted}, which is not allowed")

        listed_names = fields.part("names")
        meanings = {
            name: self._read_meaning(listed_names.part(name)) for name in listed_names.names
        }
        variable = _bound(label, role, text, meanings)

        state = _read_state(fields.part("learned"), variable)
        if call := fields.optional("indicator", fields.part):
            variable = replace(variable, indicator_call=_read_indicator_call(call, meanings))

        for part in fields.parts("samples", most=len(variable.expression.placeholders_by_site)):
            self._count_characters(text)  # which is read again for each
            self.samples.append(read_sample(part, variable, state))

        if not fields.flag("row_wise"):
            self.not_row_wise.append(variable)
        return LearnedVariable(variable, state)

    def read_function(self, fields: Fields) -> Callable[..., Any]:
        if "own" in fields.names:
            return self._functions[fields.choice("own", self._functions)]
        return LISTED_FUNCTIONS[fields.choice("function", LISTED_FUNCTIONS)]

    def without_values(self, label: str, role: str) -> Variable:
        """A variable that tables name, and that nothing evaluates: a subset, say."""
        return Variable.bare(label, role, OutsideInput(label, values=(), table=self._table))

    def _count_characters(self, text: str) -> None:
        self._n_characters += len(text)
        if self._n_characters > MAX_SAVED_EXPRESSIONS:
            raise HetregError(
                f"its expressions have over {MAX_SAVED_EXPRESSIONS:,} characters in all. Compute "
                "some of them as columns"
            )

    def _read_meaning(self, fields: Fields) -> object:
        if "column" in fields.names:
            return Input(fields.choice("column", self._table.column_positions))
        if "outside" in fields.names:
            return OutsideInput(fields.text("outside"), values=(), table=self._table)
        if "lag" in fields.names:
            return self._read_lag(fields.part("lag"))
        if "value" in fields.names:
            return read_value(fields, "value")
        return self.read_function(fields)

    def _read_lag(self, fields: Fields) -> SavedLag:
        def read_if_given(name: str) -> Variable | None:
            part = fields.optional(name, fields.part)
            return None if part is None else self.read(part, role=name).variable

        is_difference = fields.flag("is_difference")
        role = f"argument of {'diff' if is_difference else 'lag'}"
        x, state = self.read(fields.part("of"), role)
        lag = Lag(
            label=fields.text("label"),
            x=x,
            k=fields.whole("steps", least=-_MAX_LAG, most=_MAX_LAG),
            time=read_if_given("time"),
            groups=read_if_given("groups"),
            is_difference=is_difference,
        )

        times = fields.optional("fitted_times", fields.part)
        return SavedLag(
            lag.label,
            values=(),
            table=self._table,
            lag=lag,
            state=state,
            was_row_wise=x not in self.not_row_wise,
            saved_times=None if times is None else read_fitted_times(times),
        )


def _bound(label: str, role: str, text: str, meanings: Mapping[str, object]) -> Variable:
    """The variable in which each name has the meaning that the file lists, and no other."""
    expression = compile_expression(text, role)

    inputs: dict[str, Input] = {}
    constants: dict[str, Any] = {}
    for placeholder, reference in expression.references.items():
        name = _spelling(reference)
        if name not in meanings:
            raise damaged(f"the {role} {shorten(text)!r} has {name}, which the file does not list")

        meaning = meanings[name]
        if isinstance(meaning, Input):
            inputs[placeholder] = meaning
        else:
            constants[placeholder] = meaning

    if not inputs:
        raise damaged(f"the {role} {shorten(text)!r} reads no column")
    return Variable(
        label, role, inputs, text, constants, is_declared_factor=expression.makes_factor
    )


def _read_state(fields: Fields, variable: Variable) -> LearnedState:
    """What the calls learnt. A field that names no call is left unread, and so is refused."""
    sites = range(len(variable.expression.placeholders_by_site))
    listed = set(fields.names)
    return {site: read_value(fields, str(site)) for site in sites if str(site) in listed}


def _read_indicator_call(fields: Fields, meanings: Mapping[str, object]) -> IndicatorCall:
    def inputs_in(name: str) -> tuple[Input, ...]:
        sources = [meanings.get(spelling) for spelling in fields.texts(name)]
        inputs = tuple(source for source in sources if isinstance(source, Input))
        if len(inputs) < len(sources):
            raise fields.error(name, "must name inputs of the expression")
        return inputs

    return IndicatorCall(
        factor_name=fields.text("factor"),
        multiplier_name=fields.optional("multiplier", fields.text),
        factor_inputs=inputs_in("factor_reads"),
        multiplier_inputs=inputs_in("multiplier_reads"),
    )
