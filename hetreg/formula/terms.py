"""The right side of a formula, bound to a table."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from hetreg.cautions import warn
from hetreg.data.damage import is_unnamed
from hetreg.errors import HetregError, listing
from hetreg.formula.arguments import bind_argument, bind_atom, bind_grouping
from hetreg.formula.effects import Effect, bind_effects
from hetreg.formula.parser import RightSide, Term, right_side, split_formula
from hetreg.formula.roles import MatrixRole
from hetreg.formula.scope import Scope
from hetreg.formula.variable import Variable, column_names


@dataclass(frozen=True, eq=False)
class Terms:
    """What one matrix is built from: the regressors, or the covariates of a variance."""

    role: MatrixRole
    variables: tuple[Variable, ...]
    terms: tuple[Term, ...]
    intercept: bool
    offsets: tuple[Variable, ...] = ()
    form: Literal["formula", "numbers", "labels"] = "formula"
    """The last two are one per-row argument, taken as numbers or as codes of groups."""
    effects: tuple[Effect, ...] = ()
    """They hold the intercept, so there is no column for it."""

    @property
    def has_constant(self) -> bool:
        return self.intercept or bool(self.effects)

    @property
    def effect_variables(self) -> list[Variable]:
        return [variable for effect in self.effects for variable in effect.variables]

    @property
    def all_variables(self) -> tuple[Variable, ...]:
        return self.variables + self.offsets


def bind_terms(formula: str, role: MatrixRole, scope: Scope, response: Variable) -> Terms:
    dot: tuple[str, ...] = ()
    effects = bind_effects(formula, scope) if role is MatrixRole.REGRESSORS else ()
    if any(token.text == "." for token in split_formula(formula, role).terms):
        taken = [response, *(variable for effect in effects for variable in effect.variables)]
        names = column_names(taken)
        dot = tuple(name for name in scope.table.labels if name not in names)
    side = right_side(formula, role, dot)
    # Subtracted variables are bound too, so that a misspelt one is an error.
    bound = [bind_atom(atom, "formula term", scope) for atom in side.atoms]
    warn_of_idle(side, role)
    terms, offsets = [], []
    for term in side.terms:
        if any(side.atoms[at].is_offset for at in term):
            if len(term) > 1 or role is not MatrixRole.REGRESSORS:
                raise HetregError("offset() must be a term of its own in the model's formula.")
            offsets.append(bound[term[0]])
        elif role is MatrixRole.REGRESSORS and [bound[at].label for at in term] == [response.label]:
            warn(
                "response-as-regressor",
                f"The response {response.label!r} is also a regressor, and is dropped as one.",
            )
        else:
            terms.append(term)
    used = {at: new for new, at in enumerate(dict.fromkeys(at for term in terms for at in term))}
    if unnamed := [repr(bound[at].label) for at in used if dot and is_unnamed(bound[at].label)]:
        warn(
            "unnamed-column",
            f"'.' takes in {listing(unnamed)}, which is what pandas calls a column with no header, "
            "such as saved row numbers. Drop it, or read the file with index_col=0.",
        )
    return Terms(
        role,
        tuple(bound[at] for at in used),
        tuple(tuple(used[at] for at in term) for term in terms),
        side.intercept and not effects,
        tuple(offsets),
        effects=effects,
    )


def warn_of_idle(side: RightSide, role: str) -> None:
    for symbol in side.idle:
        meaning = "removes a term" if symbol == "-" else "makes interactions"
        example = {"-": "x - z", "^": "x^2", "/": "x / z"}.get(symbol, "x * x")
        warn(
            "idle-operator",
            f"In the {role}, {'%in%' if symbol == 'in' else symbol!r} {meaning}, and here it has "
            f"no effect. For arithmetic, write I({example}).",
        )


def bind_covariates(formula: object, role: MatrixRole, scope: Scope, response: Variable) -> Terms:
    """A one-sided formula, such as ``"~ z"``."""
    if split_formula(formula, role).response is not None:
        raise HetregError(f"The {role} takes no response. Write it as '~ z'.")
    return bind_terms(str(formula), role, scope, response)


def bind_single(
    spec: object, role: MatrixRole, scope: Scope, form: Literal["numbers", "labels"]
) -> Terms:
    bind = bind_grouping if form == "labels" else bind_argument
    return Terms(role, (bind(spec, role, scope),), ((0,),), False, form=form)
