"""Recognise a variable that is a call of ``i(f, x=None, ref=None)``, and read its arguments.

Its columns are named after the text of f and of x, and margins must know which columns of the data
each of the two reads. A function sees neither when it runs, so both are settled here.

The *caller* is the user's code that called hetreg, whose variables a formula may name.
"""

from __future__ import annotations

from collections.abc import Mapping

from hetreg.errors import HetregError, shorten
from hetreg.formula.calls import Call, extract_calls
from hetreg.formula.expression import INDICATORS, Reference, compile_expression
from hetreg.formula.names import Namespace
from hetreg.formula.scope import Scope
from hetreg.formula.tokens import Token, spell, tokenize
from hetreg.formula.variable import IndicatorCall, Input

_FUNCTION = "i"
_PARAMETERS = ("f", "x", "ref")

Arguments = Mapping[str, tuple[Token, ...]]
"""The tokens of each argument that was given, by its parameter."""


def indicator_arguments(
    text: str, role: str, scope: Scope, caller_names: Namespace
) -> Arguments | None:
    """The arguments, if the whole text is one call of hetreg's i(), and otherwise None."""
    if not text.startswith(f"{_FUNCTION}(") or _is_users_function(scope, caller_names):
        return None

    call = _whole_call(text, role, _FUNCTION)
    if call is None:
        return None

    arguments = call.arguments_by_parameter(_PARAMETERS)
    if arguments is None or "f" not in arguments:
        raise HetregError(
            f"Cannot read {shorten(text)}. Write i(f, x=None, ref=None), as in i(year, treated, "
            "ref=2014). To pool levels, recode f, as in i(pmax(since, -5), ref=-1)."
        )
    compile_expression(text, role)  # so that a mistake is shown as the user wrote it
    return arguments


def indicator_expression(arguments: Arguments) -> str:
    """The call under a name that can mean nothing else, with f first."""
    keywords = [f", {name}={spell(tokens)}" for name, tokens in arguments.items() if name != "f"]
    return f"{INDICATORS}({spell(arguments['f'])}{''.join(keywords)})"


def describe_call(
    written: Arguments, text: str, role: str, inputs: Mapping[str, Input]
) -> IndicatorCall:
    """What a bound i() is made from.

    `text` is its `indicator_expression` as it was compiled, with a stand-in for any lag, and
    `inputs` are those of that text, by placeholder.
    """
    call = _whole_call(text, role, INDICATORS)
    assert call is not None
    compiled = call.arguments_by_parameter(_PARAMETERS)
    assert compiled is not None

    references = compile_expression(text, role).references
    input_by_name = {
        (references[placeholder].name, references[placeholder].key): source
        for placeholder, source in inputs.items()
    }

    def inputs_of(parameter: str) -> tuple[Input, ...]:
        if parameter not in compiled:
            return ()
        used = compile_expression(spell(compiled[parameter]), role).references.values()
        names = [(reference.name, reference.key) for reference in used]
        return tuple(input_by_name[name] for name in names if name in input_by_name)

    # An x that reads no column can only be None.
    has_multiplier = bool(inputs_of("x"))
    return IndicatorCall(
        factor_name=_name_of(written["f"]),
        multiplier_name=_name_of(written["x"]) if has_multiplier else None,
        factor_inputs=inputs_of("f"),
        multiplier_inputs=inputs_of("x"),
    )


def _is_users_function(scope: Scope, caller_names: Namespace) -> bool:
    """Any function called i wins, even an imported one, or one that an updated fit remembers."""
    if callable(caller_names.get(_FUNCTION)):
        return True
    reference = Reference(_FUNCTION, is_called=True)
    return scope.memory is not None and scope.memory.knows(reference, scope.table)


def _whole_call(text: str, role: str, function: str) -> Call | None:
    """The text as a call of this function, or None if it is anything more or less."""
    remainder, calls = extract_calls(tokenize(text, role), [function])
    return calls.get(remainder.strip("`"))


def _name_of(tokens: tuple[Token, ...]) -> str:
    """An argument as a term would be named: without the backticks, if it is one name."""
    return tokens[0].name if len(tokens) == 1 else spell(tokens)
