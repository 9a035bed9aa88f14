"""What a fit learned about its terms, and the columns that follow from it for any rows."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import accumulate, pairwise, permutations, product
from typing import NamedTuple

import numpy as np

from hetreg.arrays import Array, Ints
from hetreg.cautions import Caution
from hetreg.data.damage import level_cautions, numbers_as_text
from hetreg.data.dataset import Dataset
from hetreg.data.labels import positions_among
from hetreg.data.rows import Rows
from hetreg.errors import HetregError, count_of, listing, shorten
from hetreg.formula import evaluation
from hetreg.formula.contrasts import Product, contrast_columns, products
from hetreg.formula.regressor import NUMBER, Regressor, RegressorInfo
from hetreg.formula.roles import MatrixRole
from hetreg.formula.running import State
from hetreg.formula.terms import Terms
from hetreg.formula.tokens import without_spacing
from hetreg.limits import MAX_COLUMNS, check_columns
from hetreg.linalg.blocks import intercept_column
from hetreg.linalg.low_precision import LowPrecision

INTERCEPT = "Intercept"
_ABSORB = "Absorb it, as in 'y ~ x | firm', or if it only marks clusters, use it in Cluster()."


class Evaluated(NamedTuple):
    """The variables of some terms on some rows, before they are coded."""

    values: list[Regressor]
    offset: Array | None
    states: list[State]
    """One for each variable, and then one for each offset."""


@dataclass(frozen=True, eq=False)
class DesignInfo:
    terms: Terms
    regressor_infos: tuple[RegressorInfo, ...]
    states: Sequence[State]
    levels: dict[int, list[Hashable]]
    products: tuple[Product, ...]
    codings: dict[tuple[int, bool], list[int] | Array]
    labels: dict[tuple[int, bool], list[str]]
    """The names of the columns that each variable brings to a product."""
    names: tuple[str, ...]

    def cautions(self) -> list[Caution]:
        return [
            doubt
            for at, levels in self.levels.items()
            if self.regressor_infos[at].kind == "text"
            for doubt in level_cautions(self.terms.variables[at].label, [*map(str, levels)])
        ]

    def evaluate(self, rows: Rows) -> Evaluated:
        """The variables on new rows, with what was learned from the fitted ones."""
        return evaluate(self.terms, rows, self)

    def columns(self, values: Sequence[Regressor], n: int) -> list[Array]:
        """The columns of the matrix. Plain numbers are not copied, and dummies are booleans."""
        data = [self._recode(at, value) for at, value in enumerate(values)]
        if self.terms.form != "formula":
            return data
        coded: dict[tuple[int, bool], Sequence[Array]] = {}
        for (at, reduced), coding in self.codings.items():
            if isinstance(coding, list):
                coded[at, reduced] = [data[at] == level for level in coding]
            else:
                coded[at, reduced] = [row[data[at]] for row in coding]
        columns = [intercept_column(n)] if self.terms.intercept else []
        for factors in self.products:
            parts = [coded.get(key) or _rows_of(data[key[0]]) for key in factors]
            if len(parts) == 1:
                columns += parts[0]
                continue
            with np.errstate(over="ignore", invalid="ignore"):  # the solver reports an overflow
                columns += [reduce(np.multiply, chosen) for chosen in product(*parts[::-1])]
        return columns

    def low_precision(self, table: Dataset) -> tuple[LowPrecision, ...]:
        """For each column, the inputs of its numbers that are in single precision."""
        found = [
            {} if shape.is_factor else evaluation.low_precision_inputs(variable, table)
            for variable, shape in zip(self.terms.variables, self.regressor_infos, strict=True)
        ]
        if not any(found) or self.terms.form != "formula":
            return ({},) * len(self.names)
        columns: list[LowPrecision] = [{}] * self.terms.intercept
        for factors, width in zip(self.products, self._widths, strict=True):
            columns += [
                {name: step for at, _ in factors for name, step in found[at].items()}
            ] * width
        return tuple(columns)

    @property
    def _widths(self) -> list[int]:
        return [math.prod(len(self.labels[key]) for key in factors) for factors in self.products]

    def product_columns(self) -> list[range]:
        """The columns of each product."""
        ends = accumulate(self._widths, initial=int(self.terms.intercept))
        return [range(*pair) for pair in pairwise(ends)]

    def product_terms(self) -> list[int]:
        """For each product, the term that it is there for.

        A term such as ``a:b`` also makes up for a lower one that the formula lacks.
        """
        terms, factors = [*map(set, self.terms.terms)], set(self.levels)
        exact = {frozenset(term): at for at, term in enumerate(terms)}
        found = []
        for own in (frozenset(at for at, _ in keys) for keys in self.products):
            wider = (at for at, term in enumerate(terms) if own <= term and term - own <= factors)
            found.append(exact[own] if own in exact else next(wider))
        return found

    def reorderings(self, text: str) -> dict[str, str]:
        """Other orders of the interactions that `text` may name, with the columns' own names."""
        found, typed = dict[str, str](), without_spacing(text)
        for factors in self.products if ":" in text else ():
            named = (
                [n for n in self.labels[key] if without_spacing(n) in typed] for key in factors
            )
            for parts in product(*named):
                found |= {":".join(order): ":".join(parts) for order in permutations(parts)}
        return {order: name for order, name in found.items() if order not in self.names}

    def _recode(self, at: int, value: Regressor) -> Array | Ints:
        title, shape = self.terms.variables[at].title, self.regressor_infos[at]
        if not shape.is_factor:
            if value.info.kind == "logical":
                return value.data.astype(float)
            if value.info.kind != shape.kind or value.info.labels != shape.labels:
                example = f", such as {value.info.labels[0]!r}" if value.info.is_factor else ""
                raise HetregError(
                    f"The {title} was numbers in the fit, but here it is not{example}. Convert it."
                )
            return value.data
        levels, labels = self.levels[at], value.info.labels
        codes = positions_among(levels, labels)
        if unseen := [repr(label) for label, code in zip(labels, codes, strict=True) if code < 0]:
            raise HetregError(
                f"The {title} has a level that the fit never saw: {listing(unseen)}. Its levels "
                f"are {listing([*map(repr, levels)])}. Recode or remove those rows."
            )
        return np.array(codes, dtype=np.min_scalar_type(len(levels)))[value.data]


def _rows_of(values: Array) -> list[Array]:
    return [values] if values.ndim == 1 else list(values)


def evaluate(terms: Terms, rows: Rows, fitted: DesignInfo | None = None) -> Evaluated:
    states = [dict(s) for s in fitted.states] if fitted else [{} for _ in terms.all_variables]
    values = []
    for at, variable in enumerate(terms.variables):
        if terms.form == "numbers":
            values.append(Regressor(evaluation.numbers(variable, rows, states[at]), NUMBER))
        else:
            as_factor = terms.form == "labels" or (fitted is not None and at in fitted.levels)
            values.append(evaluation.regressor(variable, rows, states[at], as_factor))
    offsets = [
        evaluation.numbers(variable, rows, state)
        for variable, state in zip(terms.offsets, states[len(values) :], strict=True)
    ]
    return Evaluated(values, reduce(np.add, offsets) if offsets else None, states)


def learn_design_info(
    terms: Terms, shapes: Sequence[RegressorInfo], states: Sequence[State], n: int | None, held: int
) -> DesignInfo:
    """Settle levels and names for `n` rows, of which `held` are in memory at once."""
    layout = checked_layout(terms, shapes, n, held)
    levels = {
        at: shape.levels(terms.variables[at].label)
        for at, shape in enumerate(shapes)
        if shape.is_factor
    }
    labels: dict[tuple[int, bool], list[str]] = {}
    codings = {}
    for at, reduced in dict.fromkeys(key for factors in layout for key in factors):
        name, shape = terms.variables[at].label, shapes[at]
        if shape.is_factor:
            if len(levels[at]) < 2:
                raise HetregError(
                    f"The factor {name!r} has one level, {levels[at][0]!r}, on the rows used. "
                    "Remove it from the formula."
                )
            spelled, codings[at, reduced] = contrast_columns(
                name, levels[at], shape.contrasts, reduced
            )
            labels[at, reduced] = [name] if shape.kind == "logical" and reduced else spelled
        else:
            labels[at, reduced] = [f"{name}[{label}]" for label in shape.labels] or [name]
    names = [INTERCEPT] * terms.intercept + [
        ":".join(chosen[::-1])
        for factors in layout
        for chosen in product(*[labels[key] for key in factors[::-1]])
    ]
    if terms.form != "formula":
        names = [*map(str, levels[0])] if levels else [terms.variables[0].label]
    elif len(set(names)) < len(names):
        twice = [repr(name) for name, times in Counter(names).items() if times > 1]
        raise HetregError(f"Two terms are both named {listing(twice)}. Rename the column or level.")
    return DesignInfo(terms, tuple(shapes), states, levels, layout, codings, labels, tuple(names))


def checked_layout(
    terms: Terms, shapes: Sequence[RegressorInfo], n: int | None, held: int
) -> tuple[Product, ...]:
    """The products that make the columns. Refuses a design that is too large, before it is made."""
    if terms.form != "formula":
        return ()
    layout = products(terms.terms, terms.has_constant, tuple(shape.is_factor for shape in shapes))
    width = terms.intercept + sum(
        math.prod(max(len(shapes[at].labels) - reduced, 1) for at, reduced in factors)
        for factors in layout
    )
    if width == 0 and not terms.effects:
        raise HetregError(f"The {terms.role} has no terms. For a mean alone, write '~ 1'.")
    made = width - sum(len(factors) == 1 and not shapes[factors[0][0]].labels for factors in layout)
    too_many = width > MAX_COLUMNS or (n is not None and n <= width)
    if not too_many and made * held < 10**7:
        return layout
    advice = "Use fewer terms."
    at = max(range(len(shapes)), key=lambda at: len(shapes[at].labels), default=None)
    if at is not None and shapes[at].is_factor and len(shapes[at].labels) > 2:
        labels = shapes[at].labels
        cause = numbers_as_text([*map(str, labels)]) if shapes[at].kind == "text" else None
        advice = f"The factor {shorten(terms.variables[at].label)!r} has {len(labels):,} levels. "
        advice += cause or (
            _ABSORB if terms.role is MatrixRole.REGRESSORS else "Merge them, or remove it."
        )
    if n is not None and n <= width:
        raise HetregError(
            f"Too few rows: {count_of(n, 'row')} can be used, and the {terms.role} has "
            f"{count_of(width, 'column')}. It needs more rows than columns. {advice}"
        )
    check_columns(width, made * held // max(width, 1), f"The {terms.role}", advice)
    return layout
