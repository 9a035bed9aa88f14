"""The arguments that a fit was made with, and fitting again with some of them changed.

A `Fit` keeps a `Call`, so that `Fit.update` can repeat it. The formula and the data are not in the
`Call`, because the fit's `Source` has them already.
"""

from __future__ import annotations

import copy
import pickle
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, Generic, Literal, TypeAlias, TypedDict, TypeVar

import numpy as np
import pandas as pd
from scipy import sparse

from hetreg.checks import set_fields
from hetreg.covariance.spec import CovarianceSpec
from hetreg.data.dataset import Dataset
from hetreg.data.sharing import is_array, matrix_checksum, own_copy
from hetreg.design.dependence import Dependence
from hetreg.design.design import Source
from hetreg.design.weighting import Weights
from hetreg.errors import HetregError, did_you_mean
from hetreg.estimators.choose import (
    correlation_structure,
    iterates,
    method_in_force,
    variance_model,
)
from hetreg.formula.memory import EarlierBindings, bindings_of
from hetreg.formula.updating import updated_formula
from hetreg.options import MatrixLike, Method, PerRow, TableLike, VcovName
from hetreg.structures.correlation.base import Correlation
from hetreg.structures.correlation.custom import CorrelationStructure
from hetreg.structures.loss import Loss, LossName
from hetreg.structures.variance.base import Variance
from hetreg.structures.variance.custom import VarianceModel

DEFAULT_MAX_ITER = 200
DEFAULT_TOL = 1e-8

# A longer list is taken for values by row, and is not searched for expressions.
_MAX_EXPRESSIONS_IN_LIST = 100

Missing: TypeAlias = Literal["drop", "raise"]

# `Fit` and `fit` are defined in later layers, so this module takes the class as a type parameter
# and the function as a value.
FitT = TypeVar("FitT")

VcovOf: TypeAlias = VcovName | CovarianceSpec | MatrixLike | Callable[[FitT], MatrixLike]


@dataclass(frozen=True, eq=False)
class FitOptions:
    """The keyword arguments of `fit` but ``vcov``, as the user gave them and not yet checked."""

    weights: Weights | None
    omega: MatrixLike | PerRow | None
    variance: str | Variance | VarianceModel | None
    correlation: Correlation | CorrelationStructure | None
    loss: LossName | Loss | None
    method: Method | None
    missing: Missing
    max_iter: int
    tol: float
    subset: PerRow | None
    scale: float | None


class OptionChanges(TypedDict, total=False):
    """Any of the `FitOptions`, as keywords of `Fit.update`."""

    weights: Weights | None
    omega: MatrixLike | PerRow | None
    variance: str | Variance | VarianceModel | None
    correlation: Correlation | CorrelationStructure | None
    loss: LossName | Loss | None
    method: Method | None
    missing: Missing
    max_iter: int
    tol: float
    subset: PerRow | None
    scale: float | None


@dataclass(frozen=True, eq=False)
class FitArguments(Generic[FitT]):
    """All the arguments of `fit`."""

    formula: str
    data: TableLike | Dataset
    """The user's table, or in an update the snapshot of it that the earlier fit took."""
    options: FitOptions
    vcov: VcovOf[FitT] | None
    """None for the default, which depends on the kind of the weights."""
    memory: EarlierBindings | None = None
    """In an update: what the names in the earlier fit's expressions stood for."""


@dataclass(frozen=True, eq=False)
class _UserCovariance:
    """Stands for a ``vcov`` that was a matrix, or a function that gives one."""

    function: Callable[[Any], MatrixLike] | None = None
    """None for a matrix, which would not suit a new fit."""

    def __deepcopy__(self, memo: dict[int, object]) -> _UserCovariance:
        return self  # a copy would otherwise go by way of `__reduce__`

    def __reduce__(self) -> tuple[Callable[..., _UserCovariance], tuple[bytes, ...]]:
        """The function is pickled apart, so that the fit survives if it does not.

        It is often a lambda, or is missing where the pickle is opened. Only an update needs it.
        """
        try:
            return _unpickle_covariance, (pickle.dumps(self.function),)
        except Exception:  # the user's object may raise anything
            return _UserCovariance, ()


def _unpickle_covariance(pickled_function: bytes) -> _UserCovariance:
    try:
        return _UserCovariance(pickle.loads(pickled_function))
    except Exception:
        return _UserCovariance()


_RecordedVcov: TypeAlias = VcovName | CovarianceSpec | _UserCovariance | None
"""None is the default covariance, which in an update follows the new weights."""


@dataclass(frozen=True, eq=False)
class Call(Generic[FitT]):
    """How a fit was asked for. Later edits to the user's own arrays do not reach it."""

    fit_function: Callable[[FitArguments[FitT]], FitT]
    options: FitOptions
    vcovs: tuple[_RecordedVcov, ...]
    """The fit's covariance comes last. Before it are any earlier ones whose time it inherits."""
    omega_checksum: int | None = None
    """That of a dense matrix ``omega``, which is the one argument that is not copied."""

    def with_vcov(self, vcov: VcovOf[FitT], earlier: Dependence) -> Call[FitT]:
        """The call of the same fit under `vcov`.

        `earlier` is the dependence under the covariance that it replaces. After ``HAC(time="t")``,
        a plain ``EWC()`` runs along t too. An update must then apply both covariances in turn, so
        the earlier ones are kept.
        """
        inherits_time = earlier.covariance_time not in (None, earlier.modelled_time)
        inherited = self.vcovs if inherits_time else ()
        return replace(self, vcovs=(*inherited, _record_vcov(vcov)))


@dataclass(frozen=True, eq=False)
class Update(Generic[FitT]):
    """What `Fit.update` is to do: fit with `arguments`, then apply each of `later_vcovs`."""

    arguments: FitArguments[FitT]
    later_vcovs: list[VcovOf[FitT] | None]


# Recording a call


def record_call(
    fit_function: Callable[[FitArguments[FitT]], FitT], arguments: FitArguments[FitT]
) -> Call[FitT]:
    options = _defensive_copy(arguments.options)
    vcovs = (_record_vcov(arguments.vcov),)
    return Call(fit_function, options, vcovs, _omega_checksum(options.omega))


def _record_vcov(vcov: VcovOf[FitT] | None) -> _RecordedVcov:
    if vcov is None or isinstance(vcov, str):
        return vcov
    if isinstance(vcov, CovarianceSpec):
        vcov_spec: CovarianceSpec = _defensive_copy(vcov)
        return vcov_spec
    return _UserCovariance(vcov if callable(vcov) else None)


def _defensive_copy(value: Any) -> Any:
    """An argument that later edits to the user's arrays cannot change, unless it is a matrix."""
    if value is None or isinstance(value, str | int | float):
        return value
    if _is_dense_square_matrix(value):
        return value  # an n×n Ω is too large to hold twice
    if isinstance(value, list | tuple):
        return _copy_of_sequence(value)
    if is_array(value):
        return own_copy(value)

    if _is_hetreg_dataclass(value):
        duplicate = copy.copy(value)
        copied_fields = {name: _defensive_copy(field) for name, field in vars(value).items()}
        set_fields(duplicate, **copied_fields)
        return duplicate
    return value


def _copy_of_sequence(items: list[Any] | tuple[Any, ...]) -> Sequence[Any]:
    is_one_column = len(items) > _MAX_EXPRESSIONS_IN_LIST and pd.api.types.is_scalar(items[0])
    copies = list(items) if is_one_column else [_defensive_copy(item) for item in items]
    return tuple(copies) if isinstance(items, tuple) else copies


def _omega_checksum(omega: object) -> int | None:
    """The checksum of an Ω that is not copied, and None for any other."""
    if not _is_dense_square_matrix(omega):
        return None
    return matrix_checksum(np.asarray(omega))


def _is_dense_square_matrix(value: object) -> bool:
    shape: tuple[int, ...] = getattr(value, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] and not sparse.issparse(value)


def _is_hetreg_dataclass(value: object) -> bool:
    """Whether it is one of hetreg's frozen descriptions, such as a `Cluster`."""
    return is_dataclass(value) and type(value).__module__.startswith("hetreg.")


# Repeating it with changes


def prepare_update(
    call: Call[FitT],
    source: Source,
    dependence: Dependence,
    formula: str | None,
    changes: Mapping[str, Any],
) -> Update[FitT]:
    """The arguments of a new fit: those of the old one, with a new formula and other changes.

    `call`, `source` and `dependence` are those of the old fit.
    """
    option_names = [field.name for field in fields(FitOptions)]
    _check_names(changes, allowed=["data", "vcov", *option_names])

    if "vcov" in changes:
        vcovs = [changes["vcov"]]
    else:
        vcovs = [_repeatable_vcov(vcov) for vcov in call.vcovs]

    # On Dask the table is a stand-in with no rows, and its `collection` is the DataFrame.
    old_data = getattr(source.table, "collection", source.table)
    data = changes.get("data", old_data)

    if "omega" not in changes and _omega_checksum(call.options.omega) != call.omega_checksum:
        raise HetregError(
            "The matrix omega has changed since the fit, which keeps no copy of it. Pass the one "
            "that you mean as omega=."
        )

    option_changes = {name: changes[name] for name in option_names if name in changes}
    options = _changed_options(call.options, option_changes)

    kept = {name: getattr(options, name) for name in option_names if name not in changes}
    if "vcov" not in changes:
        kept["vcov"] = vcovs
    _check_order_of_rows(source.table, data, kept)

    spec = source.spec
    full_formula = spec.formula
    if formula is not None:
        full_formula = updated_formula(spec.formula, spec.regressors, formula)

    # A name keeps the value that it had in the old fit, unless the update writes it anew.
    old_variables = [*spec.all_variables, *dependence.covariance_variables]
    new_texts = [text for value in (formula, *changes.values()) for text in _strings_in(value)]
    memory = bindings_of(old_variables, new_texts)

    arguments: FitArguments[FitT] = FitArguments(full_formula, data, options, vcovs[0], memory)
    return Update(arguments, later_vcovs=vcovs[1:])


def _check_names(changes: Mapping[str, object], allowed: list[str]) -> None:
    for name in changes:
        if name not in allowed:
            raise HetregError(
                f"update takes the arguments of fit, and {name!r} is not one."
                + did_you_mean(name, allowed)
            )


def _check_order_of_rows(old_table: Dataset, new_data: object, kept: Mapping[str, object]) -> None:
    """Refuse to match an old array by position with the same rows in another order."""
    if not isinstance(new_data, pd.DataFrame) or len(new_data) != old_table.n:
        return

    old_index, new_index = old_table.index, new_data.index
    if new_index.equals(old_index) or not new_index.isin(old_index).all():
        return

    for name, argument in kept.items():
        if any(_goes_by_position(part, old_table.n) for part in _parts_of(argument)):
            raise HetregError(
                f"The fit's {name}= holds an array, which goes by position, and the new data has "
                f"the same rows in another order. Pass {name}= again, or make it a column."
            )


def _goes_by_position(value: object, n_rows: int) -> bool:
    if isinstance(value, pd.Series | pd.DataFrame):  # which are matched on their index
        return False
    if isinstance(value, list | tuple):
        return len(value) == n_rows
    shape: tuple[int, ...] = getattr(value, "shape", (n_rows,))  # an Arrow column has none
    return is_array(value) and shape[:1] == (n_rows,)


def _repeatable_vcov(vcov: _RecordedVcov) -> VcovOf[Any] | None:
    if not isinstance(vcov, _UserCovariance):
        return vcov
    if vcov.function is None:
        raise HetregError(
            "This fit's covariance is a matrix, or a function that was lost in a pickle, so it "
            "cannot be worked out for a new fit. Pass vcov=."
        )
    return vcov.function


def _changed_options(old: FitOptions, changes: Mapping[str, Any]) -> FitOptions:
    """Apply the changes, and reset the old options that served only an estimator that has gone.

    `fit` refuses an option that has no effect. So ``update(variance=None)`` must drop an old
    ``method="ml"``, but a ``method`` among the changes stays, to be refused.
    """
    new = replace(old, **changes)
    variance = variance_model(new.variance)
    correlation = correlation_structure(new.correlation)

    estimates_omega = method_in_force(None, variance, correlation) is not None
    if estimates_omega:
        method = method_in_force(new.method, variance, correlation)
    else:
        method = None
        old = replace(old, method=None)

    if not iterates(new.loss, method):
        old = replace(old, max_iter=DEFAULT_MAX_ITER, tol=DEFAULT_TOL)
    return replace(old, **changes)


def _strings_in(argument: object) -> Iterator[str]:
    """The strings in an argument, at any depth. Any of them may be an expression."""
    return (part for part in _parts_of(argument) if isinstance(part, str))


def _parts_of(argument: object) -> Iterator[object]:
    """An argument, and whatever is in it at any depth, as the columns of a `Cluster` are."""
    yield argument
    if _is_hetreg_dataclass(argument):
        for field in vars(argument).values():
            yield from _parts_of(field)
    elif isinstance(argument, list | tuple) and len(argument) <= _MAX_EXPRESSIONS_IN_LIST:
        for item in argument:
            yield from _parts_of(item)
