"""The right side of a formula, bound to a table: all that one model matrix is built from.

A *variable* is one name or call, such as ``log(x)``. A *term* is a main effect or an interaction,
held as the positions of its variables. So ``x + x:g`` has the variables x and g, and the terms
(0,) and (0, 1). To *bind* a variable is to decide where each name in it gets its values.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

from hetreg.cautions import warn
from hetreg.data.damage import is_unnamed
from hetreg.errors import HetregError, listing
from hetreg.formula.arguments import bind_argument, bind_grouping
from hetreg.formula.binding import bind_variable
from hetreg.formula.effects import Effect, bind_effects
from hetreg.formula.parser import split_formula
from hetreg.formula.right_side import RightSide, right_side
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.term_algebra import Term
from hetreg.formula.variable import Variable, column_names

TermsForm: TypeAlias = Literal["formula", "numbers", "labels"]

_ARITHMETIC_EXAMPLES = {"-": "x - z", "^": "x^2", "/": "x / z"}


@dataclass(frozen=True, eq=False)
class Terms:
    """What one matrix is built from: the regressors, or the covariates of a variance or a test."""

    role: MatrixRole
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    """Positions in `variables`, main effects first."""
    intercept: bool
    """Whether the matrix has a column of ones."""
    offsets: tuple[Variable, ...] = ()
    """Variables whose coefficient is fixed at 1. They have no column."""
    form: TermsForm = "formula"
    """The last two are one per-row argument, taken as numbers or as codes of groups."""
    effects: tuple[Effect, ...] = ()
    """The absorbed effects. They hold the intercept, so there is no column for it."""

    @property
    def has_constant(self) -> bool:
        """Whether the model spans a constant, by its intercept or by absorbed effects."""
        return self.intercept or bool(self.effects)

    @property
    def effect_variables(self) -> list[Variable]:
        """All that the absorbed effects read: their labels, and the variables of any slopes."""
        return [variable for effect in self.effects for variable in effect.inputs]

    @property
    def all_variables(self) -> tuple[Variable, ...]:
        """Those of the terms and the offsets, but not of the effects."""
        return self.variables + self.offsets


class _TermsAndOffsets(NamedTuple):
    terms: list[Term]
    offsets: list[Variable]


def bind_terms(formula: str, role: MatrixRole, scope: Scope, response: Variable) -> Terms:
    """Expand and bind the right side of a formula, with any effects after its ``|``."""
    effects = bind_effects(formula, scope) if role is MatrixRole.REGRESSORS else ()
    dot_columns = _columns_of_dot(formula, role, scope, response, effects)
    side = right_side(formula, role, dot_columns)

    # Subtracted variables are bound too, so that a misspelt one is an error.
    written_variables = [bind_variable(atom, "formula term", scope) for atom in side.atoms]
    warn_of_idle_operators(side, role)
    terms, offsets = _separate_offsets(side, written_variables, role, response)

    # Keep the variables that some term still has, and number them anew.
    used_positions = list(dict.fromkeys(position for term in terms for position in term))
    new_position = {old: new for new, old in enumerate(used_positions)}
    variables = tuple(written_variables[position] for position in used_positions)
    renumbered_terms = tuple(tuple(new_position[position] for position in term) for term in terms)

    if dot_columns:
        _warn_of_unnamed_columns(variables)
    return Terms(
        role,
        variables,
        renumbered_terms,
        intercept=side.intercept and not effects,
        offsets=tuple(offsets),
        effects=effects,
    )


def bind_covariates(formula: object, role: MatrixRole, scope: Scope, response: Variable) -> Terms:
    """Bind a one-sided formula, such as ``"~ z"``. A dot in it leaves out the model's response."""
    if split_formula(formula, role).response is not None:
        raise HetregError(f"The {role} takes no response. Write it as '~ z'.")
    return bind_terms(str(formula), role, scope, response)


def bind_single_column(
    argument: object, role: MatrixRole, scope: Scope, form: Literal["numbers", "labels"]
) -> Terms:
    """Bind one per-row argument as a matrix of one column, of numbers or of codes of groups."""
    # An array is labelled by their role, which messages quote, so it must be plain text.
    if form == "labels":
        variable = bind_grouping(argument, role.value, scope)
    else:
        variable = bind_argument(argument, role.value, scope)
    return Terms(role, variables=(variable,), terms=((0,),), intercept=False, form=form)


def _columns_of_dot(
    formula: str, role: MatrixRole, scope: Scope, response: Variable, effects: Iterable[Effect]
) -> tuple[str, ...]:
    """What any ``.`` stands for: each column that neither the response nor an effect reads."""
    if not any(token.text == "." for token in split_formula(formula, role).terms):
        return ()

    effect_variables = [variable for effect in effects for variable in effect.inputs]
    taken_columns = column_names([response, *effect_variables])
    return tuple(name for name in scope.table.column_positions if name not in taken_columns)


def _separate_offsets(
    side: RightSide, variables: Sequence[Variable], role: MatrixRole, response: Variable
) -> _TermsAndOffsets:
    """Sort the terms into those that get columns and the offsets. The response is dropped."""
    is_model_formula = role is MatrixRole.REGRESSORS
    terms = []
    offsets = []
    for term in side.terms:
        is_main_effect = len(term) == 1
        first_variable = variables[term[0]]

        if any(side.atoms[position].is_offset for position in term):
            if not (is_main_effect and is_model_formula):
                raise HetregError("offset() must be a term of its own in the model's formula.")
            offsets.append(first_variable)
        elif is_model_formula and is_main_effect and first_variable.label == response.label:
            warn(
                "response-as-regressor",
                f"The response {response.label!r} is also a regressor, and is dropped as one.",
            )
        else:
            terms.append(term)
    return _TermsAndOffsets(terms, offsets)


def warn_of_idle_operators(side: RightSide, role: str) -> None:
    """Warn of each operator that changed nothing, as in ``x + x^2``, where I(x^2) was meant."""
    for operator in side.idle_operators:
        meaning = "removes a term" if operator == "-" else "makes interactions"
        example = _ARITHMETIC_EXAMPLES.get(operator, "x * x")
        warn(
            "idle-operator",
            f"In the {role}, {operator!r} {meaning}, and here it has no effect. For arithmetic, "
            f"write I({example}).",
        )


def _warn_of_unnamed_columns(variables: Iterable[Variable]) -> None:
    unnamed = [repr(variable.label) for variable in variables if is_unnamed(variable.label)]
    if unnamed:
        warn(
            "unnamed-column",
            f"'.' takes in {listing(unnamed)}, which is what pandas calls a column with no header, "
            "such as saved row numbers. Drop it, or read the file with index_col=0.",
        )
