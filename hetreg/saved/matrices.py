"""How a matrix is made from its variables, in a saved fit: the regressors, or a variance model's.

The terms, the levels and the codings are all stored, and none is worked out again from the formula.
So no later change to the formula language can move a coefficient to another column.
`design/design_info.py` defines a term, a coded variable and a product.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, get_args

from hetreg.design.design_info import Coding, DesignInfo
from hetreg.formula.effects import Effect
from hetreg.formula.indicators import IndicatorCoding
from hetreg.formula.products import CodedVariable, Product
from hetreg.formula.regressor import IndicatorOptions, RegressorInfo, RegressorKind
from hetreg.formula.roles import MatrixRole
from hetreg.formula.terms import Terms, TermsForm
from hetreg.formula.variable import Variable
from hetreg.limits import MAX_COLUMNS, MAX_TERMS
from hetreg.saved.fields import Document, Fields, write_array
from hetreg.saved.values import read_labels, write_values
from hetreg.saved.variables import VariableReader, VariableWriter

# Writing


def write_matrix(design_info: DesignInfo, writer: VariableWriter) -> Document:
    terms = design_info.terms
    written = [
        writer.write(variable, state)
        for variable, state in zip(terms.all_variables, design_info.states, strict=True)
    ]

    n_variables = len(terms.variables)
    return {
        "form": terms.form,
        "intercept": terms.intercept,
        "columns": list(design_info.names),
        "variables": [written[j] | _write_coding_of(design_info, j) for j in range(n_variables)],
        "offsets": written[n_variables:],
        "terms": [{"variables": list(term)} for term in terms.terms],
        "products": [_write_product(product) for product in design_info.products],
    }


def _write_product(product: Product) -> Document:
    return {
        "variables": [coded.position for coded in product],
        "reduced": [coded.position for coded in product if coded.is_reduced],
    }


def _write_coding_of(design_info: DesignInfo, position: int) -> Document:
    """The fields that say how one variable becomes columns."""
    info = design_info.regressor_infos[position]
    indicator = design_info.indicators.get(position)
    labels = (
        design_info.levels.get(position, info.labels) if indicator is None else indicator.levels
    )

    def write_columns(is_reduced: bool) -> Document | None:
        key = CodedVariable(position, is_reduced)
        if key not in design_info.coded_column_names:
            return None

        coding = design_info.codings.get(key) if indicator is None else indicator.dummy_codes
        is_dummies = isinstance(coding, list)
        return {
            "names": design_info.coded_column_names[key],
            "dummies": coding if is_dummies else None,
            "contrasts": None if coding is None or is_dummies else write_array(coding),
        }

    return {
        "kind": info.kind,
        "labels": write_values(labels) or None,
        "has_fixed_columns": indicator is not None,
        "full": write_columns(is_reduced=False),
        "reduced": write_columns(is_reduced=True),
    }


# Reading


class _CodedColumns(NamedTuple):
    names: list[str]
    coding: Coding | None
    """None for numbers or a basis."""


def read_matrix(
    fields: Fields,
    role: MatrixRole,
    reader: VariableReader,
    effects: Sequence[Effect] = (),
    variable_role: str = "formula term",
) -> DesignInfo:
    """`variable_role` is what messages call each of its variables."""
    form = fields.choice("form", get_args(TermsForm))

    parts = fields.parts("variables", MAX_TERMS)
    variables = [reader.read(part, variable_role) for part in parts]
    offsets = [reader.read(part, variable_role) for part in fields.parts("offsets", MAX_TERMS)]
    terms = Terms(
        role,
        variables=tuple(variable for variable, _ in variables),
        terms=tuple(_positions(term, len(parts)) for term in fields.parts("terms", MAX_TERMS)),
        intercept=fields.flag("intercept"),
        offsets=tuple(variable for variable, _ in offsets),
        form=form,
        effects=tuple(effects),
    )

    design_info = DesignInfo(
        terms=terms,
        states=[state for _, state in variables + offsets],
        products=tuple(
            _read_product(product, len(parts)) for product in fields.parts("products", MAX_COLUMNS)
        ),
        names=tuple(fields.texts("columns")),
        **_read_codings(parts, terms.variables)._asdict(),
    )
    _check_columns(design_info, fields)
    return design_info


def _positions(fields: Fields, n_variables: int) -> tuple[int, ...]:
    """The variables of a term or a product."""
    positions = fields.positions("variables", n_variables).tolist()
    if not positions or len(set(positions)) < len(positions):
        raise fields.error("variables", "must list one or more variables, each once")
    return tuple(positions)


def _read_product(fields: Fields, n_variables: int) -> Product:
    reduced = set(fields.positions("reduced", n_variables).tolist())
    return tuple(CodedVariable(j, j in reduced) for j in _positions(fields, n_variables))


class _Codings(NamedTuple):
    """The fields of a `DesignInfo` that say how each variable becomes columns."""

    regressor_infos: Sequence[RegressorInfo]
    levels: dict[int, list[Hashable]]
    indicators: dict[int, IndicatorCoding]
    codings: dict[CodedVariable, Coding]
    coded_column_names: dict[CodedVariable, list[str]]


def _read_codings(parts: Sequence[Fields], variables: Sequence[Variable]) -> _Codings:
    infos = []
    levels: dict[int, list[Hashable]] = {}
    indicators: dict[int, IndicatorCoding] = {}
    codings: dict[CodedVariable, Coding] = {}
    names: dict[CodedVariable, list[str]] = {}

    for position, (fields, variable) in enumerate(zip(parts, variables, strict=True)):
        info = _read_info(fields)
        columns = {
            CodedVariable(position, is_reduced): _read_columns(part, info)
            for is_reduced, name in ((False, "full"), (True, "reduced"))
            if (part := fields.optional(name, fields.part)) is not None
        }
        names |= {key: coded.names for key, coded in columns.items()}

        if fields.flag("has_fixed_columns"):
            indicators[position] = _as_indicator(variable, info, list(columns.values()), fields)
            info = _with_indicator_options(info, indicators[position])
        elif variable.indicator_call and variable.indicator_call.multiplier_name is not None:
            raise fields.error("has_fixed_columns", "must be true for an i() with a multiplier")
        elif info.is_factor:
            levels[position] = list(info.labels)
            codings |= {key: one.coding for key, one in columns.items() if one.coding is not None}
        infos.append(info)

    return _Codings(tuple(infos), levels, indicators, codings, names)


def _read_info(fields: Fields) -> RegressorInfo:
    kind = fields.choice("kind", get_args(RegressorKind))
    labels = fields.optional("labels", lambda name: read_labels(fields, name))
    if (labels is None) != (kind == "number"):
        raise fields.error("labels", "must be null for numbers, and a list otherwise")
    return RegressorInfo(kind, tuple(labels or ()))


def _read_columns(fields: Fields, info: RegressorInfo) -> _CodedColumns:
    n_labels = len(info.labels)
    names = fields.texts("names", length=None if info.has_levels else max(n_labels, 1))

    dummies = fields.optional("dummies", lambda name: fields.positions(name, n_labels, len(names)))
    contrasts = fields.optional(
        "contrasts", lambda name: fields.array(name, [len(names), n_labels])
    )

    n_codings = (dummies is not None) + (contrasts is not None)
    if n_codings != (1 if info.has_levels else 0):
        raise fields.error("dummies", "or else 'contrasts' must be given for a factor, and only so")
    return _CodedColumns(names, contrasts if dummies is None else dummies.tolist())


def _as_indicator(
    variable: Variable, info: RegressorInfo, columns: Sequence[_CodedColumns], fields: Fields
) -> IndicatorCoding:
    call = variable.indicator_call
    if call is None or len(columns) != 1 or not isinstance(columns[0].coding, list):
        raise fields.error("has_fixed_columns", "is only for an i() with one set of dummies")
    return IndicatorCoding(
        list(info.labels), columns[0].coding, call.factor_name, call.multiplier_name
    )


def _with_indicator_options(info: RegressorInfo, coding: IndicatorCoding) -> RegressorInfo:
    with_column = set(coding.dummy_codes)
    references = [level for code, level in enumerate(coding.levels) if code not in with_column]
    options = IndicatorOptions(tuple(references), coding.multiplier_name is not None)
    return RegressorInfo(info.kind, info.labels, indicators=options)


def _check_columns(design_info: DesignInfo, fields: Fields) -> None:
    """The products must make just the columns that are named, and each must belong to a term."""
    terms, names = design_info.terms, design_info.names
    if len(set(names)) < len(names):
        raise fields.error("columns", "has a name twice")

    if terms.form != "formula":
        n_names = len(design_info.levels.get(0, ["numbers"]))
        if len(terms.variables) != 1 or design_info.products or len(names) != n_names:
            raise fields.error("variables", "must be one column of numbers or of groups")
        return

    widths = {key: len(columns) for key, columns in design_info.coded_column_names.items()}
    n_columns = int(terms.intercept)
    for product in design_info.products:
        if not widths.keys() >= set(product):
            raise fields.error("products", "has a variable that is not coded so")
        n_columns += math.prod(widths[key] for key in product)

    if n_columns != len(names) or n_columns > MAX_COLUMNS:
        raise fields.error("columns", "must name each column that the products make")

    try:
        design_info.product_terms()
    except IndexError:
        raise fields.error("products", "has one that belongs to no term") from None
