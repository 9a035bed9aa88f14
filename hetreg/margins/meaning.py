"""What transformed margins are, for the title and the notes of their table.

If the response is log_b(q) and the transform is bˣ, a mean becomes a geometric mean of q, and a
difference becomes a ratio of those. Both conditions are judged from values and not from names, so
``10**x`` after ``log10(y)`` counts, and exp after ``log10(y)`` does not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array
from hetreg.cautions import muted
from hetreg.design.design import Design
from hetreg.errors import HetregError
from hetreg.formula import evaluation
from hetreg.formula.arguments import bind_argument
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Input, Variable
from hetreg.inference.naming import variable_name
from hetreg.margins.contrasts import Family, Scheme
from hetreg.margins.transform import Transform
from hetreg.tables.names import Name, Phrase
from hetreg.tables.numbers import value_text

# A transform is compared with another function at these points, and at so many of the responses.
_PROBES = (-2.0, -0.3, 0.0, 0.1, 1.0, 3.0)
_N_RESPONSES_PROBED = 50

# Two functions agree if they do to this share, which allows for a log taken in single precision.
_AGREEMENT_TOLERANCE = 1e-5

# A 0, as under log(y + 1), comes back only to within this share of a typical value.
_ZERO_TOLERANCE = 1e-12

_DELTA_METHOD = "Standard errors are by the delta method"


class Meaning(NamedTuple):
    title: str
    notes: list[str]
    are_ratios: bool = False


def meaning_of_means(design: Design, transform: Transform | None) -> Meaning:
    response = variable_name(design.spec.response)
    if transform is None:
        return Meaning(Phrase.of("Marginal means of ", response), [])

    base = _base_of(design, transform.value_or_nan)
    quantity = _quantity_recovered(design, transform.value_or_nan)
    if quantity is None:
        notes = [f"Each is the transform of a mean of {response}. {_DELTA_METHOD}"]
        notes += _note_if_logged_earlier(design, base, "geometric means")
        return Meaning(Phrase.of("Transformed means of ", response), notes)

    note = f"Each is a mean of {response}, transformed back. {_DELTA_METHOD}"
    kind = "Back-transformed" if base is None else "Geometric"
    return Meaning(Phrase.of(f"{kind} means of ", Name(quantity)), [note])


def meaning_of_contrasts(design: Design, transform: Transform | None, family: Family) -> Meaning:
    response = variable_name(design.spec.response)
    by_variable = Phrase.of(" by ", Name(family.axis.name))
    if transform is None:
        return Meaning(Phrase.of("Contrasts of ", response, by_variable), [])

    def ratio_if_percentage(x: float) -> float:
        return 1 + transform.value_or_nan(x) / 100

    tests = f"Tests are on the scale of {response}. {_DELTA_METHOD}"
    if family.sums_to_zero:
        if quantity := _quantity_logged(design, transform.value_or_nan):
            notes = [_ratio_note(family), tests]
            title = Phrase.of("Ratios of geometric means of ", Name(quantity), by_variable)
            return Meaning(title, notes, are_ratios=True)

        if quantity := _quantity_logged(design, ratio_if_percentage):
            notes = ["Each is 100 * (ratio - 1), for a ratio of geometric means", tests]
            title = Phrase.of("Percentage differences in ", Name(quantity), by_variable)
            return Meaning(title, notes)

    notes = ["Each is the transform of a contrast, and not a contrast of transformed means"]
    if family.sums_to_zero:
        base = _base_of(design, transform.value_or_nan)
        notes += _note_if_logged_earlier(design, base, "ratios of geometric means")
    title = Phrase.of("Transformed contrasts of ", response, by_variable)
    return Meaning(title, [*notes, tests])


def _ratio_note(family: Family) -> str:
    if family.scheme is Scheme.OWN_WEIGHTS:
        return "Each ratio is a product of geometric means, each to the power of its weight"
    return "A ratio of 1 is no difference"


def _note_if_logged_earlier(design: Design, base: float | None, what: str) -> list[str]:
    """A plain column may hold logs, and only the user knows whether it does."""
    response = design.spec.response
    if base is None or not response.is_bare:
        return []

    log = "a natural log" if math.isclose(base, math.e) else f"a log to base {value_text(base)}"
    return [f"Only if {response.label} is {log} are these {what}"]


def _quantity_logged(design: Design, function: Callable[[float], float]) -> str | None:
    """The name of q, if the function is bˣ and the response is log_b(q)."""
    if _base_of(design, function) is None:
        return None
    return _quantity_recovered(design, function)


def _base_of(design: Design, function: Callable[[float], float]) -> float | None:
    """b, if the function is bˣ for some b above 1."""
    base = function(1.0)
    if not 1 < base < math.inf:
        return None

    points = np.array([*_PROBES, *_probed(_response_values(design))])
    with np.errstate(over="ignore"):
        return base if _gives(function, points, base**points) else None


def _quantity_recovered(design: Design, function: Callable[[float], float]) -> str | None:
    """The name of what the function turns the response back into, if there is such a thing."""
    response = design.spec.response
    if response.text is None:
        return None

    points = _probed(_response_values(design))
    for name in [*response.column_names, _inside_brackets(response.text)]:
        values = _values_of(design, name)
        if values is not None and _gives(function, points, _probed(values)):
            return name
    return None


def _inside_brackets(text: str) -> str:
    """The "y / pop" of "log(y / pop)". Of other text it may be nonsense, which has no values."""
    _, _, after_opening = text.partition("(")
    inside, _, _ = after_opening.rpartition(")")
    return inside.strip()


def _values_of(design: Design, text: str) -> Array | None:
    """(n,): a column or an expression on the fitted rows, or None if it is not numbers there."""
    try:
        with muted():
            if text in design.table.column_positions:
                variable = Variable.bare(text, "response", Input(text))
            else:
                variable = bind_argument(text, "response", Scope(design.table))
            return evaluation.numbers(variable, design.rows)
    except HetregError:
        return None


def _response_values(design: Design) -> Array:
    return design.y if design.offset is None else design.y + design.offset


def _probed(values: Array) -> Array:
    """The values on a few rows, spread evenly."""
    return values[:: max(len(values) // _N_RESPONSES_PROBED, 1)]


def _gives(function: Callable[[float], float], points: Array, expected: Array) -> bool:
    values = np.array([function(x) for x in points])
    typical = np.median(np.abs(expected[np.isfinite(expected)]))
    return bool(np.allclose(values, expected, _AGREEMENT_TOLERANCE, _ZERO_TOLERANCE * typical))
